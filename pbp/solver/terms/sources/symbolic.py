"""A function of position, time and state as a graph of NumPy calls, which can be rearranged.

`separated` writes one as a sum of products, whose first factors read only some of the inputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbp.equations.contract import Value
from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import AXIS_NAMES, Mesh

_LOGIC = (np.logical_and, np.logical_or, np.logical_not)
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
_Untyped: Any = object  # as a base, since NumPy's stubs do not know that its functions take these
_MOST_PRODUCTS = 12  # that multiplying out may give, since each costs memory in every cell
_LARGEST_EXPONENT = 300.0  # of a factor of an exponential: their product must not overflow


class Expr(np.lib.mixins.NDArrayOperatorsMixin, _Untyped):
    """A named input, or a function of expressions and floats. Equal calls give the same one."""

    def __init__(
        self, graph: dict[Any, Expr], function: Any, operands: Sequence[Any], name: str = ""
    ) -> None:
        self.graph, self.function, self.operands, self.name = graph, function, operands, name
        #: Higher than those of its operands.
        self.number = len(graph)
        inputs = (operand.reads for operand in operands if isinstance(operand, Expr))
        #: The names of the inputs that it depends on.
        self.reads: frozenset[str] = frozenset([name] if name else []).union(*inputs)

    @property
    def is_test(self) -> bool:
        return self.function in (*_LOGIC, *_TESTS)

    def input(self, name: str) -> Expr:
        """Another input of the same graph."""
        return self.graph.setdefault(name, Expr(self.graph, None, (), name))

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *operands: Any, **__: Any) -> Any:
        return _call(self.graph, ufunc, operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, __: Any) -> Any:
        return _call(self.graph, function, operands)

    def __bool__(self) -> bool:
        raise TypeError("an expression is neither true nor false")


def _identity(operand: Any) -> Any:
    return ("expr", operand.number) if isinstance(operand, Expr) else operand


def as_number(operand: Any) -> Any:
    if not isinstance(operand, Expr):
        return float(operand)
    return np.where(operand, 1.0, 0.0) if operand.is_test else operand


def _as_test(operand: Any) -> Any:
    if not isinstance(operand, Expr):
        return bool(operand)
    return operand if operand.is_test else np.not_equal(operand, 0.0)


def _is_mask(expr: Expr) -> bool:
    """Whether it is a test as a number, or a product of such."""
    if expr.function is np.multiply:
        return all(isinstance(factor, Expr) and _is_mask(factor) for factor in expr.operands)
    return expr.function is np.where and [*map(_identity, expr.operands[1:])] == [1, 0]


def _unmasked(mask: Expr) -> Any:
    if mask.function is np.multiply:
        return np.logical_and(*map(_unmasked, mask.operands))
    return mask.operands[0]


def _call(graph: dict[Any, Expr], function: Any, given: Sequence[Any]) -> Any:
    if function in _SPELT_OUT:
        return _SPELT_OUT[function](*given)
    if function is np.add and type(given[0]) is int and given[0] == 0:  # the start of a `sum`
        return as_number(given[1])
    if function is np.not_equal and _identity(given[1]) == 0 and _is_mask(given[0]):
        return _unmasked(given[0])
    tests = len(given) if function in _LOGIC else int(function is np.where)
    operands = [*map(_as_test, given[:tests]), *map(as_number, given[tests:])]
    plain = [operand for operand in operands if not isinstance(operand, Expr)]
    if function is np.where and isinstance(operands[0], bool):
        return operands[1 if operands[0] else 2]
    if function in _LOGIC and plain:
        (test,) = (operand for operand in operands if isinstance(operand, Expr))
        return test if plain[0] == (function is np.logical_and) else plain[0]
    if function is np.multiply and plain == [0.0]:
        return 0.0
    key = (function, *map(_identity, operands))
    return graph.setdefault(key, Expr(graph, function, operands))


def inputs(dim: int) -> tuple[list[Expr], Expr]:
    """The coordinates and the time, in a new graph."""
    graph: dict[Any, Expr] = {}
    time = graph["t"] = Expr(graph, None, (), "t")
    return [time.input(axis) for axis in AXIS_NAMES[:dim]], time


def named(coords: Sequence[Value], time: Value, u: Sequence[Value] = ()) -> dict[str, Value]:
    """The inputs' values by their names."""
    state = {f"u{n}": value for n, value in enumerate(u)}
    return {**dict(zip(AXIS_NAMES, coords, strict=False)), "t": time, **state}


def in_order(results: Iterable[Any]) -> list[Expr]:
    """The expressions that the results need, each after its operands."""
    found: dict[int, Expr] = {}
    waiting = list(results)
    while waiting:
        if isinstance(expr := waiting.pop(), Expr) and expr.number not in found:
            found[expr.number] = expr
            waiting += expr.operands
    return [found[number] for number in sorted(found)]


class Program:
    """Evaluates expressions on arrays, intervals or lanes."""

    def __init__(self, results: Sequence[Any]) -> None:
        self.results, self.exprs = results, in_order(results)

    def __call__(self, given: Mapping[str, Value]) -> list[Value]:
        values: dict[int, Value] = {}

        def value(operand: Any) -> Value:
            return values[operand.number] if isinstance(operand, Expr) else np.float64(operand)

        with np.errstate(all="ignore"):  # both branches of a `where` are evaluated
            for expr in self.exprs:
                found = given[expr.name] if expr.name else expr.function(*map(value, expr.operands))
                values[expr.number] = found
        return list(map(value, self.results))

    def at(self, coords: Sequence[Value], time: Value = 0.0) -> list[Value]:
        return self(named(coords, time))


class Product(NamedTuple):
    """where(guard, first·second, 0). A factor that is None is 1."""

    first: Any  # an expression
    second: Any  # an expression or a number
    guard: Expr | None = None


Sum = list[Product]


def _joined(function: Any, a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else function(a, b)


def or_one(factor: Any) -> Any:
    return 1.0 if factor is None else factor


def _collected(products: Iterable[Product]) -> Sum:
    alike: dict[Any, Product] = {}
    for product in products:
        if any(isinstance(factor, float) and factor == 0 for factor in product):
            continue
        if known := alike.get(key := (_identity(product.first), _identity(product.guard))):
            product = product._replace(second=or_one(known.second) + or_one(product.second))
        alike[key] = product
    return list(alike.values())


def _negated(products: Sum) -> Sum:
    return [product._replace(second=-or_one(product.second)) for product in products]


def _multiplied(these: Sum, those: Sum) -> Sum:
    functions = np.multiply, np.multiply, np.logical_and
    return _collected(Product(*map(_joined, functions, a, b)) for a in these for b in those)


def _divided(products: Sum, by: Product) -> Sum:
    def over(factor: Any, divisor: Any) -> Any:
        return factor if divisor is None else or_one(factor) / divisor

    return [Product(over(a.first, by.first), over(a.second, by.second), a.guard) for a in products]


class _Separation:
    """First factors read only the `names`. What cannot be separated stays in a second factor."""

    def __init__(self, results: Sequence[Any], names: Collection[str], is_moderate: Any) -> None:
        """`is_moderate` tells whether an expression's exponential may be a factor of its own."""
        self._names, self._sums = frozenset(names), dict[int, Sum]()
        self._is_moderate: Callable[[Any], bool] = is_moderate
        for expr in in_order(results):
            if self._is_mixed(expr) and not expr.is_test:
                products = self._of_call(expr)
                self._sums[expr.number] = [Product(None, expr)] if products is None else products
        self.sums = [self._of(result) for result in results]

    def _is_mixed(self, expr: Expr) -> bool:
        return bool(expr.reads & self._names and expr.reads - self._names)

    def _of(self, operand: Any) -> Sum:
        if isinstance(operand, Expr) and self._is_mixed(operand):
            return self._sums[operand.number]
        if isinstance(operand, Expr) and operand.reads <= self._names:
            return [Product(operand, None)]
        return _collected([Product(None, operand)])

    def _of_call(self, expr: Expr) -> Sum | None:
        function, operands = expr.function, expr.operands
        sums = [self._of(operand) for operand in operands[function is np.where :]]
        if function is np.positive:
            return sums[0]
        if function is np.negative:
            return _negated(sums[0])
        if function in (np.add, np.subtract):
            return _collected([*sums[0], *(sums[1] if function is np.add else _negated(sums[1]))])
        if function is np.divide and len(sums[1]) == 1 and sums[1][0].guard is None:
            return _divided(sums[0], sums[1][0])
        if function is np.exp:
            return self._exponential(sums[0])
        if function not in (np.multiply, np.where):
            return None
        most = max(_MOST_PRODUCTS, sum(map(len, sums)))
        if function is np.where:
            return self._chosen(operands[0], sums[0], sums[1], most)
        return _multiplied(*sums) if math.prod(map(len, sums)) <= most else None

    def _chosen(self, test: Expr, then: Sum, otherwise: Sum, most: int) -> Sum | None:
        if len(then) + len(otherwise) > most:
            return None
        if test.reads <= self._names:
            return _collected(
                [
                    *(a._replace(first=np.where(test, or_one(a.first), 0.0)) for a in then),
                    *(b._replace(first=np.where(test, 0.0, or_one(b.first))) for b in otherwise),
                ]
            )
        if not (self._is_mixed(test) and test.function in _LOGIC):
            return [
                *_multiplied([Product(None, None, test)], then),
                *_multiplied([Product(None, None, np.logical_not(test))], otherwise),
            ]
        outer, *inner = test.operands
        if test.function is np.logical_not:
            return self._chosen(outer, otherwise, then, most)
        if (nested := self._chosen(inner[0], then, otherwise, most)) is None:
            return None
        branches = (nested, otherwise) if test.function is np.logical_and else (then, nested)
        return self._chosen(outer, *branches, most)

    def _exponential(self, exponent: Sum) -> Sum | None:
        """exp(a + b) = exp(a)·exp(b)."""
        firsts, seconds = [], []
        for first, second, guard in exponent:
            if guard is not None or (first is not None and isinstance(second, Expr)):
                return None
            if first is None:
                seconds.append(or_one(second))
            else:
                firsts.append(first * or_one(second))
        a, b = as_number(sum(firsts)), as_number(sum(seconds))
        if not (isinstance(a, Expr) and self._is_moderate(a) and self._is_moderate(b)):
            return None
        return [Product(np.exp(a), np.exp(b))]


def separated(
    results: Sequence[Any], names: Collection[str], mesh: Mesh, start: float
) -> list[Sum]:
    """For a run on this mesh from this time."""
    box = list(map(Interval, np.array(mesh.lower)[:, None], np.array(mesh.upper)[:, None]))

    def is_moderate(exponent: Any) -> bool:
        try:
            (bounds,) = Program([exponent]).at(box, Interval(np.float64(start), np.float64(np.inf)))
        except (KeyError, TypeError):  # it reads the state, or a function that has no intervals
            return False
        return bool(np.all(as_interval(bounds).high <= _LARGEST_EXPONENT))

    return _Separation(results, names, is_moderate).sums


def second_factors(sums: Iterable[Sum]) -> list[Expr]:
    """Each with its guard, and each once."""
    found = (
        second if guard is None else np.where(guard, or_one(second), 0.0)
        for products in sums
        for _, second, guard in products
    )
    return list({expr.number: expr for expr in found if isinstance(expr, Expr)}.values())


def first_factors(sums: Iterable[Sum]) -> list[Expr]:
    """Each once."""
    found = (product.first for products in sums for product in products)
    return list({expr.number: expr for expr in found if expr is not None}.values())
