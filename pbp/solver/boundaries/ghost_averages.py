"""The layers of cell averages around a block that the shock limiter reads.

Axes take turns, and each passes on the ghosts of those before it: that fills the corners.
"""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.equations.contract import mirror_signs
from pbp.parallel.halo import Exchange, Link
from pbp.solver.block.layout import Layout
from pbp.solver.boundaries.kinds import KINDS
from pbp.solver.boundaries.patches import Boundary, Side, side_positions

_MIRRORS = np.array([kind.mirrors_averages for kind in KINDS.values()])
_GIVES = np.array([kind.gives_averages for kind in KINDS.values()])


def _extent(layout: Layout, axis: int, layers: range) -> list[range]:
    """Local indices of some layers across an axis, with the ghosts of the earlier axes."""
    depth, shape = layout.scheme.depth, layout.block.shape
    earlier = [range(-depth, n + depth) for n in shape[:axis]]
    return [*earlier, layers, *map(range, shape[axis + 1 :])]


def _ghost_layers(layout: Layout, side: int) -> range:
    depth, size = layout.scheme.depth, layout.block.shape[side // 2]
    return range(size, size + depth) if side % 2 else range(-depth, 0)


class _LocalSide:
    """Ghosts that need no message, as the tables of the `fill_ghosts` kernel."""

    def __init__(self, problem: Problem, layout: Layout, side: int, patches: Side | None) -> None:
        self._layout, (self._axis, end) = layout, divmod(side, 2)
        extent = _extent(layout, self._axis, _ghost_layers(layout, side))
        grid = np.moveaxis(np.array(np.meshgrid(*extent, indexing="ij")), 1 + self._axis, 1)
        self._cells = list(grid.reshape(*grid.shape[:2], -1))  # per axis, [layer, face]
        shape = (layout.scheme.variables, *self._cells[0].shape, 2)
        self._places, self._coefficients = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        self.tables = self._places.reshape(-1, 2), self._coefficients.reshape(-1, 2)

        layers, size = self._cells[self._axis], layout.block.shape[self._axis]
        self._set_places(0, layers)
        if patches is None:  # the block is its own periodic neighbour
            self._set_places(1, layers % size)
            self._coefficients[..., 0] = 1.0
            return
        self._mirrored, self._nearest = 2 * size * end - 1 - layers, (size - 1) * end
        self._kinds = np.empty(0)
        patches.listen(self._face_centres(problem, side), self._follow)

    def _set_places(self, column: int, layers: NDArray) -> None:
        layout, cells = self._layout, list(self._cells)
        cells[self._axis] = layers
        starts = np.arange(layout.scheme.variables)[:, None, None] * layout.average_strides[-1]
        self._places[..., column] = starts + layout.average_offset(cells)

    def _face_centres(self, problem: Problem, side: int) -> list[NDArray]:
        starts = self._layout.block.start
        axes = zip(self._cells, starts, problem.mesh.cells, problem.periodic, strict=True)
        cells = [
            (index[0] + start) % n if wraps else np.clip(index[0] + start, 0, n - 1)
            for index, start, n, wraps in axes
        ]
        return side_positions(problem, side, cells, 1)

    def _follow(self, kinds: NDArray, states: NDArray | None) -> None:
        if not np.array_equal(kinds, self._kinds):
            self._kinds = kinds
            mirrors = _MIRRORS[kinds.astype(int)]
            self._set_places(1, np.where(mirrors, self._mirrored, self._nearest))
            signs = np.array(mirror_signs(self._layout.scheme.equation, self._axis))[:, None, None]
            self._coefficients[..., 0] = np.where(mirrors, signs, ~_GIVES[kinds.astype(int)])
        self._coefficients[..., 1] = 0.0 if states is None else states[:, None]


class GhostAverages:
    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        averages: NDArray,
        boundary: Boundary,
        comm: MPI.Comm,
    ) -> None:
        self._problem, self._layout, self._averages = problem, layout, averages
        self._local: dict[int, _LocalSide] = {}
        self.exchanges: list[Exchange] = []
        for axis in range(problem.mesh.dim if layout.scheme.depth else 0):
            links = []
            for side in (2 * axis, 2 * axis + 1):
                rank = layout.block.neighbour(axis, side % 2, problem.periodic[axis])
                if rank is None or rank == comm.rank:
                    self._local[side] = _LocalSide(problem, layout, side, boundary.sides.get(side))
                else:
                    links.append(self._link(side, rank))
            self.exchanges.append(Exchange(comm, links))

    def _link(self, side: int, rank: int) -> Link:
        layout, depth = self._layout, self._layout.scheme.depth
        averages = self._averages.reshape(-1, *layout.average_shape[::-1])

        def view(shift: int) -> NDArray:
            ghosts = _ghost_layers(layout, side)
            extent = _extent(layout, side // 2, range(ghosts.start + shift, ghosts.stop + shift))
            return averages[:, *(slice(r.start + depth, r.stop + depth) for r in extent[::-1])]

        return Link(side, rank, view(-depth if side % 2 else depth), view(0))

    def fill(self, kernel: Callable[..., None]) -> None:
        """With the compiled `fill_ghosts`. Through blocks thinner than the halo it takes rounds."""
        for axis, exchange in enumerate(self.exchanges):
            thinnest = self._problem.mesh.cells[axis] // self._layout.block.ranks[axis]
            for _ in range(math.ceil(self._layout.scheme.depth / thinnest)):
                exchange.start()
                exchange.wait()
                for side in self._local.keys() & {2 * axis, 2 * axis + 1}:
                    kernel(self._averages, *self._local[side].tables)


def fill_ghosts(values: NDArray, places: NDArray, coefficients: NDArray) -> None:
    """values[ghost] = factor·values[inner] + constant, for each row of the two tables."""
    for row in range(len(places)):
        values[places[row, 0]] = (
            coefficients[row, 0] * values[places[row, 1]] + coefficients[row, 1]
        )
