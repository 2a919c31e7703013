"""A coarse map of the mesh's work, and its forecast. Its size follows the ranks, not the mesh."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.partition import Partition
from pbp.simd import WIDTH
from pbp.solver.storage.layout import Layout, ancestors

_BATCHES_PER_TILE = 16  # where the limits below allow
_FEWEST_PER_RANK, _MOST_PER_RANK = 64, 512
_FEWEST_TILES, _MOST_TILES = 1 << 12, 1 << 20
_FAR = 1e9
_SCALINGS, _DAMPING = 3, 0.7  # the batches that wake grow faster than the distance covered


class Tiles:
    """Equal boxes of batches, as near to cubes of cells as can be, indexed [x, y, z].

    Siblings stay together. So on a refined mesh, the batches that tiles and cuts are measured in
    are those one level below the finest.
    """

    def __init__(self, cells: Sequence[int], ranks: int, is_refined: bool = False) -> None:
        """`cells` are those of the finest level."""
        #: Of those batches' cells, in the finest.
        self.width = 1 + is_refined
        self.cells = cells = tuple(n // self.width for n in cells)
        self.batches = (math.ceil(cells[0] / WIDTH), *cells[1:], 1, 1)[:3]
        most = max(math.prod(self.batches) // _BATCHES_PER_TILE, _FEWEST_PER_RANK * ranks)
        most = min(max(min(most, _MOST_PER_RANK * ranks), _FEWEST_TILES), _MOST_TILES)
        first = max(1, int((math.prod(cells) / most) ** (1 / len(cells))) // WIDTH)
        for edge in itertools.count(first):
            self.size = (max(1, round(edge / WIDTH)), edge, edge)
            axes = list(zip(self.batches, self.size, strict=True))
            self.shape = tuple(math.ceil(n / size) for n, size in axes)
            if math.prod(self.shape) <= most:
                break
        widths = [np.minimum(n - np.arange(0, n, size), size) for n, size in axes]
        #: The batches that each can hold.
        self.volumes = reduce(np.multiply.outer, widths) * float(self.width ** len(cells))
        self.cells_across = (float(WIDTH * self.size[0]), float(edge), float(edge))

    def count(self, layout: Layout, batches: NDArray | slice, *weights: NDArray | None) -> NDArray:
        """For each of the weights, a map of its sums over some of a layout's batches."""
        cells = ancestors(layout.tree, layout.keys[batches], generations=1)
        tiles: Any = 0
        for index, size, count in zip(cells, self.cells_across, self.shape, strict=False):
            tiles = tiles * count + index // (int(size) * self.width)
        sums = [np.bincount(tiles, each, self.volumes.size) for each in weights]
        return np.array(sums, dtype=float).reshape(-1, *self.shape)

    def boxes(self, partition: Partition) -> NDArray:
        """As `bisection` has them."""
        boxes, dim = np.tile([0, 0, 0, 1, 1, 1], (len(partition.lower), 1)), len(self.cells)
        halved = Partition(partition.lower // self.width, partition.upper // self.width)
        boxes[:, :dim], boxes[:, 3 : 3 + dim] = halved.in_batches(WIDTH)
        return boxes

    def partition(self, boxes: NDArray) -> Partition:
        lower, upper = (boxes[:, first : first + len(self.cells)] for first in (0, 3))
        halved = Partition.of_batches(lower, upper, self.cells, WIDTH)
        return Partition(halved.lower * self.width, halved.upper * self.width)


def _distance_transform(distances: NDArray, widths: Sequence[float]) -> NDArray:
    """Each entry, lowered to the shortest path along the axes from any other."""
    for axis, index in enumerate(np.ix_(*map(np.arange, distances.shape))):
        ramp = widths[axis] * index
        for _ in range(2):  # from each end
            distances = np.flip(np.minimum.accumulate(distances - ramp, axis) + ramp, axis)
    return distances


class WakingFront:
    """Where gas has been waking, or cells splitting. Each part of it is to keep its speed."""

    def __init__(self, tiles: Tiles) -> None:
        self._tiles, self._step = tiles, 0
        self._awake = self._distances = self._speeds = np.empty(0)
        #: Batches per step.
        self.growth = 0.0

    def observe(self, awake: NDArray, step: int) -> None:
        """From the number of awake batches in each tile."""
        shares, widths = awake / self._tiles.volumes, self._tiles.cells_across
        distances = np.where(shares > 0, (1 - shares) * min(widths), _FAR)  # until it is all awake
        distances = _distance_transform(distances, widths)
        self._speeds = np.zeros_like(distances)
        if self._awake.any():
            woken = np.maximum(awake - self._awake, 0.0)
            steps = step - self._step
            self._speeds = np.maximum(self._distances - distances, 0.0) / steps
            self.growth = float(woken.sum()) / steps
        self._awake, self._distances, self._step = awake, distances, step

    def waking_within(self, steps: float) -> NDArray:
        """The batches in each tile.

        Beside a part of the front that runs ahead, its flanks seem faster than they are. So all
        speeds are scaled until as many batches wake per step as did before.
        """
        width, volumes, scale = min(self._tiles.cells_across), self._tiles.volumes, 1.0
        distances, advances = self._distances / width, self._speeds * (steps / width)
        for _ in range(_SCALINGS):
            asleep = np.maximum(distances - scale * advances, 0.0)
            waking = np.maximum((1 - asleep) * volumes - self._awake, 0.0)
            scale = min(scale * (self.growth * steps / max(waking.sum(), 1.0)) ** _DAMPING, 1.0)
        return np.asarray(waking)
