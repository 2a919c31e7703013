"""The cuts share the work evenly, keep to the bound on memory, and move only when it pays."""

import math

import numpy as np
import pytest
from support import schemes, solving
from support.cutting import Job, owners
from support.solving import gas

import pbp
from pbp.parallel.partition import LARGEST_SHARE, FirstCuts, in_batches
from pbp.simd import WIDTH
from pbp.solver.balance import costs, planner
from pbp.solver.balance.planner import Planner, RunLength
from pbp.solver.balance.work_map import Tiles, WakingFront
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme

LONG_RUN = RunLength(steps_taken=1000, steps_left=1e6, step_seconds=5e-6)
MESHES = [(40_000,), (1001, 500), (150, 90, 80)]


def ball(cells, centre, radius):
    """Which batches are awake."""
    axes = np.ix_(*((np.arange(n) + 0.5) / n for n in in_batches(cells)))
    return sum((x - centre) ** 2 for x in axes) < radius**2


def by_tile(tiles, per_batch):
    sums = per_batch.reshape(tiles.batches).astype(float)
    for axis, size in enumerate(tiles.size):
        sums = np.add.reduceat(sums, range(0, sums.shape[axis], size), axis)
    return sums


def plan(cells, ranks, awake, run=LONG_RUN, share=None, present=None):
    case = solving.case(solving.EULER, cells, gas(1, [0] * len(cells), 1))
    cuts, tiles = FirstCuts.of(case.mesh, ranks), Tiles(cells, ranks)
    cutter = Planner(Scheme(Problem(case)), tiles, share or cuts.largest_share)
    counts = by_tile(tiles, awake)
    return cutter.plan(present or cuts.partition(), counts, counts, 1000, run).partition


def batches_by_rank(partition, counted=None):
    ranks = owners(partition)[::WIDTH]
    return np.bincount(ranks.ravel(), None if counted is None else counted.ravel())


@pytest.mark.parametrize("ranks", [2, 7, 64])
@pytest.mark.parametrize("cells", MESHES, ids=str)
def test_the_busiest_block_has_little_more_than_its_share(cells, ranks):
    awake = ball(cells, 0.25, 0.4)
    partition = plan(cells, ranks, awake)
    assert not (partition.lower[:, 0] % WIDTH).any()
    extents = np.subtract(*partition.in_batches(WIDTH)[::-1])
    lanes = [WIDTH, 1, 1][: len(cells)]  # across x, a face batch serves so many batches
    faces = 2 * (extents.prod(axis=1, keepdims=True) / extents / lanes).sum(axis=1)
    work = batches_by_rank(partition, awake) + costs.FACE * faces
    # Some ranks hold only sleeping batches, and a cut may be off by one layer of a cube.
    idle = (~awake).sum() / (planner._AIM * LARGEST_SHARE * awake.size) * (ranks > LARGEST_SHARE)
    layer = (awake.sum() / ranks) ** (-1 / len(cells))
    assert work.max() < work.mean() * (1.02 + layer) / (1 - idle)


@pytest.mark.parametrize("share", [3, 5, LARGEST_SHARE])
@pytest.mark.parametrize("cells", MESHES, ids=str)
def test_no_block_outgrows_the_bound(cells, share):
    awake = ball(cells, 0.1, 0.15)
    most = share * math.ceil(awake.size / 64)
    assert batches_by_rank(plan(cells, 64, awake, share=share)).max() <= most


@pytest.mark.parametrize("cells", MESHES, ids=str)
def test_the_largest_blocks_stay_with_their_ranks(cells):
    before = plan(cells, 64, ball(cells, 0.1, 0.15))
    after = plan(cells, 64, ball(cells, 0.9, 0.15), present=before)
    old, new = (batches_by_rank(partition) for partition in (before, after))
    large = np.argsort(-old, kind="stable")[:3]
    assert new[large].tolist() == sorted(new)[:-4:-1]


@pytest.mark.parametrize("seed", range(20))
def test_every_rank_gets_cells_however_few_there_are(seed, monkeypatch):
    monkeypatch.setattr("pbp.solver.balance.costs.move_seconds", lambda *_: -math.inf)
    monkeypatch.setattr("pbp.solver.balance.costs.SLEEPING", 1e-9)
    chance = np.random.default_rng(seed)
    shape = chance.integers(2, 6, 1 + seed % 3).tolist()
    cells, ranks = (WIDTH * shape[0], *shape[1:]), math.prod(shape[seed % 2 :] or shape)
    awake = np.zeros(shape)
    awake.flat[chance.integers(awake.size)] = 1
    if partition := plan(cells, ranks, awake):
        assert len(batches_by_rank(partition)) == ranks
    else:
        assert not FirstCuts.of(solving.case(solving.BURGERS, cells, {"u": 0}).mesh, ranks).may_move


def test_nothing_moves_for_even_work_or_just_before_the_end():
    cells = (120 * WIDTH, 240)  # so that the first blocks are equal
    assert plan(cells, 64, ball(cells, 0, 9)) is None
    assert (
        plan(cells, 64, ball(cells, 0, 0.2), LONG_RUN._replace(steps_left=0.1, step_seconds=1e-6))
        is None
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_a_front_is_expected_to_keep_its_speed(axis):
    tiles = Tiles((256, 256), ranks=4)
    position = np.indices((256 // WIDTH, 256))[axis] * (WIDTH if axis == 0 else 1)
    front = WakingFront(tiles)
    front.observe(by_tile(tiles, position < 40), step=10)
    front.observe(by_tile(tiles, position < 64), step=20)
    expected = by_tile(tiles, (position >= 64) & (position < 112))
    assert front.waking_within(20) == pytest.approx(expected)


@pytest.mark.exhaustive
def test_an_even_flow_keeps_its_blocks():
    wave = schemes.SHARP_2D.case([64, 32], gas("2 + sin(2*pi*(x + y))", [1, 1], 1))
    assert Job(wave, 4).steps(20).solvers[0].moves == 0


@pytest.mark.parametrize(
    ("changes", "may_move"),
    [
        ({}, True),
        ({"mesh.ranks": [2, 2]}, False),
        ({"mesh.balance": False}, False),
        ({"mesh.balance": True, "mesh.ranks": [2, 2]}, True),
    ],
)
def test_blocks_stay_where_the_case_puts_them(changes, may_move):
    case = pbp.Case.read("mach2000").replace({"mesh.cells": [70, 30], **changes})
    cuts = FirstCuts.of(case.mesh, 4)
    assert cuts.may_move == may_move
    partition = cuts.partition()
    assert tuple((partition.upper - partition.lower).max(axis=0)) == cuts.largest_shape()
    if "mesh.ranks" in changes and not may_move:
        assert cuts.largest_shape() == (35, 15)
