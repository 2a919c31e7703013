"""Which equations have a temperature, and the states that may be given by it."""

import inspect
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables, as_declared, flow_of
from pbp.equations.ideal_gas import Gas, Thermometric
from pbp.equations.parameters import with_unit_fields
from pbp.equations.real_gas import RealGas
from pbp.names import match

TEMPERATURE, GAS_CONSTANT = "temperature", "gas_constant"
#: Any two of these give the third.
GAS_LAW = ("density", "pressure", TEMPERATURE)
_SAMPLES = np.array([0.11, 0.83, 31.0])


def temperature_of(equation: Equation, u: Variables) -> Value:
    flow = flow_of(equation)
    assert isinstance(flow, Thermometric)
    return flow.temperature(u[: len(contract.conserved_components(flow))])


def lack_of_temperature(equation: Equation) -> str | None:
    """Why `temperature_of` cannot serve. A user's class may have its own use for the names."""
    flow, declared = flow_of(equation), as_declared(equation)
    name = type(declared).__name__
    if not (isinstance(flow, Thermometric) and isinstance(declared, Thermometric)):
        return f"{name} has no temperature"
    if not (isinstance(declared.gas_constant, int | float) and declared.gas_constant > 0):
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
