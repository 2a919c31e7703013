"""The state in the cells along a side, on every level: a face of any may come to exist."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.mesh import geometry
from pbp.mesh.tree import Tree, distinct, is_among
from pbp.method.halving import join, split
from pbp.simd import WIDTH
from pbp.solver.boundaries.side_points import cells_along
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.sampling import Sampler, admissible_state, requirements

_CELLS_AT_ONCE = 1 << 11


class Layer(NamedTuple):
    """Some cells of one level."""

    problem: Problem
    cells: list[NDArray]
    stored: NDArray  # [mode, variable, cell]


def leaves_along(
    problem: Problem, layout: Layout, state: NDArray, side: int, is_deep: bool = False
) -> Iterator[Layer]:
    """A rank's cells that touch the side, or else all within those of level 0 that do."""
    axis, end = divmod(side, 2)
    for own, run, part in layout.by_level(problem):
        depth, count = 1 << own.level * is_deep, own.mesh.cells[axis]
        low, high = (count - depth, count) if end else (0, depth)
        first = part.first[:, axis]
        near = np.flatnonzero((first < high) & (first + (1 if axis else WIDTH) > low))
        cells = part.cells_of(near)
        exists = np.arange(WIDTH) < part.filled[near, None]
        row, lane = np.nonzero(exists & (cells[axis] >= low) & (cells[axis] < high))
        yield Layer(own, [index[row, lane] for index in cells], state[run][near[row], :, :, lane].T)


def absent_cells(problem: Problem, tree: Tree, side: int, comm: MPI.Comm) -> list[NDArray]:
    """A rank's share of those along the side, on the problem's level, that are no leaves."""
    cells = cells_along(problem, side, slice(comm.rank, None, comm.size))
    is_absent = tree.level_at(problem.level, cells) != problem.level
    return [index[is_absent] for index in cells]


def projected(problem: Problem, scheme: Scheme, cells: list[NDArray]) -> NDArray:
    """The initial data's series. Cells that a solid may keep without data are empty."""
    result = np.zeros((scheme.variables, scheme.modes, len(cells[0])))
    for first in range(0, len(cells[0]), _CELLS_AT_ONCE):
        some = [index[first : first + _CELLS_AT_ONCE] for index in cells]
        sampler = Sampler(problem, scheme, some)
        u, is_fit = admissible_state(problem, sampler.for_projection())
        stored = np.array(
            [sampler.project(np.where(is_fit.all(axis=0), u_n, 0 * is_fit)) for u_n in u]
        )
        for steady in filter(None, (term.steady_state(problem, scheme) for term in scheme.terms)):
            steady.settle(stored, some)
        result[..., first : first + _CELLS_AT_ONCE] = stored
    return result.swapaxes(0, 1)


class FromLeaves:
    """The series of the cells along a side, split or joined from those that exist."""

    def __init__(
        self, problem: Problem, layout: Layout, state: NDArray, side: int, comm: MPI.Comm
    ) -> None:
        """Collective."""
        self._problem, self._scheme, self._tree = problem, layout.scheme, layout.tree
        layers = leaves_along(problem, layout, state, side, is_deep=True)
        own = [(self._tree.key(each.problem.level, each.cells), each.stored) for each in layers]
        self._keys, self._stored = own[0][0][:0], own[0][1][..., :0]
        self._add([pair for pairs in comm.allgather(own) for pair in pairs])
        for level in reversed(range(problem.levels)):
            self._join(level)

    def _add(self, parts: list[tuple[NDArray, NDArray]]) -> None:
        known = zip((self._keys, self._stored), *parts, strict=True)
        keys, stored = (np.concatenate(each, axis=-1) for each in known)
        self._keys, self._stored = np.sort(keys), stored[..., keys.argsort()]

    def _means(self, level: int, cells: list[NDArray]) -> list[NDArray]:
        return geometry.mode_means(
            self._problem.on_level(level).mesh, self._scheme.degree, cells[-1]
        )

    def _legendre(self, level: int, cells: list[NDArray]) -> list[NDArray]:
        stored = list(self.stored(level, cells))
        return geometry.to_legendre(stored, self._means(level, cells), len(cells))

    def _fit(
        self, level: int, cells: list[NDArray], series: list[NDArray], plain: NDArray
    ) -> NDArray:
        """As stored. A cell whose average is not admissible gets the plain one instead."""
        stored = np.array(geometry.to_stored(series, self._means(level, cells), len(cells)))
        fields = contract.fields(self._problem.equation, list(stored[0]))
        tests = requirements(self._problem, {}, {n: np.asarray(v) for n, v in fields.items()})
        constant = np.zeros_like(stored)
        constant[0] = plain
        return np.where(reduce(np.logical_and, (test[2] for test in tests)), stored, constant)

    def _join(self, level: int) -> None:
        tree = self._tree
        finer = tree.place(self._keys[tree.on_level(self._keys, level + 1)])[1]
        keys = distinct(tree.key(level, [index >> 1 for index in finer]))
        children = [tree.place(each)[1] for each in tree.children(keys, 1)[0].T]
        series = join(
            [self._legendre(level + 1, c) for c in children], self._scheme.degree, tree.dim
        )
        plain = sum(self.stored(level + 1, cells)[0] for cells in children) / len(children)
        with np.errstate(all="ignore"):
            self._add([(keys, self._fit(level, tree.place(keys)[1], series, np.asarray(plain)))])

    def stored(self, level: int, cells: list[NDArray]) -> NDArray:
        keys = self._tree.key(level, cells)
        stored = self._stored.take(self._keys.searchsorted(keys), axis=-1, mode="clip")
        if len(absent := np.flatnonzero(~is_among(keys, self._keys))):
            cells = [index[absent] for index in cells]
            parents = [index >> 1 for index in cells]
            parts = np.array(
                split(self._legendre(level - 1, parents), self._scheme.degree, len(cells))
            )
            half = sum((index & 1) << axis for axis, index in enumerate(cells))
            series = list(parts[half, :, :, np.arange(len(absent))].transpose(1, 2, 0))
            stored[..., absent] = self._fit(
                level, cells, series, self.stored(level - 1, parents)[0]
            )
        return stored
