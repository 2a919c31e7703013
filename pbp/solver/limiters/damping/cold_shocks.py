"""The damping in an isothermal gas, whose shocks compress it without limit."""

from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import Solenoidal
from pbp.method.tensor import rounded, unordered_sum
from pbp.simd.control import when
from pbp.simd.lanes import Lanes, where
from pbp.solver.dg.traces import Face, mean_state, on_own_faces
from pbp.solver.limiters import neighbour_range
from pbp.solver.limiters.damping.decay import Damping
from pbp.solver.limiters.damping.gas import FULL_JUMP_IN_GAS, may_trouble
from pbp.solver.limiters.neighbour_range import isothermal, neighbours
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Cells

# Of the slopes, and of the higher modes. A slow shock would break up if its slopes were flattened,
# or if its curvature were left. Elsewhere its rates would ring.
_WAVE_RATES, _SLOW_SHOCK_RATES = (0.3, 64.0), (0.0, 256.0)
_SLOPE_RATE_IN_FIELD = 4.0  # what a strong field adds to the first
# What a sonic point adds, or bending would hold up an expansion shock; and the Mach numbers on both
# sides of it from which it adds all.
_SONIC_RATE, _SONIC_SPAN = 4.0, 0.25
# Shares of the usual straightening. Only a slow shock needs much, and turbulence loses by it.
_ANY_FRONT, _SLOW_SHOCK = 0.1, 100.0
_SLOW_MACH = 2.0  # of the gas behind a shock, from which that is no longer slow
# A plane front is straightened fully from this closing Mach number, less this multiple of what
# varies along it. Its slopes then count this many times more.
_PLANE_CLOSING, _PLANE_CONTRAST, _PLANE_SLOPE_GAIN = 0.1, 3.0, 40.0


def _approach(batch: Batch, average: Variables, axis: int) -> tuple[Value, Value]:
    """The neighbours' closing Mach number, and from 0 to 1 how nearly the denser one is at rest."""
    below, above = neighbours(batch, axis)
    per_speed = 1 / isothermal(batch.scheme).signal_speed(average)
    closing = (below[1 + axis] - above[1 + axis]) * per_speed
    behind = abs(where(above[0] > below[0], above[1 + axis], below[1 + axis])) * per_speed
    return closing, np.maximum(1 - behind * (1 / _SLOW_MACH), 0.0)


def _slowness(batch: Batch, average: Variables, axis: int) -> Value:
    """From 0 to 1: the neighbours close in faster than sound, and the denser one barely moves."""
    closing, rest = _approach(batch, average, axis)
    return np.clip(closing - 1, 0.0, 1.0) * rest


def _plane_front(batch: Batch, average: Variables, axis: int) -> Value:
    """From 0 to 1: slow gas closes in along this axis, and hardly varies along the others.

    That includes the cell behind a standing shock, where a carbuncle starts, and spares turbulence.
    """
    scheme, variations = batch.scheme, []
    per_speed, volume = 1 / isothermal(scheme).signal_speed(average), 1 / average[0]
    for other in sorted(set(scheme.live_axes) - {axis}):
        below, above = neighbours(batch, other)
        slip = unordered_sum([abs(above[1 + d] - below[1 + d]) for d in range(scheme.dim)])
        bumps = abs(below[0] - average[0]) + abs(above[0] - average[0])
        variations.append(rounded(slip * per_speed) + rounded(bumps * volume))
    closing, rest = _approach(batch, average, axis)
    excess = closing - _PLANE_CONTRAST * sum(variations)
    return np.clip(excess * (1 / _PLANE_CLOSING), 0.0, 1.0) * rest


def _sonic_expansion(batch: Batch, axis: int) -> Value:
    """From 0 to 1: gas speeds up through its speed of sound between the neighbours."""
    below, above = (
        side[1 + axis] / isothermal(batch.scheme).sound_speed for side in neighbours(batch, axis)
    )
    spans = [np.minimum(sonic - below, above - sonic) for sonic in (-1, 1)]
    return np.clip(np.maximum(*spans) * (1 / _SONIC_SPAN), 0.0, 1.0)


class IsothermalDamping(Damping):
    full_jump = FULL_JUMP_IN_GAS

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        scheme.face.add(wave=1)
        neighbour_range.add_slots(scheme)

    def trace_rows(self, cells: Cells, axis: int, end: int, rows: dict[str, Variables]) -> None:
        rows["motion"] = neighbour_range.shown_motion(cells, axis, end)

    def _note_shares(self, face: Face, jumps: Variables) -> None:
        super()._note_shares(face, jumps)
        neighbour_range.note_motions(face)
        scheme, has_jump = face.scheme, may_trouble(face.scheme, face.traces, jumps)
        face.slot("wave")[0] = 0.0
        with when(has_jump.any()):
            left, right = (mean_state(scheme, trace) for trace in face.traces)
            wave = isothermal(scheme).wave_jump(left, right, face.axis)
            face.slot("wave")[0] = where(has_jump, wave, 0.0)

    def wave_rates(
        self, batch: Batch, average: Variables, axis: int, strengths: list[Value]
    ) -> list[Value]:
        (lower,), (upper,) = on_own_faces(batch, axis, "wave", 0, 1)
        waves = rounded(strengths[0] * lower) + rounded(strengths[1] * upper)
        share = np.minimum(2 * _slowness(batch, average, axis), 1.0)
        rates = [a + share * (b - a) for a, b in zip(_WAVE_RATES, _SLOW_SHOCK_RATES, strict=True)]
        further = _SONIC_RATE * _sonic_expansion(batch, axis)
        if isinstance(flow := batch.scheme.flow, Solenoidal):
            further = np.maximum(further, _SLOPE_RATE_IN_FIELD * flow.vector_share(average))
        rates[0] += further
        return [rounded(rate / FULL_JUMP_IN_GAS * waves) for rate in rates]

    def front(self, batch: Batch, average: Variables, exposure: Value) -> tuple[Variables, Value]:
        """The cell's own slopes may have been flattened, so the neighbours tell."""
        slopes: list[Value] = [0.0] * batch.scheme.dim
        slowness: list[Value] = [0.0]
        for axis in batch.scheme.live_axes:
            below, above = neighbours(batch, axis)
            plane = _plane_front(batch, average, axis)
            slopes[axis] = 0.25 * (above[0] - below[0]) * (1 + _PLANE_SLOPE_GAIN * plane)
            slowness += [_slowness(batch, average, axis), plane]
        return slopes, exposure * (_ANY_FRONT + _SLOW_SHOCK * reduce(np.maximum, slowness))

    def finish_stage(self, batch: Batch, span: Lanes) -> None:
        neighbour_range.keep_in_range(batch)
        super().finish_stage(batch, span)
