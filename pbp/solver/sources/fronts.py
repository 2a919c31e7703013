"""Finding a reaction front that is thinner than a cell, and would move at a wrong speed.

A cell that a jump crosses holds states between those on its two sides, which the true flow has
only for a moment. That is harmless if the source treats them as it treats the sides. It is not if
it ignites on the way between them: it then completes or undoes what the flow has carried in.
"""

import math

import numpy as np

from pbp.equations.contract import Value, Variables, per_amount
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import combine
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, as_mask, where, window
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.block.batch import Batch, Work
from pbp.solver.limiters.floors import is_admissible
from pbp.solver.residual.traces import face_traces
from pbp.solver.scheme import Scheme
from pbp.solver.sources.cells import FRONT, note_trouble, raise_source_peak
from pbp.solver.sources.margins import margins
from pbp.solver.sources.points import (
    Linearised,
    Place,
    Shares,
    any_of,
    centre_of,
    source_at,
    source_of,
)

LEAST_JUMP = 0.1  # of a variable's size, across one cell
_SAMPLES = 16  # between the two sides
_TAIL_STEP, _TAIL_STEPS = 1 / 32, 64  # beyond them, in the variables' sizes
_RETREATS = 3  # from each of them, by the whole way back, a half and a quarter of it
_UNLIT = 0.01  # of its rate: what is left of a source before it ignites
_MINOR = 0.1  # of the largest rate, each over its variable's size
# A reaction in the cells of a smeared jump adds to its speed, and may do so by this share.
_FRONT_WIDTH, _MOST_DRIFT = 3.0, 1 / 16
# The change, while the jump crosses a cell, at which it sticks there or runs ahead of its shock.
_PINS, _OUTRUNS_SHOCK = 1 / 3, 1.8
_SLIP = 0.25  # of a jump's speed: the flow beside it is that close to it, if it carries it
_TINY = 2.0**-400


def _sides(batch: Batch, state: Memory, axis: int) -> tuple[Variables, Variables]:
    """The mean states beyond each cell's lower and upper face."""
    scheme, count = batch.scheme, batch.scheme.variables
    weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim - 1)[1]
    means = scratch(4 * count)
    for end in loop(2):
        for side, trace in enumerate(face_traces(batch, state, axis, end)):
            for n in repeat(count, scheme.unrolled):
                mean = combine(weights, trace.read(n * scheme.face_points, scheme.face_points))
                means[n + (2 * end + side) * count] = mean
    lower, _, own, upper = (means.read(row * count, count) for row in range(4))
    if axis == 0:
        lower = [window(a, b, WIDTH - 1) for a, b in zip(lower, own, strict=True)]
    return lower, upper


def _flux(batch: Batch, u: Variables, axis: int) -> list[Value]:
    flux = list(batch.flow().flux(u[: batch.scheme.flow_variables], axis))
    return [*flux, *(flux[0] * per_amount(u[n], u[0]) for n in batch.scheme.fractions)]


class _Jump:
    """Vectors are over the reacting variables, each in units of its size."""

    def __init__(self, batch: Batch, lower: Variables, upper: Variables) -> None:
        self._batch, self._lower, self._upper = batch, lower, upper
        self._sides = lower, upper
        sizes = map(np.maximum, *map(batch.scheme.equation.magnitudes, (lower, upper)))
        if batch.scheme.has_maximum_principle:
            spread = batch.parameter("data_range")
            size = np.maximum(spread, abs(upper[0] - lower[0]))
            sizes = map(as_lanes, [where(spread > 0, size, *sizes)])
        self._per_size = [1 / (size + _TINY) for size in sizes]
        self._height = self._change(lower, upper)
        self.is_high = any_of([abs(height) > LEAST_JUMP for height in self._height])

    def _scaled(self, vector: Variables) -> list[Lanes]:
        return [as_lanes(vector[n] * self._per_size[n]) for n in source_of(self._batch).reacting]

    def _change(self, first: Variables, second: Variables) -> list[Lanes]:
        return self._scaled([b - a for a, b in zip(first, second, strict=True)])

    def speed(self, axis: int) -> Value:
        """By Rankine and Hugoniot."""
        change = self._change(*(_flux(self._batch, u, axis) for u in (self._lower, self._upper)))
        return _norm(change) / _norm(self._height)

    def _ignites(
        self, place: Place, time: Value, u: Variables, rates: Variables, share: Value
    ) -> Mask:
        """Whether the source that has made this state was off at an earlier one within the jump."""
        batch, now = self._batch, self._scaled(rates)
        reacting, along = source_of(batch).reacting, _dot(self._height, now)
        way_back = where(along > 0, share, share - 1) * along / _dot(now, now)
        span, found = variables([way_back]), variables([0.0])
        for _ in loop(_RETREATS):
            earlier = [x - span[0] * rates[n] if n in reacting else x for n, x in enumerate(u)]
            pairs = zip(self._scaled(source_at(batch, place, time, earlier)), now, strict=True)
            minor = _MINOR**2 * _dot(now, now)
            is_lit = any_of([(b * b > minor) & ~(a * b <= _UNLIT * b * b) for a, b in pairs])
            is_state = is_admissible(batch, earlier[: batch.scheme.flow_variables])
            found[0] += ~is_lit & (is_state | as_mask(batch.scheme.has_maximum_principle))
            span[0] *= 0.5
        return found[0] > 0

    def _is_carried(self, axis: int, speed: Value) -> Mask:
        """Whether no mass passes through it. Conservation holds a detonation to its speed."""
        if not self._batch.scheme.flow.vectors:
            return as_mask(True)
        flows = [per_amount(_flux(self._batch, u, axis)[0], u[0]) for u in self._sides]
        return ~any_of([abs(abs(flow) - speed) > _SLIP * speed for flow in flows])

    def _burn_rate(self, place: Place, time: Value, u: Variables) -> Value:
        """One over the time in which the source at this state is spent."""
        batch = self._batch
        local = Linearised(batch, place, time, u, source_of(batch).reacting)
        rate = as_lanes(local.rate)
        for here, *sides in zip(*(margins(batch, v) for v in (u, *self._sides)), strict=True):
            supply = np.maximum(*(side.value for side in sides))
            rate = np.maximum(per_amount(-here.along(local.values), supply), rate)
        return rate

    def _tails(self, place: Place, time: Value) -> tuple[Value, Value]:
        """The source's integral beyond both sides, up to where it rests, and the length of that.

        The length is not finite if it rests nowhere. Both are in units of the jump.
        """
        batch, step = self._batch, _TAIL_STEP / _norm(self._height)
        gain, length = variables([0.0]), variables([0.0])
        for end in loop(2):
            way, goes_on = 2 * as_lanes(end) - 1, variables([self.is_high])
            for count in loop(_TAIL_STEPS):
                share = as_lanes(end) + way * step * (as_lanes(count) + 0.5)
                u = _between(self._lower, self._upper, share)
                along = _dot(self._scaled(source_at(batch, place, time, u)), self._height)
                is_on = (goes_on[0] > 0) & (way * along > 0) & is_admissible(batch, u)
                goes_on[0] = is_on
                count.leave_if(~is_on.any())
                gain[0] += where(is_on, step * along, 0.0)
                length[0] += where(is_on, step, 0.0)
            length[0] += where(goes_on[0] > 0, math.inf, 0.0)
        return gain[0], length[0]

    def reaction_rate(self, time: Value, axis: int, speed: Value) -> Value:
        """Of a source that ignites in it, in units of the fastest that leaves its speed right."""
        batch, place = self._batch, centre_of(self._batch, Shares())
        below, above = (source_at(batch, place, time, u) for u in self._sides)
        sharpest, burn, gain = (variables([0.0]) for _ in range(3))
        for sample in loop(_SAMPLES):
            share = (as_lanes(sample) + 0.5) * (1 / _SAMPLES)
            u = _between(self._lower, self._upper, share)
            rates = source_at(batch, place, time, u)
            bend = _norm(self._change(_between(below, above, share), rates))
            bend = where(self._ignites(place, time, u, rates, share), bend, 0.0)
            sharpest[0] = np.maximum(bend, sharpest[0])
            burn[0] = np.maximum(np.minimum(self._burn_rate(place, time, u), bend), burn[0])
            gain[0] += _dot(self._scaled(rates), self._height) * (1 / _SAMPLES)
        flow, count = batch.flow(), batch.scheme.flow_variables
        waves = np.maximum(*(flow.wave_speed(u[:count], axis) for u in self._sides))
        rate = variables([burn[0] * speed / (_OUTRUNS_SHOCK * np.maximum(speed, waves))])
        is_front = self._is_carried(axis, speed) & (sharpest[0] > 0)
        with when(is_front.any()):
            tails, length = self._tails(place, time)
            drift = abs(gain[0] + tails) / ((1 + length) * _norm(self._height)) ** 2
            found = np.maximum(drift * (_FRONT_WIDTH / _MOST_DRIFT), sharpest[0] * (1 / _PINS))
            rate[0] = where(is_front, found, rate[0])
        return rate[0]


def _norm(vector: Variables) -> Value:
    return np.sqrt(_dot(vector, vector))


def _dot(first: Variables, second: Variables) -> Lanes:
    return as_lanes(sum(a * b for a, b in zip(first, second, strict=True)))


def _between(first: Variables, second: Variables, share: Value) -> list[Value]:
    return [a + share * (b - a) for a, b in zip(first, second, strict=True)]


def find_fronts(
    scheme: Scheme,
    work: Work,
    state: Memory,
    number: Index,
    time: Lanes,
    duration: Lanes,
) -> None:
    """Among jumps that would cross a cell within the run's `duration`."""
    batch = Batch(scheme, work, state, number)
    for axis in scheme.live_axes:
        jump = _Jump(batch, *_sides(batch, state, axis))
        with when((batch.filled() & jump.is_high).any()):
            speed = jump.speed(axis)
            crossings = speed * batch.parameter("inverse_spacing", axis)
            excess = jump.reaction_rate(time, axis, speed) / crossings
            moves = batch.filled() & jump.is_high & (crossings * duration > 1)
            raise_source_peak(batch, "excess", excess, moves)
            note_trouble(batch, FRONT, moves & (excess > 1))
