"""The [diffusion] section, and its coefficients as kernels evaluate them."""

from typing import Any, NamedTuple

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.ideal_gas import Gas, Thermometric
from pbp.errors import InputError
from pbp.inputs.formula import Formula, Scope
from pbp.inputs.keys import CaseError, known_keys, under
from pbp.inputs.values import choose
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.solver.terms.diffusion.laws import LAWS, Conduction, Viscosity
from pbp.solver.terms.sources.symbolic import as_number, inputs
from pbp.solver.terms.sources.tape import is_nothing

KEYS = (*LAWS, "prandtl", "steps")
STEPS = ("auto", "plain")


def state_arguments(flow: Equation, u: Variables) -> dict[str, Value]:
    """What a coefficient may depend on, besides the position."""
    names = contract.conserved_components(flow)
    arguments = {names[0]: u[0]}
    if isinstance(flow, Thermometric):
        arguments["temperature"] = flow.temperature(u[: len(names)])
    if isinstance(flow, Gas):
        arguments["heat_capacity"] = flow.heat_capacity(u[: len(names)])
    return arguments


def _argument_names(flow: Equation) -> list[str]:
    first = contract.conserved_components(flow)[0]
    return [first, "temperature"] if isinstance(flow, Thermometric) else [first]


class DiffusionSection(NamedTuple):
    formulas: dict[str, Formula]
    steps: str

    def resolved(self) -> dict[str, Any]:
        return {key: each.given for key, each in self.formulas.items()} | {"steps": self.steps}

    def summary(self) -> tuple[str, str]:
        return ", ".join(f"{key} {each.given}" for key, each in self.formulas.items()), ""

    def coefficients(self, flow: Equation) -> dict[str, Any]:
        """By the keys of the laws that act: numbers, or expressions in the named arguments."""
        coords, time = inputs(flow.dim)
        given = {name: time.input(name) for name in _argument_names(flow)}
        given |= dict(zip(AXIS_NAMES, coords, strict=False))
        with np.errstate(all="ignore"):
            values = {key: as_number(each(given)) for key, each in self.formulas.items()}
        if "prandtl" in values and not is_nothing(values[Viscosity.key]):
            per_prandtl = values[Viscosity.key] / values["prandtl"]
            heat_capacity = state_arguments(flow, _named_state(flow, time))["heat_capacity"]
            is_fixed = isinstance(heat_capacity, float)
            values[Conduction.key] = per_prandtl * (
                heat_capacity if is_fixed else time.input("heat_capacity")
            )
        density = time.input(_argument_names(flow)[0])
        return {
            key: values[key] * density if law.is_kinematic else values[key]
            for key, law in LAWS.items()
            if not is_nothing(values.get(key, 0.0))
        }


def _named_state(flow: Equation, other_input: Any) -> list[Any]:
    return [other_input.input(f"u{n}") for n, _ in enumerate(contract.conserved_components(flow))]


def _read_formula(key: str, value: Any, equation: Equation, scope: Scope) -> Formula:
    law = LAWS.get(key, Conduction)
    if not law.suits(equation):
        raise InputError(
            f"needs {law.needs}, which {type(contract.flow_of(equation)).__name__} lacks"
        )
    formula = scope.formula(value)
    if formula.uses_noise:
        raise InputError("cannot use random")
    if not formula.variables:
        number = float(formula({}))
        if number < 0 or (key == "prandtl" and number == 0):
            least = "be positive" if key == "prandtl" else "not be negative"
            raise InputError(f"must {least}, but is {number:g}")
    return formula


def read_diffusion(table: Any, equation: Equation, mesh: Mesh, scope: Scope) -> DiffusionSection:
    table = known_keys(table, KEYS)
    if "prandtl" in table and Conduction.key in table:
        cause = "sets the conductivity from the viscosity, so it cannot go with conductivity"
        raise CaseError(("prandtl",), f"{cause}; keep one of the two")
    if "prandtl" in table and Viscosity.key not in table:
        cause = "sets the conductivity from the viscosity, and there is none; give conductivity"
        raise CaseError(("prandtl",), cause)
    with under("steps"):
        steps = choose(table.pop("steps", STEPS[0]), STEPS)
    scope = scope.with_variables(
        *AXIS_NAMES[: mesh.dim], *_argument_names(contract.flow_of(equation))
    )
    formulas = {}
    for key, value in table.items():
        with under(key):
            formulas[key] = _read_formula(key, value, equation, scope)
    return DiffusionSection(formulas, steps)
