"""What is known of the places of a block's cells. It follows from the case, so a move renews it."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.solver.component import Entries
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout, aligned_zeros
from pbp.solver.storage.sampling import Sampler, level_chunks


def cell_data(sampler: Sampler) -> Entries:
    """Of all components, for any cells. Raises InputError for values that are unfit."""
    scheme, entries = sampler.scheme, Entries()
    for part in dict.fromkeys([scheme.geometry, *scheme.components]):  # others build on its data
        entries |= part.cell_data(sampler, entries)
    return entries


class AuxiliaryData:
    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout, self.scheme = problem, layout, layout.scheme
        self.values = aligned_zeros(layout.batch_count, self.scheme.auxiliary.size, WIDTH)
        #: By kind, what could not be found in this block.
        self.faults: dict[str, str] = {}
        with np.errstate(all="ignore"):
            if self.values.size:
                self.fill(cell_data)
            for part in self.scheme.components:
                part.fill_block(self)

    def moved(self, layout: Layout, values: NDArray) -> "AuxiliaryData":
        other = copy.copy(self)
        other.layout, other.values = layout, values
        return other

    def fill(self, entries_of: Callable[[Sampler], Entries]) -> None:
        """From a function of the cells of whole batches, which are indexed [batch, lane]."""
        scheme = self.scheme
        runs = level_chunks(self.problem, self.layout, (scheme.degree + 3) ** scheme.dim)
        for problem, batches, cells in runs:
            for name, rows in entries_of(Sampler(problem, scheme, cells)).items():
                for number, row in zip(range(self[name].shape[1]), rows, strict=True):
                    self[name][batches, number] = row

    def __getitem__(self, name: str) -> NDArray:
        """Indexed [batch, entry, lane]."""
        return self.values[:, self.scheme.auxiliary[name]]

    def _first(self, name: str, default: float) -> NDArray:
        return np.asarray(self[name][:, 0] if name in self.scheme.auxiliary else [[default]])

    def is_fluid(self) -> NDArray:
        return self._first("is_fluid", 1.0) > 0

    def volumes(self) -> NDArray:
        """As shares of the finest level's `Mesh.full_volume`."""
        cubes = self.layout.widths()[:, None] ** self.scheme.dim
        return np.asarray(self._first("volume", 1.0) * cubes)
