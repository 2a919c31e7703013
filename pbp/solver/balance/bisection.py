"""Recursive bisection of a map of work, after Berger and Bokhari (1987).

A cut takes whole layers of batches, which is coarse in small blocks. So the slowest block and its
neighbours are then cut anew in other ways, for as long as that helps.

A box is its lower and its upper corner in batches, as six integers: meshes of fewer than three
axes have one batch along the others.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import helper, shared
from pbp.solver.balance.costs import FACE, SENT, SIDE
from pbp.solver.balance.work_map import Tiles

_UNEVEN = 2  # ranks that may go from one half to the other, to fit whole layers better
SPLITS = 3 * (2 * _UNEVEN + 2) * 2  # that are tried of a box, at most
_LARGEST_GROUP = 64
_WORTHWHILE = 0.998

Box = tuple[int, int, int, int, int, int]


class WorkTable(NamedTuple):
    """The work below and before each corner of the tiles. Within a tile it is spread evenly."""

    sums: NDArray
    tile: tuple[int, ...]
    shape: tuple[int, ...]
    # What a side of a block adds, by axis: a share of the work in its layer, and so much per batch.
    side_shares: tuple[float, ...]
    face_costs: tuple[float, ...]

    @classmethod
    def of(cls, tiles: Tiles, work: NDArray, faces: float | None = None) -> Self:
        """`faces` are those in a layer, for each batch of `Tiles`. Without, sides cost nothing."""
        sums = np.zeros([n + 1 for n in work.shape])
        inner = sums[1:, 1:, 1:]
        inner[...] = work
        for axis, count in enumerate(work.shape):
            if count > 1:
                np.cumsum(inner, axis, out=inner)
        # Across x, a face batch serves WIDTH batches.
        lanes, counts = (WIDTH, 1, 1), float(faces is not None)
        shares = tuple(counts * (SIDE + SENT / n) / tiles.width for n in lanes)
        face_costs = tuple(FACE * (faces or 0.0) / n for n in lanes)
        return cls(sums, tiles.size, tiles.batches, shares, face_costs)


@shared
def _locate(table: WorkTable, axis: int, index: int) -> tuple[int, float]:
    size = table.tile[axis]
    tile = min(int(index / size), table.sums.shape[axis] - 2)
    return tile, (index - tile * size) / min(size, table.shape[axis] - tile * size)


@shared
def _corners(table: WorkTable, box: Box, axis: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The rows of the table, and their weights, that give the sum over a box along one axis."""
    (i, a), (j, b) = _locate(table, axis, box[axis]), _locate(table, axis, box[axis + 3])
    return (i, i + 1, j, j + 1), (a - 1, -a, 1 - b, b)


@helper
def _work_in(table: WorkTable, box: Box) -> float:
    (xs, x_weights), (ys, y_weights) = _corners(table, box, 0), _corners(table, box, 1)
    zs, z_weights = _corners(table, box, 2)
    total = 0.0
    for k in range(4):
        for i in range(4 if z_weights[k] and zs[k] else 0):
            for j in range(4 if x_weights[i] else 0):
                weight = x_weights[i] * y_weights[j] * z_weights[k]
                total += weight * table.sums[xs[i], ys[j], zs[k]]
    return total


@shared
def _moved(box: Box, place: int, index: int) -> Box:
    """The box with one of its six bounds changed."""
    return (
        index if place == 0 else box[0],
        index if place == 1 else box[1],
        index if place == 2 else box[2],
        index if place == 3 else box[3],
        index if place == 4 else box[4],
        index if place == 5 else box[5],
    )


@shared
def _volume(box: Box) -> int:
    return (box[3] - box[0]) * (box[4] - box[1]) * (box[5] - box[2])


@helper
def _block_cost(table: WorkTable, box: Box) -> float:
    """Of a box as one block: its work, and more for that on its sides."""
    total = _work_in(table, box)
    for axis in range(3):
        share = table.side_shares[axis]
        if share and table.shape[axis] > 1:
            total += 2 * table.face_costs[axis] * _volume(box) / (box[axis + 3] - box[axis])
            total += share * _work_in(table, _moved(box, axis + 3, box[axis] + 1))
            total += share * _work_in(table, _moved(box, axis, box[axis + 3] - 1))
    return total


@shared
def _box_of(boxes: NDArray, rank: int) -> Box:
    row = boxes[rank]
    return row[0], row[1], row[2], row[3], row[4], row[5]


def block_costs(table: WorkTable, boxes: NDArray, costs: NDArray) -> None:
    """A kernel."""
    for rank in range(len(boxes)):
        costs[rank] = _block_cost(table, _box_of(boxes, rank))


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
        if _work_in(table, _moved(box, axis + 3, middle)) <= work:
            low = middle
        else:
            high = middle
    return low


@helper
def _list_splits(table: WorkTable, box: Box, ranks: int, splits: NDArray) -> int:
    """Rows of the axis, the cut, the ranks below it, and the cost per rank of the worse half."""
    work, spread, count = _work_in(table, box), min(_UNEVEN, ranks // 4), 0
    for axis in range(3):
        first, stop = box[axis], box[axis + 3]
        layer = _volume(box) // (stop - first)
        for aim in range(ranks // 2 - spread, (ranks + 1) // 2 + spread + 1):
            last = _last_cut_within(table, box, axis, work * aim / ranks)
            for cut in range(max(last, first + 1), min(last + 2, stop)):
                # Every rank keeps at least one batch.
                below = min(max(aim, ranks - (stop - cut) * layer), (cut - first) * layer)
                lower = _block_cost(table, _moved(box, axis + 3, cut)) / below
                upper = _block_cost(table, _moved(box, axis, cut)) / (ranks - below)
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
    _set(blocks, rank, _moved(box, axis + 3, cut), below)
    _set(blocks, rank + below, _moved(box, axis, cut), ranks - below)


@helper
def _complete(table: WorkTable, blocks: Blocks, ranks: range, splits: NDArray, limit: float) -> int:
    """Cut on greedily. Returns how many boxes it cut, negated if a block reached the limit."""
    cuts = 1
    for rank in ranks:
        while blocks.sharers[rank] > 1:
            box, sharers = _box_of(blocks.boxes, rank), blocks.sharers[rank]
            row = _cheapest(splits, _list_splits(table, box, sharers, splits))
            cuts += 1
            if splits[row, 3] >= limit:
                return -cuts
            _split(blocks, rank, box, sharers, splits, row)
        blocks.costs[rank] = _block_cost(table, _box_of(blocks.boxes, rank))
    return cuts


@helper
def _hull(blocks: Blocks, ranks: range) -> tuple[Box, bool]:
    """The box around some blocks, and whether they fill it."""
    hull, filled = _box_of(blocks.boxes, ranks.start), 0
    for rank in ranks:
        box = _box_of(blocks.boxes, rank)
        filled += _volume(box)
        for axis in range(3):
            hull = _moved(hull, axis, min(hull[axis], box[axis]))
            hull = _moved(hull, axis + 3, max(hull[axis + 3], box[axis + 3]))
    return hull, filled == _volume(hull)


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
                _set(blocks, rank, _box_of(trial.boxes, rank), 1)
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
