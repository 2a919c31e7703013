"""The cells that stand for a solid, and refusing a solid that they cannot stand for.

A cell is solid if the solid holds its centre, or if a thin part of the solid divides it. Cells are
indexed [axis, cell], and places are measured in cells from the mesh's lower corner.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.intervals import Interval, as_interval
from pbp.mesh.cells import Mesh
from pbp.mesh.local_terms import with_local_terms

_HAIR = 1e-9  # of a cell: a solid that only touches a side or a corner is not in the cell
_HALVINGS = 40
_MOST_PIECES = 32  # at once, of a segment or a box that is searched
_CELLS_AT_ONCE = 1 << 13
_SAMPLES, _MOST_SAMPLES = 1 << 23, 32  # without intervals: in all, and from a centre to a face
# Passages are sought on a finer lattice in the cells near the surface.
_BOXES, _MOST_ALONG_A_CELL, _FEWEST_ALONG_A_CELL = 1 << 22, 64, 3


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

    def describe(self, number: NDArray) -> str:
        return self.mesh.describe_cell(self.cells(number))

    def has_cell(self, solid: bool) -> bool:
        """Looks through the mesh until it finds one."""
        for first in range(0, self.mesh.cell_count, _CELLS_AT_ONCE):
            numbers = np.arange(first, min(first + _CELLS_AT_ONCE, self.mesh.cell_count))
            if (self.is_solid(list(self.cells(numbers))) == solid).any():
                return True
        return False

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

    def fluid_before_walls(self, axis: int, sign: int) -> NDArray:
        """The cells of the fluid whose neighbour in this direction is solid."""
        found = [np.zeros((self.mesh.dim, 0), dtype=int)]
        for cells in self.surface():
            fluid = np.concatenate([cells, self.beside(cells, axis, -sign)], axis=1)
            is_wall = self.is_solid(list(self.beside(fluid, axis, sign)))
            found.append(fluid[:, is_wall & ~self.is_solid(list(fluid))])
        return np.unique(np.concatenate(found, axis=1), axis=1)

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


def require_faithful(staircase: Staircase) -> None:
    """Refuses a solid of which the cells would lose a body, or close a passage."""
    if staircase.has_intervals:
        parts = [np.zeros(0, dtype=int), *map(staircase.numbers, staircase.surface())]
        surface = np.sort(np.concatenate(parts))
        _require_bodies(staircase, surface)
        _require_passages(staircase, surface)
    elif not staircase.has_cell(solid=True):
        raise InputError("mesh.solid: makes no cell solid; correct it, or refine the mesh")


def _neighbours(staircase: Staircase, numbers: NDArray, axis: int) -> NDArray:
    """[2, pair]: the places in the sorted numbers of a cell and of the next along the axis."""
    cells = staircase.cells(numbers)
    above = staircase.numbers(staircase.beside(cells, axis, 1))
    places = numbers.searchsorted(above)
    is_there = (numbers.take(places, mode="clip") == above) & ~staircase.leaves_mesh(cells, axis, 1)
    return np.array([np.flatnonzero(is_there), places[is_there]])


def _graph(pairs: list[NDArray], count: int) -> tuple[Any, NDArray]:
    """The graph with these edges, and the connected component of each node."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    first, second = np.concatenate(pairs, axis=1)
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return graph, csgraph.connected_components(graph, directed=False)[1]


def _require_bodies(staircase: Staircase, surface: NDArray) -> None:
    cells, dim = staircase.cells(surface), staircase.mesh.dim
    has_cell, lines_wall = staircase.is_solid(list(cells)), np.zeros(len(surface), dtype=bool)
    for direction, is_wall in zip(staircase.directions, staircase.is_wall, strict=True):
        has_cell |= staircase.is_solid(list(staircase.beside(cells, *direction)))
        last = np.flatnonzero(staircase.leaves_mesh(cells, *direction) & is_wall)
        centres = cells[:, last] + 0.5
        lines_wall[last] |= staircase.meets(centres, centres + staircase.step(*direction))
    _, body = _graph([_neighbours(staircase, surface, a) for a in range(dim)], len(surface))
    # A wall stands for its lining, to within half a cell as any staircase does.
    lost = np.flatnonzero(~np.isin(body, body[has_cell | (lines_wall & has_cell.any())]))
    lost = lost[staircase.meets(cells[:, lost] + 0.0, cells[:, lost] + 1.0, are_boxes=True)]
    if len(lost):
        raise InputError(
            f"mesh.solid: the body in the cell at {staircase.describe(surface[lost[0]])} is too "
            "small to make any cell solid, so the flow would not feel it; refine the mesh, or "
            "leave the body out"
        )
    if not has_cell.any():
        raise InputError("mesh.solid: holds nowhere in the mesh; correct it, or leave it out")


def _fluid_pieces(staircase: Staircase, cells: NDArray, count: int) -> NDArray:
    """[cell, *box]: a label for each connected set of a cell's boxes that are surely fluid."""
    from scipy import ndimage

    dim = len(cells)
    steps = np.ix_(*[np.arange(count) / count] * dim)
    lower = [index.reshape(-1, *[1] * dim) + step for index, step in zip(cells, steps, strict=True)]
    _, reaches = staircase.bounds(lower, [place + 1 / count for place in lower])
    within_a_cell = ndimage.generate_binary_structure(dim + 1, 1)
    within_a_cell[[0, 2]] = False
    return np.asarray(ndimage.label(~reaches, within_a_cell)[0])


def _require_passages(staircase: Staircase, surface: NDArray) -> None:
    """Fluid that the staircase seals off must be sealed off in truth.

    Near the surface is enough to look, since a way round a body follows it. A pocket with no
    whole cell of fluid, as in a sharp corner, does not count.
    """
    from scipy.sparse import csgraph

    dim, band = staircase.mesh.dim, surface
    for axis in range(dim):
        if len(band) * _FEWEST_ALONG_A_CELL**dim > _BOXES:
            return
        moved = [staircase.beside(staircase.cells(band), axis, sign) for sign in (-1, 0, 1)]
        band = np.unique(staircase.numbers(np.concatenate(moved, axis=1)))
    cells, pairs = staircase.cells(band), [_neighbours(staircase, band, a) for a in range(dim)]
    is_fluid = ~staircase.is_solid(list(cells))
    _, room = _graph([each[:, is_fluid[each].all(axis=0)] for each in pairs], len(band))
    whole = np.flatnonzero(is_fluid & ~np.isin(band, surface))
    if len(np.unique(room[whole])) < 2:
        return

    count = min(int((_BOXES / len(band)) ** (1 / dim)), _MOST_ALONG_A_CELL)
    pieces, links = _fluid_pieces(staircase, cells, count), []
    for axis, (below, above) in enumerate(pairs):
        ends = pieces.take(-1, axis + 1)[below].ravel(), pieces.take(0, axis + 1)[above].ravel()
        links.append(np.array(ends)[:, np.all(ends, axis=0)])
    pieces = pieces.reshape(len(band), -1)
    (graph, true_room), own = _graph(links, pieces.max() + 1), pieces[whole, 0]
    _, firsts, group = np.unique(true_room[own], return_index=True, return_inverse=True)
    sealed = np.flatnonzero((room[whole] != room[whole[firsts[group]]]) & (own > 0))
    if not len(sealed):
        return

    # The passage is where the shortest way between the two rooms first enters the far one.
    start = firsts[group[sealed[0]]]
    order, previous = csgraph.breadth_first_order(graph.tocsr(), own[start], directed=False)
    cell_of = np.zeros(graph.shape[0], dtype=int)
    cell_of[pieces] = np.arange(len(band))[:, None]
    piece = order[np.isin(order, own[sealed]).argmax()]
    while is_fluid[cell_of[piece]]:
        piece = previous[piece]
    raise InputError(
        f"mesh.solid: the passage near {staircase.describe(band[cell_of[piece]])} is too narrow "
        "for the cells, whose staircase would seal it; refine the mesh until it is two or three "
        "cells wide, or close it"
    )
