"""The tables that tell kernels which cells adjoin."""

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.solver.block.layout import Layout

BATCH = np.dtype(
    [
        ("links", "i8", 6),  # by side: the next batch, or ~offset of the ghost trace
        ("flux_slots", "i8", 6),  # by side: an offset in the face fluxes
        ("filled_lanes", "i8"),
        ("average_offset", "i8"),
        ("first_cell", "i8", 3),  # its index in the whole mesh
    ],
    align=True,
)
FACE_BATCH = np.dtype(
    [
        ("cells", "i8", WIDTH),  # each lane's offset in the state
        ("side", "i8"),
        ("is_physical", "i8"),
        ("destination", "i8"),  # an offset in the traces
        ("filled_lanes", "i8"),
    ],
    align=True,
)


def filled_lanes(batches: NDArray) -> NDArray:
    """For rows of the batch table, which [batch, lane] hold cells."""
    return np.asarray(np.arange(WIDTH) < batches["filled_lanes"][:, None])


def batch_table(layout: Layout) -> NDArray:
    numbers = np.arange(layout.batch_count)
    first = list(np.unravel_index(numbers, layout.batch_shape, order="F"))
    first[0] = first[0] * WIDTH
    table = np.zeros(layout.batch_count, BATCH)
    table["filled_lanes"] = np.minimum(layout.block.shape[0] - first[0], WIDTH)
    table["average_offset"] = layout.average_offset(first)
    for axis, start in enumerate(layout.block.start):
        table["first_cell"][:, axis] = first[axis] + start
    for side in range(len(layout.sides)):
        axis, end = divmod(side, 2)
        edge = layout.edge_batches(side)
        # Across x a batch has one face on the side, so it takes one lane of a face batch.
        face_batch, lane = np.divmod(np.arange(len(edge)), WIDTH if axis == 0 else 1)
        table["links"][:, side] = numbers + (2 * end - 1) * layout.strides[axis]
        ghost = layout.ghost_range(side).start + face_batch * layout.trace_size + lane
        table["links"][edge, side] = ~ghost
        in_ring = (numbers + end * layout.strides[axis]) % layout.ring_sizes[axis]
        table["flux_slots"][:, side] = (sum(layout.ring_sizes[:axis]) + in_ring) * layout.flux_size
    return table


def face_table(layout: Layout, periodic: tuple[bool, ...]) -> NDArray:
    table = np.zeros(layout.face_batch_count, FACE_BATCH)
    for side, rows in enumerate(layout.sides):
        batch, lane = layout.batch_and_lane(layout.cells_on(side))
        is_physical = side in layout.physical_sides(periodic)
        if is_physical:
            destination = layout.ghost_range(side)
        elif layout.block.ranks[side // 2] == 1:  # the block is its own periodic neighbour
            destination = layout.ghost_range(side ^ 1)
        else:
            destination = layout.send_range(side)
        table["cells"][rows] = batch * layout.batch_size + lane
        table["filled_lanes"][rows] = lane[:, -1] + 1 if side >= 2 else WIDTH
        table["side"][rows] = side
        table["is_physical"][rows] = is_physical
        table["destination"][rows] = range(destination.start, destination.stop, layout.trace_size)
    return table
