"""A refined snapshot on the uniform mesh of one of its levels. Every total stays as it is."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.gradients import finite_and_admissible
from pbp.io.evaluation import CELLS_AT_ONCE, DerivedFields, cells_in
from pbp.io.leaf_fields import on_mesh
from pbp.io.leaves import Leaves
from pbp.io.snapshot import Region, blanked, reverse_axes
from pbp.io.stored_cells import StoredCells
from pbp.mesh.leaf_order import child_numbers, children_of
from pbp.mesh.level_transfer import merge, split

_SCALES = (1.0, 0.999, 0.99, 0.9, 0.75, 0.5, 0.25, 0.0)

#: Stored series, indexed [leaf, variable, mode]. Unless the flag is set, the averages will do.
Read = Callable[[Leaves, bool], NDArray]


@dataclass(frozen=True)
class _Walk:
    """From cells of any level down or up the tree to the leaves, and back."""

    source: StoredCells
    is_checked: bool
    read: Read
    #: Of the series that are read to be split. With 0, a leaf's parts repeat its value.
    degree: int
    #: From the series of parents and of their children to those that the children keep.
    limit: Callable[[NDArray, NDArray], NDArray] | None = None

    def to(self, level: int, cells: NDArray, has_modes: bool = False) -> tuple[NDArray, NDArray]:
        """The stored series, and each cell's share of fluid."""
        found = self.source.tree.level_at(level, list(cells.T))
        order, parts = [], []
        for sign, find in ((-1, self._split), (0, self._read), (1, self._merged)):
            chosen = np.flatnonzero(np.sign(found - level) == sign)
            step = CELLS_AT_ONCE >> cells.shape[1] * (sign > 0)
            order.append(chosen)
            for first in range(0, len(chosen), step):
                parts.append(find(level, cells[chosen[first : first + step]], has_modes))
        series, fluid = zip(*parts or [self._read(level, cells, has_modes)], strict=True)
        back = np.concatenate(order).argsort(kind="stable")
        return np.concatenate(series)[back], np.concatenate(fluid)[back]

    def _read(self, level: int, cells: NDArray, has_modes: bool) -> tuple[NDArray, NDArray]:
        leaves = Leaves(self.source, level, cells, self.is_checked)
        series = self.read(leaves, has_modes)
        return series if has_modes else series[..., :1], 1.0 - leaves.solid()

    def _merged(self, level: int, cells: NDArray, has_modes: bool) -> tuple[NDArray, NDArray]:
        children = children_of(cells)
        parts, fluid = self.to(level + 1, children.reshape(-1, cells.shape[1]), has_modes)
        parts = parts.reshape(*children.shape[:2], *parts.shape[1:])
        mesh, degree = self.source.header.mesh.halved(level), self.degree * has_modes
        return merge(mesh, degree, cells, parts, fluid.reshape(parts.shape[:2]))

    def _split(self, level: int, cells: NDArray, has_modes: bool) -> tuple[NDArray, NDArray]:
        keys = self.source.tree.key(level - 1, list(cells.T >> 1))
        _, first, parent = np.unique(keys, return_index=True, return_inverse=True)
        parents = cells[first] >> 1
        series, fluid = self.to(level - 1, parents, self.degree > 0)
        parts = split(self.source.header.mesh.halved(level - 1), self.degree, parents, series)
        parts = self.limit(series, parts) if self.limit else parts
        parts = parts[parent, child_numbers(cells)]
        return parts if has_modes else parts[..., :1], fluid[parent]


class Resampled:
    """A region of a level's mesh. Its arrays are indexed [x, y, z, ...]."""

    def __init__(self, source: StoredCells, level: int, region: Region) -> None:
        self._source, self._level = source, level
        self._mesh = source.header.mesh.halved(level)
        self._indices = [index.ravel() for index in cells_in(self._mesh, region)]
        self._shape = tuple(map(len, self._indices))
        self._walk = partial(_Walk, source, self._shape == self._mesh.cells)
        self._degree = source.degree * source.has_coefficients

    def stored(self) -> NDArray:
        """A coarser leaf's polynomial comes as it is, so a part of it may be inadmissible."""
        walk = self._walk(lambda leaves, _: leaves.stored(), self._degree)
        return self._collect(lambda cells: walk.to(self._level, cells, True)[0])

    def solid(self) -> NDArray:
        """True in the cells that hold no fluid."""
        if not self._source.header.has_solid:
            return np.zeros(self._shape, dtype=bool)
        walk = self._walk(lambda leaves, _: np.empty((len(leaves.cells), 0, 1)), 0)
        return self._collect(lambda cells: walk.to(self._level, cells)[1] == 0)

    def average(self, name: str) -> NDArray:
        """The field of the average state in each cell's fluid, as far as that can be known."""
        source = self._source
        is_stored = set(source.parts(name)) <= set(source.field_names)
        is_conserved = set(source.parts(name)) <= set(source.conserved_names)
        if is_conserved and not (self._level and self._degree):
            return self._mean(name)
        if name in source.header.fields and not self._degree:
            return self._mean(name)  # it may have needed a derivative
        if is_stored and (lack := _lack_of_equation(source)):
            warnings.warn(f"{name} is a mean of the stored values, since {lack}", stacklevel=3)
            return self._mean(name)
        fields = on_mesh(source.derived(name), self._mesh) if source.is_derived(name) else None
        return self._collect(partial(self._of_average_state, name, fields))

    def _mean(self, name: str) -> NDArray:
        """By volume, of the leaves' own values."""
        parts = self._source.parts(name)

        def read(leaves: Leaves, _: bool) -> NDArray:
            return np.stack([leaves.average(part) for part in parts], axis=-1)[..., None]

        walk = self._walk(read, 0)
        means = self._collect(lambda cells: walk.to(self._level, cells)[0][..., 0])
        return means if name in self._source.header.variables.vectors else means[..., 0]

    def _of_average_state(self, name: str, fields: DerivedFields | None, cells: NDArray) -> NDArray:
        source, level = self._source, self._level

        def conserved(leaves: Leaves, has_modes: bool) -> NDArray:
            return leaves.stored() if has_modes else source.conserved_in(leaves.where)[..., None]

        def slope(variable: str, axis: int) -> NDArray:
            def read(leaves: Leaves, _: bool) -> NDArray:
                assert fields
                return leaves.with_fields(fields).derivative(variable, axis)

            return self._walk(read, self._degree).to(level, cells)[0][:, 0, 0]

        walk = self._walk(conserved, self._degree, self._admissible if self._degree else None)
        series, fluid = walk.to(level, cells)
        averages = blanked(series[..., 0], fluid == 0)
        if fields:
            return blanked(fields.at_centroids(list(cells.T), averages, slope)[name], fluid == 0)
        if not self._degree:  # a leaf's own value, without the round-off of two conversions
            values = source.of_conserved(name, averages)
            is_leaf = source.tree.level_at(level, list(cells.T)) == level
            values[is_leaf] = Leaves(source, level, cells[is_leaf]).average(name)
            return blanked(values, fluid == 0)
        return blanked(source.of_conserved(name, averages), fluid == 0)

    def _admissible(self, parents: NDArray, parts: NDArray) -> NDArray:
        """The children, scaled about their parent's average until all their averages are."""
        level = np.zeros_like(parents[:, None])
        level[..., 0] = parents[:, None, :, 0]
        result, left = parts.copy(), np.arange(len(parts))
        for scale in _SCALES:
            if scale < 1:
                result[left] = level[left] + scale * (parts[left] - level[left])
            left = left[~_is_admissible(self._source, result[left, ..., 0]).all(axis=1)]
        return result

    def _collect(self, values_in: Callable[[NDArray], NDArray]) -> NDArray:
        """`values_in` takes cells [cell, axis], which come in the order of the file."""
        result = None
        for span, cells in self._in_turn():
            values = values_in(cells)
            if result is None:
                result = np.empty((math.prod(self._shape), *values.shape[1:]), values.dtype)
            result[span] = values
        assert result is not None
        result = result.reshape(*self._shape[::-1], *result.shape[1:])
        return reverse_axes(result, len(self._shape))

    def _in_turn(self) -> Iterator[tuple[slice, NDArray]]:
        count = math.prod(self._shape)
        if not count:
            yield slice(0), np.empty((0, len(self._shape)), dtype=int)
        for first in range(0, count, CELLS_AT_ONCE):
            numbers = np.arange(first, min(first + CELLS_AT_ONCE, count))
            places = np.unravel_index(numbers, self._shape, order="F")
            yield (
                slice(first, first + len(numbers)),
                np.stack(list(map(np.take, self._indices, places)), -1),
            )


def _lack_of_equation(source: StoredCells) -> InputError | None:
    try:
        source.equation  # noqa: B018
    except InputError as error:
        return error
    return None


def _is_admissible(source: StoredCells, u: NDArray) -> NDArray:
    """For states [..., variable]. A scalar law's data bound it, as 0 and 1 do a passive scalar."""
    equation, header = source.equation, source.header
    with np.errstate(all="ignore"):
        named = contract.fields(equation, list(np.moveaxis(u, -1, 0)))
    ranges = dict.fromkeys(contract.scalar_names(equation), (0.0, 1.0))
    if contract.has_maximum_principle(equation):
        name = equation.conserved[0]
        ends = [*header.bounds.get(name, ()), *header.carry.get("solver", {}).get("data_range", ())]
        ranges[name] = min(ends, default=-np.inf), max(ends, default=np.inf)
    tests = [(low <= named[name]) & (named[name] <= high) for name, (low, high) in ranges.items()]
    return np.asarray(
        reduce(np.logical_and, tests, finite_and_admissible(equation, named, u[..., 0]))
    )
