"""Halving rough cells into boxes, until two rules agree on each and nothing can hide in it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import inverse_mass, modes
from pbp.method.intervals import Interval
from pbp.solver.initial.rough.data import TOLERANCE, Boxes, InitialData, Range, finite, runs
from pbp.solver.initial.rough.iterated import Sums, Task, integrate

# Of the two rules, by dimension. Their gap is mostly the check's own error.
_AGREEMENT = {1: TOLERANCE / 4, 2: TOLERANCE / 4, 3: 4 * TOLERANCE}
_TILT_WEIGHT = 0.25  # they only guard against averages that agree by chance
_MOST_BOXES = {1: 128, 2: 512, 3: 2048}  # at once in a cell, by dimension
_MOST_FAULTY_LEVELS = 2  # halving escapes a single bad point, such as that of sin(r)/r
_PROBES = np.linspace(0, 1, 6)
_PROBED_AT_ONCE = 1 << 9
_SPECK_SHARE = 0.01  # of a box's range: what a part of it may hold without counting as rough
_TIE = 1e-6  # scores so close are equal but for round-off


class Refined(NamedTuple):
    coefficients: NDArray  # [mode, variable, cell]
    size: NDArray  # the mean of |u|
    doubt: NDArray  # how wrong the average may be, beyond the tolerance
    low: NDArray
    high: NDArray
    is_starved: NDArray  # a larger allowance may help
    is_singular: NDArray
    is_inadmissible: NDArray

    def take(self, which: NDArray) -> "Refined":
        return Refined(*(field[..., which] for field in self))


def _sum_by_cell(cell: NDArray, values: NDArray, count: int) -> NDArray:
    """In the order of the values, so that a cell and its mirror image get the same bits."""
    rows = values.reshape(math.prod(values.shape[:-1]), len(cell))
    orders = np.argsort(rows, axis=1)
    sums = [np.bincount(cell[o], row[o], count) for row, o in zip(rows, orders, strict=True)]
    return np.reshape(sums, (*values.shape[:-1], count))


def _steepness(data: InitialData, boxes: Boxes) -> NDArray:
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


def _apply_rules(data: InitialData, task: Task, degree: int) -> tuple[Sums, NDArray]:
    """The sums, and how far they are from the check's and from those in other orders.

    The steepest axis is innermost, since lines that graze a front integrate it badly. A tie gives
    the mean over the orders, so that no axis is preferred.
    """
    count, dim = task.boxes.number, data.dim
    parts = [_steepness(data, task.boxes.take(run)) for run in runs(count, _PROBED_AT_ONCE)]
    steepness, orders = np.concatenate(parts, axis=1), list(itertools.permutations(range(dim)))
    fits = np.array([(np.diff(steepness[list(o)], axis=0) > -_TIE).all(axis=0) for o in orders])
    box, choice = np.nonzero(fits.T)
    firsts, share = np.searchsorted(box, np.arange(count)), 1 / fits.sum(axis=0)[box]
    rules = 1 if dim == 1 and data.has_intervals else 2  # intervals have checked a line
    jobs = task.take(np.tile(box, rules))
    jobs = jobs._replace(allowance=jobs.allowance * np.tile(share, rules))
    order, is_check = np.tile(np.transpose(orders)[:, choice], rules), np.arange(rules) > 0
    both = integrate(data, jobs, order, np.repeat(is_check, len(box)), degree)
    sums, check = (Sums(*(a[..., run] for a in both)) for run in np.s_[: len(box), -len(box) :])

    def mean(values: NDArray) -> NDArray:
        return np.add.reduceat(values * share, firsts, axis=-1)

    def over_all(join: np.ufunc, name: str) -> NDArray:
        return join.reduceat(join(getattr(sums, name), getattr(check, name)), firsts, axis=-1)

    basis = modes(degree, dim)
    rows = np.array([[basis.index(tuple(mode[a] for a in o)) for o in orders] for mode in basis])
    average = sums.moments[:1]
    gaps = [
        average - check.moments[:1],
        _TILT_WEIGHT * (sums.tilts - check.tilts),
        average - mean(average)[..., box],
    ]
    return Sums(
        mean(np.take_along_axis(sums.moments, rows[:, None, choice], axis=0)),
        mean(sums.tilts),
        # A line that hits a small spot overrates it, and would excuse the errors beside it.
        mean(np.minimum(sums.size, check.size)),
        mean(np.maximum(sums.doubt, check.doubt)),
        mean(sums.singular),
        over_all(np.minimum, "low"),
        over_all(np.maximum, "high"),
        over_all(np.add, "work"),
        over_all(np.logical_or, "is_starved"),
        np.logical_or.reduceat(sums.is_inadmissible, firsts),
    ), mean(abs(np.concatenate(gaps)).max(axis=0))


def _half(boxes: Boxes, axis: int, end: int) -> Boxes:
    ends = [boxes.lower.copy(), boxes.upper.copy()]
    ends[1 - end][axis] = 0.5 * (boxes.lower[axis] + boxes.upper[axis])
    return Boxes(boxes.corner, *ends)


def _axes_to_halve(data: InitialData, boxes: Boxes, bounds: Range, hides: NDArray) -> NDArray:
    """[axis, box]: those that corner what hides, so that a thread is not cut along its length."""
    can_halve = boxes.upper - boxes.lower > data.grain[:, None]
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
        halves = [_half(boxes.take(cut), axis, end) for end in (0, 1)]
        boxes = Boxes(*np.concatenate([boxes.take(~cut), *halves], axis=-1))
        parent = np.concatenate([parent[~cut], parent[cut], parent[cut]])
    return boxes, parent


def _narrow_axes(parts: Range, matters: NDArray, dim: int) -> NDArray:
    """[axis, box]: those along which a variable that matters changes in few of the quarters."""
    is_rough = parts.span >= _SPECK_SHARE * parts.span.max(axis=1, keepdims=True)
    # Lines place a front at once, so only a speck of one is worth closing in on.
    is_speck = (matters & (is_rough.sum(axis=1) < dim)).any(axis=0)
    grid, axes = is_rough.reshape(len(is_rough), *[4] * dim, -1), range(1, dim + 1)
    extents = np.array([grid.any(tuple(set(axes) - {axis})).sum(axis=1) for axis in axes])
    is_narrow = matters & ((extents == 1) | (extents <= 2).all(axis=0))
    return np.where(parts.switches.any(axis=0), is_speck, is_narrow.any(axis=1))


def _closed_in_on_specks(
    data: InitialData, boxes: Boxes, cell: NDArray, scale: NDArray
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
        along = _narrow_axes(parts, matters, data.dim) & (widths > data.grain[:, None])
        is_speck = along.any(axis=0)
        room -= 2**data.dim * np.bincount(cell[is_speck], minlength=len(room))
        is_speck &= room[cell] >= 0
        held += _sum_by_cell(cell[~is_speck], least[:, ~is_speck], scale.shape[1])
        done.append((boxes.take(~is_speck), cell[~is_speck]))
        boxes, parent = _halved(boxes.take(is_speck), along[:, is_speck])
        cell = cell[is_speck][parent]
    kept, cells = zip(*done, strict=True)
    return Boxes(*np.concatenate(kept, axis=-1)), np.concatenate(cells), scale


def refine(data: InitialData, cells: Task, degree: int) -> Refined:
    """The L2 projection on whole cells, each within its allowance of evaluations."""
    count, shape = cells.boxes.number, cells.base.shape
    moments = np.zeros((len(modes(degree, data.dim)), *shape))
    size, doubt = np.zeros(shape), np.zeros(shape)
    low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
    is_starved, is_singular = np.zeros((2, count), dtype=bool)
    left, faulty_levels = cells.allowance.copy(), np.zeros(count)
    boxes, cell, scale, level = cells.boxes, np.arange(count), cells.scale, 0

    def tally(values: NDArray) -> NDArray:
        return np.bincount(cell, values, count)

    while len(cell):
        if data.has_intervals:
            boxes, cell, scale = _closed_in_on_specks(data, boxes, cell, scale)
        allowance = left[cell] / np.bincount(cell)[cell]
        volume = np.prod(boxes.upper - boxes.lower, axis=0)
        # A small box's lines weigh little in the cell, but there are many such boxes.
        task = Task(
            boxes, cells.base[:, cell], scale[:, cell] / np.minimum(16 * volume, 1), allowance
        )
        sums, gap = _apply_rules(data, task, degree)
        np.minimum.at(low.T, cell, sums.low.T)
        np.maximum.at(high.T, cell, sums.high.T)
        left -= tally(sums.work)
        scale = np.maximum(cells.scale, size + _sum_by_cell(cell, sums.size, count))
        allowed = TOLERANCE * scale[:, cell]
        bounds = data.range_of(boxes, level)
        unseen = data.unseen(boxes, bounds, sums.low, sums.high) * volume
        is_open = (gap > _AGREEMENT[data.dim] * data.yardstick(scale)[:, cell]) | (
            sums.doubt + unseen > allowed
        )
        is_open = is_open.any(axis=0) | sums.is_inadmissible | sums.is_starved

        along = _axes_to_halve(data, boxes, bounds, unseen > allowed)
        is_finest = ~along.any(axis=0)
        is_singular |= tally((sums.singular + is_finest * gap > allowed).any(axis=0)) > 0
        faulty_levels += tally(sums.is_inadmissible) > 0
        is_starved |= 2 * tally(sums.work * is_open) > np.maximum(left, 0)
        is_crowded = tally(is_open * 2 ** along.sum(axis=0)) > _MOST_BOXES[data.dim]
        if data.dim > 1:  # no budget would do for a cell that is full of crowded lines
            is_teeming = (sums.doubt > allowed).any(axis=0) & ~sums.is_starved
            is_crowded |= tally(is_teeming * volume) > 0.5
        stops = is_starved | is_singular | is_crowded | (faulty_levels > _MOST_FAULTY_LEVELS)
        goes_on = is_open & ~is_finest & ~stops[cell]

        # An unbounded range is as likely that of sin(r)/r as of a pole, which samples would show.
        error = is_open * (gap + sums.doubt + finite(unseen)) + sums.singular
        for total, part in ((moments, sums.moments), (size, sums.size), (doubt, error)):
            total += _sum_by_cell(cell[~goes_on], part[..., ~goes_on], count)
        boxes, parent = _halved(boxes.take(goes_on), along[:, goes_on])
        cell, level = cell[goes_on][parent], level + 1
    moments *= inverse_mass(degree, data.dim)[:, None, None]
    moments[0] += cells.base
    is_inadmissible = faulty_levels > _MOST_FAULTY_LEVELS
    return Refined(moments, size, doubt, low, high, is_starved, is_singular, is_inadmissible)
