"""The layers of cell averages around a block that a shock limiter with a stencil reads.

Those within the domain come straight from the ranks that hold them, corners included. Then the
axes take turns to fill those beyond the boundary, each also behind the ghosts of those before it.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import mirror_signs, vector_length
from pbp.equations.temperature import temperature_of
from pbp.parallel.halo import Exchange, Message, Team
from pbp.parallel.partition import Block, Partition
from pbp.solver.boundaries.kinds.no_slip import holds_temperature, holds_velocity
from pbp.solver.boundaries.patches import BlockBoundary
from pbp.solver.boundaries.side_points import have_trait, side_positions
from pbp.solver.boundaries.side_values import Side
from pbp.solver.boundaries.tied_lines import energy_row, tied_state
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout


def _offsets(layout: Layout, cells: list[NDArray]) -> NDArray:
    """In the averages, as [variable, *cell], of cells that are numbered in the whole mesh."""
    first = layout.average_offset(cells)
    return np.add.outer(np.arange(layout.scheme.variables) * layout.average_strides[-1], first)


class _BeyondSide:
    """The ghosts beyond one side of the domain, as the tables of the `fill_ghosts` kernel."""

    def __init__(self, problem: Problem, layout: Layout, side: int, patches: Side) -> None:
        self._problem, self._layout = problem, layout
        self._axis, end = divmod(side, 2)
        grid = np.array(np.meshgrid(*self._extent(problem, end), indexing="ij"))
        grid = np.moveaxis(grid, 1 + self._axis, 1)
        self._cells = list(grid.reshape(*grid.shape[:2], -1))  # per axis, [layer, face]
        shape = (layout.scheme.variables, *self._cells[0].shape, 2)
        self._places, self._coefficients = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        self.tables = self._places.reshape(-1, 2), self._coefficients.reshape(-1, 2)

        layers, size = self._cells[self._axis], problem.mesh.cells[self._axis]
        self._set_places(0, layers)
        self._mirrored, self._nearest = 2 * size * end - 1 - layers, (size - 1) * end
        self._kinds, self._is_given = np.empty(0), np.empty(0, dtype=bool)
        self._holds = holds_velocity(problem), holds_temperature(problem)
        self._held: tuple[NDArray, NDArray] | None = None  # the places and walls of no-slip faces
        patches.listen(self._face_centres(problem, side), self._follow)

    def _extent(self, problem: Problem, end: int) -> list[range]:
        depth, block, extent = self._layout.scheme.shocks.depth, self._layout.block, []
        for axis, size in enumerate(problem.mesh.cells):
            first, stop = block.start[axis] - depth, block.stop[axis] + depth
            if axis == self._axis:
                first, stop = (size, stop) if end else (first, 0)
            elif axis > self._axis and not problem.periodic[axis]:
                first, stop = max(first, 0), min(stop, size)
            extent.append(range(first, stop))
        return extent

    def _set_places(self, column: int, layers: NDArray) -> None:
        cells = list(self._cells)
        cells[self._axis] = layers
        self._places[..., column] = _offsets(self._layout, cells)

    def _face_centres(self, problem: Problem, side: int) -> list[NDArray]:
        axes = zip(self._cells, problem.mesh.cells, problem.periodic, strict=True)
        cells = [index[0] % n if wraps else np.clip(index[0], 0, n - 1) for index, n, wraps in axes]
        return side_positions(problem, side, cells, 1)

    def _follow(self, kinds: NDArray, states: NDArray | None) -> None:
        if not np.array_equal(kinds, self._kinds):
            self._kinds = kinds
            mirrors = have_trait(self._problem, "reflects", kinds)
            self._is_given = have_trait(self._problem, "imposes_state", kinds)
            self._set_places(1, np.where(mirrors, self._mirrored, self._nearest))
            signs = np.array(mirror_signs(self._layout.scheme.equation, self._axis))[:, None, None]
            self._coefficients[..., 0] = np.where(mirrors, signs, ~self._is_given)
        given = 0.0 if states is None else np.where(self._is_given, states, 0.0)[:, None]
        self._coefficients[..., 1] = given
        sticks = have_trait(self._problem, "sticks", kinds)
        if states is not None and sticks.any() and any(self._holds):
            self._held = self._places[:, :, sticks], states[:, None, sticks]
        else:
            self._held = None

    def hold(self, averages: NDArray) -> None:
        """Beyond a no-slip wall the slopes go on, where a mirror image would have a kink."""
        if self._held is None:
            return
        (places, wall), equation = self._held, self._layout.scheme.equation
        velocity = slice(1, 1 + vector_length(equation))
        u = averages[places[..., 0]]
        with np.errstate(all="ignore"):  # an inadmissible stage is redone
            if self._holds[0]:
                u = np.array(
                    tied_state(equation, list(averages[places[..., 1]]), [*wall[velocity]])
                )
            if self._holds[1] and (row := energy_row(equation)) is not None:
                ratio = np.clip(temperature_of(equation, list(u)) / wall[row], 0.5, 2.0)
                denser = np.where(wall[row] > 0, ratio * ratio, 1.0)  # at the same pressure
                u[row] += (denser - 1) * 0.5 * sum(u[velocity] ** 2) / u[0]
                u[:row] *= denser
                u[self._layout.scheme.flow_variables :] *= denser
        averages[places[..., 0]] = u


def _shared_cells(layout: Layout) -> tuple[dict[int, NDArray], dict[int, NDArray]]:
    """By rank, the offsets of the averages that go to it, and of the ghosts that come from it."""
    partition, block, depth = layout.partition, layout.block, layout.scheme.shocks.depth
    padded = Partition(partition.lower - depth, partition.upper + depth)
    sent, received = defaultdict(list), defaultdict(list)

    def offsets(part: Block, shift: NDArray) -> NDArray:
        cells = np.indices(part.shape).reshape(len(shift), -1) + (part.start + shift)[:, None]
        return _offsets(layout, list(cells)).ravel()

    axes = zip(partition.cells, layout.scheme.periodic, strict=True)
    reaches = [math.ceil(depth / n) * wraps for n, wraps in axes]
    for periods in itertools.product(*(range(-reach, reach + 1) for reach in reaches)):
        shift = np.multiply(periods, partition.cells)  # from a cell to its periodic image
        for rank, part in padded.overlaps(block.start + shift, block.stop + shift):
            if rank != layout.rank or any(periods):
                sent[rank].append(offsets(part, -shift))
        around = padded.lower[layout.rank] - shift, padded.upper[layout.rank] - shift
        for rank, part in partition.overlaps(*around):
            if rank != layout.rank or any(periods):
                received[rank].append(offsets(part, shift))
    outgoing, incoming = (
        {rank: np.concatenate(parts) for rank, parts in by_rank.items()}
        for by_rank in (sent, received)
    )
    return outgoing, incoming


class _Buffer:
    """The values at some offsets in the averages, as one parcel per rank."""

    def __init__(self, offsets: dict[int, NDArray]) -> None:
        self.offsets = np.concatenate([np.empty(0, dtype=np.int64), *offsets.values()])
        self.values = np.empty(len(self.offsets))
        parts = np.split(
            self.values, np.cumsum([len(each) for each in offsets.values()], dtype=int)
        )
        self.parcels = [
            Message(rank, _TAG, part) for rank, part in zip(offsets, parts, strict=False)
        ]


_TAG = 6  # after those of the sides


class GhostAverages:
    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        averages: NDArray,
        boundary: BlockBoundary,
        team: Team,
    ) -> None:
        self._averages, depth = averages, layout.scheme.shocks.depth
        sent, received = _shared_cells(layout)
        #: The arguments of `fill_ghosts` for the block's own periodic images, if it has any.
        self._images: list[tuple[NDArray, NDArray]] = []
        self._sides: list[_BeyondSide] = []  # in the order in which they are filled
        if layout.rank in sent:
            places = np.stack([received.pop(layout.rank), sent.pop(layout.rank)], axis=1)
            self._images.append((places, np.tile([1.0, -0.0], (len(places), 1))))
        self._outgoing, self._incoming = _Buffer(sent), _Buffer(received)
        self.exchange = Exchange(team, self._outgoing.parcels, self._incoming.parcels)
        for axis, size in enumerate(problem.mesh.cells):
            gaps = layout.block.start[axis], size - layout.block.stop[axis]
            sides = [2 * axis + end for end in (0, 1) if gaps[end] < depth]
            if not problem.periodic[axis]:
                beyond = [_BeyondSide(problem, layout, n, boundary.sides[n]) for n in sides]
                # In a mesh that is thinner than the stencil, ghosts mirror other ghosts.
                self._sides += beyond * math.ceil(depth / size)

    def fill(self, kernel: Callable[..., None]) -> None:
        """Collective. The kernel is the compiled `fill_ghosts`."""
        if self._outgoing.parcels:
            self._averages.take(self._outgoing.offsets, out=self._outgoing.values)
            self.exchange.start()
            self.exchange.wait()
            self._averages[self._incoming.offsets] = self._incoming.values
        for tables in self._images:
            kernel(self._averages, *tables)
        for side in self._sides:
            kernel(self._averages, *side.tables)
            side.hold(self._averages)


def fill_ghosts(values: NDArray, places: NDArray, coefficients: NDArray) -> None:
    """values[ghost] = factor·values[inner] + constant, for each row of the two tables."""
    for row in range(len(places)):
        factor, constant = coefficients[row, 0], coefficients[row, 1]
        values[places[row, 0]] = factor * values[places[row, 1]] + constant
