"""Changes of an ideal gas's state, as seen from a frame that moves with it."""

import math
from collections.abc import Sequence

import numpy as np

from pbp.equations.contract import Frame, Gauge, State, Value
from pbp.method.tensor import dot, rounded, unordered_sum

_ENERGY_ROUND_OFF = 2.0**-44  # generous, for a sum over all modes and the pressure taken from it
T = [None]


def _squared(vector: State) -> Value:
    return dot(vector, vector)


class GasFrame(Frame):
    """A relative change is [r, w, h]: the density ρ·(1 + r), and in this frame the momentum
    √(2ρe)·w and the energy e·(1 + h), with e the state's internal energy per volume.

    The changed state is admissible if 1 + r > 0 and (1 + r)(1 + h) > |w|², at any Mach number.
    """

    def __init__(self, u: State, gamma: float) -> None:
        density, *momentum, energy = u
        volume = 1 / density
        self._velocity = [rounded(component * volume) for component in momentum]
        self._half_velocity = [rounded(0.5 * v) for v in self._velocity]
        heat = energy - 0.5 * dot(self._velocity, momentum)
        coldness = 1 / heat
        per_impulse = np.sqrt(0.5 * volume * coldness)
        self._gamma = gamma
        self._scales = [volume, *[per_impulse] * len(momentum), coldness]
        self._round_off = _ENERGY_ROUND_OFF * energy * coldness
        self.is_admissible = (density > 0) & (heat > 0)

    def _comoving(self, change: State) -> State:
        mass, *momentum, energy = change
        slip = [m - v * mass for m, v in zip(momentum, self._velocity, strict=True)]
        both = [m + s for m, s in zip(momentum, slip, strict=True)]
        return [mass, *slip, energy - dot(self._half_velocity, both)]

    def _scaled(self, change: State) -> State:
        return [rounded(scale * value) for scale, value in zip(self._scales, change, strict=True)]

    def relative(self, change: State) -> State:
        return self._scaled(self._comoving(change))

    def reach(self, changes: Sequence[State]) -> Value:
        columns = zip(*map(self._comoving, changes), strict=True)
        r, *w, h = self._scaled([sum(map(abs, column)) for column in columns])
        return self._root(r, h, _squared(w)) + self._round_off

    @staticmethod
    def _root(thinning: Value, cooling: Value, stirring: Value) -> Value:
        """The greater x with (x − thinning)(x − cooling) = stirring."""
        middle = rounded(0.5 * (thinning + cooling))
        return middle + np.sqrt((middle - cooling) ** 2 + stirring)

    def gauge(self, floors: Sequence[float], fastest: Value) -> Gauge:
        per_density = -1 / (1 - floors[0])
        per_heat = -1 / np.maximum(1 - floors[1] - self._round_off, 2.0**-60)
        per_both = rounded(per_density * per_heat)
        # The sound speed is at most `fastest` while 1 + h ≤ hottest·(1 + r).
        volume, *_, coldness = self._scales
        hottest = fastest * fastest * coldness / (self._gamma * (self._gamma - 1) * volume)
        per_room = 1 / (np.maximum(hottest, T[0](12)) - 1)

        def of(relative: State) -> Value:
            r, *w, h = relative
            root = self._root(per_density * r, rounded(per_heat * h), per_both * _squared(w))
            return np.maximum((h - r) * per_room - r, root)

        return of

    def thinning_slopes(self, slopes: Sequence[State]) -> tuple[Value, list[State]]:
        relative = [self.relative(slope) for slope in slopes]
        density = [slope[0] for slope in relative]
        steepness = np.sqrt(_squared(density))
        volume, per_impulse, *_, coldness = self._scales
        sound = math.sqrt(self._gamma * (self._gamma - 1) / 2)  # as a w
        divergence = unordered_sum([slope[1 + axis] for axis, slope in enumerate(relative)])
        thins = (
            (steepness > T[0](26))
            & (dot(density, [slope[-1] for slope in relative]) > T[0](27) * steepness**2)
            & (dot(density, self._velocity) * per_impulse < -T[0](34) * sound * steepness * volume)
            & (divergence > -T[0](30) * sound * steepness)
        )
        per_corner = 1 / unordered_sum([abs(r) for r in density])
        per_mass = [1.0, *self._velocity, dot(self._half_velocity, self._velocity)]
        to_corner = [rounded(T[0](28) * value / volume) for value in per_mass]
        to_corner[-1] += T[0](29) / coldness
        return thins, [[r * per_corner * value for value in to_corner] for r in density]
