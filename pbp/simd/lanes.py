"""Symbolic SIMD values, one cell per lane, that ordinary arithmetic and NumPy functions accept.

Products are fused into the sums that use them here, by a fixed rule, and never by LLVM. One
expression therefore gives the same bits wherever it is compiled and in whichever lane it runs.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir

from pbp.simd import WIDTH
from pbp.simd.control import INTEGER, Flag, Index, Symbol, builder, integer

DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, WIDTH)
BOOLEANS = ir.VectorType(ir.IntType(1), WIDTH)
_SELECTOR = ir.VectorType(ir.IntType(32), WIDTH)
ELEMENTARY = "pbp.elementary."  # begins the names of those functions in a module


def call(name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    module = builder().module
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return builder().call(function, arguments)


def intrinsic(name: str, *operands: Any) -> Lanes:
    return Lanes(call(f"llvm.{name}.v{WIDTH}f64", VECTOR, *map(vector, operands)))


def elementary(name: str, *operands: Any) -> Lanes:
    """A call of one of `simd.elementary`, which LLVM may merge with another, move or drop."""
    result = call(ELEMENTARY + name, VECTOR, *map(vector, operands))
    # llvmlite's own `add` refuses the last two.
    set.update(result.callee.attributes, ("readnone", "nounwind", "willreturn", "speculatable"))
    return Lanes(result)


def splat(scalar: ir.Value) -> ir.Value:
    blank = ir.VectorType(scalar.type, WIDTH)(ir.Undefined)
    first = builder().insert_element(blank, scalar, ir.IntType(32)(0))
    return builder().shuffle_vector(first, blank, _SELECTOR(None))


def vector(operand: Any) -> ir.Value:
    if isinstance(operand, Lanes):
        return operand.value
    if isinstance(operand, Mask):
        return builder().uitofp(operand.value, VECTOR)
    if isinstance(operand, Index):
        return splat(builder().sitofp(operand.value, DOUBLE))
    return VECTOR([float(operand)] * WIDTH)


def as_lanes(operand: Any) -> Lanes:
    """The operand as lanes that are rounded now: no later sum fuses with a product in it."""
    return Lanes(vector(operand))


def as_mask(operand: Any) -> Mask:
    if isinstance(operand, Mask):
        return operand
    if isinstance(operand, Lanes):
        return operand != 0.0
    return Mask(BOOLEANS([int(bool(operand))] * WIDTH))


def _is(operand: Any, constant: float) -> bool:
    return not isinstance(operand, Symbol) and operand == constant


def _add(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 0):
        return a if _is(b, 0) else b
    for product, term in ((b, a), (a, b)):
        if isinstance(product, Lanes) and product.factors:
            return intrinsic("fmuladd", *product.factors, term)
    return Lanes(builder().fadd(vector(a), vector(b)))


def _negate(a: Any) -> Any:
    if not isinstance(a, Symbol):
        return -a
    if isinstance(a, Lanes) and a.factors:
        return _multiply(_negate(a.factors[0]), a.factors[1])
    return Lanes(builder().fneg(vector(a)))


def _subtract(a: Any, b: Any) -> Any:
    return _add(a, _negate(b))


def _multiply(a: Any, b: Any) -> Any:
    for constant, other in ((a, b), (b, a)):
        if _is(constant, 0):
            return 0.0
        if _is(constant, 1) or _is(constant, -1):
            return as_lanes(other) if constant > 0 else _negate(as_lanes(other))
    factors = tuple(as_lanes(x) if isinstance(x, Symbol) else x for x in (a, b))
    return Lanes(builder().fmul(*map(vector, factors)), factors)


def _divide(a: Any, b: Any) -> Lanes:
    return Lanes(builder().fdiv(vector(a), vector(b)))


def _power(base: Any, exponent: Any) -> Any:
    if _is(exponent, 0.5):
        return intrinsic("sqrt", base)
    if isinstance(exponent, Symbol) or exponent not in range(-8, 9):
        return elementary("pow", base, exponent)
    product = math.prod([base] * abs(int(exponent)))
    return product if exponent >= 0 else 1.0 / product


def _remainder(a: Any, b: Any) -> Lanes:
    rest = a - b * np.floor(_divide(a, b))
    return where(rest * b < 0, rest + b, rest)  # the quotient may round up to a whole number


def _compare(relation: str, a: Any, b: Any) -> Mask:
    compare = builder().fcmp_unordered if relation == "!=" else builder().fcmp_ordered
    return Mask(compare(relation, vector(a), vector(b)))


def _logical(instruction: str, a: Any, b: Any) -> Mask:
    return Mask(getattr(builder(), instruction)(as_mask(a).value, as_mask(b).value))


def where(condition: Any, then: Any, otherwise: Any) -> Lanes:
    return Lanes(builder().select(as_mask(condition).value, vector(then), vector(otherwise)))


def lane_by_lane(c_function: str, *operands: Any) -> Lanes:
    vectors = [vector(operand) for operand in operands]
    result = VECTOR(ir.Undefined)
    for lane in map(ir.IntType(32), range(WIDTH)):
        scalars = [builder().extract_element(values, lane) for values in vectors]
        result = builder().insert_element(result, call(c_function, DOUBLE, *scalars), lane)
    return Lanes(result)


_RELATIONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
_INTRINSICS = ("sqrt", "floor", "ceil", "rint")
_ELEMENTARY = (
    *("exp", "expm1", "tanh", "log", "log2", "log10", "log1p"),
    *("cbrt", "hypot", "sin", "cos"),
)
_C_FUNCTIONS = (
    *("tan", "sinh", "cosh"),
    *("arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
)
_NUMPY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "negative": _negate,
    "positive": as_lanes,
    "reciprocal": partial(_divide, 1.0),
    "power": _power,
    "float_power": _power,
    "square": lambda a: _multiply(a, a),
    "absolute": partial(intrinsic, "fabs"),
    "fabs": partial(intrinsic, "fabs"),
    "copysign": partial(intrinsic, "copysign"),
    "floor_divide": lambda a, b: np.floor(_divide(a, b)),
    "remainder": _remainder,
    "sign": lambda a: where(a > 0, 1.0, where(a < 0, -1.0, 0.0)),
    "maximum": lambda a, b: where(_compare(">", a, b), a, b),
    "minimum": lambda a, b: where(_compare("<", a, b), a, b),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "isfinite": lambda a: abs(a) < math.inf,
    "logical_and": partial(_logical, "and_"),
    "logical_or": partial(_logical, "or_"),
    "logical_not": partial(_logical, "xor", True),
    "bitwise_and": partial(_logical, "and_"),
    "bitwise_or": partial(_logical, "or_"),
    "where": where,
    "zeros_like": lambda _: 0.0,
    "ones_like": lambda _: 1.0,
    **{name: partial(_compare, relation) for name, relation in _RELATIONS.items()},
    **{name: partial(intrinsic, name) for name in _INTRINSICS},
    **{name: partial(elementary, name) for name in _ELEMENTARY},
    **{name: partial(lane_by_lane, name.replace("arc", "a")) for name in _C_FUNCTIONS},
}


def apply(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    keywords.pop("out", None)  # `a += b` makes a new value, as it does for floats
    if function.__name__ not in _NUMPY_FUNCTIONS or keywords:
        raise TypeError(f"this use of np.{function.__name__} is not available in kernels")
    return _NUMPY_FUNCTIONS[function.__name__](*arguments)


_Untyped: Any = object  # as a base, since NumPy's stubs do not know that its functions take lanes


class PerLane(Symbol, np.lib.mixins.NDArrayOperatorsMixin, _Untyped):
    def _apply(self, function: Any, operands: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if any(isinstance(x, PerLane) and not isinstance(x, Lanes | Mask) for x in operands):
            return NotImplemented  # NumPy then asks that operand
        return apply(function, operands, keywords)

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *operands: Any, **keywords: Any) -> Any:
        return self._apply(ufunc, operands, keywords)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        return self._apply(function, arguments, keywords)

    def __float__(self) -> float:
        raise TypeError("a state holds several cells at once: use NumPy's functions, not math's")


class Lanes(PerLane):
    """A double per lane. `factors` are those of a product that a sum may still fuse with."""

    def __init__(self, value: ir.Value, factors: tuple[Any, ...] = ()) -> None:
        super().__init__(value)
        self.factors = factors


class Mask(PerLane):
    """A truth value per lane."""

    def __invert__(self) -> Mask:
        return _logical("xor", True, self)

    def bits(self) -> Index:
        return Index(builder().zext(builder().bitcast(self.value, ir.IntType(WIDTH)), INTEGER))

    def any(self) -> Flag:
        return operator.invert(self.bits().equals(0))


class Identities:
    """Numbers values so that two get the same number if they are computed in the same way."""

    def __init__(self) -> None:
        self._numbers: dict[Any, int] = {}
        self._known: dict[int, tuple[ir.Value, int]] = {}  # holds the values, as ids are reused

    def __call__(self, operand: Any) -> int:
        return self._number(vector(operand))

    def _number(self, value: ir.Value) -> int:
        if id(value) not in self._known:
            key: Any = str(value)
            if getattr(value, "opname", None) in ("fadd", "fsub", "fmul", "fdiv", "fneg", "call"):
                key = (value.opname, *map(self._number, value.operands))
            self._known[id(value)] = value, self._numbers.setdefault(key, len(self._numbers))
        return self._known[id(value)][1]


def from_bits(bits: Index) -> Mask:
    """The inverse of `Mask.bits`."""
    return Mask(builder().bitcast(builder().trunc(bits.value, ir.IntType(WIDTH)), BOOLEANS))


def leading_power_of_two(positive: Lanes) -> Lanes:
    integers = ir.VectorType(INTEGER, WIDTH)
    exponents = builder().and_(builder().bitcast(positive.value, integers), integers(0x7FF << 52))
    return Lanes(builder().bitcast(exponents, VECTOR))


def lane_numbers() -> Lanes:
    return Lanes(VECTOR([float(lane) for lane in range(WIDTH)]))


def lanes_below(count: Index | int) -> Mask:
    numbers = ir.VectorType(INTEGER, WIDTH)(list(range(WIDTH)))
    return Mask(builder().icmp_signed("<", numbers, splat(integer(count))))


def _pick(first: Lanes, second: Lanes, lanes: Iterable[int]) -> Lanes:
    return Lanes(builder().shuffle_vector(first.value, second.value, _SELECTOR(list(lanes))))


def window(first: Lanes, second: Lanes, start: int) -> Lanes:
    """WIDTH consecutive lanes out of those of `first` followed by those of `second`."""
    return _pick(first, second, range(start, start + WIDTH))


def alternate(first: Lanes, second: Lanes, start: int) -> Lanes:
    """Every other lane of those of `first` followed by those of `second`."""
    return _pick(first, second, range(start, 2 * WIDTH, 2))


def interleave(even: Lanes, odd: Lanes, half: int) -> Lanes:
    """The inverse: the first or the second value that these were taken from."""
    return _pick(even, odd, [(half * WIDTH + n) // 2 + n % 2 * WIDTH for n in range(WIDTH)])


def transpose(rows: list[Lanes]) -> list[Lanes]:
    """WIDTH values with rows and lanes exchanged."""
    for _ in range(WIDTH.bit_length() - 1):
        pairs = list(zip(rows[0::2], rows[1::2], strict=True))
        rows = [alternate(pair[0], pair[1], odd) for odd in (0, 1) for pair in pairs]
    return rows
