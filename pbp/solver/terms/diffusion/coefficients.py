"""The [diffusion] section, and its coefficients as kernels evaluate them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pbp.equations import contract, temperature
from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.ideal_gas import Gas, IdealGas
from pbp.equations.temperature import TEMPERATURE
from pbp.equations.user.own_diffusion import BOUND, own_bound
from pbp.errors import InputError
from pbp.inputs.formula import Formula, Scope
from pbp.inputs.keys import CaseError, known_keys, under
from pbp.inputs.values import choose
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.names import match, quote
from pbp.solver.terms.diffusion.laws import LAWS, Conduction, Law, Viscosity
from pbp.solver.terms.diffusion.own_law import OwnLaw, state_inputs
from pbp.solver.terms.sources.symbolic import as_number, inputs
from pbp.solver.terms.sources.tape import is_nothing

PRANDTL = "prandtl"
KEYS = (*dict.fromkeys(law.key for law in LAWS), PRANDTL, "steps")
STEPS = ("auto", "plain")


def state_arguments(flow: Equation, u: Variables) -> dict[str, Value]:
    """What a coefficient may depend on, besides the position."""
    names = contract.conserved_components(flow)
    arguments = {names[0]: u[0], **{f"u[{n}]": value for n, value in enumerate(u)}}
    if not temperature.lack_of_temperature(flow):
        arguments[TEMPERATURE] = temperature.temperature_of(flow, u)
    if isinstance(flow, Gas) and not isinstance(flow, IdealGas):
        arguments["heat_capacity"] = flow.heat_capacity(u[: len(names)])
    return arguments


def _argument_names(equation: Equation) -> list[str]:
    first = contract.conserved_components(equation)[0]
    return [first] if temperature.lack_of_temperature(equation) else [first, TEMPERATURE]


def _law_for(key: str, equation: Equation) -> type[Law]:
    laws = [law for law in LAWS if law.key == (Conduction.key if key == PRANDTL else key)]
    for law in laws:
        if law.suits(equation):
            return law
    declared = type(contract.as_declared(equation)).__name__
    keys = [law.key for law in LAWS if law.suits(equation)]
    advice = f"it takes {', '.join(keys)}" if keys else "its class may define a diffusive_flux"
    raise InputError(f"needs {laws[0].needs}, and does not suit {declared}; {advice}")


class DiffusionSection(NamedTuple):
    formulas: Mapping[str, Formula] = {}
    steps: str = STEPS[0]

    def resolved(self) -> dict[str, Any]:
        return {key: each.given for key, each in self.formulas.items()} | {"steps": self.steps}

    def summary(self) -> tuple[str, str]:
        given = [f"{key} {each.given}" for key, each in self.formulas.items()]
        return ", ".join(given) or f"{self.steps} steps", ""

    def fault_of(self, law: Law, time: float) -> str:
        """If the law's diffusivity is unfit."""
        fault = f"is negative or not finite in some cell, at t = {time:.6g}"
        if isinstance(law, OwnLaw):
            return f"equation.system: {BOUND} {fault}"
        if isinstance(law, Conduction):
            fault += "; or the temperature there is, or does not rise with the internal energy"
        return f"diffusion.{law.key if law.key in self.formulas else PRANDTL}: {fault}"

    def values(self, given: Mapping[str, Value]) -> dict[str, Value]:
        """Of the formulas, for the coordinates and the `state_arguments`."""
        with np.errstate(all="ignore"):
            return {
                key: each({name: given[name] for name in sorted(each.variables)})
                for key, each in self.formulas.items()
            }

    def coefficients(self, equation: Equation) -> dict[type[Law], Any]:
        """By the laws that act: numbers, or expressions in the named arguments."""
        coords, time = inputs(equation.dim)
        names, u = _argument_names(equation), state_inputs(equation, time)
        given = {name: time.input(name) for name in names}
        given |= dict(zip(AXIS_NAMES, coords, strict=False))
        values = {key: as_number(value) for key, value in self.values(given).items()}
        if PRANDTL in values and not is_nothing(values[Viscosity.key]):
            gas, capacity = contract.flow_of(equation), time.input("heat_capacity")
            capacity = gas.heat_capacity(u) if isinstance(gas, IdealGas) else capacity
            values[Conduction.key] = values[Viscosity.key] / values[PRANDTL] * capacity
        if OwnLaw.suits(equation):
            with np.errstate(all="ignore"):
                values[OwnLaw.key] = as_number(own_bound(equation, u))
        return {
            law: values[law.key] * given[names[0]] if law.is_kinematic else values[law.key]
            for law in (*LAWS, OwnLaw)
            if law.suits(equation) and not is_nothing(values.get(law.key, 0.0))
        }


def _require_temperature(equation: Equation) -> None:
    if cause := temperature.lack_of_temperature(equation):
        raise InputError(cause)
    if cause := temperature.false_temperature(equation):
        raise InputError(cause)


def _refuse_rivals(formula: Formula, equation: Equation, scope: Scope) -> None:
    """Other meanings of the names that it takes from the state."""
    names = _argument_names(equation)
    read = [*formula.constants, *formula.variables]
    others = {
        "constant": scope.constants,
        "parameter": scope.numbers,
        "variable": [name for name in contract.field_names(equation) if name != names[0]],
    }
    for name in (name for name in names if match(name, read)):
        for kind in (kind for kind, taken in others.items() if name in taken):
            raise InputError(f"{quote(name)} is the state's here, and also a {kind}; rename that")


def _read_formula(key: str, value: Any, equation: Equation, scope: Scope) -> Formula:
    law, formula = _law_for(key, equation), scope.formula(value)
    if formula.uses_noise:
        raise InputError("cannot use random")
    _refuse_rivals(formula, equation, scope)
    number = np.inf if formula.variables else float(formula({}))
    if number < 0 or (key == PRANDTL and number == 0):
        least = "be positive" if key == PRANDTL else "not be negative"
        raise InputError(f"must {least}, but is {number:g}")
    if (law is Conduction and number) or TEMPERATURE in formula.variables - {equation.conserved[0]}:
        _require_temperature(equation)
    if key == PRANDTL and (cause := temperature.lack_of_heat_capacity(contract.flow_of(equation))):
        raise InputError(cause)
    return formula


def read_diffusion(table: Any, equation: Equation, mesh: Mesh, scope: Scope) -> DiffusionSection:
    if not isinstance(table, Mapping):
        raise InputError("is a section: write [diffusion], and in it a key such as viscosity")
    table = known_keys(table, KEYS)
    with under("steps"):
        steps = choose(table.pop("steps", STEPS[0]), STEPS)
    scope = scope.with_variables(*AXIS_NAMES[: mesh.dim], *_argument_names(equation))
    formulas = {}
    for key, value in table.items():
        with under(key):
            formulas[key] = _read_formula(key, value, equation, scope)
    if PRANDTL in table and Conduction.key in table:
        cause = "sets the conductivity from the viscosity, so it cannot go with conductivity"
        raise CaseError((PRANDTL,), f"{cause}; keep one of the two")
    if PRANDTL in table and Viscosity.key not in table:
        cause = "sets the conductivity from the viscosity, and there is none; give conductivity"
        raise CaseError((PRANDTL,), cause)
    return DiffusionSection(formulas, steps)
