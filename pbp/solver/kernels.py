"""The Numba kernels: loops over a block's batches, which call the routines in `cell`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import shared
from pbp.solver.cell.sources import Spans
from pbp.solver.cell.update import StageWeights
from pbp.solver.workspace import (
    ACTIVE,
    ASLEEP,
    AVERAGE_OFFSET,
    INADMISSIBLE_STATE,
    LINKS,
    WATCHED,
    Workspace,
)

Cell = Any  # the Static bundle of one scheme's routines


@shared
def _note_fault(faulty_cell: NDArray, batch: int, lanes: int) -> None:
    if lanes and faulty_cell[0] < 0:
        faulty_cell[0] = batch * WIDTH
        while not lanes >> (faulty_cell[0] % WIDTH) & 1:
            faulty_cell[0] += 1


@shared
def _wake_neighbours(work: Workspace, dim: int, stirred: int, pending: int) -> int:
    """Those that wake are measured in this stage, as no batch like them may be left."""
    for batch in work.stirred[:stirred]:
        work.activity[batch] = ACTIVE
        for link in work.batches[batch, LINKS : LINKS + 2 * dim]:
            if link >= 0 and work.activity[link] == ASLEEP:
                work.activity[link] = WATCHED
                work.pending[pending] = link
                pending += 1
    return pending


def sweep(
    cell: Cell,
    work: Workspace,
    registers: tuple[NDArray, NDArray, NDArray, NDArray],
    weights: StageWeights,
    step_size: float,
    time: float,
    is_last: bool,
    measures: bool,
) -> int:
    """One pass over the block for one stage. Returns how many batches are left pending.

    The target may be the source: a batch is read only by itself and by batches before it.
    A stage that does not measure visits the nodes of rough batches only.
    """
    source, _, target, _ = registers
    pending = stirred = 0
    for batch in range(len(source)):
        if work.activity[batch] == ASLEEP:
            continue
        cell.face_fluxes(work, registers, batch, weights.share * step_size)
        changed = cell.update(work, registers, batch, weights, step_size, time)
        if changed and work.activity[batch] == WATCHED:
            work.stirred[stirred] = batch
            stirred += 1
        if is_last or cell.reads_averages:
            cell.store_averages(work, target, batch)
        if cell.steep_lanes(work, target, batch):
            work.pending[pending] = batch
            pending += 1
            continue
        rough = cell.rough_lanes(work, target, batch) if cell.bends or not measures else 0
        if rough and cell.bends:
            _note_fault(work.faulty_cell, batch, cell.bend_and_scale(work, target, batch, rough))
        if measures or (rough and not cell.bends):
            _note_fault(work.faulty_cell, batch, cell.limit_and_measure(work, target, batch))
    if cell.packs_in_sweep and not measures:  # which saves a call of `finish`
        for face_batch in range(len(work.face_batches)):
            cell.side_traces(work, target, face_batch)
        _fold_peaks(work.lane_peaks, work.peaks)
    return _wake_neighbours(work, cell.dim, stirred, pending)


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


@shared
def _fold_peaks(lane_peaks: NDArray, peaks: NDArray) -> None:
    for slot in range(len(peaks)):
        for lane in range(WIDTH):
            peaks[slot] = max(peaks[slot], lane_peaks[slot, lane])
            lane_peaks[slot, lane] = -np.inf


def finish(
    cell: Cell, work: Workspace, u: NDArray, pending: int, limit_shocks: bool, request: int
) -> None:
    """Limit the pending batches, then leave the traces and the peaks ready to be exchanged.

    Troubled cells are scattered, so they queue until they fill the lanes. The scaling limiter
    follows as closely as the queue allows, while the batches are in cache.
    """
    detected = scaled = queued = 0
    while scaled < pending:
        if detected < pending:
            batch, upcoming = work.pending[detected], work.pending[min(detected + 1, pending - 1)]
            detected += 1
            lanes = cell.detect(work, u, batch, upcoming) if limit_shocks else 0
            if lanes:
                in_averages = work.batches[batch, AVERAGE_OFFSET]
                queued = _enqueue(work.troubled, queued, lanes, batch * u[0].size, in_averages)
        ready = scaled if queued else detected
        if queued >= WIDTH or (queued and detected == pending):
            cell.rebuild(work, u)
            queued = _dequeue(work.troubled, queued)
            ready = detected - (queued > 0)  # what is left is from the latest batch
        for batch in work.pending[scaled:ready]:
            _note_fault(work.faulty_cell, batch, cell.limit_and_measure(work, u, batch))
        scaled = ready

    for face_batch in range(len(work.face_batches)):
        cell.side_traces(work, u, face_batch)
    for slot in range(len(work.peaks)):
        work.peaks[slot] = -np.inf
    _fold_peaks(work.lane_peaks, work.peaks)
    work.peaks[cell.fault_slot] = INADMISSIBLE_STATE * (work.faulty_cell[0] >= 0)
    work.peaks[cell.request_slot] = request


def find_face_speeds(cell: Cell, work: Workspace, u: NDArray) -> None:
    """Add the face-by-face speeds to the peaks, once the neighbours' traces have arrived."""
    for batch in range(len(u)):
        if work.activity[batch] != ASLEEP:
            cell.face_speeds(work, u, batch)
    _fold_peaks(work.lane_peaks, work.peaks)


@shared
def _fold_sums(lane_sums: NDArray, sums: NDArray) -> None:
    for slot in range(len(sums)):
        sums[slot] = 0.0
        for lane in range(WIDTH):
            sums[slot] += lane_sums[slot, lane]
            lane_sums[slot, lane] = 0.0


@shared
def _post_to_ledger(lane_ledger: NDArray, ledger: NDArray) -> None:
    """Kahan's summation: a steady flux would round the same way at every step."""
    for slot in range(len(ledger)):
        total, entry = ledger[slot, 0], ledger[slot, 1]
        for lane in range(WIDTH):
            entry += lane_ledger[slot, lane]
            lane_ledger[slot, lane] = 0.0
        ledger[slot, 0] = total + entry
        ledger[slot, 1] = entry - (ledger[slot, 0] - total)


def sum_up(cell: Cell, work: Workspace, u: NDArray) -> None:
    """Close an accepted step: its sums, and its entries in the ledger."""
    for batch in range(len(u)):
        cell.add_to_totals(work, u, batch)
    _fold_sums(work.lane_sums, work.sums)
    _post_to_ledger(work.lane_ledger, work.ledger)


def classify(cell: Cell, work: Workspace, u: NDArray, time: float, spans: Spans) -> None:
    for batch in range(len(u)):
        if work.activity[batch] != ASLEEP:
            cell.classify(work, u, batch, time, spans)


def relax(
    cell: Cell, work: Workspace, u: NDArray, time: float, half_step: float, is_after: bool
) -> None:
    for batch in range(len(u)):
        if work.activity[batch] != ASLEEP:
            cell.relax(work, u, batch, time, half_step, is_after)


def fill_ghosts(values: NDArray, places: NDArray, coefficients: NDArray) -> None:
    """values[ghost] = factor·values[inner] + constant, for each row of the two tables."""
    for row in range(len(places)):
        values[places[row, 0]] = (
            coefficients[row, 0] * values[places[row, 1]] + coefficients[row, 1]
        )
