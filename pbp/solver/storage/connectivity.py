"""The tables that tell kernels which cells adjoin, and in which order to take them.

Batches that touch another rank's are the rim. A sweep takes them last, so that the others can be
computed while messages travel.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import shared
from pbp.solver.storage.layout import Layout

# What lies beyond a face: the boundary, the block's own opposite side, or another rank.
PHYSICAL, WRAPPED, REMOTE = 1, 2, 4
# The batches that a call of a sweep is to take. Only the rim needs the other ranks' traces.
INNER, RIM = 1, 2
BATCH = np.dtype(
    [
        ("links", "i8", 6),  # by side: the next batch, or ~offset of the ghost trace
        ("face_slots", "i8", 6),  # by side: an offset in the face fluxes
        ("follows", "i8"),  # a bit for each side whose neighbour comes earlier in a sweep
        ("filled_lanes", "i8"),
        ("is_solid", "i8"),  # all of it, so that it never wakes
        ("average_offset", "i8"),
        ("first_cell", "i8", 3),  # its index in the whole mesh
    ],
    align=True,
)
FACE_BATCH = np.dtype(
    [
        ("cells", "i8", WIDTH),  # each lane's offset in the state; spare lanes repeat the last
        ("side", "i8"),
        ("kind", "i8"),
        ("destination", "i8"),  # an offset in the traces
        ("filled_lanes", "i8"),
    ],
    align=True,
)
_SEGMENT = np.dtype(
    [
        ("lower", "i8", 3),  # the corners of its batches
        ("upper", "i8", 3),
        ("side", "i8"),
        ("kind", "i8"),
        ("first_face", "i8"),
        ("destination", "i8"),
    ],
    align=True,
)


class Sizes(NamedTuple):
    """Of a layout. Axes that the mesh lacks have one cell."""

    dim: int
    start: tuple[int, ...]
    cells_along_x: int
    shape: tuple[int, ...]  # in batches
    strides: tuple[int, ...]
    average_origin: int
    average_strides: tuple[int, ...]
    batch: int
    trace: int
    flux: int

    @classmethod
    def of(cls, layout: Layout) -> Self:
        dim, block = layout.scheme.dim, layout.block
        average_strides = layout.average_strides[:dim]
        return cls(
            dim=dim,
            start=(*block.start, 0, 0)[:3],
            cells_along_x=block.shape[0],
            shape=(*layout.batch_shape, 1, 1)[:3],
            strides=(*layout.strides, 0, 0)[:3],
            average_origin=layout.scheme.shocks.depth * sum(average_strides),
            average_strides=(*average_strides, 0, 0)[:3],
            batch=layout.batch_size,
            trace=layout.trace_size,
            flux=layout.flux_size,
        )


def filled_lanes(batches: NDArray) -> NDArray:
    """For rows of the batch table, which [batch, lane] hold cells."""
    return np.asarray(np.arange(WIDTH) < batches["filled_lanes"][:, None])


def segment_table(layout: Layout) -> NDArray:
    rows = []
    for segment in layout.segments:
        kind, destination = REMOTE, layout.send_range(segment)
        if segment.rank is None:
            kind, destination = PHYSICAL, layout.ghost_range(segment)
        elif segment.rank == layout.rank:
            (opposite,) = (other for other in layout.segments if other.side == segment.side ^ 1)
            kind, destination = WRAPPED, layout.ghost_range(opposite)
        spans = (*segment.batches[::-1], slice(0, 1), slice(0, 1))[:3]
        corners = [span.start for span in spans], [span.stop for span in spans]
        rows.append((*corners, segment.side, kind, segment.faces.start, destination.start))
    return np.array(rows, _SEGMENT)


@shared
def _list_batches(sizes: Sizes, batches: NDArray) -> None:
    number = 0
    for z in range(sizes.shape[2]):
        for y in range(sizes.shape[1]):
            for x in range(0, sizes.cells_along_x, WIDTH):
                row = batches[number]
                row.filled_lanes = min(sizes.cells_along_x - x, WIDTH)
                row.average_offset = sizes.average_origin
                for axis, index in enumerate((x, y, z)):
                    row.first_cell[axis] = sizes.start[axis] + index
                    row.average_offset += sizes.average_strides[axis] * index
                    # Along an axis that the mesh lacks, a batch is its own neighbour.
                    row.links[2 * axis] = number - sizes.strides[axis]
                    row.links[2 * axis + 1] = number + sizes.strides[axis]
                row.follows = row.is_solid = 0
                number += 1


@shared
def _list_faces(
    sizes: Sizes, segment: np.record, batches: NDArray, faces: NDArray, is_rim: NDArray
) -> None:
    side, count = segment.side, 0
    for z in range(segment.lower[2], segment.upper[2]):
        for y in range(segment.lower[1], segment.upper[1]):
            for x in range(segment.lower[0], segment.upper[0]):
                number = x + sizes.strides[1] * y + sizes.strides[2] * z
                filled = batches[number].filled_lanes
                place, lane = divmod(count, WIDTH) if side < 2 else (count, 0)
                face = faces[segment.first_face + place]
                face.side = side
                face.kind = segment.kind
                face.destination = segment.destination + place * sizes.trace
                face.filled_lanes = lane + 1 if side < 2 else filled
                for later in range(lane, WIDTH):
                    behind = side * (filled - 1) if side < 2 else min(later, filled - 1)
                    face.cells[later] = number * sizes.batch + behind
                batches[number].links[side] = ~((segment.first_face + place) * sizes.trace + lane)
                is_rim[number] |= segment.kind == REMOTE
                count += 1


@shared
def _assign_face_slots(sizes: Sizes, batches: NDArray, is_rim: NDArray) -> int:
    """A flux waits in a ring per axis, or between the rim and the rest in a slot of its own."""
    ring_start, slots = 0, sizes.dim + sizes.strides[0] + sizes.strides[1] + sizes.strides[2]
    for axis in range(sizes.dim):
        ring, lower, upper = sizes.strides[axis] + 1, 2 * axis, 2 * axis + 1
        place = 0
        for number in range(len(batches)):
            row = batches[number]
            below, above = row.links[lower], row.links[upper]
            row.face_slots[lower] = (ring_start + place) * sizes.flux
            row.face_slots[upper] = (ring_start + (place or ring) - 1) * sizes.flux
            if below >= 0:
                row.face_slots[lower] = batches[below].face_slots[upper]
                row.follows |= (is_rim[below] <= is_rim[number]) << lower
            if above >= 0 and is_rim[above] != is_rim[number]:
                row.face_slots[upper] = slots * sizes.flux
                row.follows |= is_rim[number] << upper
                slots += 1
            place = place + 1 if place + 1 < ring else 0
        ring_start += ring
    return slots


def fill_tables(
    sizes: Sizes, segments: NDArray, batches: NDArray, faces: NDArray, is_rim: NDArray
) -> int:
    """A kernel, as a moved block must be ready soon. Returns the number of face slots."""
    _list_batches(sizes, batches)
    for segment in segments:
        _list_faces(sizes, segment, batches, faces, is_rim)
    return _assign_face_slots(sizes, batches, is_rim)
