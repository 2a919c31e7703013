"""What can be read in two plausible ways, in a case that is otherwise valid."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from pbp.case.equation_section import EquationSection
from pbp.equations.contract import as_declared
from pbp.equations.parameters import Varying
from pbp.equations.user.mistakes import misspelt_members
from pbp.equations.user.own_source import find_own_source
from pbp.errors import InputError
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, Key
from pbp.inputs.sections import KEY_HOMES
from pbp.mesh.cells import AXIS_NAMES
from pbp.names import fold, quote, shorten

_MOST_AMBIGUITIES = 20
_CELL_SIZES = tuple(f"d{axis}" for axis in AXIS_NAMES)
_POWER_OF_E = r"(?<![\w.])e\s*(\^|\*\*)(?!\s*2(?![\w.]))"  # e^2 is rarely meant as exp(2)


class _Use(NamedTuple):
    """A name in a formula, and what it was read as."""

    key: Key  # of the formula, or of the one that needs the constant in which the name stands
    place: str  # the formula or the constant, for a message
    text: str
    typed: str
    name: str

    def error(self, cause: str) -> CaseError:
        return CaseError(
            self.key, f"{quote(self.typed)} in {self.place} {quote(self.text)} {cause}"
        )


def find_ambiguities(
    scope: Scope, equation: EquationSection, given_keys: Collection[str]
) -> tuple[CaseError, ...]:
    """Once every section has been read. The case sets `given_keys`, of `KEY_HOMES`."""
    uses = list(_uses(scope))
    ambiguities = chain(
        _unused_members(equation),
        _rival_parameters(scope, equation, uses),
        _other_symbols(scope, uses),
        _misplaced_keys(scope, given_keys),
        _rival_euler_numbers(scope, uses),
        _idle_time(scope, uses),
    )
    return tuple(islice(ambiguities, _MOST_AMBIGUITIES))


def refuse_ambiguities(ambiguities: Sequence[CaseError]) -> None:
    if ambiguities:
        raise CaseError(ambiguities[0].key, ambiguities[0].cause)


def _unused_members(equation: EquationSection) -> Iterator[CaseError]:
    key, equation_class = ("equation", "system"), type(as_declared(equation.instance))
    for note in misspelt_members(equation_class):
        yield CaseError(key, f"{note} A helper's name starts with _")
    if flaw := find_own_source(equation.instance)[1]:
        yield CaseError(key, f"{equation_class.__name__}.source cannot act as a source: {flaw}")


def _uses(scope: Scope) -> Iterator[_Use]:
    """Those of a constant are given once for each section that needs it."""
    seen = set()
    for key, formula in scope.formulas:
        if key[:1] == ("constants",):  # only checked, since nothing needs it
            continue
        for constant, (expression, meanings) in [
            ("", formula.last_step),
            *formula.constants.items(),
        ]:
            if constant and (key[:1], constant) in seen:
                continue
            seen.add((key[:1], constant))
            place = f"the constant {shorten(constant)} =" if constant else "the formula"
            for typed, name in meanings.items():
                yield _Use(key, place, expression.text, typed, name)


def _describe(name: str, scope: Scope) -> str:
    if name in scope.constants:
        return f"the constant {shorten(name)}"
    if name in AXIS_NAMES:
        return f"the coordinate {name}"
    if name in scope.numbers:
        kind = "the cell size" if name in _CELL_SIZES else "the equation's parameter"
        return f"{kind} {name} = {scope.numbers[name]:g}"
    return "the time" if name == "t" else f"the variable {name}"


def _is_other_symbol(first: str, second: str) -> bool:
    """Letter case tells symbols apart (T and t, P0 and p0, Dx and dx), but not words, nor pi."""
    symbols = [re.split(r"[_\d]", name)[0] for name in (first, second)]
    return symbols[0] != symbols[1] and len(symbols[0]) <= 2 and fold(first) != "pi"


def _other_symbols(scope: Scope, uses: list[_Use]) -> Iterator[CaseError]:
    spellings = {(use.text, use.typed) for use in uses}
    for use in uses:
        if use.typed == use.name or not _is_other_symbol(use.typed, use.name):
            continue
        # X is a coordinate, except beside x, or in a source, where it may be a mass fraction.
        is_plain = use.key[:1] != ("source",) and (use.text, use.name) not in spellings
        if not (is_plain and use.name in (*AXIS_NAMES, *_CELL_SIZES)):
            yield use.error(
                f"is not defined; define it in [constants], or write {shorten(use.name)} for "
                f"{_describe(use.name, scope)}"
            )


def _misplaced_keys(scope: Scope, given_keys: Collection[str]) -> Iterator[CaseError]:
    for constant in scope.constants:
        key = fold(constant)
        if constant not in scope.used_constants and key in KEY_HOMES and key not in given_keys:
            home = KEY_HOMES[key]
            yield CaseError(
                ("constants", constant),
                f"no formula uses it, and it does not set {home}.{key}; move it to [{home}], "
                "or remove it",
            )


def _rival_parameters(
    scope: Scope, equation: EquationSection, uses: list[_Use]
) -> Iterator[CaseError]:
    """Constants with the name of one of the equation's parameters, and another value."""
    read = {use.name for use in uses}
    for parameter, value in equation.values.items():
        taken = {use.name for use in uses if use.key[:2] == ("equation", parameter)}
        for constant in scope.constants:
            if isinstance(value, str) or fold(constant) != fold(parameter):
                continue
            is_told_apart = _is_other_symbol(constant, parameter) or {constant, parameter} <= read
            if constant != parameter and is_told_apart:  # such as a circulation Gamma
                continue
            sections = {use.key[0] for use in uses if use.name == constant}
            if sections == {"source"} and parameter in equation.omitted and value == 0:
                continue  # the source stands in for a term that is off
            number = _value_of(constant, scope)
            if isinstance(value, Varying):
                agrees = value.given.strip() in (constant, scope.constants[constant].text)
            elif isinstance(value, tuple):  # a speed, from which the components follow
                numbers = [entry for entry in value if not isinstance(entry, Varying)]
                agrees = constant in taken or _is_among(number, *numbers, math.hypot(*numbers))
            else:
                agrees = _is_among(number, value)
            if not agrees:
                given = quote(scope.constants[constant].text) if number is None else _digits(number)
                yield CaseError(
                    ("constants", constant),
                    f"is {given}, but equation.{parameter} is {_digits(value)}; write "
                    f'{parameter} = "{constant}" in [equation] to make them one, or else rename '
                    "the constant",
                )


def _value_of(constant: str, scope: Scope) -> float | None:
    """None if it varies."""
    try:
        return scope.unrecorded().number(constant)
    except InputError:
        return None


def _is_among(number: float | None, *values: float) -> bool:
    return number is not None and any(math.isclose(number, v, rel_tol=1e-9) for v in values)


def _digits(value: Any) -> str:
    """Enough of them to show any difference that `_is_among` sees."""
    if isinstance(value, Varying):
        return quote(value.given)
    return f"[{', '.join(map(_digits, value))}]" if isinstance(value, tuple) else f"{value:.11g}"


def _rival_euler_numbers(scope: Scope, uses: list[_Use]) -> Iterator[CaseError]:
    """The base of a power looks like Euler's number, and any other `e` like an energy."""
    is_own = "e" in scope.constants or "e" in scope.numbers
    has_unused_energy = "E" in scope.constants and "E" not in scope.used_constants
    for use in (use for use in uses if use.typed == "e"):
        is_base = re.search(_POWER_OF_E, use.text)
        if (
            is_own
            and is_base
            and not math.isclose(_value_of("e", scope) or 0, math.e, rel_tol=1e-3)
        ):
            yield use.error(
                f"may be Euler's number or {_describe('e', scope)}; write exp(...) for the first, "
                "or rename the second"
            )
        elif has_unused_energy and not is_own and not is_base:
            yield use.error(
                "may be Euler's number or the constant E, which no formula uses; write exp(1) or E"
            )


def _idle_time(scope: Scope, uses: list[_Use]) -> Iterator[CaseError]:
    """The time does not pass in [initial], though that may share a moving formula with another."""
    times = [use for use in uses if use.name == "t"]
    if "T" in scope.constants and times and all(use.key[:1] == ("initial",) for use in times):
        yield times[0].error(
            "may be the time, which is time.start here, or the constant T; write that number, or T"
        )
