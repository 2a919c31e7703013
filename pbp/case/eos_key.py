"""A gas's keys for its temperature, and `equation.eos`, which makes Euler's gas a real one."""

from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from pbp.equations.contract import Equation, Value
from pbp.equations.ideal_gas import Thermometric
from pbp.equations.real_gas import RealGas
from pbp.equations.real_gas.eos import Law
from pbp.equations.real_gas.structure import eos_of
from pbp.equations.temperature import GAS_CONSTANT, TEMPERATURE
from pbp.equations.user.mistakes import is_undeclared
from pbp.errors import InputError
from pbp.inputs.formula import Formula, Scope
from pbp.inputs.keys import CaseError, under
from pbp.inputs.values import Real, validate
from pbp.names import match
from pbp.tables.lookups import recording

EOS = "eos"
EOS_KEYS = (EOS, "least_energy", TEMPERATURE)
_ARGUMENTS = ("density", "internal_energy")


def takes_gas_constant(cls: type[Equation]) -> bool:
    """As a key that is no parameter of the class."""
    return issubclass(cls, Thermometric) and is_undeclared(cls, GAS_CONSTANT)


def read_gas_constant(
    table: Mapping[str, Any], cls: type[Equation], scope: Scope
) -> dict[str, float]:
    """By its name, if the class takes one. A constant of that name is its default."""
    if not takes_gas_constant(cls):
        return {}
    value = 1.0
    if GAS_CONSTANT in table:
        with under(GAS_CONSTANT):
            if not (value := validate(Real, table[GAS_CONSTANT], scope)) > 0:
                raise InputError(f"must be positive, not {value:g}")
    elif match(GAS_CONSTANT, scope.constants):
        with suppress(InputError):  # it may be a formula of the state
            value = scope.unrecorded().number(GAS_CONSTANT)
    return {GAS_CONSTANT: value if value > 0 else 1.0}


def _law(formula: Formula, *others: Formula) -> Law:
    """The tables of the others must cover the gas too."""

    def pressure(*arguments: Value) -> Value:
        with recording():  # the limiter's nodes may leave a table, if no average does
            return formula(dict(zip(_ARGUMENTS, arguments, strict=True)))

    def misses(*arguments: Value) -> Value:
        with recording() as lookups:
            for each in (formula, *others):
                each(dict(zip(_ARGUMENTS, arguments, strict=True)))
        return reduce(np.logical_or, [lookup.misses() for lookup in lookups], np.False_)

    tables = {name: table for each in (formula, *others) for name, table in each.tables.items()}
    ranges = [
        f"{name} ({', '.join(f'{low:g} to {high:g}' for low, high in table.ranges)})"
        for name, table in tables.items()
    ]
    return Law(pressure, misses, f"the data of tables.{' and '.join(ranges)}")


def read_real_gas(
    table: Mapping[str, Any], dim: int, scope: Scope
) -> tuple[RealGas, dict[str, Any]]:
    """The gas, and its keys as they stand in a resolved case."""
    if "eos" not in table:
        key = next(filter(table.__contains__, EOS_KEYS))
        raise CaseError((key,), "belongs to equation.eos, which is missing")
    if "gamma" in table:
        cause = "eos takes its place: remove it, or move it to [constants] if the formula uses it"
        raise CaseError(("gamma",), cause)
    for name in filter(scope.constants.__contains__, _ARGUMENTS):
        raise CaseError(("eos",), f"{name} is one of its arguments, so rename the constant")
    with under("eos"):
        formula = scope.with_variables(*_ARGUMENTS).formula(table["eos"])
        if "internal_energy" not in formula.variables:
            raise InputError(
                "must depend on internal_energy, or a state's pressure would not tell its energy; "
                'for a pressure in proportion to the density, choose system = "isothermal"'
            )
    given: dict[str, Any] = {"eos": formula.given}
    if "least_energy" in table:
        with under("least_energy"):
            given["least_energy"] = validate(Real, table["least_energy"], scope)
    thermometers = []
    if TEMPERATURE in table:
        with under(TEMPERATURE):
            thermometers = [scope.with_variables(*_ARGUMENTS).formula(table[TEMPERATURE])]
            if "internal_energy" not in thermometers[0].variables:
                raise InputError("must depend on internal_energy, and rise with it")
        given[TEMPERATURE] = thermometers[0].given
    eos = eos_of(_law(formula, *thermometers), given.get("least_energy"))
    return RealGas(dim, eos, *(_law(each).pressure for each in thermometers)), given
