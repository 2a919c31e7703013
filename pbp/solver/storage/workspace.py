"""The one argument in which a kernel gets the arrays of all owners, by way of an ArgumentTable."""

from typing import NamedTuple

from numpy.typing import NDArray

from pbp.solver.boundaries.patches import PatchValues
from pbp.solver.diagnostics.tallies import Tallies
from pbp.solver.storage.activity import Activity
from pbp.solver.storage.averages import Averages
from pbp.solver.terms.sources.source_cells import SourceCells


class Workspace(NamedTuple):
    batches: NDArray  # of `tables.BATCH`
    face_batches: NDArray  # of `tables.FACE_BATCH`
    batch_strides: NDArray
    order: NDArray  # in which a sweep takes the batches: the inner ones, then the rim
    inner_count: int
    face_fluxes: NDArray  # a face's flux, or its fan, waits here for the second of its two cells
    traces: NDArray  # every segment's ghost traces, then those to be sent
    parameters: NDArray
    sites: NDArray  # [batch, one of `Scheme.sites`, lane]
    sites_behind: NDArray  # [face batch, lane]: each cell's offset in those
    normal_jumps: NDArray  # [batch, lane]: of a vector without divergence, in the measured state
    activity: Activity
    averages: Averages
    patches: PatchValues
    sources: SourceCells
    tallies: Tallies
