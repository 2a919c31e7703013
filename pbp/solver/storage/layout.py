"""Which cells a rank holds, and where each is stored.

A batch is WIDTH consecutive cells along x, one per SIMD lane; the last of a row may be partly
filled. A state is stored as [batch, variable, mode, lane], with batches in the order of their
`Tree` keys. A rank's block is a box of the finest level. It holds the batches of level 0 that begin
in it, and the children of those that do, so that the children of a batch are on one rank.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.tree import TILE, Tree, is_among
from pbp.parallel.partition import Block, Partition
from pbp.simd import CACHE_LINE, WIDTH
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme


def batches_of(tree: Tree, tiles: NDArray) -> NDArray:
    """Their keys."""
    keys = np.add.outer(tiles, np.arange(0, TILE, WIDTH)).ravel()
    level, (x, *_) = tree.place(keys)
    return np.asarray(keys[x < tree.cells[0] << level])


def ancestors(tree: Tree, keys: NDArray, generations: NDArray | int) -> list[NDArray]:
    """Per axis, where the batches so many levels below these begin, on the finest level."""
    level, cells = tree.place(keys)
    down = np.minimum(generations, level)
    cells = [index >> down for index in cells]
    if tree.levels:  # a uniform mesh's batches begin where their block does
        cells[0] &= -WIDTH
    return [index << (tree.levels - level + down) for index in cells]


def holders(
    partition: Partition, tree: Tree, keys: NDArray, generations: NDArray | int = 1
) -> NDArray:
    """The ranks of these batches, which go with their parents unless `generations` says else."""
    return partition.holders(ancestors(tree, keys, generations))


def first_level_keys(tree: Tree, block: Block, width: int) -> NDArray:
    """Of the rows of so many cells on level 0 that begin in the block."""
    starts, stops = ([-(-n >> tree.levels) for n in corner] for corner in (block.start, block.stop))
    if tree.levels:
        starts[0] = -(-starts[0] // width) * width
    lines = map(np.arange, starts, stops, [width, 1, 1])
    return tree.key(0, np.ix_(*list(lines)[::-1])[::-1]).ravel()


def _own_keys(tree: Tree, block: Block) -> NDArray:
    parents = batches_of(tree, tree.splits)
    children, exist = tree.children(parents[block.holds_each(ancestors(tree, parents, 0))], WIDTH)
    keys = np.concatenate([first_level_keys(tree, block, WIDTH), np.sort(children[exist])])
    return np.asarray(keys[~is_among(keys & -TILE, tree.splits)])


def average_shape(scheme: Scheme, block_shape: Sequence[int], batch_count: int) -> tuple[int, ...]:
    """Of the stored averages. Only a uniform mesh may have ghost cells around them."""
    if not (depth := scheme.shocks.depth):
        return (batch_count * WIDTH, *[1] * (scheme.dim - 1))
    padded = (math.ceil(block_shape[0] / WIDTH) * WIDTH, *block_shape[1:])
    return tuple(n + 2 * depth for n in padded)


class Layout:
    def __init__(
        self,
        scheme: Scheme,
        partition: Partition,
        rank: int,
        tree: Tree | None = None,
        keys: NDArray | None = None,
    ) -> None:
        """Without a tree, the mesh is uniform. `keys` stand in for the rank's own batches."""
        self.scheme, self.partition, self.rank = scheme, partition, rank
        self.tree = tree = tree or Tree(partition.cells, 0, scheme.periodic)
        self.block = block = partition.block(rank)
        self.keys = _own_keys(tree, block) if keys is None else keys
        self.levels, cells = tree.place(self.keys)
        #: Each batch's first cell, as [batch, axis].
        self.first = np.stack(cells, axis=1)
        stop = tree.cells[0] << self.levels if tree.levels else block.stop[0]
        self.filled = np.minimum(stop - cells[0], WIDTH)
        self.batch_count = len(self.keys)
        self.batch_size = scheme.variables * scheme.modes * WIDTH
        self.trace_size = scheme.trace.size * scheme.face_points * WIDTH
        self.flux_size = scheme.face.size * WIDTH
        self.average_shape = average_shape(scheme, block.shape, self.batch_count)
        self.average_strides = [math.prod(self.average_shape[:n]) for n in range(scheme.dim + 1)]

    def with_keys(self, keys: NDArray, tree: Tree | None = None) -> "Layout":
        return Layout(self.scheme, self.partition, self.rank, tree or self.tree, keys)

    def by_level(self, problem: Problem) -> Iterator[tuple[Problem, slice, "Layout"]]:
        """For each, even if it has no cell here: its problem, its batches and their layout."""
        if not self.tree.levels:
            yield problem, slice(0, self.batch_count), self
            return
        for level in range(self.tree.levels + 1):
            batches = self.tree.on_level(self.keys, level)
            yield problem.on_level(level), batches, self.with_keys(self.keys[batches])

    @property
    def level(self) -> int:
        """Of a layout that has only one."""
        assert not self.batch_count or self.levels[0] == self.levels[-1]
        return int(self.levels[0]) if self.batch_count else 0

    def widths(self) -> NDArray:
        """Of each batch's cells, in those of the finest level."""
        return np.asarray(1 << (self.tree.levels - self.levels))

    def new_state(self) -> NDArray:
        return aligned_zeros(self.batch_count, self.scheme.variables, self.scheme.modes, WIDTH)

    def cells_of(self, batches: NDArray | slice) -> list[NDArray]:
        """Per axis, the index of the cell in [batch, lane]; spare lanes repeat the last."""
        x, *others = self.first[batches].T[..., None]
        lanes = np.minimum(np.arange(WIDTH), self.filled[batches, None] - 1)
        return [x + lanes, *(index.repeat(WIDTH, axis=1) for index in others)]

    def cells_at(self, offsets: NDArray) -> list[NDArray]:
        """Per axis, the index of the cells at these offsets in a state."""
        batch, lane = np.divmod(offsets, self.batch_size)
        x, *others = (index[batch] for index in self.first.T)
        return [x + lane, *others]

    def batch_and_lane(
        self, cells: Sequence[NDArray], level: NDArray | int | None = None
    ) -> tuple[NDArray, NDArray]:
        """Of cells that it holds."""
        batch, *_, lane = self.places_of(
            self.tree.key(self.level if level is None else level, cells)
        )
        return batch, lane

    def cell_keys(self) -> NDArray:
        """Of all its cells, sorted."""
        lanes = np.arange(WIDTH)
        return np.asarray(np.add.outer(self.keys, lanes)[lanes < self.filled[:, None]])

    def places_of(self, keys: NDArray) -> tuple[NDArray, slice, slice, NDArray]:
        """The index that takes some of its cells from a state, as [cell, variable, mode]."""
        batch = self.keys.searchsorted(keys, side="right") - 1
        return batch, slice(None), slice(None), keys - self.keys[batch]

    def holds(self, cells: Sequence[NDArray], level: NDArray | int | None = None) -> NDArray:
        if not self.batch_count:
            return np.zeros(np.broadcast_shapes(*map(np.shape, cells)), dtype=bool)
        batch, lane = self.batch_and_lane(cells, level)
        return np.asarray((batch >= 0) & (lane < self.filled[batch]))

    def leaves_at(self, cells: Sequence[NDArray]) -> tuple[NDArray, NDArray, NDArray]:
        """For cells of the finest level: their leaves' levels and keys, and which it holds."""
        levels = self.tree.level_at(self.tree.levels, cells)
        leaves = [index >> (self.tree.levels - levels) for index in cells]
        return levels, self.tree.key(levels, leaves), self.holds(leaves, levels)

    def average_offset(self, cells: Sequence[NDArray]) -> NDArray:
        """Where the first variable of these cells, or ghost cells, is in padded averages."""
        places = zip(cells, self.block.start, self.average_strides, strict=False)
        depth = self.scheme.shocks.depth
        return np.asarray(sum((index - start + depth) * stride for index, start, stride in places))


def one_batch(scheme: Scheme) -> Layout:
    """For the sizes and types that do not depend on the mesh."""
    one_cell = [1] * scheme.dim
    return Layout(scheme, Partition.grid(one_cell, one_cell), 0)


def aligned_zeros(*shape: int) -> NDArray:
    """Zeros that start on a cache line, and may be read up to a SIMD value beyond their end."""
    raw = np.zeros(math.prod(shape) + CACHE_LINE + WIDTH)
    return raw[(-raw.ctypes.data // 8) % CACHE_LINE :][: math.prod(shape)].reshape(shape)


Region = tuple[slice, ...]  # of the whole mesh

_SLAB_BYTES = 1 << 22


def slabs(layout: Layout) -> Iterator[Region]:
    """Parts of the block, cut along the last axis. Every rank gets the same number."""
    scheme, shapes = layout.scheme, layout.partition.upper - layout.partition.lower
    layer_bytes = 8 * scheme.variables * scheme.modes * shapes[:, :-1].prod(axis=1)
    layers = np.maximum(_SLAB_BYTES // layer_bytes, 1)
    count, own = math.ceil((shapes[:, -1] / layers).max()), int(layers[layout.rank])
    *whole, last = layout.block.slices
    for first in range(last.start, last.start + count * own, own):
        yield (*whole, slice(min(first, last.stop), min(first + own, last.stop)))


def in_runs(layout: Layout) -> Iterator[NDArray]:
    """The keys of its cells, a slab's worth at a time."""
    step = max(_SLAB_BYTES // (8 * layout.batch_size), 1)
    for first in range(0, layout.batch_count, step):
        yield layout.with_keys(layout.keys[first : first + step]).cell_keys()


def _places(layout: Layout, region: Region) -> tuple[NDArray, slice, slice, NDArray]:
    batch, lane = layout.batch_and_lane(np.ix_(*(np.arange(n.start, n.stop) for n in region)))
    return batch, slice(None), slice(None), lane


def read_region(layout: Layout, state: NDArray, region: Region) -> NDArray:
    return state[_places(layout, region)]


def write_region(layout: Layout, state: NDArray, region: Region, coefficients: NDArray) -> None:
    state[_places(layout, region)] = coefficients
