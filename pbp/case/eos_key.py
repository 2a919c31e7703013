"""`equation.eos`: a formula for the pressure, which makes Euler's gas a real one."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from pbp.equations.contract import Value
from pbp.equations.real_gas import RealGas
from pbp.equations.real_gas.eos import Law
from pbp.equations.real_gas.structure import eos_of
from pbp.errors import InputError
from pbp.inputs.formula import Formula, Scope
from pbp.inputs.keys import CaseError, under
from pbp.inputs.values import Real, validate
from pbp.tables.lookups import recording

EOS = "eos"
EOS_KEYS = (EOS, "least_energy")
_ARGUMENTS = ("density", "internal_energy")


def _law(formula: Formula) -> Law:
    def pressure(*arguments: Value) -> Value:
        with recording():  # the limiter's nodes may leave a table, if no average does
            return formula(dict(zip(_ARGUMENTS, arguments, strict=True)))

    def misses(*arguments: Value) -> Value:
        with recording() as lookups:
            formula(dict(zip(_ARGUMENTS, arguments, strict=True)))
        return reduce(np.logical_or, [lookup.misses() for lookup in lookups], np.False_)

    ranges = [
        f"{name} ({', '.join(f'{low:g} to {high:g}' for low, high in table.ranges)})"
        for name, table in formula.tables.items()
    ]
    return Law(pressure, misses, f"the data of tables.{' and '.join(ranges)}")


def read_real_gas(
    table: Mapping[str, Any], dim: int, scope: Scope
) -> tuple[RealGas, dict[str, Any]]:
    """The gas, and its keys as they stand in a resolved case."""
    if "eos" not in table:
        raise CaseError(("least_energy",), "belongs to equation.eos, which is missing")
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
    return RealGas(dim, eos_of(_law(formula), given.get("least_energy"))), given
