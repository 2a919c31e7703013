"""Recursive bisection of a map of work (after Berger and Bokhari, 1987).

A box is its lower and its upper corner in batches, as six integers: meshes of fewer than three
axes have one batch along the others.
"""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from pbp.simd.cache import helper
from pbp.solver.balance.costs import SIDE

Box = tuple[int, int, int, int, int, int]

_UNEVEN_SPLITS = 2  # the halves may differ by twice so many ranks, to fit whole layers better


class WorkTable(NamedTuple):
    """The work below and before each corner of the tiles. Within a tile it is spread evenly."""

    sums: NDArray
    tile: tuple[int, ...]
    shape: tuple[int, ...]


@helper
def _locate(table: WorkTable, axis: int, index: int) -> tuple[int, float]:
    size = table.tile[axis]
    tile = index // size
    beyond = index - tile * size
    return tile, beyond / min(size, table.shape[axis] - tile * size) if beyond else 0.0


@helper
def _work_before(table: WorkTable, x: int, y: int, z: int) -> float:
    (i, a), (j, b), (k, c) = _locate(table, 0, x), _locate(table, 1, y), _locate(table, 2, z)
    total = 0.0
    for di in range(1 + (a > 0)):
        for dj in range(1 + (b > 0)):
            for dk in range(1 + (c > 0)):
                weight = (a if di else 1 - a) * (b if dj else 1 - b) * (c if dk else 1 - c)
                total += weight * table.sums[i + di, j + dj, k + dk]
    return total


@helper
def _work_in(table: WorkTable, box: Box) -> float:
    total = 0.0
    for corner in range(8):
        i, j, k = corner & 1, corner >> 1 & 1, corner >> 2
        x, y, z = box[3 * i], box[1 + 3 * j], box[2 + 3 * k]
        if x and y and z:
            total += (1 if (i + j + k) % 2 else -1) * _work_before(table, x, y, z)
    return total


@helper
def _with(box: Box, place: int, index: int) -> Box:
    return (
        index if place == 0 else box[0],
        index if place == 1 else box[1],
        index if place == 2 else box[2],
        index if place == 3 else box[3],
        index if place == 4 else box[4],
        index if place == 5 else box[5],
    )


@helper
def _volume(box: Box) -> int:
    return (box[3] - box[0]) * (box[4] - box[1]) * (box[5] - box[2])


@helper
def _cost(table: WorkTable, box: Box) -> float:
    """Of a box as one block: its work, and more for that on its sides."""
    total = _work_in(table, box)
    for axis in range(3):
        if table.shape[axis] > 1:
            total += SIDE * _work_in(table, _with(box, axis + 3, box[axis] + 1))
            total += SIDE * _work_in(table, _with(box, axis, box[axis + 3] - 1))
    return total


@helper
def _last_cut_within(table: WorkTable, box: Box, axis: int, work: float) -> int:
    low, high = box[axis], box[axis + 3]
    while high - low > 1:
        middle = (low + high) // 2
        if _work_in(table, _with(box, axis + 3, middle)) <= work:
            low = middle
        else:
            high = middle
    return low


@helper
def _best_split(table: WorkTable, box: Box, ranks: int) -> tuple[int, int, int]:
    """The axis, the cut, and the ranks below it. Every rank keeps at least one batch."""
    work, volume = _work_in(table, box), _volume(box)
    least_cost, best = math.inf, (0, 0, 0)
    spread = min(_UNEVEN_SPLITS, ranks // 4)
    for axis in range(3):
        first, stop = box[axis], box[axis + 3]
        layer = volume // (stop - first)
        for aim in range(ranks // 2 - spread, (ranks + 1) // 2 + spread + 1):
            below = _last_cut_within(table, box, axis, work * aim / ranks)
            for cut in range(max(below, first + 1), min(below + 2, stop)):
                count = min(max(aim, ranks - (stop - cut) * layer), (cut - first) * layer)
                lower, upper = _with(box, axis + 3, cut), _with(box, axis, cut)
                cost = max(_cost(table, lower) / count, _cost(table, upper) / (ranks - count))
                if cost < least_cost:
                    least_cost, best = cost, (axis, cut, count)
    return best


@helper
def _box(boxes: NDArray, rank: int) -> Box:
    row = boxes[rank]
    return row[0], row[1], row[2], row[3], row[4], row[5]


def bisect(table: WorkTable, boxes: NDArray, sharers: NDArray) -> None:
    """A kernel. Fills in a box per rank; `sharers` is room for as many integers."""
    for axis in range(3):
        boxes[0, axis], boxes[0, axis + 3] = 0, table.shape[axis]
    sharers[0] = len(boxes)
    for rank in range(len(boxes)):
        while sharers[rank] > 1:
            axis, cut, count = _best_split(table, _box(boxes, rank), sharers[rank])
            for place in range(6):
                boxes[rank + count, place] = boxes[rank, place]
            boxes[rank, axis + 3] = boxes[rank + count, axis] = cut
            sharers[rank + count] = sharers[rank] - count
            sharers[rank] = count


def block_costs(table: WorkTable, boxes: NDArray, costs: NDArray) -> None:
    """A kernel."""
    for rank in range(len(boxes)):
        costs[rank] = _cost(table, _box(boxes, rank))
