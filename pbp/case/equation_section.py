"""The [equation] section: the system's parameters and fields, its scalars and its bounds."""

import typing
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np

from pbp.case.eos_key import EOS_KEYS, read_gas_constant, read_real_gas, takes_gas_constant
from pbp.case.overrides import ALL_HOMES
from pbp.case.system import find_system
from pbp.equations import BUILT_IN, Euler
from pbp.equations.contract import (
    Equation,
    as_declared,
    bounded_names,
    field_names,
    has_maximum_principle,
    scalar_names,
)
from pbp.equations.extensions import Layer, Nonconservative, stored_name, with_scalars
from pbp.equations.parameters import Entry, Varying, entries, field_kinds, with_values
from pbp.equations.temperature import GAS_CONSTANT
from pbp.equations.user.checks import TAKEN_NAMES, check_declarations, try_methods
from pbp.equations.user.edits import Code
from pbp.equations.user.gas_subclass import as_built_in
from pbp.equations.user.mistakes import blame_user, is_undeclared
from pbp.equations.user.own_diffusion import try_own_diffusion
from pbp.equations.user.own_source import find_own_source
from pbp.errors import InputError
from pbp.inputs.expression import LOGIC_WORDS
from pbp.inputs.fields import read_quantity, resolved, values_at
from pbp.inputs.formula import RESERVED_NAMES, Scope, parse
from pbp.inputs.keys import CaseError, as_table, known_keys, under
from pbp.inputs.values import Count, Real, Reals, as_list, validate
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.names import fold, match, quote
from pbp.solver.assembly import TERM_SECTIONS

EQUATION_KEYS = ("system", "bounds", "scalars")
_PARAMETER_KINDS = {float: Real, int: Count, bool: bool, str: str, tuple: Reals, list: Reals}
_SAMPLES = 1 << 12  # for the range of a field
_NUDGE = 1e-3  # relative
_NO_SCALARS = (*TAKEN_NAMES, *RESERVED_NAMES, *LOGIC_WORDS, "e")  # they mean other things in a case


@dataclass(frozen=True)
class EquationSection:
    system: str
    parameters: Mapping[str, Any]
    bounds: tuple[float, float] | None
    instance: Equation
    #: The file that defines a user's equation, if it has one.
    code: Code | None
    #: The parameters, with a `Varying` for each field that is a formula of position.
    values: Mapping[str, Any]
    #: The parameters that the case leaves at their defaults.
    omitted: tuple[str, ...]
    #: On how a user's class is run.
    remark: str

    def resolved(self) -> dict[str, Any]:
        bounds = {"bounds": self.bounds} if self.bounds else {}
        scalars = {"scalars": names} if (names := scalar_names(self.instance)) else {}
        return {"system": self.system, **self.parameters, **bounds, **scalars}


def read_equation(table: Any, mesh: Mesh, scope: Scope, folder: Path) -> EquationSection:
    typed = match("system", as_table(table))
    with under("system"):
        if typed is None:
            raise InputError(f"is missing; choose from {', '.join(BUILT_IN)} or 'file.py:Class'")
        system, equation_class, code = find_system(table[typed], folder)
        check_declarations(equation_class)
        kinds = _parameter_kinds(equation_class)
    table = _spelt_keys(table, equation_class, kinds)
    constant = {} if GAS_CONSTANT in kinds else read_gas_constant(table, equation_class, scope)
    scope = scope.with_numbers(constant)
    if equation_class is Euler and table.keys() & EOS_KEYS:
        equation: Equation
        somewhere: Equation
        equation, values = read_real_gas(table, mesh.dim, scope)
        somewhere = equation
    else:
        values = _read_parameters(table, equation_class, kinds, mesh.dim, scope)
        equation, somewhere = _instantiate(equation_class, mesh, values)
    if constant.get(GAS_CONSTANT, 1) != 1:
        for each in (equation, somewhere):
            vars(each).setdefault(GAS_CONSTANT, constant[GAS_CONSTANT])
    values |= constant if GAS_CONSTANT in table else {}
    remark = ""
    if system not in BUILT_IN:
        with under("system"):
            try_methods(equation, somewhere)
            try_own_diffusion(equation)
            equation, remark = as_built_in(equation)
    if table.get("scalars", []) != []:
        with under("scalars"):
            equation = _with_scalars(equation, table["scalars"], values)
    with under("bounds"):
        bounds = _read_bounds(table["bounds"], equation, scope) if "bounds" in table else None
    parameters = MappingProxyType({name: resolved(value) for name, value in values.items()})
    omitted = tuple(name for name in values if name not in table)
    values |= {} if match(GAS_CONSTANT, scope.constants) else constant
    return EquationSection(system, parameters, bounds, equation, code, values, omitted, remark)


def _with_scalars(flow: Equation, value: Any, parameters: Mapping[str, Any]) -> Equation:
    if has_maximum_principle(flow) or flow.conserved[0] not in bounded_names(flow):
        raise InputError(
            "a scalar is a fraction of the first conserved variable, which must be a density that "
            f"stays positive; {type(flow).__name__} has none"
        )
    if isinstance(flow, Nonconservative) and not isinstance(flow, Layer):
        raise InputError(
            f"the fractions' bounds need a conserved density, and {type(flow).__name__} has "
            "non-conservative terms"
        )
    names, taken = as_list(value), {*_NO_SCALARS, *parameters, *field_names(flow)}
    for name in names:
        if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
            raise InputError(f'expected names, as in ["dye"], not {quote(name)}')
        for new in (name, stored_name(flow, name)):
            if fold(new) in map(fold, taken):
                raise InputError(f"the name {quote(new)} is taken; choose another")
            taken.add(new)
    return with_scalars(flow, names)


def _read_bounds(value: Any, equation: Equation, scope: Scope) -> tuple[float, float]:
    if not has_maximum_principle(equation):
        raise InputError("only a scalar law with a maximum principle takes bounds")
    bounds: tuple[float, ...] = validate(Reals, value, scope)
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise InputError(f"expected [least, greatest], not {quote(list(bounds))}")
    return bounds[0], bounds[1]


def _parameter_kinds(equation_class: type[Equation]) -> dict[str, Any]:
    with blame_user(equation_class):
        hints, fields = typing.get_type_hints(equation_class), field_kinds(equation_class)
    kinds = {}
    for name, hint in hints.items():
        origin = fields.get(name) or typing.get_origin(hint) or hint
        is_declaration = ClassVar in (hint, origin) or name in typing.get_type_hints(Equation)
        if is_declaration or name.startswith("_"):
            continue
        if name in (*EQUATION_KEYS, "dim") or origin not in _PARAMETER_KINDS:
            raise InputError(
                f"{equation_class.__name__}.{name} cannot be a parameter: a parameter is a float, "
                "int, bool, str, pbp.Field, or a tuple of floats or fields, and is not called "
                "system, bounds, scalars or dim"
            )
        kinds[name] = _PARAMETER_KINDS[origin]
    return kinds


def _spelt_keys(
    table: Mapping[str, Any], equation_class: type[Equation], kinds: Mapping[str, Any]
) -> dict[str, Any]:
    """Explains a key that is unknown only because its class attribute has no type."""
    annotated = typing.get_type_hints(equation_class)
    further = [GAS_CONSTANT] * takes_gas_constant(equation_class)
    for key in table:
        name = match(key, dir(equation_class))
        if not name or name in annotated or name.startswith("_"):
            continue
        value = getattr(equation_class, name)
        if isinstance(value, int | float) and not match(key, (*EQUATION_KEYS, *kinds, *further)):
            kind = "bool" if isinstance(value, bool) else "float"
            raise CaseError(
                (key,),
                f"{equation_class.__name__}.{name} needs a type to be a parameter: "
                f"write `{name}: {kind} = {value}` in the class",
            )
    if equation_class is not Euler and match("eos", table) and not match("eos", kinds):
        raise CaseError(("eos",), 'only system = "euler" takes an equation of state as a formula')
    further += EOS_KEYS if equation_class is Euler else ()
    keys = dict.fromkeys([*EQUATION_KEYS, *kinds, *further])
    return known_keys(table, keys, ALL_HOMES | {name: name for name in TERM_SECTIONS})


def _read_parameters(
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
            if name not in table and is_undeclared(equation_class, name):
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


def _instantiate(
    equation_class: type[Equation], mesh: Mesh, parameters: Mapping[str, Any]
) -> tuple[Equation, Equation]:
    """The equation, and one whose fields are numbers. `check` sees their least and greatest."""
    ranges = {name: _range_of(value, mesh) for name, value in parameters.items()}
    least, greatest = ({name: ends[end] for name, ends in ranges.items()} for end in (0, 1))
    somewhere = _checked(equation_class, mesh.dim, least)
    varying = {name: value for name, value in parameters.items() if _varies(value)}
    if not varying:
        return somewhere, somewhere
    equation = _checked(equation_class, mesh.dim, greatest)
    for name, field in varying.items():
        if name in (*RESERVED_NAMES, *field_names(equation)):
            cause = f"formulas already use this name, so rename it in {equation_class.__name__}"
            raise CaseError((name,), cause)
        # The samples may have missed where it varies, so values beside the least are tried too.
        for value in (greatest[name], *(_nudged(field, least[name], s) for s in (-1, 1))):
            _refuse_derived(somewhere, least, name, value)
    vars(equation).update(varying)
    return equation, somewhere


def _refuse_derived(equation: Equation, given: dict[str, Any], field: str, value: Any) -> None:
    """An attribute that changes with the field would hold its value at one place only."""
    try:
        other = _checked(type(equation), equation.dim, given | {field: value})
    except InputError:
        return
    for name, kept in vars(other).items():
        if name != field and _contents(kept) != _contents(vars(equation).get(name)):
            raise CaseError(
                (field,),
                f"varies with position, so {type(equation).__name__}.{name} cannot be worked out "
                "from it in advance: do that in the methods",
            )


def _contents(value: Any, depth: int = 4) -> Any:
    """The numbers and words in an attribute, in a form that can be compared."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, int | float | str):
        return repr(value)
    if isinstance(value, Mapping):
        value = list(value.values())
    elif cells := getattr(value, "__closure__", None):
        value = [cell.cell_contents for cell in cells]
    is_container = isinstance(value, list | tuple) and depth
    return [_contents(part, depth - 1) for part in value] if is_container else None


def _varies(value: Any) -> bool:
    return any(map(_varies, value)) if isinstance(value, tuple) else isinstance(value, Varying)


def _nudged(field: Any, value: Any, sign: int) -> Any:
    if isinstance(field, tuple):
        return tuple(_nudged(f, v, sign) for f, v in zip(field, value, strict=True))
    return value + sign * _NUDGE * (abs(value) or 1.0) if _varies(field) else value


def _range_of(value: Any, mesh: Mesh) -> tuple[Any, Any]:
    if isinstance(value, tuple):
        ranges = [_range_of(entry, mesh) for entry in value]
        return tuple(ends[0] for ends in ranges), tuple(ends[1] for ends in ranges)
    if not isinstance(value, Varying):
        return value, value
    count = round(_SAMPLES ** (1 / mesh.dim))
    shares = (np.arange(count) + 0.5) / count
    lines = [a + shares * (b - a) for a, b in zip(mesh.lower, mesh.upper, strict=True)]
    samples = np.empty(0)
    with suppress(CaseError):  # a saved case lacks its Python functions; a run tells of others
        samples = values_at(value, np.meshgrid(*lines))
    samples = samples[np.isfinite(samples)]
    return (float(samples.min()), float(samples.max())) if samples.size else (1.0, 1.0)


def _checked(equation_class: type[Equation], dim: int, parameters: dict[str, Any]) -> Equation:
    with blame_user(equation_class):
        try:
            return equation_class(dim, **parameters)
        except ValueError as error:
            name, _, cause = str(error).partition(" ")
            if name not in parameters:
                raise
    raise CaseError((name,), cause)


def check_source_reads_fields(equation: Equation) -> None:
    """Names the field, if that is why the source cannot be compiled."""
    equation = as_declared(equation)
    fields = entries(equation, Varying)
    functions = {entry: 1.0 for entry, field in fields.items() if not field.is_formula}

    def has_source(values: dict[Entry, float]) -> bool:
        return find_own_source(with_values(equation, values))[0] is not None

    for entry in functions if functions and has_source(functions) else ():
        if not has_source({other: 1.0 for other in functions if other != entry}):
            raise CaseError(
                ("equation", entry.name),
                f"{type(equation).__name__}.source reads this field, and so needs it as "
                "a formula, not as a Python function",
            )
