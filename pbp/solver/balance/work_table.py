"""The work in any box of the mesh, from a table of sums over tiles.

A box is its lower and its upper corner in batches, as six integers: meshes of fewer than three
axes have one batch along the others.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import helper, shared
from pbp.solver.balance.costs import FACE, SIDE
from pbp.solver.balance.work_map import Tiles

Box = tuple[int, int, int, int, int, int]


class WorkTable(NamedTuple):
    """The work below and before each corner of the tiles. Within a tile it is spread evenly."""

    sums: NDArray
    tile: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, tiles: Tiles, work: NDArray) -> Self:
        sums = np.zeros([n + 1 for n in work.shape])
        inner = sums[1:, 1:, 1:]
        inner[...] = work
        for axis, count in enumerate(work.shape):
            if count > 1:
                np.cumsum(inner, axis, out=inner)
        return cls(sums, tiles.size, tiles.batches)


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
def work_in(table: WorkTable, box: Box) -> float:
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
def moved(box: Box, place: int, index: int) -> Box:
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
def volume(box: Box) -> int:
    return (box[3] - box[0]) * (box[4] - box[1]) * (box[5] - box[2])


@helper
def block_cost(table: WorkTable, box: Box) -> float:
    """Of a box as one block: its work, and more for that on its sides."""
    total = work_in(table, box)
    for axis in range(3):
        if table.shape[axis] > 1:
            faces = volume(box) / (box[axis + 3] - box[axis])
            total += 2 * FACE * (faces if axis else faces / WIDTH)
            total += SIDE * work_in(table, moved(box, axis + 3, box[axis] + 1))
            total += SIDE * work_in(table, moved(box, axis, box[axis + 3] - 1))
    return total


@shared
def box_of(boxes: NDArray, rank: int) -> Box:
    row = boxes[rank]
    return row[0], row[1], row[2], row[3], row[4], row[5]


def block_costs(table: WorkTable, boxes: NDArray, costs: NDArray) -> None:
    """A kernel."""
    for rank in range(len(boxes)):
        costs[rank] = block_cost(table, box_of(boxes, rank))
