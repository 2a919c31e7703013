"""The kernel that limits what a sweep has put off, and measures the result."""

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import shared
from pbp.solver.boundaries.sides import pack_sides
from pbp.solver.diagnostics.tallies import (
    INADMISSIBLE_STATE,
    fold_peaks,
    note_fault,
)
from pbp.solver.storage.batch import Routines
from pbp.solver.storage.workspace import Workspace


@shared
def _enqueue(queue: NDArray, queued: int, lanes: int, in_state: int, in_averages: int) -> int:
    """Add a batch's troubled lanes. Spare places repeat a cell, so that any lane may be rebuilt."""
    for lane in range(WIDTH):
        if lanes >> lane & 1:
            for place in range(queued, max(queued + 1, WIDTH)):
                queue[0, place], queue[1, place] = in_state + lane, in_averages + lane
            queued += 1
    return queued


@shared
def _dequeue(queue: NDArray, queued: int) -> int:
    """Drop the first WIDTH cells. Returns how many are left."""
    for place in range(WIDTH):
        source = min(place + WIDTH, queued - 1)
        queue[0, place], queue[1, place] = queue[0, source], queue[1, source]
    return max(queued - WIDTH, 0)


def limit_and_pack(
    cell: Routines, work: Workspace, u: NDArray, limit_shocks: bool, request: int
) -> None:
    """Limit the pending batches, then leave the traces and the peaks ready to be exchanged.

    Troubled cells are scattered, so they queue until they fill the lanes. The scaling limiter
    follows as closely as the queue allows, while the batches are in cache.
    """
    tallies, queue = work.tallies, work.averages.queue
    pending = work.activity.pending[: work.activity.notes[0].pending]
    work.activity.notes[0].pending = 0
    detected = scaled = queued = 0
    while scaled < len(pending):
        if detected < len(pending):
            batch, upcoming = pending[detected], pending[min(detected + 1, len(pending) - 1)]
            detected += 1
            lanes = cell.detect(work, u, batch, upcoming) if limit_shocks else 0
            if lanes:
                in_averages = work.batches[batch].average_offset
                queued = _enqueue(queue, queued, lanes, batch * cell.batch_size, in_averages)
        ready = scaled if queued else detected
        if queued >= WIDTH or (queued and detected == len(pending)):
            cell.rebuild(work, u)
            queued = _dequeue(queue, queued)
            ready = detected - (queued > 0)  # what is left is from the latest batch
        for batch in pending[scaled:ready]:
            note_fault(tallies, batch, cell.limit_and_measure(work, u, batch))
        scaled = ready

    pack_sides(cell, work, u, True)  # the states beyond the boundary count for the peaks
    tallies.peaks[:] = -np.inf
    fold_peaks(tallies)
    tallies.peaks[cell.fault_slot] = INADMISSIBLE_STATE * (tallies.faulty_cell[0] >= 0)
    tallies.peaks[cell.request_slot] = request
