"""Recursive bisection of a map of work, after Berger and Bokhari (1987).

A cut takes whole layers of batches, which is coarse in small blocks. So the slowest block and its
neighbours are then cut anew in other ways, for as long as that helps.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd.cache import helper
from pbp.solver.balance.work_table import Box, WorkTable, block_cost, box_of, moved, volume, work_in

_UNEVEN = 2  # ranks that may go from one half to the other, to fit whole layers better
SPLITS = 3 * (2 * _UNEVEN + 2) * 2  # that are tried of a box, at most
_LARGEST_GROUP = 64
_WORTHWHILE = 0.998


class Blocks(NamedTuple):
    boxes: NDArray
    sharers: NDArray  # of a box that is still to be cut, the ranks from this one on
    costs: NDArray

    @classmethod
    def empty(cls, ranks: int) -> Self:
        return cls(np.empty((ranks, 6), np.int64), np.empty(ranks, np.int64), np.empty(ranks))


@helper
def _last_cut_within(table: WorkTable, box: Box, axis: int, work: float) -> int:
    low, high = box[axis], box[axis + 3]
    while high - low > 1:
        middle = (low + high) // 2
        if work_in(table, moved(box, axis + 3, middle)) <= work:
            low = middle
        else:
            high = middle
    return low


@helper
def _list_splits(table: WorkTable, box: Box, ranks: int, splits: NDArray) -> int:
    """Rows of the axis, the cut, the ranks below it, and the cost per rank of the worse half."""
    work, spread, count = work_in(table, box), min(_UNEVEN, ranks // 4), 0
    for axis in range(3):
        first, stop = box[axis], box[axis + 3]
        layer = volume(box) // (stop - first)
        for aim in range(ranks // 2 - spread, (ranks + 1) // 2 + spread + 1):
            last = _last_cut_within(table, box, axis, work * aim / ranks)
            for cut in range(max(last, first + 1), min(last + 2, stop)):
                # Every rank keeps at least one batch.
                below = min(max(aim, ranks - (stop - cut) * layer), (cut - first) * layer)
                lower = block_cost(table, moved(box, axis + 3, cut)) / below
                upper = block_cost(table, moved(box, axis, cut)) / (ranks - below)
                splits[count, 0], splits[count, 1], splits[count, 2] = axis, cut, below
                splits[count, 3] = max(lower, upper)
                count += 1
    return count


@helper
def _cheapest(splits: NDArray, count: int) -> int:
    best = 0
    for row in range(count):
        if splits[row, 3] < splits[best, 3]:
            best = row
    return best


@helper
def _set(blocks: Blocks, rank: int, box: Box, sharers: int) -> None:
    for place in range(6):
        blocks.boxes[rank, place] = box[place]
    blocks.sharers[rank] = sharers


@helper
def _split(blocks: Blocks, rank: int, box: Box, ranks: int, splits: NDArray, row: int) -> None:
    axis, cut, below = int(splits[row, 0]), int(splits[row, 1]), int(splits[row, 2])
    _set(blocks, rank, moved(box, axis + 3, cut), below)
    _set(blocks, rank + below, moved(box, axis, cut), ranks - below)


@helper
def _complete(table: WorkTable, blocks: Blocks, ranks: range, splits: NDArray, limit: float) -> int:
    """Cut on greedily. Returns how many boxes it cut, negated if a block reached the limit."""
    cuts = 1
    for rank in ranks:
        while blocks.sharers[rank] > 1:
            box, sharers = box_of(blocks.boxes, rank), blocks.sharers[rank]
            row = _cheapest(splits, _list_splits(table, box, sharers, splits))
            cuts += 1
            if splits[row, 3] >= limit:
                return -cuts
            _split(blocks, rank, box, sharers, splits, row)
        blocks.costs[rank] = block_cost(table, box_of(blocks.boxes, rank))
    return cuts


@helper
def _hull(blocks: Blocks, ranks: range) -> tuple[Box, bool]:
    """The box around some blocks, and whether they fill it."""
    hull, filled = box_of(blocks.boxes, ranks.start), 0
    for rank in ranks:
        box = box_of(blocks.boxes, rank)
        filled += volume(box)
        for axis in range(3):
            hull = moved(hull, axis, min(hull[axis], box[axis]))
            hull = moved(hull, axis + 3, max(hull[axis + 3], box[axis + 3]))
    return hull, filled == volume(hull)


@helper
def _recut(
    table: WorkTable, blocks: Blocks, trial: Blocks, ranks: range, splits: NDArray, limit: float
) -> int:
    """Try each first cut of a group. Returns as `_complete` does."""
    hull, is_box = _hull(blocks, ranks)
    if not is_box:
        return 0
    firsts, cuts = splits[SPLITS:], 1
    count = _list_splits(table, hull, len(ranks), firsts)
    for _ in range(count):
        row = _cheapest(firsts, count)
        if firsts[row, 3] >= limit:
            break
        firsts[row, 3] = math.inf
        _split(trial, ranks.start, hull, len(ranks), firsts, row)
        outcome = _complete(table, trial, ranks, splits, limit)
        cuts += abs(outcome)
        if outcome > 0:
            for rank in ranks:
                _set(blocks, rank, box_of(trial.boxes, rank), 1)
                blocks.costs[rank] = trial.costs[rank]
            return cuts
    return -cuts


@helper
def _relieve_slowest(
    table: WorkTable, blocks: Blocks, trial: Blocks, splits: NDArray, budget: int
) -> int:
    """With the smallest group of ranks that can. Returns the budget that is left, or 0."""
    count, slowest = len(blocks.costs), 0
    for rank in range(count):
        if blocks.costs[rank] > blocks.costs[slowest]:
            slowest = rank
    limit = _WORTHWHILE * blocks.costs[slowest]
    for size in range(2, min(count, _LARGEST_GROUP) + 1):
        for first in range(max(slowest - size + 1, 0), min(slowest, count - size) + 1):
            outcome = _recut(table, blocks, trial, range(first, first + size), splits, limit)
            budget -= abs(outcome)
            if outcome > 0 or budget <= 0:
                return budget
    return 0


def bisect(table: WorkTable, blocks: Blocks, trial: Blocks, splits: NDArray, budget: int) -> None:
    """A kernel. `splits` has 2·SPLITS rows, and `budget` counts the further boxes it may cut."""
    ranks = len(blocks.boxes)
    _set(blocks, 0, (0, 0, 0, table.shape[0], table.shape[1], table.shape[2]), ranks)
    _complete(table, blocks, range(ranks), splits, math.inf)
    while budget > 0:
        budget = _relieve_slowest(table, blocks, trial, splits, budget)
