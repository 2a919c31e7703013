"""The bits of doubles, and arithmetic that keeps its rounding errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from pbp.simd import WIDTH, target
from pbp.simd.control import INTEGER, builder, tracing, when
from pbp.simd.lanes import VECTOR, Lanes, Mask, as_lanes, call, intrinsic, vector, where
from pbp.simd.memory import variables

#: A sum with this is rounded to a whole number, which its last bits hold in two's complement.
ROUNDER = 1.5 * 2**52
LEAST_NORMAL = 2.0**-1022

_INTEGERS = ir.VectorType(INTEGER, WIDTH)


def _pattern(operand: Any) -> ir.Value:
    if isinstance(operand, int):
        return _INTEGERS([operand] * WIDTH)
    return builder().bitcast(vector(operand), _INTEGERS)


def on_bits(instruction: str, a: Any, b: Any) -> Lanes:
    """An integer instruction on the bits of lanes and floats. An int stands for itself."""
    return Lanes(builder().bitcast(getattr(builder(), instruction)(*map(_pattern, (a, b))), VECTOR))


def is_odd(rounded: Lanes) -> Mask:
    """Of a sum with ROUNDER."""
    return Mask(builder().icmp_signed("<", _pattern(on_bits("shl", rounded, 63)), _pattern(0)))


def is_positive_normal(x: Lanes) -> Mask:
    """Short of the very ends of that range, which makes it two plain comparisons."""
    return (x > LEAST_NORMAL) & (x < 2.0**1023)


def scaled(x: Any, rounded: Any) -> Lanes:
    """x 2ᵏ, from k + ROUNDER. Both x and the result must be normal."""
    return on_bits("add", x, on_bits("shl", rounded, 52))


def leading_bits(x: Any, count: int) -> Lanes:
    return on_bits("and_", x, -1 << 53 - count)


def exponent_and_mantissa(x: Lanes, any_size: bool) -> tuple[Lanes, Lanes]:
    """e and m with x = 2ᵉ m and √½ ≤ m < √2, for x > 0. Without `any_size`, x must be normal."""
    bias: Any = 2.0**52 + 1023
    if any_size:
        is_tiny = x < LEAST_NORMAL
        x, bias = x * where(is_tiny, 2.0**52, 1.0), where(is_tiny, bias + 52, bias)
    carried = on_bits("add", x, on_bits("sub", 1.0, 0.5**0.5))
    mantissa = on_bits("add", on_bits("and_", carried, 2**52 - 1), 0.5**0.5)
    return on_bits("or_", on_bits("lshr", carried, 52), 2.0**52) - bias, mantissa


def exact_product(a: Any, b: Any) -> tuple[Lanes, Lanes]:
    """The rounded product and what it lacks. Without a fused multiply-add, by Dekker's method."""
    product = as_lanes(a * b)
    if target.has_fused_multiply_add():
        return product, intrinsic("fma", a, b, -product)
    a_high, b_high = leading_bits(a, 26), leading_bits(b, 26)
    a_low, b_low = a - a_high, b - b_high
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def cancelling(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a b + c, where the two nearly cancel, as if the product were not rounded."""
    if target.has_fused_multiply_add():
        return intrinsic("fma", a, b, c)
    product, error = exact_product(a, b)
    return product + c + error


def exact_sum(larger: Any, smaller: Any) -> tuple[Lanes, Lanes]:
    """The rounded sum and what it lacks. An operand that is a product must be an exact one."""
    total = larger + smaller
    return total, larger - total + smaller


def define(function: ir.Function, body: Callable[..., Lanes]) -> None:
    function.linkage = "internal"
    function.attributes.add("noinline")
    with tracing(function) as traced:
        traced.ret(body(*map(Lanes, function.args)).value)


def mostly(is_usual: Mask, usual: Lanes, rare: Callable[..., Lanes], *operands: Lanes) -> Lanes:
    """where(is_usual, usual, rare(*operands)), with a call of `rare` only if some lane needs it.

    It is a function of its own, or its constants would crowd the usual ones out of the registers.
    """
    result = variables([usual])
    with when(np.logical_not(is_usual).any(), likely=False):
        others = call(f"{builder().function.name}.rare", VECTOR, *map(vector, operands))
        define(others.callee, rare)
        result[0] = where(is_usual, usual, Lanes(others))
    return result[0]
