"""The one argument in which a kernel gets all arrays of a block."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.solver.storage.activity import Activity
from pbp.solver.storage.layout import Layout, aligned_zeros
from pbp.solver.storage.tallies import Tallies


class Averages(NamedTuple):
    values: NDArray  # [variable, z, y, x] with ghost layers
    strides: NDArray  # along x, y, z, then between variables
    queue: NDArray  # of cells whose stencils are to be read: offsets in the state and in `values`

    @classmethod
    def of(cls, layout: Layout) -> Self:
        values = aligned_zeros(layout.scheme.variables * layout.average_strides[-1])
        queue = np.zeros((2, 2 * WIDTH), dtype=np.int64)
        return cls(values, np.array(layout.average_strides), queue)


class Workspace(NamedTuple):
    batches: NDArray  # of `connectivity.BATCH`
    face_batches: NDArray  # of `connectivity.FACE_BATCH`
    batch_strides: NDArray
    order: NDArray  # in which a sweep takes the batches: the inner ones, then the rim
    inner_count: int
    face_fluxes: NDArray  # a face's flux, or its fan, waits here for the second of its two cells
    traces: NDArray  # every segment's ghost traces, then those to be sent
    parameters: NDArray
    auxiliary: NDArray  # [batch, one of `Scheme.auxiliary`, lane]
    auxiliary_behind: NDArray  # [face batch, lane]: each cell's offset in those
    activity: Activity
    averages: Averages
    patches: Any  # what the domain's boundary holds
    tallies: Tallies
    own: dict[str, Any]  # the components' `arrays`
