"""The states of a real gas on its open sides."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from pbp.equations.contract import (
    PAST_SONIC,
    Equation,
    Requirement,
    Value,
    Variables,
    choose,
    primitive_names,
)
from pbp.equations.euler import Euler
from pbp.equations.ideal_gas import IdealGas
from pbp.simd.iteration import iterate

_Gas = Any  # a RealGas, which imports this module

_SOFTEST, STIFFEST = 1.1, 16.0  # the γ of a fit
_SMALL_RISE = 0.01  # of a pressure, over ρc²
_LEAST_SHARE = 1e-6  # of the trace's pressure in a fit, for states that are far below its range
_LONGEST_STEP = 0.125  # along an isentrope, of the speed of sound
_LAST_STEP = 2.0**-40
_MOST_STEPS = 40
_LONGEST_SQUEEZE, _MOST_SQUEEZES = 0.0625, 1000  # along an isentrope, in the density's logarithm


class HeldPressure(Equation):
    """A side's state stays primitive, since no one density need suit all its pressures."""

    def __init__(self, equation: Equation, least: float) -> None:
        super().__init__(equation.dim, conserved=primitive_names(equation), vectors=("velocity",))
        self._least = least

    def state_requirements(self, primitive: Variables) -> Iterator[Requirement]:
        pressure = primitive[1 + self.dim]
        fault = f"is not above {self._least:g}, as all pressures of equation.eos are"
        yield Requirement("pressure", pressure, pressure > self._least, fault)


def _is_admissible(gas: _Gas, u: Variables) -> Value:
    named = {"density": u[0], **gas.further_variables(u)}
    return reduce(np.logical_and, [named[name] > 0 for name in gas.positive], np.isfinite(sum(u)))


def _runge_kutta(rates: Callable[..., list[Value]], start: Variables, change: Value) -> list[Value]:
    slope, total = rates(*start), [0.0] * len(start)
    for weight, reach in ((1, 0.5), (2, 0.5), (2, 1.0)):
        total = [a + weight * b for a, b in zip(total, slope, strict=True)]
        slope = rates(*(a + reach * change * b for a, b in zip(start, slope, strict=True)))
    return [a + change / 6 * (b + c) for a, b, c in zip(start, total, slope, strict=True)]


def _on_isentrope(gas: _Gas, u: Variables, pressure: Value) -> Sequence[Value]:
    """The density and the heat where the state's isentrope has this pressure, or else ends."""

    def rates(density: Value, heat: Value) -> list[Value]:
        return [density, heat + gas.eos.excess(density, 1 / density, heat)]

    def step(values: Sequence[Value]) -> tuple[Sequence[Value], Value]:
        density, heat = values
        excess, _, squared, gruneisen = gas.eos.thermal(density, 1 / density, heat)
        longest = _LONGEST_SQUEEZE / (1 + gruneisen)
        change = np.clip((pressure + gas.tension - excess) / (density * squared), -longest, longest)
        change = np.where(squared > 0, change, 0.0)
        return _runge_kutta(rates, values, change), ~(abs(change) > _LAST_STEP)

    return iterate(step, [u[0], gas.motion(u).heat], _MOST_SQUEEZES)


def _as_fitted(
    gas: _Gas,
    rule: Callable[..., Variables],
    ideal: IdealGas,
    u: Variables,
    given: Sequence[Variables],
    beyond: Variables,
    axis: int,
    outward: float,
) -> Variables:
    """The velocity and the pressure of an ideal gas's rule, in a stiffened gas with u's sound.

    `given` is primitive. The fit's density would miss a stiff material's heat by more than all of
    it, so the density is on the true isentrope of u, or of `beyond` if gas enters.
    """
    own, trace = gas.stiffness(u) / ideal.gamma, gas.to_primitive(u)
    offset = own - trace[-1]

    def in_fit(primitive: Variables) -> Variables:
        *others, pressure = primitive
        pressure = np.where(pressure + offset > 0, pressure + offset, _LEAST_SHARE * own)
        return list(map(np.positive, ideal.to_conserved([*others, pressure])))

    fitted = list(map(in_fit, [trace, *given]))
    found = rule(ideal, *fitted, axis, outward)
    of_fit, *velocity, pressure = ideal.to_primitive(found)
    enters, pressure = outward * velocity[axis] < 0, pressure - offset
    origin = choose(enters, beyond, u)
    density, _ = _on_isentrope(gas, origin, pressure)
    may_be_shocked = ~enters | (rule is Euler.state_towards_far_field)
    is_shocked = may_be_shocked & (density > origin[0])
    density = np.where(is_shocked, np.clip(of_fit, origin[0], density), density)
    outer = gas.to_conserved([density, *velocity, pressure])
    is_unchanged = reduce(np.logical_and, map(np.equal, found, fitted[0]))
    return choose(is_unchanged | ~_is_admissible(gas, outer), u, outer)


def at_pressure(
    gas: _Gas, u: Variables, held: Value, outside: Variables, axis: int, outward: float
) -> Variables:
    rest, pressure = [0.0] * gas.dim, gas.to_primitive(u)[-1]
    density, heat = _on_isentrope(gas, outside, pressure)  # the fit holds only near that pressure
    given, near = (
        [[1.0, *rest, held], [density, *rest, pressure]],
        gas.with_heat(density, rest, heat),
    )
    return _as_fitted(
        gas, Euler.state_at_pressure, gas.ideal_like(u), u, given, near, axis, outward
    )


def towards_far_field(
    gas: _Gas, u: Variables, far: Variables, axis: int, outward: float
) -> Variables:
    """Where their pressures differ, the fit has the far state's sound too."""
    primitive, ideal, stiffness = gas.to_primitive(far), gas.ideal_like(u), gas.stiffness(u)
    rise = (gas.to_primitive(u)[-1] - primitive[-1]) / stiffness
    misfit = 1 - gas.stiffness(far) / stiffness - ideal.gamma * rise
    change = misfit * rise / (rise * rise + _SMALL_RISE**2)
    ideal.gamma = np.clip(ideal.gamma + change, np.minimum(ideal.gamma, _SOFTEST), STIFFEST)
    return _as_fitted(gas, Euler.state_towards_far_field, ideal, u, [primitive], far, axis, outward)


def from_vessel(gas: _Gas, u: Variables, vessel: Variables, axis: int, outward: float) -> Variables:
    """The gas follows its isentrope until it matches the wave that runs into u, or is sonic."""
    inner, impedance = gas.stream(u, axis), np.sqrt(u[0] * gas.stiffness(u))

    def surplus(speed: Value, excess: Value) -> tuple[Value, Value]:
        """Over the pressure that brings the trace to this speed, and how fast that grows."""
        kick = speed + outward * inner.velocity
        ram = u[0] * np.maximum(kick, 0.0)  # as in a shock
        return excess - inner.pressure - (impedance + ram) * kick, impedance + 2 * ram

    def rates(speed: Value, density: Value, heat: Value) -> list[Value]:
        excess, _, sound, _ = gas.eos.thermal(density, 1 / density, heat)
        thinning = -speed / sound
        return [1.0, density * thinning, (heat + excess) * thinning]

    def step(values: Sequence[Value]) -> tuple[Sequence[Value], Value]:
        speed, density, heat = values
        excess, _, squared, gruneisen = gas.eos.thermal(density, 1 / density, heat)
        sound, (left, steepness) = np.sqrt(squared), surplus(speed, excess)
        to_sonic = (PAST_SONIC * sound - speed) / (1 + 0.5 * gruneisen)
        change = np.minimum(left / (steepness + density * speed), to_sonic)
        longest = _LONGEST_STEP * sound / np.sqrt(1 + gruneisen)
        change = np.clip(change, np.maximum(-speed, -longest), longest)
        return _runge_kutta(rates, values, change), ~(abs(change) > _LAST_STEP * sound)

    speed, density, heat = iterate(step, [0.0, vessel[0], gas.motion(vessel).heat], _MOST_STEPS)
    velocity = [-outward * speed if d == axis else 0.0 for d in range(gas.dim)]
    entering = gas.with_heat(density, velocity, heat)
    enters = speed > _LAST_STEP * impedance / u[0]
    leaving = at_pressure(gas, u, gas.to_primitive(vessel)[-1], vessel, axis, outward)
    return choose(enters & _is_admissible(gas, entering), entering, leaving)
