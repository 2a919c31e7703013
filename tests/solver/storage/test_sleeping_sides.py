"""Batches on a block's sides sleep too, and wake for whatever comes through those sides."""

import pytest
from support import on_ranks, schemes, solving
from support.cutting import Job
from support.solving import gas

from pbp.simd import WIDTH

SCHEMES = [schemes.SHARP_1D, schemes.SHARP_2D, schemes.SHARP_3D, schemes.EULER_2D]
each_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=str)


def box(scheme):
    return [5 * WIDTH + 1, 6, 5][: scheme.dim]


@each_scheme
def test_a_stream_sleeps_and_its_fluxes_are_booked(scheme):
    velocity = [0.5, -2, 3][: scheme.dim]
    case = scheme.case(box(scheme), gas(2, velocity, 1), end=0.01, boundary="outflow")
    solver = solving.solved(case)
    assert solver.subdomain.work.activity.levels.nonzero()[0].tolist() == [0]
    totals = solver.statistics()["totals"]
    for axis, speed in zip("xyz", velocity, strict=False):
        mass, push = 0.01 * 2 * speed, 0.01 * (2 * speed**2 + 1)
        assert totals["density"]["sides"][f"{axis}_lower"] == pytest.approx(mass)
        assert totals[f"momentum_{axis}"]["sides"][f"{axis}_upper"] == pytest.approx(-push)


@pytest.mark.parametrize("side", range(6))
@pytest.mark.parametrize("cause", ["wall", "late inflow"])
def test_a_side_wakes_the_gas_behind_it(side, cause):
    scheme, name = schemes.SHARP_3D, f"{'xyz'[side // 2]}_{('lower', 'upper')[side % 2]}"
    patch = "wall"
    if cause == "late inflow":
        patch = {"kind": "inflow", **gas(1, [1, 1, 1], "where(t > 1e-3, 5, 1)")}
    case = scheme.case(
        box(scheme), gas(1, [1, 1, 1], 1), 0.1, boundary={"default": "outflow", name: patch}
    )
    skipping = on_ranks.outcome(case, 11)
    assert skipping.records[-1].maximum["pressure"] != skipping.records[0].maximum["pressure"]
    with solving.every_cell_computed():
        skipping.assert_same_bits(on_ranks.outcome(case, 11))


@each_scheme
def test_a_block_sleeps_until_a_wave_comes_from_another(scheme):
    initial = gas(1, [0] * scheme.dim, "where(x < 0.1, 100, 1)")
    case = scheme.case([10 * WIDTH, 3, 2][: scheme.dim], initial, end=0.06, boundary="wall")
    job = Job(case.replace({"mesh.ranks": [2, 1, 1][: scheme.dim]}), 2)
    levels = job.steps(1).solvers[1].subdomain.work.activity.levels
    assert levels.nonzero()[0].tolist() == [0]
    job.steps()
    assert levels.sum() > 2
    with solving.every_cell_computed():
        job.outcome().assert_same_bits(on_ranks.outcome(case, len(job.records) - 1))
