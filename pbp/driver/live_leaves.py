"""A rank's leaves of a running refined solution, as a snapshot takes them."""

from __future__ import annotations

from collections.abc import Iterator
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


class LiveLeaves:
    """It holds until the next step."""

    def __init__(self, solver: Solver, fields: DerivedFields) -> None:
        """Collective. With any fields, it fetches the other ranks' leaves that touch its own."""
        self._solver, self._fields, self._layout = solver, fields, solver.subdomain.layout
        self._comm, self._tree = solver.subdomain.comm, solver.tree
        self._keys = self._layout.cell_keys()
        self._beyond = self._keys[:0]
        self._series_beyond = solver.leaf_coefficients(self._beyond)
        if fields.names and self._comm.size > 1:
            self._fetch()

    def _fetch(self) -> None:
        layout, comm, found = self._layout, self._comm, [self._beyond]
        for keys in in_runs(layout):
            for level, cells in by_level(self._tree, keys):
                touching = neighbour_keys(self._tree, level, cells)
                found += [each[~is_among(each, self._keys)] for each in touching]
        wanted = distinct(np.concatenate(found))
        ranks = holders(layout.partition, self._tree, wanted & -WIDTH)
        order = ranks.argsort(kind="stable")
        asked = comm.alltoall(
            np.split(wanted[order], ranks[order].searchsorted(range(1, comm.size)))
        )
        answers = comm.alltoall(list(map(self._solver.leaf_coefficients, asked)))
        self._beyond, self._series_beyond = wanted, np.concatenate(answers)[order.argsort()]

    def slabs(self, header: Header) -> Iterator[Slab]:
        """Collective."""
        rows = LeafOrder(self._tree).rows(self._keys)
        return leaf_slabs(header, rows, lambda span: self._slab(self._keys[span]), self._comm)

    def _slab(self, keys: NDArray) -> Slab:
        series = self._solver.leaf_coefficients(keys)
        # A state that has ended the run by leaving a table is saved too.
        with only_where(False):
            derived = self._derived(keys)
        return Slab((), series, self._is_solid(keys), derived)

    def _derived(self, keys: NDArray) -> Fields:
        names = self._fields.names
        parts = [dict.fromkeys(names, np.empty(0))]
        for level, cells in by_level(self._tree, keys) if names else ():
            fields = LeafFields(self._fields, self._tree, self._read, level, cells)
            parts.append(fields.of_averages(self._read(level, cells)[..., 0]))
        return {name: np.concatenate([part[name] for part in parts]) for name in names}

    def _is_solid(self, keys: NDArray) -> NDArray:
        level, cells = self._tree.place(keys)
        return self._solver.problem.is_solid([i << (self._tree.levels - level) for i in cells])

    def _read(self, level: int, cells: NDArray) -> NDArray:
        keys = self._tree.key(level, list(cells.T))
        is_beyond = is_among(keys, self._beyond)
        series = np.empty((len(keys), *self._series_beyond.shape[1:]))
        series[is_beyond] = self._series_beyond[self._beyond.searchsorted(keys[is_beyond])]
        series[~is_beyond] = self._solver.leaf_coefficients(keys[~is_beyond])
        return blanked(series, self._is_solid(keys))
