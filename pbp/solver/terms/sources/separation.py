"""Writing a term as a sum of products, whose first factors read only some of the inputs."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pbp.mesh.cells import Mesh
from pbp.method.intervals import Interval, as_interval
from pbp.solver.terms.sources.terms import LOGIC, Program, Term, as_number, identity_of, in_order

_MOST_PRODUCTS = 12  # that multiplying out may give, since each costs memory in every cell
_LARGEST_EXPONENT = 300.0  # of a factor of an exponential: their product must not overflow


class Product(NamedTuple):
    """where(guard, first·second, 0). A factor that is None is 1."""

    first: Any  # a term
    second: Any  # a term or a number
    guard: Term | None = None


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
        if known := alike.get(key := (identity_of(product.first), identity_of(product.guard))):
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


class Separation:
    """First factors read only the `names`. What cannot be separated stays in a second factor."""

    def __init__(self, results: Sequence[Any], names: Collection[str], is_moderate: Any) -> None:
        """`is_moderate` tells whether a term's exponential may be a factor of its own."""
        self._names, self._sums = frozenset(names), dict[int, Sum]()
        self._is_moderate: Callable[[Any], bool] = is_moderate
        for term in in_order(results):
            if self._is_mixed(term) and not term.is_test:
                products = self._of_call(term)
                self._sums[term.number] = [Product(None, term)] if products is None else products
        self.sums = [self._of(result) for result in results]

    def _is_mixed(self, term: Term) -> bool:
        return bool(term.reads & self._names and term.reads - self._names)

    def _of(self, operand: Any) -> Sum:
        if isinstance(operand, Term) and self._is_mixed(operand):
            return self._sums[operand.number]
        if isinstance(operand, Term) and operand.reads <= self._names:
            return [Product(operand, None)]
        return _collected([Product(None, operand)])

    def _of_call(self, term: Term) -> Sum | None:
        function, operands = term.function, term.operands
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

    def _chosen(self, test: Term, then: Sum, otherwise: Sum, most: int) -> Sum | None:
        if len(then) + len(otherwise) > most:
            return None
        if test.reads <= self._names:
            return _collected(
                [
                    *(a._replace(first=np.where(test, or_one(a.first), 0.0)) for a in then),
                    *(b._replace(first=np.where(test, 0.0, or_one(b.first))) for b in otherwise),
                ]
            )
        if not (self._is_mixed(test) and test.function in LOGIC):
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
            if guard is not None or (first is not None and isinstance(second, Term)):
                return None
            if first is None:
                seconds.append(or_one(second))
            else:
                firsts.append(first * or_one(second))
        a, b = as_number(sum(firsts)), as_number(sum(seconds))
        if not (isinstance(a, Term) and self._is_moderate(a) and self._is_moderate(b)):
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

    return Separation(results, names, is_moderate).sums


def second_factors(sums: Iterable[Sum]) -> list[Term]:
    """Each with its guard, and each once."""
    found = (
        second if guard is None else np.where(guard, or_one(second), 0.0)
        for products in sums
        for _, second, guard in products
    )
    return list({term.number: term for term in found if isinstance(term, Term)}.values())


def first_factors(sums: Iterable[Sum]) -> list[Term]:
    """Each once."""
    found = (product.first for products in sums for product in products)
    return list({term.number: term for term in found if term is not None}.values())
