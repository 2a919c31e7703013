"""Sleeping batches travel as constants, into memory that may hold other ones."""

import numpy as np
import pytest
from support import schemes, solving
from support.cutting import Job, random_partition

from pbp.parallel.partition import Partition
from pbp.simd import WIDTH
from pbp.solver.storage.batch import ASLEEP
from pbp.studies.bench.simulated import Rank

CELLS = {1: [40 * WIDTH + 1], 2: [9 * WIDTH + 2, 20], 3: [4 * WIDTH + 1, 9, 12]}
SCHEMES = [schemes.SHARP_1D, schemes.SHARP_2D, schemes.SHARP_3D]


def two_layers(scheme):
    """Their states differ in the energy alone."""
    pressure = f"where({'xyz'[scheme.dim - 1]} < 0.5, 1, 2)"
    initial = solving.gas(1, [-1] * scheme.dim, pressure)
    return scheme.case(CELLS[scheme.dim], initial, boundary="outflow")


@pytest.mark.parametrize("must_grow", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_every_register_has_the_state_after_a_move(scheme, must_grow, monkeypatch):
    if must_grow:
        monkeypatch.setattr("pbp.solver.storage.footprint._MOST_RESERVED", 0)
    job, chance = Job(two_layers(scheme), 4), np.random.default_rng(scheme.dim)
    before = job.outcome()
    for _ in range(8):
        for solver in job.solvers:
            subdomain = solver.subdomain
            is_spare = np.arange(WIDTH) >= subdomain.work.batches["filled_lanes"][:, None]
            for register in subdomain.registers:
                np.copyto(register, 7.0, where=is_spare[:, None, None])
        job.move_to(random_partition(chance, CELLS[scheme.dim], 4))
        assert job.outcome().digest == before.digest
        assert any((each.subdomain.work.activity.levels == ASLEEP).any() for each in job.solvers)
        for solver in job.solvers:
            state, *others = solver.subdomain.registers
            assert all(np.array_equal(state, other) for other in others)


def test_sleeping_gas_is_a_small_load(monkeypatch):
    cells, sent, send = [32 * WIDTH, 200], [], Rank.send
    job = Job(schemes.SHARP_2D.case(cells, solving.gas(1, [0, 0], 1), boundary="wall"), 2)
    first = job.solvers[0].subdomain.layout.partition

    def counting(rank, requests):
        sent.extend(each.values.nbytes for each in requests if each.sends)
        send(rank, requests)

    monkeypatch.setattr(Rank, "send", counting)
    job.move_to(Partition(first.lower[::-1], first.upper[::-1]))
    assert 0 < sum(sent) < sum(solver.subdomain.state.nbytes for solver in job.solvers) / 10
