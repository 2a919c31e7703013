"""Expressions as steps that kernels can follow. Their numbers are data, and need no compilation."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pbp.equations.contract import Value
from pbp.solver.terms.sources.symbolic import Expr, in_order
from pbp.tables.table import Table

_CHEAP_EXPONENTS = (0.5, *range(-8, 9))  # lanes need no call of pow for these
_HALF_EXPONENTS = (1.5, 2.5, 3.5)  # as in Sutherland's and Spitzer's laws


def is_nothing(result: Any) -> bool:
    return not isinstance(result, Expr) and result == 0


def _name_of(kind: Any) -> str:
    return kind.outline if isinstance(kind, Table) else str(getattr(kind, "__name__", kind))


class Tape:
    def __init__(
        self, results: Sequence[Any], never_negative: Collection[int] = (), by_roots: bool = False
    ) -> None:
        """A step is the name of an input, or a function with the places of its operands.

        `by_roots` compiles in some more exponents, which saves a call of pow.
        """
        self.numbers: list[float] = []
        self._steps: list[tuple[Any, ...]] = []
        places: dict[int, int] = {}

        def added(*step: Any) -> int:
            self._steps.append(step)
            return len(self._steps) - 1

        def place(operand: Any, is_compiled_in: bool = False) -> int:
            if isinstance(operand, Expr):
                return places[operand.number]
            if is_compiled_in:
                return added("constant", float(operand))
            self.numbers.append(float(operand))
            return added("number", len(self.numbers) - 1)

        for expr in in_order(results):
            if expr.name:
                places[expr.number] = added("input", expr.name)
                continue
            function, (*leading, last) = expr.function, expr.operands
            if function is np.divide and isinstance(last, float) and last:  # a product is faster
                function, last = np.multiply, 1 / last
            if (
                by_roots
                and function is np.power
                and isinstance(last, float)
                and last in _HALF_EXPONENTS
            ):
                base = place(leading[0])
                whole = added(np.power, base, place(last - 0.5, True))
                places[expr.number] = added(np.multiply, whole, added(np.sqrt, base))
                continue
            is_cheap = function is np.power and isinstance(last, float)
            operands = [*map(place, leading), place(last, is_cheap and last in _CHEAP_EXPONENTS)]
            places[expr.number] = added(function, *operands)
            if expr.number in never_negative:  # round-off may miss its bound on either side
                places[expr.number] = added(np.maximum, places[expr.number], place(0.0, True))
        self._results = [place(result, is_nothing(result)) for result in results]

    @property
    def outline(self) -> str:
        steps = [(_name_of(kind), *operands) for kind, *operands in self._steps]
        return repr((steps, self._results))

    def __call__(self, number: Callable[[int], Value], given: Mapping[str, Value]) -> list[Value]:
        leaves: dict[Any, Any] = {"input": given.get, "number": number, "constant": float}
        values: list[Value] = []
        for kind, *operands in self._steps:
            is_leaf = isinstance(kind, str)
            values.append(
                leaves[kind](*operands) if is_leaf else kind(*(values[n] for n in operands))
            )
        return [values[n] for n in self._results]
