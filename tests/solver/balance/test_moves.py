"""Any cuts, moved at any step, give the bits of one rank that computes every cell."""

import numpy as np
import pytest
from support import on_ranks, schemes, solving, stiff
from support.cutting import Job, random_partition
from support.solving import gas

import pbp
from pbp.simd import WIDTH
from pbp.solver.boundaries.fine_rules import Faces

CELLS = {1: [9 * WIDTH + 1], 2: [4 * WIDTH + 2, 13], 3: [2 * WIDTH + 1, 7, 6]}


def state(scheme, level, wind):
    if scheme.is_scalar:
        return {"u": level}
    if scheme.system == "water":
        return {"depth": level, "velocity": wind[: scheme.dim]}
    return gas(level, wind[: scheme.dim], f"100 * ({level})^3")


def sides(scheme, kind):
    wall = "outflow" if scheme.is_scalar else "wall"
    if kind != "mixed":
        return wall if kind == "wall" else kind
    where = "abs(y - 0.7 - 9*t) < 0.1" if scheme.dim > 1 else "t > 1e-4"
    inflow = {"kind": "inflow", "where": where, **state(scheme, "0.5 + 9*t", [30, 3, 1])}
    return {"default": "outflow", "x_lower": [inflow, {"kind": wall}]}


def blast_in_still_gas(scheme, kind, cells=None, **sections):
    inside = "+".join(f"({axis} - 0.15)^2" for axis in "xyz"[: scheme.dim]) + " < 0.02"
    wind = [1, -2, 0.5] if kind != "wall" else [0, 0, 0]
    initial = state(scheme, f"where({inside}, 1, 0.1)", wind)
    cells = cells or CELLS[scheme.dim]
    return scheme.case(cells, initial, boundary=sides(scheme, kind), **sections)


def assert_moves_change_no_bit(case, seed, steps=4, ranks=None):
    chance = np.random.default_rng(seed)
    ranks = ranks or int(chance.integers(2, 9))
    grid = [1] * (len(case.mesh.cells) - 1) + [ranks]
    if ranks > case.mesh.cells[-1]:
        grid = None
    job = Job(case.replace({"mesh.balance": True, "mesh.ranks": grid}), ranks)
    for _ in range(steps):
        job.move_to(random_partition(chance, case.mesh.cells, ranks))
        job.steps(1)
    with solving.every_cell_computed():
        job.outcome().assert_same_bits(on_ranks.outcome(case, steps))
    return job


@pytest.mark.parametrize(
    ("scheme", "kind"),
    [
        pytest.param(scheme, kind, marks=[pytest.mark.exhaustive] * bool((number + 2 * turn) % 6))
        for number, scheme in enumerate(schemes.COVERING)
        for turn, kind in enumerate(["periodic", "wall", "mixed"])
    ],
    ids=str,
)
def test_random_moves(scheme, kind):
    assert_moves_change_no_bit(blast_in_still_gas(scheme, kind), len(str(scheme) + kind), ranks=5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(60))
def test_more_random_moves(seed):
    scheme = schemes.COVERING[seed % len(schemes.COVERING)]
    kind = ["periodic", "wall", "mixed", "outflow"][np.random.default_rng(seed).integers(4)]
    assert_moves_change_no_bit(blast_in_still_gas(scheme, kind), seed, steps=10, ranks=2 + seed % 5)


@pytest.mark.parametrize("kind", ["periodic", "wall", "mixed"])
@pytest.mark.exhaustive
def test_a_mesh_that_is_thinner_than_the_stencil(kind):
    case = blast_in_still_gas(schemes.EULER_P3, kind, cells=[2 * WIDTH + 1, 2])
    assert_moves_change_no_bit(case, seed=1, ranks=2)


def test_steps_that_are_redone():
    case = blast_in_still_gas(schemes.SHARP_2D, "wall", time={"cfl": 30})
    assert assert_moves_change_no_bit(case, seed=2).outcome().rejected_steps


@pytest.mark.parametrize("seed", range(3))
def test_a_failure_names_the_same_cell(seed):
    sides = {"default": "outflow", "x_lower": {"kind": "inflow", **gas(5, [30, 0], 0.4)}}
    still = gas(1, [0, 0], 1e-3)
    case = schemes.SHARP_2D.case(CELLS[2], still, boundary=sides, bound_limiter=False)
    with pytest.raises(pbp.RunError) as alone:
        solving.steps(solving.started(case), 20)
    job = Job(case, 4)
    job.move_to(random_partition(np.random.default_rng(seed), CELLS[2], 4))
    with pytest.raises(pbp.RunError) as shared:
        job.steps(20)
    assert str(shared.value) == str(alone.value)


@pytest.mark.exhaustive
def test_a_stiff_source():
    assert_moves_change_no_bit(stiff.cloud(schemes.SHARP_1D, [157]), seed=3, steps=6)


@pytest.mark.parametrize("ranks", [7, pytest.param(64, marks=pytest.mark.exhaustive)])
def test_the_jet_moves_its_own_cuts(ranks):
    cells, steps = ([240, 120], 25) if ranks == 7 else ([480, 240], 150)
    jet = pbp.Case.read("mach2000").replace({"mesh.cells": cells})
    job = Job(jet, ranks).steps(steps)
    assert job.solvers[0].moves > 0
    job.outcome().assert_same_bits(on_ranks.outcome(jet, steps))


@pytest.mark.exhaustive
@pytest.mark.parametrize("ranks", range(2, 65))
def test_every_count_of_ranks(ranks, monkeypatch):
    monkeypatch.setattr("pbp.solver.balance.costs.move_seconds", lambda *_: 0.0)
    monkeypatch.setattr("pbp.solver.balance.costs.SEARCH_SECONDS", 0.0)
    jet = pbp.Case.read("mach2000").replace({"mesh.cells": [96, 64], "mesh.upper": [1, 0.4]})
    job = Job(jet, ranks).steps(6)
    assert job.solvers[0].moves > 0
    job.outcome().assert_same_bits(on_ranks.outcome(jet, 6))


def test_a_move_does_not_cut_the_faces_of_a_steady_inlet_again(monkeypatch):
    jet = pbp.Case.read("mach2000").replace({"mesh.cells": [32, 23]})
    alone, job = on_ranks.outcome(jet, 3), Job(jet, 4)
    monkeypatch.setattr(Faces, "samples", None)
    for seed in range(3):
        job.move_to(random_partition(np.random.default_rng(seed), (32, 23), 4))
        job.steps(1)
    assert any(solver.subdomain.work.patches.slots.any() for solver in job.solvers)
    job.outcome().assert_same_bits(alone)
