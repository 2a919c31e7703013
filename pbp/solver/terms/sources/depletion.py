"""How far a point is from its bounds, and what a source does once it has used a variable up.

At a bound the source may be another than just inside, as with where(depth > 0, ...). If only the
inner one presses outwards, the point stays at the bound, under the mean of both that has no
outward rate (Filippov). It is given the one at the bound first, and then the inner one.
"""

import math
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables, components, non_negative_names
from pbp.equations.extensions import Layer
from pbp.simd.control import when
from pbp.simd.dual import Dual, slopes_of, value_of
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import variables
from pbp.solver.limiters.admissible import any_of
from pbp.solver.storage.batch import Batch, bounded_values
from pbp.solver.terms.sources.exponential import times
from pbp.solver.terms.sources.pointwise import (
    SMALLEST,
    Linearised,
    Location,
    driven_variables,
    source_at,
)

# A bounded variable is spent at this share of the terms that it is the difference of.
_SPENT, ROUND_OFF = 2.0**-30, 2.0**-48
_LEAST_FADING = 0.05  # the power of a spent variable with which its sink must vanish
_SHORT_OF_BOUND = 1 - 2.0**-16
_NO_RATE = 2.0**-40  # of the rates that cancel in it
_LAST_MOMENT = 2.0**-18  # of the duration: what is left of it at a bound is dropped


class Margin(NamedTuple):
    """How far a state is from one of its bounds."""

    value: Value
    gradient: dict[int, Value]
    terms: Value  # the size of what cancels in it
    variable: int  # that moves a state towards the bound or away
    may_vanish: bool = True
    is_derived: bool = False

    @property
    def least(self) -> Value:
        return _SPENT * self.terms + SMALLEST

    def along(self, change: Variables) -> Lanes:
        return as_lanes(sum(slope * change[n] for n, slope in self.gradient.items()))

    def spread(self, values: Variables) -> Lanes:
        return as_lanes(sum(abs(slope * values[n]) for n, slope in self.gradient.items()))

    def shift(self, u: list[Value], change: Value, lanes: Mask) -> None:
        """Change the margin of these lanes by so much."""
        moved = u[self.variable] + change * (1 / self.gradient[self.variable])
        u[self.variable] = where(lanes, moved, u[self.variable])


def margins(batch: Batch, u: Variables) -> list[Margin]:
    """Those of the bounded variables come first, and then the fractions'."""
    scheme = batch.scheme
    if scheme.has_maximum_principle:
        terms = abs(u[0]) + batch.parameter("data_range")
        return [
            Margin(sign * (u[0] - batch.parameter("bounds", end)), {0: sign}, terms, 0)
            for end, sign in enumerate((1.0, -1.0))
        ]
    found, vectors = [], components(scheme.flow, scheme.flow.vectors)
    values = bounded_values(scheme, [Dual(x, {n: 1.0}) for n, x in enumerate(u)])
    for name, value in zip(scheme.bounded_names, values, strict=True):
        gradient = dict(slopes_of(value))
        terms = sum(abs(slope * u[n]) for n, slope in gradient.items())
        own = max(gradient, key=lambda n: (scheme.names[n] not in vectors, n))  # the energy
        kind = name in non_negative_names(scheme.equation), name not in scheme.names
        found.append(Margin(value_of(value), gradient, terms, own, *kind))
    for n, each in scheme.carried.items():
        if each.is_fraction:
            rest = Margin(u[0] - u[n], {0: 1.0, n: -1.0}, u[0], n)
            found += [Margin(u[n], {n: 1.0}, u[0], n), rest]
        elif each.lower == 0:
            found.append(Margin(u[n], {n: 1.0}, batch.magnitudes(u)[n], n))
    return found


class Rejection(NamedTuple):
    """Of a substep, in some lanes."""

    lanes: Mask
    oversteps: Mask
    local: Linearised
    result: Variables
    time: Value


class Depletion:
    """The variables that are spent at one point of each lane."""

    def __init__(self, batch: Batch, place: Location, u: Variables, duration: Lanes) -> None:
        self._batch, self._place, self._duration = batch, place, duration
        self._driven = driven_variables(batch)
        at_risk = [not {*m.gradient}.isdisjoint(self._driven) for m in margins(batch, u)]
        self._numbers = np.flatnonzero(at_risk).tolist()
        #: The source at a bound acts while more time is left than this.
        self._until = variables([math.inf] * len(at_risk))
        self._highest = variables([0.0] * len(at_risk))

    def _margins(self, u: Variables) -> dict[int, Margin]:
        return {n: margin for n, margin in enumerate(margins(self._batch, u)) if n in self._numbers}

    def held(self, left: Value) -> dict[int, Mask]:
        """For each margin, the lanes that have the source at its bound."""
        return {n: left > self._until[n] for n in self._numbers}

    def longest_span(self, left: Value) -> Value:
        span = left
        for n, lanes in self.held(left).items():
            span = where(lanes, np.minimum(left - self._until[n], span), span)
        return span

    def on_bounds(self, u: Variables, held: dict[int, Mask]) -> list[Value]:
        """The state that the source sees."""
        seen = list(u)
        for n, lanes in held.items():
            margin = self._margins(seen)[n]
            margin.shift(seen, -margin.value - margin.is_derived * ROUND_OFF * margin.terms, lanes)
        return seen

    def linearised(
        self, u: Variables, time: Value, held: dict[int, Mask]
    ) -> tuple[Linearised, Location]:
        place = self._place._replace(is_at_bound=any_of(list(held.values())) if held else None)
        by = [*self._driven, self._batch.scheme.variables]
        local = Linearised(self._batch, place, time, self.on_bounds(u, held), by)
        for n, margin in self._margins(u).items():
            for at in [at for at in local.jacobian if at[1] == margin.variable]:
                local.jacobian[at] = where(held[n], 0.0, local.jacobian[at])
        return local, place

    def kept_inside(self, u: Variables, result: Variables, held: dict[int, Mask]) -> list[Value]:
        """A substep's error must not take a spent variable further down."""
        kept = list(result)
        for n, before in self._margins(u).items():
            if before.variable in self._driven:
                after = self._margins(kept)[n]
                floor = np.minimum(before.value, 0.0 if before.may_vanish else 4 * before.least)
                after.shift(kept, floor - after.value, held[n] & (after.value < floor))
        return kept

    def _fades(self, margin: Margin, local: Linearised) -> Mask:
        speed = margin.along(local.values)
        acceleration = margin.along(times(local.jacobian, [*local.values, 0.0]))
        fades = (margin.value / speed) * (acceleration / speed) > _LEAST_FADING
        return _falls(margin, local.values) & fades

    def time_to_bound(self, u: Variables, local: Linearised) -> Value:
        """Just short of it, for a sink that does not fade on the way."""
        soonest: Value = math.inf
        for margin in self._margins(u).values():
            time = (2 * margin.least - _SHORT_OF_BOUND * margin.value) / margin.along(local.values)
            counts = _falls(margin, local.values) & ~self._fades(margin, local) & (time > 0)
            soonest = where(counts, np.minimum(time, soonest), soonest)
        return soonest

    def settle(
        self, u: Variables, left: Value, rejection: Rejection
    ) -> tuple[Variables, Value, Mask, Mask]:
        """The state and the time left, where a variable is newly spent, and where it is drained."""
        held, near = self.held(left), {}
        for n, margin in self._margins(u).items():
            highest = np.maximum(margin.value, self._highest[n])
            self._highest[n] = where(rejection.lanes, highest, self._highest[n])
            reach = where(self._fades(margin, rejection.local), 0.0, _SPENT * highest)
            near[n] = rejection.lanes & ~held[n] & (margin.value < 4 * margin.least + reach)
        outcome = variables([*u, left, 0.0, 0.0])
        with when(any_of(list(near.values())).any()):
            outcome.write(0, self._at_bounds(u, left, rejection, near))
        *state, remaining, is_spent, is_drained = outcome.read(0, len(u) + 3)
        return state, remaining, is_spent > 0, is_drained > 0

    def _inside(self, u: Variables, near: dict[int, Mask]) -> list[Value]:
        lifted = list(u)
        for n, lanes in near.items():
            margin = self._margins(lifted)[n]
            lift = ROUND_OFF * margin.spread(lifted) + SMALLEST - margin.value
            margin.shift(lifted, lift, lanes & (lift > 0))
        return lifted

    def _at_bounds(
        self, u: Variables, left: Value, rejection: Rejection, near: dict[int, Mask]
    ) -> list[Value]:
        held, after = self.held(left), self._margins(rejection.result)
        states = (
            self._inside(self.on_bounds(u, held), near),
            self.on_bounds(self.on_bounds(u, held), near),
        )
        inner, outer = (source_at(self._batch, self._place, rejection.time, v) for v in states)
        spent, drained, waits, landing = {}, [], {}, as_lanes(math.inf)
        for n, margin in self._margins(u).items():
            inner_speed, outer_speed = margin.along(inner), margin.along(outer)
            fades = self._fades(margin, rejection.local)
            presses = near[n] & _falls(margin, inner)
            presses &= _falls(margin, rejection.local.values) | (outer_speed > 0)
            presses &= margin.value - 4 * margin.least + left * inner_speed < 0
            floor = 0.0 if margin.may_vanish else after[n].least
            is_crossed = rejection.oversteps & ~(after[n].value >= floor)
            stops = np.isfinite(outer_speed) & ~_falls(margin, outer)
            spent[n] = presses & ((fades & is_crossed) | (~fades & stops))
            drained.append(presses & is_crossed & ~spent[n])
            waits[n] = where(outer_speed > 0, outer_speed / (outer_speed - inner_speed), 0.0)
            if margin.may_vanish:
                time = np.clip(-margin.value / inner_speed, 0.0, left)
                landing = where(spent[n], np.minimum(time, landing), landing)
        is_spent = any_of(list(spent.values()))
        landing = where(landing < math.inf, landing, 0.0)
        landed = [where(landing > 0, x + landing * s, x) for x, s in zip(u, inner, strict=True)]
        left = where(
            is_spent & (left - landing < _LAST_MOMENT * self._duration), 0.0, left - landing
        )
        for n, lanes in spent.items():
            # A little more, so that the inner source surely reaches the bound again.
            share = np.clip((1 + _LAST_MOMENT / 4) * waits[n], _LAST_MOMENT / 4, 1 - _LAST_MOMENT)
            share = where(waits[n] > 0, share, 0.0)
            self._until[n] = where(lanes, share * left, self._until[n])
        return [*self._snapped(u, landed, spent), left, is_spent, any_of(drained) & ~is_spent]

    def _snapped(self, u: Variables, landed: Variables, spent: dict[int, Mask]) -> list[Value]:
        state, before = list(landed), self._margins(u)
        for n, lanes in spent.items():
            margin = self._margins(state)[n]
            if margin.may_vanish and margin.variable in self._driven:
                margin.shift(state, -margin.value, lanes & (margin.value < before[n].least))
        if (
            isinstance(self._batch.scheme.flow, Layer) and 0 in spent
        ):  # dry land has no discharge and no scalars
            state[1:] = [where(spent[0] & (state[0] == 0), 0.0, x) for x in state[1:]]
        return state


def _falls(margin: Margin, rates: Variables) -> Mask:
    return margin.along(rates) < -_NO_RATE * margin.spread(rates)
