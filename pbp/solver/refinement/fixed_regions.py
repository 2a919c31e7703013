"""The places that are on the finest level whatever the solution is."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval, as_interval
from pbp.mesh.tree import TILE
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout, first_level_keys

_INSIDE = 1e-9  # of a cell: a region that ends on a face does not reach beyond it


def tiles_meeting(
    problem: Problem, layout: Layout, may_hold: Callable[[list[Interval]], NDArray]
) -> NDArray:
    """Of the last level that can be split, in this rank's block. The test takes boxes."""
    tree = layout.tree
    tiles = first_level_keys(tree, layout.block, TILE)
    for level in range(tree.levels):
        if level:
            children, exist = tree.children(tiles)
            tiles = children[exist]
        mesh, boxes = problem.on_level(level).mesh, []
        for axis, first in enumerate(tree.place(tiles)[1]):
            last = first if axis else np.minimum(first + TILE, mesh.cells[0]) - 1
            ends = (
                mesh.coordinate(axis, first, _INSIDE - 1),
                mesh.coordinate(axis, last, 1 - _INSIDE),
            )
            boxes.append(Interval(*ends))
        with np.errstate(all="ignore"):
            tiles = tiles[np.broadcast_to(may_hold(boxes), tiles.shape)]
    return tiles


def fixed_tiles(problem: Problem, layout: Layout, start: float, end: float) -> NDArray:
    """Those that must be split between two times. The ranks' lists add up to the whole."""
    found = [np.empty(0, dtype=np.int64)]
    if region := problem.case.refined_region:
        span = Interval(np.float64(start), np.float64(end))
        found.append(
            tiles_meeting(
                problem, layout, lambda box: as_interval(region.as_test(box, span)[0]).high
            )
        )
    return np.concatenate(found)
