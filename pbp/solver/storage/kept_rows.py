"""The auxiliary data of a mesh that changes. A batch's row follows from its place alone."""

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.tree import TILE, distinct, is_among
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.layout import Layout, aligned_zeros, batches_of

_SPARE_BYTES = 1 << 24
_AHEAD, _MOST_TILES_AHEAD = 2, 8  # in multiples of the present batches, and as a distance


class KeptRows:
    """Those of the present mesh, and in a ring of a fixed size the latest of the others."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self._problem, size = problem, scheme.auxiliary.size
        self._present: AuxiliaryData | None = None
        capacity = _SPARE_BYTES // (8 * WIDTH * size) if size and problem.levels else 0
        self._keys, self._values = np.full(capacity, -1), np.empty((capacity, size, WIDTH))
        self._order, self._written = np.arange(capacity), 0

    def data_for(self, layout: Layout) -> AuxiliaryData:
        """For the next mesh."""
        if not (old := self._present):
            data = AuxiliaryData(self._problem, layout)
            self._present = data if len(self._keys) else None
            return data
        self._present = old.moved(layout, self.rows(layout.keys))
        is_gone = _places(layout.keys, old.layout.keys) < 0
        gone = np.flatnonzero(is_gone & (self._spare_places(old.layout.keys) < 0))
        self._keep(old.layout.keys[gone], old.values[gone])
        return self._present

    def rows(self, keys: NDArray) -> NDArray:
        """Of any batches, whose keys are sorted."""
        if not (present := self._present):
            return np.empty((len(keys), 0, WIDTH))
        values = aligned_zeros(len(keys), *present.values.shape[1:])
        places = _places(present.layout.keys, keys)
        if len(present.values):
            present.values.take(places, axis=0, out=values, mode="clip")
        others = np.flatnonzero(places < 0)
        spare = self._spare_places(keys[others])
        values[others[spare >= 0]] = self._values[spare[spare >= 0]]
        if len(new := others[spare < 0]):
            wanted = self._with_neighbours(present.layout, keys[new])
            found = AuxiliaryData(self._problem, present.layout.with_keys(wanted)).values
            values[new] = found[wanted.searchsorted(keys[new])]
            self._keep(wanted, found)
        return values

    def _with_neighbours(self, layout: Layout, keys: NDArray) -> NDArray:
        """Those that may be next. A few batches take almost as long as a few hundred."""
        tree, most = layout.tree, min(len(self._keys) // 2, _AHEAD * layout.batch_count)
        tiles, wanted = distinct(keys & -TILE), keys
        for _ in range(_MOST_TILES_AHEAD):
            if len(wanted) > most:
                break
            for axis in range(tree.dim):
                tiles = distinct(tree.beside(tiles, axis, TILE if axis else 1))
            near = batches_of(tree, tiles)
            near = near[~is_among(near, layout.keys) & (self._spare_places(near) < 0)]
            if len(near) > most:
                break
            wanted = near
        return wanted

    def _spare_places(self, keys: NDArray) -> NDArray:
        places = _places(self._keys[self._order], keys)
        return np.where(places < 0, -1, self._order[places])

    def _keep(self, keys: NDArray, values: NDArray) -> None:
        if count := min(len(keys), len(self._keys)):
            places = (self._written + np.arange(count)) % len(self._keys)
            self._keys[places], self._values[places] = keys[:count], values[:count]
            self._order, self._written = self._keys.argsort(kind="stable"), self._written + count


def _places(known: NDArray, keys: NDArray) -> NDArray:
    """Among sorted ones, or −1."""
    return np.where(is_among(keys, known), known.searchsorted(keys), -1)
