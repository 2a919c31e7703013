"""Filling the tables of `connectivity` for a layout."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.tree import TILE
from pbp.simd import WIDTH
from pbp.simd.cache import helper, shared
from pbp.solver.storage.connectivity import (
    BATCH,
    FACE_BATCH,
    LOCAL,
    PHYSICAL,
    REMOTE,
    Segment,
    Sizes,
)
from pbp.solver.storage.layout import Layout

_RUN = np.dtype([(name, "i8") for name in ("side", "rank", "level", "start", "stop")])

# The columns of a list of open faces. Both sides of a face sort it alike.
_ORDER, _GROUP, _BATCH = range(3)
_MOST_PARTS = 4  # of a face
_RUNS = 128  # in a group's number, for a side and a rank: by level, and by which side is finer
_NO_RANK = -1


@shared
def key_of(sizes: Sizes, level: int, x: int, y: int, z: int) -> int:
    return x + sizes.strides[1] * y + sizes.strides[2] * z + sizes.strides[3] * level


@helper
def _is_split(splits: NDArray, key: int) -> bool:
    tile, low, high = key & -TILE, 0, len(splits)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if splits[middle] < tile else (low, middle)
    return low < len(splits) and bool(splits[low] == tile)


@helper
def _holder(sizes: Sizes, boxes: NDArray, level: int, down: int, x: int, y: int, z: int) -> int:
    """The rank in whose box the batch begins that holds this cell, some levels down."""
    down = min(down, level)
    up = sizes.levels - level + down
    x = (x >> down & (-WIDTH if sizes.levels else -1)) << up
    y, z = y >> down << up, z >> down << up
    for box in range(len(boxes)):
        rank = (box + sizes.rank) % len(boxes)
        corners = boxes[rank]
        is_beyond = x < corners[0] or y < corners[1] or z < corners[2]
        if not is_beyond and x < corners[3] and y < corners[4] and z < corners[5]:
            return rank
    return _NO_RANK


@shared
def _link_batches(sizes: Sizes, keys: NDArray, batches: NDArray) -> None:
    """Along an axis that the mesh lacks, a batch is its own neighbour."""
    for number in range(len(keys)):
        for side in range(6):
            batches[number].links[side] = -1 if side < 2 * sizes.dim else number
    for axis in range(sizes.dim):
        above = 0
        for number in range(len(keys)):
            row, level = batches[number], keys[number] // sizes.strides[3]
            step = 1 if axis else row.filled_lanes
            key = keys[number] + step * sizes.strides[axis]
            while above < len(keys) - 1 and keys[above] < key:
                above += 1
            if keys[above] == key and row.first_cell[axis] + step < sizes.cells[axis] << level:
                row.links[2 * axis + 1], batches[above].links[2 * axis] = above, number


@shared
def _describe_face(
    sizes: Sizes, splits: NDArray, boxes: NDArray, row: np.record, key: int, side: int
) -> tuple[int, int]:
    """Its place in its group, and the number of that. The batch's row gets its bits."""
    axis, end, level = side >> 1, side & 1, key // sizes.strides[3]
    x, y, z = row.first_cell[0], row.first_cell[1], row.first_cell[2]
    x += (row.filled_lanes - 1) * (side == 1)
    own, beyond = key_of(sizes, level, x, y, z), (x, y, z)[axis] + 2 * end - 1
    count = sizes.cells[axis] << level
    if not (sizes.periodic[axis] or 0 <= beyond < count):
        row.physical |= 1 << side
        return own * _MOST_PARTS, side * _RUNS + 3 * level
    beyond %= count
    x, y, z = beyond if axis == 0 else x, beyond if axis == 1 else y, beyond if axis == 2 else z
    other, part = key_of(sizes, level, x, y, z), 0
    if _is_split(splits, other):
        row.finer |= 1 << side
        rank, order, run = _holder(sizes, boxes, level, 0, x, y, z), own, 3 * level + 1 + end
    elif level and not _is_split(splits, key_of(sizes, level - 1, x >> 1, y >> 1, z >> 1)):
        row.coarser |= 1 << side
        rank, run = _holder(sizes, boxes, level, 2, x, y, z), 3 * level - 1 - end
        order = key_of(sizes, level - 1, x >> 1 & (-WIDTH if axis else -1), y >> 1, z >> 1)
        part = ((x // WIDTH if axis else y) & 1) + 2 * ((y if axis == 2 else z) & 1)
    else:
        rank, order, run = (
            _holder(sizes, boxes, level, 1, x, y, z),
            other if end else own,
            3 * level,
        )
    return order * _MOST_PARTS + part, ((rank + 1) * 6 + side) * _RUNS + run


def find_open_faces(
    sizes: Sizes, keys: NDArray, splits: NDArray, boxes: NDArray, batches: NDArray, found: NDArray
) -> int:
    """A kernel, as a new layout must be ready soon. Links the batches, and lists what is left."""
    _link_batches(sizes, keys, batches)
    count = 0
    for number in range(len(keys)):
        for side in range(2 * sizes.dim):
            if batches[number].links[side] < 0:
                face = _describe_face(sizes, splits, boxes, batches[number], keys[number], side)
                found[count, _ORDER], found[count, _GROUP] = face
                found[count, _BATCH] = number
                count += 1
    return count


@shared
def _list_face(
    sizes: Sizes, row: np.record, number: int, side: int, face: np.record, lane: int
) -> None:
    """Across x a batch has one face on a side, so it takes one lane of a face batch."""
    face.side, face.width, face.faces_finer = side, row.width, row.finer >> side & 1
    face.filled_lanes = lane + 1 if side < 2 else row.filled_lanes
    for later in range(lane, WIDTH):
        behind = side * (row.filled_lanes - 1) if side < 2 else min(later, row.filled_lanes - 1)
        face.cells[later] = number * sizes.batch + behind


@shared
def _list_faces(
    sizes: Sizes, found: NDArray, batches: NDArray, faces: NDArray, runs: NDArray, is_rim: NDArray
) -> int:
    """Returns the number of runs."""
    run_count = stop = start = unit = 0
    for entry in range(len(found)):
        order, group, number = found[entry, _ORDER], found[entry, _GROUP], found[entry, _BATCH]
        rank, side = group // _RUNS // 6 - 1, group // _RUNS % 6
        if entry == 0 or group != found[entry - 1, _GROUP]:
            run_count, start, unit = run_count + 1, stop, 0
        elif order // _MOST_PARTS != found[entry - 1, _ORDER] // _MOST_PARTS:
            unit += 1
        parts = 1 << (sizes.dim - 1) if group % _RUNS % 3 else 1
        place, lane = divmod(unit, WIDTH) if side < 2 else (unit, 0)
        stop = start + (place + 1) * parts
        own = stop - parts + order % _MOST_PARTS
        _list_face(sizes, batches[number], number, side, faces[own], lane)
        faces[own].kind = PHYSICAL if rank < 0 else LOCAL if rank == sizes.rank else REMOTE
        batches[number].links[side] = ~(own * sizes.trace + lane)
        is_rim[number] |= faces[own].kind == REMOTE
        run = runs[run_count - 1]
        run.side, run.rank, run.level = side, rank, group % _RUNS // 3
        run.start, run.stop = start, stop
    return run_count


@shared
def _assign_face_slots(sizes: Sizes, batches: NDArray, is_rim: NDArray, free: NDArray) -> int:
    """A slot is used again after its second batch, unless only one of its two is on the rim."""
    slots = 0
    for axis in range(sizes.dim):
        lower, upper, free_count = 2 * axis, 2 * axis + 1, 0
        for number in range(len(batches)):
            row = batches[number]
            below, above = row.links[lower], row.links[upper]
            is_kept = above >= 0 and is_rim[above] != is_rim[number]
            for side in range(lower + (below >= 0), upper + 1):
                if free_count and not (is_kept and side == upper):
                    free_count -= 1
                    row.face_slots[side] = free[free_count]
                else:
                    row.face_slots[side] = slots * sizes.flux
                    slots += 1
            if below >= 0:
                row.face_slots[lower] = batches[below].face_slots[upper]
                row.follows |= (is_rim[below] <= is_rim[number]) << lower
            row.follows |= (is_kept and is_rim[number] != 0) << upper
            if below < 0 or is_rim[below] == is_rim[number]:
                free[free_count] = row.face_slots[lower]
                free_count += 1
            if above < 0:
                free[free_count] = row.face_slots[upper]
                free_count += 1
    return slots


def fill_tables(
    sizes: Sizes,
    found: NDArray,
    batches: NDArray,
    faces: NDArray,
    runs: NDArray,
    is_rim: NDArray,
    free: NDArray,
) -> tuple[int, int]:
    """A kernel, for the sorted open faces. Returns the numbers of runs and of face slots."""
    run_count = _list_faces(sizes, found, batches, faces, runs, is_rim)
    return run_count, _assign_face_slots(sizes, batches, is_rim, free)


def sample_calls(layout: Layout) -> dict[Callable[..., Any], tuple[Any, ...]]:
    """For compiling the two kernels."""
    sizes, keys, table = Sizes.of(layout), layout.keys, np.zeros((1, 1), dtype=np.int64)
    batches, faces, runs, flags = (np.zeros(1, kind) for kind in (BATCH, FACE_BATCH, _RUN, np.int8))
    return {
        find_open_faces: (sizes, keys, keys, table, batches, table),
        fill_tables: (sizes, table, batches, faces, runs, flags, keys),
    }


def _batch_table(layout: Layout) -> NDArray:
    batches = np.zeros(layout.batch_count, BATCH)
    batches["first_cell"][:, : layout.scheme.dim] = layout.first
    batches["filled_lanes"], batches["width"] = layout.filled, layout.widths()
    batches["average_offset"] = (
        layout.average_offset(list(layout.first.T))
        if layout.scheme.shocks.depth
        else np.arange(layout.batch_count) * WIDTH
    )
    return batches


def _segments(runs: NDArray) -> list[Segment]:
    segments: list[Segment] = []
    for side, rank, level, start, stop in runs.tolist():
        if rank != _NO_RANK and segments and segments[-1][:2] == (side, rank):
            start = segments.pop().faces.start
        segments.append(
            Segment(side, None if rank == _NO_RANK else rank, level, slice(start, stop))
        )
    return segments


class Links:
    """The face batches on the domain's boundary come first."""

    def __init__(self, layout: Layout, find: Callable[..., Any], fill: Callable[..., Any]) -> None:
        """The kernels are `find_open_faces` and `fill_tables`, compiled."""
        self.sizes = sizes = Sizes.of(layout)
        self.batches, partition, dim = _batch_table(layout), layout.partition, sizes.dim
        boxes = np.tile([0, 0, 0, 1, 1, 1], (len(partition.lower), 1))
        boxes[:, :dim], boxes[:, 3 : 3 + dim] = partition.lower, partition.upper
        found = np.empty((2 * dim * layout.batch_count, 3), dtype=np.int64)
        found = found[: find(sizes, layout.keys, layout.tree.splits, boxes, self.batches, found)]
        found = found[np.lexsort((found[:, _ORDER], found[:, _GROUP]))]

        faces = np.zeros(len(found) << (dim - 1) * bool(sizes.levels), FACE_BATCH)
        runs, free = np.empty(len(found), _RUN), np.empty(2 * layout.batch_count, dtype=np.int64)
        self.is_rim = np.zeros(layout.batch_count, dtype=np.int8)
        count, self.slot_count = fill(sizes, found, self.batches, faces, runs, self.is_rim, free)
        self.segments = _segments(runs[:count])
        self.faces = faces[: self.segments[-1].faces.stop if count else 0].copy()
        own = {each.side: each for each in self.segments if each.rank == layout.rank}
        for each in self.segments:
            if each.rank == layout.rank:
                places = self.ghost_range(own[each.side ^ 1])
            else:
                places = self.ghost_range(each) if each.rank is None else self.send_range(each)
            self.faces["destination"][each.faces] = np.arange(
                places.start, places.stop, sizes.trace
            )

    def ghost_range(self, segment: Segment) -> slice:
        return slice(segment.faces.start * self.sizes.trace, segment.faces.stop * self.sizes.trace)

    def send_range(self, segment: Segment) -> slice:
        ghosts, shift = self.ghost_range(segment), len(self.faces) * self.sizes.trace
        return slice(ghosts.start + shift, ghosts.stop + shift)
