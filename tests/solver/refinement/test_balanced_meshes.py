"""The cuts follow a refined mesh, and change no bit of it."""

import numpy as np
import pytest
from support import schemes, solving
from support.cutting import random_partition
from support.refining import RefinedJob, fixed, random_tree, refined

from pbp.parallel.partition import LARGEST_SHARE, FirstCuts
from pbp.simd import WIDTH
from pbp.solver.storage.room import Room

SHARP = [schemes.SHARP_1D, schemes.SHARP_2D, solving.rarely(schemes.SHARP_3D)]
CELLS = {1: [256], 2: [32, 24], 3: [16, 8, 8]}


def corner_blast(scheme, cells=None):
    inside = " + ".join(f"{x}^2" for x in "xyz"[: scheme.dim]) + " < 0.04"
    initial = solving.gas(1, [0] * scheme.dim, f"where({inside}, 100, 1e-3)")
    return scheme.case(cells or CELLS[scheme.dim], initial, boundary="wall")


def batches(job):
    return np.array([len(solver.subdomain.state) for solver in job.solvers])


def unevenness(counts):
    return max(counts) / np.mean(counts)


def awake(job):
    return [np.count_nonzero(solver.subdomain.work.activity.levels) for solver in job.solvers]


@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_the_first_cuts_share_the_fine_cells(scheme):
    corner = " and ".join(f"{x} < 0.25" for x in "xyz"[: scheme.dim])
    case = fixed(corner_blast(scheme), 5 - scheme.dim, where=corner)
    assert unevenness(batches(RefinedJob(case.replace({"mesh.balance": False}), 6))) > 2.5
    job = RefinedJob(case, 6)
    assert unevenness(batches(job)) < 1.25
    assert not (job.solvers[0].subdomain.layout.partition.lower[:, 0] % WIDTH).any()


def test_the_cuts_follow_a_jet(monkeypatch):
    monkeypatch.setattr("pbp.solver.balance.costs.SEARCH_SECONDS", 1e-4)
    inlet = {"kind": "inflow", "where": "abs(y - 0.3) < 0.1", **solving.gas(1, [30, 0], 1)}
    sides = {"default": "outflow", "x_lower": [inlet]}
    case = refined(schemes.SHARP_2D.case([48, 32], solving.gas(1, [0, 0], 1), boundary=sides))
    alone, job = (RefinedJob(case, ranks).steps(90) for ranks in (1, 5))
    assert job.solvers[0].moves > 1
    assert unevenness(awake(job)) < 1.5
    assert (job.tree, job.digest(), job.records) == (alone.tree, alone.digest(), alone.records)


@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_any_cuts_give_the_same_bits_even_if_a_rank_has_no_leaf(scheme):
    case = fixed(corner_blast(scheme, [16, 4, 3][: scheme.dim]), 3 if scheme.dim < 3 else 2)
    alone, job = RefinedJob(case, 1), RefinedJob(case, 7)
    chance, cells, fewest = np.random.default_rng(3), job.solvers[0].problem.mesh.cells, []
    for _ in range(4):
        tree = random_tree(chance, job.tree)
        with_mesh, after = (random_partition(chance, cells, 7) for _ in range(2))
        alone.refine_to(tree).steps(2)
        job.on_each(lambda solver, new=(tree, with_mesh): solver.refine_to(*new))
        fewest.append(batches(job.steps(1)).min())
        job.move_to(after)
        fewest.append(batches(job.steps(1)).min())
    assert 0 in fewest
    assert (job.digest(), job.records) == (alone.digest(), alone.records)


def test_there_may_be_more_ranks_than_batches_on_the_first_level():
    case = fixed(corner_blast(schemes.SHARP_1D, [2 * WIDTH]), 5, where="x < 0.4")
    assert not FirstCuts.of(case.mesh, 4).may_move
    assert unevenness(batches(RefinedJob(case, 4))) < 1.5


def still_gas_and_a_fine_corner(ranks):
    still = schemes.SHARP_2D.case([64, 32], solving.gas(1, [0, 0], 1), boundary="wall")
    job = RefinedJob(fixed(still, 3), ranks).steps(1)
    return job, job.tree.splitting(job.tree.tile(2, np.mgrid[:32, :16].reshape(2, -1)))


def test_a_mesh_that_is_too_large_for_one_rank_is_shared_out():
    job, fine = still_gas_and_a_fine_corner(4)
    most = 0.4 * fine.cell_count() / WIDTH
    for rank, solver in enumerate(job.solvers):
        solver.problem.room = Room(1e9, [rank], *[1e9 * most] * 3)
    assert batches(job.refine_to(fine)).max() <= most


def test_a_block_that_outgrows_its_share_is_cut_though_it_sleeps():
    job, fine = still_gas_and_a_fine_corner(32)
    assert unevenness(batches(job.refine_to(fine))) > LARGEST_SHARE
    for solver in job.solvers:
        solver.mesher.balancer.begin(0, 0)
    job.on_each(lambda solver: solver.mesher.balance())
    assert unevenness(batches(job)) < LARGEST_SHARE
