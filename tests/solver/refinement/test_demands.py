"""The tiles that cells ask for, which must not depend on how they are put in batches."""

import numpy as np
import pytest
from support.refining import random_tree

from pbp.mesh.tree import TILE, Tree
from pbp.solver.refinement import demands
from pbp.solver.storage.connectivity import BATCH, Sizes


def listed(tree, level, cells, wishes, width, reach):
    """For whole tiles, whose cells are indexed [tile, lane]."""
    keys = tree.key(level, cells)[:, ::width].ravel()
    batches = np.zeros(len(keys), BATCH).view(np.recarray)
    batches.first_cell[:, :2] = np.transpose(tree.place(keys)[1])
    strides = (*tree.strides, tree.strides[-1])
    sizes = Sizes(2, tree.levels, 0, (*tree.cells, 1), (*tree.periodic, 0), strides, 0, 0, 0)
    tiles = np.empty(demands.MOST_TILES * wishes.size, dtype=np.int64)
    count = demands.list_demands(sizes, keys, batches, wishes.reshape(-1, width), reach, tiles)
    return np.unique(tiles[:count])


@pytest.mark.parametrize("width", [4, 8])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("reach", [0, 1, 4])
def test_each_cell_asks_for_the_tiles_within_its_reach(monkeypatch, width, periodic, reach):
    monkeypatch.setattr(demands, "WIDTH", width)
    monkeypatch.setattr(demands, "key_of", demands.key_of.py_func)  # only kernels can call it
    chance = np.random.default_rng(0)
    for _ in range(10):
        tree = random_tree(chance, Tree([24, 5], 3, [periodic] * 2))
        tiles = chance.choice(tree.children(tree.splits)[0].ravel(), 4)
        level, (x, y) = tree.place(np.add.outer(tiles, np.arange(TILE)))
        wishes = chance.choice(4, level.shape, p=[0.7, 0.1, 0.1, 0.1])
        found = listed(tree, level, [x, y], wishes, width, reach)

        level, x, y, wishes = (each[wishes > 0] for each in (level, x, y, wishes))
        split = np.minimum(wishes - 1, level)
        x, count = (x >> (level - split)) + np.arange(-reach, reach + 1)[:, None], 24 << split
        x = x % count if periodic else x.clip(0, count - 1)
        assert np.array_equal(found, np.unique(tree.tile(split, [x, y >> (level - split)])))
