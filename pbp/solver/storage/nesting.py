"""Data of a cell that are the projection of its children's, to round-off.

Otherwise a cell at rest could not be split or joined with both its mass and its rest. So they are
found on the finest level, but for the places where a coarser rule is already exact.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables
from pbp.equations.parameters import Varying
from pbp.inputs.fields import Quantity, values_at
from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.mesh.geometry import relative_volumes
from pbp.method.basis import gauss_rule
from pbp.method.halving import join
from pbp.method.tensor import combine, to_modes, to_points
from pbp.solver.storage.batch import Cells
from pbp.solver.storage.sampling import Sampler

#: Along each axis of a face, so that a smooth function's projection is exact to round-off.
FACE_POINTS = 10
_CHECK_ON_FACE = 7  # fewer, since the higher modes are less exact than the mean
_ROUND_OFF, _JUST_INSIDE = 2e-15, 1 - 1e-13
_LEVELS_SEARCHED = 2  # so few are not worth the risk that two rules miss the same feature
_HIDDEN = 1 / 16  # of the samples' range: they miss a smooth extremum by less
_CELLS_AT_ONCE = 1 << 10

Side = tuple[int, int]
Series = Callable[[Sampler], Sequence[NDArray]]
#: A series at rest in any cells, and the multiple of it that each of some variables has.
AtRest = tuple[Callable[[Cells], Variables], Mapping[int, Value]]


@cache
def lobatto_rule(count: int) -> tuple[NDArray, NDArray]:
    """It leaves a kink no room beside the ends. It stays just off them, where 0/0 may lie."""
    polynomial = Legendre.basis(count - 1)
    points = np.array([-_JUST_INSIDE, *polynomial.deriv().roots(), _JUST_INSIDE])
    return points, polynomial(points) ** -2 / np.sum(polynomial(points) ** -2)


def typical_size(field: Varying, mesh: Mesh) -> float:
    """Where a field dies away, its round-off is still that of its larger terms."""
    lines = [mesh.coordinate(a, np.arange(8) * count // 8) for a, count in enumerate(mesh.cells)]
    values = values_at(field, np.meshgrid(*lines))
    return float(abs(values[np.isfinite(values)]).max(initial=0.0))


class _Nesting:
    """Of a series on one side of the cells, or else of the mean over them."""

    def __init__(self, field: Varying, series: Series, side: Side | None, size: float) -> None:
        self._field, self._series, self._side, self._size = field, series, side, size

    def _varies(self, axis: int) -> bool:
        return AXIS_NAMES[axis] in self._field.variables

    def of(self, sampler: Sampler) -> NDArray:
        """Indexed [mode, *cell]. Cells that differ only where the field does not count once."""
        shape = np.broadcast_shapes(*map(np.shape, sampler.cells))
        cells = [np.broadcast_to(index, shape).ravel() for index in sampler.cells]
        radius = len(cells) - 1 if sampler.mesh.power else None
        places = [index * (self._varies(d) or d == radius) for d, index in enumerate(cells)]
        numbers = 2 * np.ravel_multi_index(places, sampler.mesh.cells) + sampler.is_fluid.ravel()
        _, firsts, repeats = np.unique(numbers, return_index=True, return_inverse=True)
        runs = np.split(firsts, range(_CELLS_AT_ONCE, len(firsts), _CELLS_AT_ONCE))
        found = [self._of_few(sampler.of_cells([index[run] for index in cells])) for run in runs]
        return np.hstack(found)[:, repeats].reshape(len(found[0]), *shape)

    def _of_few(self, sampler: Sampler) -> NDArray:
        if 0 < sampler.levels_left <= _LEVELS_SEARCHED:
            return self._from_children(sampler)
        series = np.array(self._series(sampler))
        if sampler.levels_left and (is_rough := self._is_rough(sampler)).any():
            rough = sampler.of_cells([index[is_rough] for index in sampler.cells])
            series[:, is_rough] = self._from_children(rough)
        return series

    def _from_children(self, sampler: Sampler) -> NDArray:
        dim = sampler.mesh.dim
        halves = np.arange(2**dim) >> np.arange(dim)[:, None] & 1
        if self._side:
            halves = halves[:, halves[self._side[0]] == self._side[1]]
        cells = [
            2 * index + half[:, None] for index, half in zip(sampler.cells, halves, strict=True)
        ]
        children = sampler.of_cells(cells, finer=1)
        parts = self.of(children).swapaxes(0, 1)
        if self._side:
            return np.array(join(list(parts), sampler.degree, dim - 1))
        volumes = relative_volumes(children.mesh, cells[-1])[:, None]
        return np.asarray(parts[0] + sum(volumes * (parts - parts[0])) / sum(volumes))

    def _places(self, sampler: Sampler, line: NDArray) -> list[NDArray]:
        """These offsets along each axis that matters."""
        lines = [line if self._varies(axis) else np.zeros(1) for axis in range(sampler.mesh.dim)]
        if self._side:
            lines[self._side[0]] = np.array([2.0 * self._side[1] - 1])
        return sampler.at(np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1)).T)

    def _sampled(self, sampler: Sampler, rule: tuple[NDArray, NDArray]) -> tuple[NDArray, NDArray]:
        """The values at a rule's points, and their mean."""
        coords, mesh = self._places(sampler, rule[0]), sampler.mesh
        values, shares = values_at(self._field, coords), np.ones(1)
        while len(shares) < len(values):
            shares = np.outer(shares, rule[1]).ravel()
        weights = coords[-1] ** (0 if self._side else mesh.power)
        change, volume = (combine(shares, list(weights * x)) for x in (values - values[0], 1.0))
        return values, values[0] + change / volume

    def _enclosed(self, sampler: Sampler, parts: int) -> NDArray:
        """The width of the formula's range, from so many intervals along each axis."""
        ends = np.linspace(-1, 1, parts + 1) * _JUST_INSIDE
        lows, highs = self._places(sampler, ends[:-1]), self._places(sampler, ends[1:])
        found = as_interval(self._field.at(list(map(Interval, lows, highs))))
        low, high, _ = np.broadcast_arrays(found.low, found.high, lows[0])
        return np.asarray(high.max(axis=0) - low.min(axis=0))

    def _is_rough(self, sampler: Sampler) -> NDArray:
        """Whether two rules differ on the mean, or something lies between their points."""
        mesh, count = sampler.mesh, sampler.degree + 2
        counts = (FACE_POINTS, _CHECK_ON_FACE) if self._side else (count, count + 1)
        _, mean = self._sampled(sampler, gauss_rule(counts[0]))
        values, check = self._sampled(sampler, lobatto_rule(counts[1]))
        # Far from the origin, the coordinates themselves are less precise.
        grain = np.max(np.spacing(np.abs([mesh.lower, mesh.upper])) / mesh.spacing)
        spread = np.ptp(values, axis=0)
        noise = _ROUND_OFF * np.maximum(abs(values).max(axis=0), self._size) + grain * spread
        is_rough = abs(mean - check) > noise
        if self._field.is_formula:  # what intervals only overestimate shrinks with them
            whole, halved = (self._enclosed(sampler, parts) - spread for parts in (1, 2))
            is_rough |= halved > np.maximum(0.75 * whole, _HIDDEN * spread + 8 * noise)
        return np.asarray(is_rough)


def nested_on_face(
    sampler: Sampler, field: Quantity, on_face: Series, side: Side, size: float = 0.0
) -> list[NDArray]:
    """`on_face` gives the field's projection from `FACE_POINTS`, at the Gauss points of any cells.

    Errors count beside its own value, or beside `size` if that is more.
    """
    if not (sampler.levels_left and isinstance(field, Varying)):
        return list(on_face(sampler))
    rule = sampler.degree, sampler.mesh.dim - 1, sampler.degree + 1

    def series(cells: Sampler) -> list[NDArray]:
        values = np.array(on_face(cells))
        mean, *shape = to_modes(list(values - values[0]), *rule)
        return [values[0] + mean, *shape]

    return list(to_points(list(_Nesting(field, series, side, size).of(sampler)), *rule))


def nested_mean(sampler: Sampler, field: Varying, size: float = 0.0) -> NDArray:
    def mean(cells: Sampler) -> list[NDArray]:
        return cells.project(cells.values(field, cells.for_projection()))[:1]

    return np.asarray(_Nesting(field, mean, None, size).of(sampler)[0])


def in_ancestors(sampler: Sampler, find: Callable[[Sampler], NDArray]) -> list[NDArray]:
    """What is found in each cell, in its parent, and in its ancestor on level 0."""
    level = sampler.problem.level
    found = {
        down: find(sampler.of_cells([index >> down for index in sampler.cells], finer=-down))
        for down in {0, min(level, 1), level}
    }
    return [found[0], found[min(level, 1)], found[level]]


def least_level(levels: NDArray, is_unfit: NDArray) -> NDArray:
    """That of [batch, lane], if these of `in_ancestors` are too coarse: [batch, which, lane]."""
    own, parent, first = is_unfit.swapaxes(0, 1)
    return np.asarray((levels[:, None] + np.where(own, 1, parent - 1)) * (own | parent | first))
