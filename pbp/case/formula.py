"""Formulas with their names bound: to constants, to known numbers or to variables."""

import math
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from pbp.case.expression import Expression
from pbp.case.hints import advice_on_name
from pbp.case.keys import Key, current_key
from pbp.equations.contract import Value
from pbp.errors import InputError
from pbp.names import match, quote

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
    last_step: _Step

    def __call__(self, variables: Mapping[str, Value]) -> Value:
        values = {**self._numbers, **variables}

        def evaluate(expression: Expression, meanings: dict[str, str]) -> Value:
            return expression.evaluate({typed: values[name] for typed, name in meanings.items()})

        # Both branches of a where() are evaluated; only the result has to be finite.
        with np.errstate(all="ignore"):
            for name, step in self.constants.items():
                values[name] = evaluate(*step)
            return evaluate(*self.last_step)


@dataclass(frozen=True)
class Scope:
    """The names that a formula may use. A constant is itself a formula, read where it is used."""

    constants: Mapping[str, Expression] = field(default_factory=dict)
    numbers: Mapping[str, float] = field(default_factory=dict)
    variables: tuple[str, ...] = ()
    # What has been read so far. Both are shared with the derived scopes.
    used_constants: set[str] = field(default_factory=set)
    formulas: list[tuple[Key, Formula]] = field(default_factory=list)

    def with_numbers(self, numbers: Mapping[str, float]) -> "Scope":
        return replace(self, numbers={**numbers, **self.numbers})

    def with_variables(self, *variables: str) -> "Scope":
        return replace(self, variables=(*self.variables, *variables))

    def formula(self, value: Any) -> Formula:
        expression = parse(value)
        last_step = expression, self._meanings(expression)
        steps: dict[str, _Step] = {}
        reached = list(last_step[1].values())
        for name in reached:
            if name in self.constants and name not in steps:
                steps[name] = self.constants[name], self._meanings(self.constants[name], name)
                reached.extend(steps[name][1].values())
        self.used_constants.update(steps)
        formula = Formula(
            as_given(value),
            frozenset(reached).intersection(self.variables).difference(steps),
            _in_order(steps),
            {**_BUILT_IN_NUMBERS, **self.numbers},
            last_step,
        )
        if not formula.variables and not math.isfinite(result := float(formula({}))):
            raise InputError(f"must be finite, but {quote(value)} gives {result}")
        self.formulas.append((current_key(), formula))
        return formula

    def number(self, value: Any) -> float:
        return float(replace(self, variables=()).formula(value)({}))

    def _meanings(self, expression: Expression, constant: str | None = None) -> dict[str, str]:
        known = dict.fromkeys([*self.variables, *self.constants, *self.numbers, "pi"])
        meanings = {}
        for typed in dict.fromkeys(expression.names):
            # E is more likely an energy than Euler's number, so e has just one spelling.
            name = typed if typed in _BUILT_IN_NUMBERS else match(typed, known)
            if name is None:
                place = f"the constant {constant} =" if constant else "the formula"
                raise InputError(
                    f"{quote(typed)} in {place} {quote(expression.text)} is not a name that is "
                    f"known here; {advice_on_name(typed, known)}"
                )
            meanings[typed] = name
        return meanings


def _in_order(steps: Mapping[str, _Step]) -> dict[str, _Step]:
    needs = {name: meanings.values() for name, (_, meanings) in steps.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " needs ".join(reversed(error.args[1]))
        raise InputError(f"the constants go round in a circle: {circle}") from None
    return {name: steps[name] for name in order if name in steps}
