"""A side with a given discharge, against volumes, exact bores and critical flow."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import solving
from support.solving import rarely

import pbp
from pbp.equations.shallow_water import ShallowWater
from pbp.solver.boundaries.kinds.flow_rate import at_discharge

G = 9.81
WATER = {"system": "shallow-water"}


def fed(discharge, **keys):
    return {"kind": "flow-rate", "discharge": discharge, **keys}


def reach(inlet, depth, end, far_end="wall", length=100, cells=50, **equation):
    sides, water = {"x_lower": inlet, "x_upper": far_end}, {"depth": depth, "velocity": [0]}
    return solving.case(WATER | equation, [cells], water, end, box=(0, length), boundary=sides)


def gained(solver, name="depth"):
    books = solver.statistics()["totals"][name]
    return books["final"] - books["initial"]


def averages(solver):
    return np.moveaxis(solving.coefficients(solver)[..., 0], -1, 0)


def gain_of_speed(behind, depth):
    if behind > depth:
        return (behind - depth) * np.sqrt(G * (behind + depth) / (2 * behind * depth))
    return 2 * np.sqrt(G * behind) - 2 * np.sqrt(G * depth)


def test_a_river_brings_its_discharge_into_a_still_reach_behind_a_bore():
    solver = solving.solved(reach(fed(0.5), 1, 100, length=1000))
    assert gained(solver) == pytest.approx(50, rel=1e-9)
    behind = brentq(lambda h: h * gain_of_speed(h, 1) - 0.5, 1, 2)
    np.testing.assert_allclose(averages(solver)[0, :10], behind, rtol=1e-3)


@pytest.mark.parametrize("depth", [0, 1e-9, 1])
@pytest.mark.parametrize(
    "bed", [0, rarely("-0.05 * x"), rarely("0.05 * x + 2 * exp(-(x - 0.3)^2 / 0.01)")]
)
def test_a_flood_delivers_its_volume(depth, bed):
    solver = solving.solved(reach(fed("t * (20 - t) / 100"), depth, 20, bed=bed))
    assert gained(solver) == pytest.approx(40 / 3, rel=1e-8)
    assert solver.statistics()["minimum"]["depth"] >= 0


def test_water_enters_dry_land_at_the_critical_depth():
    solver = solving.solved(reach(fed(1), 0, 8, cells=400))
    fan = np.maximum(3 * G ** (1 / 3) - (np.arange(400) + 0.5) / 4 / 8, 0) ** 2 / (9 * G)
    np.testing.assert_allclose(averages(solver)[0], fan, atol=4e-3)


def test_a_supercritical_stream_keeps_its_depth_until_it_is_drowned():
    solver = solving.solved(reach(fed(1, depth=0.2), 0, 60, "outflow"))
    np.testing.assert_allclose(averages(solver).T, [[0.2, 1]] * 50, rtol=1e-6)
    drowned, plain = (solving.solved(reach(fed(1, **k), 2, 5)) for k in ({"depth": 0.2}, {}))
    np.testing.assert_allclose(averages(drowned), averages(plain), atol=1e-12)


def test_a_depth_may_vanish_where_nothing_enters():
    stage = "max(0, 1 - t / 10)"
    solver = solving.solved(reach(fed(f"{stage}^2", depth=f"0.2 * {stage}"), 0, 20))
    assert gained(solver) == pytest.approx(10 / 3, rel=1e-6)
    assert gained(solving.solved(reach(fed(-0.2, depth=0), 1, 20))) == pytest.approx(-4, rel=1e-9)


@pytest.mark.parametrize("bed", ["0.02 * x + 0.2 * sin(x / 3)", "1.5 - 0.03 * x"])
@pytest.mark.exhaustive
def test_no_discharge_leaves_a_lake_at_rest(bed):
    solver = solving.solved(reach(fed(0), "max(0, 1 - bed)", 50, bed=bed))
    assert abs(averages(solver)[1]).max() < 1e-13


@pytest.mark.exhaustive
def test_no_discharge_reflects_as_a_wall_does():
    hump = "1 + 0.1 * exp(-(x - 30)^2 / 100)"
    closed, wall = (averages(solving.solved(reach(side, hump, 15))) for side in (fed(0), "wall"))
    np.testing.assert_allclose(closed, wall, atol=1e-5)


def test_a_pump_draws_its_discharge_but_no_more_than_a_free_fall():
    assert gained(solving.solved(reach(fed(-0.2), 1, 20))) == pytest.approx(-4, rel=1e-9)
    ritter = 8 / 27 * np.sqrt(G)
    assert gained(solving.solved(reach(fed(-50), 1, 20))) == pytest.approx(-20 * ritter, rel=5e-3)


@pytest.mark.exhaustive
def test_a_pump_empties_a_pond():
    emptied = solving.solved(reach(fed(-50), "max(0, 1 - bed)", 200, bed="0.05 * x"))
    assert gained(emptied) == pytest.approx(-10, rel=1e-3)
    assert emptied.statistics()["minimum"]["depth"] >= 0


@pytest.mark.exhaustive
def test_any_side_delivers_a_profile_and_a_narrow_patch_with_their_dye():
    equation = {**WATER, "scalars": ["dye"], "bed": "0.1 * sin(5 * x) * cos(3 * y)"}
    water = {"depth": "max(0, -bed)", "velocity": [0, 0], "dye": 0}
    for axis, end in np.ndindex(2, 2):
        side, along = f"{'xy'[axis]}_{('lower', 'upper')[end]}", "yx"[axis]
        for inlet, rate, tolerance in [
            (fed(f"0.3 * t * {along}^2", dye=0.5), 0.05, 1e-8),
            (fed(0.2, dye=0.5, where=f"0.41 < {along} < 0.46"), 0.01, 1e-3),
        ]:
            sides = {"default": "wall", side: [inlet]}
            solver = solving.solved(solving.case(equation, [9, 9], water, 1, boundary=sides))
            assert gained(solver) == pytest.approx(rate, rel=tolerance)
            assert gained(solver, "dye_depth") == pytest.approx(gained(solver) / 2, rel=1e-6)


@pytest.mark.parametrize("scheme", [rarely({"preset": "paper"}), rarely({"flux": "hll"})])
def test_a_round_basin_fills_through_its_rim(scheme):
    keys = {"mesh": {"geometry": "axisymmetric"}, "scheme": scheme}
    water, rim = {"depth": 0, "velocity": [0]}, {"x_upper": fed(0.1)}
    solver = solving.solved(solving.case(WATER, [20], water, 1, boundary=rim, **keys))
    assert gained(solver) == pytest.approx(0.2 * np.pi, rel=1e-8)


def test_the_outer_state_lies_behind_the_exact_wave():
    random, water = np.random.default_rng(2), ShallowWater(1, gravity=G, bed=0.0)
    depth = 10 ** random.uniform(-8, 2, 1000)
    speed = random.normal(0, random.choice([1, 30], 1000)) * np.sqrt(G * depth)
    wanted = random.normal(0, 10 ** random.uniform(-3, 3, 1000)) * np.sqrt(G * depth**3)
    stream = np.cbrt(wanted**2 / G), wanted
    outer = at_discharge(water, [depth, depth * speed], stream, 0, -1.0)
    for h, v, q, behind, passed in zip(depth, speed, wanted, *outer, strict=True):
        assert max(q, -h * (abs(v) + np.sqrt(G * h))) <= passed <= max(q, 0)
        if passed == q:
            critical = np.cbrt(q * q / G)

            def excess(d, h=h, v=v, q=q):
                return d * (v + gain_of_speed(d, h)) - q

            low = max(critical, h if excess(h) < 0 else 0)
            exact = low if excess(low) >= 0 else brentq(excess, low, 1e9, xtol=1e-30, maxiter=999)
            assert behind == pytest.approx(exact, rel=1e-3, abs=1e-2 * h)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("flow-rate", "discharge: is missing"),
        (fed([0.5]), "discharge: is no vector here"),
        (fed(1, velocity=[1]), "velocity: this kind takes only the discharge and depth"),
        (fed(1, depth=0), "depth = 0 at x = 0 is not positive"),
        (fed("1 / x"), "discharge = inf at x = 0 is not finite"),
    ],
)
def test_an_unfit_side_is_refused(side, message):
    with pytest.raises(pbp.InputError, match=message):
        solving.started(reach(side, 1, 1))


def test_a_gas_has_no_discharge():
    with pytest.raises(pbp.InputError, match=r"only shallow water .* try reservoir"):
        solving.case(solving.EULER, [4], solving.gas(1, [0], 1), boundary={"default": fed(1)})
