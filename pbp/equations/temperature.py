"""Which equations have a temperature, and the states that may be given by it."""

import inspect
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from pbp.equations import Euler, Mhd, contract
from pbp.equations.contract import Equation, Value, Variables, as_declared, flow_of
from pbp.equations.ideal_gas import Gas, Thermometric
from pbp.equations.parameters import with_unit_fields
from pbp.equations.real_gas import RealGas
from pbp.names import match
from pbp.simd.dual import Dual, slopes_of
from pbp.simd.lanes import PerLane

TEMPERATURE, GAS_CONSTANT = "temperature", "gas_constant"
#: Any two of these give the third.
GAS_LAW = ("density", "pressure", TEMPERATURE)
_SAMPLES = np.array([0.11, 0.83, 31.0])
_DENSITIES, _ENERGIES = np.logspace(-30, 10, 321)[:, None], np.logspace(-12, 20, 257)
_IMPERFECTION = 1e-3  # of p/ρ, which a table's interpolation may add


def temperature_of(equation: Equation, u: Variables) -> Value:
    flow = flow_of(equation)
    assert isinstance(flow, Thermometric)
    return flow.temperature(u[: len(contract.conserved_components(flow))])


def warming_of(gas: Gas, u: Variables) -> Value:
    """A subclass may have changed what the inherited `warming` stands for."""
    if type(gas) in (Euler, Mhd, RealGas):
        return gas.warming(u)
    row = gas.pressure_row
    return slopes_of(gas.temperature([*u[:row], Dual(u[row], {0: 1.0}), *u[row + 1 :]])).get(0, 0.0)


def _has_own_gas_law(gas: Equation) -> bool:
    return isinstance(gas, Euler) and type(gas).to_primitive is not Euler.to_primitive


def lack_of_heat_capacity(gas: Equation) -> str | None:
    """Why `Gas.heat_capacity` cannot serve."""
    is_own = isinstance(gas, Euler) and (
        type(gas).temperature is not Gas.temperature or not _takes_state(gas.heat_capacity)
    )
    if is_own or _has_own_gas_law(gas):
        return f"needs c_p, which is not known for {type(gas).__name__}; give conductivity"
    return None


def false_temperature(equation: Equation) -> str | None:
    """Why heat cannot go by it. p/(ρR) is the temperature only if the energy alone sets it."""
    gas = with_unit_fields(equation)
    if not obeys_gas_law(gas) or not (isinstance(gas, RealGas) or _has_own_gas_law(gas)):
        return None
    with np.errstate(all="ignore"):
        if isinstance(gas, RealGas):
            limits = gas.eos.limits
            energies = limits.least_energy + _ENERGIES
            is_reached = ~np.asarray(gas.eos.misses(_DENSITIES, energies))
            is_reached = is_reached & (limits.covolume * _DENSITIES < 1)
            found = np.where(is_reached, gas.temperature_at(_DENSITIES, energies), np.nan)
            advice = "give equation.temperature"
        else:
            u = [0 * _DENSITIES] * len(contract.conserved_components(gas))
            u[0], u[gas.pressure_row] = _DENSITIES, _DENSITIES * _ENERGIES
            found = gas.temperature(u)
            advice = f"give {type(gas).__name__} a method temperature(self, u)"
        found = np.where(np.isfinite(found), found, np.nan)
        least, most = np.fmin.reduce(found), np.fmax.reduce(found)
        if not np.any(most - least > _IMPERFECTION * abs(most)):
            return None
    return (
        "pressure / (density * gas_constant) is not this gas's temperature, since it changes with "
        f"the density at a fixed internal energy; {advice}"
    )


def lack_of_temperature(equation: Equation) -> str | None:
    """Why `temperature_of` cannot serve. A user's class may have its own use for the names."""
    flow, declared = flow_of(equation), as_declared(equation)
    name = type(declared).__name__
    if not (isinstance(flow, Thermometric) and isinstance(declared, Thermometric)):
        return f"{name} has no temperature"
    constant = declared.gas_constant
    is_traced = isinstance(constant, np.ndarray | PerLane)
    if not (is_traced or (isinstance(constant, int | float) and constant > 0)):
        return f"{name}.gas_constant is no positive number"
    if not _takes_state(flow.temperature):
        return f"{name}.temperature is no method of the state alone; rename it"
    if declared is flow or not _takes_state(declared.temperature) or _agrees(equation):
        return None
    return f"{name}.temperature is not pressure / (density * gas_constant); rename it"


def _takes_state(member: object) -> bool:
    return callable(member) and len(inspect.signature(member).parameters) == 1


def _agrees(equation: Equation) -> bool:
    """Whether a subclass has the temperature of the built-in gas that stands for it."""
    count = len(contract.conserved_components(as_declared(equation)))
    u = equation.to_conserved([_SAMPLES / (1 + n) for n in range(count)])
    with suppress(Exception):  # a helper of that name may take anything
        own = with_unit_fields(as_declared(equation)).temperature(u)
        return np.allclose(own, temperature_of(equation, u), rtol=1e-9, atol=0)
    return False


def offers_temperature(equation: Equation) -> bool:
    """Whether the name is free to mean it in formulas and states."""
    is_free = not match(TEMPERATURE, contract.field_names(equation))
    return is_free and lack_of_temperature(equation) is None


def state_keys(equation: Equation) -> tuple[str, ...]:
    """Those that a state may have."""
    has_law = isinstance(flow_of(equation), Gas) and offers_temperature(equation)
    return (*contract.primitive_names(equation), *[TEMPERATURE] * has_law)


def obeys_gas_law(equation: Equation) -> bool:
    """Whether the temperature is p/(ρR)."""
    flow = flow_of(equation)
    if isinstance(flow, RealGas):
        return flow.thermometer is None
    return isinstance(flow, Gas) and type(flow).temperature is Gas.temperature


def by_gas_law(equation: Equation, given: Mapping[str, Value]) -> dict[str, Value]:
    """The density and the pressure, from one of them and the temperature."""
    flow = flow_of(equation)
    assert isinstance(flow, Gas)
    ratio = flow.gas_constant * given[TEMPERATURE]
    if "density" in given:
        return {"density": given["density"], "pressure": given["density"] * ratio}
    with np.errstate(all="ignore"):
        return {"density": np.divide(given["pressure"], ratio), "pressure": given["pressure"]}
