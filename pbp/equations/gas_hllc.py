"""The HLLC flux of an ideal gas, in three steps that compute nothing twice."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pbp.equations.contract import HllcSteps, State, Value
from pbp.method.tensor import rounded

if TYPE_CHECKING:
    from pbp.equations.euler import Euler


class GasHllc(HllcSteps):
    def __init__(self, gas: Euler, axis: int, narrows: bool) -> None:
        self._gas, self._axis, self._narrows = gas, axis, narrows

    def side(self, u: State) -> State:
        _, *velocity, pressure = self._gas.to_primitive(u)
        signals = self._gas.signal_speeds(u, self._axis)
        return [*signals, pressure, velocity[self._axis], 1 / u[0]]

    def _fan(self, sides: list[State]) -> tuple[Value, Value]:
        """Davis's speeds give a dense gas the sound speed of a light one, and so make it stiff.

        It is enough that each side has the sound speed of its own density at the higher pressure.
        """
        slow, fast, pressure, velocity, volume = zip(*sides, strict=True)
        slowest, fastest = np.minimum(*slow), np.maximum(*fast)
        if not self._narrows:
            return slowest, fastest
        lower = partial(np.where, pressure[0] < pressure[1])
        raised = np.sqrt(self._gas.gamma * np.maximum(*pressure) * lower(*volume))
        leftward = np.minimum(*velocity) - lower(raised, velocity[0] - slow[0])
        rightward = np.maximum(*velocity) + lower(fast[1] - velocity[1], raised)
        return np.maximum(slowest, leftward), np.minimum(fastest, rightward)

    def star(self, states: list[State], sides: list[State]) -> State:
        """The contact's speed, and the w and i of f̂ = f + w·(u + (0, i, p + i·contact)) upwind."""
        _, _, pressure, velocity, _ = zip(*sides, strict=True)
        slowest, fastest = self._fan(sides)
        left_impulse = rounded(states[0][0] * (slowest - velocity[0]))
        right_impulse = rounded(states[1][0] * (fastest - velocity[1]))
        push = pressure[0] - pressure[1] + right_impulse * (velocity[1] - velocity[0])
        contact = velocity[0] + push / (right_impulse - left_impulse)
        upwind = partial(np.where, contact >= 0)
        inward = upwind(np.minimum(slowest, 0.0), np.maximum(fastest, 0.0))
        weight = (contact - upwind(*velocity)) * inward / (upwind(slowest, fastest) - contact)
        return [contact, weight, upwind(left_impulse, right_impulse)]

    def flux(self, states: list[State], sides: list[State], star: State) -> State:
        contact, weight, impulse = star
        upwind: Callable[..., Value] = partial(np.where, contact >= 0)
        u = list(map(upwind, *states))
        _, _, pressure, _, volume = map(upwind, *sides)
        direction = list(u)
        direction[1 + self._axis] = u[1 + self._axis] + impulse
        direction[-1] = u[-1] + pressure + impulse * contact
        velocity = [component * volume for component in u[1:-1]]
        physical = self._gas.flux_given(u, velocity, pressure, self._axis)
        return [rounded(f) + weight * d for f, d in zip(physical, direction, strict=True)]
