"""A function of position, time and state as a graph of NumPy calls, which can be rearranged."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pbp.equations.contract import Value
from pbp.mesh.cells import AXIS_NAMES

LOGIC = (np.logical_and, np.logical_or, np.logical_not)
_TESTS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal, np.isfinite)
# Intervals know fewer functions than kernels do.
_SPELT_OUT: dict[Any, Callable[..., Any]] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.invert: np.logical_not,
    np.fabs: np.absolute,
    np.float_power: np.power,
    np.reciprocal: lambda a: 1.0 / a,
    np.floor_divide: lambda a, b: np.floor(a / b),
    np.clip: lambda a, low, high: np.minimum(np.maximum(a, low), high),
    np.zeros_like: lambda _: 0.0,
    np.ones_like: lambda _: 1.0,
}
_Untyped: Any = object  # as a base, since NumPy's stubs do not know that its functions take terms


class Term(np.lib.mixins.NDArrayOperatorsMixin, _Untyped):
    """A named input, or a function of terms and floats. Equal calls give the same term."""

    def __init__(
        self, graph: dict[Any, Term], function: Any, operands: Sequence[Any], name: str = ""
    ) -> None:
        self.graph, self.function, self.operands, self.name = graph, function, operands, name
        #: Higher than those of its operands.
        self.number = len(graph)
        inputs = (operand.reads for operand in operands if isinstance(operand, Term))
        #: The names of the inputs that it depends on.
        self.reads: frozenset[str] = frozenset([name] if name else []).union(*inputs)

    @property
    def is_test(self) -> bool:
        return self.function in (*LOGIC, *_TESTS)

    def input(self, name: str) -> Term:
        """Another input of the same graph."""
        return self.graph.setdefault(name, Term(self.graph, None, (), name))

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *operands: Any, **__: Any) -> Any:
        return _call(self.graph, ufunc, operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, __: Any) -> Any:
        return _call(self.graph, function, operands)

    def __bool__(self) -> bool:
        raise TypeError("a term is neither true nor false")


def identity_of(operand: Any) -> Any:
    return ("term", operand.number) if isinstance(operand, Term) else operand


def as_number(operand: Any) -> Any:
    if not isinstance(operand, Term):
        return float(operand)
    return np.where(operand, 1.0, 0.0) if operand.is_test else operand


def _as_test(operand: Any) -> Any:
    if not isinstance(operand, Term):
        return bool(operand)
    return operand if operand.is_test else np.not_equal(operand, 0.0)


def _is_mask(term: Term) -> bool:
    """Whether it is a test as a number, or a product of such."""
    if term.function is np.multiply:
        return all(isinstance(factor, Term) and _is_mask(factor) for factor in term.operands)
    return term.function is np.where and [*map(identity_of, term.operands[1:])] == [1, 0]


def _unmasked(mask: Term) -> Any:
    if mask.function is np.multiply:
        return np.logical_and(*map(_unmasked, mask.operands))
    return mask.operands[0]


def _call(graph: dict[Any, Term], function: Any, given: Sequence[Any]) -> Any:
    if function in _SPELT_OUT:
        return _SPELT_OUT[function](*given)
    if function is np.add and type(given[0]) is int and given[0] == 0:  # the start of a `sum`
        return as_number(given[1])
    if function is np.not_equal and identity_of(given[1]) == 0 and _is_mask(given[0]):
        return _unmasked(given[0])
    tests = len(given) if function in LOGIC else int(function is np.where)
    operands = [*map(_as_test, given[:tests]), *map(as_number, given[tests:])]
    plain = [operand for operand in operands if not isinstance(operand, Term)]
    if function is np.where and isinstance(operands[0], bool):
        return operands[1 if operands[0] else 2]
    if function in LOGIC and plain:
        (test,) = (operand for operand in operands if isinstance(operand, Term))
        return test if plain[0] == (function is np.logical_and) else plain[0]
    if function is np.multiply and plain == [0.0]:
        return 0.0
    key = (function, *map(identity_of, operands))
    return graph.setdefault(key, Term(graph, function, operands))


def inputs(dim: int) -> tuple[list[Term], Term]:
    """The coordinates and the time, in a new graph."""
    graph: dict[Any, Term] = {}
    time = graph["t"] = Term(graph, None, (), "t")
    return [time.input(axis) for axis in AXIS_NAMES[:dim]], time


def named(coords: Sequence[Value], time: Value, u: Sequence[Value] = ()) -> dict[str, Value]:
    """The inputs' values by their names."""
    state = {f"u{n}": value for n, value in enumerate(u)}
    return {**dict(zip(AXIS_NAMES, coords, strict=False)), "t": time, **state}


def in_order(results: Iterable[Any]) -> list[Term]:
    """The terms that the results need, each after its operands."""
    found: dict[int, Term] = {}
    waiting = list(results)
    while waiting:
        if isinstance(term := waiting.pop(), Term) and term.number not in found:
            found[term.number] = term
            waiting += term.operands
    return [found[number] for number in sorted(found)]


class Program:
    """Evaluates terms on arrays, intervals or lanes."""

    def __init__(self, results: Sequence[Any]) -> None:
        self.results, self.terms = results, in_order(results)

    def __call__(self, given: Mapping[str, Value]) -> list[Value]:
        values: dict[int, Value] = {}

        def value(operand: Any) -> Value:
            return values[operand.number] if isinstance(operand, Term) else np.float64(operand)

        with np.errstate(all="ignore"):  # both branches of a `where` are evaluated
            for term in self.terms:
                found = given[term.name] if term.name else term.function(*map(value, term.operands))
                values[term.number] = found
        return list(map(value, self.results))

    def at(self, coords: Sequence[Value], time: Value = 0.0) -> list[Value]:
        return self(named(coords, time))
