"""Between which two of an axis's points a value lies, on numbers, arrays and lanes alike."""

import math
from typing import Any

import numpy as np

from pbp.errors import InputError
from pbp.simd.constant_array import ConstantArray
from pbp.simd.dual import value_of
from pbp.tables.grid import Axis

#: The share of the outermost interval by which round-off may take a value beyond a table.
SLACK = 1e-6
_WIDEST = 1e300
_BUCKETS_PER_POINT, _FEWEST_BUCKETS = 4, 4096


def _within(value: Any, most: float) -> Any:
    """Between 0 and `most`, even for NaN, so that it can serve as an index."""
    return np.where(value > 0, np.minimum(value, most), 0.0)


class Locator:
    def __init__(self, axis: Axis, is_log: bool) -> None:
        if is_log and axis.lower <= 0:
            raise InputError(
                f"a log scale needs positive numbers, and an axis starts at {axis.lower:g}"
            )
        if not axis.upper - axis.lower < _WIDEST:
            raise InputError(f"an axis may span at most {_WIDEST:g}")
        self.axis, self.is_log = axis, is_log
        self._last = axis.count - 2.0  # interval
        #: The widest interval over the narrowest.
        self.unevenness = 1.0
        if axis.points is None:
            lower, upper = self._scaled(axis.lower), self._scaled(axis.upper)
            self._origin, self._rate = float(lower), float(axis.count / (upper - lower))
            widths = [1 / self._rate] * 2
        else:
            points = self._scaled(axis.points)
            if np.diff(points).min() < max(points[-1] - points[0], 1) / _WIDEST:
                raise InputError("two points of an axis are too close to tell apart on its scale")
            widths = np.diff(points)[[0, -1]].tolist()
            self.unevenness = float(np.diff(points).max() / np.diff(points).min())
            self._index(points)
        ends = axis.lower, axis.upper
        slacks = [
            SLACK * width * (end if is_log else 1.0) + 16 * math.ulp(end)
            for end, width in zip(ends, widths, strict=True)
        ]
        self._least, self._most = axis.lower - slacks[0], axis.upper + slacks[1]

    def _scaled(self, x: Any) -> Any:
        return np.log(x) if self.is_log else x

    def _index(self, points: Any) -> None:
        """Equal buckets lead to an interval, or to a few of which halving picks one."""
        gaps = np.diff(points)
        span, most = points[-1] - points[0], max(_BUCKETS_PER_POINT * len(points), _FEWEST_BUCKETS)
        count = math.ceil(min(1.5 * span / gaps.min(), most))
        self._origin, self._rate, self._top = float(points[0]), float(count / span), count - 1.0
        # By the arithmetic of `locate`, which is monotone, so rounding cannot mislead it.
        inside = np.bincount(self._bucket(points[1:-1]).astype(int), minlength=count)
        self._halvings = int(inside.max()).bit_length()
        self._firsts = ConstantArray((np.cumsum(inside) - inside).astype(float))
        self._starts = ConstantArray(np.append(points[:-1], [np.inf] * 2**self._halvings))
        self._intervals = ConstantArray(np.column_stack([points[:-1], 1 / gaps]))

    def _bucket(self, scaled: Any) -> Any:
        return np.floor(_within((scaled - self._origin) * self._rate, self._top))

    def is_outside(self, x: Any) -> Any:
        return np.logical_or(x < self._least, x > self._most)

    def locate(self, x: Any) -> tuple[Any, Any]:
        """The interval's number, and the share of it. Beyond an end, those of the end."""
        scaled = self._scaled(_clamped(x, self.axis.lower, self.axis.upper))
        if self.axis.points is None:
            place = _clamped((scaled - self._origin) * self._rate - 0.5, 0.0, self._last + 1)
            number = np.floor(_within(value_of(place), self._last))
            return number, place - number
        (number,) = self._firsts.take(self._bucket(value_of(scaled)))
        for halving in reversed(range(self._halvings)):
            further = number + 2.0**halving
            number = np.where(value_of(scaled) >= self._starts.take(further)[0], further, number)
        start, rate = self._intervals.take(2.0 * number, 2)
        return number, (scaled - start) * rate

    def position(self, number: int) -> float:
        """Of a point, for messages."""
        if self.axis.points is not None:
            return float(self.axis.points[number])
        scaled = self._origin + (number + 0.5) / self._rate
        return math.exp(scaled) if self.is_log else scaled


def _clamped(x: Any, lower: float, upper: float) -> Any:
    """Unlike np.clip on lanes, it keeps NaN, and the slope on the ends themselves."""
    return np.where(x < lower, lower, np.where(x > upper, upper, x))
