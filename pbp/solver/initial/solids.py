"""Refusing a solid that its staircase cannot stand for: a body is lost, or a passage is closed."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import coo_array, csgraph

from pbp.errors import InputError
from pbp.mesh.staircase import Staircase
from pbp.solver.physics.solids import some_cell_is
from pbp.solver.problem import Problem
from pbp.solver.sampling import describe_place

# Passages are sought on a finer lattice in the cells near the surface.
_BOXES, _MOST_ALONG_A_CELL, _FEWEST_ALONG_A_CELL = 1 << 22, 64, 3


def _place(staircase: Staircase, number: NDArray) -> str:
    cell = staircase.cells(number)
    return describe_place([float(staircase.mesh.coordinate(*each)) for each in enumerate(cell)])


def _neighbours(staircase: Staircase, numbers: NDArray, axis: int) -> NDArray:
    """[2, pair]: the places in the sorted numbers of a cell and of the next along the axis."""
    cells = staircase.cells(numbers)
    above = staircase.numbers(staircase.beside(cells, axis, 1))
    places = numbers.searchsorted(above)
    is_there = (numbers.take(places, mode="clip") == above) & ~staircase.leaves_mesh(cells, axis, 1)
    return np.array([np.flatnonzero(is_there), places[is_there]])


def _graph(pairs: list[NDArray], count: int) -> coo_array:
    first, second = np.concatenate(pairs, axis=1)
    return coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))


def _groups(graph: coo_array) -> NDArray:
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _require_bodies(staircase: Staircase, surface: NDArray) -> None:
    cells, dim = staircase.cells(surface), staircase.mesh.dim
    has_cell, lines_wall = staircase.is_solid(list(cells)), np.zeros(len(surface), dtype=bool)
    for direction, is_wall in zip(staircase.directions, staircase.is_wall, strict=True):
        has_cell |= staircase.is_solid(list(staircase.beside(cells, *direction)))
        last = np.flatnonzero(staircase.leaves_mesh(cells, *direction) & is_wall)
        centres = cells[:, last] + 0.5
        lines_wall[last] |= staircase.meets(centres, centres + staircase.step(*direction))
    body = _groups(_graph([_neighbours(staircase, surface, a) for a in range(dim)], len(surface)))
    # A wall stands for its lining, to within half a cell as any staircase does.
    lost = np.flatnonzero(~np.isin(body, body[has_cell | (lines_wall & has_cell.any())]))
    lost = lost[staircase.meets(cells[:, lost] + 0.0, cells[:, lost] + 1.0, are_boxes=True)]
    if len(lost):
        raise InputError(
            f"mesh.solid: the body in the cell at {_place(staircase, surface[lost[0]])} is too "
            "small to make any cell solid, so the flow would not feel it; refine the mesh, or "
            "leave the body out"
        )
    if not has_cell.any():
        raise InputError("mesh.solid: holds nowhere in the mesh; correct it, or leave it out")


def _fluid_pieces(staircase: Staircase, cells: NDArray, count: int) -> NDArray:
    """[cell, *box]: a label for each connected set of a cell's boxes that are surely fluid."""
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
    dim, band = staircase.mesh.dim, surface
    for axis in range(dim):
        if len(band) * _FEWEST_ALONG_A_CELL**dim > _BOXES:
            return
        moved = [staircase.beside(staircase.cells(band), axis, sign) for sign in (-1, 0, 1)]
        band = np.unique(staircase.numbers(np.concatenate(moved, axis=1)))
    cells, pairs = staircase.cells(band), [_neighbours(staircase, band, a) for a in range(dim)]
    is_fluid = ~staircase.is_solid(list(cells))
    room = _groups(_graph([each[:, is_fluid[each].all(axis=0)] for each in pairs], len(band)))
    whole = np.flatnonzero(is_fluid & ~np.isin(band, surface))
    if len(np.unique(room[whole])) < 2:
        return

    count = min(int((_BOXES / len(band)) ** (1 / dim)), _MOST_ALONG_A_CELL)
    pieces, links = _fluid_pieces(staircase, cells, count), []
    for axis, (below, above) in enumerate(pairs):
        ends = pieces.take(-1, axis + 1)[below].ravel(), pieces.take(0, axis + 1)[above].ravel()
        links.append(np.array(ends)[:, np.all(ends, axis=0)])
    pieces = pieces.reshape(len(band), -1)
    graph, own = _graph(links, pieces.max() + 1), pieces[whole, 0]
    true_room = _groups(graph)[own]
    _, firsts, group = np.unique(true_room, return_index=True, return_inverse=True)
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
        f"mesh.solid: the passage near {_place(staircase, band[cell_of[piece]])} is too narrow "
        "for the cells, whose staircase would seal it; refine the mesh until it is two or three "
        "cells wide, or close it"
    )


def require_faithful_staircase(problem: Problem) -> None:
    staircase = problem.staircase
    if staircase is None or isinstance(problem.case.solid, float):
        return
    if not staircase.has_intervals:
        if not some_cell_is(problem, solid=True):
            raise InputError("mesh.solid: makes no cell solid; correct it, or refine the mesh")
        return
    parts = [np.zeros(0, dtype=int), *map(staircase.numbers, staircase.surface())]
    surface = np.sort(np.concatenate(parts))
    _require_bodies(staircase, surface)
    _require_passages(staircase, surface)
