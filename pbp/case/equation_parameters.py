"""The parameters in [equation]: their types, their values, and their names in formulas."""

import typing
from collections.abc import Mapping
from typing import Any

from pbp.equations.contract import Equation
from pbp.equations.parameters import Varying, field_kinds
from pbp.equations.trial import is_own_parameter
from pbp.equations.user import blame_user
from pbp.errors import InputError
from pbp.inputs.formula import Scope, parse
from pbp.inputs.keys import CaseError, known_keys, under
from pbp.inputs.places import read_quantity
from pbp.inputs.sections import ALL_HOMES
from pbp.inputs.values import Count, Real, Reals, as_list, validate
from pbp.mesh.cells import AXIS_NAMES
from pbp.names import match

EQUATION_KEYS = ("system", "bounds", "scalars")
_PARAMETER_KINDS = {float: Real, int: Count, bool: bool, str: str, tuple: Reals, list: Reals}


def parameter_kinds(equation_class: type[Equation]) -> dict[str, Any]:
    with blame_user(equation_class):
        hints, fields = typing.get_type_hints(equation_class), field_kinds(equation_class)
    kinds = {}
    for name, hint in hints.items():
        origin = fields.get(name) or typing.get_origin(hint) or hint
        if not is_own_parameter(equation_class, name):
            continue
        if name in (*EQUATION_KEYS, "dim") or origin not in _PARAMETER_KINDS:
            raise InputError(
                f"{equation_class.__name__}.{name} cannot be a parameter: a parameter is a float, "
                "int, bool, str, pbp.Field, or a tuple of floats or fields, and is not called "
                "system, bounds, scalars or dim"
            )
        kinds[name] = _PARAMETER_KINDS[origin]
    return kinds


def spelt_keys(
    table: Mapping[str, Any], equation_class: type[Equation], kinds: Mapping[str, Any]
) -> dict[str, Any]:
    """Explains a key that is unknown only because its class attribute has no type."""
    annotated = typing.get_type_hints(equation_class)
    for key in table:
        name = match(key, dir(equation_class))
        if not name or name in annotated or name.startswith("_"):
            continue
        value = getattr(equation_class, name)
        if isinstance(value, int | float) and not match(key, (*EQUATION_KEYS, *kinds)):
            kind = "bool" if isinstance(value, bool) else "float"
            raise CaseError(
                (key,),
                f"{equation_class.__name__}.{name} needs a type to be a parameter: "
                f"write `{name}: {kind} = {value}` in the class",
            )
    keys = dict.fromkeys([*EQUATION_KEYS, *kinds])
    return known_keys(table, keys, ALL_HOMES | {"gravity": "gravity"})


def read_parameters(
    table: Mapping[str, Any],
    equation_class: type[Equation],
    kinds: Mapping[str, Any],
    dim: int,
    scope: Scope,
) -> dict[str, Any]:
    """Fields come last, so that their formulas can use the other parameters."""
    fields, values = field_kinds(equation_class), dict[str, Any]()
    for name in sorted(kinds, key=fields.__contains__):
        with under(name):
            if name not in table and not hasattr(equation_class, name):
                raise InputError(f"is missing, and {equation_class.__name__} has no default")
            value = table[name] if name in table else getattr(equation_class, name)
            if name not in fields:
                values[name] = validate(kinds[name], value, scope)
                continue
            known = with_parameters(scope, values)
            if fields[name] is float:
                values[name] = read_quantity(value, dim, known)
                continue
            values[name] = ()
            for number, entry in enumerate(as_list(value)):
                with under(number):
                    values[name] += (read_quantity(entry, dim, known),)
    return {name: values[name] for name in kinds}


def with_parameters(scope: Scope, parameters: Mapping[str, Any]) -> Scope:
    """A tuple's entries go by names such as velocity_x. A constant of the same name comes first."""
    named = {}
    for name, value in parameters.items():
        if isinstance(value, tuple):
            named.update(
                {f"{name}_{a}": entry for a, entry in zip(AXIS_NAMES, value, strict=False)}
            )
    named.update(parameters)
    formulas = {
        name: parse(value.given)
        for name, value in named.items()
        if isinstance(value, Varying) and value.is_formula
    }
    numbers = {name: float(value) for name, value in named.items() if type(value) in (int, float)}
    return scope.with_numbers(numbers).with_formulas(formulas)
