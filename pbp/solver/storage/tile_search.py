"""Finding the tiles that must be split for some places to lie on the finest level."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval, as_interval
from pbp.mesh.tree import TILE, Tree, distinct
from pbp.parallel.partition import Block
from pbp.solver.component import TileFinder
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout, first_level_keys
from pbp.solver.storage.sampling import positions, sampled_cells

_INSIDE = 1e-9  # of a cell: a region that ends on a face does not reach beyond it
_MOST_SAMPLED, _TILES_AT_ONCE = 1 << 15, 1 << 11

BoxTest = Callable[[list[Interval]], NDArray]  # whether each box may hold some place


def tiles_holding(tree: Tree, cells: Sequence[NDArray]) -> NDArray:
    """For cells of the finest level."""
    return distinct(tree.tile(tree.levels - 1, [index >> 1 for index in cells]))


def _meeting(
    problem: Problem, tree: Tree, level: int, tiles: NDArray, may_hold: BoxTest
) -> NDArray:
    """Of these tiles on level 0, or else of their children."""
    if level:
        children, exist = tree.children(tiles)
        tiles = children[exist]
    mesh, boxes = problem.on_level(level).mesh, []
    for axis, first in enumerate(tree.place(tiles)[1]):
        last = first if axis else np.minimum(first + TILE, mesh.cells[0]) - 1
        ends = mesh.coordinate(axis, first, _INSIDE - 1), mesh.coordinate(axis, last, 1 - _INSIDE)
        boxes.append(Interval(*ends))
    with np.errstate(all="ignore"):
        return np.asarray(tiles[np.broadcast_to(may_hold(boxes), tiles.shape)])


def _meeting_by_cells(problem: Problem, tree: Tree, tiles: NDArray, may_hold: BoxTest) -> NDArray:
    """The intervals of the finest cells are tighter than their tile's, and know `random`."""
    mesh, boxes = problem.mesh, []
    offsets = np.indices([2 * TILE, *[2] * (tree.dim - 1)]).reshape(tree.dim, -1, 1)
    for axis, first in enumerate(tree.place(tiles)[1]):
        cells = np.minimum(2 * first + offsets[axis], mesh.cells[axis] - 1)
        boxes.append(Interval(*(mesh.coordinate(axis, cells, n * (1 - _INSIDE)) for n in (-1, 1))))
    with np.errstate(all="ignore"):
        return np.asarray(tiles[np.broadcast_to(may_hold(boxes), cells.shape).any(axis=0)])


def _region_test(problem: Problem, start: float, end: float) -> BoxTest:
    region, span = problem.case.refined_region, Interval(np.float64(start), np.float64(end))
    assert region
    return lambda box: as_interval(region.as_test(box, span)[0]).high


def _region_tiles(problem: Problem, layout: Layout, start: float, end: float) -> Iterator[NDArray]:
    """Of the last level that can be split, in this rank's block."""
    tree, test = layout.tree, _region_test(problem, start, end)
    centres = positions(problem.mesh, sampled_cells(problem.mesh.cells, 1), np.zeros((1, tree.dim)))
    assert problem.case.refined_region
    problem.case.refined_region(centres, start)  # intervals do not tell where a table ends
    tiles = first_level_keys(tree, layout.block, TILE)
    for level in range(tree.levels):
        tiles = _meeting(problem, tree, level, tiles, test)
        problem.require_room(TILE * len(tiles) << tree.dim, "refinement.where")
    for first in range(0, len(tiles), _TILES_AT_ONCE):
        yield _meeting_by_cells(problem, tree, tiles[first : first + _TILES_AT_ONCE], test)


def region_finders(problem: Problem) -> list[TileFinder]:
    """That of refinement.where, if there is one."""
    region = problem.case.refined_region
    return [TileFinder(_region_tiles, "t" in region.formula.variables)] if region else []


def region_cells(problem: Problem) -> float:
    """About how many cells refinement.where takes at the start. It follows a sample of tiles."""
    if not (problem.levels and problem.case.refined_region):
        return 0.0
    tree, chance, weight = problem.tree(), np.random.default_rng(0), 1.0
    whole, test = (
        Block((0,) * tree.dim, problem.mesh.cells),
        _region_test(problem, problem.start, problem.start),
    )
    tiles = first_level_keys(tree, whole, TILE)
    for level in range(tree.levels):
        if len(tiles) > _MOST_SAMPLED:
            weight *= len(tiles) / _MOST_SAMPLED
            tiles = chance.choice(tiles, _MOST_SAMPLED, replace=False)
        tiles = _meeting(problem, tree, level, tiles, test)
    return weight * len(tiles) * min(TILE, problem.mesh.cells[0] // 2) * 2**tree.dim
