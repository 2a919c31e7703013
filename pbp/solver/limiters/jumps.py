"""What a face tells the damping limiter of its two traces."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import combine, rounded
from pbp.simd.control import when
from pbp.simd.lanes import Mask, as_mask, where
from pbp.simd.memory import Memory
from pbp.solver.dg.traces import Traces
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

#: A smaller jump, as a share of the variable's size, is taken for that of resolved flow.
JUMP_TOLERANCE = 0.003


class FaceSide(NamedTuple):
    """One side of a face in a gas. Both values are zero where the face is smooth."""

    wave: Value  # the face's `wave_jump`, times this side's squared sound speed
    mach: Value  # squared, with the sign of the velocity along the axis


def _face_mean(scheme: Scheme, at_points: Variables) -> Value:
    return rounded(combine(tensor_gauss_rule(scheme.degree + 1, scheme.dim - 1)[1], at_points))


def mean_jumps(scheme: Scheme, left: Memory, right: Memory) -> list[Value]:
    """The mean magnitude of each variable's jump across a face."""
    points = scheme.face_points
    return [
        _face_mean(scheme, [abs(right[n] - left[n]) for n in range(v * points, (v + 1) * points)])
        for v in range(scheme.variables)
    ]


def _mean_state(scheme: Scheme, trace: Memory) -> Variables:
    points = scheme.face_points
    return [
        _face_mean(scheme, trace.read(v * points, points)) for v in range(scheme.flow_variables)
    ]


def _may_trouble(scheme: Scheme, traces: Traces, jumps: Variables) -> Mask:
    """No trace exceeds the size by which its cell measures a jump, so half of one leaves room."""
    tests = [
        jumps[v] > 0.5 * JUMP_TOLERANCE * np.minimum(*(t[v * scheme.face_points] for t in traces))
        for v in scheme.indicators
    ]
    return as_mask(reduce(np.logical_or, tests))


def _note_gas(
    batch: Batch, traces: Traces, axis: int, jumps: Variables, slot: Callable[[str], Memory]
) -> None:
    scheme, gas = batch.scheme, batch.scheme.gas
    is_rough, has_vacuum = _may_trouble(scheme, traces, jumps), batch.parameter("vacuum_depth") > 0
    slot("waves").write(0, [0.0] * 4)
    with when((is_rough | has_vacuum).any()):
        left, right = sides = [_mean_state(scheme, trace) for trace in traces]
        wave = where(is_rough, gas.wave_jump(left, right, axis), 0.0)
        for side, u in enumerate(sides):
            drift, squared_sound = gas.wave_speed_terms(u, axis)
            mach = where(is_rough, gas.stream(u, axis).velocity * drift / squared_sound, 0.0)
            slot("waves").write(2 * side, FaceSide(wave * squared_sound, mach))
        with when(has_vacuum.any(), likely=False):
            slot("streams").write(0, [value for u in sides for value in gas.stream(u, axis)])


def note_jumps(
    batch: Batch, traces: Traces, axis: int, jumps: Variables, slot: Callable[[str], Memory]
) -> None:
    """Fill the damping's part of a face's slot, given the `mean_jumps`."""
    scheme = batch.scheme
    slot("jumps").write(0, [jumps[v] for v in scheme.indicators])
    if scheme.fractions:
        slot("fraction_jump")[0] = reduce(np.maximum, jumps[scheme.flow_variables :])
    if scheme.bends:
        _note_gas(batch, traces, axis, jumps, slot)
