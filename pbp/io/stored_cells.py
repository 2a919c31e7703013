"""What a snapshot holds for each of its cells, by name. `State` builds on it."""

import math
from functools import cached_property
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.derived import BUILT_IN_NAMES
from pbp.io import snapshot
from pbp.io.evaluation import DerivedFields, gather
from pbp.io.saved_file import SavedFile
from pbp.io.snapshot import (
    AVERAGES,
    CELL_DATA,
    COEFFICIENTS,
    SOLID,
    DamagedFileError,
    Region,
    blanked,
    partial_checksum,
)
from pbp.mesh.cells import AXIS_NAMES
from pbp.mesh.leaf_order import LeafOrder
from pbp.mesh.tree import Tree

_GAP_BYTES = 2**16  # less costs as little to read as to skip


class LeafList(NamedTuple):
    level: int
    cells: NDArray  # [leaf, axis]
    #: Whether all leaves are being read, so that a dataset's checksum is worth its cost.
    is_checked: bool = False


#: A region is of a uniform snapshot, and has a slice for every axis.
Where = Region | LeafList


class StoredCells:
    def __init__(self, file: SavedFile, run_code: bool | None) -> None:
        self.file, self._run_code = file, run_code
        self._describe(file.header)

    def _describe(self, header: snapshot.Header) -> None:
        self.header = header
        self.time, self.degree, self.levels = header.time, header.degree, header.levels
        names, dim = self.header.variables, self.header.mesh.dim
        self.conserved_names = names.components(names.conserved, dim)
        self._primitive = names.components(names.primitive, dim)
        #: Every scalar field, the primitive ones first. A vector goes by its bare name too.
        self.field_names = (
            *dict.fromkeys(self._primitive + self.conserved_names),
            *self.header.fields,
        )
        self._checked: set[str] = set()

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        """For each axis."""
        return self.header.periodic

    @property
    def has_coefficients(self) -> bool:
        """False for a light snapshot, which holds the cell averages only."""
        return not self.header.light

    @cached_property
    def equation(self) -> contract.Equation:
        """The run's equation. For a user's own, this runs its file, as `load` describes."""
        from pbp.io.stored_case import stored_equation  # the case machinery is slow to load

        return stored_equation(self.file, self._run_code)

    @cached_property
    def tree(self) -> Tree:
        tree = Tree(self.header.mesh.cells, self.levels, self.periodic)
        if not self.levels:
            return tree
        with self.file.open() as file:
            level, *cells = snapshot.read_checked(file, snapshot.SPLITS).T
        return tree.with_splits(tree.key(level, cells))

    @cached_property
    def _order(self) -> LeafOrder:
        return LeafOrder(self.tree)

    def require_coefficients(self) -> None:
        raise NotImplementedError

    def _read_fluid(self, region: Region) -> NDArray:
        raise NotImplementedError

    def parts(self, name: str) -> list[str]:
        """A vector's components, or else the name alone."""
        return self.header.variables.components((name,), self.header.mesh.dim)

    def is_derived(self, name: str) -> bool:
        """Whether the name is of no primitive or conserved variable."""
        return name in self.header.fields or self.parts(name)[0] not in self.field_names

    def derived(self, name: str) -> DerivedFields:
        """For a field of output.fields or a built-in one. It needs the equation."""
        from pbp.io.stored_case import stored_formulas

        known = [*self.field_names, *self.header.variables.vectors]
        if name in (*self.header.fields, *BUILT_IN_NAMES):  # a misspelt name runs no code
            try:
                equation = self.equation
            except InputError as error:
                advice = "a run stores its cell values if output.fields names it"
                raise InputError(f"{name} needs the equation; {advice}. But {error}") from None
            formulas = stored_formulas(self.file, equation)
            if name in (*formulas.fields, *formulas.built_in):
                setting = self.degree, self.time, self.periodic
                return DerivedFields(formulas, [name], *setting, self._read_fluid)
            known += formulas.built_in
        listed = ", ".join(dict.fromkeys(known))
        raise InputError(f"{self.file.locate().name} has no field {name!r}; it has {listed}")

    def of_conserved(self, name: str, u: NDArray) -> NDArray:
        """A variable or a vector, from the states [..., variable]."""
        rows = list(np.ascontiguousarray(np.moveaxis(u, -1, 0)))
        values = dict(zip(self.conserved_names, rows, strict=True))
        if not values.keys() >= set(self.parts(name)):
            values.update(contract.fields(self.equation, rows))
        if name in self.header.variables.vectors:
            return np.stack([values[part] for part in self.parts(name)], -1)
        return np.asarray(values[name])

    def series_in(self, where: Where) -> NDArray:
        self.require_coefficients()
        return self._read(COEFFICIENTS, where)

    def solid_in(self, where: Where) -> NDArray:
        if self.header.has_solid:
            return self._read(SOLID, where) != 0
        if isinstance(where, LeafList):
            return np.zeros(len(where.cells), dtype=bool)
        spans = zip(self.header.mesh.cells, where, strict=True)
        return np.zeros([len(range(count)[span]) for count, span in spans], dtype=bool)

    def conserved_in(self, where: Where) -> NDArray:
        """The averages, indexed [..., variable]."""
        if self.has_coefficients:
            return blanked(self._read(COEFFICIENTS, where, slice(None), 0), self.solid_in(where))
        return np.stack([self.average_in(name, where) for name in self.conserved_names], axis=-1)

    def average_in(self, name: str, where: Where) -> NDArray:
        """One of `field_names`."""
        if name in (*self.header.variables.primitive, *self.header.fields):
            return self._read(f"{CELL_DATA}/{name}", where)
        if name in self.conserved_names and self.has_coefficients:
            means = self._read(COEFFICIENTS, where, self.conserved_names.index(name), 0)
            return blanked(means, self.solid_in(where))
        if name not in self._primitive:
            return self._light_conserved(name, where)
        vector, _, axis = name.rpartition("_")
        return self._read(f"{CELL_DATA}/{vector}", where, AXIS_NAMES.index(axis))

    def _light_conserved(self, name: str, where: Where) -> NDArray:
        if f"{AVERAGES}/{name}" in self.header.dataset_types():
            return self._read(f"{AVERAGES}/{name}", where)
        primitive = [self.average_in(part, where) for part in self._primitive]
        values = np.asarray(self.equation.to_conserved(primitive)[self.conserved_names.index(name)])
        return blanked(values, self.solid_in(where))

    def _read(self, name: str, where: Where, *entry: int | slice) -> NDArray:
        """Doubles, so that arithmetic on a light snapshot's values cannot overflow."""
        if isinstance(where, LeafList):
            return self._read_leaves(name, where, entry).astype(float, copy=False)
        with self.file.open() as file:
            dataset = file[name]
            values = dataset[(*where[::-1], *entry)]
            whole = values.shape == dataset.shape
            if whole and partial_checksum(values, (), values.shape) != dataset.attrs["checksum"]:
                raise self._damage(name)
        return snapshot.reverse_axes(values.astype(float, copy=False), self.header.mesh.dim)

    def _read_leaves(self, name: str, leaves: LeafList, entry: tuple[int | slice, ...]) -> NDArray:
        if not self.levels:
            return gather(self.header.mesh, lambda at: self._read(name, at, *entry), leaves.cells)
        rows = self._order.rows(self.tree.key(leaves.level, list(leaves.cells.T)))
        with self.file.open() as file:
            if leaves.is_checked and name not in self._checked:
                if snapshot.checksum_share(file[name]) != file[name].attrs["checksum"]:
                    raise self._damage(name)
                self._checked.add(name)
            return _read_rows(file[name], rows, entry)

    def _damage(self, name: str) -> DamagedFileError:
        return DamagedFileError(f"{self.file.locate()} is damaged: {name} fails its checksum")


def _read_rows(dataset: h5py.Dataset, rows: NDArray, entry: tuple[int | slice, ...]) -> NDArray:
    """In any order. Those that lie close together are read as one run."""
    nothing = dataset[:0][(slice(None), *entry)]
    values = np.empty((len(rows), *nothing.shape[1:]), nothing.dtype)
    order = rows.argsort(kind="stable")
    places = rows[order] * (dataset.dtype.itemsize * math.prod(dataset.shape[1:]))
    ends = (np.diff(places) > _GAP_BYTES) | (np.diff(places // snapshot.READ_BYTES) > 0)
    for run in np.split(order, np.flatnonzero(ends) + 1) if len(rows) else ():
        first, last = rows[run[0]], rows[run[-1]]
        values[run] = dataset[first : last + 1][(slice(None), *entry)][rows[run] - first]
    return values
