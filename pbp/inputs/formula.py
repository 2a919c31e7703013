"""Formulas with their names bound: to [constants], to known numbers or to variables."""

import math
import re
import sys
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pbp.equations.contract import Value
from pbp.errors import InputError
from pbp.inputs.expression import LOGIC_WORDS, NOISE, Expression
from pbp.inputs.keys import CaseError, Key, as_table, current_key, under
from pbp.mesh.cells import AXIS_NAMES, Mesh, cell_noise
from pbp.names import fold, match, quote, shorten, suggest
from pbp.tables.lookups import Tracked, applied
from pbp.tables.table import Table

MAX_CONSTANTS = 200
RESERVED_NAMES = ("x", "y", "z", "t", "dx", "dy", "dz", "pi")
_BUILT_IN_NUMBERS = {"pi": math.pi, "e": math.e}
_PLAIN_NUMBER = r" *[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)? *"
_Step = tuple[Expression, dict[str, str]]  # with the meaning of each name as it was typed


def parse(value: Any) -> Expression:
    """A number or a formula, as it stands in a case."""
    if isinstance(value, str):
        return Expression(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected a number or a formula, not {quote(value)}")
    if abs(value) > sys.float_info.max or math.isnan(value):
        raise InputError(f"must be finite, not {quote(value)}")
    return Expression(repr(float(value)))


def as_given(value: float | str) -> float | str:
    """The number, even if it was quoted, or else the formula's text."""
    is_formula = isinstance(value, str) and not re.fullmatch(_PLAIN_NUMBER, value)
    return value if is_formula else float(value)


@dataclass(frozen=True)
class Formula:
    """A function of the `variables` that it really uses."""

    given: float | str
    variables: frozenset[str]
    constants: Mapping[str, _Step]  # each after those that it needs
    _numbers: Mapping[str, float]
    _fixed: Mapping[str, float]  # the values of the constants that do not vary
    last_step: _Step
    _mesh: Mesh | None = None
    _calls: Mapping[str, Table] = field(default_factory=dict)  # by their keys in expressions

    @property
    def tables(self) -> dict[str, Table]:
        """Those that it calls, itself or through constants."""
        return {table.name: table for table in self._calls.values()}

    @property
    def uses_noise(self) -> bool:
        return any(NOISE in meanings for _, meanings in (self.last_step, *self.constants.values()))

    def __call__(self, variables: Mapping[str, Value]) -> Value:
        """On numbers and arrays, a point that a table lacks raises TableMiss."""
        values: dict[str, Any] = {**self._numbers, **variables}
        if self._mesh:
            coords = [variables.get(axis) for axis in AXIS_NAMES[: self._mesh.dim]]
            values[NOISE] = partial(cell_noise, self._mesh, coords)
        calls = {key: partial(applied, table) for key, table in self._calls.items()}
        if calls:
            values |= {name: Tracked(value) for name, value in variables.items()}
            values |= {NOISE: partial(applied, values[NOISE])} if self._mesh else {}

        def evaluate(expression: Expression, meanings: dict[str, str]) -> Any:
            return expression.evaluate({typed: values[n] for typed, n in meanings.items()} | calls)

        # Both branches of a where() are evaluated; only the result has to be finite.
        with np.errstate(all="ignore"):
            for name, step in self.constants.items():
                values[name] = self._fixed[name] if name in self._fixed else evaluate(*step)
            result = evaluate(*self.last_step)
            if not isinstance(result, Tracked):
                return result
            return result.settled({name: variables[name] for name in _in_order(self.variables)})


def _in_order(names: Collection[str]) -> list[str]:
    """The position, the time, and then the others."""
    return [*filter(names.__contains__, RESERVED_NAMES), *sorted(set(names) - {*RESERVED_NAMES})]


@dataclass(frozen=True)
class Scope:
    """The names that a formula may use. A constant is itself a formula, read where it is used."""

    constants: Mapping[str, Expression] = field(default_factory=dict)
    numbers: Mapping[str, float] = field(default_factory=dict)
    variables: tuple[str, ...] = ()
    mesh: Mesh | None = None
    tables: Mapping[str, Table] = field(default_factory=dict)
    # What has been read so far. Both are shared with the derived scopes.
    used_constants: set[str] = field(default_factory=set)
    formulas: list[tuple[Key, Formula]] = field(default_factory=list)
    # Each constant is worked out once in a scope, however many formulas need it.
    _bound: dict[str, Formula] = field(default_factory=dict, init=False)
    _fixed: dict[str, float] = field(default_factory=dict, init=False)

    def with_numbers(self, numbers: Mapping[str, float]) -> "Scope":
        return replace(self, numbers={**numbers, **self.numbers})

    def with_tables(self, tables: Mapping[str, Table]) -> "Scope":
        return replace(self, tables=tables)

    def with_cell_sizes(self, mesh: Mesh) -> "Scope":
        sizes = zip(AXIS_NAMES, mesh.spacing, strict=False)
        return replace(self, mesh=mesh).with_numbers({f"d{axis}": width for axis, width in sizes})

    def with_formulas(self, formulas: Mapping[str, Expression]) -> "Scope":
        """They serve as constants that need not be used."""
        self.used_constants.update(formulas.keys() - self.constants.keys())
        return replace(self, constants={**formulas, **self.constants})

    def with_variables(self, *variables: str) -> "Scope":
        return replace(self, variables=(*self.variables, *variables))

    def with_place_and_time(self) -> "Scope":
        assert self.mesh
        return self.with_variables(*AXIS_NAMES[: self.mesh.dim], "t")

    def with_state(self, names: Sequence[str]) -> "Scope":
        """For a source, in which no name may stand for both a constant and a part of the state."""
        for name in filter(self.constants.__contains__, names):
            cause = "is a variable of the state in [source]; choose another name"
            raise CaseError(("constants", name), cause)
        return self.with_place_and_time().with_variables(*names)

    def unrecorded(self) -> "Scope":
        """For a trial reading, which leaves no trace in what has been read so far."""
        return replace(self, used_constants=set(), formulas=[])

    def formula(self, value: Any) -> Formula:
        expression = parse(value)
        formula = self._bind(as_given(value), expression)
        self.used_constants.update(formula.constants)
        if not formula.variables and not math.isfinite(result := float(formula({}))):
            raise InputError(f"must be finite, but {quote(value)} gives {result}")
        self.formulas.append((current_key(), formula))
        return formula

    def number(self, value: Any) -> float:
        scope = replace(self, variables=()) if self.variables else self
        return float(scope.formula(value)({}))

    def _bind(
        self, given: float | str, expression: Expression, path: tuple[str, ...] = ()
    ) -> Formula:
        """`path` has the constants that lead to this expression, ending with its own."""
        calls = self.tables_in(expression)
        meanings = self._meanings(expression, path[-1] if path else None)
        steps: dict[str, _Step] = {}
        variables: set[str] = set()
        for typed, name in meanings.items():
            needed: Collection[str] = ()
            if name in self.constants:
                constant = self._constant(name, path)
                steps.update({**constant.constants, name: constant.last_step})
                calls.update(constant._calls)
                needed = constant.variables
            elif name == NOISE:
                needed = [axis for axis in AXIS_NAMES if axis in self.variables]
            elif name in self.variables:
                needed = [name]
            if needed and typed in expression.names_in_seeds:
                raise InputError(
                    f"the seed of random is one number for all cells, but {quote(typed)} varies, "
                    f"in the formula {quote(expression.text)}"
                )
            variables.update(needed)
        numbers = {**_BUILT_IN_NUMBERS, **self.numbers}
        last_step = expression, meanings
        varying = frozenset(variables)
        return Formula(given, varying, steps, numbers, self._fixed, last_step, self.mesh, calls)

    def tables_in(self, expression: Expression) -> dict[str, Table]:
        counts = {name: len(table.ranges) for name, table in self.tables.items()}
        return {key: self.tables[name] for key, name in expression.match_calls(counts).items()}

    def _constant(self, name: str, path: tuple[str, ...]) -> Formula:
        if name in path:
            circle = " needs ".join([*path[path.index(name) :], name])
            raise InputError(f"the constants go round in a circle: {shorten(circle, 300)}")
        if name not in self._bound:
            expression = self.constants[name]
            formula = self._bound[name] = self._bind(expression.text, expression, (*path, name))
            if not formula.variables:
                self._fixed[name] = np.float64(formula({}))
        return self._bound[name]

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in dict.fromkeys([*self.variables, *self.constants, *self.numbers, "pi"]):
            groups.setdefault(fold(name), []).append(name)
        return groups

    def _meanings(self, expression: Expression, constant: str | None) -> dict[str, str]:
        meanings = {}
        for typed in dict.fromkeys(expression.names):
            alike = self._by_folded_name.get(fold(typed), [])
            # E is more likely an energy than Euler's number, so e has just one spelling.
            name = typed if typed in _BUILT_IN_NUMBERS else match(typed, alike)
            if typed == NOISE and self.mesh and AXIS_NAMES[0] in self.variables:
                name = NOISE
            if name is None:
                known = [name for group in self._by_folded_name.values() for name in group]
                place = f"the constant {shorten(constant)} =" if constant else "the formula"
                raise InputError(
                    f"{quote(typed)} in {place} {quote(expression.text)} is not a name that is "
                    f"known here; {_advice_on_name(typed, known)}"
                )
            meanings[typed] = name
        return meanings


def _advice_on_name(typed: str, known: Collection[str]) -> str:
    if fold(typed) in ("none", "null"):
        return "to remove a key, leave it out, or give --set KEY= with no value"
    if typed == NOISE:
        return "it has a value for each cell, so it needs a formula of position"
    if typed.endswith(")"):
        if any(name.endswith(")") for name in known):
            return "a derivative is of a primitive or conserved variable, along an axis of the mesh"
        return "derivatives serve output.fields and output.integrals only"
    return suggest(typed, known)


def read_name(typed: str, taken: Collection[str], kind: str) -> str:
    # The parser of formulas normalises names in the same way.
    name = unicodedata.normalize("NFKC", typed.strip()).replace("-", "_")
    if not name.isidentifier():
        raise InputError("a name has letters, digits and _, and starts with no digit")
    if name in RESERVED_NAMES or name.lower() in LOGIC_WORDS:
        raise InputError("formulas already use this name; choose another")
    if name in taken:
        raise InputError(f"repeats the {kind} {quote(name)} in another spelling; keep one")
    return name


def read_constants(table: Any) -> dict[str, Expression]:
    if len(as_table(table)) > MAX_CONSTANTS:
        raise InputError(f"there may be at most {MAX_CONSTANTS} constants, not {len(table)}")
    constants: dict[str, Expression] = {}
    for typed, value in table.items():
        with under(typed):
            name = read_name(typed, constants, "constant")
            # A resolved case has inf for a constant that was "1e999".
            is_infinite = isinstance(value, float) and math.isinf(value)
            constants[name] = parse(str(value).replace("inf", "1e999") if is_infinite else value)
    return constants


def check_constants(scope: Scope) -> None:
    """Find the mistakes in those constants that no formula has used."""
    used = set(scope.used_constants)
    for name in scope.constants:
        if name not in scope.used_constants:
            with under(name):
                scope.formula(name)
    scope.used_constants.intersection_update(used)
