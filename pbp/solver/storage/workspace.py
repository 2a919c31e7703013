"""The one argument in which a kernel gets all arrays of a block, and what it gathers in those."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import shared
from pbp.solver.scheme import Scheme
from pbp.solver.storage.activity import Activity
from pbp.solver.storage.layout import Layout, aligned_zeros


class Averages(NamedTuple):
    values: NDArray  # [variable, z, y, x] with ghost layers
    strides: NDArray  # along x, y, z, then between variables
    queue: NDArray  # of cells whose stencils are to be read: offsets in the state and in `values`

    @classmethod
    def of(cls, layout: Layout) -> Self:
        values = aligned_zeros(layout.scheme.variables * layout.average_strides[-1])
        queue = np.zeros((2, 2 * WIDTH), dtype=np.int64)
        return cls(values, np.array(layout.average_strides), queue)


# Values of the `fault` peak.
INADMISSIBLE_STATE, INADMISSIBLE_INFLOW = 1.0, 2.0


class Tallies(NamedTuple):
    """What the kernels gather over a rank's cells, first lane by lane. `Scheme` names the slots."""

    lane_peaks: NDArray
    peaks: NDArray
    lane_sums: NDArray
    sums: NDArray
    lane_ledger: NDArray  # of the step under way
    ledger: NDArray  # of the accepted steps: each sum, and what rounding dropped from it
    faulty_cell: NDArray  # batch·WIDTH + lane, or −1

    @classmethod
    def of(cls, scheme: Scheme) -> Self:
        lane_peaks = aligned_zeros(scheme.peaks.size, WIDTH)
        lane_peaks[:] = -np.inf
        return cls(
            lane_peaks=lane_peaks,
            peaks=np.zeros(scheme.peaks.size),
            lane_sums=aligned_zeros(scheme.sums.size, WIDTH),
            sums=np.zeros(scheme.sums.size),
            lane_ledger=aligned_zeros(scheme.ledger.size, WIDTH),
            ledger=np.zeros((scheme.ledger.size, 2)),
            faulty_cell=np.full(1, -1),
        )


class Workspace(NamedTuple):
    batches: NDArray  # of `connectivity.BATCH`
    face_batches: NDArray  # of `connectivity.FACE_BATCH`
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


@shared
def note_fault(tallies: Tallies, batch: int, lanes: int) -> None:
    """The first cell of the block counts, in whatever order its batches are taken."""
    if lanes:
        cell = batch * WIDTH
        while not lanes >> (cell - batch * WIDTH) & 1:
            cell += 1
        if not 0 <= tallies.faulty_cell[0] < cell:
            tallies.faulty_cell[0] = cell


@shared
def fold_peaks(tallies: Tallies) -> None:
    peaks, lane_peaks = tallies.peaks, tallies.lane_peaks
    for slot in range(len(peaks)):
        for lane in range(WIDTH):
            peaks[slot] = max(peaks[slot], lane_peaks[slot, lane])
            lane_peaks[slot, lane] = -np.inf


@shared
def fold_sums(tallies: Tallies) -> None:
    sums, lane_sums = tallies.sums, tallies.lane_sums
    for slot in range(len(sums)):
        sums[slot] = 0.0
        for lane in range(WIDTH):
            sums[slot] += lane_sums[slot, lane]
            lane_sums[slot, lane] = 0.0


@shared
def post_to_ledger(tallies: Tallies) -> None:
    """Kahan's summation: a steady flux would round the same way at every step."""
    ledger, lane_ledger = tallies.ledger, tallies.lane_ledger
    for slot in range(len(ledger)):
        total, entry = ledger[slot, 0], ledger[slot, 1]
        for lane in range(WIDTH):
            entry += lane_ledger[slot, lane]
            lane_ledger[slot, lane] = 0.0
        ledger[slot, 0] = total + entry
        ledger[slot, 1] = entry - (ledger[slot, 0] - total)
