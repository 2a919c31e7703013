"""A box's moments as iterated integrals, with Gauss rules between the data's breaks.

The integral over the inner axes is smooth along an outer one, except where a front leaves the
box. So the outer axis is cut wherever one of the box's edges along it is. That integrates a plane
front exactly and a curved one to high order, however thin it is, and all weights are positive.
"""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import Legendre
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, legendre_values, modes
from pbp.quadrature.columns import concatenate, runs, take
from pbp.quadrature.integrand import Boxes, Integrand
from pbp.quadrature.lines import LineBisection

_LINES_AT_ONCE = 1 << 13
_POINTS_AT_ONCE = 1 << 15
_TANGENT_LEVELS = 20  # each narrows the search to a quarter
_CHECK_REACH = 0.998


@cache
def check_rule(count: int) -> tuple[NDArray, NDArray]:
    """Lobatto's rule, just off the ends: it sees what Gauss points leave out, but no face."""
    points = _CHECK_REACH * np.array([-1, *Legendre.basis(count - 1).deriv().roots(), 1])
    weights = np.linalg.solve(legendre_values(count - 1, points).T, np.eye(count)[0])
    return (points - points[::-1]) / 2, (weights + weights[::-1]) / 2


class Task(NamedTuple):
    boxes: Boxes
    base: NDArray  # moments are of u − base, so that a constant stays exactly constant
    scale: NDArray  # the size against which errors are small
    budget: NDArray  # evaluations


class Sums(NamedTuple):
    """Integrals take the cell's volume as 1."""

    moments: NDArray  # [mode, variable, box]
    centred: NDArray  # moments about each piece's middle, on which two rules must agree as well
    size: NDArray  # the integral of |u|
    error: NDArray  # of lines that were given up
    singular: NDArray  # of features below the round-off of the coordinates
    low: NDArray
    high: NDArray
    work: NDArray
    is_over_budget: NDArray  # a line ran out of its budget
    is_inadmissible: NDArray  # at a point, which then counts as `base`


def integrate(data: Integrand, task: Task, order: NDArray, is_check: NDArray, degree: int) -> Sums:
    """Over each box's axes in order[:, box], outermost first. Its modes are in that order too.

    Where `is_check`, the check rule stands in for the Gauss rule.
    """
    return concatenate(
        [
            _along_first_axis(data, take(task, run), order[:, run], is_check[run], degree)
            for run in runs(task.boxes.number, _LINES_AT_ONCE // 2 ** (len(order) - 1))
        ]
    )


def _fix(boxes: Boxes, axis: NDArray, fraction: NDArray) -> None:
    each = axis, np.arange(boxes.number)
    boxes.lower[each] = boxes.upper[each] = fraction


def _edges(boxes: Boxes, across: NDArray) -> Boxes:
    """Indexed by edge, then by box."""
    edges, each = [], np.arange(boxes.number)
    for ends in itertools.product((boxes.lower, boxes.upper), repeat=len(across)):
        edges.append(take(boxes, each))
        for axis, end in zip(across, ends, strict=True):
            _fix(edges[-1], axis, end[axis, each])
    return concatenate(edges)


def _tangent_points(data: Integrand, boxes: Boxes, axis: NDArray) -> tuple[NDArray, NDArray]:
    """The boxes and places at which a front that meets no edge begins or ends along the axis."""
    box = np.arange(boxes.number)
    start, stop = boxes.lower[axis, box], boxes.upper[axis, box]
    steps = np.linspace(0, 1, 5)[:, None]
    for _ in range(_TANGENT_LEVELS):
        if not len(box):
            break
        places, each = start + steps * (stop - start), np.tile(box, len(steps))
        sections = take(boxes, each)
        _fix(sections, axis[each], places.ravel())
        switches = data.range_of(sections).switches.reshape(places.shape)
        changes = switches[1:] != switches[:-1]
        step, which = np.nonzero(
            changes & (np.bincount(box, changes.sum(axis=0))[box] < len(steps))
        )
        box, start, stop = box[which], places[step, which], places[step + 1, which]
    return box, 0.5 * (start + stop)


def _whole_groups(counts: NDArray, length: int) -> Iterator[tuple[slice, NDArray]]:
    """Runs of about `length` items that part no group, and where each group starts in its run."""
    starts = np.append(0, np.cumsum(counts))
    firsts = np.unique(starts[:-1] // length, return_index=True)[1]
    for first, last in itertools.pairwise([*firsts, len(counts)]):
        yield slice(starts[first], starts[last]), starts[first:last] - starts[first]


def _along_first_axis(
    data: Integrand, task: Task, order: NDArray, is_check: NDArray, degree: int
) -> Sums:
    axis, inner, count = order[0], order[1:], task.boxes.number
    edges = 2 ** len(inner)
    budget = np.tile(task.budget / edges, edges)
    scale = np.tile(task.scale, edges)
    lines = LineBisection(data, _edges(task.boxes, inner), np.tile(axis, edges), scale, budget)
    # In 3D, to resolve a peak along all three axes would cost more than to halve the box.
    line, place = lines.cut(only_marks=len(inner) > 0 and data.dim == 3)
    box = line % count
    if len(inner) and data.has_intervals:
        uncut = np.flatnonzero(np.bincount(box) == 2 * edges)
        which, tangents = _tangent_points(data, take(task.boxes, uncut), axis[uncut])
        box, place = np.append(box, uncut[which]), np.append(place, tangents)
    by_place = np.lexsort((place, box))
    box, place = box[by_place], place[by_place]
    piece = np.flatnonzero((box[1:] == box[:-1]) & (place[1:] > place[:-1]))
    box, start, width = box[piece], place[piece], place[piece + 1] - place[piece]
    counts = np.bincount(box, minlength=count)

    # Two rules of an even count would agree on any step near their middle.
    point_count = max(degree + 1, 3 if data.dim == 3 else 5) | 1
    rules = np.array([gauss_rule(point_count), check_rule(point_count)])
    needs_check = len(inner) > 0 or not data.has_intervals
    parts = []
    for run, firsts in _whole_groups(counts, _POINTS_AT_ONCE // point_count):
        points, weights = rules[is_check[box[run]] * int(needs_check)].swapaxes(0, 1)
        fraction = (start[run, None] + width[run, None] * (0.5 + 0.5 * points)).ravel()
        weight, owner = (width[run, None] * weights).ravel(), np.repeat(box[run], point_count)
        slices = take(task, owner)
        _fix(slices.boxes, axis[owner], fraction)
        if len(inner):
            slices = slices._replace(budget=slices.budget / (point_count * counts[owner]))
            sums = integrate(data, slices, inner[:, owner], is_check[owner], degree)
        else:
            sums = _at_points(data, slices)
        factors = legendre_values(degree, 2 * fraction - 1).T * weight
        rows = dict(zip(modes(degree, len(inner)), sums.moments, strict=True))
        moments = np.array([factors[m[0]] * rows[m[1:]] for m in modes(degree, len(order))])
        powers = range(1, min(point_count - 1, 3) if needs_check else 1)
        own = [sums.moments[:1] * points.ravel() ** power for power in powers]
        sums = sums._replace(moments=moments, centred=np.concatenate([sums.centred, *own]))
        parts.append(_gathered(sums, weight, firsts * point_count))
    total = concatenate(parts)
    if not len(inner):
        total = total._replace(error=lines.error, singular=lines.singular)
    work, is_over_budget = (a.reshape(edges, count) for a in (lines.work, lines.is_over_budget))
    return total._replace(
        work=total.work + work.sum(axis=0),
        is_over_budget=total.is_over_budget | is_over_budget.any(axis=0),
    )


def _at_points(data: Integrand, task: Task) -> Sums:
    values, is_fine = data.checked_values(data.positions(task.boxes.corner, task.boxes.lower))
    values, none = np.where(is_fine, values, task.base), np.zeros_like(values)
    changes, work = (values - task.base)[None], np.ones(len(is_fine))
    return Sums(
        changes, changes[:0], abs(values), none, none, values, values, work, work == 0, ~is_fine
    )


def _gathered(sums: Sums, weight: NDArray, firsts: NDArray) -> Sums:
    """The moments are weighted already."""

    def over_groups(join: np.ufunc, values: NDArray) -> NDArray:
        return join.reduceat(values, firsts, axis=-1)

    return Sums(
        over_groups(np.add, sums.moments),
        over_groups(np.add, sums.centred * weight),
        over_groups(np.add, sums.size * weight),
        over_groups(np.add, sums.error * weight),
        over_groups(np.add, sums.singular * weight),
        over_groups(np.minimum, sums.low),
        over_groups(np.maximum, sums.high),
        over_groups(np.add, sums.work),
        over_groups(np.logical_or, sums.is_over_budget),
        over_groups(np.logical_or, sums.is_inadmissible),
    )
