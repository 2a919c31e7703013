"""The tiles that must be split, so that cells which want a level have it for some way around."""

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.tree import TILE, Tree, distinct
from pbp.simd import WIDTH
from pbp.solver.storage.connectivity import Sizes
from pbp.solver.storage.linking import key_of

#: For a batch and a level. A reach is at most a tile's length.
MOST_TILES = 4


def list_demands(
    sizes: Sizes, keys: NDArray, batches: NDArray, wishes: NDArray, reach: int, tiles: NDArray
) -> int:
    """A kernel. `wishes` has the level of [batch, lane], of which the next is the most granted.

    It lists the tiles one level below, as far as `reach` of their cells along x.
    """
    count = 0
    for batch in range(len(keys)):
        first, own = batches[batch].first_cell, keys[batch] // sizes.strides[3]
        top = min(own, sizes.levels - 1)
        for level in range(top + 1):
            lowest, highest = WIDTH, -1
            for lane in range(WIDTH):
                # Each lane for itself, or the SIMD width would count. Coarser tiles follow later.
                if min(wishes[batch, lane] - 1, top) == level:
                    lowest, highest = min(lowest, lane), max(highest, lane)
            if highest < 0:
                continue
            down, cells = own - level, sizes.cells[0] << level
            x, last = (first[0] + lowest >> down) - reach, (first[0] + highest >> down) + reach
            if not sizes.periodic[0]:
                x, last = max(x, 0), min(last, cells - 1)
            for _ in range(MOST_TILES):
                inside = x % cells
                key = key_of(sizes, level, inside, first[1] >> down, first[2] >> down)
                tiles[count] = key & -TILE
                count += 1
                x += min(TILE - inside % TILE, cells - inside)
                if x > last:
                    break
    return count


def _widened(tree: Tree, tiles: NDArray, reach: int) -> NDArray:
    """With those up to so far away along the axes after x."""
    for axis in range(1, tree.dim) if reach else ():
        tiles = tree.beside(distinct(tiles), axis, reach)
    return tiles.ravel()


def surroundings_of(tree: Tree, near: NDArray, far: NDArray, reach: int) -> NDArray:
    """From the lists that reach one less along x, and as far. Tiles may be repeated.

    The last step goes along one axis only: a box's corners would thicken a slanted front by half.
    """
    inner = distinct(_widened(tree, near, reach - 1))
    steps = [tree.beside(inner, axis, 1) for axis in range(1, tree.dim)]
    return np.concatenate([_widened(tree, far, reach - 1), *steps], axis=None)
