"""The kernel that takes a block through one stage."""

from numpy.typing import NDArray

from pbp.solver.block.activity import ASLEEP, WATCHED, wake_neighbours
from pbp.solver.block.batch import Routines
from pbp.solver.block.workspace import Workspace
from pbp.solver.diagnostics.tallies import fold_peaks, note_fault
from pbp.solver.stepping.update import StageWeights


def sweep(
    cell: Routines,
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
        if work.activity.levels[batch] == ASLEEP:
            continue
        cell.face_fluxes(work, registers, batch, weights.share * step_size)
        changed = cell.update(work, registers, batch, weights, step_size, time)
        if changed and work.activity.levels[batch] == WATCHED:
            work.activity.stirred[stirred] = batch
            stirred += 1
        if is_last or cell.reads_averages:
            cell.store_averages(work, target, batch)
        if cell.steep_lanes(work, target, batch):
            work.activity.pending[pending] = batch
            pending += 1
            continue
        rough = cell.rough_lanes(work, target, batch) if cell.bends or not measures else 0
        if rough and cell.bends:
            note_fault(work.tallies, batch, cell.bend_and_scale(work, target, batch, rough))
        if measures or (rough and not cell.bends):
            note_fault(work.tallies, batch, cell.limit_and_measure(work, target, batch))
    if cell.packs_in_sweep and not measures:  # which saves a call of `finish`
        for face_batch in range(len(work.face_batches)):
            cell.side_traces(work, target, face_batch)
        fold_peaks(work.tallies)
    return wake_neighbours(work.activity, work.batches, cell.dim, stirred, pending)
