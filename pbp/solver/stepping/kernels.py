"""The kernels of a step: loops over a block's batches, which call the scheme's routines."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import shared
from pbp.simd.control import Index
from pbp.simd.lanes import Mask, from_bits
from pbp.simd.memory import Memory
from pbp.solver.boundaries.sides import (
    add_resting_flux,
    disturbed_lanes,
    enter_resting_fluxes,
    pack_sides,
    side_traces,
    wake_by_ghosts,
)
from pbp.solver.compilation import Calls, Kernel
from pbp.solver.dg.faces import face_fluxes
from pbp.solver.dg.residual import StageWeights
from pbp.solver.scheme import Scheme
from pbp.solver.stepping import recipe
from pbp.solver.storage.activity import note_changed, put_off, wake_neighbours
from pbp.solver.storage.batch import ASLEEP, WATCHED, Batch, Routines, Work
from pbp.solver.storage.connectivity import INNER, LOCAL, PHYSICAL, REMOTE, RIM
from pbp.solver.storage.workspace import (
    INADMISSIBLE_STATE,
    Workspace,
    fold_peaks,
    fold_sums,
    note_fault,
    post_to_ledger,
)
from pbp.solver.subdomain import Subdomain

# What a call of `sweep` is to do, besides INNER and RIM.
ENDS_STEP, MEASURES, BOUNDARY_MOVES = 4, 8, 16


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
    A stage that does not measure visits the nodes of only those batches that are near a bound.
    """
    target, activity = registers[2], work.activity
    measures, duration = task & MEASURES != 0, weights.share * step_size
    moves, notes = task & BOUNDARY_MOVES != 0, activity.notes[0]
    kinds = REMOTE if task & RIM else 0
    if task & INNER:
        kinds |= LOCAL | (PHYSICAL if moves or notes.resting_changed else 0)
    wake_by_ghosts(cell, work, kinds)
    first = 0 if task & INNER else work.inner_count
    stop = len(target) if task & RIM else work.inner_count
    for batch in work.order[first:stop]:
        if activity.levels[batch] == ASLEEP:
            continue
        cell.face_fluxes(work, registers, batch, duration)
        changed = cell.update(work, registers, batch, weights, step_size, time)
        if changed and activity.levels[batch] == WATCHED:
            note_changed(activity, batch)
        if task & ENDS_STEP or cell.has_stencil:
            cell.store_averages(work, target, batch)
        if cell.steep_lanes(work, target, batch):
            put_off(activity, batch)
            continue
        near = cell.near_bounds(work, target, batch) if cell.limits_apart or not measures else 0
        if near and cell.limits_apart:
            note_fault(work.tallies, batch, cell.limit(work, target, batch, near))
        if measures or (near and not cell.limits_apart):
            note_fault(work.tallies, batch, cell.limit_and_measure(work, target, batch))
        else:
            note_fault(work.tallies, batch, cell.bound_last(work, target, batch))
    if not task & RIM:
        return
    enter_resting_fluxes(cell, work, duration, moves or notes.resting_changed != 0)
    notes.resting_changed = False
    wake_neighbours(activity, work.batches, cell.trace_size)
    if not (cell.has_stencil or measures):  # which saves a call of `limit_and_pack`
        pack_sides(cell, work, target, moves)
        fold_peaks(work.tallies)
        notes.pending = 0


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


def limit_new_mesh(cell: Routines, work: Workspace, u: NDArray) -> None:
    """As a stage would. Scaling alone would flatten the new cells of a cold gas."""
    for batch in range(len(u)):
        near = cell.near_bounds(work, u, batch)
        if near:
            note_fault(work.tallies, batch, cell.limit(work, u, batch, near))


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


@shared
def _begins_sleep(levels: NDArray, links: NDArray, batch: int) -> bool:
    """True for the first batch of each sleeping region, and for few others."""
    for side in (0, 2, 4):
        if 0 <= links[side] < batch and levels[links[side]] == ASLEEP:
            return False
    return True


def find_face_speeds(cell: Routines, work: Workspace, u: NDArray) -> None:
    """Add the face-by-face speeds to the peaks, once the neighbours' traces have arrived.

    One batch stands for each sleeping region, whose faces may have no like among the awake.
    """
    wake_by_ghosts(cell, work, PHYSICAL | LOCAL | REMOTE)
    levels = work.activity.levels
    for batch in range(len(u)):
        if levels[batch] != ASLEEP or _begins_sleep(levels, work.batches[batch].links, batch):
            cell.face_speeds(work, u, batch)
    fold_peaks(work.tallies)


def sum_up(cell: Routines, work: Workspace, u: NDArray) -> None:
    """Close an accepted step: its sums, and its entries in the ledger."""
    for batch in range(len(u)):
        cell.add_to_sums(work, u, batch)
    fold_sums(work.tallies)
    post_to_ledger(work.tallies)


def _on_batch(function: Callable[..., Mask | None]) -> Callable[..., Index | None]:
    """As a routine, which hands the kernel any lanes as bits."""

    def routine(
        scheme: Scheme, work: Work, state: Memory, number: Index, *more: Any
    ) -> Index | None:
        lanes = function(Batch(scheme, work, state, number), *more)
        return None if lanes is None else lanes.bits()

    return routine


def _detect(scheme: Scheme, work: Work, state: Memory, number: Index, later: Index) -> Index | None:
    queued = scheme.shocks.detect(*(Batch(scheme, work, state, n) for n in (number, later)))
    return None if queued is None else queued.bits()


def _face_speeds(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    scheme.flux.find_speeds(Batch(scheme, work, state, number))


def _limit(batch: Batch, lanes: Index) -> Mask | None:
    bounds = batch.scheme.bounds
    return bounds.limit(batch, from_bits(lanes)) if bounds.limits_apart else None


_ROUTINES: dict[str, Kernel] = {
    "face_fluxes": face_fluxes,
    "update": recipe.update,
    "store_averages": _on_batch(Batch.store_averages),
    "steep_lanes": _on_batch(lambda batch: batch.scheme.shocks.steep_lanes(batch)),
    "detect": _detect,
    "rebuild": lambda scheme, work, state: scheme.shocks.rebuild(scheme, work, state),
    "near_bounds": _on_batch(lambda batch: batch.scheme.bounds.near_bounds(batch)),
    "limit": _on_batch(_limit),
    "limit_and_measure": _on_batch(recipe.limit_and_measure),
    "bound_last": _on_batch(recipe.bound_last),
    "face_speeds": _face_speeds,
    "add_to_sums": _on_batch(recipe.add_to_sums),
    "side_traces": side_traces,
    "disturbed_lanes": disturbed_lanes,
    "add_resting_flux": add_resting_flux,
}


class Kernels(NamedTuple):
    sweep: partial[None]
    limit_and_pack: Kernel
    sum_up: Kernel
    find_face_speeds: Kernel | None = None
    limit_new_mesh: Kernel | None = None


def build_kernels(subdomain: Subdomain) -> Kernels:
    """Collective."""
    scheme, work, u = subdomain.scheme, subdomain.arguments, subdomain.state
    weights = StageWeights(*[0.0] * len(StageWeights._fields))
    calls: Calls = {
        sweep: (work, (u,) * 4, weights, 0.0, 0.0, 0),
        limit_and_pack: (work, u, True, 0),
        sum_up: (work, u),
    }
    if scheme.flux.has_face_speeds:
        calls[find_face_speeds] = (work, u)
    if scheme.is_refined and scheme.bounds.limits_apart:
        calls[limit_new_mesh] = (work, u)
    constants = {
        "has_stencil": int(scheme.shocks.has_stencil),
        "limits_apart": int(scheme.bounds.limits_apart),
        "fault_slot": scheme.peaks.start("fault"),
        "request_slot": scheme.peaks.start("request"),
    }
    loaded = subdomain.compiler.load("stage", _ROUTINES, calls, **constants)
    by_name = {source.__name__: kernel for source, kernel in zip(calls, loaded, strict=True)}
    return Kernels(**by_name)
