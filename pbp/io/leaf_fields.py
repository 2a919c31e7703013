"""Derived fields in the leaves of a refined mesh, whose neighbours may be of other levels."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pbp.io.evaluation import DerivedFields, Fields
from pbp.io.snapshot import blanked
from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import legendre_coefficients, mode_means, to_stored
from pbp.mesh.leaf_order import child_numbers, children_of
from pbp.mesh.level_transfer import flattened, merge, split, stored_coefficients
from pbp.mesh.tree import Tree
from pbp.method.basis import modes

#: From a level and leaves [cell, axis] to their stored series, which are NaN in a solid.
ReadLeaves = Callable[[int, NDArray], NDArray]


def on_mesh(fields: DerivedFields, mesh: Mesh) -> DerivedFields:
    """For the cells of another level. In formulas, dx stays that of the finest."""
    derived = copy.copy(fields.derived)
    derived.mesh = mesh
    return replace(fields, derived=derived)


def _beyond(
    tree: Tree, level: int, cells: NDArray, axis: int, shift: int
) -> Iterator[tuple[NDArray, int, NDArray]]:
    """For the coarser, the equal and the finer neighbours: who has them, the level, the cells.

    The cells are those of the leaves' own level that lie beyond the face.
    """
    moved, count = cells.copy(), tree.cells[axis] << level
    moved[:, axis] = (cells[:, axis] + shift) % count
    exists = tree.periodic[axis] | (moved[:, axis] == cells[:, axis] + shift)
    found = tree.level_at(level, list(moved.T))
    for other in (level - 1, level, level + 1):
        if (chosen := exists & (found == other)).any():
            yield chosen, other, moved[chosen]


def _touching(level: int, other: int, moved: NDArray, axis: int, shift: int) -> NDArray:
    """The leaves that make up those cells at the face. Of finer ones, each comes twice."""
    if other <= level:
        return moved >> (level - other)
    children = children_of(moved)
    children[..., axis] = 2 * moved[:, None, axis] + (shift < 0)
    return children.reshape(-1, moved.shape[1])


def neighbour_keys(tree: Tree, level: int, cells: NDArray) -> Iterator[NDArray]:
    """Of all the leaves that share a face with these."""
    for axis in range(tree.dim):
        for shift in (-1, 1):
            for _, other, moved in _beyond(tree, level, cells, axis, shift):
                yield tree.key(other, list(_touching(level, other, moved, axis, shift).T))


class LeafFields:
    """In some leaves [cell, axis] of one level. Nothing is read before it is needed."""

    def __init__(
        self, fields: DerivedFields, tree: Tree, read: ReadLeaves, level: int, cells: NDArray
    ) -> None:
        self._first = replace(fields.derived.mesh, cells=tree.cells)
        self._mesh, self._degree = self._first.halved(level), fields.degree
        self._fields, self._tree, self._read = on_mesh(fields, self._mesh), tree, read
        self._level, self._cells = level, cells
        self._derivatives = self._fields.derivatives(self._shifted, cells[:, -1])

    def of_averages(self, averages: NDArray) -> Fields:
        cells = list(self._cells.T)
        return self._fields.at_centroids(cells, averages, lambda *of: self.derivative(*of)[:, 0, 0])

    def at_offsets(self, offsets: NDArray) -> Fields:
        """They are [cell or 1, point, axis], and the fields [cell, point]."""
        cells = list(self._cells.T[..., None])

        def shifted(axis: int, shift: int) -> NDArray:
            return self._shifted(axis, shift)[:, None]

        return self._fields.at_offsets(shifted(0, 0), shifted, cells, offsets)

    def derivative(self, name: str, axis: int) -> NDArray:
        """Its stored series, as [cell, 1, mode]."""
        means = mode_means(self._mesh, self._degree, self._cells[:, -1])
        series = to_stored(self._derivatives(name, axis), means, self._mesh.dim)
        return np.stack(np.broadcast_arrays(self._cells[:, 0], *series)[1:], axis=-1)[:, None]

    def _shifted(self, axis: int, shift: int) -> NDArray:
        """Legendre series that have the neighbours' traces on the face, or are NaN."""
        mesh, degree, level, cells = self._mesh, self._degree, self._level, self._cells
        if not shift:
            return legendre_coefficients(mesh, degree, self._read(level, cells), cells[:, -1])
        variables = self._read(level, cells[:0]).shape[1]
        result = np.full((len(cells), variables, len(modes(degree, mesh.dim))), np.nan)
        for chosen, other, moved in _beyond(self._tree, level, cells, axis, shift):
            leaves = _touching(level, other, moved, axis, shift)
            series = self._read(other, leaves)
            if other < level:
                parts = split(self._first.halved(other), degree, leaves, series)
                series = parts[np.arange(len(moved)), child_numbers(moved)]
            elif other > level:
                series = self._joined(moved, leaves, series, axis, int(shift < 0))
            result[chosen] = legendre_coefficients(mesh, degree, series, moved[:, -1])
        return result

    def _joined(
        self, cells: NDArray, leaves: NDArray, series: NDArray, axis: int, end: int
    ) -> NDArray:
        """The projection of the finer leaves' traces, drawn out through the cells."""
        finer, degree, dim = self._mesh.halved(1), self._degree, self._mesh.dim
        legendre = legendre_coefficients(finer, degree, series, leaves[:, -1])
        flat = flattened(degree, dim, legendre, axis, end)
        parts = flat.reshape(len(cells), 2**dim, *flat.shape[1:])
        parts = stored_coefficients(finer, degree, parts, children_of(cells)[..., -1])
        merged, fluid = merge(self._mesh, degree, cells, parts, ~np.isnan(parts[..., 0, 0]))
        return blanked(merged, fluid == 0)
