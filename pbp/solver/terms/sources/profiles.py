"""The source's profiles at the Gauss points, with the true mean in every cell.

Where the points miss that mean, the cell is cut into one box per point, with the point's share of
the volume, and a point gets the mean over its box. That is linear and keeps signs, so what the
source conserves or bounds anywhere, it does at the points.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval
from pbp.mesh import geometry
from pbp.method.basis import gauss_rule, legendre_values, tensor_gauss_rule
from pbp.quadrature.adaptive import Projection, project_adaptively
from pbp.quadrature.columns import finite, runs, take
from pbp.quadrature.integrand import FLOOR, Boxes, Integrand
from pbp.quadrature.iterated import Task
from pbp.quadrature.kinks import has_a_rule, project_with_kinks
from pbp.quadrature.screening import screen
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.sampling import fluid_cells, positions
from pbp.solver.terms.sources.symbolic import (
    Expr,
    Program,
)
from pbp.solver.terms.sources.traced import TracedSource
from pbp.tables.table import Table

_RESOLVED = 2e-3  # the share of a cell's mean by which its Gauss points may miss it
_MOST_ERROR = 1e-2  # of the fullest cell's mean
_SLACK = 5.0  # the initial data's tolerance is finer than a source needs
_ROUNDS = (1 << 16, 1 << 11), (1 << 23, 1 << 5)  # evaluations for a box, and boxes at once
_SEARCH_LEVELS, _SEARCH_BOXES = 40, 32


class _BoxIntegrals(NamedTuple):
    """Over boxes, as [function, box], with the cell's volume as 1."""

    value: NDArray
    size: NDArray  # that of the absolute value
    error: NDArray
    is_singular: NDArray  # [box]: at a pole, or where a function is undefined


class CellQuadrature:
    """Functions of position, which the initial data's rules integrate with the radial weight.

    No cell's result depends on which others are asked for.
    """

    def __init__(self, problem: Problem, degree: int, exprs: Sequence[Expr], time: float) -> None:
        self._mesh, self._degree = problem.mesh, degree
        self._program, self._time = Program(exprs), time
        self._has_tables = any(isinstance(expr.function, Table) for expr in self._program.exprs)
        self.data = Integrand(self._mesh, self._weighted, np.zeros(len(exprs)))
        typical = np.zeros(len(exprs))
        if self.data.has_intervals and self.data.dim:
            rows = range(len(self.data.variables))
            typical[self.data.variables] = [self._surely_in_a_cell(row) for row in rows]
        self.data = Integrand(self._mesh, self._weighted, typical)

    def _weighted(self, coords: Sequence[Any]) -> list[Any]:
        mesh, values = self._mesh, self._program.at(coords, self._time)
        if not mesh.power:
            return values
        return [value * (coords[-1] / mesh.upper[-1]) ** float(mesh.power) for value in values]

    def _surely_in_a_cell(self, row: int) -> float:
        """A lower bound on the largest mean, from halving the boxes that may hold most."""
        data, found = self.data, 0.0
        lower, upper = (np.array(end)[data.axes] for end in (self._mesh.lower, self._mesh.upper))
        corners, width = lower[:, None], upper - lower
        for _ in range(_SEARCH_LEVELS * data.dim):
            axis = np.argmax(width / data.spacing)
            width[axis] /= 2
            corners = np.hstack([corners, corners + (width * np.eye(data.dim)[axis])[:, None]])
            bounds = data.enclose(list(map(Interval, corners, corners + width[:, None])))
            share = np.prod(np.minimum(width / data.spacing, 1.0))
            most = np.maximum(bounds.high[row], -bounds.low[row])
            found = max(found, share * bounds.least[row].max())
            if share * most.max() <= 2 * found:
                break
            corners = corners[:, np.argsort(-most, kind="stable")[:_SEARCH_BOXES]]
        return found

    def at_points(self, cells: NDArray) -> NDArray:
        """[function, point, cell], for indices [axis, cell]."""
        offsets = tensor_gauss_rule(self._degree + 1, self._mesh.dim)[0]
        coords = positions(self._mesh, list(cells), offsets)
        return np.array(np.broadcast_arrays(*self._program.at(coords, self._time)))

    def _shares(self, cells: NDArray, axis: int) -> NDArray:
        """[point, cell]: of the volume, as a stage's projection weighs the points of a line."""
        points, weights = gauss_rule(self._degree + 1)
        means = geometry.mode_means(self._mesh, self._degree, cells[-1])
        tilt = np.ones((len(points), cells.shape[1]))
        for n, mean in enumerate(means if axis == self._mesh.dim - 1 else [], start=1):
            tilt += (2 * n + 1) * legendre_values(n, points)[:, n, None] * mean
        return np.asarray(weights[:, None] * tilt)

    def _volumes(self, cells: NDArray) -> NDArray:
        """[point, cell], in the units of `_BoxIntegrals`."""
        volumes = geometry.relative_volumes(self._mesh, cells[-1])[None]
        for axis in range(self._mesh.dim):
            volumes = (volumes[:, None] * self._shares(cells, axis)).reshape(-1, cells.shape[1])
        return volumes

    def gauss_sums(self, cells: NDArray, values: NDArray) -> NDArray:
        """Of values at the points, for the functions that vary."""
        return np.asarray(sum((values[self.data.variables] * self._volumes(cells)).swapaxes(0, 1)))

    def suspects(self, cells: NDArray, sums: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Which cells' Gauss sums may be wrong, their sizes, and the range of any noise there."""
        found = screen(self.data, self.data.whole_cells(cells), sums)
        is_tabulated = self._has_tables & has_a_rule(self.data, found.phase)
        return found.number, found.scale, np.where(is_tabulated, 0.0, found.noise)

    def integrals(self, boxes: Boxes, scale: NDArray) -> _BoxIntegrals:
        """Good to about 10⁻⁴ of the scale, or of their own size."""
        value, size, error = np.zeros((3, *scale.shape))
        is_singular, waiting = np.zeros(boxes.number, dtype=bool), np.arange(boxes.number)
        if self.data.has_intervals and boxes.number:
            bounds, volume = self.data.range_of(boxes), np.prod(boxes.upper - boxes.lower, axis=0)
            value, size = bounds.low * volume, abs(bounds.low) * volume
            waiting = np.flatnonzero((bounds.span != 0).any(axis=0))
            if self._has_tables and len(waiting):
                some, sizes = take(boxes, waiting), scale[:, waiting]
                phase = np.where(bounds.switches[waiting], np.inf, self.data.phase(some, sizes))
                found, is_done = project_with_kinks(self.data, some, sizes / _SLACK, phase, 0)
                done, waiting = waiting[is_done], waiting[~is_done]
                value[:, done] = found.coefficients[0][:, is_done] * volume[done]
                size[:, done] = found.size[:, is_done] * volume[done]
        for allowance, at_once in _ROUNDS:
            over_budget = []
            for part in (waiting[run] for run in runs(len(waiting), at_once)):
                budget = np.full(len(part), float(allowance))
                task = Task(take(boxes, part), 0 * scale[:, part], scale[:, part], budget)
                found = project_adaptively(self.data, task, 1)
                value[:, part], size[:, part] = found.coefficients[0], found.size
                error[:, part] = found.error
                is_singular[part] = found.is_inadmissible | self._has_pole(task.boxes, found)
                over_budget.append(part[found.is_over_budget])
            waiting = np.concatenate([waiting[:0], *over_budget])
        return _BoxIntegrals(value, size, error, is_singular)

    def _has_pole(self, boxes: Boxes, found: Projection) -> NDArray:
        """One whose integral depends on how closely round-off lets it be approached."""
        data, grain = self.data, self.data.round_off[:, None]
        is_steep = np.maximum(found.high, -found.low) * grain.max() > _MOST_ERROR * found.size
        if data.has_intervals:
            ends = (boxes.lower - grain, boxes.upper + grain)
            coords = map(Interval, *(boxes.corner + end * data.spacing[:, None] for end in ends))
            is_steep &= ~np.isfinite(data.enclose(list(coords)).span)
        return np.asarray(
            is_steep.any(axis=0)
            | (found.is_singular & ~(found.error <= _RESOLVED * found.size).all(axis=0))
        )

    def _cuts(self, cells: NDArray, axis: int) -> NDArray:
        """[cut, cell]: the fractions of the width between which each point has its share."""
        shares = self._shares(cells, axis)
        cuts = np.cumsum(np.vstack([0 * shares[:1], shares]), axis=0)
        if self._mesh.power and axis == self._mesh.dim - 1:
            width, power = self._mesh.spacing[-1], self._mesh.power + 1
            inner = self._mesh.coordinate(axis, cells[axis], -1.0) / width
            cuts = (inner**power + cuts * ((inner + 1) ** power - inner**power)) ** (
                1 / power
            ) - inner
        cuts[0], cuts[-1] = 0.0, 1.0
        return cuts

    def box_means(self, cells: NDArray, scale: NDArray) -> tuple[NDArray, NDArray]:
        """[function, point, cell], and the error of each cell's integral."""
        data, count, dim = self.data, self._degree + 1, self._mesh.dim
        places = np.indices([count] * data.dim).reshape(data.dim, -1)
        cuts = [self._cuts(cells, axis) for axis in data.axes]
        ends = [
            np.array([cut[place + end].ravel() for cut, place in zip(cuts, places, strict=True)])
            for end in (0, 1)
        ]
        boxes = Boxes(np.tile(data.whole_cells(cells).corner, places.shape[1]), *ends)
        found = self.integrals(boxes, np.tile(_SLACK * scale, places.shape[1]))
        shape = [count if axis in data.axes else 1 for axis in range(dim)]
        idle = tuple(axis for axis in range(dim) if axis not in data.axes)
        volumes = _sum_over(self._volumes(cells).reshape(*[count] * dim, -1), idle)
        means = found.value.reshape(len(scale), *shape, -1) / volumes
        means = np.broadcast_to(means, (len(scale), *[count] * dim, cells.shape[1]))
        error = sum(found.error.reshape(len(scale), -1, cells.shape[1]).swapaxes(0, 1))
        return means.reshape(len(scale), count**dim, -1), np.asarray(error)


def _sum_over(values: NDArray, axes: Sequence[int]) -> NDArray:
    """In an order that does not depend on the array's shape."""
    for axis in axes:
        values = np.cumsum(values, axis).take([-1], axis)
    return values


def _resolved(functions: CellQuadrature, cells: NDArray) -> tuple[NDArray, NDArray]:
    """The values [profile, point, cell], and the cells whose integral could not be found."""
    values, data = functions.at_points(cells), functions.data
    if not data.dim:
        return values, cells[:, :0]
    sums = functions.gauss_sums(cells, values)
    number, scale, noise = functions.suspects(cells, sums)
    is_noise = noise.any(axis=0)
    failed = [number[(noise / 2 > _MOST_ERROR * np.maximum(scale, data.typical)).any(axis=0)]]
    number, scale = number[~is_noise], scale[:, ~is_noise]
    whole = functions.integrals(data.whole_cells(cells[:, number]), _SLACK * scale)
    scale = np.maximum(finite(whole.size), FLOOR * data.typical)
    is_missed = ~(abs(whole.value - sums[:, number]) <= _RESOLVED * scale).all(axis=0)
    # The state may cancel a pole, as the velocity does that of 1/r, so it keeps its values.
    is_missed &= ~whole.is_singular
    is_missed &= ~np.isnan(sums[:, number]).any(axis=0)
    if len(number := number[is_missed]):
        means, error = functions.box_means(cells[:, number], scale[:, is_missed])
        values[np.ix_(data.variables, range(values.shape[1]), number)] = means
        allowed = _MOST_ERROR * np.maximum(scale[:, is_missed], data.typical)
        failed.append(number[(error > allowed).any(axis=0)])
    return values, cells[:, np.concatenate(failed)]


def fill_profiles(source: TracedSource, problem: Problem, layout: Layout, stored: NDArray) -> str:
    """`stored` is indexed [batch, profile and point, lane]. Returns what went wrong, if any."""
    if not source.profiles:
        return ""
    degree, failed = layout.scheme.degree, []
    for own, run, part in layout.by_level(problem):
        for batches, lanes, cells in fluid_cells(own, part, degree + 3):
            if not lanes.any():
                continue
            with np.errstate(all="ignore"):
                if own.level not in source.quadratures:
                    given = own, degree, source.profiles, problem.start
                    source.quadratures[own.level] = CellQuadrature(*given)
                values, unfinished = _resolved(source.quadratures[own.level], cells)
            stored[run][batches].swapaxes(0, 1)[:, lanes] = values.reshape(stored.shape[1], -1)
            if own.level == problem.levels or not problem.is_adaptive:
                failed += [(own.level, cell) for cell in unfinished.T.tolist()]
    if not failed:
        return ""
    level, cell = min(failed)
    return (
        "source: varies too finely to be integrated in the cell at "
        f"{problem.on_level(level).mesh.describe_cell(cell)}; smooth it, or refine the mesh"
    )
