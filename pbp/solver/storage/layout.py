"""Where each cell of a block, and each face of its sides, is stored.

A batch is WIDTH consecutive cells along x, one per SIMD lane; the last of a row may be partly
filled. A state is stored as [batch, variable, mode, lane], with batches in (z, y, x) order.
A side has a segment for each of its neighbours. A segment is cut into face batches, whose traces
are [row, point, lane]. Both of its ranks cut it alike, so a message needs no repacking.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.partition import Block, Contact, Partition
from pbp.simd import CACHE_LINE, WIDTH
from pbp.solver.scheme import Scheme

Window = tuple[slice, ...]  # into a block's batches as [z, y, x]


class Segment(NamedTuple):
    side: int  # 2·axis + end
    rank: int | None  # beyond it; None on the domain's boundary
    batches: Window  # behind it
    faces: slice  # its face batches


class Layout:
    def __init__(self, scheme: Scheme, partition: Partition, rank: int) -> None:
        self.scheme, self.partition, self.rank = scheme, partition, rank
        self.block = block = partition.block(rank)
        self.batch_shape = (math.ceil(block.shape[0] / WIDTH), *block.shape[1:])
        self.batch_count = math.prod(self.batch_shape)
        self.strides = [math.prod(self.batch_shape[:axis]) for axis in range(scheme.dim)]
        self.batch_size = scheme.variables * scheme.modes * WIDTH
        self.trace_size = scheme.trace.size * scheme.face_points * WIDTH
        self.flux_size = scheme.face.size * WIDTH
        padded = (self.batch_shape[0] * WIDTH, *block.shape[1:])
        self.average_shape = tuple(n + 2 * scheme.shocks.depth for n in padded)
        self.average_strides = [math.prod(self.average_shape[:n]) for n in range(scheme.dim + 1)]
        self.segments: list[Segment] = []
        self.face_batch_count = 0
        for contact in partition.contacts(rank, scheme.periodic):
            self._add_segment(contact)

    def _add_segment(self, contact: Contact) -> None:
        window, first = self.window(contact.cells), self.face_batch_count
        count = math.prod(span.stop - span.start for span in window)
        # Across x a batch has one face on the side, so it takes one lane of a face batch.
        self.face_batch_count += math.ceil(count / WIDTH) if contact.side < 2 else count
        faces = slice(first, self.face_batch_count)
        self.segments.append(Segment(contact.side, contact.rank, window, faces))

    def window(self, cells: Block) -> Window:
        """The batches that hold a part of the block."""
        along_x, *others = (
            slice(start - origin, start - origin + n)
            for start, n, origin in zip(cells.start, cells.shape, self.block.start, strict=True)
        )
        return (*others[::-1], slice(along_x.start // WIDTH, math.ceil(along_x.stop / WIDTH)))

    def as_grid(self, per_batch: NDArray) -> NDArray:
        """A view that is indexed [z, y, x, ...] in place of [batch, ...]."""
        return per_batch.reshape(*self.batch_shape[::-1], *per_batch.shape[1:])

    def new_state(self) -> NDArray:
        return aligned_zeros(self.batch_count, self.scheme.variables, self.scheme.modes, WIDTH)

    def cells_of(self, batches: NDArray) -> list[NDArray]:
        """Per axis, the local index of the cell in [batch, lane]; spare lanes repeat the last."""
        column, *others = np.unravel_index(batches[:, None], self.batch_shape, order="F")
        along_x = np.minimum(column * WIDTH + np.arange(WIDTH), self.block.shape[0] - 1)
        return list(np.broadcast_arrays(along_x, *others))

    def cells_at(self, offsets: NDArray) -> list[NDArray]:
        """Per axis, the index in the whole mesh of the cells at these offsets in a state."""
        batch, lane = np.divmod(offsets, self.batch_size)
        column, *others = np.unravel_index(batch, self.batch_shape, order="F")
        local = zip([column * WIDTH + lane, *others], self.block.start, strict=True)
        return [index + start for index, start in local]

    def batch_and_lane(self, cells: list[NDArray]) -> tuple[NDArray, NDArray]:
        column, lane = np.divmod(cells[0], WIDTH)
        return np.ravel_multi_index((column, *cells[1:]), self.batch_shape, order="F"), lane

    def average_offset(self, cells: list[NDArray]) -> NDArray:
        """Where the first variable of these cells, or ghost cells, is in the averages."""
        strides = zip(cells, self.average_strides, strict=False)
        return np.asarray(
            sum((index + self.scheme.shocks.depth) * stride for index, stride in strides)
        )

    def ghost_range(self, segment: Segment) -> slice:
        return slice(segment.faces.start * self.trace_size, segment.faces.stop * self.trace_size)

    def send_range(self, segment: Segment) -> slice:
        ghosts, shift = self.ghost_range(segment), self.face_batch_count * self.trace_size
        return slice(ghosts.start + shift, ghosts.stop + shift)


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


def _places(layout: Layout, region: Region) -> tuple[NDArray, slice, slice, NDArray]:
    parts = zip(region, layout.block.start, strict=True)
    cells = np.ix_(*(np.arange(part.start, part.stop) - start for part, start in parts))
    batch, lane = layout.batch_and_lane(list(cells))
    return batch, slice(None), slice(None), lane


def read_region(layout: Layout, state: NDArray, region: Region) -> NDArray:
    return state[_places(layout, region)]


def write_region(layout: Layout, state: NDArray, region: Region, coefficients: NDArray) -> None:
    state[_places(layout, region)] = coefficients
