"""A refined mesh as VTKHDF's unstructured grid, whose cells are the leaves in the file's order.

Cells share their corners, also across levels, so that contours and streamlines pass from one to
the next. Any part of the arrays follows from the tree, without a list of all cells or corners.
"""

import itertools
import math
from collections.abc import Container, Iterator

import h5py
import numpy as np
from numpy.typing import NDArray

from pbp.mesh.cells import Mesh
from pbp.mesh.tree import TILE, Tree

POINTS, CORNERS, OFFSETS, TYPES = (
    f"VTKHDF/{name}" for name in ("Points", "Connectivity", "Offsets", "Types")
)
LEVEL = "VTKHDF/CellData/refinement_level"
VTK_CELLS = POINTS, CORNERS, OFFSETS, TYPES, LEVEL
ROWS_AT_ONCE = 2**15

Shape = tuple[int, ...]

_LINE_QUAD_HEXAHEDRON = 3, 9, 12  # VTK's numbers for them
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
_SINGLE_REACH = 2**14  # in cells from the origin; that rounds a corner by a thousandth of one


class _Runs:
    """Sorted integers, as runs of consecutive ones. Those that are given may overlap."""

    def __init__(self, starts: NDArray, stops: NDArray) -> None:
        starts, stops = np.sort(starts, axis=None), np.sort(stops, axis=None)
        begins = np.ones(len(starts), dtype=bool)
        begins[1:] = starts[1:] > stops[:-1]
        self.starts, self.stops = starts[begins], stops[np.roll(begins, -1)]
        self._before = np.concatenate([[0], np.cumsum(self.stops - self.starts)])
        self.count = int(self._before[-1])

    def at(self, places: NDArray) -> NDArray:
        run = self._before.searchsorted(places, "right") - 1
        return np.asarray(self.starts[run] + places - self._before[run])

    def places(self, members: NDArray) -> NDArray:
        run = self.starts.searchsorted(members, "right") - 1
        return np.asarray(self._before[run] + members - self.starts[run])


def _rows(counts: list[int]) -> list[NDArray]:
    """The indices along y and z of so many rows along x, as [row, 1]."""
    return list(np.indices(counts).reshape(len(counts), math.prod(counts), 1))


class VtkCells:
    def __init__(self, mesh: Mesh, tree: Tree, is_light: bool, taken: Container[str]) -> None:
        """`taken` are the other datasets, since a user's field may have the levels' name."""
        self._finest, self.tree = mesh.halved(tree.levels), tree
        # A corner has a key as a cell does, in a mesh with room for one more along each axis.
        self._lattice = Tree([n + 1 for n in tree.cells], tree.levels, tree.periodic)
        level, (x, *_) = tree.place(tree.splits)
        widths = np.minimum((tree.cells[0] << level) - x, TILE)
        split = _Runs(tree.splits, tree.splits + widths)
        self._leaves, self._points = self._find_leaves(split), self._find_points(split)
        cells, corners = self._leaves.count, 2**tree.dim
        index = "<i4" if cells * corners < 2**31 else "<i8"
        reach = np.abs([mesh.lower, mesh.upper]).max(axis=0)
        fits = min(self._finest.spacing) > 1e-30 and reach.max() < 1e30
        is_single = is_light and fits and (reach / self._finest.spacing).max() <= _SINGLE_REACH
        #: Each dataset's shape and type.
        self.layout: dict[str, tuple[Shape, str]] = {
            POINTS: ((self._points.count, 3), "<f4" if is_single else "<f8"),
            CORNERS: ((cells * corners,), index),
            OFFSETS: ((cells + 1,), index),
            TYPES: ((cells,), "u1"),
        }
        if LEVEL not in taken:
            self.layout[LEVEL] = (cells,), "u1"
        self.nbytes = sum(
            math.prod(n) * np.dtype(kind).itemsize for n, kind in self.layout.values()
        )

    def _find_leaves(self, split: _Runs) -> _Runs:
        tree = self.tree
        level, (x, *others) = tree.place(split.starts)
        halves = _rows([2] * (tree.dim - 1))
        roots = tree.key(0, [0, *_rows(list(tree.cells[1:]))]).ravel()
        rows = [2 * index + half for index, half in zip(others, halves, strict=True)]
        children = tree.key(level + 1, [2 * x, *rows])
        lengths = 2 * (split.stops - split.starts)
        cells = roots, roots + tree.cells[0], children, children + lengths
        # Each split run lies within a run of cells, so its ends cut it out.
        ends = np.sort(np.concatenate([*cells, split.starts, split.stops], axis=None))
        return _Runs(ends[::2], ends[1::2])

    def _find_points(self, split: _Runs) -> _Runs:
        """Each belongs to the lowest level that has it, so above level 0 it has an odd index.

        In a row whose other indices are even, a key counts the odd places along x.
        """
        tree, lattice = self.tree, self._lattice
        level, (x, *others) = tree.place(split.starts)
        roots = lattice.key(0, [0, *_rows(list(lattice.cells[1:]))]).ravel()
        starts, stops, lengths = [roots], [roots + lattice.cells[0]], split.stops - split.starts
        for shifts in itertools.product(range(3), repeat=tree.dim - 1):
            is_new = 1 in shifts
            row = [2 * index + shift for index, shift in zip(others, shifts, strict=True)]
            starts.append(lattice.key(level + 1, [2 * x if is_new else x, *row]))
            stops.append(starts[-1] + (2 * lengths + 1 if is_new else lengths))
        return _Runs(np.concatenate(starts), np.concatenate(stops))

    def _corners(self, leaves: NDArray) -> NDArray:
        """The numbers of their points, as [leaf, corner]."""
        level, cells = self.tree.place(self._leaves.at(leaves))
        shifts = _CORNERS[: 2 ** len(cells)].T
        x, *others = (index + shift[:, None] for index, shift in zip(cells, shifts, strict=False))
        bits = np.bitwise_or.reduce([x, *others]) | 1 << level
        halvings = np.bitwise_count((bits & -bits) - 1)
        level, x, others = level - halvings, x >> halvings, [n >> halvings for n in others]
        x = np.where(_has_only_odd_places(level, others), x >> 1, x)
        return self._points.places(self._lattice.key(level, [x, *others])).T

    def _positions(self, points: NDArray) -> NDArray:
        level, (x, *others) = self._lattice.place(self._points.at(points))
        x = np.where(_has_only_odd_places(level, others), 2 * x + 1, x)
        positions = np.zeros((len(points), 3))
        for axis, index in enumerate([x, *others]):
            on_finest = index << (self.tree.levels - level)
            positions[:, axis] = self._finest.coordinate(axis, on_finest, -1.0)
        return positions

    def _values(self, name: str, rows: NDArray) -> NDArray:
        if name == POINTS:
            return self._positions(rows)
        if name == CORNERS:
            return self._corners(rows).ravel()
        if name == OFFSETS:
            return rows << self.tree.dim
        if name == TYPES:
            return np.full(len(rows), _LINE_QUAD_HEXAHEDRON[self.tree.dim - 1])
        return self._leaves.at(rows) // self.tree.strides[-1]

    def parts(self, rank: int, ranks: int) -> Iterator[tuple[str, Shape, Shape, NDArray]]:
        """One rank's: the dataset, its shape, the first index and the values. All get as many."""
        for name, (shape, dtype) in self.layout.items():
            per_row = 2**self.tree.dim if name == CORNERS else 1
            count = shape[0] // per_row
            share = -(-count // ranks)
            stop = min((rank + 1) * share, count)
            for first in range(rank * share, (rank + 1) * share, ROWS_AT_ONCE):
                values = self._values(name, np.arange(first, min(first + ROWS_AT_ONCE, stop)))
                yield name, shape, (min(first, stop) * per_row,), values.astype(dtype)

    def describe(self, group: h5py.Group) -> None:
        """Write all of /VTKHDF but its large arrays."""
        group.attrs["Version"] = (1, 0)
        group.attrs["Type"] = np.bytes_("UnstructuredGrid")
        for counted, name in [("Points", POINTS), ("Cells", TYPES), ("ConnectivityIds", CORNERS)]:
            group[f"NumberOf{counted}"] = np.array(self.layout[name][0][:1], "<i8")


def _has_only_odd_places(level: NDArray, others: list[NDArray]) -> NDArray:
    return np.asarray((level > 0) & (sum(index & 1 for index in others) == 0))
