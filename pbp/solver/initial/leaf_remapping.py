"""Starting from a saved solution, if its mesh or the new one is refined.

Each piece that a saved leaf shares with a new one adds to that. The pieces come in an order that
does not depend on the ranks, and no uniform mesh of a fine level is ever formed.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.mesh.geometry import mode_means, to_legendre
from pbp.mesh.leaf_order import leaves_over
from pbp.mesh.pieces import Pieces, pieces_of
from pbp.mesh.remap import Overlap
from pbp.mesh.tree import TILE
from pbp.method.basis import inverse_mass
from pbp.parallel.together import together
from pbp.quadrature.columns import runs
from pbp.simd import WIDTH
from pbp.solver.initial.projection import steady_state_of
from pbp.solver.initial.remap_limiter import Factor, make_admissible
from pbp.solver.initial.remapping import NewCells, Remapped, read_with_marks
from pbp.solver.initial.steady_state import SavedLeaves, SteadyState
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout, Region

_VALUES_AT_ONCE = 1 << 19
_BOX_BITS = 12  # a box that is read has at most 2¹² cells
_NEGLIGIBLE = 1e-6  # of a variable's size in the whole mesh


def remap_leaves(
    problem: Problem, saved: SavedLeaves, layout: Layout, state: NDArray, comm: MPI.Comm
) -> tuple[Remapped, NDArray]:
    """Collective. Fill the state. Also returns the tiles whose cells hide some saved detail."""
    remapping = _LeafRemapping(problem, saved, layout)
    with together(comm), np.errstate(all="ignore"):
        for level, cells in remapping.saved_leaves():
            remapping.add(level, cells)
        remapping.fill(state)
    largest = abs(state[:, :, 0]).max(axis=(0, 2), initial=0.0)
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    hiding = remapping.hiding_tiles(np.array(problem.equation.magnitudes(largest.tolist())))
    return remapping.new.report(comm), np.concatenate(comm.allgather(hiding))


def _in_boxes(cells: NDArray) -> Iterator[tuple[NDArray, Region]]:
    """Groups of cells [cell, axis] that lie close together, each with the box around it."""
    _, groups = np.unique(cells >> _BOX_BITS // cells.shape[1], axis=0, return_inverse=True)
    order = groups.argsort(kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(cells) else ():
        ends = cells[group].min(axis=0).tolist(), (cells[group].max(axis=0) + 1).tolist()
        yield group, tuple(map(slice, *ends))


class _Sums:
    """For each [batch and lane], of the departures from a base, which keeps a constant exact."""

    def __init__(self, modes: int, variables: int, count: int) -> None:
        self.base, self.amounts, self.squares = np.zeros((3, variables, count))
        self.series, self.volumes = np.zeros((modes, variables, count)), np.zeros(count)
        #: The finest of the saved leaves so far.
        self.levels, self.is_copy = np.full(count, -1), np.zeros(count, dtype=bool)


def _add_at(totals: NDArray, places: NDArray, values: NDArray) -> None:
    """Along the last axis, in order. NumPy is fast at this for one row only."""
    for row in np.ndindex(totals.shape[:-1]):
        np.add.at(totals[row], places, values[row])


def _mean_square(series: NDArray, degree: int, dim: int) -> NDArray:
    return np.asarray(sum(map(np.divide, series * series, inverse_mass(degree, dim))))


class _LeafRemapping:
    def __init__(self, problem: Problem, saved: SavedLeaves, layout: Layout) -> None:
        self._problem, self._saved, self._layout = problem, saved, layout
        self._scheme = scheme = layout.scheme
        self._first, self._steady = problem.on_level(0).mesh, steady_state_of(problem, scheme)
        self._at_once = _VALUES_AT_ONCE // (scheme.variables * scheme.modes)
        self._seeks_detail = problem.levels > 0 and problem.case.refinement.adaptive
        self.new = NewCells(problem, saved, scheme)
        self._sums: _Sums | None = None

    def saved_leaves(self) -> Iterator[tuple[int, NDArray]]:
        """Runs of those in the box around the rank's batches, each with its level."""
        layout, mesh = self._layout, self._saved.mesh
        if not layout.batch_count:
            return
        first = layout.first >> layout.levels[:, None]
        last = np.stack(layout.cells_of(slice(None)), axis=1)[..., -1] >> layout.levels[:, None]
        *across, along = (
            Overlap(mesh, self._first, axis).sources_of(slice(*ends))
            for axis, ends in enumerate(zip(first.min(axis=0), last.max(axis=0) + 1, strict=True))
        )
        layers = max(self._at_once // math.prod(mesh.cells[:-1]), 1)
        for slab in runs(along.stop, layers, along.start // layers * layers):
            spans = *across, slice(max(slab.start, along.start), slab.stop)
            indices = [np.arange(span.start, span.stop) for span in spans]
            for level, cells in enumerate(leaves_over(self._saved.tree, 0, indices)):
                for run in runs(len(cells), self._at_once):
                    yield level, cells[run]

    def _read(self, level: int, cells: NDArray) -> NDArray:
        """Indexed [mode, variable, leaf]."""
        if type(self._steady) is SteadyState and not self._saved.has_solid:
            return np.ascontiguousarray(self._saved.read_leaves(level, cells).T)
        saved, groups, parts = self._saved.on_level(level), [], []
        for group, box in _in_boxes(cells):
            within = cells[group] - [span.start for span in box]
            parts.append(read_with_marks(saved, self._steady, box)[:, :, *within.T])
            groups.append(group)
        return np.concatenate(parts, axis=-1)[..., np.concatenate(groups).argsort()]

    def add(self, level: int, cells: NDArray) -> None:
        """Some saved leaves [leaf, axis]."""
        mesh, degree, scheme = self._saved.mesh.halved(level), self._saved.degree, self._scheme
        parts = [
            pieces.part(run)
            for pieces in pieces_of(mesh, cells, self._first, self._layout.tree)
            for run in runs(len(pieces.numbers), self._at_once)
        ]
        stored, means = self._read(level, cells), mode_means(mesh, degree, cells[:, -1])

        def legendre(series: NDArray) -> NDArray:
            return np.array(to_legendre(list(series), means, mesh.dim))

        def least(factor_for: Factor, given: NDArray) -> NDArray:
            series, found = legendre(given), np.ones(len(cells))
            for pieces in parts:
                weights = pieces.onto_themselves(degree, 0)
                averages = weights.amounts(series[..., pieces.numbers]) / weights.volumes()
                factors = factor_for(given[0][:, pieces.numbers], averages)
                np.minimum.at(found, pieces.numbers, np.nan_to_num(factors).clip(0, 1))
            return found

        if degree:
            make_admissible(scheme, stored[:, : scheme.variables], self.new.span, least)
        series = legendre(stored)
        for pieces in parts:
            own = pieces.part(self._layout.holds(list(pieces.targets.T), pieces.level))
            self._add_pieces(level, own, series[..., own.numbers], stored[0][:, own.numbers])

    def _add_pieces(self, level: int, pieces: Pieces, series: NDArray, means: NDArray) -> None:
        layout, scheme, degree = self._layout, self._scheme, self._saved.degree
        self._sums = sums = self._sums or _Sums(
            scheme.modes, len(means), layout.batch_count * WIDTH
        )
        batch, lane = layout.batch_and_lane(list(pieces.targets.T), pieces.level)
        places = batch * WIDTH + lane
        _, first = np.unique(places, return_index=True)
        first = first[sums.levels[places[first]] < 0]
        sums.base[:, places[first]] = means[:, first]
        sums.levels[places] = np.maximum(sums.levels[places], level)
        is_alike = self._saved.levels_left - level == layout.tree.levels - pieces.level
        sums.is_copy[places] = pieces.are_both_whole() & (is_alike and degree == scheme.degree)
        series[0] -= sums.base[:, places]
        weights = pieces.onto_targets(degree, scheme.degree)
        _add_at(sums.series, places, weights.project(series))
        _add_at(sums.amounts, places, weights.amounts(series))
        _add_at(sums.volumes, places, weights.volumes())
        if self._seeks_detail and pieces.level < layout.tree.levels:
            own = pieces.onto_themselves(degree, degree).project(series)
            _add_at(sums.squares, places, weights.shares() * _mean_square(own, degree, scheme.dim))

    def fill(self, state: NDArray) -> None:
        state[...] = 0.0
        if not (sums := self._sums):
            return
        for problem, batches, _ in self._layout.by_level(self._problem):
            for run in runs(batches.stop, self._at_once // WIDTH, batches.start):
                batch, lane = np.nonzero(np.arange(WIDTH) < self._layout.filled[run, None])
                cells = np.array(self._layout.cells_of(run))[:, batch, lane]
                places = (batch + run.start) * WIDTH + lane
                stored = sums.series[..., places]
                stored[0] = sums.base[:, places] + sums.amounts[:, places] / sums.volumes[places]
                levels = np.where(sums.is_copy[places], -1, sums.levels[places])
                mend = partial(self._mend, problem, cells.T, levels)
                state[batch + run.start, :, :, lane] = self.new.finish(
                    problem, stored, list(cells), mend
                )

    def _mend(self, problem: Problem, cells: NDArray, levels: NDArray, stored: NDArray) -> None:
        """Each cell against the saved mesh of its level in `levels`, if that is not −1."""
        steady = steady_state_of(problem, self._scheme)
        for level in range(self._saved.tree.levels + 1) if type(steady) is not SteadyState else ():
            saved, chosen = self._saved.on_level(level), np.flatnonzero(levels == level)
            overlaps = [Overlap(saved.mesh, problem.mesh, axis) for axis in range(problem.mesh.dim)]
            for group, box in _in_boxes(cells[chosen]):
                part, sources = stored[..., chosen[group]], map(Overlap.sources_of, overlaps, box)
                steady.mend(saved, tuple(sources), part, list(cells[chosen[group]].T))
                stored[..., chosen[group]] = part

    def hiding_tiles(self, sizes: NDArray) -> NDArray:
        """Where the projection loses more than its highest modes hold, which no jump need tell."""
        layout, scheme = self._layout, self._scheme
        if not (self._seeks_detail and (sums := self._sums)):
            return layout.keys[:0]
        series = sums.series[:, : scheme.variables]
        lost = sums.squares[: scheme.variables] - _mean_square(series, scheme.degree, scheme.dim)
        highest = sum(series[math.comb(scheme.degree - 1 + scheme.dim, scheme.dim) :] ** 2)
        hides = (lost > np.maximum(highest, (_NEGLIGIBLE * sizes[:, None]) ** 2)).any(axis=0)
        return np.asarray(layout.keys[hides.reshape(-1, WIDTH).any(axis=1)] & -TILE)
