"""The crests of the true bed, which a cell's polynomial may miss, and the sills that they make.

A cell holds one level of water: that of the basin in which its deepest point lies. A face's sill is
the height that water must reach to get from one such point to the other. Any way through the mesh
is then an unbroken path over the true bed, so none crosses a dike below its crest.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval, as_interval
from pbp.simd import WIDTH
from pbp.solver.component import Entries
from pbp.solver.storage.sampling import Sampler, corner_offsets
from pbp.solver.terms.water.shores import NO_SILL, bed_at, bed_of

_HALVINGS = 44
# Shares of the bed's relief: the lowest crest that is looked for, and the error of its height.
_LOWEST_CREST, _PRECISION = 2.0**-10, 2.0**-40
_ROUND_OFF = 2.0**-48
_PIECES_SEARCHED, _PIECES_CLIMBED = 32, 4  # of a line, at once: before a crest is found, and after
_PIECES_OF_A_FUNCTION = 16


class Deepest(NamedTuple):
    """The lowest of each cell's points `up_to_corners`; of equals, that nearest to the centre."""

    offsets: NDArray  # [axis, *cell]
    place: NDArray  # [axis, *cell]
    height: NDArray
    relief: NDArray  # how much higher the highest is


def deepest_points(sampler: Sampler) -> Deepest:
    coords = np.array(sampler.up_to_corners())
    offsets = corner_offsets(sampler.degree, sampler.mesh.dim)
    heights = bed_at(sampler, coords)
    outwards = np.argsort((offsets**2).sum(axis=1), kind="stable")
    point = outwards[heights[outwards].argmin(axis=0)]
    place = np.take_along_axis(coords, point[None, None], axis=1)[:, 0]
    return Deepest(offsets.T[:, point], place, heights.min(axis=0), np.ptp(heights, axis=0))


def _best_of_each(lines: NDArray, scores: NDArray, counts: Any) -> NDArray:
    """The numbers of so many pieces of each line."""
    order = np.lexsort((-scores, lines))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(lines[order], lines[order])
    return np.flatnonzero(ranks < counts)


def highest_between(
    sampler: Sampler,
    start: NDArray,
    stop: NDArray,
    floor: NDArray,
    relief: NDArray,
    enough: Any = np.inf,
) -> tuple[NDArray, NDArray]:
    """The bed's greatest height on straight lines, or `floor` if it stays below; and its place.

    Places are indexed [axis, line]. Pieces of a line are halved while their range leaves room for
    more. A Python function has no intervals, so its range is guessed from three samples. A line
    is left once it is known to reach the height that is `enough`.
    """
    bed, span = bed_of(sampler), stop - start
    noise = _ROUND_OFF * (abs(floor) + relief)
    best, where = floor + noise, np.zeros(len(floor))
    is_found = np.zeros(len(floor), dtype=bool)
    count = 1 if bed.is_formula else _PIECES_OF_A_FUNCTION
    lines, firsts = np.divmod(np.arange(len(floor) * count), count)
    firsts, length = firsts / count, 1 / count
    for _ in range(_HALVINGS):
        if not len(lines):
            break
        low, middle, high = (
            start[:, lines] + (firsts + share * length) * span[:, lines] for share in (0, 0.5, 1)
        )
        heights = bed_at(sampler, middle)
        if bed.is_formula:
            box = list(map(Interval, np.minimum(low, high), np.maximum(low, high)))
            bounds = np.broadcast_to(as_interval(bed.at(box)).high, lines.shape)
        else:
            ends = [bed_at(sampler, end) for end in (low, high)]
            bounds = np.maximum(np.maximum(*ends), heights) + abs(sum(ends) - 2 * heights)
        gains = np.flatnonzero(np.isfinite(heights) & (heights > best[lines]))
        gains = gains[_best_of_each(lines[gains], heights[gains], 1)]
        raised = lines[gains]
        best[raised], where[raised] = heights[gains], firsts[gains] + 0.5 * length
        is_found[raised] = True
        slack = np.where(is_found[lines], _PRECISION, _LOWEST_CREST) * relief[lines]
        kept = np.flatnonzero(
            (bounds > best[lines] + slack) & ~(is_found & (best >= enough))[lines]
        )
        most = np.where(is_found[lines[kept]], _PIECES_CLIMBED, _PIECES_SEARCHED)
        holds_best = is_found[lines] & (firsts <= where[lines]) & (where[lines] <= firsts + length)
        scores = np.where(holds_best, np.inf, bounds + heights)
        kept = kept[_best_of_each(lines[kept], scores[kept], most)]
        length /= 2
        lines, firsts = np.tile(lines[kept], 2), np.append(firsts[kept], firsts[kept] + length)
    return np.where(is_found, best, floor), start + where * span


class _Faces:
    """Those above some cells along an axis, as flat arrays. The index −1 gives the lower side."""

    def __init__(self, sampler: Sampler, cells: list[NDArray], axis: int) -> None:
        self._axis, count = axis, sampler.mesh.cells[axis]
        indices, self._is_inside = [cells[axis], cells[axis] + 1], []
        self._sides = []
        for index in indices:
            index = index % count if sampler.problem.periodic[axis] else index
            self._is_inside.append((index >= 0) & (index < count))
            nearest = [*cells[:axis], index.clip(0, count - 1), *cells[axis + 1 :]]
            self._sides.append(Sampler(sampler.problem, sampler.scheme, nearest))
        self._deepest = list(map(deepest_points, self._sides))

    def _gate(self, end: int, faces: NDArray, offsets: NDArray) -> NDArray:
        """Points on the faces, as the cells below or above them have these."""
        side = self._sides[end]
        offsets = offsets.copy()
        offsets[self._axis] = 1 - 2 * end
        pairs = enumerate(zip(side.cells, offsets, strict=True))
        return np.array([side.mesh.coordinate(d, index[faces], at) for d, (index, at) in pairs])

    def _highest_through(self, faces: NDArray, offsets: NDArray, enough: NDArray) -> NDArray:
        """On the way between the deepest points through these of the faces, if it has a crest."""
        floor = np.maximum(*(deepest.height[faces] for deepest in self._deepest))
        relief = np.maximum(*(deepest.relief[faces] for deepest in self._deepest))
        lines = []  # of both sides at once, since a search of few takes as long as one of many
        for end, (side, deepest) in enumerate(zip(self._sides, self._deepest, strict=True)):
            own = np.flatnonzero(self._is_inside[end][faces])
            gates, least = self._gate(end, faces[own], offsets[:, own]), floor[own]
            # Ground that only rises towards a side of the domain has no crest.
            is_last = ~self._is_inside[1 - end][faces[own]]
            least = np.where(is_last, np.fmax(least, bed_at(side, gates)), least)
            lines.append((own, deepest.place[:, faces[own]], gates, least))
        own, starts, gates, least = map(np.hstack, zip(*lines, strict=True))
        heights, _ = highest_between(side, starts, gates, least, relief[own], enough[own])
        highest = np.full(len(faces), NO_SILL)
        np.maximum.at(highest, own, np.where(heights > least, heights, NO_SILL))
        return highest

    def sills(self) -> NDArray:
        """The lowest of the straight way, and of those that bend at a few points of the face."""
        axis, (side, other) = self._axis, self._sides
        sills = np.full(len(side.is_fluid), NO_SILL)
        faces = np.flatnonzero(side.is_fluid & other.is_fluid)
        below, above = (deepest.offsets[:, faces] for deepest in self._deepest)
        share = (1 - below[axis]) / (2 - below[axis] + above[axis])
        straight = below + share * (above - below)
        sills[faces] = self._highest_through(faces, straight, np.full(len(faces), np.inf))
        faces = np.flatnonzero(sills > NO_SILL)
        if side.mesh.dim > 1 and len(faces):
            gates = np.insert(corner_offsets(side.degree, side.mesh.dim - 1), axis, 0.0, axis=1)
            offsets = np.repeat(gates.T, len(faces), axis=1)
            repeated = np.tile(faces, len(gates))
            bent = self._highest_through(repeated, offsets, sills[repeated])
            sills[faces] = np.minimum(sills[faces], bent.reshape(len(gates), -1).min(axis=0))
        return sills


def _sills_above(sampler: Sampler, cells: Sequence[NDArray], axis: int, shifts: Any) -> NDArray:
    """Of the upper faces of the cells so far along the axis, as [shift, *cell]."""
    counts = [count + 1 for count in sampler.mesh.cells]
    moved = [np.add.outer(np.multiply(shifts, d == axis), index) for d, index in enumerate(cells)]
    numbers = np.ravel_multi_index([index + 1 for index in moved], counts, mode="clip")
    distinct, repeats = np.unique(numbers, return_inverse=True)
    faces = _Faces(sampler, [index - 1 for index in np.unravel_index(distinct, counts)], axis)
    return np.asarray(faces.sills()[repeats].reshape(numbers.shape))


def ways_to_children(sampler: Sampler) -> NDArray:
    """The highest ground between each cell's deepest point and its children's: [child, *cell]."""
    dim, cells = sampler.mesh.dim, np.broadcast_arrays(*sampler.cells)
    halves = np.arange(2**dim) >> np.arange(dim)[:, None] & 1
    inner = [
        np.add.outer(half, 2 * index).ravel() for half, index in zip(halves, cells, strict=True)
    ]
    own, children = deepest_points(sampler), deepest_points(sampler.of_cells(inner, finer=1))
    starts, relief = (
        np.tile(own.place.reshape(dim, -1), 2**dim),
        np.tile(own.relief.ravel(), 2**dim),
    )
    heights, _ = highest_between(sampler, starts, children.place, children.height, relief)
    return heights.reshape(2**dim, *cells[0].shape)


def highest_sills(sampler: Sampler) -> NDArray:
    """Of each cell's faces."""
    sills = [_sills_above(sampler, sampler.cells, d, (-1, 0)) for d in range(sampler.mesh.dim)]
    return np.asarray(np.max(sills, axis=(0, 1)))


def bed_range(sampler: Sampler) -> Interval:
    """Over the box of each cell's points `up_to_corners`. That of a Python function is unknown."""
    if not bed_of(sampler).is_formula:
        return Interval(-np.inf, np.inf)
    return as_interval(bed_of(sampler).at(sampler.boxes()))


def sill_data(sampler: Sampler) -> Entries:
    """For the cells of whole batches, as [batch, lane], and the faces as face slots have them."""
    first, *others = np.broadcast_arrays(*sampler.cells)
    whole = [first[:, :1] + np.arange(WIDTH), *others]
    # Across x, a lower slot holds the upper faces of the whole batch below.
    sills = list(_sills_above(sampler, whole, 0, (-WIDTH, 0)))
    for axis in range(1, sampler.mesh.dim):
        sills += list(_sills_above(sampler, [first, *others], axis, (-1, 0)))
    return {"sills": sills}
