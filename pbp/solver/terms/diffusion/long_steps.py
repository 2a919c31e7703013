"""Diffusion alone, over a time that is far beyond an explicit step: the kernel of a super-stage.

Only the averages must keep their bounds meanwhile, so no limiter runs until the end.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables
from pbp.errors import InputError
from pbp.method.super_steps import SuperStage, stage_times, super_stages
from pbp.method.tensor import rounded
from pbp.simd.cache import inlined
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import where
from pbp.simd.memory import Memory
from pbp.solver.boundaries.kinds import KINDS
from pbp.solver.boundaries.sides import disturbed_lanes, pack_sides, side_traces, wake_by_ghosts
from pbp.solver.compilation import Calls, Kernel
from pbp.solver.dg.constancy import keep_constant
from pbp.solver.dg.faces import fill_own_faces
from pbp.solver.dg.residual import net_inflow
from pbp.solver.dg.traces import Piece, face_modes, face_slot, on_own_faces
from pbp.solver.scheme import Scheme
from pbp.solver.storage.activity import note_changed, wake_neighbours
from pbp.solver.storage.batch import ASLEEP, WATCHED, Batch, Routines, Work, constrain
from pbp.solver.storage.connectivity import INNER, LOCAL, PHYSICAL, REMOTE, RIM
from pbp.solver.storage.workspace import Workspace
from pbp.solver.subdomain import Subdomain
from pbp.solver.terms.diffusion import potentials
from pbp.solver.terms.diffusion.inner_flux import InnerFluxes, share_of_push
from pbp.solver.terms.diffusion.mechanisms import Mechanisms
from pbp.solver.terms.diffusion.penalty_flux import diffusive_fluxes
from pbp.solver.terms.diffusion.split_error import Sizes, note_sizes, note_withheld
from pbp.solver.terms.solids import enter_walls

# The tests measure them. The stress at an open side is not symmetric, nor quite in round cells.
_SKEW, _SKEW_AT_OPEN_SIDES = 0.005, 0.032
_PACK = 4  # a task: only renew the states beyond a boundary that has moved
_GREATEST_FALL = 2.0  # of the logarithm of a coefficient, over a half


def _term(scheme: Scheme) -> Mechanisms:
    term = scheme.term(Mechanisms)
    assert term
    return term


def _fill_faces(
    scheme: Scheme, work: Work, state: Memory, number: Index, stage: SuperStage
) -> None:
    """The slot `flux` gets what changes the averages, and `present_flux` what changes the rest."""
    term, batch, size = _term(scheme), Batch(scheme, work, state, number), scheme.face_modes

    def fill(axis: int, end: Index, piece: Piece) -> None:
        fluxes = diffusive_fluxes(term, batch, (axis, end, piece), stage.length, stage.keep)
        for row in range(scheme.variables):
            carried = [fluxes.carried.get(row, 0.0)] + [0.0] * (size - 1)
            face_slot(batch, axis, end).write(row * size, carried)
        for row, moments in fluxes.present.items():
            face_slot(batch, axis, end, "present_flux").write(row * size, moments)
            face_slot(batch, axis, end, "withheld_flux")[row] = fluxes.withheld[row]

    fill_own_faces(batch, stage.share * stage.length, fill)


def _mean_inflows(batch: Batch, row: int) -> Iterator[Value]:
    """Along each axis. The cell keeps its faces' fluxes for the next stage.

    They are means per area. A round cell weighs those of a seam's two parts by their slope.
    """
    scheme, kept = batch.scheme, batch.auxiliary("carried_fluxes")
    count = 1 + scheme.halo.sizes["tilt"]
    for axis in scheme.live_axes:
        moments = on_own_faces(batch, axis, "flux", row * scheme.face_modes, count)
        padded = ([*face, *[0.0] * (scheme.face_modes - count)] for face in moments)
        ends: list[Variables] = [list(map(rounded, face_modes(scheme, face))) for face in padded]
        kept.write(2 * axis * scheme.variables + row, [end[0] for end in ends], scheme.variables)
        yield batch.parameter("inverse_spacing", axis) * net_inflow(batch, axis, ends)


def _advance(term: Mechanisms, batch: Batch, stage: SuperStage) -> None:
    scheme, size = batch.scheme, batch.scheme.face_modes
    inner, memory = InnerFluxes(term, batch), batch.within(batch.work.own.last_changes)
    changes = {}
    for row in term.rows:

        def on_faces(axis: int, row: int = row) -> list[Variables]:
            return list(on_own_faces(batch, axis, "present_flux", row * size, size))

        rates = [inner.rates(row)[0], *inner.rates(row, on_faces)[1:]]
        pairs = zip(
            rates, memory.read(row * scheme.modes, scheme.modes), scheme.live_modes, strict=True
        )
        push, *shape = [
            where(stage.keep > 0, rate + stage.keep * last, rate) if lives else 0.0
            for rate, last, lives in pairs
        ]
        is_pushed = any(law.spreading and row == law.rows[-1] for law in term.laws)
        push = push * share_of_push(batch, row, push, stage.length) if is_pushed else 0.0
        memory.write(row * scheme.modes, [push, *shape])
        changes[row] = [push + sum(_mean_inflows(batch, row)), *shape]
    for row, change in changes.items():
        pairs_of_modes = zip(batch.series(row), change, strict=True)
        batch.coefficients.write(
            row * scheme.modes, [u + stage.length * d for u, d in pairs_of_modes]
        )


def _update(
    scheme: Scheme, work: Work, state: Memory, start: Memory, number: Index, stage: SuperStage
) -> Index:
    """Returns the lanes that changed."""
    term, batch = _term(scheme), Batch(scheme, work, state, number)
    before = batch.average()
    enter_walls(batch, stage.share * stage.length)
    _advance(term, batch, stage)
    note_withheld(batch, term.rows)
    changed = keep_constant(batch, before)
    with when((stage.is_last > 0).any()):
        first, last = batch.within(start), batch.coefficients
        for n in repeat(scheme.variables * scheme.modes, unrolled=False):
            last[n] = first[n] + stage.share * (last[n] - first[n])
        constrain(scheme, work, last)
        batch.store_averages()
        note_sizes(batch, start)
        kept = batch.auxiliary("carried_fluxes")  # a new mesh may send the batch to sleep
        kept.write(0, [0.0] * scheme.auxiliary.sizes["carried_fluxes"])
    with when(~(stage.is_last > 0).any()):
        potentials.renew_gently(term, batch)
    return changed


@inlined
def _sweep(
    cell: Routines, work: Workspace, u: NDArray, start: NDArray, stage: SuperStage, task: int
) -> None:
    """One stage in place, for the inner batches, for the rim after them, or for both."""
    activity = work.activity
    wake_by_ghosts(
        cell, work, (REMOTE if task & RIM else 0) | (LOCAL | PHYSICAL if task & INNER else 0)
    )
    first = 0 if task & INNER else work.inner_count
    stop = len(work.order) if task & RIM else work.inner_count
    for batch in work.order[first:stop]:
        if activity.levels[batch] != ASLEEP:
            cell.fill_faces(work, u, batch, stage)
            if cell.update(work, u, start, batch, stage) and activity.levels[batch] == WATCHED:
                note_changed(activity, batch)
    if task & RIM:
        wake_neighbours(activity, work.batches, cell.trace_size)
        activity.notes[0].pending = 0
        if not stage.is_last:
            pack_sides(cell, work, u, False)


def super_sweeps(
    cell: Routines, work: Workspace, u: NDArray, start: NDArray, stages: NDArray, task: int
) -> None:
    if task & _PACK:
        pack_sides(cell, work, u, True)
        return
    for row in stages:
        _sweep(cell, work, u, start, SuperStage(row[0], row[1], row[2], row[3]), task)


def _load(subdomain: Subdomain) -> Kernel:
    routines: dict[str, Kernel] = {
        "fill_faces": _fill_faces,
        "update": _update,
        "side_traces": side_traces,
        "disturbed_lanes": disturbed_lanes,
    }
    u, stages = subdomain.state, super_stages(1.0, 1.0)
    calls: Calls = {super_sweeps: (subdomain.arguments, u, u, stages, 0)}
    return subdomain.compiler.load("long steps", routines, calls)[0]


def _skew(subdomain: Subdomain) -> float:
    """The most by which the rates of decay are not real, as a share of the fastest."""
    scheme, sides = subdomain.scheme, subdomain.problem.case.boundary.sides.values()
    kinds = [KINDS[patch.name] for side in sides for patch in side]
    is_open = not all(kind.reflects or kind.imposes_state or kind.is_periodic for kind in kinds)
    has_shear = len(scheme.live_axes) > 1 and any(law.mixes_axes for law in _term(scheme).laws)
    return _SKEW_AT_OPEN_SIDES if is_open and has_shear else _SKEW


class HalfSteps:
    """Every method but `undo` and `forget` is collective. The kernel is compiled at first need."""

    def __init__(self, subdomain: Subdomain) -> None:
        self._subdomain, self._has_changed = subdomain, False
        self._sweep: Kernel | None = None
        self.skew = _skew(subdomain)

    def take(self, register: int, time: float, duration: float, rate: float, is_after: bool) -> int:
        """From this time on, if no mode decays faster than the rate. Returns the stages."""
        subdomain = self._subdomain
        self._sweep = sweep = self._sweep or _load(subdomain)
        own, state = subdomain.work.own, subdomain.registers[register]
        start, stages = (
            own["half_start" if is_after else "undiffused"],
            super_stages(duration, rate, self.skew),
        )
        subdomain.parameters["greatest_fall"] = _GREATEST_FALL / len(stages)
        np.copyto(start, state)
        own["split_sizes"].fill(-np.inf)
        self._has_changed = True
        boundary, traces, reached = (
            subdomain.boundary,
            subdomain.traces,
            subdomain.boundary.inflow_range,
        )
        if subdomain.team.is_alone and not boundary.moves:
            sweep(subdomain.arguments, state, start, stages, INNER | RIM)
        else:
            times = self._known(np.add(time, stage_times(stages)))
            for number, stage in enumerate(stages[:, None]):
                if boundary.moves:
                    self._move_boundary(times[number])
                    sweep(subdomain.arguments, state, start, stage, _PACK)
                if number:
                    traces.start()
                sweep(subdomain.arguments, state, start, stage, INNER)
                traces.wait()
                sweep(subdomain.arguments, state, start, stage, RIM)
        boundary.inflow_range = reached  # the stages have looked ahead
        subdomain.tallies.lane_peaks.fill(-np.inf)  # of states that no limiter had seen
        return len(stages)

    def _move_boundary(self, time: float) -> bool:
        """Returns whether its data are fit. If not, the step's stages find that, and tell all."""
        with suppress(InputError):
            self._subdomain.update_boundary(time)
            return True
        return False

    def _known(self, times: NDArray) -> list[float]:
        """The sides' data need not serve beyond the run's end."""
        subdomain, end = self._subdomain, self._subdomain.problem.case.time.end
        if subdomain.boundary.moves and times[-1] > end:
            is_unfit = np.array([float(not self._move_boundary(times[-1]))])
            subdomain.team.reduce(is_unfit, MPI.MAX)
            times = np.minimum(times, end) if is_unfit[0] else times
        return list(times.tolist())

    def sizes(self) -> list[Sizes]:
        """After a second half."""
        found = self._subdomain.work.own["split_sizes"].max(axis=2)
        self._subdomain.team.reduce(found, MPI.MAX)
        return [Sizes(*row) for row in found.tolist()]

    def undo(self) -> None:
        if self._has_changed:
            np.copyto(self._subdomain.state, self._subdomain.work.own["undiffused"])
        self.forget()

    def forget(self) -> None:
        self._has_changed = False
