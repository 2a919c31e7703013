"""A box's moments as iterated integrals, with Gauss rules between the data's breaks.

The integral over the inner axes is smooth along an outer one, except where a front leaves the
box. So the outer axis is cut wherever one of the box's edges along it is. That integrates a plane
front exactly and a curved one to high order, however thin it is, and all weights are positive.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import legendre_values, modes
from pbp.solver.rough.data import Boxes, InitialData, runs
from pbp.solver.rough.lines import Lines

Rule = tuple[NDArray, NDArray]  # points on [−1, 1], and weights that sum to 1
_LINES_AT_ONCE = 1 << 12
_POINTS_AT_ONCE = 1 << 15


class Task(NamedTuple):
    boxes: Boxes
    base: NDArray  # moments are of u − base, so that a constant stays exactly constant
    scale: NDArray  # the size against which errors are small
    allowance: NDArray  # evaluations

    def take(self, which: Any) -> "Task":
        return Task(self.boxes.take(which), *(part[..., which] for part in self[1:]))


class Sums(NamedTuple):
    """Integrals take the cell's volume as 1."""

    moments: NDArray  # [mode, variable, box]
    size: NDArray  # the integral of |u|
    doubt: NDArray  # of lines that were given up
    singular: NDArray  # of features below the grain of the coordinates
    low: NDArray
    high: NDArray
    work: NDArray
    is_starved: NDArray  # a line ran out of its allowance
    is_inadmissible: NDArray  # at a point, which then counts as `base`


def joined(parts: list[Sums]) -> Sums:
    return Sums(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def integrate(
    data: InitialData, task: Task, order: tuple[int, ...], rules: list[Rule], degree: int
) -> Sums:
    """Over the axes in `order`, outermost first, with a rule for each. Modes are in that order."""
    edges = 2 ** (len(order) - 1)
    parts = runs(task.boxes.number, _LINES_AT_ONCE // edges)
    return joined([_along_first_axis(data, task.take(run), order, rules, degree) for run in parts])


def _edges(boxes: Boxes, across: tuple[int, ...]) -> Boxes:
    """Indexed by edge, then by box."""
    edges = []
    for ends in itertools.product((boxes.lower, boxes.upper), repeat=len(across)):
        lower, upper = boxes.lower.copy(), boxes.upper.copy()
        for axis, end in zip(across, ends, strict=True):
            lower[axis] = upper[axis] = end[axis]
        edges.append((boxes.corner, lower, upper))
    return Boxes(*np.concatenate(edges, axis=-1))


def _whole_groups(counts: NDArray, length: int) -> Iterator[tuple[slice, NDArray]]:
    """Runs of about `length` items that part no group, and where each group starts in its run."""
    starts = np.append(0, np.cumsum(counts))
    firsts = np.unique(starts[:-1] // length, return_index=True)[1]
    for first, last in itertools.pairwise([*firsts, len(counts)]):
        yield slice(starts[first], starts[last]), starts[first:last] - starts[first]


def _along_first_axis(
    data: InitialData, task: Task, order: tuple[int, ...], rules: list[Rule], degree: int
) -> Sums:
    axis, inner, count = order[0], order[1:], task.boxes.number
    edges, (points, weights) = 2 ** len(inner), rules[0]
    allowance = np.tile(task.allowance / edges**2, edges)
    lines = Lines(data, _edges(task.boxes, inner), axis, np.tile(task.scale, edges), allowance)
    line, place = lines.cut()
    by_place = np.lexsort((place, line % count))
    box, place = line[by_place] % count, place[by_place]
    piece = np.flatnonzero((box[1:] == box[:-1]) & (place[1:] > place[:-1]))
    box, start, width = box[piece], place[piece], place[piece + 1] - place[piece]
    counts = np.bincount(box, minlength=count)

    parts = []
    for run, firsts in _whole_groups(counts, _POINTS_AT_ONCE // len(points)):
        fraction = (start[run, None] + width[run, None] * (0.5 + 0.5 * points)).ravel()
        owner = np.repeat(box[run], len(points))
        slices = task.take(owner)
        slices.boxes.lower[axis] = slices.boxes.upper[axis] = fraction
        if inner:
            slices = slices._replace(allowance=slices.allowance / (len(points) * counts[owner]))
            sums = integrate(data, slices, inner, rules[1:], degree)
        else:
            sums = _at_points(data, slices)
        weight = (width[run, None] * weights).ravel()
        factors = legendre_values(degree, 2 * fraction - 1).T * weight
        rows = dict(zip(modes(degree, len(inner)), sums.moments, strict=True))
        moments = np.array([factors[m[0]] * rows[m[1:]] for m in modes(degree, len(order))])
        parts.append(_gathered(sums._replace(moments=moments), weight, firsts * len(points)))
    total = joined(parts)
    if not inner:
        total = total._replace(doubt=lines.doubt, singular=lines.singular)
    work, is_starved = (a.reshape(edges, count) for a in (lines.work, lines.work > allowance))
    return total._replace(
        work=total.work + work.sum(axis=0), is_starved=total.is_starved | is_starved.any(axis=0)
    )


def _at_points(data: InitialData, task: Task) -> Sums:
    values, is_fine = data.checked_values(data.positions(task.boxes.corner, task.boxes.lower))
    values, none = np.where(is_fine, values, task.base), np.zeros_like(values)
    changes, work = (values - task.base)[None], np.ones(len(is_fine))
    return Sums(changes, abs(values), none, none, values, values, work, work == 0, ~is_fine)


def _gathered(sums: Sums, weight: NDArray, firsts: NDArray) -> Sums:
    """The moments are weighted already."""

    def over_groups(join: np.ufunc, values: NDArray) -> NDArray:
        return join.reduceat(values, firsts, axis=-1)

    return Sums(
        over_groups(np.add, sums.moments),
        *(over_groups(np.add, part * weight) for part in (sums.size, sums.doubt, sums.singular)),
        over_groups(np.minimum, sums.low),
        over_groups(np.maximum, sums.high),
        over_groups(np.add, sums.work),
        over_groups(np.logical_or, sums.is_starved),
        over_groups(np.logical_or, sums.is_inadmissible),
    )
