"""Stand-ins for a state, which show whether two methods compute the same at every state.

Each is a sum of products of integer powers. Whatever has no such form, as a root or a choice,
is an unknown that equals only the same call. So equal sums prove that two functions are equal.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

_Powers = frozenset[tuple[object, int]]  # unknowns, each with its exponent
_Untyped: Any = object  # as a base, since NumPy's stubs do not know that its functions take these
_ROUND_OFF = 2.0**-48  # of a coefficient
_MOST_PRODUCTS, _HIGHEST_POWER = 4096, 8


class Polynomial(np.lib.mixins.NDArrayOperatorsMixin, _Untyped):
    """Its exponents may be negative."""

    def __init__(self, terms: Iterable[tuple[_Powers, float]]) -> None:
        self.terms: dict[_Powers, float] = {}
        for powers, coefficient in terms:
            total = self.terms.pop(powers, 0.0) + coefficient
            if not math.isfinite(total) or abs(total) > _ROUND_OFF * abs(coefficient):
                self.terms[powers] = total

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *operands: Any, **__: Any) -> Any:
        rule = _RULES.get(ufunc)
        return rule(*map(_as_polynomial, operands)) if rule else _call(ufunc, *operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        if function in (np.zeros_like, np.ones_like):
            return function(0.0).item()
        return _call((function, *options), *operands, *options.values())

    def __bool__(self) -> bool:
        raise TypeError("a state is neither true nor false")


def unknown() -> Polynomial:
    return Polynomial([(frozenset([(object(), 1)]), 1.0)])


def _call(function: object, *operands: Any) -> Polynomial:
    name = function, *(frozenset(_as_polynomial(each).terms.items()) for each in operands)
    return Polynomial([(frozenset([(name, 1)]), 1.0)])


def are_equal(first: Any, second: Any) -> bool:
    return not (_as_polynomial(first) - _as_polynomial(second)).terms


def _as_polynomial(value: Any) -> Polynomial:
    return value if isinstance(value, Polynomial) else Polynomial([(frozenset(), float(value))])


def _joined(first: _Powers, second: _Powers) -> _Powers:
    exponents = Counter(dict(first))
    exponents.update(dict(second))
    return frozenset(power for power in exponents.items() if power[1])


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first.terms) * len(second.terms) > _MOST_PRODUCTS:
        return _call(np.multiply, first, second)
    return Polynomial(
        (_joined(p, q), a * b) for p, a in first.terms.items() for q, b in second.terms.items()
    )


def _reciprocal(value: Polynomial) -> Polynomial:
    if len(value.terms) != 1:
        return _call(np.reciprocal, value)
    ((powers, coefficient),) = value.terms.items()
    return Polynomial([(frozenset((base, -n) for base, n in powers), 1 / coefficient)])


def _power(base: Polynomial, exponent: Polynomial) -> Polynomial:
    n = exponent.terms.get(frozenset(), 0.0)
    if any(exponent.terms) or not n.is_integer() or abs(n) > _HIGHEST_POWER:
        return _call(np.power, base, exponent)
    factor = base if n > 0 else _reciprocal(base)
    return reduce(_product, [factor] * int(abs(n)), _as_polynomial(1))


_RULES: dict[Any, Callable[..., Polynomial]] = {
    np.add: lambda a, b: Polynomial([*a.terms.items(), *b.terms.items()]),
    np.subtract: lambda a, b: a + -b,
    np.positive: lambda a: a,
    np.negative: lambda a: -1 * a,
    np.multiply: _product,
    np.square: lambda a: a * a,
    np.divide: lambda a, b: a * _reciprocal(b),
    np.reciprocal: _reciprocal,
    np.power: _power,
    np.float_power: _power,
}
