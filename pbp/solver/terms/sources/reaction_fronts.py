"""Finding a reaction front that the mesh would move at a wrong speed.

A cell that a jump crosses holds states between those on its two sides, which the true flow has
only for a moment. That is harmless if the source treats them as it treats the sides. It is not if
it ignites on the way between them: it then completes or undoes what the flow has carried in.

A reaction's edge may also run ahead of the flow, lit by the tail that the mesh smears out. Behind
an edge that outruns the flow by the speed v, a source S leaves the slope S/v. So the change of the
source across the edge's cell, over that of the state, is the lead in cells per unit of time. That
holds however low the edge is, as it is for a low threshold of ignition.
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
from pbp.solver.dg.boundary_faces import first_piece
from pbp.solver.dg.traces import Face
from pbp.solver.limiters.admissible import any_of, is_admissible
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work
from pbp.solver.terms.sources.depletion import margins
from pbp.solver.terms.sources.pointwise import (
    SMALLEST,
    Linearised,
    Location,
    Shares,
    centre_of,
    source_at,
)
from pbp.solver.terms.sources.source_cells import (
    FRONT,
    coarseness,
    note_trouble,
    raise_source_peak,
    source_entry,
    source_of,
)

LEAST_JUMP = 0.1  # of a variable's size, across one cell
_SLIP = 0.25  # of a jump's speed: the flow beside it is that close to it, if it carries it


def _sides(batch: Batch, axis: int) -> tuple[Variables, Variables]:
    """The mean states beyond each cell's lower and upper face."""
    scheme, count = batch.scheme, batch.scheme.variables
    weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim - 1)[1]
    means = scratch(4 * count)
    for end in loop(2):
        for side, trace in enumerate(Face(batch, axis, end, first_piece(batch, axis, end)).traces):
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
    """The change of the state across a cell, as a reaction sees it.

    Vectors are over the reacting variables, each in units of its size.
    """

    def __init__(self, batch: Batch, axis: int) -> None:
        self.batch, self.axis = batch, axis
        self.sides = lower, upper = _sides(batch, axis)
        sizes = map(np.maximum, *map(batch.magnitudes, self.sides))
        if batch.scheme.has_maximum_principle:
            spread = batch.parameter("data_range")
            size = np.maximum(spread, abs(upper[0] - lower[0]))
            sizes = map(as_lanes, [where(spread > 0, size, *sizes)])
        self._per_size = [1 / (size + SMALLEST) for size in sizes]
        self.height = self.change(lower, upper)
        self.is_high = any_of([abs(height) > LEAST_JUMP for height in self.height])

    def scaled(self, vector: Variables) -> list[Lanes]:
        return [as_lanes(vector[n] * self._per_size[n]) for n in source_of(self.batch).reacting]

    def change(self, first: Variables, second: Variables) -> list[Lanes]:
        return self.scaled([b - a for a, b in zip(first, second, strict=True)])

    def state_at(self, share: Value) -> list[Value]:
        """0 gives the lower side, and 1 the upper."""
        return _between(*self.sides, share)

    def way_back(self, rates: Variables, share: Value) -> Value:
        """The time that these rates take to bring the state at `share` from the side behind it."""
        now = self.scaled(rates)
        along = _dot(self.height, now)
        return where(along > 0, share, share - 1) * along / _dot(now, now)

    def earlier(self, u: Variables, rates: Variables, span: Value) -> list[Value]:
        reacting = source_of(self.batch).reacting
        return [x - span * rates[n] if n in reacting else x for n, x in enumerate(u)]

    def is_state(self, u: Variables) -> Mask:
        """Whether the source means anything there."""
        scheme = self.batch.scheme
        is_flow = is_admissible(self.batch, u[: scheme.flow_variables])
        return is_flow | as_mask(scheme.has_maximum_principle)

    def speed(self) -> Value:
        """By Rankine and Hugoniot."""
        change = self.change(*(_flux(self.batch, u, self.axis) for u in self.sides))
        return _norm(change) / _norm(self.height)

    def crossings(self, speed: Value) -> Value:
        """Of cells, per unit of time."""
        return speed * self.batch.parameter("inverse_spacing", self.axis)

    def is_carried(self, speed: Value) -> Mask:
        """Whether no mass passes through it. Conservation holds a detonation to its speed."""
        if not self.batch.scheme.flow.vectors:
            return as_mask(True)
        flows = [per_amount(_flux(self.batch, u, self.axis)[0], u[0]) for u in self.sides]
        return ~any_of([abs(abs(flow) - speed) > _SLIP * speed for flow in flows])


def _norm(vector: Variables) -> Value:
    return np.sqrt(_dot(vector, vector))


def _dot(first: Variables, second: Variables) -> Lanes:
    return as_lanes(sum(a * b for a, b in zip(first, second, strict=True)))


def _between(first: Variables, second: Variables, share: Value) -> list[Value]:
    return [a + share * (b - a) for a, b in zip(first, second, strict=True)]


_OFF = 0.1  # of the source on the lit side
_SWITCH = 0.75  # of it: the source is beyond this halfway, or short of the rest, if it switches
_TAIL = 0.3  # of the jump: the average of a tail is this close to the unlit side
_PAST_ROUND_OFF = 1 + 2.0**-20  # so that the way back ends below a threshold of zero
_FAR_BEYOND = 2.0**30  # in units of the state's size
_HARMLESS, _FASTEST = 1 / 24, 8.0  # leads over the speed; a tail spreads by a cell per stage


class _Edge:
    """Of a region in which the source drives the state away from that of an unlit neighbour."""

    def __init__(self, jump: _Jump, time: Value) -> None:
        self._jump, self._time, self._place = jump, time, centre_of(jump.batch, Shares())
        self._height = _norm(jump.height)
        below, above = (self._rate_at(share) for share in (0.0, 1.0))
        self._unlit_end = where(abs(below) > abs(above), 1.0, 0.0)
        self._way = 1 - 2 * self._unlit_end
        self._lit = self._way * where(self._unlit_end > 0, below, above)
        self._rise = above - below
        self.is_one_sided = np.minimum(abs(below), abs(above)) < _OFF * self._lit

    def _rate_at(self, share: Value) -> Lanes:
        """The source along the jump."""
        jump = self._jump
        rates = source_at(jump.batch, self._place, self._time, jump.state_at(share))
        return _dot(jump.scaled(rates), jump.height) / self._height

    def ignites(self) -> Mask:
        """Unlike a thermostat beside denser gas, which was stronger on its way to the lit side."""
        jump, lit_end = self._jump, 1 - self._unlit_end
        lit = jump.state_at(lit_end)
        rates = source_at(jump.batch, self._place, self._time, lit)
        earlier = jump.earlier(lit, rates, _PAST_ROUND_OFF * jump.way_back(rates, lit_end))
        then = jump.scaled(source_at(jump.batch, self._place, self._time, earlier))
        now = jump.scaled(rates)
        return jump.is_state(earlier) & ~(_dot(then, now) > _OFF * _dot(now, now))

    def is_linear(self) -> Mask:
        """Then the tail grows no faster than what it trails."""
        share = self._way * _FAR_BEYOND / self._height
        return as_mask(abs(self._rate_at(share) / (share * self._rise) - 1) < _OFF)

    def is_unresolved(self) -> Mask:
        """Unlike a smooth source that passes through zero."""
        jump = self._jump
        halfway = self._way * self._rate_at(0.5) / self._lit
        average = _dot(jump.change(jump.sides[0], jump.batch.average()), jump.height)
        is_tail = abs(average / self._height**2 - self._unlit_end) < _TAIL
        return is_tail | (abs(halfway - 0.5) > _SWITCH - 0.5)

    def _final_height(self, duration: Value) -> Lanes:
        """That which the reaction will give it, in units of the state's size."""
        share = self._unlit_end + self._way * LEAST_JUMP / self._height
        is_state = self._jump.is_state(self._jump.state_at(share))
        rate = where(is_state, self._way * self._rate_at(share), self._lit)
        return where(rate > 0, np.minimum(rate * duration, 1.0), 0.0)

    def surfaces(self, end: Value) -> Mask:
        """Whether it grows to a jump before the run's end."""
        growth = self._lit / self._height * (end - self._time)
        return as_mask(growth > np.log(LEAST_JUMP / self._height))

    def lead(self, steepness: Value, duration: Value) -> Lanes:
        """Along the jump's axis. `steepness` is the sum of the squared heights along all."""
        speed = self._jump.speed()
        crossings = self._jump.crossings(speed)
        gain = np.minimum(self._lit * self._height / steepness, _FASTEST * crossings)
        gain = where(self._jump.is_carried(speed), gain * self._final_height(duration), 0.0)
        return gain - _HARMLESS * crossings


def _measure_lead(
    batch: Batch, jumps: list[_Jump], time: Value, duration: Value, end: Value
) -> None:
    """Enter for each edge the cells per unit of time that it gains, beyond a harmless share."""
    steepness = sum(_dot(jump.height, jump.height) for jump in jumps)
    lead = source_entry(batch, "lead")
    for jump in jumps:
        edge = _Edge(jump, time)
        with when((batch.filled() & edge.is_one_sided).any()):
            counts = batch.filled() & edge.is_one_sided & edge.is_unresolved()
            counts &= edge.ignites() & ~edge.is_linear()
            found = edge.lead(steepness, duration)
            lead[0] = where(counts & edge.surfaces(end) & ~(found <= lead[0]), found, lead[0])


_SAMPLES = 16  # between the two sides
_TAIL_STEP, _TAIL_STEPS = 1 / 32, 64  # beyond them, in the variables' sizes
_RETREATS = 3  # from each of them, by the whole way back, a half and a quarter of it
_UNLIT = 0.01  # of its rate: what is left of a source before it ignites
_MINOR = 0.1  # of the largest rate, each over its variable's size
# A reaction in the cells of a smeared jump adds to its speed, and may do so by this share.
_FRONT_WIDTH, _MOST_DRIFT = 3.0, 1 / 16
# The change, while the jump crosses a cell, at which it sticks there or runs ahead of its shock.
_PINS, _OUTRUNS_SHOCK = 1 / 3, 1.8


class _Front:
    def __init__(self, jump: _Jump) -> None:
        self._jump, self._batch, self._height = jump, jump.batch, jump.height

    def _ignites(
        self, place: Location, time: Value, u: Variables, rates: Variables, share: Value
    ) -> Mask:
        """Whether the source that has made this state was off at an earlier one within the jump."""
        jump, now = self._jump, self._jump.scaled(rates)
        span, found = variables([jump.way_back(rates, share)]), variables([0.0])
        for _ in loop(_RETREATS):
            earlier = jump.earlier(u, rates, span[0])
            pairs = zip(jump.scaled(source_at(self._batch, place, time, earlier)), now, strict=True)
            minor = _MINOR**2 * _dot(now, now)
            is_lit = any_of([(b * b > minor) & ~(a * b <= _UNLIT * b * b) for a, b in pairs])
            found[0] += ~is_lit & jump.is_state(earlier)
            span[0] *= 0.5
        return (found[0] > 0) & (_dot(now, now) > 0)

    def _burn_rate(self, place: Location, time: Value, u: Variables) -> Value:
        """One over the time in which the source at this state is spent."""
        batch = self._batch
        local = Linearised(batch, place, time, u, source_of(batch).reacting)
        rate = as_lanes(local.rate)
        for here, *sides in zip(*(margins(batch, v) for v in (u, *self._jump.sides)), strict=True):
            supply = np.maximum(*(side.value for side in sides))
            rate = np.maximum(per_amount(-here.along(local.values), supply), rate)
        return rate

    def _tails(self, place: Location, time: Value) -> tuple[Value, Value]:
        """The source's integral beyond both sides, up to where it rests, and the length of that.

        The length is not finite if it rests nowhere. Both are in units of the jump.
        """
        batch, step = self._batch, _TAIL_STEP / _norm(self._height)
        gain, length = variables([0.0]), variables([0.0])
        for end in loop(2):
            way, goes_on = 2 * as_lanes(end) - 1, variables([self._jump.is_high])
            for count in loop(_TAIL_STEPS):
                share = as_lanes(end) + way * step * (as_lanes(count) + 0.5)
                u = self._jump.state_at(share)
                along = _dot(self._jump.scaled(source_at(batch, place, time, u)), self._height)
                is_on = (goes_on[0] > 0) & (way * along > 0) & is_admissible(batch, u)
                goes_on[0] = is_on
                count.leave_if(~is_on.any())
                gain[0] += where(is_on, step * along, 0.0)
                length[0] += where(is_on, step, 0.0)
            length[0] += where(goes_on[0] > 0, math.inf, 0.0)
        return gain[0], length[0]

    def reaction_rate(self, time: Value, speed: Value) -> Value:
        """Of a source that ignites in it, in units of the fastest that leaves its speed right."""
        batch, place = self._batch, centre_of(self._batch, Shares())
        below, above = (source_at(batch, place, time, u) for u in self._jump.sides)
        sharpest, burn, gain = (variables([0.0]) for _ in range(3))
        for sample in loop(_SAMPLES):
            share = (as_lanes(sample) + 0.5) * (1 / _SAMPLES)
            u = self._jump.state_at(share)
            rates = source_at(batch, place, time, u)
            bend = _norm(self._jump.change(_between(below, above, share), rates))
            bend = where(self._ignites(place, time, u, rates, share), bend, 0.0)
            sharpest[0] = np.maximum(bend, sharpest[0])
            burn[0] = np.maximum(np.minimum(self._burn_rate(place, time, u), bend), burn[0])
            gain[0] += _dot(self._jump.scaled(rates), self._height) * (1 / _SAMPLES)
        flow, count, axis = batch.flow(), batch.scheme.flow_variables, self._jump.axis
        waves = np.maximum(*(flow.wave_speed(u[:count], axis) for u in self._jump.sides))
        rate = variables([burn[0] * speed / (_OUTRUNS_SHOCK * np.maximum(speed, waves))])
        is_front = self._jump.is_carried(speed) & (sharpest[0] > 0)
        with when(is_front.any()):
            tails, length = self._tails(place, time)
            drift = abs(gain[0] + tails) / ((1 + length) * _norm(self._height)) ** 2
            found = np.maximum(drift * (_FRONT_WIDTH / _MOST_DRIFT), sharpest[0] * (1 / _PINS))
            rate[0] = where(is_front, found, rate[0])
        return rate[0]


def find_fronts(
    scheme: Scheme,
    work: Work,
    state: Memory,
    number: Index,
    time: Lanes,
    duration: Lanes,
    end: Lanes,
) -> None:
    """Among jumps that would cross a cell within the run's `duration`."""
    batch = Batch(scheme, work, state, number)
    jumps = [_Jump(batch, axis) for axis in scheme.live_axes]
    for jump in jumps:
        with when((batch.filled() & jump.is_high).any()):
            speed = jump.speed()
            crossings = jump.crossings(speed)
            excess = _Front(jump).reaction_rate(time, speed) / crossings
            moves = batch.filled() & jump.is_high & (crossings * duration > 1)
            source_entry(batch, "ignites")[0] += moves & (excess > 0)
            moves &= as_lanes(coarseness(batch)) == 1
            raise_source_peak(batch, "excess", excess, moves)
            note_trouble(batch, FRONT, moves & (excess > 1))
    _measure_lead(batch, jumps, time, duration, end)
