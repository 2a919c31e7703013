"""Which parts of a mesh are refined.

A *tile* is eight cells along x, and one along the other axes. To split one replaces each of its
cells by 2ᵈ of the next level. The tree is the list of the tiles that are split, so that of a
uniform mesh is empty. Cells are indexed per axis, within the uniform mesh of their level.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

TILE = 8  # whatever the SIMD width, so that all machines make the same mesh

Cells = Sequence[Any]


def distinct(keys: NDArray) -> NDArray:
    """Sorted. For short lists of integers, this is several times as fast as `np.unique`."""
    keys = np.sort(keys, axis=None)
    is_new = np.ones(len(keys), dtype=bool)
    is_new[1:] = keys[1:] != keys[:-1]
    return np.asarray(keys[is_new])


def is_among(keys: NDArray, known: NDArray) -> NDArray:
    """`known` is sorted."""
    if not len(known):
        return np.zeros(np.shape(keys), dtype=bool)
    return np.asarray(known.take(known.searchsorted(keys), mode="clip") == keys)


class Tree:
    """A *key* numbers a cell of any level, in the order of level, z, y and x.

    A tile has the key of its first cell.
    """

    def __init__(
        self, cells: Sequence[int], levels: int, periodic: Sequence[bool], splits: ArrayLike = ()
    ) -> None:
        """`cells` are those of level 0, and `levels` is the highest that any may have."""
        self.cells, self.levels, self.periodic = tuple(cells), levels, tuple(periodic)
        self.dim = len(self.cells)
        #: The keys of the tiles that are split, sorted.
        self.splits = np.asarray(splits, dtype=np.int64)
        room = [-(-cells[0] // TILE) * TILE << levels, *(n << levels for n in cells[1:])]
        #: Of the keys along each axis, and then between levels.
        self.strides = [math.prod(room[:axis]) for axis in range(self.dim + 1)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tree):
            return NotImplemented
        is_alike = (self.cells, self.levels) == (other.cells, other.levels)
        return is_alike and np.array_equal(self.splits, other.splits)

    def with_splits(self, splits: ArrayLike) -> "Tree":
        return Tree(self.cells, self.levels, self.periodic, splits)

    def key(self, level: Any, cells: Cells) -> NDArray:
        places = zip([*cells, level], self.strides, strict=True)
        return np.asarray(sum(np.asarray(n, np.int64) * stride for n, stride in places))

    def place(self, keys: NDArray) -> tuple[NDArray, list[NDArray]]:
        """The level and the cell."""
        places = []
        for stride in self.strides[:0:-1]:
            index, keys = np.divmod(keys, stride)
            places.append(index)
        return places[0], [keys, *places[:0:-1]]

    def on_level(self, keys: NDArray, level: int) -> slice:
        """Of sorted keys."""
        return slice(
            *keys.searchsorted([n * self.strides[-1] for n in (level, level + 1)]).tolist()
        )

    def tile(self, level: Any, cells: Cells) -> NDArray:
        """The key of the one that holds each cell."""
        return self.key(level, cells) & -TILE

    def is_split(self, level: Any, cells: Cells) -> NDArray:
        return is_among(self.tile(level, cells), self.splits)

    def level_at(self, level: int, cells: Cells) -> NDArray:
        """That of the mesh where these cells lie, or `level` + 1 where it is finer than they."""
        above = (self.is_split(n, [i >> (level - n) for i in cells]) for n in range(level + 1))
        return np.asarray(sum(above))

    def parents(self, keys: NDArray) -> NDArray:
        """The tile that holds each cell, one level down."""
        level, cells = self.place(keys)
        return self.tile(level - 1, [index >> 1 for index in cells])

    def children(self, keys: NDArray, width: int = TILE) -> tuple[NDArray, NDArray]:
        """Of rows of so many cells, as [row, child], and whether each begins within the mesh.

        Bit d of a child's number tells its half along the axis d.
        """
        level, cells = self.place(keys)
        halves = np.arange(2**self.dim) >> np.arange(self.dim)[:, None] & 1
        halves[0] *= width
        inner = [2 * index[:, None] + half for index, half in zip(cells, halves, strict=True)]
        level = level[:, None] + 1
        return self.key(level, inner), inner[0] < self.cells[0] << level

    def cell_count(self) -> int:
        level, (x, *_) = self.place(self.splits)
        split = int(np.minimum((self.cells[0] << level) - x, TILE).sum())
        return math.prod(self.cells) + (2**self.dim - 1) * split

    def beside(self, tiles: NDArray, axis: int, reach: int) -> NDArray:
        """Those up to so far away along an axis, as [step, tile]. Sides stop or wrap them."""
        level, cells = self.place(tiles)
        width = 1 if axis else TILE
        count = -(-(self.cells[axis] << level) // width)
        moved = cells[axis] // width + np.arange(-reach, reach + 1)[:, None]
        moved = moved % count if self.periodic[axis] else moved.clip(0, count - 1)
        return np.asarray(tiles + (moved * width - cells[axis]) * self.strides[axis])

    def splitting(self, tiles: NDArray) -> "Tree":
        """The least that splits these tiles, and whose levels differ by one at most on any face."""
        tiles, found = distinct(tiles), [np.empty(0, dtype=np.int64)]
        needed = found[0]
        for level in reversed(range(self.levels)):
            found.append(distinct(np.concatenate([needed, tiles[self.on_level(tiles, level)]])))
            if level:
                around = [self.beside(found[-1], axis, 1) for axis in range(self.dim)]
                needed = self.parents(np.concatenate(around, axis=None))
        return self.with_splits(np.concatenate(found[::-1]))

    def towards(self, other: "Tree") -> "Tree":
        """One in which no cell is more than one level nearer to the other's."""
        first_finer = self.strides[-1]
        exists = (other.splits < first_finer) | is_among(self.parents(other.splits), self.splits)
        held = self.parents(self.splits[self.splits >= first_finer])
        return self.with_splits(distinct(np.concatenate([other.splits[exists], held])))
