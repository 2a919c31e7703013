"""The part of a table's values that this process has needed so far, and their ranges."""

import math
import mmap
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
from numpy.typing import NDArray

from pbp.tables.grid import Grid, Window

_TILE_LEVELS = {1: 16, 2: 8, 3: 5}  # a large table's tile is 2 to this power wide
_BLOCKS = 4  # a range is that of at most so many blocks along each axis, and one more


def _untouched(shape: Sequence[int]) -> NDArray:
    """Only the pages that are written take memory."""
    memory = mmap.mmap(-1, 8 * math.prod(shape), flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory).reshape(shape)


def _halved(pick: np.ufunc, values: NDArray) -> NDArray:
    for axis, count in enumerate(values.shape):
        values = pick.reduceat(values, np.arange(0, count, 2), axis)
    return values


class Tiles:
    """`values` is right only where it has been loaded. `prepare` turns a window into values."""

    def __init__(self, grid: Grid, prepare: Callable[[Window], NDArray]) -> None:
        self._shape, self._prepare = grid.shape, prepare
        self._top = _TILE_LEVELS[len(grid.shape)] if grid.is_large else max(grid.shape).bit_length()
        self.values = _untouched(grid.shape)
        # The least and the greatest of blocks that are 2, 4, 8 and so on wide. NaN is in both.
        levels = map(self._blocks, range(1, self._top + 1))
        self._extremes = [(self.values,) * 2, *((_untouched(n), _untouched(n)) for n in levels)]
        self.is_loaded = np.zeros(self._blocks(self._top), dtype=bool)
        #: Whether any loaded value is NaN.
        self.has_holes = False

    def _blocks(self, level: int) -> list[int]:
        return [((count - 1) >> level) + 1 for count in self._shape]

    def load_all(self) -> None:
        self._load(~self.is_loaded)

    def load_around(self, firsts: Sequence[NDArray]) -> None:
        """The values at these indices, and the next along each axis."""
        if self.is_loaded.all():
            return
        wanted = np.zeros_like(self.is_loaded)
        ends = [[(np.asarray(first, int) + n) >> self._top for n in (0, 1)] for first in firsts]
        for tiles in product(*ends):
            wanted[tiles] = True
        self._load(wanted)

    def _load(self, wanted: NDArray) -> None:
        for tile in np.argwhere((wanted & ~self.is_loaded).T)[:, ::-1].tolist():  # row by row
            low = high = self._prepare(self._window(tile, 0))
            self.has_holes |= bool(np.isnan(low).any())
            for level, (least, greatest) in enumerate(self._extremes):
                window = self._window(tile, level)
                least[window], greatest[window] = low, high
                low, high = _halved(np.minimum, low), _halved(np.maximum, high)
            self.is_loaded[tuple(tile)] = True

    def _window(self, tile: Sequence[int], level: int) -> Window:
        width, counts = 1 << (self._top - level), self._blocks(level)
        pairs = zip(tile, counts, strict=True)
        return tuple(slice(n * width, min((n + 1) * width, count)) for n, count in pairs)

    def extremes(self, first: NDArray, last: NDArray) -> tuple[NDArray, NDArray]:
        """Bounds on the values in boxes of indices [axis, box], with both ends."""
        widths = np.maximum((last - first).max(axis=0), 1)
        levels = np.clip(np.ceil(np.log2(widths / _BLOCKS)), 0, self._top).astype(int)
        low, high = np.full(len(levels), np.inf), np.full(len(levels), -np.inf)
        for level in np.unique(levels):
            some = np.flatnonzero(levels == level)
            start, stop = first[:, some] >> level, last[:, some] >> level
            least, greatest = self._extremes[level]
            for shift in np.ndindex(*(stop - start).max(axis=1) + 1):
                blocks = np.minimum(start + np.array(shift)[:, None], stop)
                if not self.is_loaded.all():
                    wanted = np.zeros_like(self.is_loaded)
                    wanted[tuple(blocks >> (self._top - level))] = True
                    self._load(wanted)
                low[some] = np.minimum(low[some], least[tuple(blocks)])
                high[some] = np.maximum(high[some], greatest[tuple(blocks)])
        return low, high
