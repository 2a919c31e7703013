"""The leaves of a tree, cell by cell in the order of their keys, and without a list of them all."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.tree import TILE, Tree


def children_of(cells: NDArray) -> NDArray:
    """From [cell, axis] to [cell, child, axis]. Bit d of a child's number is its half along d."""
    dim = cells.shape[1]
    return np.asarray(2 * cells[:, None] + (np.arange(2**dim)[:, None] >> np.arange(dim) & 1))


def child_numbers(cells: NDArray) -> NDArray:
    """Which of its parent's children each of the cells [cell, axis] is."""
    return np.asarray((cells & 1) @ (1 << np.arange(cells.shape[1])))


def in_box(indices: Sequence[NDArray]) -> NDArray:
    """[cell, axis], with x fastest."""
    return np.stack(np.meshgrid(*indices[::-1], indexing="ij")[::-1], -1).reshape(-1, len(indices))


def leaves_over(tree: Tree, level: int, indices: Sequence[NDArray]) -> Iterator[NDArray]:
    """For each level, its leaves [cell, axis] that overlap a box of cells of this level."""
    cells = in_box([np.unique(index >> level) for index in indices])
    for own in range(tree.levels + 1):
        if 0 < own <= level:
            for axis, index in enumerate(indices):
                cells = cells[np.isin(cells[:, axis], index >> (level - own))]
        is_split = tree.is_split(own, list(cells.T))
        leaves = cells[~is_split]
        yield leaves[tree.key(own, list(leaves.T)).argsort(kind="stable")]
        cells = children_of(cells[is_split]).reshape(-1, tree.dim)


def by_level(tree: Tree, keys: NDArray) -> Iterator[tuple[int, NDArray]]:
    """The levels that some sorted keys have, each with its cells [cell, axis]."""
    for level in range(tree.levels + 1):
        if len(own := keys[tree.on_level(keys, level)]):
            yield level, np.stack(tree.place(own)[1], axis=-1)


def finest_within(tree: Tree) -> NDArray:
    """The finest level in each cell of level 0, indexed [x, y, z]."""
    finest = np.zeros(tree.cells, dtype=int)
    for level in range(tree.levels):
        _, (x, *others) = tree.place(tree.splits[tree.on_level(tree.splits, level)])
        for shift in range(0, TILE, 1 << level):
            along_x = np.minimum((x + shift) >> level, tree.cells[0] - 1)
            finest[(along_x, *(index >> level for index in others))] = level + 1
    return finest


class LeafOrder:
    """A leaf's *row* is the number of leaves with a smaller key."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self.count = tree, tree.cell_count()
        level, (x, *_) = tree.place(tree.splits)
        widths = np.minimum((tree.cells[0] << level) - x, TILE)
        self._split_so_far = np.concatenate([[0], widths.cumsum()])

    def rows(self, keys: NDArray) -> NDArray:
        """Of leaves, by their keys."""
        tiles, inverse = np.unique(keys & -TILE, return_inverse=True)
        first = self._cells_before(tiles) - self._split_before(tiles)
        return np.asarray(first[inverse] + keys % TILE)

    def _split_before(self, tiles: NDArray) -> NDArray:
        return np.asarray(self._split_so_far[self.tree.splits.searchsorted(tiles)])

    def _cells_before(self, tiles: NDArray) -> NDArray:
        """Leaves or not. Those above level 0 are counted by their parents, axis by axis."""
        tree = self.tree
        level, cells = tree.place(tiles)
        corner = (level - 1) * tree.strides[-1]
        passed = self._split_before(corner)
        count = np.prod(tree.cells) + 2**tree.dim * passed
        for axis in reversed(range(tree.dim)):
            corner = corner + (cells[axis] >> 1) * tree.strides[axis]
            before = self._split_before(corner & -TILE) + corner % TILE
            count += 2 ** (axis + 1) * (before - passed)
            if axis:  # an upper half comes after all the lower halves of its parents' layer
                in_layer = self._split_before(corner + tree.strides[axis]) - before
                count += 2**axis * in_layer * (cells[axis] & 1)
            passed = before
        on_first = np.ravel_multi_index(cells, tree.cells, mode="clip", order="F")
        return np.where(level > 0, count, on_first)
