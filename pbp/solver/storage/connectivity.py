"""The tables that tell kernels which cells adjoin, and in which order to take them.

A batch is linked to its neighbours of the same level and rank. Its other faces see ghost traces,
and are listed in face batches, whose traces are [row, point, lane]. A segment is the run of those
with one side and one rank beyond. Both of its ranks cut it alike, so a message needs no repacking.

At a *seam* between two levels, a face batch of the coarse side takes the room of 2ᵈ⁻¹ fine ones.

Batches that touch another rank's are the rim. A sweep takes them last, so that the others can be
computed while messages travel.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.solver.storage.layout import Layout

# Whose ghosts a face batch gets: the boundary's, the rank's own, or another rank's.
PHYSICAL, LOCAL, REMOTE = 1, 2, 4
# The batches that a call of a sweep is to take. Only the rim needs the other ranks' traces.
INNER, RIM = 1, 2
BATCH = np.dtype(
    [
        ("links", "i8", 6),  # by side: the next batch, or ~offset of the ghost trace
        ("face_slots", "i8", 6),  # by side: an offset in the face fluxes
        ("follows", "i8"),  # a bit for each side whose neighbour comes earlier in a sweep
        ("physical", "i8"),  # and for each on the domain's boundary
        ("finer", "i8"),  # and for each at a seam
        ("coarser", "i8"),
        ("filled_lanes", "i8"),
        ("is_solid", "i8"),  # all of it, so that it never wakes
        ("average_offset", "i8"),
        ("first_cell", "i8", 3),  # its index on its level
        ("width", "i8"),  # of a cell, in those of the finest level
    ],
    align=True,
)
FACE_BATCH = np.dtype(
    [
        ("cells", "i8", WIDTH),  # each lane's offset in the state; spare lanes repeat the last
        ("side", "i8"),
        ("kind", "i8"),
        ("destination", "i8"),  # an offset in the traces
        ("filled_lanes", "i8"),  # none if it only makes room
        ("faces_finer", "i8"),
        ("width", "i8"),
    ],
    align=True,
)


class Segment(NamedTuple):
    side: int  # 2·axis + end
    rank: int | None  # beyond it; None on the domain's boundary
    level: int  # on that boundary, where each has its own
    faces: slice  # its face batches


class Sizes(NamedTuple):
    """Of a layout. Axes that the mesh lacks have one cell."""

    dim: int
    levels: int
    rank: int
    cells: tuple[int, ...]  # on level 0
    periodic: tuple[int, ...]
    strides: tuple[int, ...]  # of the keys, the last between levels
    batch: int
    trace: int
    flux: int

    @classmethod
    def of(cls, layout: Layout) -> Self:
        tree = layout.tree
        return cls(
            dim=tree.dim,
            levels=tree.levels,
            rank=layout.rank,
            cells=(*tree.cells, 1, 1)[:3],
            periodic=(*map(int, tree.periodic), 0, 0)[:3],
            strides=(*tree.strides, *[tree.strides[-1]] * 2)[:4],
            batch=layout.batch_size,
            trace=layout.trace_size,
            flux=layout.flux_size,
        )


def filled_lanes(batches: NDArray) -> NDArray:
    """For rows of the batch table, which [batch, lane] hold cells."""
    return np.asarray(np.arange(WIDTH) < batches["filled_lanes"][:, None])
