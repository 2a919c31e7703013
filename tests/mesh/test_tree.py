"""Trees against arrays that have the level of each cell of the finest mesh."""

import itertools

import numpy as np
import pytest

from pbp.mesh.tree import TILE, Tree

LEVELS = 3
SHAPES = [[1], [8], [21], [3, 1], [13, 4], [17, 2], [9, 2, 3]]

pytestmark = [
    pytest.mark.parametrize("cells", SHAPES, ids=str),
    pytest.mark.parametrize("first_periodic", [0, 1, 3]),
]


@pytest.fixture
def root(cells, first_periodic):
    return Tree(cells, LEVELS, [axis >= first_periodic for axis in range(len(cells))])


def split_down_to(painted, level, cell):
    """Paint the tile of this cell, and each coarser one around it, as split."""
    for own in range(level + 1):
        width, (x, *others) = 1 << (LEVELS - own), (index >> (level - own) for index in cell)
        spans = [(x // TILE * TILE, TILE), *((index, 1) for index in others)]
        box = tuple(slice(first * width, (first + count) * width) for first, count in spans)
        painted[box] = np.maximum(painted[box], own + 1)


def painted_from(tree, tiles):
    painted = np.zeros([n << LEVELS for n in tree.cells], dtype=int)
    levels, cells = tree.place(tiles)
    for level, *cell in zip(levels, *cells, strict=True):
        split_down_to(painted, level, cell)
    return painted


def too_coarse(painted, periodic):
    """The cells with a neighbour that is finer by two levels or more."""
    found = np.zeros(painted.shape, dtype=bool)
    for axis, shift in itertools.product(range(painted.ndim), (-1, 1)):
        beside = np.roll(painted, shift, axis)
        if not periodic[axis]:
            np.moveaxis(beside, axis, 0)[min(shift, 0)] = 0
        found |= beside > painted + 1
    return np.argwhere(found)


def random_tiles(chance, tree, count=4):
    levels = chance.integers(LEVELS, size=count)
    places = [chance.integers(-1, (n << levels) + 1).clip(0, (n << levels) - 1) for n in tree.cells]
    return tree.tile(levels, places)


def test_splitting_adds_just_what_the_balance_needs(root):
    for seed in range(6):
        tiles = random_tiles(np.random.default_rng(seed), root)
        painted = painted_from(root, tiles)
        while len(cells := too_coarse(painted, root.periodic)):
            level = painted[tuple(cells[0])]
            split_down_to(painted, level, cells[0] >> (LEVELS - level))
        tree = root.splitting(tiles)
        assert np.array_equal(tree.level_at(LEVELS, np.indices(painted.shape)), painted)
        assert np.array_equal(painted_from(root, tree.splits), painted)
        assert (np.diff(tree.splits) > 0).all()
        assert tree.cell_count() == (0.5 ** (root.dim * (LEVELS - painted))).sum()


def test_each_move_towards_another_tree_changes_a_cell_by_one_level_at_most(root):
    chance = np.random.default_rng(0)
    for count in (4, 4, 0, 4, 4):
        target, moves = root.splitting(random_tiles(chance, root, count)), 0
        wanted = painted_from(root, target.splits)
        while root != target:
            before, root = painted_from(root, root.splits), root.towards(target)
            after, moves = painted_from(root, root.splits), moves + 1
            assert np.array_equal(root.level_at(LEVELS, np.indices(after.shape)), after)
            assert (((after - before) * (wanted - before) > 0) | (after == before)).all()
            assert abs(after - before).max() == 1
            assert moves <= LEVELS


def test_the_children_of_all_tiles_are_the_tiles_of_the_next_level(root):
    coarse, fine = (
        np.unique(root.tile(level, np.indices([n << level for n in root.cells])))
        for level in (1, 2)
    )
    children, exist = root.children(coarse)
    assert np.array_equal(np.sort(children[exist]), fine)
    assert np.array_equal(root.parents(children[exist]), coarse[exist.nonzero()[0]])
