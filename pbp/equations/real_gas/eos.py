"""An equation of state p(ρ, e), its derivatives and its inverse.

The solver sees it through the *heat* ρe − p∞ − qρ, which it keeps positive, and the *excess*
p + p∞. `structure` finds the constants.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, choose
from pbp.intervals import Interval, as_interval, key_of
from pbp.method.tensor import rounded
from pbp.quadrature.phase import Phased, as_phased
from pbp.simd.dual import Dual, slopes_of, value_of
from pbp.simd.iteration import iterate

#: Of the density and the internal energy per mass.
Function = Callable[[Value, Value], Value]

HOT = 2.0**500  # an energy beside which all that a pressure has without one is round-off
_STAND_IN = 2 / 3  # the excess over the heat, at a node where the formula has no value
_WIDEST = 2.0**150  # the factor by which an energy may differ from its first guess
_LAST_CHANGE = 2.0**-30  # after so small a step of Newton's, the next would be round-off
_ROUND_OFF = 2.0**-48
_MOST_ITERATIONS = 100


class Law(NamedTuple):
    """As the case gives it."""

    pressure: Function
    misses: Function  # where it leaves its tables
    coverage: str  # those, in words


class Limits(NamedTuple):
    """Admissible states have ρe > p∞ + qρ and bρ < 1."""

    tension: float = 0.0  # p∞
    least_energy: float = 0.0  # q
    covolume: float = 0.0  # b


class Thermal(NamedTuple):
    excess: Value
    per_heat: Value  # the excess over the heat
    squared_sound: Value
    gruneisen: Value  # ∂p/∂(ρe)


def with_slopes(function: Function, density: Value, energy: Value) -> Sequence[Value]:
    """Its value, and its derivatives by the density and by the energy."""
    with np.errstate(all="ignore"):
        result = function(Dual(rounded(density), {0: 1.0}), Dual(rounded(energy), {1: 1.0}))
    return [value_of(result), *(slopes_of(result).get(n, 0.0) for n in (0, 1))]


class Eos:
    """`volume` is always one over the density."""

    #: Whether the excess is the heat times a function of the density.
    is_proportional = False

    def __init__(self, law: Law, limits: Limits) -> None:
        self.pressure, self.misses, self.coverage = law
        self.limits = limits

    def energy(self, volume: Value, heat: Value) -> Value:
        return rounded((heat + self.limits.tension) * volume + self.limits.least_energy)

    def excess(self, density: Value, volume: Value, heat: Value) -> Value:
        found = self.pressure(density, self.energy(volume, heat)) + self.limits.tension
        return np.where(np.isfinite(found), found, _STAND_IN * heat)

    def exactly(self, density: Value, volume: Value, heat: Value) -> Thermal:
        """As the formula has it, which may be nothing real."""
        pressure, by_density, by_energy = with_slopes(
            self.pressure, density, self.energy(volume, heat)
        )
        excess, gruneisen = rounded(pressure + self.limits.tension), rounded(by_energy * volume)
        sound = by_density + rounded(pressure * volume) * gruneisen
        return Thermal(excess, excess / heat, rounded(sound), gruneisen)

    def thermal(self, density: Value, volume: Value, heat: Value) -> Thermal:
        """For the limiter's nodes, which may stray to where no cell's average is."""
        excess, per_heat, sound, gruneisen = self.exactly(density, volume, heat)
        has_value = np.isfinite(excess)
        return Thermal(
            np.where(has_value, excess, _STAND_IN * heat),
            np.where(has_value, per_heat, _STAND_IN),
            np.where(np.isfinite(sound), sound, 0.0),
            np.where(gruneisen > 0, gruneisen, _STAND_IN),
        )

    def heat(self, density: Value, excess: Value) -> Value:
        """The nearest that gives this excess. It is positive, even if no such heat gives it."""
        if isinstance(density, Phased) or isinstance(excess, Phased):
            density, excess = as_phased(density), as_phased(excess)
            phase = (np.log(density) + np.log(excess)).phase
            return Phased(self.heat(density.bounds, excess.bounds), phase)
        if isinstance(density, Interval) or isinstance(excess, Interval):
            return self._heat_in_box(as_interval(density), as_interval(excess))
        return self._solve(density, excess)

    def _heat_in_box(self, density: Interval, excess: Interval) -> Interval:
        """It is monotone in the excess, and in all but rare materials in the density too."""
        ends = product((density.low, density.high), (excess.low, excess.high))
        heats = [self._solve(*np.array(np.broadcast_arrays(*corner), float)) for corner in ends]
        low, high = (
            np.fmax(reduce(np.minimum, heats), 0.0),
            np.fmin(reduce(np.maximum, heats), np.inf),
        )
        box = Interval(low, high, np.logical_or(density.switches, excess.switches))
        box.key = key_of(self, (density, excess))
        return box

    def _solve(self, density: Value, wanted: Value) -> Value:
        """Newton's method, on the logarithms where it can be, within a bracket that it narrows."""
        volume = np.divide(1.0, density)
        above = wanted + _ROUND_OFF * abs(wanted)  # so a flat part gives its hottest heat

        def step(values: Sequence[Value]) -> tuple[Sequence[Value], Value]:
            heat, low, high = values
            excess, _, _, gruneisen = self.exactly(density, volume, heat)
            # A formula that has no value far from the guess has lost it to round-off or overflow.
            is_high = np.where(np.isfinite(excess), excess > above, heat > guess)
            low, high = choose(is_high, (low, heat), (heat, high))
            change = (wanted - excess) / (gruneisen * heat)
            by_logs = (wanted / excess) ** (excess / (gruneisen * heat))
            is_far = (abs(change) > 0.1) & (wanted > 0) & (excess > 0)
            better: Value = heat * np.where(is_far, by_logs, 1 + change)
            is_close = abs(change) < _LAST_CHANGE
            is_inside = is_close | ((better > low) & (better < high))
            better = np.where(is_inside, better, np.sqrt(low) * np.sqrt(high))
            return (better, low, high), is_close | ~(high > low * (1 + 2.0**-50))

        guess: Value = np.where(np.not_equal(wanted, 0), abs(wanted), density)
        return iterate(step, [guess, guess / _WIDEST, guess * _WIDEST], _MOST_ITERATIONS)[0]


class ProportionalEos(Eos):
    """As in an ideal, a stiffened and a covolume gas. The excess then keeps its digits."""

    is_proportional = True

    def _by_energy(self, density: Value) -> Value:
        return rounded(self.pressure(density, HOT) * (1 / HOT))

    def excess(self, density: Value, volume: Value, heat: Value) -> Value:
        return rounded(self._by_energy(density) * volume) * heat

    def exactly(self, density: Value, volume: Value, heat: Value) -> Thermal:
        by_energy, by_both, _ = with_slopes(lambda d, _: self._by_energy(d), density, 0.0)
        gruneisen = rounded(by_energy * volume)
        sound = rounded(heat * volume) * (by_both + gruneisen * gruneisen)
        return Thermal(rounded(gruneisen * heat), gruneisen, rounded(sound), gruneisen)

    thermal = exactly

    def heat(self, density: Value, excess: Value) -> Value:
        return excess / (self._by_energy(density) / density)
