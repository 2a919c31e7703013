"""u' = s(x, t, u) at one point of each lane, in admissible substeps whose error is controlled.

A substep is the exponential Rosenbrock–Euler step, which is exact for a linear source however
fast, and a correction for what the linearisation has missed. That also measures the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.simd.control import Counter, loop, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import variables
from pbp.solver.limiters.admissible import any_of, is_admissible
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.depletion import ROUND_OFF, Depletion, Rejection, margins
from pbp.solver.terms.sources.exponential import propagator, times, trace
from pbp.solver.terms.sources.pointwise import (
    SMALLEST,
    Linearised,
    SourcePoint,
    driven_variables,
    is_zero,
    source_at,
)
from pbp.solver.terms.sources.source_cells import DRAINED, UNRESOLVED, source_of

_COST = 0.25  # of a substep at one point, in plain stages of a batch
MOST_SUBSTEPS = 2000
# A substep's error is within the first share of a variable's size. So that it does not add up
# over many steps, it is also within the second share of the change, or else the third of the size.
_OF_SIZE, _OF_CHANGE, _ALWAYS_ALLOWED = 1e-4, 3e-3, 1e-8
_DEEPEST_FALL = 1e-6  # of its first size, down to which a variable is followed in relative terms
_MOST_GROWTH = 8.0
_FAR_OFF = 1e3  # an error after which the fastest time is the better guess for a substep
_BRIEF = 2.0**-10  # a substep that may take a variable away from zero with any relative error
_AT_REST = 1e-6  # of a variable's size: the drift that is neglected on a switch
_RESTS = 8  # times at which a point on a switch looks whether the source still holds it there


def _sum(first: Variables, second: Variables) -> list[Value]:
    return [a + b for a, b in zip(first, second, strict=False)]


class _Trial:
    """One substep. Vectors have the time as their last entry."""

    def __init__(
        self,
        local: Linearised,
        u: Variables,
        span: Lanes,
        source_at_end: Callable[[Variables], Variables],
    ) -> None:
        gain = propagator(local.jacobian, len(u) + 1, span).gain
        change = times(gain, [*local.significant(), 1.0])
        self.linear = _sum(u, change)
        arrived = source_at_end(self.linear)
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


def _magnitudes(batch: Batch, u: Variables) -> list[Value]:
    """A fast film's discharge is far above the size that its own waves would give it."""
    sizes = batch.scheme.equation.magnitudes(u)
    return [np.maximum(size, abs(value) / 2) for size, value in zip(sizes, u, strict=False)]


def _allowed_errors(
    batch: Batch, first: Variables, u: Variables, result: Variables
) -> dict[int, Value]:
    sizes, allowed = [_magnitudes(batch, state) for state in (first, u, result)], {}
    for n in driven_variables(batch):
        size, change = _size(*(at[n] for at in sizes)), abs(result[n] - first[n])
        share = np.minimum(_OF_SIZE * size, _OF_CHANGE * change + _ALWAYS_ALLOWED * size)
        allowed[n] = share + SMALLEST
    return allowed


def _error(
    batch: Batch,
    first: Variables,
    u: Variables,
    trial: _Trial,
    is_brief: Mask,
    held: dict[int, Mask],
) -> Lanes:
    """In units of what is allowed."""
    sizes = _magnitudes(batch, u)
    ratios = [
        where(is_brief & (sizes[n] == 0), 0.0, abs(trial.error[n]) / allowed)
        for n, allowed in _allowed_errors(batch, first, u, trial.result).items()
    ]
    # In cold, fast gas the pressure is small beside the energy.
    found = [margins(batch, state) for state in (first, u, trial.result)]
    for n, (at_first, before, after) in enumerate(zip(*found, strict=True)):
        if after.is_derived and n in held:
            size = _size(at_first.value, abs(before.value), abs(after.value))
            allowed = _OF_SIZE * size + ROUND_OFF * after.terms
            ratios.append(where(held[n], 0.0, abs(after.along(trial.error)) / (allowed + SMALLEST)))
    return as_lanes(sum(ratios))


def _oversteps(batch: Batch, u: Variables, result: Variables) -> Mask:
    """Whether the result is inadmissible, or sinks to where round-off could make it so."""
    tests = [~np.isfinite(as_lanes(value)) for value in result]
    tests.append(is_admissible(batch, u) & ~is_admissible(batch, result))
    for before, after in zip(margins(batch, u), margins(batch, result), strict=True):
        if not before.may_vanish:
            falls = after.value < before.value - ROUND_OFF * before.terms
            tests.append((before.value > 0) & falls & (after.value < after.least))
    return any_of(tests)


def _is_caught(batch: Batch, u: Variables, near: Variables, far: Variables, left: Value) -> Mask:
    """Whether the sources on the two sides of a switch undo each other, as a thermostat's do."""
    driven, sizes = driven_variables(batch), _magnitudes(batch, u)
    here, there = (
        sum(abs(rates[n]) / (sizes[n] + SMALLEST) for n in driven) for rates in (near, far)
    )
    drifts = [abs(there * near[n] + here * far[n]) * (left / (here + there)) for n in driven]
    is_free = any_of([~(d <= _AT_REST * sizes[n]) for n, d in zip(driven, drifts, strict=True)])
    return any_of([as_lanes(near[n] * far[n]) < 0 for n in driven]) & ~is_free


class PointResult(NamedTuple):
    state: list[Lanes]
    trouble: Lanes  # 0, or why the point stopped short
    growth: Lanes  # the fastest rate at which the source fed on itself


class _Integration:
    def __init__(self, batch: Batch, point: SourcePoint, start: Lanes, duration: Lanes) -> None:
        self._batch, self._point, self._start, self._duration = batch, point, start, duration
        self._u = variables(list(point.state))
        self._left, self._span = variables([duration]), variables([duration])
        self._trouble, self._growth = variables([0.0]), variables([0.0])
        self._depletion = Depletion(batch, point.place, point.state, duration)

    def _state(self) -> list[Value]:
        driven = driven_variables(self._batch)
        return [self._u[n] if n in driven else x for n, x in enumerate(self._point.state)]

    def _write(self, lanes: Mask, state: Variables) -> None:
        for n in driven_variables(self._batch):
            self._u[n] = where(lanes, state[n], self._u[n])

    def substep(self, counter: Counter) -> None:
        batch, depletion, u = self._batch, self._depletion, self._state()
        time, held = self._start + (self._duration - self._left[0]), depletion.held(self._left[0])
        local, place = depletion.linearised(u, time, held)
        if not source_of(batch).reads_time:
            source = [as_lanes(value) != 0 for value in local.significant() if not is_zero(value)]
            self._left[0] = where(any_of(source), self._left[0], 0.0)
        is_open = self._left[0] > 0
        counter.leave_if(~is_open.any())
        batch.charge(_COST)

        span = np.minimum(self._span[0], depletion.longest_span(self._left[0]))
        rate = as_lanes(local.rate)
        trial = _Trial(
            local,
            u,
            span,
            lambda v: source_at(batch, place, time + span, depletion.on_bounds(v, held)),
        )
        trial.result = depletion.kept_inside(u, trial.result, held)
        is_brief = (span <= _BRIEF * self._duration) & (span * rate <= _BRIEF)
        error = _error(batch, self._point.state, u, trial, is_brief, held)
        oversteps = _oversteps(batch, u, trial.result)
        is_taken = is_open & ~oversteps & (error <= 1)
        self._write(is_taken, trial.result)
        self._left[0] -= where(is_taken, span, 0.0)
        growth = as_lanes(trace(local.jacobian))
        self._growth[0] = np.maximum(where(is_taken, growth, 0.0), self._growth[0])
        counter.leave_if(~(self._left[0] > 0).any())

        factor = np.clip(0.85 / np.sqrt(np.sqrt(error)), 1 / _MOST_GROWTH, _MOST_GROWTH)
        self._span[0] = span * where(oversteps, np.minimum(factor, 0.25), factor)
        is_far_off = (as_lanes(counter) == 0) & ~(error < _FAR_OFF)
        self._span[0] = where(is_far_off, np.minimum(1 / rate, self._span[0]), self._span[0])
        with when((is_open & ~is_taken).any(), likely=False):
            rejection = Rejection(is_open & ~is_taken, oversteps, local, trial.result, time)
            self._rest_on_switch(
                u,
                trial.linear,
                rejection._replace(lanes=rejection.lanes & ~oversteps & (span * rate < 0.1)),
            )
            self._approach_bounds(u, span, rejection)

    def _rest_on_switch(self, u: Variables, beyond: Variables, rejection: Rejection) -> None:
        batch, left = self._batch, self._left[0]
        allowed = _allowed_errors(batch, self._point.state, u, beyond)
        is_far = any_of([~(abs(beyond[n] - u[n]) <= 4 * most) for n, most in allowed.items()])
        with when((rejection.lanes & ~is_far).any()):
            far = source_at(batch, self._point.place, rejection.time, beyond)
            rests = (
                rejection.lanes & ~is_far & _is_caught(batch, u, rejection.local.values, far, left)
            )
            rest = self._duration / (_RESTS if source_of(batch).reads_time else 1)
            self._left[0] = where(rests, np.maximum(left - rest, 0.0), left)

    def _approach_bounds(self, u: Variables, span: Value, rejection: Rejection) -> None:
        arrival = self._depletion.time_to_bound(u, rejection.local)
        self._span[0] = where(rejection.lanes & (arrival < span), arrival, self._span[0])
        state, left, is_spent, is_drained = self._depletion.settle(u, self._left[0], rejection)
        self._write(is_spent, state)
        self._left[0] = where(is_drained, 0.0, left)
        self._span[0] = where(is_spent, left, self._span[0])
        self._trouble[0] = where(is_drained, DRAINED, self._trouble[0])

    def outcome(self) -> PointResult:
        trouble = where(self._left[0] > 0, UNRESOLVED, self._trouble[0])
        return PointResult(self._state(), trouble, self._growth[0])


def integrate(batch: Batch, point: SourcePoint, start: Lanes, duration: Lanes) -> PointResult:
    """A lane whose duration is 0 keeps its state."""
    integration = _Integration(batch, point, start, duration)
    for counter in loop(MOST_SUBSTEPS):
        integration.substep(counter)
    return integration.outcome()
