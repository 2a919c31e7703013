"""u' = s(x, t, u) at one point of each lane, in admissible substeps whose error is controlled.

A substep is the exponential Rosenbrock–Euler step, which is exact for a linear source however
fast, and a correction for what the linearisation has missed. That also measures the error.
"""

from typing import NamedTuple

import numpy as np

from pbp.equations.contract import State, Value
from pbp.simd.control import Counter, loop, when
from pbp.simd.dual import Dual, slopes_of, value_of
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import variables
from pbp.solver.balance import costs
from pbp.solver.block.batch import Batch, bounded_values
from pbp.solver.limiters.scaling import is_admissible
from pbp.solver.sources.cells import (
    DRAINED,
    SPENT,
    UNRESOLVED,
)
from pbp.solver.sources.exponential import linear_flow, times, trace
from pbp.solver.sources.points import (
    Linearised,
    Point,
    any_of,
    driven_variables,
    is_zero,
    source_at,
)

MOST_SUBSTEPS = 2000
# A substep's error is within the first share of a variable's size. So that it does not add up
# over many steps, it is also within the second share of the change, or else the third of the size.
_OF_SIZE, _OF_CHANGE, _ALWAYS_ALLOWED = 1e-4, 3e-3, 1e-8
_DEEPEST_FALL = 1e-6  # of its first size, down to which a variable is followed in relative terms
_MOST_GROWTH = 8.0
_FAR_OFF = 1e3  # an error after which the fastest time is the better guess for a substep
_BRIEF = 2.0**-10  # a substep that may take a variable away from zero with any relative error
# A bounded variable is spent at this share of the terms that it is the difference of.
_SPENT, _ROUND_OFF, _SMALLEST = 2.0**-30, 2.0**-48, 2.0**-400
_LEAST_FADING = 0.05  # the power of a spent variable with which its sink must vanish


class _Room(NamedTuple):
    """How far a state is from one of its bounds."""

    value: Value
    gradient: dict[int, Value]
    terms: Value  # the size of what cancels in it

    @property
    def margin(self) -> Value:
        return _SPENT * self.terms + _SMALLEST

    def along(self, change: State) -> Value:
        return as_lanes(sum(slope * change[n] for n, slope in self.gradient.items()))


def _rooms(batch: Batch, u: State) -> list[_Room]:
    if batch.scheme.has_maximum_principle:
        terms = abs(u[0]) + batch.parameter("data_range")
        return [
            _Room(sign * (u[0] - batch.parameter("bounds", end)), {0: sign}, terms)
            for end, sign in enumerate((1.0, -1.0))
        ]
    rooms = []
    for value in bounded_values(batch.scheme, [Dual(x, {n: 1.0}) for n, x in enumerate(u)]):
        gradient = dict(slopes_of(value))
        terms = sum(abs(slope * u[n]) for n, slope in gradient.items())
        rooms.append(_Room(value_of(value), gradient, terms))
    return rooms


def _sum(first: State, second: State) -> list[Value]:
    return [a + b for a, b in zip(first, second, strict=False)]


class _Trial:
    """One substep. Vectors have the time as their last entry."""

    def __init__(
        self, batch: Batch, point: Point, local: Linearised, u: State, time: Value, span: Lanes
    ) -> None:
        scheme = batch.scheme
        gain = linear_flow(local.jacobian, scheme.variables + 1, span).gain
        change = times(gain, [*local.significant(), 1.0])
        self.linear = _sum(u, change)
        arrived = source_at(scheme, point.position, time + span, self.linear)
        expected = _sum(local.values, times(local.jacobian, change))
        missed = times(gain, [*(a - b for a, b in zip(arrived, expected, strict=True)), 0.0])
        # 2φ3 ≈ φ1·(1 − 2/3·φ1) has the right limits for slow and for fast waves.
        twice = times(gain, missed)
        per_span = 2 / 3 / span
        self.result = _sum(
            self.linear, [a - per_span * b for a, b in zip(missed, twice, strict=True)]
        )
        self.error = missed


def _size(at_first: Value, before: Value, after: Value) -> Value:
    return np.maximum(np.maximum(before, after), _DEEPEST_FALL * at_first)


def _magnitudes(batch: Batch, u: State) -> list[Value]:
    """A fast film's discharge is far above the size that its own waves would give it."""
    sizes = batch.scheme.equation.magnitudes(u)
    return [np.maximum(size, abs(value) / 2) for size, value in zip(sizes, u, strict=False)]


def _error(batch: Batch, first: State, u: State, trial: _Trial, is_brief: Mask) -> Lanes:
    """In units of what is allowed."""
    scheme, ratios = batch.scheme, []
    sizes = [_magnitudes(batch, state) for state in (first, u, trial.result)]
    for n in driven_variables(batch):
        size, change = _size(*(at[n] for at in sizes)), abs(trial.result[n] - first[n])
        allowed = np.minimum(_OF_SIZE * size, _OF_CHANGE * change + _ALWAYS_ALLOWED * size)
        ratio = abs(trial.error[n]) / (allowed + _SMALLEST)
        ratios.append(where(is_brief & (sizes[1][n] == 0), 0.0, ratio))
    # In cold, fast gas the pressure is small beside the energy.
    rooms = [_rooms(batch, state) for state in (first, u, trial.result)]
    for name, at_first, before, after in zip(scheme.bounded_names, *rooms, strict=False):
        if name not in scheme.names:
            size = _size(at_first.value, abs(before.value), abs(after.value))
            allowed = _OF_SIZE * size + _ROUND_OFF * after.terms
            ratios.append(abs(after.along(trial.error)) / (allowed + _SMALLEST))
    return as_lanes(sum(ratios))


def _oversteps(batch: Batch, u: State, result: State) -> Mask:
    """Whether the result is inadmissible, or sinks to where round-off could make it so."""
    tests = [~np.isfinite(as_lanes(value)) for value in result]
    tests.append(is_admissible(batch, u) & ~is_admissible(batch, result))
    if not batch.scheme.has_maximum_principle:  # which may touch its bounds
        for before, after in zip(_rooms(batch, u), _rooms(batch, result), strict=True):
            falls = after.value < before.value - _ROUND_OFF * before.terms
            tests.append((before.value > 0) & falls & (after.value < after.margin))
    return any_of(tests)


def _dead_end(batch: Batch, u: State, local: Linearised) -> Lanes:
    """SPENT or DRAINED at a bound that the source heads for, as its sink fades there or not."""
    acceleration, verdict = times(local.jacobian, [*local.values, 0.0]), as_lanes(0.0)
    for room in _rooms(batch, u):
        speed = room.along(local.values)
        fades = (room.value / speed) * (room.along(acceleration) / speed) > _LEAST_FADING
        is_at_bound = (room.value < 4 * room.margin) & (speed < 0)
        verdict = np.maximum(where(is_at_bound, where(fades, SPENT, DRAINED), 0.0), verdict)
    return verdict


class Outcome(NamedTuple):
    state: list[Lanes]
    trouble: Lanes  # 0, or why the point stopped short
    growth: Lanes  # the fastest rate at which the source fed on itself


class _Integration:
    def __init__(self, batch: Batch, point: Point, start: Lanes, duration: Lanes) -> None:
        self._batch, self._point, self._start, self._duration = batch, point, start, duration
        self._u = variables(list(point.state))
        self._left, self._span = variables([duration]), variables([duration])
        self._trouble, self._growth = variables([0.0]), variables([0.0])

    def _state(self) -> list[Value]:
        driven = driven_variables(self._batch)
        return [self._u[n] if n in driven else x for n, x in enumerate(self._point.state)]

    def substep(self, counter: Counter) -> None:
        batch, scheme, u = self._batch, self._batch.scheme, self._state()
        driven, time = driven_variables(batch), self._start + (self._duration - self._left[0])
        local = Linearised(scheme, self._point.position, time, u, [*driven, scheme.variables])
        if not scheme.source_reads_time:
            source = [as_lanes(value) != 0 for value in local.significant() if not is_zero(value)]
            self._left[0] = where(any_of(source), self._left[0], 0.0)
        is_open = self._left[0] > 0
        counter.leave_if(~is_open.any())
        batch.charge(costs.SUBSTEP)

        span, rate = np.minimum(self._span[0], self._left[0]), as_lanes(local.rate)
        trial = _Trial(batch, self._point, local, u, time, span)
        is_brief = (span <= _BRIEF * self._duration) & (span * rate <= _BRIEF)
        error = _error(batch, self._point.state, u, trial, is_brief)
        oversteps = _oversteps(batch, u, trial.result)
        is_taken = is_open & ~oversteps & (error <= 1)
        for n in driven:
            self._u[n] = where(is_taken, trial.result[n], u[n])
        self._left[0] -= where(is_taken, span, 0.0)
        growth = as_lanes(trace(local.jacobian))
        self._growth[0] = np.maximum(where(is_taken, growth, 0.0), self._growth[0])
        counter.leave_if(~(self._left[0] > 0).any())

        factor = np.clip(0.85 / np.sqrt(np.sqrt(error)), 1 / _MOST_GROWTH, _MOST_GROWTH)
        self._span[0] = span * where(oversteps, np.minimum(factor, 0.25), factor)
        is_far_off = (as_lanes(counter) == 0) & ~(error < _FAR_OFF)
        self._span[0] = where(is_far_off, np.minimum(1 / rate, self._span[0]), self._span[0])
        with when((is_open & oversteps).any(), likely=False):
            verdict = where(is_open & oversteps, _dead_end(batch, u, local), 0.0)
            self._trouble[0] = np.maximum(verdict, self._trouble[0])
            self._left[0] = where(verdict > 0, 0.0, self._left[0])

    def outcome(self) -> Outcome:
        trouble = where(self._left[0] > 0, UNRESOLVED, self._trouble[0])
        return Outcome(self._state(), trouble, self._growth[0])


def integrate(batch: Batch, point: Point, start: Lanes, duration: Lanes) -> Outcome:
    """A lane whose duration is 0 keeps its state."""
    integration = _Integration(batch, point, start, duration)
    for counter in loop(MOST_SUBSTEPS):
        integration.substep(counter)
    return integration.outcome()
