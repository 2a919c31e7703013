"""Changes of a plasma's state, as seen from a frame that moves with it."""

import math
from collections.abc import Sequence

import numpy as np

from pbp.equations.contract import Gauge, Value, Variables
from pbp.equations.ideal_gas import ENERGY_ROUND_OFF, GasFrame
from pbp.method.tensor import dot, rounded


class PlasmaFrame(GasFrame):
    """A relative change is [r, w, h, b]: that of a gas, and then √(2e)·b in the field.

    h leaves out the part of the magnetic energy that is linear in b. The changed state is
    admissible if 1 + r > 0 and (1 + r)(1 + h − |b|²) > |w|², at any plasma β.
    """

    def __init__(self, u: Variables, sound: Value) -> None:
        self._field = u[5:]
        super().__init__([*u[:4], u[4] - 0.5 * dot(self._field, self._field)], sound)
        self._round_off = ENERGY_ROUND_OFF * u[4]
        self._per_field = np.sqrt(0.5 * self._coldness)
        # (γp + B²)/(2e). The fast speed is at most its root, as a w.
        self._stiffness = sound**2 + 0.5 * self._coldness * dot(self._field, self._field)

    def _of_gas(self, change: Variables) -> Variables:
        energy = change[4]
        for field, gain in zip(self._field, change[5:], strict=True):
            energy = energy - field * gain
        return [*change[:4], energy]

    def relative(self, change: Variables) -> Variables:
        of_field = [rounded(self._per_field * gain) for gain in change[5:]]
        return [*super().relative(self._of_gas(change)), *of_field]

    def stays_admissible(self, changes: Sequence[Variables]) -> Value:
        reach = [sum(abs(change[n]) for change in changes) for n in (5, 6, 7)]
        return self._stays_admissible_without(
            2 * dot(reach, reach), list(map(self._of_gas, changes))
        )

    def gauge(
        self, floors: Sequence[float], fastest: Value, leeway: float, own_leeway: float = math.inf
    ) -> Gauge:
        """A bound that is exact up to 1, and wherever the field or the motion acts alone."""
        of_floors, per_heat = self._gauge_of_floors(floors), -self._per_heat(floors[1])
        field = [rounded(self._per_field * component) for component in self._field]
        per_stiffness = 1 / self._stiffness
        per_room = self._per_room(np.sqrt(self._stiffness), fastest, leeway, own_leeway)

        def of(relative: Variables) -> Value:
            r, w, h, b = relative[0], relative[1:4], relative[4], relative[5:]
            bent, half = dot(b, b), rounded(0.5 * per_heat * h)
            # For x beyond this, |b/x|² is less than a change of h that is linear in 1/x.
            of_field_alone = np.sqrt(half * half + per_heat * bent) - half
            cooling = bent / np.maximum(of_field_alone, 1.0)
            stiffening = (self._sound**2 * h + 2 * dot(field, b) + cooling) * per_stiffness
            return np.maximum((stiffening - r) * per_room - r, of_floors(r, w, h - cooling))

        return of

    def cold_motion(self, slopes: Sequence[Variables]) -> Value:
        """In a strong field, a slope of the density that a gas would not feel marks a shock."""
        stiffening = np.sqrt(self._stiffness) / self._sound
        return super().cold_motion([[stiffening * slope[0], *slope[1:]] for slope in slopes])

    def kinetic_product(self, first: Variables, second: Variables) -> Value:
        return dot(first[1:4], second[1:4]) + dot(first[5:], second[5:])
