"""The cells of a refined mesh that a line or a plane shows, each at its own size."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.io.leaves import Leaves
from pbp.io.snapshot import Region
from pbp.io.state import State
from pbp.mesh.leaf_order import children_of, in_box


def finest_level(states: Sequence[State]) -> int:
    """Of the cells that exist."""
    trees = (state.tree for state in states if len(state.tree.splits))
    return max((int(tree.place(tree.splits[-1])[0]) + 1 for tree in trees), default=0)


def _leaves_under(state: State, region: Region, level: int) -> Iterator[Leaves]:
    """Those that hold any of the region's cells, which may be too many to list."""
    start, stop, step = np.transpose([(span.start, span.stop, span.step) for span in region])
    cells = in_box(list(map(np.arange, start >> level, (stop - 1 >> level) + 1)))
    is_all = len(cells) == state.header.mesh.cell_count and step.max() == 1
    for own in range(level + 1):
        low, high = cells << (level - own), cells + 1 << (level - own)
        first_held = np.maximum(start, low + (start - low) % step)
        cells = cells[(first_held < np.minimum(high, stop)).all(axis=1)]
        is_split = state.tree.is_split(own, list(cells.T))
        if not is_split.all():
            yield Leaves(state, own, cells[~is_split], is_all)
        cells = children_of(cells[is_split]).reshape(-1, len(region))


class Cover:
    """The leaves under a region of `level`, than which no leaf is finer.

    A line has each of its leaves once. A plane has one for each of the region's cells, which may
    be every n-th, so that it never takes more memory than a picture does.
    """

    def __init__(self, state: State, region: Region, level: int, axes: Sequence[int]) -> None:
        self._mesh = state.header.mesh
        self._parts = list(_leaves_under(state, region, level))
        #: Of each leaf: its level, and its cell within that as [leaf, axis].
        self.levels = np.concatenate([np.full(len(p.cells), p.level) for p in self._parts])
        self.cells = np.concatenate([part.cells for part in self._parts])
        if len(axes) == 1:
            order = np.argsort(self.cells[:, axes[0]] << (level - self.levels))
            owners = order.reshape([-1 if axis in axes else 1 for axis in range(len(region))])
        else:
            owners = self._owners_of(region, level)
        #: The number of the leaf at each place, indexed [x, y, z].
        self.owners: NDArray = owners

    def _owners_of(self, region: Region, level: int) -> NDArray:
        places = [np.arange(span.start, span.stop, span.step) for span in region]
        owners = np.zeros(list(map(len, places)), dtype=np.int32)
        for part in self._parts:
            coarse = [np.unique(i >> (level - part.level), return_inverse=True) for i in places]
            sampled, spread = zip(*coarse, strict=True)
            numbers = np.zeros(list(map(len, sampled)), dtype=np.int32)
            own = np.flatnonzero(self.levels == part.level)
            numbers[tuple(map(np.searchsorted, sampled, part.cells.T))] = own
            owners += numbers[np.ix_(*spread)]
        return owners

    def average(self, name: str) -> NDArray:
        return np.concatenate([part.average(name) for part in self._parts])

    def solid(self) -> NDArray:
        return np.concatenate([part.solid() for part in self._parts])

    def coefficients(self) -> NDArray:
        return np.concatenate([part.coefficients() for part in self._parts])

    def at_points(self, name: str, leaves: NDArray, offsets: NDArray) -> NDArray:
        """A field of the polynomials, at one offset [point, axis] in each of these leaves."""
        values = np.empty(len(leaves))
        for part in self._parts:
            chosen = self.levels[leaves] == part.level
            own = replace(part, cells=self.cells[leaves[chosen]])
            values[chosen] = own.at_points(name, offsets[chosen, None])[:, 0]
        return values

    def coordinate(self, axis: int, leaves: NDArray, offset: ArrayLike = 0.0) -> NDArray:
        """The position of `offset` in [-1, 1] within each of these."""
        place = (self.cells[leaves, axis] + (1 + np.asarray(offset)) / 2) / 2 ** self.levels[leaves]
        return np.asarray(self._mesh.lower[axis] + place * self._mesh.spacing[axis])

    def offset(self, axis: int, leaves: NDArray, position: ArrayLike) -> NDArray:
        """The inverse of `coordinate`."""
        place = (np.asarray(position) - self._mesh.lower[axis]) / self._mesh.spacing[axis]
        return np.asarray(2 * (place * 2 ** self.levels[leaves] - self.cells[leaves, axis]) - 1)

    def spans(self, axis: int, holds: NDArray) -> list[list[float]]:
        """Where a line enters each run of the leaves for which something holds, and leaves it."""
        leaves = self.owners.ravel()
        faces = np.append(self.coordinate(axis, leaves, -1), self.coordinate(axis, leaves[-1], 1))
        changes = np.diff(holds[leaves], prepend=False, append=False)
        return list(faces[changes].reshape(-1, 2).tolist())

    def steepness(self, axes: Sequence[int], values: NDArray) -> NDArray:
        """The length of the gradient of a plane's values, which are constant in each leaf.

        It is the least-squares fit to the neighbours' centres, which on one level gives central
        differences. Those between the places themselves would show the edges of coarse cells.
        """
        owners, count = self.owners.reshape(values.shape), len(self.cells)
        of_leaf = np.empty(count)
        of_leaf[owners] = values
        pairs = [np.stack([o[:-1], o[1:]])[:, o[:-1] != o[1:]] for o in (owners, owners.T)]
        ends = np.concatenate(pairs, axis=1)
        low, high = ends = ends[:, np.isfinite(of_leaf[ends]).all(axis=0)]
        widths = [self._mesh.spacing[axis] for axis in axes]
        centres = ((self.cells[:, axis] + 0.5) / 2**self.levels for axis in axes)
        x, y, rise = (each[high] - each[low] for each in (*centres, of_leaf))
        xx, xy, yy, x_rise, y_rise = (
            np.bincount(ends.ravel(), np.tile(term, 2), count)
            for term in (x * x, x * y, y * y, x * rise, y * rise)
        )
        # This gives no slope along an axis on which a leaf has no neighbour.
        slight = 1e-12 * (xx + yy) + (xx + yy == 0)
        xx, yy = xx + slight, yy + slight
        slopes = (yy * x_rise - xy * y_rise) / widths[0], (xx * y_rise - xy * x_rise) / widths[1]
        return np.asarray((np.hypot(*slopes) / (xx * yy - xy**2))[owners])
