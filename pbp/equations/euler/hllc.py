"""The HLLC flux of a gas, in three steps that compute nothing twice."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pbp.equations.contract import HllcSteps, Value, Variables
from pbp.equations.ideal_gas import Gas
from pbp.method.tensor import rounded

_CONTRAST = 2.0  # of the densities, from which the fan narrows; fully so from twice as much


class GasHllc(HllcSteps):
    def __init__(self, gas: Gas, axis: int) -> None:
        self._gas, self._axis = gas, axis

    def side(self, u: Variables) -> Variables:
        _, *velocity, pressure = self._gas.to_primitive(u)
        signals = self._gas.signal_speeds(u, self._axis)
        return [*signals, pressure, velocity[self._axis], 1 / u[0]]

    def _pressure(self, side: Variables) -> Value:
        return side[2]

    def _stiffness(self, states: list[Variables], sides: list[Variables]) -> Value:
        """At least either side's ρc²."""
        return self._gas.ideal_like(states[0]).gamma * np.maximum(*map(self._pressure, sides))

    def star(self, states: list[Variables], sides: list[Variables]) -> Variables:
        """The contact's speed, and the w and i of f̂ = f + w·(u + (0, i, p + i·contact)) upwind."""
        slow, fast, *_ = zip(*sides, strict=True)
        return self._star(states, sides, np.minimum(*slow), np.maximum(*fast))

    def narrows(self, states: list[Variables]) -> Value:
        """Where `narrow_star` differs from `star`."""
        densities = states[0][0], states[1][0]
        return np.maximum(*densities) > _CONTRAST * np.minimum(*densities)

    def narrow_star(self, states: list[Variables], sides: list[Variables]) -> Variables:
        """Davis's speeds give a dense gas the sound speed of a light one, and so make it stiff.

        It is enough that each side has the sound speed of its own density at the higher pressure.
        """
        slow, fast, _, velocity, volume, *_ = zip(*sides, strict=True)
        contrast = np.maximum(*volume) / np.minimum(*volume)
        share = np.where(self.narrows(states), np.clip(contrast / _CONTRAST - 1, 0.0, 1.0), 0.0)
        stiffness = self._stiffness(states, sides)
        sounds = [np.sqrt(stiffness * own) for own in volume]
        slowest, fastest = np.minimum(*slow), np.maximum(*fast)
        leftward = np.maximum(np.minimum(*velocity) - sounds[0], slowest)
        rightward = np.minimum(np.maximum(*velocity) + sounds[1], fastest)
        # In this form a dense side's speed keeps its digits beside a light one's.
        slowest = rounded(share * leftward) + rounded((1 - share) * slowest)
        fastest = rounded(share * rightward) + rounded((1 - share) * fastest)
        return self._star(states, sides, slowest, fastest)

    def _star(
        self, states: list[Variables], sides: list[Variables], slowest: Value, fastest: Value
    ) -> Variables:
        pressure, velocity = list(map(self._pressure, sides)), [side[3] for side in sides]
        slowest, fastest = self._gas.safe_fan(states[0], states[1], (slowest, fastest), self._axis)
        left_impulse = rounded(states[0][0] * (slowest - velocity[0]))
        right_impulse = rounded(states[1][0] * (fastest - velocity[1]))
        push = pressure[0] - pressure[1] + right_impulse * (velocity[1] - velocity[0])
        contact = velocity[0] + push / (right_impulse - left_impulse)
        upwind = partial(np.where, contact >= 0)
        inward = upwind(np.minimum(slowest, 0.0), np.maximum(fastest, 0.0))
        weight = (contact - upwind(*velocity)) * inward / (upwind(slowest, fastest) - contact)
        return [contact, weight, upwind(left_impulse, right_impulse)]

    def flux(self, states: list[Variables], sides: list[Variables], star: Variables) -> Variables:
        contact, weight, impulse = star
        upwind: Callable[..., Value] = partial(np.where, contact >= 0)
        u = list(map(upwind, *states))
        side = list(map(upwind, *sides))
        pressure, volume = self._pressure(side), side[4]
        direction = list(u)
        direction[1 + self._axis] = u[1 + self._axis] + impulse
        direction[-1] = u[-1] + pressure + impulse * contact
        velocity = [component * volume for component in u[1:-1]]
        physical = self._gas.flux_given(u, velocity, pressure, self._axis)
        return [rounded(f) + weight * d for f, d in zip(physical, direction, strict=True)]
