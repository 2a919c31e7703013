"""Halving under-resolved cells into boxes, until two rules agree and nothing can hide."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval
from pbp.method.basis import inverse_mass, modes
from pbp.quadrature.columns import concatenate, finite, runs, take
from pbp.quadrature.integrand import TOLERANCE, Boxes, Integrand, Range
from pbp.quadrature.iterated import Sums, Task, integrate

# Of the two rules, by dimension. Their gap is mostly the check's own error.
_AGREEMENT = {1: TOLERANCE / 4, 2: TOLERANCE / 4, 3: 4 * TOLERANCE}
_CENTRED_WEIGHT = 0.25  # they only guard against averages that agree by chance
_MOST_BOXES = {1: 128, 2: 512, 3: 2048}  # at once in a cell, by dimension
_MOST_FAULTY_LEVELS = 2  # halving escapes a single bad point, such as that of sin(r)/r
_PROBES = np.linspace(0, 1, 6)
_PROBED_AT_ONCE = 1 << 9
_SPOT_SHARE = 0.01  # of a box's range: what a part of it may hold and still count as flat
_TIE = 1e-6  # scores so close are equal but for round-off


class Projection(NamedTuple):
    coefficients: NDArray  # [mode, variable, cell]
    size: NDArray  # the mean of |u|
    error: NDArray  # how wrong the average may be, beyond the tolerance
    low: NDArray
    high: NDArray
    is_over_budget: NDArray  # a larger budget may help
    is_singular: NDArray
    is_inadmissible: NDArray


def _sum_by_cell(cell: NDArray, values: NDArray, count: int) -> NDArray:
    """In the order of the values, so that a cell and its mirror image get the same bits."""
    rows = values.reshape(math.prod(values.shape[:-1]), len(cell))
    orders = np.argsort(rows, axis=1)
    sums = [np.bincount(cell[o], row[o], count) for row, o in zip(rows, orders, strict=True)]
    return np.reshape(sums, (*values.shape[:-1], count))


def _steepness(data: Integrand, boxes: Boxes) -> NDArray:
    """[axis, box]: how much of the data's variation lines along each axis meet."""
    spans = []
    for axis in range(data.dim):
        if data.has_intervals:
            first, last = (
                data.grid(boxes, [end if a == axis else _PROBES for a in range(data.dim)])
                for end in (_PROBES[:1], _PROBES[-1:])
            )
            first[axis] = Interval(first[axis], last[axis])  # type: ignore[call-overload]
            span = data.enclose(first).span
        else:
            span = np.ptp(data.on_grid(boxes, [_PROBES] * data.dim), axis=1 + axis)
        spans.append(finite(span).reshape(len(span), -1, boxes.number))
    shares = finite(spans / np.max(spans, axis=(0, 2), keepdims=True)).max(axis=1)
    return np.cumsum(shares, axis=1)[:, -1]  # in one order, whatever the number of boxes


def _apply_rules(data: Integrand, task: Task, degree: int) -> tuple[Sums, NDArray]:
    """The sums, and how far they are from the check's and from those in other orders.

    The steepest axis is innermost, since lines that graze a front integrate it badly. A tie gives
    the mean over the orders, so that no axis is preferred.
    """
    count, dim = task.boxes.number, data.dim
    parts = [_steepness(data, take(task.boxes, run)) for run in runs(count, _PROBED_AT_ONCE)]
    steepness, orders = np.concatenate(parts, axis=1), list(itertools.permutations(range(dim)))
    fits = np.array([(np.diff(steepness[list(o)], axis=0) > -_TIE).all(axis=0) for o in orders])
    box, choice = np.nonzero(fits.T)
    firsts, share = np.searchsorted(box, np.arange(count)), 1 / fits.sum(axis=0)[box]
    rules = 1 if dim == 1 and data.has_intervals else 2  # intervals have checked a line
    jobs = take(task, np.tile(box, rules))
    jobs = jobs._replace(budget=jobs.budget * np.tile(share, rules))
    order, is_check = np.tile(np.transpose(orders)[:, choice], rules), np.arange(rules) > 0
    both = integrate(data, jobs, order, np.repeat(is_check, len(box)), degree)
    sums, check = (take(both, run) for run in np.s_[: len(box), -len(box) :])

    def mean(values: NDArray) -> NDArray:
        return np.add.reduceat(values * share, firsts, axis=-1)

    def over_all(join: np.ufunc, name: str) -> NDArray:
        return join.reduceat(join(getattr(sums, name), getattr(check, name)), firsts, axis=-1)

    basis = modes(degree, dim)
    rows = np.array([[basis.index(tuple(mode[a] for a in o)) for o in orders] for mode in basis])
    average = sums.moments[:1]
    gaps = [
        average - check.moments[:1],
        _CENTRED_WEIGHT * (sums.centred - check.centred),
        average - mean(average)[..., box],
    ]
    return Sums(
        mean(np.take_along_axis(sums.moments, rows[:, None, choice], axis=0)),
        mean(sums.centred),
        # A line that hits a small spot overrates it, and would excuse the errors beside it.
        mean(np.minimum(sums.size, check.size)),
        mean(np.maximum(sums.error, check.error)),
        mean(sums.singular),
        over_all(np.minimum, "low"),
        over_all(np.maximum, "high"),
        over_all(np.add, "work"),
        over_all(np.logical_or, "is_over_budget"),
        np.logical_or.reduceat(sums.is_inadmissible, firsts),
    ), mean(abs(np.concatenate(gaps)).max(axis=0))


def _half(boxes: Boxes, axis: int, end: int) -> Boxes:
    ends = [boxes.lower.copy(), boxes.upper.copy()]
    ends[1 - end][axis] = 0.5 * (boxes.lower[axis] + boxes.upper[axis])
    return Boxes(boxes.corner, *ends)


def _axes_to_halve(data: Integrand, boxes: Boxes, bounds: Range, hides: NDArray) -> NDArray:
    """[axis, box]: those that corner what hides, so that a thread is not cut along its length."""
    can_halve = boxes.upper - boxes.lower > data.round_off[:, None]
    helps = np.zeros_like(can_halve)
    if data.has_intervals:
        for axis, end in itertools.product(range(data.dim), (0, 1)):
            narrows = data.range_of(_half(boxes, axis, end)).span < 0.6 * bounds.span
            helps[axis] |= (narrows & hides).any(axis=0) & can_halve[axis]
    return np.where(helps.any(axis=0), helps, can_halve)


def _halved(boxes: Boxes, along: NDArray) -> tuple[Boxes, NDArray]:
    """The parts, and the box that each came from."""
    parent = np.arange(boxes.number)
    for axis, is_halved in enumerate(along):
        cut = is_halved[parent]
        halves = [_half(take(boxes, cut), axis, end) for end in (0, 1)]
        boxes = concatenate([take(boxes, ~cut), *halves])
        parent = np.concatenate([parent[~cut], parent[cut], parent[cut]])
    return boxes, parent


def _narrow_axes(parts: Range, matters: NDArray, dim: int) -> NDArray:
    """[axis, box]: those along which a variable that matters changes in few of the quarters."""
    varies = parts.span >= _SPOT_SHARE * parts.span.max(axis=1, keepdims=True)
    # Lines place a front at once, so only a small patch of one is worth closing in on.
    is_spot = (matters & (varies.sum(axis=1) < dim)).any(axis=0)
    grid, axes = varies.reshape(len(varies), *[4] * dim, -1), range(1, dim + 1)
    extents = np.array([grid.any(tuple(set(axes) - {axis})).sum(axis=1) for axis in axes])
    is_narrow = matters & ((extents == 1) | (extents <= 2).all(axis=0))
    return np.where(parts.switches.any(axis=0), is_spot, is_narrow.any(axis=1))


def _isolate_spots(
    data: Integrand, boxes: Boxes, cell: NDArray, scale: NDArray
) -> tuple[Boxes, NDArray, NDArray]:
    """Halve boxes whose range is all in a small part, which is far cheaper than to apply rules.

    Returns the boxes, their cells, and the scale, raised to what the cells surely hold.
    """
    done, room, held = [], _MOST_BOXES[data.dim] - np.bincount(cell), np.zeros_like(scale)
    while len(cell):
        parts, widths = data.parts(boxes), boxes.upper - boxes.lower
        volume, widest = np.prod(widths, axis=0), parts.span.max(axis=1)
        least = sum(np.sort(parts.least, axis=1).swapaxes(0, 1)) * volume / len(parts.switches)
        scale = np.maximum(scale, held + _sum_by_cell(cell, least, scale.shape[1]))
        matters = widest * volume > TOLERANCE * scale[:, cell]
        along = _narrow_axes(parts, matters, data.dim) & (widths > data.round_off[:, None])
        is_spot = along.any(axis=0)
        room -= 2**data.dim * np.bincount(cell[is_spot], minlength=len(room))
        is_spot &= room[cell] >= 0
        held += _sum_by_cell(cell[~is_spot], least[:, ~is_spot], scale.shape[1])
        done.append((take(boxes, ~is_spot), cell[~is_spot]))
        boxes, parent = _halved(take(boxes, is_spot), along[:, is_spot])
        cell = cell[is_spot][parent]
    kept, cells = zip(*done, strict=True)
    return concatenate(kept), np.concatenate(cells), scale


def project_adaptively(data: Integrand, cells: Task, degree: int) -> Projection:
    """The L2 projection on whole cells, each within its budget of evaluations."""
    count, shape = cells.boxes.number, cells.base.shape
    moments = np.zeros((len(modes(degree, data.dim)), *shape))
    size, error = np.zeros(shape), np.zeros(shape)
    low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
    is_over_budget, is_singular = np.zeros((2, count), dtype=bool)
    left, faulty_levels = cells.budget.copy(), np.zeros(count)
    boxes, cell, scale, level = cells.boxes, np.arange(count), cells.scale, 0

    def tally(values: NDArray) -> NDArray:
        return np.bincount(cell, values, count)

    while len(cell):
        if data.has_intervals:
            boxes, cell, scale = _isolate_spots(data, boxes, cell, scale)
        budget = left[cell] / np.bincount(cell)[cell]
        volume = np.prod(boxes.upper - boxes.lower, axis=0)
        # A small box's lines weigh little in the cell, but there are many such boxes.
        task = Task(boxes, cells.base[:, cell], scale[:, cell] / np.minimum(16 * volume, 1), budget)
        sums, gap = _apply_rules(data, task, degree)
        np.minimum.at(low.T, cell, sums.low.T)
        np.maximum.at(high.T, cell, sums.high.T)
        left -= tally(sums.work)
        scale = np.maximum(cells.scale, size + _sum_by_cell(cell, sums.size, count))
        allowed = TOLERANCE * scale[:, cell]
        bounds = data.range_of(boxes, level)
        unseen = data.unseen(boxes, bounds, sums.low, sums.high) * volume
        is_open = (gap > _AGREEMENT[data.dim] * data.error_scale(scale)[:, cell]) | (
            sums.error + unseen > allowed
        )
        is_open = is_open.any(axis=0) | sums.is_inadmissible | sums.is_over_budget

        along = _axes_to_halve(data, boxes, bounds, unseen > allowed)
        is_finest = ~along.any(axis=0)
        is_singular |= tally((sums.singular + is_finest * gap > allowed).any(axis=0)) > 0
        faulty_levels += tally(sums.is_inadmissible) > 0
        is_over_budget |= 2 * tally(sums.work * is_open) > np.maximum(left, 0)
        is_crowded = tally(is_open * 2 ** along.sum(axis=0)) > _MOST_BOXES[data.dim]
        if data.dim > 1:  # no budget would do for a cell that is full of crowded lines
            has_crowded_lines = (sums.error > allowed).any(axis=0) & ~sums.is_over_budget
            is_crowded |= tally(has_crowded_lines * volume) > 0.5
        stops = is_over_budget | is_singular | is_crowded | (faulty_levels > _MOST_FAULTY_LEVELS)
        goes_on = is_open & ~is_finest & ~stops[cell]

        # An unbounded range is as likely that of sin(r)/r as of a pole, which samples would show.
        errors = is_open * (gap + sums.error + finite(unseen)) + sums.singular
        for total, part in ((moments, sums.moments), (size, sums.size), (error, errors)):
            total += _sum_by_cell(cell[~goes_on], part[..., ~goes_on], count)
        boxes, parent = _halved(take(boxes, goes_on), along[:, goes_on])
        cell, level = cell[goes_on][parent], level + 1
    moments *= inverse_mass(degree, data.dim)[:, None, None]
    moments[0] += cells.base
    is_inadmissible = faulty_levels > _MOST_FAULTY_LEVELS
    return Projection(moments, size, error, low, high, is_over_budget, is_singular, is_inadmissible)
