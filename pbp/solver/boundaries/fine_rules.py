"""Finding the faces of a side that its Gauss points cannot integrate, and finer rules for them."""

import copy
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import conserved_components, flow_of
from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import gauss_rule, tensor_gauss_rule
from pbp.method.tensor import combine
from pbp.solver.boundaries.side_points import evaluate_patches
from pbp.solver.problem import Patch, Problem
from pbp.tables.lookups import only_where

_TOLERANCE = 3e-3  # of a variable's mean on a face
_NEGLIGIBLE = 1e-6  # of a variable's magnitude
_PULSE = 0.1  # of a variable: a spot that comes and goes must be as high, to be looked for
_GRAIN = 2.0**-30  # of a face: an edge so near its end lies on that
_RESOLVED = 1 / 8  # of the range on a face: a box that spans no more is integrated as it is
_MOST_BOXES = 1 << 14  # at once on a face
# By the number of axes: the parts of a box along each, and the share of the smallest feature that
# may be left to the last boxes' samples.
_PARTS, _LEFT_OPEN = {1: 256, 2: 4}, {1: 0.01, 2: 0.04}
# With their images under a square's symmetries, these take twelve places along each axis, and so
# place a straight edge. They are off the round numbers, on which an edge may lie.
_ORBITS = (np.array([[0, 3], [1, 5], [2, 4]]) + 0.5 + 2**0.5 / 100) / 12


class Samples(NamedTuple):
    face: NDArray
    weight: NDArray  # in proportion to the area that each stands for
    coords: NDArray  # [axis, sample]

    def take(self, which: Any) -> "Samples":
        return Samples(*(part[..., which] for part in self))


def joined(parts: Sequence[Samples]) -> Samples:
    return Samples(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


class Ranges(NamedTuple):
    """Of some formulas on boxes, as [formula, box]. NaN where a formula is not in force."""

    low: NDArray
    high: NDArray
    switches: NDArray


@cache
def _corners(dim: int) -> NDArray:
    """[axis, part]: the lower ones of the parts of the unit box."""
    return np.indices([_PARTS[dim]] * dim).reshape(dim, -1) / _PARTS[dim]


@cache
def _box_rule(dim: int) -> tuple[NDArray, NDArray]:
    """Points [axis, point] in the unit box, and their weights."""
    if dim == 1:
        points, weights = gauss_rule(4)
        return 0.5 + 0.5 * points[None], weights
    images = [(a, b) for x, y in _ORBITS for a in (x, 1 - x) for b in (y, 1 - y)]
    points = np.array([*images, *(image[::-1] for image in images)])
    return points.T, np.full(len(points), 1 / len(points))


def sums_by(group: NDArray, values: NDArray, count: int = 0) -> NDArray:
    """Along the last axis, and in its order."""
    rows = [np.bincount(group, row, count) for row in values.reshape(-1, len(group))]
    return np.reshape(rows, (*values.shape[:-1], -1))


def _hide_spots(bounds: Ranges, least: NDArray, greatest: NDArray, share: float) -> NDArray:
    """Whether the states may jump, or go far beyond what is known of them."""
    excess = np.fmax(bounds.high - greatest, least - bounds.low)
    slight = share * np.maximum(abs(least), abs(greatest))
    may_jump = (bounds.switches > 0) & ~(bounds.high - bounds.low <= slight)
    return np.asarray(((excess > 2 * (greatest - least) + slight) | may_jump).any(axis=0))


def _is_opaque(patch: Patch) -> bool:
    """A function has no intervals, and those of a table do not tell where it ends."""
    state, where = patch.state, patch.where
    return bool(
        (state and (state.calls_tables or not state.is_formula)) or (where and where.formula.tables)
    )


class Faces:
    """Some faces of a side. Places on them are fractions along the `axes` that its patches read."""

    def __init__(
        self, problem: Problem, side: int, cells: Sequence[NDArray], widths: NDArray | int = 1
    ) -> None:
        """Each cell is numbered on its own level, and is so many of the problem's cells wide."""
        self.problem, self.side, self.cells = problem, side, cells
        self._widths = np.broadcast_to(widths, cells[0].shape)
        self.patches = problem.patches(*divmod(side, 2))
        read = frozenset[str]().union(*(patch.variables for patch in self.patches))
        self.axes = [a for a in range(len(cells)) if a != side // 2 and AXIS_NAMES[a] in read]
        self.variables = len(conserved_components(problem.equation))
        self.flow_variables = len(conserved_components(flow_of(problem.equation)))
        along = {AXIS_NAMES[axis] for axis in self.axes}
        self.has_profile = any(p.state and p.state.variables & along for p in self.patches)

    @property
    def count(self) -> int:
        return len(self.cells[0])

    def take(self, which: Any) -> "Faces":
        some = copy.copy(self)
        some.cells = [index[which] for index in self.cells]
        some._widths = self._widths[which]
        return some

    def positions(self, face: Any, fractions: Sequence[Any]) -> list[NDArray]:
        mesh, (normal, end) = self.problem.mesh, divmod(self.side, 2)
        offsets, width = dict(zip(self.axes, fractions, strict=True)), self._widths[face]
        coords = [
            mesh.coordinate(
                axis, (index[face] + 0.5) * width - 0.5, (2 * offsets.get(axis, 0.5) - 1) * width
            )
            for axis, index in enumerate(self.cells)
        ]
        coords[normal] = np.full_like(coords[normal], (mesh.lower, mesh.upper)[end][normal])
        return list(np.broadcast_arrays(*coords))

    def _boxes(self, face: Any, lower: Sequence[Any], width: float) -> list[Any]:
        ends = [
            self.positions(face, [np.clip(each + shift, _GRAIN, 1 - _GRAIN) for each in lower])
            for shift in (0, width)
        ]
        pairs = enumerate(zip(*ends, strict=True))
        return [Interval(low, high) if axis in self.axes else low for axis, (low, high) in pairs]

    def _formulas(
        self, boxes: list[Any], time: Any, with_states: bool
    ) -> Iterator[tuple[bool, Any, Any, Patch]]:
        """Whether each is a test, its range, where it may be in force, and its patch."""
        is_reached: Any = np.True_
        for patch in self.patches:
            test = as_interval(patch.where.as_test(boxes, time)[0] if patch.where else True)
            yield True, test, is_reached, patch
            if with_states and patch.state and patch.state.is_formula:
                u = patch.state(boxes, time)
                yield from (
                    (False, as_interval(value), is_reached & test.high, patch) for value in u
                )
            is_reached = is_reached & np.logical_not(test.low)

    def _ranges(self, boxes: list[Any], time: Any, with_states: bool) -> tuple[Ranges, Ranges]:
        """Those of the tests, and those of the primitive variables of each patch in turn."""
        with np.errstate(all="ignore"), only_where(False):  # a table may end with its patch
            formulas = list(self._formulas(boxes, time, with_states))
        rows = np.empty((3, len(formulas), len(boxes[self.side // 2])))
        for row, (_, values, is_in_force, _) in enumerate(formulas):
            rows[0, row] = np.where(is_in_force, values.low, np.nan)
            rows[1, row] = np.where(is_in_force, values.high, np.nan)
            rows[2, row] = is_in_force & values.switches
        is_test = np.array([formula[0] for formula in formulas])
        return Ranges(*rows[:, is_test]), Ranges(*rows[:, ~is_test])

    def ranges(self, first: float, last: float, with_states: bool = False) -> tuple[Ranges, Ranges]:
        """On whole faces, between two times."""
        time = first if first == last else Interval(np.array(first), np.array(last))
        return self._ranges(
            self._boxes(slice(None), [0.0] * len(self.axes), 1.0), time, with_states
        )

    def ranges_around(self, first: float, last: float) -> tuple[Ranges, Ranges]:
        """With the states, on each face together with its neighbours."""
        mesh, boxes = self.problem.mesh, self.positions(slice(None), [0.5] * len(self.axes))
        for axis in self.axes:
            index, count = self.cells[axis], mesh.cells[axis]
            low = mesh.coordinate(axis, np.maximum(index - 1, 0), _GRAIN - 1)
            high = mesh.coordinate(axis, np.minimum(index + 1, count - 1), 1 - _GRAIN)
            boxes[axis] = Interval(low, high)  # type: ignore[call-overload]
        return self._ranges(boxes, Interval(np.array(first), np.array(last)), True)

    def variations(self, first: float, last: float) -> tuple[NDArray, NDArray]:
        """Between two times: whether each face may vary at all, and whether it may change."""
        boxes = self._boxes(slice(None), [0.0] * len(self.axes), 1.0)
        with np.errstate(all="ignore"), only_where(False):
            formulas = list(self._formulas(boxes, Interval(np.array(first), np.array(last)), True))
        varies, changes = np.zeros((2, self.count), dtype=bool)
        for _, values, is_in_force, patch in formulas:
            differs = np.logical_and(is_in_force, (values.low != values.high) | _is_opaque(patch))
            varies |= differs
            changes |= differs & patch.depends_on_time
        return varies, changes

    def are_cut(self, first: float, last: float) -> NDArray:
        """Whether patches may meet within each face."""
        tests = self.ranges(first, last)[0]
        return np.asarray((tests.low < tests.high).any(axis=0))

    def _gauss_positions(self, count: int) -> list[NDArray]:
        points = tensor_gauss_rule(count, len(self.axes))[0]
        return self.positions(slice(None), list(0.5 + 0.5 * points.T[..., None]))

    def gauss_states(self, count: int, time: float) -> tuple[NDArray, NDArray]:
        """At so many Gauss points per axis, as [variable, point, face], and their mean."""
        coords, weights = self._gauss_positions(count), tensor_gauss_rule(count, len(self.axes))[1]
        states = evaluate_patches(self.problem, self.side, coords, time)[1]
        if states is None:
            states = np.zeros((self.variables, *coords[0].shape))
        return states, combine(weights, list(states.swapaxes(0, 1)))

    def tolerance(self, means: NDArray, absolute_means: NDArray) -> NDArray:
        """The error that a face's mean state may have."""
        with np.errstate(all="ignore"):
            sizes = np.broadcast_arrays(*self.problem.equation.magnitudes(list(means)), means[0])
        return np.asarray(_TOLERANCE * absolute_means + _NEGLIGIBLE * np.nan_to_num(sizes[:-1]))

    def are_unresolved(self, time: float) -> NDArray:
        """Whether a state may jump or hide a spot on each face, or two rules differ in its mean."""
        if not (self.has_profile and self.count):
            return np.zeros(self.count, dtype=bool)
        count = self.problem.case.scheme.degree + 1
        (_, own), (samples, finer) = (self.gauss_states(n, time) for n in (count, count + 2))
        rules_differ = abs(own - finer) > self.tolerance(finer, abs(samples).max(axis=1) / 2)
        tests, bounds = self.ranges(time, time, with_states=True)
        is_cut = (tests.low < tests.high).any(axis=0)  # an edge alone would explain a difference
        coords = self._gauss_positions(count + 2)
        states = [patch.state for patch in self.patches if patch.state and patch.state.is_formula]
        with np.errstate(all="ignore"), only_where(False):
            rows = [value for state in states for value in state(coords, time)]
            values = np.array(np.broadcast_arrays(*rows, coords[0]), dtype=float)[:-1]
            known = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
            hides = _hide_spots(bounds, *known, _TOLERANCE)
        return np.asarray((rules_differ.any(axis=0) & ~is_cut) | hides)

    def may_become_unresolved(self, first: float, last: float) -> NDArray:
        """Between two times. The faces' corners show how much the time alone can do."""
        if not self.has_profile:
            return np.zeros(self.count, dtype=bool)
        time = Interval(np.array(first), np.array(last))
        corners = [
            self._ranges(self._boxes(slice(None), [end] * len(self.axes), 0.0), time, True)[1]
            for end in (0.0, 1.0)
        ]
        known = np.fmin(*(each.low for each in corners)), np.fmax(*(each.high for each in corners))
        with np.errstate(all="ignore"):
            hides = _hide_spots(self.ranges(first, last, True)[1], *known, _PULSE)
        return np.asarray(hides | self.are_unresolved(first) | self.are_unresolved(last))

    def samples(self, time: float, with_states: bool) -> Samples:
        """A rule for each face, on boxes that close in on the edges and the peaks."""
        dim, count = len(self.axes), self.count
        steps = _corners(dim)
        face, lower, width = np.arange(count), np.zeros((dim, count)), 1.0

        def ranges() -> Ranges:
            both = self._ranges(self._boxes(face, list(lower), width), time, with_states)
            return Ranges(*map(np.concatenate, zip(*both, strict=True)))

        whole, found = ranges(), []
        with np.errstate(all="ignore"):
            span, middle = whole.high - whole.low, 0.5 * (whole.low + whole.high)
        span = np.where(np.isinf(span), 0.0, span)
        areas = np.zeros((2, *span.shape))  # on which each formula is surely low, and surely high
        while len(face):
            lower = (lower[..., None] + width * steps[:, None]).reshape(dim, -1)
            face, width = face.repeat(steps.shape[1]), width / _PARTS[dim]
            low, high, switches = ranges()
            with np.errstate(all="ignore"):
                is_steep = high - low > _RESOLVED * span[:, face]
            is_open = (is_steep | (switches > 0)).any(axis=0)
            levels = np.array([high < middle[:, face], low > middle[:, face]]) & ~is_open
            areas += width**dim * sums_by(face, levels, count)
            has_edge = sums_by(face, is_steep, count) > 0
            smallest = np.where(has_edge, areas.min(axis=0), 1.0).min(axis=0)
            left = np.bincount(face, is_open, count)
            goes_on = (left * width**dim > _LEFT_OPEN[dim] * smallest) & (width > _GRAIN)
            is_open &= (goes_on & (left * steps.shape[1] <= _MOST_BOXES))[face]
            found.append(self._on_boxes(face[~is_open], lower[:, ~is_open], width, _box_rule(dim)))
            face, lower = face[is_open], lower[:, is_open]
        return joined(found)

    def gauss_samples(self) -> Samples:
        points, weights = tensor_gauss_rule(self.problem.case.scheme.degree + 1, len(self.axes))
        corners = np.zeros((len(self.axes), self.count))
        return self._on_boxes(np.arange(self.count), corners, 1.0, (0.5 + 0.5 * points.T, weights))

    def _on_boxes(
        self, face: NDArray, lower: NDArray, width: float, rule: tuple[NDArray, NDArray]
    ) -> Samples:
        mesh, (points, weights) = self.problem.mesh, rule
        fractions = (lower[..., None] + width * points[:, None]).reshape(len(lower), -1)
        weights, face = np.tile(weights * width ** len(lower), len(face)), face.repeat(len(weights))
        coords = self.positions(face, list(fractions))
        return Samples(face, weights * coords[-1] ** mesh.power, np.array(coords))
