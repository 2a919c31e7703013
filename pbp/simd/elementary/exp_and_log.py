"""Exponentials, logarithms, powers and roots.

exp(x) = 2ᵏ exp(r) with |r| ≤ ln(2)/2, and log(2ᵉ m) = e ln(2) + 2 atanh(s) with s = (m-1)/(m+1).
A pair (high, low) stands for its sum, which has more digits than a double.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np

from pbp.simd.elementary.floating import (
    ROUNDER,
    cancelling,
    exact_product,
    exact_sum,
    exponent_and_mantissa,
    is_positive_normal,
    leading_bits,
    mostly,
    scaled,
)
from pbp.simd.elementary.series import LN2, LN10, economised, over_factorial, pieces, polynomial
from pbp.simd.lanes import Lanes, as_lanes, where

_LN2_HIGH, _LN2_LOW = pieces(LN2, 42)
_PER_LN2 = float(1 / LN2)
_MOST_K = 1021  # below it, 2ᵏ exp(r) is a normal number
_WHOLE_RANGE = 750  # of x; beyond it exp(x) is 0 or infinite
_MOST_R, _MOST_S_SQUARED = 0.348, 0.0295
_MOST_AMPLIFICATION = 2.0  # of |y s|, by which x**y magnifies the errors of the series in s


def _exp_tail(r: Lanes, count: int = 10) -> Lanes:
    """exp(r) - 1 - r"""
    series = economised(lambda n: over_factorial(n + 2), -_MOST_R, _MOST_R, count)
    return r * r * polynomial(series, r)


def _exp_near_zero(r: Lanes) -> Lanes:
    return 1 + (r + _exp_tail(r))


def _zero_or_infinity(logarithm: Lanes) -> Lanes:
    """By its sign. A NaN stays."""
    return where(logarithm < 0, 0.0, logarithm + math.inf)


def _scaled_to_any_size(value: Lanes, k: Lanes, logarithm: Lanes) -> Lanes:
    """value 2ᵏ, in two steps as 2ᵏ may be no double. The result's logarithm tells if it is one."""
    half = 0.5 * k + ROUNDER
    result = scaled(value, half) * scaled(1.0, k - (half - ROUNDER) + ROUNDER)
    return where(abs(logarithm) < _WHOLE_RANGE, result, _zero_or_infinity(logarithm))


def exp(x: Lanes) -> Lanes:
    rounded = x * _PER_LN2 + ROUNDER
    k = rounded - ROUNDER
    value = _exp_near_zero(x - k * _LN2_HIGH - k * _LN2_LOW)
    return mostly(abs(k) < _MOST_K, scaled(value, rounded), _scaled_to_any_size, value, k, x)


def expm1(x: Lanes) -> Lanes:
    rounded = x * _PER_LN2 + ROUNDER
    k, power = rounded - ROUNDER, scaled(1.0, rounded)
    high, low = x - k * _LN2_HIGH, k * -_LN2_LOW
    total, error = exact_sum(power - 1, power * high)
    result = total + (error + power * (low + _exp_tail(high + low, 11)))
    return mostly(abs(x) < 36, np.copysign(result, x), lambda x: np.exp(x) - 1, x)


def _tanh_coefficients(count: int) -> list[Fraction]:
    """Of x, x³, x⁵ and so on, from tanh' = 1 - tanh²."""
    found = [Fraction(1)]
    for n in range(1, count):
        square = sum(a * b for a, b in zip(found, found[::-1], strict=True))
        found.append(Fraction(-square, 2 * n + 1))
    return found


def tanh(x: Lanes) -> Lanes:
    size, z, edge = abs(x), x * x, 0.625
    series = economised(lambda n: _tanh_coefficients(n + 2)[-1], 0, edge**2, 12)
    near_zero = size + size * z * polynomial(series, z)
    beyond = 1 - 2 / (np.exp(2 * np.minimum(20.0, size)) + 1)
    return np.copysign(where(size < edge, near_zero, beyond), x)


def _atanh_series(z: Lanes, first: int, count: int) -> Lanes:
    """2 atanh(s) from the term in s**first on, over that power, with z = s²."""
    series = economised(lambda n: Fraction(2, 2 * n + first), 0, _MOST_S_SQUARED, count)
    return polynomial(series, z)


def _quotient(m: Lanes) -> tuple[Lanes, Lanes]:
    """s, and the remainder of its division."""
    s = (m - 1) / (m + 1)
    return s, cancelling(-s, m - 1, m - 1 - 2 * s)


def _log_pair(e: Lanes, m: Lanes) -> tuple[Lanes, Lanes]:
    """log(2ᵉ m), to about 2⁻⁵⁶ |s|."""
    s, remainder = _quotient(m)
    high, low = exact_sum(as_lanes(e * _LN2_HIGH), 2 * s)
    z = s * s
    return high, low + e * _LN2_LOW + remainder * (1 - s) + s * z * _atanh_series(z, 3, 7)


def _precise_log_pair(e: Lanes, m: Lanes) -> tuple[Lanes, Lanes]:
    """To about 2⁻⁶⁴ of its value: the term in s³ is a pair too."""
    s, remainder = _quotient(m)
    z, z_low = exact_product(s, s)
    cube, cube_low = exact_product(z, s)
    factor, factor_low = pieces(Fraction(2, 3), 53)
    term, term_low = exact_product(cube, factor)
    rest = factor_low + z * _atanh_series(z, 5, 8)
    of_mantissa, first_low = exact_sum(2 * s, term)
    high, low = exact_sum(e * _LN2_HIGH, of_mantissa)
    low += first_low + term_low + remainder / (1 + s) + (cube_low + z_low * s) * (factor + rest)
    return high, low + e * _LN2_LOW + cube * rest


def _with_log_limits(x: Lanes, value: Lanes) -> Lanes:
    """The value, but log(x) where that is not finite."""
    return where(x > 0, where(x < math.inf, value, x), where(x == 0, -math.inf, math.nan))


def _logarithm(formula: Callable[[Lanes, Lanes], Lanes], x: Lanes) -> Lanes:
    def of_any(x: Lanes) -> Lanes:
        return _with_log_limits(x, formula(*exponent_and_mantissa(x, any_size=True)))

    usual = formula(*exponent_and_mantissa(x, any_size=False))
    return mostly(is_positive_normal(x), usual, of_any, x)


def _natural(e: Lanes, m: Lanes) -> Lanes:
    """With f = m - 1, which is exact, 2s = f - s f: the error of s then counts for little."""
    f, s = m - 1, (m - 1) / (m + 1)
    z = s * s
    return e * _LN2_HIGH + (f + (e * _LN2_LOW + s * (z * _atanh_series(z, 3, 7) - f)))


def _to_base(log_of_base: Fraction, e: Lanes, m: Lanes) -> Lanes:
    """Rounded so closely that whole powers of the base give whole numbers."""
    (high, low), (factor, factor_low) = _log_pair(e, m), pieces(1 / log_of_base, 52)
    product, error = exact_product(high, factor)
    return product + (error + high * factor_low + low * factor)


log = partial(_logarithm, _natural)
log2 = partial(_logarithm, partial(_to_base, LN2))
log10 = partial(_logarithm, partial(_to_base, LN10))


def log1p(x: Lanes) -> Lanes:
    u = x + 1
    high, low = _log_pair(*exponent_and_mantissa(u, any_size=False))
    return _with_log_limits(u, np.copysign(high + (low + (x - (u - 1)) / u), x))


def _exp_of_product(y: Lanes, high: Lanes, low: Lanes) -> tuple[Lanes, Lanes]:
    """exp(r) and k + ROUNDER, for y (high + low)."""
    rounded = (high + low) * (y * _PER_LN2) + ROUNDER
    k = rounded - ROUNDER
    r = cancelling(y, high, k * -_LN2_HIGH) + (y * low - k * _LN2_LOW)
    return _exp_near_zero(r), rounded


def power(x: Lanes, y: Lanes) -> Lanes:
    e, m = exponent_and_mantissa(abs(x), any_size=False)
    value, rounded = _exp_of_product(y, *_log_pair(e, m))
    usual = scaled(value, rounded)
    is_mild = (abs(y * _quotient(m)[0]) < _MOST_AMPLIFICATION) & (abs(rounded - ROUNDER) < _MOST_K)
    known = where(is_mild & is_positive_normal(abs(x)), usual, math.nan)
    return mostly(is_mild & is_positive_normal(x), usual, _any_power, x, y, known)


def _extreme_power(size: Lanes, y: Lanes) -> Lanes:
    high, low = _precise_log_pair(*exponent_and_mantissa(size, any_size=True))
    value, rounded = _exp_of_product(y, high, low)
    return _scaled_to_any_size(value, rounded - ROUNDER, y * high)


def _any_power(x: Lanes, y: Lanes, known: Lanes) -> Lanes:
    """With the special values of C's pow. `known` is |x|**y or NaN.

    Zeros, as on dry land, and negative bases are too common to pay for `_extreme_power`.
    """
    size = abs(x)
    is_inside = (size > 0) & (size < math.inf)
    result = mostly((known == known) | ~is_inside, known, _extreme_power, size, y)
    result = where(is_inside, result, _zero_or_infinity(y * where(size == 0, -1.0, size)))
    result = where((y == 0) | (x == 1) | (x == -1) & (y == y), 1.0, result)
    of_fraction = where((x < 0) & (x > -math.inf), math.nan, result)
    of_whole = where(np.floor(0.5 * y) == 0.5 * y, result, np.copysign(result, x))
    return where(np.floor(y) == y, of_whole, of_fraction)


def _binomial(exponent: Fraction, n: int) -> Fraction:
    return math.prod((Fraction(exponent - j, j + 1) for j in range(n)), start=Fraction(1))


def _cube_root(e: Lanes, m: Lanes) -> Lanes:
    """A guess of 17 bits has an exact cube, and a series corrects it for what that misses."""
    third = Fraction(1, 3)
    rounded = e * float(third) + ROUNDER
    left = e - 3 * (rounded - ROUNDER)  # -1, 0 or 1
    up, down = 1.259921, 0.793701  # their cubes are 2 and 1/2
    guess = polynomial(economised(partial(_binomial, third), -0.293, 0.415, 6), m - 1)
    guess = leading_bits(guess * polynomial([1, (up - down) / 2, (up + down) / 2 - 1], left), 17)
    cube = scaled(m, left + ROUNDER)
    excess = (guess * guess * guess - cube) * (1 / cube)
    series = [float(_binomial(-third, n)) for n in (1, 2, 3)]
    return scaled(guess + guess * excess * polynomial(series, excess), rounded)


def cbrt(x: Lanes) -> Lanes:
    root = _cube_root(*exponent_and_mantissa(abs(x), any_size=True))
    return where(np.isfinite(x) & (x != 0), np.copysign(root, x), x)


def hypot(x: Lanes, y: Lanes) -> Lanes:
    """The operands are sorted, so that their order changes no bit."""
    a, b = abs(x), abs(y)
    larger, smaller = where(a > b, a, b), where(a > b, b, a)
    is_huge, is_tiny = larger > 2.0**400, larger < 2.0**-400
    scale, back = (where(is_huge, 1 / f, where(is_tiny, f, 1.0)) for f in (2.0**600, 2.0**-600))
    root = np.sqrt((smaller * scale) ** 2 + (larger * scale) ** 2)
    return where((a == math.inf) | (b == math.inf), math.inf, root * back)
