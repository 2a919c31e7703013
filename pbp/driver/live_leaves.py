"""A rank's leaves of a running refined solution, as a snapshot takes them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.io.datasets import Slab
from pbp.io.evaluation import DerivedFields, Fields
from pbp.io.leaf_fields import LeafFields, neighbour_keys
from pbp.io.leaf_slabs import leaf_slabs
from pbp.io.snapshot import Header, blanked
from pbp.mesh.leaf_order import LeafOrder, by_level
from pbp.mesh.tree import distinct, is_among
from pbp.simd import WIDTH
from pbp.solver.storage.layout import holders, in_runs
from pbp.tables.lookups import only_where

if TYPE_CHECKING:
    from pbp.solver.solver import Solver


class LeafReader:
    """The rank's leaves, and copies of some others. It holds until the mesh or the cuts change."""

    def __init__(self, solver: Solver, runs: Iterable[NDArray]) -> None:
        """Collective. It will fetch the leaves of these runs of sorted keys, and all they touch."""
        self._solver, self._comm, self._tree = solver, solver.subdomain.comm, solver.tree
        layout = solver.subdomain.layout
        own = layout.cell_keys()
        found = [own[:0]]
        for keys in runs if self._comm.size > 1 else ():
            for level, cells in by_level(self._tree, keys):
                touching = neighbour_keys(self._tree, level, cells)
                found += [each[~is_among(each, own)] for each in (keys, *touching)]
        self._beyond = distinct(np.concatenate(found))
        ranks = holders(layout.partition, self._tree, self._beyond & -WIDTH)
        order = ranks.argsort(kind="stable")
        ends = ranks[order].searchsorted(range(1, self._comm.size))
        self._asked = self._comm.alltoall(np.split(self._beyond[order], ends))
        self._places = order.argsort()

    def fetch(self) -> None:
        """Collective. What it fetches holds until the next step."""
        answers = self._comm.alltoall(list(map(self._solver.leaf_coefficients, self._asked)))
        self._series_beyond = np.concatenate(answers)[self._places]

    def is_solid(self, keys: NDArray) -> NDArray:
        level, cells = self._tree.place(keys)
        return self._solver.problem.is_solid([i << (self._tree.levels - level) for i in cells])

    def series(self, keys: NDArray) -> NDArray:
        """As `Solver.leaf_coefficients`."""
        is_beyond = is_among(keys, self._beyond)
        series = np.empty((len(keys), *self._series_beyond.shape[1:]))
        series[is_beyond] = self._series_beyond[self._beyond.searchsorted(keys[is_beyond])]
        series[~is_beyond] = self._solver.leaf_coefficients(keys[~is_beyond])
        return series


class LiveLeaves:
    """It holds until the next step."""

    def __init__(self, solver: Solver, fields: DerivedFields) -> None:
        """Collective. With any fields, it fetches the other ranks' leaves that touch its own."""
        self._solver, self._fields, layout = solver, fields, solver.subdomain.layout
        self._comm, self._tree = solver.subdomain.comm, solver.tree
        self._keys = layout.cell_keys()
        self._reader = LeafReader(solver, in_runs(layout) if fields.names else ())
        self._reader.fetch()

    def slabs(self, header: Header) -> Iterator[Slab]:
        """Collective."""
        rows = LeafOrder(self._tree).rows(self._keys)
        return leaf_slabs(header, rows, lambda span: self._slab(self._keys[span]), self._comm)

    def _slab(self, keys: NDArray) -> Slab:
        series = self._solver.leaf_coefficients(keys)
        # A state that has ended the run by leaving a table is saved too.
        with only_where(False):
            derived = self._derived(keys)
        return Slab((), series, self._reader.is_solid(keys), derived)

    def _derived(self, keys: NDArray) -> Fields:
        names = self._fields.names
        parts = [dict.fromkeys(names, np.empty(0))]
        for level, cells in by_level(self._tree, keys) if names else ():
            fields = LeafFields(self._fields, self._tree, self._read, level, cells)
            parts.append(fields.of_averages(self._read(level, cells)[..., 0]))
        return {name: np.concatenate([part[name] for part in parts]) for name in names}

    def _read(self, level: int, cells: NDArray) -> NDArray:
        keys = self._tree.key(level, list(cells.T))
        return blanked(self._reader.series(keys), self._reader.is_solid(keys))
