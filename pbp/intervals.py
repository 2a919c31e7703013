"""Interval arithmetic through NumPy's functions: what a formula can give anywhere in a box.

Rounding is monotone, so it is not directed: the ends bound what floating point gives. Where a
function is undefined on a part of its argument, the result covers the rest.
"""

import itertools
from collections.abc import Callable, Hashable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_fresh_keys = itertools.count()


class Interval(NDArrayOperatorsMixin):
    """Arrays of lower and upper ends, and of whether a jump or a kink may lie between them.

    A test is an interval of booleans: from False to True if it can go either way.
    """

    def __init__(self, low: Any, high: Any, switches: Any = False) -> None:
        self.low, self.high, self.switches = low, high, switches
        #: Equal for intervals that were computed in the same way.
        self.key = next(_fresh_keys)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # a += b gives a new interval
        if method != "__call__" or options or ufunc not in _RULES:
            return NotImplemented
        if ufunc is np.multiply and any(isinstance(x, float) and x == 0 for x in inputs):
            return np.float64(0.0)
        tests = {x.test.key: x.test for x in inputs if isinstance(x, _Choice)}
        if len(tests) == 1:
            sides = zip(
                *(x.branches if isinstance(x, _Choice) else (x, x) for x in inputs), strict=True
            )
            result: Interval = _Choice(*tests.values(), *(ufunc(*side) for side in sides))
        else:
            operands = [as_interval(value) for value in inputs]
            low, high, *own = _RULES[ufunc](*operands)
            result = _result(low, high, [*own, *(operand.switches for operand in operands)])
        result.key = key_of(ufunc.__name__, inputs)
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        test = as_interval(args[0])
        if test is not args[0]:
            test.key = key_of("where", args[:1])
        result = _Choice(test, *args[1:])
        result.key = key_of("where", args)
        return result

    def __bool__(self) -> bool:
        raise TypeError("an interval is neither true nor false")


class _Choice(Interval):
    """A `where`, whose branches stay apart in arithmetic with others on the same test.

    Else the energy of dense, slow gas beside thin, fast gas would range up to that of dense,
    fast gas.
    """

    def __init__(self, test: Interval, first: Any, second: Any) -> None:
        self.test, self.branches = test, (first, second)

    def __getattr__(self, name: str) -> Any:
        """The ends are worked out when they are first needed."""
        if name not in ("low", "high", "switches"):
            raise AttributeError(name)
        first, second = map(_as_branch, self.branches)
        may_be_first, may_be_second = (
            np.asarray(self.test.high, bool),
            np.logical_not(self.test.low),
        )

        def end(pick: np.ufunc, a: Any, b: Any) -> Any:
            return np.where(may_be_first, np.where(may_be_second, pick(a, b), a), b)

        switches = (may_be_first & (may_be_second | first.switches)) | (
            may_be_second & second.switches
        )
        low, high = end(np.fmin, first.low, second.low), end(np.fmax, first.high, second.high)
        self.low, self.high, self.switches = low, high, _result(low, high, [switches]).switches
        return getattr(self, name)


def _as_branch(value: Any) -> Interval:
    """A constant that is undefined must not pass for the other branch."""
    if isinstance(value, float) and np.isnan(value):
        return Interval(-np.inf, np.inf)
    return as_interval(value)


def key_of(operation: Hashable, operands: Any) -> int:
    parts = [x.key if isinstance(x, Interval) else np.asarray(x).tobytes() for x in operands]
    return hash((operation, *parts))


def as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _result(low: Any, high: Any, switches: list[Any]) -> Interval:
    flags = [flag for flag in switches if flag is not False]
    return Interval(low, high, reduce(np.logical_or, flags) & (low != high) if flags else False)


_Ends = tuple[Any, ...]  # low, high, and perhaps where the function itself switches


def _hull(*values: Any) -> _Ends:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _unbounded(where: Any, low: Any, high: Any) -> _Ends:
    return np.where(where, -np.inf, low), np.where(where, np.inf, high)


def _corners(function: np.ufunc, a: Interval, b: Interval) -> _Ends:
    firsts, seconds = ([x.low] if x.low is x.high else [x.low, x.high] for x in (a, b))
    return _hull(*(function(first, second) for first in firsts for second in seconds))


def _has_zero(a: Interval) -> Any:
    return (a.low <= 0) & (a.high >= 0)


def _magnitude(a: Interval) -> _Ends:
    return np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high)


def _monotone(function: np.ufunc, domain: tuple[float, float] | None, a: Interval) -> _Ends:
    ends = [np.clip(end, *domain) if domain else end for end in (a.low, a.high)]
    return _hull(*map(function, ends))


def _steps(function: np.ufunc, a: Interval) -> _Ends:
    return function(a.low), function(a.high), True


def _multiply(a: Interval, b: Interval) -> _Ends:
    if a is b:
        return tuple(end * end for end in _magnitude(a))
    return _corners(np.multiply, a, b)


def _divide(a: Interval, b: Interval) -> _Ends:
    return _unbounded(_has_zero(b), *_corners(np.divide, a, b))


def _power(a: Interval, b: Interval) -> _Ends:
    if np.ndim(b.low) == 0 and b.low is b.high and b.low % 2 == 0:
        ends = [np.power(end, b.low) for end in _magnitude(a)]
        return tuple(ends if b.low > 0 else ends[::-1])
    # A negative base has whole powers only.
    is_whole = (b.low == b.high) & (b.low % 1 == 0)
    least = np.where(is_whole, -np.inf, 0.0)
    low, high = _corners(np.power, Interval(np.maximum(a.low, least), np.maximum(a.high, least)), b)
    crosses = is_whole & _has_zero(a)
    low = np.where(crosses & (b.low > 0), np.minimum(low, 0.0), low)
    return _unbounded(crosses & (b.low < 0), low, high)


def _mod(a: Interval, b: Interval) -> _Ends:
    first, last = _corners(np.floor_divide, a, b)
    wraps = (first != last) | _has_zero(b)
    low, high = _corners(np.mod, a, b)
    least, most = np.minimum(b.low, 0.0), np.maximum(b.high, 0.0)
    return np.where(wraps, least, low), np.where(wraps, most, high), wraps


def _passes(a: Interval, phase: float, period: float) -> Any:
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)


def _wave(function: np.ufunc, crest: float, a: Interval) -> _Ends:
    low, high = _hull(function(a.low), function(a.high))
    has_trough, has_crest = (_passes(a, phase, 2 * np.pi) for phase in (crest + np.pi, crest))
    return np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)


def _arctan2(y: Interval, x: Interval) -> _Ends:
    on_cut = (x.low <= 0) & _has_zero(y)
    low, high = _corners(np.arctan2, y, x)
    return np.where(on_cut, -np.pi, low), np.where(on_cut, np.pi, high), on_cut


def _hypot(a: Interval, b: Interval) -> _Ends:
    return tuple(map(np.hypot, _magnitude(a), _magnitude(b)))


def _endwise(function: np.ufunc, a: Interval, b: Interval) -> _Ends:
    return function(a.low, b.low), function(a.high, b.high)


def _choice(function: np.ufunc, a: Interval, b: Interval) -> _Ends:
    return *_endwise(function, a, b), (a.low < b.high) & (b.low < a.high)


def _below(relation: np.ufunc, a: Interval, b: Interval) -> _Ends:
    return relation(a.high, b.low), relation(a.low, b.high), True


def _equal(a: Interval, b: Interval) -> _Ends:
    return (a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high), True


def _not(a: Interval) -> _Ends:
    return np.logical_not(a.high), np.logical_not(a.low), True


_DOMAINS: dict[np.ufunc, tuple[float, float] | None] = {
    **dict.fromkeys([np.exp, np.cbrt, np.sinh, np.tanh, np.arctan, np.arcsinh]),
    **dict.fromkeys([np.sqrt, np.log, np.log2, np.log10], (0.0, np.inf)),
    **dict.fromkeys([np.arcsin, np.arccos, np.arctanh], (-1.0, 1.0)),
    np.arccosh: (1.0, np.inf),
}
_RULES: dict[np.ufunc, Callable[..., _Ends]] = {
    **{function: partial(_monotone, function, domain) for function, domain in _DOMAINS.items()},
    **{function: partial(_steps, function) for function in (np.sign, np.floor, np.ceil)},
    **{join: partial(_endwise, join) for join in (np.add, np.logical_and, np.logical_or)},
    **{function: partial(_choice, function) for function in (np.minimum, np.maximum)},
    np.positive: lambda a: (a.low, a.high),
    np.negative: lambda a: (-a.high, -a.low),
    np.subtract: lambda a, b: (a.low - b.high, a.high - b.low),
    np.multiply: _multiply,
    np.square: lambda a: _multiply(a, a),
    np.divide: _divide,
    np.power: _power,
    np.mod: _mod,
    np.absolute: lambda a: (*_magnitude(a), (a.low < 0) & (a.high > 0)),
    np.hypot: _hypot,
    np.cosh: lambda a: tuple(map(np.cosh, _magnitude(a))),
    np.sin: partial(_wave, np.sin, np.pi / 2),
    np.cos: partial(_wave, np.cos, 0.0),
    np.tan: lambda a: _unbounded(_passes(a, np.pi / 2, np.pi), np.tan(a.low), np.tan(a.high)),
    np.arctan2: _arctan2,
    np.less: partial(_below, np.less),
    np.less_equal: partial(_below, np.less_equal),
    np.greater: lambda a, b: _below(np.less, b, a),
    np.greater_equal: lambda a, b: _below(np.less_equal, b, a),
    np.equal: _equal,
    np.not_equal: lambda a, b: _not(Interval(*_equal(a, b))),
    np.logical_not: _not,
}
