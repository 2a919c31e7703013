"""The arrays that kernels work on, and the tables that say which cells adjoin.

A batch is WIDTH consecutive cells along x, one per SIMD lane; the last of a row may be partly
filled. A state is stored as [batch, variable, mode, lane], with batches in (z, y, x) order.
Each side of the block is cut into face batches, whose traces are [variable, point, lane].
"""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.parallel.blocks import Block
from pbp.simd import CACHE_LINE, WIDTH
from pbp.solver.scheme import Scheme

# Columns of `batches`. A link is the next batch, or ~offset of the ghost trace in `traces`.
LINKS, FLUX_SLOTS, FILLED_LANES, AVERAGE_OFFSET, FIRST_CELL, BATCH_COLUMNS = 0, 6, 12, 13, 14, 17
# Columns of `face_batches`, after each lane's offset in the state.
SIDE, IS_PHYSICAL, DESTINATION, FILLED_FACES, FACE_COLUMNS = range(WIDTH, WIDTH + 5)
# Values of `activity`. A watched batch is computed, but its neighbours may still be asleep.
ASLEEP, WATCHED, ACTIVE = 0, 1, 2
# Values of the `fault` peak.
INADMISSIBLE_STATE, INADMISSIBLE_INFLOW = 1.0, 2.0
# Values of `patch_kinds`.
PATCH_KINDS = {"outflow": 0.0, "wall": 1.0, "inflow": 2.0}
# Rows of `source_cells` and of `source_peaks`.
SOURCE_ENTRIES = ("regime", "owed", "trouble")
SOURCE_PEAKS = ("regime", "drain_rate", "decay_rate", "trouble", "moved")
# Values of "regime". A resting cell is constant, and its source is zero.
RESTING, MILD, STIFF = 0.0, 1.0, 2.0
# Values of "trouble". The last two reject the step.
FRONT, SPENT, UNRESOLVED, DRAINED = 1.0, 2.0, 3.0, 4.0


class Workspace(NamedTuple):
    batches: NDArray
    activity: NDArray
    pending: NDArray  # batches that still need their limiters
    stirred: NDArray  # watched batches that have just changed
    batch_strides: NDArray
    face_fluxes: NDArray  # per axis, a ring that keeps a face's flux until the cell above it
    face_batches: NDArray
    traces: NDArray  # every side's ghost traces, then those to be sent
    patch_kinds: NDArray
    inflow: NDArray
    open_faces: NDArray  # laid out like the ghost traces: 1 for a face that is all outflow
    averages: NDArray  # [variable, z, y, x] with ghost layers
    average_strides: NDArray  # along x, y, z, then between variables
    troubled: NDArray  # a queue of cells: their offsets in the state and in `averages`
    faulty_cell: NDArray  # batch·WIDTH + lane
    parameters: NDArray
    lane_peaks: NDArray
    peaks: NDArray
    lane_sums: NDArray
    sums: NDArray
    lane_ledger: NDArray  # of the step under way
    ledger: NDArray  # of the accepted steps: each sum, and what rounding dropped from it
    source_cells: NDArray  # [batch, entry, lane]
    source_peaks: NDArray  # [entry, lane]
    unrelaxed: NDArray  # the step's start, in the batches that a stiff source has changed


def filled_lanes(batches: NDArray) -> NDArray:
    """For rows of `Workspace.batches`, which [batch, lane] hold cells."""
    return np.asarray(np.arange(WIDTH) < batches[:, FILLED_LANES, None])


def aligned_zeros(*shape: int) -> NDArray:
    """Zeros that start on a cache line, and may be read up to a SIMD value beyond their end."""
    raw = np.zeros(math.prod(shape) + CACHE_LINE + WIDTH)
    return raw[(-raw.ctypes.data // 8) % CACHE_LINE :][: math.prod(shape)].reshape(shape)


class Layout:
    """Where each cell of a block, and each face of its sides, is stored."""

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

    def _edge_batches(self, side: int) -> NDArray:
        axis, end = divmod(side, 2)
        numbers = np.arange(self.batch_count).reshape(self.batch_shape, order="F")
        return numbers.take([-end], axis).ravel(order="F")

    def cells_on(self, side: int) -> list[NDArray]:
        """Per axis, the local index of the cell behind [face batch, lane] of a side."""
        cells = self.cells_of(self._edge_batches(side))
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

    def _batch_table(self) -> NDArray:
        numbers = np.arange(self.batch_count)
        first = list(np.unravel_index(numbers, self.batch_shape, order="F"))
        first[0] = first[0] * WIDTH
        table = np.zeros((self.batch_count, BATCH_COLUMNS), dtype=np.int64)
        table[:, FILLED_LANES] = np.minimum(self.block.shape[0] - first[0], WIDTH)
        table[:, AVERAGE_OFFSET] = self.average_offset(first)
        for axis, start in enumerate(self.block.start):
            table[:, FIRST_CELL + axis] = first[axis] + start
        for side in range(len(self.sides)):
            axis, end = divmod(side, 2)
            edge = self._edge_batches(side)
            # Across x a batch has one face on the side, so it takes one lane of a face batch.
            face_batch, lane = np.divmod(np.arange(len(edge)), WIDTH if axis == 0 else 1)
            table[:, LINKS + side] = numbers + (2 * end - 1) * self.strides[axis]
            ghost = self.ghost_range(side).start + face_batch * self.trace_size + lane
            table[edge, LINKS + side] = ~ghost
            in_ring = (numbers + end * self.strides[axis]) % self.ring_sizes[axis]
            table[:, FLUX_SLOTS + side] = (sum(self.ring_sizes[:axis]) + in_ring) * self.flux_size
        return table

    def _face_table(self, periodic: tuple[bool, ...]) -> NDArray:
        table = np.zeros((self.face_batch_count, FACE_COLUMNS), dtype=np.int64)
        for side, rows in enumerate(self.sides):
            batch, lane = self.batch_and_lane(self.cells_on(side))
            is_physical = side in self.physical_sides(periodic)
            if is_physical:
                destination = self.ghost_range(side)
            elif self.block.ranks[side // 2] == 1:  # the block is its own periodic neighbour
                destination = self.ghost_range(side ^ 1)
            else:
                destination = self.send_range(side)
            table[rows, :WIDTH] = batch * self.batch_size + lane
            table[rows, FILLED_FACES] = lane[:, -1] + 1 if side >= 2 else WIDTH
            table[rows, SIDE] = side
            table[rows, IS_PHYSICAL] = is_physical
            table[rows, DESTINATION] = range(destination.start, destination.stop, self.trace_size)
        return table

    def new_workspace(self, periodic: tuple[bool, ...]) -> Workspace:
        scheme, faces = self.scheme, self.face_batch_count
        with_source = self.batch_count if scheme.source else 0
        return Workspace(
            batches=self._batch_table(),
            activity=np.full(self.batch_count, ACTIVE),
            pending=np.zeros(self.batch_count, dtype=np.int64),
            stirred=np.zeros(self.batch_count, dtype=np.int64),
            batch_strides=np.array(self.strides),
            face_fluxes=aligned_zeros(sum(self.ring_sizes), self.flux_size),
            face_batches=self._face_table(periodic),
            traces=aligned_zeros(2 * faces * self.trace_size),
            patch_kinds=aligned_zeros(faces, scheme.face_points, WIDTH),
            inflow=aligned_zeros(faces, scheme.variables, scheme.face_points, WIDTH),
            open_faces=aligned_zeros(faces, self.trace_size),
            averages=aligned_zeros(scheme.variables * self.average_strides[-1]),
            average_strides=np.array(self.average_strides),
            troubled=np.zeros((2, 2 * WIDTH), dtype=np.int64),
            faulty_cell=np.full(1, -1),
            parameters=np.zeros(scheme.parameters.size),
            lane_peaks=aligned_zeros(scheme.peaks.size, WIDTH),
            peaks=np.zeros(scheme.peaks.size),
            lane_sums=aligned_zeros(scheme.sums.size, WIDTH),
            sums=np.zeros(scheme.sums.size),
            lane_ledger=aligned_zeros(scheme.ledger.size, WIDTH),
            ledger=np.zeros((scheme.ledger.size, 2)),
            source_cells=aligned_zeros(with_source, len(SOURCE_ENTRIES), WIDTH),
            source_peaks=aligned_zeros(len(SOURCE_PEAKS), WIDTH),
            unrelaxed=aligned_zeros(with_source, scheme.variables, scheme.modes, WIDTH),
        )
