"""The kernel that takes a block through one stage."""

from numpy.typing import NDArray

from pbp.solver.boundaries.sides import enter_resting_fluxes, pack_sides, wake_by_ghosts
from pbp.solver.diagnostics.tallies import fold_peaks, note_fault
from pbp.solver.stepping.update import StageWeights
from pbp.solver.storage.activity import ASLEEP, WATCHED, note_stirred, put_off, wake_neighbours
from pbp.solver.storage.batch import Routines
from pbp.solver.storage.tables import PHYSICAL, REMOTE, WRAPPED
from pbp.solver.storage.workspace import Workspace

# What a call of `sweep` is to do. Only the rim needs the other ranks' traces.
INNER, RIM, ENDS_STEP, MEASURES, BOUNDARY_MOVES = 1, 2, 4, 8, 16


def sweep(
    cell: Routines,
    work: Workspace,
    registers: tuple[NDArray, NDArray, NDArray, NDArray],
    weights: StageWeights,
    step_size: float,
    time: float,
    task: int,
) -> None:
    """One stage for the inner batches, for the rim after them, or for both.

    The target may be the source: a batch is read only by itself and by batches before it.
    A stage that does not measure visits the nodes of rough batches only.
    """
    target, activity = registers[2], work.activity
    measures, duration = task & MEASURES != 0, weights.share * step_size
    moves, notes = task & BOUNDARY_MOVES != 0, activity.notes[0]
    kinds = REMOTE if task & RIM else 0
    if task & INNER:
        kinds |= WRAPPED | (PHYSICAL if moves or notes.resting_changed else 0)
    wake_by_ghosts(cell, work, kinds)
    first = 0 if task & INNER else work.inner_count
    stop = len(target) if task & RIM else work.inner_count
    for batch in work.order[first:stop]:
        if activity.levels[batch] == ASLEEP:
            continue
        cell.face_fluxes(work, registers, batch, duration)
        changed = cell.update(work, registers, batch, weights, step_size, time)
        if changed and activity.levels[batch] == WATCHED:
            note_stirred(activity, batch)
        if task & ENDS_STEP or cell.reads_averages:
            cell.store_averages(work, target, batch)
        if cell.steep_lanes(work, target, batch):
            put_off(activity, batch)
            continue
        rough = cell.rough_lanes(work, target, batch) if cell.bends or not measures else 0
        if rough and cell.bends:
            note_fault(work.tallies, batch, cell.bend_and_scale(work, target, batch, rough))
        if measures or (rough and not cell.bends):
            note_fault(work.tallies, batch, cell.limit_and_measure(work, target, batch))
        elif cell.has_fractions:
            note_fault(work.tallies, batch, cell.bound_fractions(work, target, batch))
    if not task & RIM:
        return
    enter_resting_fluxes(cell, work, duration, moves or notes.resting_changed != 0)
    notes.resting_changed = False
    wake_neighbours(activity, work.batches, cell.trace_size)
    if cell.packs_in_sweep and not measures:  # which saves a call of `limit_and_pack`
        pack_sides(cell, work, target, moves)
        fold_peaks(work.tallies)
        notes.pending = 0
