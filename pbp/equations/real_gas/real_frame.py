"""The admissible set of a real gas, as seen from one state."""

import math
from collections.abc import Sequence

import numpy as np

from pbp.equations.contract import Gauge, Value, Variables
from pbp.equations.ideal_gas import ENERGY_ROUND_OFF, GasFrame
from pbp.equations.real_gas.eos import Limits

#: At a node, of the average's. The speed of sound grows as the free volume shrinks.
LEAST_FREE_VOLUME = 0.1


class RealFrame(GasFrame):
    """That of an ideal gas whose energy is less by p∞ + qρ, and whose density has a ceiling."""

    def __init__(self, u: Variables, sound: Value, limits: Limits, reserve: Value) -> None:
        """Every node is to keep the heat `reserve`."""
        self._limits, cold = limits, limits.tension + limits.least_energy * u[0]
        super().__init__([*u[:-1], u[-1] - cold], sound)
        self._round_off = self._round_off + ENERGY_ROUND_OFF * abs(cold) + reserve
        if limits.covolume:
            free = 1 - limits.covolume * u[0]
            self.is_admissible = self.is_admissible & (free > 0)
            self._crowding = limits.covolume * u[0] / free  # the gauge of r = 1

    def _above_cold(self, change: Variables) -> Variables:
        return [*change[:-1], change[-1] - self._limits.least_energy * change[0]]

    def relative(self, change: Variables) -> Variables:
        return super().relative(self._above_cold(change))

    def stays_admissible(self, changes: Sequence[Variables]) -> Value:
        stays = super().stays_admissible(list(map(self._above_cold, changes)))
        if not self._limits.covolume:
            return stays
        gain = 2 * self._volume * sum(abs(change[0]) for change in changes)
        return stays & (gain * self._crowding < 1 - LEAST_FREE_VOLUME)

    def gauge(
        self, floors: Sequence[float], fastest: Value, leeway: float, own_leeway: float = math.inf
    ) -> Gauge:
        of_gas = super().gauge(floors, fastest, leeway, own_leeway)
        if not self._limits.covolume:
            return of_gas
        per_room = self._crowding * (1 / (1 - floors[2]))
        return lambda relative: np.maximum(of_gas(relative), per_room * relative[0])
