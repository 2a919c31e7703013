"""Finding the limits of an equation of state from its formula alone, in any units."""

import math
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pbp.equations.real_gas.eos import Eos, Function, Law, Limits, ProportionalEos, with_slopes

_DENSITIES = np.logspace(-40, 40, 16_001)
_VANISHING = np.array([1e-70, 1e-90])  # densities
_ROUND_OFF = 1e-12
_POLE = 1e3  # how much steeper a pressure is at 10⁻⁹ from its pole than at 10⁻³, at least
_MOST_PEAKS = 8
_ENERGIES = 1.0, 1e12
_NEARLY_COLD = 1e-30  # an energy, since a formula may have no value at 0


class _Linear(NDArrayOperatorsMixin):
    """Stands for the energy. Any operation that would not leave it linear raises TypeError."""

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *operands: Any) -> Any:
        first, last = (isinstance(operands[n], _Linear) for n in (0, -1))
        is_linear = {
            **dict.fromkeys([np.add, np.subtract, np.negative], True),
            np.multiply: first != last,
            np.divide: not last,
        }
        return self if is_linear.get(ufunc) else NotImplemented

    def __array_function__(self, function: Any, _: Any, operands: Any, __: Any) -> Any:
        if function is not np.where or isinstance(operands[0], _Linear):
            raise TypeError
        return self


def _is_linear(pressure: Function) -> bool:
    try:
        return isinstance(pressure(np.float64(1.0), _Linear()), _Linear)
    except TypeError:
        return False


def _pole(pressure: Function, energy: float) -> float:
    """The least density at which heating makes the pressure grow without bound."""

    def steepness(density: Any) -> Any:
        return with_slopes(pressure, density, np.full_like(density, energy))[2] + 0 * density

    def keeps_growing(low: Any, high: Any) -> Any:
        """Beyond a pole it is negative, or for an even power it falls."""
        return (steepness(low) > 0) & (steepness(high) > (1 - _ROUND_OFF) * steepness(low))

    grows = keeps_growing(_DENSITIES[:-1], _DENSITIES[1:])
    for n in np.flatnonzero(grows[:-1] & ~grows[1:])[:_MOST_PEAKS]:
        low, high = _DENSITIES[[n, n + 2]]
        while high > low * (1 + 2.0**-50):
            between = np.linspace(low, high, 65)
            peak = int(np.append(keeps_growing(between[:-2], between[1:-1]), False).argmin())
            low, high = between[[max(peak - 1, 0), peak + 1]]
        if _POLE * steepness(low * (1 - 1e-3)) < steepness(low * (1 - 1e-9)) < math.inf:
            return float(low)
    return math.inf


def _proportional_limits(pressure: Function, densest: float) -> tuple[float, float] | None:
    """p∞ and q, if the pressure is −p∞ all along ρe = p∞ + qρ."""

    def parts(density: Any) -> tuple[Any, Any]:
        cold, _, by_energy = with_slopes(pressure, density, 0.0)
        return cold + 0 * density, by_energy + 0 * density

    cold, by_energy = parts(_VANISHING)
    tension, again = -cold / (1 + by_energy / _VANISHING)
    tension = tension if abs(tension - again) <= _ROUND_OFF * abs(tension) else 0.0
    densities = _DENSITIES[0.99 * densest > _DENSITIES]
    cold, by_energy = parts(densities)
    terms = np.array([-tension / by_energy, -cold / by_energy, -tension / densities])
    energies, noise = terms.sum(axis=0), _ROUND_OFF * abs(terms).sum(axis=0)
    best = noise.argmin()
    least = energies[best] if abs(energies[best]) > noise[best] else 0.0
    is_straight = (abs(energies - least) <= noise + noise[best]).all()
    return (float(tension) + 0.0, float(least)) if is_straight and (by_energy > 0).all() else None


def least_pressure(eos: Eos) -> float:
    """0, unless the material bears tension."""
    if eos.is_proportional:
        return 0.0 - eos.limits.tension
    densities = _DENSITIES[eos.limits.covolume * _DENSITIES < 1]
    cold = eos.pressure(densities, np.float64(eos.limits.least_energy + _NEARLY_COLD))
    return float(np.fmin.reduce(cold, None, initial=0.0))


def eos_of(law: Law, least_energy: float | None = None) -> Eos:
    """With a `least_energy`, that is the bound in place of any that the formula shows."""
    pressure = law.pressure
    with np.errstate(all="ignore"):
        densest, again = (_pole(pressure, energy) for energy in _ENERGIES)
        densest = densest if math.isclose(densest, again, rel_tol=1e-9) else math.inf
        is_linear = least_energy is None and _is_linear(pressure)
        if is_linear and (found := _proportional_limits(pressure, densest)):
            return ProportionalEos(law, Limits(*found, 1 / densest))
    return Eos(law, Limits(0.0, least_energy or 0.0, 1 / densest))
