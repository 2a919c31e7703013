"""Finding a reaction front that is thinner than a cell, and would move at a wrong speed.

A cell that a jump crosses holds states between those on its two sides, which the true flow has
only for a moment. That is harmless if the source treats them as it treats the sides. It is not if
it ignites on the way between them: it then completes or undoes what the flow has carried in.
"""

import math

import numpy as np

from pbp.equations.contract import Value, Variables, per_amount
from pbp.simd.control import Index, loop, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory, variables
from pbp.solver.limiters.floors import is_admissible
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work
from pbp.solver.terms.sources.cells import FRONT, note_trouble, raise_source_peak
from pbp.solver.terms.sources.edges import measure_lead
from pbp.solver.terms.sources.jumps import Jump, between, dot, norm
from pbp.solver.terms.sources.margins import margins
from pbp.solver.terms.sources.points import (
    Linearised,
    Place,
    Shares,
    any_of,
    centre_of,
    source_at,
    source_of,
)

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
    def __init__(self, jump: Jump) -> None:
        self._jump, self._batch, self._height = jump, jump.batch, jump.height

    def _ignites(
        self, place: Place, time: Value, u: Variables, rates: Variables, share: Value
    ) -> Mask:
        """Whether the source that has made this state was off at an earlier one within the jump."""
        jump, now = self._jump, self._jump.scaled(rates)
        span, found = variables([jump.way_back(rates, share)]), variables([0.0])
        for _ in loop(_RETREATS):
            earlier = jump.earlier(u, rates, span[0])
            pairs = zip(jump.scaled(source_at(self._batch, place, time, earlier)), now, strict=True)
            minor = _MINOR**2 * dot(now, now)
            is_lit = any_of([(b * b > minor) & ~(a * b <= _UNLIT * b * b) for a, b in pairs])
            found[0] += ~is_lit & jump.is_state(earlier)
            span[0] *= 0.5
        return (found[0] > 0) & (dot(now, now) > 0)

    def _burn_rate(self, place: Place, time: Value, u: Variables) -> Value:
        """One over the time in which the source at this state is spent."""
        batch = self._batch
        local = Linearised(batch, place, time, u, source_of(batch).reacting)
        rate = as_lanes(local.rate)
        for here, *sides in zip(*(margins(batch, v) for v in (u, *self._jump.sides)), strict=True):
            supply = np.maximum(*(side.value for side in sides))
            rate = np.maximum(per_amount(-here.along(local.values), supply), rate)
        return rate

    def _tails(self, place: Place, time: Value) -> tuple[Value, Value]:
        """The source's integral beyond both sides, up to where it rests, and the length of that.

        The length is not finite if it rests nowhere. Both are in units of the jump.
        """
        batch, step = self._batch, _TAIL_STEP / norm(self._height)
        gain, length = variables([0.0]), variables([0.0])
        for end in loop(2):
            way, goes_on = 2 * as_lanes(end) - 1, variables([self._jump.is_high])
            for count in loop(_TAIL_STEPS):
                share = as_lanes(end) + way * step * (as_lanes(count) + 0.5)
                u = self._jump.state_at(share)
                along = dot(self._jump.scaled(source_at(batch, place, time, u)), self._height)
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
            bend = norm(self._jump.change(between(below, above, share), rates))
            bend = where(self._ignites(place, time, u, rates, share), bend, 0.0)
            sharpest[0] = np.maximum(bend, sharpest[0])
            burn[0] = np.maximum(np.minimum(self._burn_rate(place, time, u), bend), burn[0])
            gain[0] += dot(self._jump.scaled(rates), self._height) * (1 / _SAMPLES)
        flow, count, axis = batch.flow(), batch.scheme.flow_variables, self._jump.axis
        waves = np.maximum(*(flow.wave_speed(u[:count], axis) for u in self._jump.sides))
        rate = variables([burn[0] * speed / (_OUTRUNS_SHOCK * np.maximum(speed, waves))])
        is_front = self._jump.is_carried(speed) & (sharpest[0] > 0)
        with when(is_front.any()):
            tails, length = self._tails(place, time)
            drift = abs(gain[0] + tails) / ((1 + length) * norm(self._height)) ** 2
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
    jumps = [Jump(batch, state, axis) for axis in scheme.live_axes]
    for jump in jumps:
        with when((batch.filled() & jump.is_high).any()):
            speed = jump.speed()
            crossings = jump.crossings(speed)
            excess = _Front(jump).reaction_rate(time, speed) / crossings
            moves = batch.filled() & jump.is_high & (crossings * duration > 1)
            raise_source_peak(batch, "excess", excess, moves)
            note_trouble(batch, FRONT, moves & (excess > 1))
    measure_lead(batch, jumps, time, duration, end)
