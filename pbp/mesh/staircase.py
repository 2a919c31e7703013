"""The cells that stand for a solid: those whose centre it holds, and those that a thin part parts.

Cells are indexed [axis, cell], and places are measured in cells from the mesh's lower corner.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.mesh.cells import Mesh
from pbp.mesh.local_terms import with_local_terms
from pbp.method.intervals import Interval, as_interval

_HAIR = 1e-9  # of a cell: a solid that only touches a side or a corner is not in the cell
_HALVINGS = 40
_MOST_PIECES = 32  # at once, of a segment or a box that is searched
_CELLS_AT_ONCE = 1 << 13
_SAMPLES, _MOST_SAMPLES = 1 << 23, 32  # without intervals: in all, and from a centre to a face


class Staircase:
    """`values` is not zero in the solid. `is_wall` tells of each side whether it is all wall."""

    def __init__(
        self,
        mesh: Mesh,
        values: Callable[[Sequence[Any]], Any],
        has_intervals: bool,
        periodic: Sequence[bool],
        is_wall: Sequence[bool],
    ) -> None:
        self.mesh, self._values, self.has_intervals = mesh, values, has_intervals
        self._periodic, self.is_wall = periodic, is_wall
        self._counts = np.array(mesh.cells)[:, None]
        self._samples = min(_SAMPLES // (2 * mesh.dim * mesh.cell_count), _MOST_SAMPLES)
        #: An axis and a direction for each side of a cell.
        self.directions = list(itertools.product(range(mesh.dim), (-1, 1)))

    def is_solid(self, cells: Sequence[NDArray]) -> NDArray:
        is_solid, thin = self._holds_centre(cells), self.thin_cells
        if not len(thin):
            return is_solid
        numbers = self.numbers(cells)
        return np.asarray(
            is_solid | (thin.take(thin.searchsorted(numbers), mode="clip") == numbers)
        )

    def numbers(self, cells: Any) -> NDArray:
        indices = tuple(np.asarray(index, dtype=int) for index in cells)
        return np.asarray(np.ravel_multi_index(indices, self.mesh.cells, mode="clip"))

    def cells(self, numbers: NDArray) -> NDArray:
        return np.array(np.unravel_index(numbers, self.mesh.cells))

    def beside(self, cells: NDArray, axis: int, sign: int) -> NDArray:
        """Beyond the boundary, the cell itself."""
        moved, count = cells.copy(), self.mesh.cells[axis]
        index = cells[axis] + sign
        moved[axis] = index % count if self._periodic[axis] else np.clip(index, 0, count - 1)
        return moved

    def leaves_mesh(self, cells: NDArray, axis: int, sign: int) -> NDArray:
        is_last = cells[axis] == (self.mesh.cells[axis] - 1 if sign > 0 else 0)
        return np.asarray(is_last & (not self._periodic[axis]))

    def _holds_centre(self, cells: Any) -> NDArray:
        centres = [self.mesh.coordinate(axis, index) for axis, index in enumerate(cells)]
        shape = np.broadcast_shapes(*map(np.shape, centres))
        # A user's function need not cope with no points.
        values = np.broadcast_to(0.0 if 0 in shape else self._values(centres), shape)
        if np.isnan(values).any():
            raise InputError("mesh.solid: is not a number at the centre of some cells")
        return np.asarray(values != 0)

    @cached_property
    def _local_values(self) -> Callable[[Sequence[Any]], Any]:
        return (self.has_intervals and with_local_terms(self._values, self.mesh)) or self._values

    def _coords(self, places: Any) -> list[NDArray]:
        mesh = self.mesh
        axes = zip(places, mesh.lower, mesh.spacing, mesh.cells, strict=True)
        return [x + np.clip(place, _HAIR, count - _HAIR) * dx for place, x, dx, count in axes]

    def _holds(self, places: NDArray) -> NDArray:
        values = self._local_values(self._coords(places)) if places.size else 0.0
        return np.broadcast_to(np.abs(values) > 0, places.shape[1:])

    def bounds(self, lower: Any, upper: Any) -> tuple[NDArray, NDArray]:
        """Whether the solid surely fills each box, and whether it may reach into it."""
        boxes = list(map(Interval, self._coords(lower), self._coords(upper)))
        shape = np.broadcast_shapes(*(box.low.shape for box in boxes))
        with np.errstate(all="ignore"):
            test = as_interval(np.not_equal(self._local_values(boxes), 0.0))
            return np.broadcast_to(test.low, shape), np.broadcast_to(test.high, shape)

    def surface(self) -> Iterator[NDArray]:
        """Runs of the cells that the solid's surface may touch, by halving the mesh."""
        corners = np.indices([2] * self.mesh.dim).reshape(self.mesh.dim, 1, -1)
        pending = [(0 * self._counts, 1 << (max(self.mesh.cells) - 1).bit_length())]
        while pending and (self.has_intervals or self._samples):
            first, size = pending.pop()
            if self.has_intervals:
                fills, reaches = self.bounds(first - _HAIR, first + size + _HAIR)
                first = first[:, reaches & ~fills]
            if size == 1:
                yield first
                continue
            first = (first[..., None] + size // 2 * corners).reshape(self.mesh.dim, -1)
            first = first[:, (first < self._counts).all(axis=0)]
            starts = range(0, first.shape[1], _CELLS_AT_ONCE)
            pending += [(first[:, n : n + _CELLS_AT_ONCE], size // 2) for n in starts]

    def meets(self, start: NDArray, stop: NDArray, are_boxes: bool = False) -> NDArray:
        """Whether a point of the solid is found on each segment, or in each box."""
        if not self.has_intervals:
            shares = np.linspace(1, 0, self._samples, endpoint=False)[:, None]
            return np.asarray(self._holds(start[:, None] + shares * (stop - start)[:, None]).any(0))
        found, item, dim = self._holds(stop).copy(), np.arange(start.shape[1]), self.mesh.dim
        for level in range(_HALVINGS * (dim if are_boxes else 1)):
            if not len(item):
                break
            middle = 0.5 * (start + stop)
            found[item[self._holds(middle)]] = True
            _, reaches = self.bounds(np.minimum(start, stop), np.maximum(start, stop))
            kept = np.flatnonzero(reaches & ~found[item])
            kept = kept[np.arange(len(kept)) - item[kept].searchsorted(item[kept]) < _MOST_PIECES]
            item, start, stop = (np.repeat(a[..., kept], 2, axis=-1) for a in (item, start, stop))
            cut = level % dim if are_boxes else slice(None)
            start[cut, 1::2] = stop[cut, 0::2] = middle[:, kept][cut]
        return found

    def step(self, axis: int, sign: int) -> NDArray:
        """From a cell's centre to that of a face."""
        return np.asarray(0.5 * sign * np.eye(self.mesh.dim)[:, [axis]])

    def _cut_off(self, cells: NDArray, axis: int, sign: int) -> NDArray:
        """Which of these fluid cells have solid between their centre and fluid beyond a face."""
        other, is_last = self.beside(cells, axis, sign), self.leaves_mesh(cells, axis, sign)
        is_wall, step = self.is_wall[2 * axis + (sign > 0)], self.step(axis, sign)
        cut = np.flatnonzero(~self._holds_centre(other) & ~(is_last & is_wall))
        cut = cut[self.meets(cells[:, cut] + 0.5, cells[:, cut] + 0.5 + step)]
        # The rim of a thick body parts nothing, if the fluid passes it within the two cells.
        for across, away in (each for each in self.directions if each[0] != axis):
            pair = [self.beside(each[:, cut], across, -away) for each in (cells, other)]
            rim = cut[self._holds_centre(pair[0]) | self._holds_centre(pair[1])]
            aside = (1 - _HAIR) * self.step(across, away)
            for each, is_far in ((cells, False), (other, True)):
                centre, ahead = each[:, rim] + 0.5, -step * ~is_last[rim] if is_far else step
                is_barred = self.meets(centre, centre + aside)
                rim = rim[~(is_barred | self.meets(centre + aside, centre + aside + ahead))]
            cut = np.setdiff1d(cut, rim)
        return cut

    def _has_corner_cut_off(self, cells: NDArray) -> NDArray:
        found = np.zeros(cells.shape[1], dtype=bool)
        for corner in itertools.product((_HAIR, 1 - _HAIR), repeat=self.mesh.dim):
            tips = cells + np.array(corner)[:, None]
            found |= ~self._holds(tips) & self.meets(cells + 0.5, tips)
        return found

    @cached_property
    def thin_cells(self) -> NDArray:
        """The sorted numbers of the solid cells whose centre is not in the solid."""
        found = [np.zeros(0, dtype=int)]
        for cells in self.surface():
            cells = cells[:, ~self._holds_centre(cells)]
            cut = [self._cut_off(cells, *direction) for direction in self.directions]
            thin = cells[:, np.unique(np.concatenate(cut))]
            # Or such a neighbour would start with some of the gas from beyond the wall.
            near = np.concatenate([self.beside(thin, *each) for each in self.directions], axis=1)
            near = near[:, ~self._holds_centre(near)]
            found += [self.numbers(thin), self.numbers(near[:, self._has_corner_cut_off(near)])]
        return np.unique(np.concatenate(found))
