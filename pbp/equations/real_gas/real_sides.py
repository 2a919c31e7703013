"""The states of a real gas on its open sides."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from pbp.equations.contract import Value, Variables, choose
from pbp.simd.iteration import iterate

_Gas = Any  # a RealGas, which imports this module

_LEAST_SHARE = 1e-6  # of the trace's pressure in a fit, for states that are far below its range
_LONGEST_STEP = 0.125  # along an isentrope, of the speed of sound
_LAST_STEP = 2.0**-40
_MOST_STEPS = 40
_PAST_SONIC = 1 + 2.0**-30  # so that round-off cannot make a choked stream subsonic


def _is_admissible(gas: _Gas, u: Variables) -> Value:
    named = {"density": u[0], **gas.further_variables(u)}
    return reduce(np.logical_and, [named[name] > 0 for name in gas.positive], np.isfinite(sum(u)))


def as_fitted(
    gas: _Gas, rule: Callable[..., Variables], states: list[Variables], axis: int, outward: float
) -> Variables:
    """What an ideal gas's rule gives for the stiffened gas that fits the trace, the first state.

    A stiffened gas is its own fit. In any gas, a state on which the side settles is exact.
    """
    trace = states[0]
    ideal, own = gas.ideal_like(trace), gas.fitted_pressure(trace)
    offset = own - gas.to_primitive(trace)[-1]

    def in_fit(u: Variables) -> Variables:
        *others, pressure = gas.to_primitive(u)
        least = _LEAST_SHARE * own * (offset != gas.tension)
        return list(
            map(np.positive, ideal.to_conserved([*others, np.maximum(pressure + offset, least)]))
        )

    fitted = list(map(in_fit, states))
    found = rule(ideal, *fitted, axis, outward)
    *others, pressure = ideal.to_primitive(found)
    outer = gas.to_conserved([*others, pressure - offset])
    if covolume := gas.eos.limits.covolume:  # the fit's shocks do not heed it
        density = np.minimum(others[0], 0.5 * (trace[0] + 1 / covolume))
        outer = gas.to_conserved([density, *others[1:], pressure - offset])
    is_unchanged = reduce(np.logical_and, map(np.equal, found, fitted[0]))
    return choose(is_unchanged | ~_is_admissible(gas, outer), trace, outer)


def _along_isentrope(gas: _Gas, start: Sequence[Value], change: Value) -> list[Value]:
    """A Runge–Kutta step in the speed of a steady stream: speed, density and heat."""

    def rates(speed: Value, density: Value, heat: Value) -> list[Value]:
        volume = 1 / density
        excess, _, sound, _ = gas.eos.thermal(density, volume, heat)
        thinning = -speed / sound
        return [1.0, density * thinning, (heat + excess) * thinning]

    slope, total = rates(*start), [0.0] * len(start)
    for weight, reach in ((1, 0.5), (2, 0.5), (2, 1.0)):
        total = [a + weight * b for a, b in zip(total, slope, strict=True)]
        slope = rates(*(a + reach * change * b for a, b in zip(start, slope, strict=True)))
    return [a + change / 6 * (b + c) for a, b, c in zip(start, total, slope, strict=True)]


def from_vessel(gas: _Gas, u: Variables, vessel: Variables, axis: int, outward: float) -> Variables:
    """The gas follows its isentrope until it matches the wave that runs into u, or is sonic."""
    inner, impedance = gas.stream(u, axis), np.sqrt(u[0] * gas.stiffness(u))

    def surplus(speed: Value, excess: Value) -> tuple[Value, Value]:
        """Over the pressure that brings the trace to this speed, and how fast that grows."""
        kick = speed + outward * inner.velocity
        ram = u[0] * np.maximum(kick, 0.0)  # as in a shock
        return excess - inner.pressure - (impedance + ram) * kick, impedance + 2 * ram

    def step(values: Sequence[Value]) -> tuple[Sequence[Value], Value]:
        speed, density, heat = values
        excess, _, squared, gruneisen = gas.eos.thermal(density, 1 / density, heat)
        sound, (left, steepness) = np.sqrt(squared), surplus(speed, excess)
        to_sonic = (_PAST_SONIC * sound - speed) / (1 + 0.5 * gruneisen)
        change = np.minimum(left / (steepness + density * speed), to_sonic)
        longest = _LONGEST_STEP * sound / np.sqrt(1 + gruneisen)
        change = np.clip(change, np.maximum(-speed, -longest), longest)
        return _along_isentrope(gas, values, change), ~(abs(change) > _LAST_STEP * sound)

    speed, density, heat = iterate(step, [0.0, vessel[0], gas.motion(vessel).heat], _MOST_STEPS)
    velocity = [-outward * speed if d == axis else 0.0 for d in range(gas.dim)]
    entering = gas.with_heat(density, velocity, heat)
    enters = speed > _LAST_STEP * impedance / u[0]
    leaving = gas.state_at_pressure(u, vessel, vessel, axis, outward)
    return choose(enters & _is_admissible(gas, entering), entering, leaving)
