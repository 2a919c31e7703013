"""A table as a function, of all the kinds of value that a formula is evaluated on."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.intervals import Interval, as_interval, key_of
from pbp.quadrature.phase import Phased, as_phased
from pbp.simd.constant_array import ConstantArray
from pbp.simd.expressions import expression_text
from pbp.simd.lanes import PerLane
from pbp.tables.grid import READ_AT_ONCE, Grid, Window
from pbp.tables.locating import SLACK, Locator
from pbp.tables.tiles import Tiles

NEAREST = "nearest"
#: Of a table that kernels call, since every rank then holds all of it.
MOST_IN_KERNELS = 2**24
PHASE_PER_INTERVAL = 6.0
_LIKE_A_MARKER = -999
_EXACT_INTERVALS = 2  # along each axis of a box whose exact range is found

Located = tuple[Any, Any]  # along an axis: the number of an interval, and the share of it


class Options(NamedTuple):
    logs: tuple[bool, ...]  # for each axis, and then for the values
    #: What stands for a value outside the table, and for no data. None makes it an error.
    outside: float | str | None = None
    nodata: float | str | None = None


def is_plain(value: Any) -> bool:
    return isinstance(value, int | float | np.generic | np.ndarray)


def _mixed(corners: Sequence[Any], shares: Sequence[Any]) -> Any:
    """Linear along each axis. It starts from the nearer end, so it never leaves their range."""
    for share in reversed(shares):
        is_near = share < 0.5
        offset = np.where(is_near, share, share - 1.0)
        pairs = zip(corners[::2], corners[1::2], strict=True)
        corners = [np.where(is_near, a, b) + offset * (b - a) for a, b in pairs]
    return corners[0]


class Table:
    """It gives a finite number everywhere: `misses` tells where that is none of the table's."""

    def __init__(self, name: str, grid: Grid, options: Options) -> None:
        self.name, self.grid, self.options = name, grid, options
        #: For each argument, the least and the greatest value that the table covers.
        self.ranges = tuple((axis.lower, axis.upper) for axis in grid.axes)
        self._locators = list(map(Locator, grid.axes, options.logs))
        self._tiles = Tiles(grid, self._prepared)
        self._values = ConstantArray(self._tiles.values)
        if options.nodata == NEAREST and grid.is_large:
            raise InputError(
                f'nodata = "nearest" serves up to {READ_AT_ONCE:,} values; give a number, or fill '
                "the gaps in the file, as gdal_fillnodata does"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.name, self.grid, self.options)

    def check_values(self) -> None:
        """Those of a large table are checked as they are read."""
        if not self.grid.is_large:
            self._tiles.load_all()

    def _prepared(self, window: Window) -> NDArray:
        values, nodata = self.grid.read(window).astype(float), self.options.nodata
        holes = np.isnan(values)
        if nodata == NEAREST and holes.any() and not holes.all():
            from scipy.ndimage import distance_transform_edt

            values = values[tuple(distance_transform_edt(holes, None, False, True))]
        elif isinstance(nodata, float):
            if nodata <= _LIKE_A_MARKER and (values == nodata).any():
                raise InputError(
                    f"nodata says what to put where there are no data, and {self.name} has "
                    f"{nodata:g} as a value; mark such cells by NaN, or with "
                    "gdal_translate -a_nodata"
                )
            values[holes] = nodata
        if not self.options.logs[-1]:
            return values
        if (values <= 0).any():
            first = np.argwhere(values <= 0)[0]
            along = zip(self._locators, window, first, strict=True)
            place = [locator.position(span.start + n) for locator, span, n in along]
            raise InputError(
                f"a log scale needs positive values, and {self._call_text(place)} is "
                f"{values[tuple(first)]:g}"
            )
        return np.asarray(np.log(values))

    def __call__(self, *arguments: Any) -> Any:
        if any(isinstance(x, Phased) for x in arguments):
            return self._phased(list(map(as_phased, arguments)))
        if any(isinstance(x, Interval) for x in arguments):
            return self._enclosed(arguments)
        for x in arguments:
            if not (is_plain(x) or isinstance(x, PerLane)):  # a graph, which notes the call
                return x.__array_function__(self, (), arguments, {})
        value = self._interpolated(self._located(arguments))
        if isinstance(self.options.outside, float):
            value = np.where(self._is_outside(arguments), self.options.outside, value)
        return value[()] if isinstance(value, np.ndarray) else value

    def _located(self, arguments: Sequence[Any]) -> list[Located]:
        return [each.locate(x) for each, x in zip(self._locators, arguments, strict=True)]

    def _is_outside(self, arguments: Sequence[Any]) -> Any:
        return reduce(np.logical_or, map(Locator.is_outside, self._locators, arguments))

    def _corners(self, located: Sequence[Located]) -> list[Any]:
        numbers, shape = [number for number, _ in located], self.grid.shape
        if all(map(is_plain, numbers)):
            self._tiles.load_around(numbers)
        elif self.grid.size <= MOST_IN_KERNELS:
            self._tiles.load_all()
        else:
            raise InputError(
                f"tables.{self.name}: has over {MOST_IN_KERNELS:,} values, so a source can call it "
                "only with the position, and output.integrals cannot; crop or coarsen it"
            )
        strides = [float(math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
        first = sum(number * stride for number, stride in zip(numbers, strides, strict=True))
        rows = map(sum, product(*([0, stride] for stride in strides[:-1])))
        return [value for row in rows for value in self._values.take(first + row, 2)]

    def _interpolated(self, located: Sequence[Located]) -> Any:
        corners, shares = self._corners(located), [share for _, share in located]
        if self._tiles.has_holes:  # the corners with data share the weight
            have_data = list(map(np.isfinite, corners))
            corners = [np.where(has, v, 0.0) for has, v in zip(have_data, corners, strict=True)]
            weight = _mixed([np.where(has, 1.0, 0.0) for has in have_data], shares)
            value = _mixed(corners, shares) / np.where(weight > 0, weight, 1.0)
        else:
            value = _mixed(corners, shares)
        return np.exp(value) if self.options.logs[-1] else value

    @property
    def can_miss(self) -> bool:
        return self.options.outside is None or self._may_have_holes

    @property
    def _may_have_holes(self) -> bool:
        self.check_values()
        return self.options.nodata is None if self.grid.is_large else self._tiles.has_holes

    def misses(self, *arguments: Any) -> Any:
        """Where a point is outside, or nearest to no data, and the case gives nothing for that."""
        is_outside = self._is_outside(arguments)
        missed = is_outside if self.options.outside is None else np.False_
        if not self._may_have_holes:
            return missed
        located = self._located(arguments)
        corners = self._corners(located)
        if not self._tiles.has_holes:
            return missed
        nearness = product(*([s <= 0.5 + SLACK, s >= 0.5 - SLACK] for _, s in located))
        pairs = zip(nearness, corners, strict=True)
        found = [reduce(np.logical_and, is_near, np.isfinite(value)) for is_near, value in pairs]
        found += [np.logical_not(np.isfinite(x)) for x in arguments]  # the table is not at fault
        found += [is_outside] * isinstance(self.options.outside, float)
        return np.logical_or(missed, np.logical_not(reduce(np.logical_or, found)))

    def describe_miss(self, arguments: Sequence[float]) -> str:
        call = self._call_text(arguments)
        for n, (locator, x) in enumerate(zip(self._locators, arguments, strict=True)):
            if self.options.outside is None and locator.is_outside(x):
                which = ("first ", "second ", "third ")[n] * (len(arguments) > 1)
                lower, upper = self.ranges[n]  # in full, since they are copied into the mesh
                return (
                    f"{call} is outside the table: its {which}argument is {x:.14g}, and must be "
                    f"from {lower:.14g} to {upper:.14g}. Extend the table, or give it "
                    'outside = "nearest" or a number'
                )
        return f'{call} is in a cell with no data. Give the table nodata = "nearest" or a number'

    def _call_text(self, arguments: Sequence[float]) -> str:
        return f"{self.name}({', '.join(f'{x:.9g}' for x in arguments)})"

    @cached_property
    def outline(self) -> str:
        """For the key of kernels that call it."""
        return expression_text(lambda x: [self(*x), self.misses(*x)], len(self.ranges))

    def _enclosed(self, arguments: Sequence[Any]) -> Interval:
        boxes = list(map(as_interval, arguments))
        ends = np.array(np.broadcast_arrays(*(x for b in boxes for x in (b.low, b.high))), float)
        lows, highs = (ends[end::2].reshape(len(boxes), -1) for end in (0, 1))
        lows, highs = np.fmax(lows, -np.inf), np.fmin(highs, np.inf)  # NaN tells nothing
        low, high = self._range(*(np.array(self._located(list(x))) for x in (lows, highs)))
        jumps: Any = np.zeros(len(low), dtype=bool)
        if isinstance(beyond := self.options.outside, float):
            jumps = self._is_outside(list(lows)) | self._is_outside(list(highs))
            nearest = [
                np.clip(a, x, y) for (a, _), x, y in zip(self.ranges, lows, highs, strict=True)
            ]
            is_beyond = self._is_outside(nearest)
            low = np.where(is_beyond, beyond, np.where(jumps, np.minimum(low, beyond), low))
            high = np.where(is_beyond, beyond, np.where(jumps, np.maximum(high, beyond), high))
        low, high, jumps = (each.reshape(ends.shape[1:]) for each in (low, high, jumps))
        switches = reduce(np.logical_or, [box.switches for box in boxes], jumps)
        result = Interval(low, high, switches & (low != high))
        result.key = key_of(self, arguments)
        return result

    def _range(self, start: NDArray, stop: NDArray) -> tuple[NDArray, NDArray]:
        """Over boxes, whose ends are located as [axis, number or share, box]."""
        crossed = (stop[:, 0] - start[:, 0]).astype(int)
        low, high = np.full((2, crossed.shape[1]), np.nan)
        is_small = crossed.max(axis=0) < _EXACT_INTERVALS
        # A box such as the whole domain is left unbounded, or every rank would read all of it.
        is_vast = self.grid.is_large & (crossed.max(axis=0) > READ_AT_ONCE ** (1 / len(crossed)))
        if len(wide := np.flatnonzero(~is_small & ~is_vast)):
            first, last = start[:, 0, wide].astype(int), stop[:, 0, wide].astype(int) + 1
            ends = np.array(self._tiles.extremes(first, last))
            low[wide], high[wide] = np.exp(ends) if self.options.logs[-1] else ends
        # The extremes of a small box lie on its corners, or where the grid's lines cut it.
        kinds = np.where(is_small, 2 ** np.arange(len(crossed)) @ crossed, -1)
        for kind in np.unique(kinds[is_small]):
            some, located = np.flatnonzero(kinds == kind), []
            for axis, (a, b) in enumerate(zip(start[..., some], stop[..., some], strict=True)):
                is_cut = kind >> axis & 1
                stops = np.stack([a, *[b * [[1], [0]]] * is_cut, b], axis=1)
                numbers, shares = stops.reshape(2, -1, *[1] * (len(start) - 1 - axis), len(some))
                located.append((numbers if is_cut else numbers[:1], shares))
            values = self._interpolated(located).reshape(-1, len(some))
            low[some], high[some] = values.min(axis=0), values.max(axis=0)
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)

    def _phased(self, arguments: Sequence[Phased]) -> Phased:
        """With a kink in a box, it takes a few points in each interval to miss nothing."""
        boxes = [as_interval(x.bounds) for x in arguments]
        phase: Any = sum(x.phase for x in arguments)
        for locator, box, x in zip(self._locators, boxes, arguments, strict=True):
            (first, start), (last, stop) = map(locator.locate, (box.low, box.high))
            is_straight = (first == last) & (start > 0) & (stop < 1) & (not any(self.options.logs))
            intervals = (last - first + 1) * locator.unevenness
            of_kinks = PHASE_PER_INTERVAL * (intervals + 1) * np.maximum(x.phase, 1.0)
            phase = np.where(is_straight | (x.span == 0), phase, np.maximum(phase, of_kinks))
        return Phased(self(*(x.bounds for x in arguments)), phase)
