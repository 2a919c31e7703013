"""Where each cell of a block, and each face of its sides, is stored.

A batch is WIDTH consecutive cells along x, one per SIMD lane; the last of a row may be partly
filled. A state is stored as [batch, variable, mode, lane], with batches in (z, y, x) order.
Each side of the block is cut into face batches, whose traces are [variable, point, lane].
"""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.blocks import Block
from pbp.simd import WIDTH
from pbp.solver.block.aligned import aligned_zeros
from pbp.solver.scheme import Scheme


class Layout:
    def __init__(self, scheme: Scheme, block: Block) -> None:
        self.scheme, self.block = scheme, block
        self.batch_shape = (math.ceil(block.shape[0] / WIDTH), *block.shape[1:])
        self.batch_count = math.prod(self.batch_shape)
        self.strides = [math.prod(self.batch_shape[:axis]) for axis in range(scheme.dim)]
        self.batch_size = scheme.variables * scheme.modes * WIDTH
        self.trace_size = scheme.variables * scheme.face_points * WIDTH
        padded = (self.batch_shape[0] * WIDTH, *block.shape[1:])
        self.average_shape = tuple(n + 2 * scheme.depth for n in padded)
        self.average_strides = [math.prod(self.average_shape[:n]) for n in range(scheme.dim + 1)]
        self.ring_sizes = [stride + 1 for stride in self.strides]
        self.flux_size = scheme.face_values * WIDTH

        counts = [self.batch_count // n for n in self.batch_shape]
        counts[0] = math.ceil(counts[0] / WIDTH)
        ends = list(accumulate(count for count in counts for _ in range(2)))
        #: The face batches of side 2·axis + end.
        self.sides = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.face_batch_count = ends[-1]

    def new_state(self) -> NDArray:
        return aligned_zeros(self.batch_count, self.scheme.variables, self.scheme.modes, WIDTH)

    def cells_of(self, batches: NDArray) -> list[NDArray]:
        """Per axis, the local index of the cell in [batch, lane]; spare lanes repeat the last."""
        column, *others = np.unravel_index(batches[:, None], self.batch_shape, order="F")
        along_x = np.minimum(column * WIDTH + np.arange(WIDTH), self.block.shape[0] - 1)
        return list(np.broadcast_arrays(along_x, *others))

    def batch_and_lane(self, cells: list[NDArray]) -> tuple[NDArray, NDArray]:
        column, lane = np.divmod(cells[0], WIDTH)
        return np.ravel_multi_index((column, *cells[1:]), self.batch_shape, order="F"), lane

    def average_offset(self, cells: list[NDArray]) -> NDArray:
        """Where the first variable of these cells, or ghost cells, is in `averages`."""
        strides = zip(cells, self.average_strides, strict=False)
        return np.asarray(sum((index + self.scheme.depth) * stride for index, stride in strides))

    def edge_batches(self, side: int) -> NDArray:
        axis, end = divmod(side, 2)
        numbers = np.arange(self.batch_count).reshape(self.batch_shape, order="F")
        return numbers.take([-end], axis).ravel(order="F")

    def cells_on(self, side: int) -> list[NDArray]:
        """Per axis, the local index of the cell behind [face batch, lane] of a side."""
        cells = self.cells_of(self.edge_batches(side))
        if side >= 2:
            return cells
        spare = (0, -len(cells[0]) % WIDTH)
        return [np.pad(index[:, -side], spare, "edge").reshape(-1, WIDTH) for index in cells]

    def physical_sides(self, periodic: tuple[bool, ...]) -> list[int]:
        """The sides of the block that lie on the domain's boundary."""
        return [
            side
            for side in range(len(self.sides))
            if self.block.neighbour(*divmod(side, 2), periodic[side // 2]) is None
        ]

    def ghost_range(self, side: int) -> slice:
        batches = self.sides[side]
        return slice(batches.start * self.trace_size, batches.stop * self.trace_size)

    def send_range(self, side: int) -> slice:
        ghosts, shift = self.ghost_range(side), self.face_batch_count * self.trace_size
        return slice(ghosts.start + shift, ghosts.stop + shift)
