"""Finding the tiles that must be split for some places to lie on the finest level."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import Interval
from pbp.mesh.tree import TILE, Tree, distinct
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout, first_level_keys

_INSIDE = 1e-9  # of a cell: a region that ends on a face does not reach beyond it


def tiles_holding(tree: Tree, cells: Sequence[NDArray]) -> NDArray:
    """For cells of the finest level."""
    return distinct(tree.tile(tree.levels - 1, [index >> 1 for index in cells]))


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
