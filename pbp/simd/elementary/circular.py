"""Sine and cosine, from r = |x| - k π/2 with |r| ≤ π/4."""

from functools import partial

from pbp.simd.elementary.floating import ROUNDER, exact_sum, is_odd, mostly, on_bits
from pbp.simd.elementary.series import PI, economised, over_factorial, pieces, polynomial
from pbp.simd.lanes import Lanes, Mask, intrinsic, where

_QUARTER_TURN = pieces(PI / 2, 29, 59)
_LARGEST = 2.0**23  # up to here, k times the first two pieces is exact
_NEAREST = 2.0**-56  # r / |x|, below which the three pieces leave too few digits of r
_MOST_R_SQUARED = 0.617


def _series(z: Lanes, first: int) -> Lanes:
    """1/first! - z/(first + 2)! + ..."""
    found = economised(lambda n: (-1) ** n * over_factorial(2 * n + first), 0, _MOST_R_SQUARED, 6)
    return polynomial(found, z)


def _sine(size: Lanes, quarter_turns: int) -> tuple[Mask, Lanes]:
    """Where it holds, and sin(size + quarter_turns π/2)."""
    rounded = size * float(2 / PI) + (ROUNDER + quarter_turns)
    minus_k = (ROUNDER + quarter_turns) - rounded
    high, low = exact_sum(size + minus_k * _QUARTER_TURN[0], minus_k * _QUARTER_TURN[1])
    low += minus_k * _QUARTER_TURN[2]
    r = high + low
    z = r * r
    sine = high + (low - r * z * _series(z, 3))
    cosine = 1 + z * (z * _series(z, 4) - 0.5)
    sign = on_bits("and_", on_bits("shl", rounded, 62), -0.0)
    holds = (size < _LARGEST) & (abs(r) >= size * _NEAREST)
    return holds, on_bits("xor", where(is_odd(rounded), cosine, sine), sign)


# The rare arguments that need more digits of π go to the C library.
def sin(x: Lanes) -> Lanes:
    holds, value = _sine(abs(x), 0)
    signed = on_bits("xor", value, on_bits("and_", x, -0.0))
    return mostly(holds, signed, partial(intrinsic, "sin"), x)


def cos(x: Lanes) -> Lanes:
    return mostly(*_sine(abs(x), 1), partial(intrinsic, "cos"), x)
