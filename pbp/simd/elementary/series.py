"""Constants and polynomials, worked out in exact arithmetic so that every machine gets the same."""

import math
from collections.abc import Callable, Sequence
from decimal import Context
from fractions import Fraction
from typing import Any

LN2, LN10 = (Fraction(Context(prec=50).ln(n)) for n in (2, 10))
PI = Fraction("3.14159265358979323846264338327950288419716939937511")

_FURTHER_TERMS = 16  # of a Taylor series; the rest change no coefficient


def pieces(number: Fraction, *places: int) -> list[float]:
    """Doubles that add up to it. The first ones end at these binary places: short, so that their
    products with whole numbers are exact."""
    found = []
    for place in places:
        found.append(round(number * 2**place) / 2**place)
        number -= Fraction(found[-1])
    return [*found, float(number)]


def economised(
    taylor: Callable[[int], Fraction], low: float, high: float, count: int
) -> list[float]:
    """`count` coefficients for the series Σ taylor(n) xⁿ on [low, high], from the constant up.

    They are its remainder on division by the interval's Chebyshev polynomial. That interpolates
    at the Chebyshev nodes, and so has nearly the least maximal error.
    """
    middle, radius = (Fraction(high) + Fraction(low)) / 2, (Fraction(high) - Fraction(low)) / 2
    before: list[Any] = [2]
    divisor: list[Any] = [-middle, 1]
    for _ in range(count - 1):  # the recurrence of the monic polynomials
        terms = zip([0, *divisor], [*divisor, 0], [*before, 0, 0], strict=True)
        before, divisor = divisor, [a - middle * b - radius**2 / 4 * c for a, b, c in terms]
    series = list(map(taylor, range(count + _FURTHER_TERMS)))
    while len(series) > count:
        leading = series.pop()
        for n in range(count):
            series[n - count] -= leading * divisor[n]
    return list(map(float, series))


def over_factorial(n: int) -> Fraction:
    return Fraction(1, math.factorial(n))


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """By Estrin's scheme, whose chains of dependent operations are shorter than Horner's."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [a + b * x for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return polynomial([*pairs, *coefficients[2 * len(pairs) :]], x * x)
