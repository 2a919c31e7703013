"""Where boxes meet, against a map of each cell's rank."""

import numpy as np
import pytest
from support.cutting import owners, random_partition

from pbp.parallel.partition import Block, Partition


@pytest.mark.parametrize("seed", range(30))
def test_contacts_name_the_rank_beyond_every_face_once(seed):
    chance = np.random.default_rng(seed)
    cells = chance.integers(6, 12, 1 + seed % 3).tolist()
    periodic = (chance.random(len(cells)) < 0.5).tolist()
    partition = random_partition(chance, cells, chance.integers(1, 7), width=1)
    ranks = owners(partition)
    for side in range(2 * len(cells)):
        axis, end = divmod(side, 2)
        beyond = np.roll(ranks, 1 - 2 * end, axis)
        is_last = np.indices(cells)[axis] == end * (cells[axis] - 1)
        expected = np.where(is_last | (beyond != ranks), beyond, -2)
        expected[is_last & (not periodic[axis])] = -1
        found = np.full(cells, -2)
        for rank in range(len(partition.lower)):
            for contact in partition.contacts(rank, periodic):
                if contact.side == side:
                    assert (ranks[contact.cells.slices] == rank).all()
                    assert (found[contact.cells.slices] == -2).all()
                    found[contact.cells.slices] = -1 if contact.rank is None else contact.rank
        assert (found == expected).all()


def test_a_grid_has_the_equal_blocks():
    grid = Partition.grid((10, 7), (3, 2))
    blocks = [grid.block(rank) for rank in range(6)]
    assert [block.shape for block in blocks] == [(n, m) for n in (4, 3, 3) for m in (4, 3)]
    assert blocks[1] == Block(start=(0, 4), shape=(4, 3))
    assert blocks[4] == Block(start=(7, 0), shape=(3, 4))
