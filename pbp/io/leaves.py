"""The cells that a snapshot holds, a level at a time. A uniform one has only level 0."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pbp.io.evaluation import CELLS_AT_ONCE, DerivedFields, locate_in_fluid
from pbp.io.leaf_fields import LeafFields
from pbp.io.snapshot import blanked
from pbp.io.stored_cells import LeafList, StoredCells
from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import legendre_coefficients
from pbp.method.basis import basis_values


@dataclass(frozen=True)
class Leaves:
    """Some of one level. Their values are indexed [leaf, ...], and are read at each call."""

    source: StoredCells
    level: int
    cells: NDArray  # [leaf, axis], within the level's uniform mesh
    is_checked: bool = False

    @property
    def mesh(self) -> Mesh:
        return self.source.header.mesh.halved(self.level)

    @property
    def where(self) -> LeafList:
        return LeafList(self.level, self.cells, self.is_checked)

    def part(self, index: Any) -> Self:
        return replace(self, cells=self.cells[index])

    def solid(self) -> NDArray:
        return self.source.solid_in(self.where)

    def stored(self) -> NDArray:
        """As `State.read_stored`."""
        return self.source.series_in(self.where)

    def coefficients(self) -> NDArray:
        """As `State.read`."""
        return legendre_coefficients(
            self.mesh, self.source.degree, self.stored(), self.cells[:, -1]
        )

    def average(self, name: str) -> NDArray:
        """As `State.average`."""
        source = self.source
        if name in source.header.variables.vectors:
            return np.stack([self.average(part) for part in source.parts(name)], axis=-1)
        if name in source.field_names:
            return source.average_in(name, self.where)
        fields = source.derived(name)
        parts = [
            part.with_fields(fields).of_averages(source.conserved_in(part.where))[name]
            for part in map(self.part, _in_turn(len(self.cells)))
        ]
        return blanked(np.concatenate(parts), self.solid())

    def at_points(self, name: str, offsets: NDArray) -> NDArray:
        """A field of the polynomials, indexed [leaf, point(, axis)].

        The offsets are [point, axis], or [leaf, point, axis].
        """
        source, parts = self.source, []
        fields = source.derived(name) if source.is_derived(name) else None
        for span in _in_turn(len(self.cells), offsets.shape[-2]):
            part, own = self.part(span), offsets[span] if offsets.ndim > 2 else offsets[None]
            if fields:
                parts.append(part.with_fields(fields).at_offsets(own)[name])
                continue
            series = blanked(part.coefficients(), part.solid())
            basis = basis_values(source.degree, own.reshape(-1, own.shape[-1]))
            basis = basis.reshape(*own.shape[:2], 1, series.shape[-1])
            parts.append(source.of_conserved(name, (series[:, None] * basis).sum(axis=-1)))
        return blanked(np.concatenate(parts), self.solid())

    def with_fields(self, fields: DerivedFields) -> LeafFields:
        def read(level: int, cells: NDArray) -> NDArray:
            others = Leaves(self.source, level, cells)
            return blanked(others.stored(), others.solid())

        return LeafFields(fields, self.source.tree, read, self.level, self.cells)


def _in_turn(count: int, points: int = 1) -> Iterator[slice]:
    """At least one."""
    step = max(CELLS_AT_ONCE // points, 1)
    return (slice(first, first + step) for first in range(0, max(count, 1), step))


def leaves_at(source: StoredCells, cells: NDArray) -> Iterator[tuple[NDArray, Leaves]]:
    """Level by level: which of these cells of the finest level lie in its leaves, and those."""
    levels = source.tree.level_at(source.levels, list(cells.T))
    in_order = np.lexsort(cells.T)  # so that no part of the file is read twice
    for level in np.unique(levels).tolist() or [0]:
        chosen = in_order[levels[in_order] == level]
        yield chosen, Leaves(source, level, cells[chosen] >> (source.levels - level))


def evaluate_in_leaves(source: StoredCells, name: str, points: Any) -> NDArray:
    """As `State.evaluate`."""

    def is_solid(cells: NDArray) -> NDArray:
        found = np.empty(len(cells), dtype=bool)
        for chosen, leaves in leaves_at(source, cells):
            found[chosen] = leaves.solid()
        return found

    cells, offsets, _ = locate_in_fluid(source.header.finest, points, is_solid)
    order, values = [], []
    for chosen, leaves in leaves_at(source, cells):
        width = 1 << (source.levels - leaves.level)
        within = (2 * (cells[chosen] % width) + 1 - width + offsets[chosen]) / width
        order.append(chosen)
        values.append(leaves.at_points(name, within[:, None])[:, 0])
    return np.asarray(np.concatenate(values)[np.concatenate(order).argsort()])
