"""Water over a bed, and dry land."""

import numpy as np
import pytest
from support import solving
from support.solving import rarely

import pbp

ISLAND = "max(0, 0.25 - 5 * (x - 0.5)^2)"


def water(bed, cells, depth, end, velocity=0, boundary="wall", **keys):
    initial = {"depth": depth, "velocity": [velocity] * len(cells)}
    equation = {"system": "shallow-water", "bed": bed}
    return solving.case(equation, cells, initial, end, boundary=boundary, **keys)


def fastest(records):
    return max(max(record.wave_speeds) for record in records)


@pytest.mark.parametrize(
    ("bed", "level", "cells", "box"),
    [
        (ISLAND, 0.2, [200], (0, 1)),  # the shores are faces
        (ISLAND, 0.2, [53], (0, 1)),
        ("x^2", 0.5, [100], (-1, 1)),
        ("1000 + sin(9*x) + (x > 0.37)", 1001.2, [31], (0, 1)),
        ("0.1 * (x^2 + y^2) + 0.05 * sin(3*x)", 0.15, [19, 14], (-2, 2)),
    ],
)
@pytest.mark.parametrize("sides", ["wall", "outflow", "exact"])
def test_a_lake_stays_at_rest_wherever_its_shores_lie(bed, level, cells, box, sides):
    lake = {"depth": f"max(0, {level} - bed)", "velocity": [0] * len(cells)}
    solver = solving.started(water(bed, cells, lake["depth"], 1, 0, sides, box=box, exact=lake))
    before = solving.coefficients(solver)
    solving.steps(solver)
    np.testing.assert_allclose(solving.coefficients(solver), before, atol=2e-14 * level, rtol=0)
    assert solver.errors()["depth"]["l1"] < 0.02 * before[..., 0, 0].max()


def test_a_faint_ripple_on_a_lake_with_shores_does_not_grow():
    ripple = "max(0, 0.5 - bed + 1e-8 * exp(-100 * x^2))"
    solver = solving.solved(water("x^2", [41], ripple, 20, box=(-1, 1)))
    assert abs(solving.coefficients(solver)[:, 1]).max() < 1e-7


@pytest.mark.parametrize(("swell", "current"), [(1e-6, 0), (0, 1e-6)])
@pytest.mark.parametrize("cells", [[41], [19, 14]])
def test_a_faint_disturbance_that_reaches_the_shores_stays_faint(cells, swell, current):
    bowl = " + ".join(f"{axis}^2" for axis in "xy"[: len(cells)])
    depth = f"max(0, 0.5 - bed + {swell} * cos(x))"
    solver = solving.solved(water(bowl, cells, depth, 0.4, current, box=(-1, 1)))
    assert 1e-8 < abs(solving.coefficients(solver)[..., 1:, 0]).max() < 1e-6


MANNING = "where(depth > 0, -gravity * 0.03^2 * velocity_x * abs(velocity_x) / depth^(1/3), 0)"


def river(outlet, depth):
    """On the slope 0.001, friction bears the weight of a depth of 1 at this speed."""
    stream = {"depth": 1, "velocity": [0.001**0.5 / 0.03]}
    sides = {"x_lower": {"kind": "inflow", **stream}, "x_upper": {"kind": outlet}}
    sides["x_upper"] |= stream if outlet == "far-field" else {}
    keys = {"box": (0, 1000), "source": {"discharge": [MANNING]}}
    solver = solving.solved(water("-x/1000", [20], depth, 2e4, *stream["velocity"], sides, **keys))
    solver.audit()
    return solver


@pytest.mark.exhaustive
def test_a_river_floods_its_dry_bed_and_settles_at_mannings_depth():
    solver = river("far-field", depth=0)
    np.testing.assert_allclose(solving.coefficients(solver)[:, 0, 0], 1, rtol=1e-6)
    assert solver.warnings == []


@pytest.mark.exhaustive
def test_a_river_that_an_outflow_side_dams_is_warned_of():
    (warning,) = river("outflow", depth=1).warnings
    assert "x_upper" in warning
    assert "far-field" in warning


def test_a_drop_between_the_samples_of_a_lake_is_kept():
    lakes = [f"1 - bed + {height} * (abs(x - 0.512) < 0.5e-4)" for height in (0, 1e3)]
    plain, with_drop = (solving.started(water("x^2/2", [10], lake, 1)) for lake in lakes)
    assert with_drop.record.totals["depth"] - plain.record.totals["depth"] == pytest.approx(0.1)


@pytest.mark.parametrize("degree", [2, rarely(1), rarely(3)])
def test_a_steady_stream_over_a_bed_converges_at_the_design_order(degree):
    """The bed is that on which Bernoulli's law gives this depth, for the discharge 1."""
    depth = "(1 + sin(2*pi*x) / 5)"
    exact = {"depth": depth, "velocity": [f"1 / {depth}"]}
    bed, scheme = f"-{depth} - 1 / (2 * gravity * {depth}^2)", {"degree": degree}

    def case_with(cells):
        return water(
            bed, [cells], depth, 0.3, f"1 / {depth}", "periodic", exact=exact, scheme=scheme
        )

    assert solving.order(case_with, "depth", 40) > degree + 0.85


def test_ritters_dam_break_converges_and_nothing_outruns_its_tip():
    on_dry_land = ["equation.system=shallow-water", "constants.film=0"]
    errors = []
    for cells in (120, 480):
        case = pbp.Case.read("shallow_water", [*on_dry_land, f"mesh.cells={cells}"])
        solver = solving.started(case)
        assert fastest(solving.steps(solver)) < 2 * 9.81**0.5
        assert solver.statistics()["minimum"]["depth"] == 0
        assert solver.record.totals["discharge_x"] == pytest.approx(9.81 / 2, rel=1e-6)
        errors.append(solver.errors()["depth"]["l1"])
    assert errors[1] < errors[0] / 3.8 < 5e-4


def test_thackers_bowl_converges_and_its_films_do_not_set_the_step():
    errors = []
    for cells in (20, 40):
        solver = solving.started(pbp.Case.read("thacker", [f"mesh.cells=[{cells},{cells}]"]))
        records = solving.steps(solver)
        found = solver.statistics()
        assert found["minimum"]["depth"] == found["rejected_steps"] == 0
        assert max(found["conservation_error"].values()) < 1e-14
        errors.append(solver.errors()["depth"]["l1"])
    assert errors[1] < errors[0] / 2**1.5 < 5e-4
    assert fastest(records) < 1.5 * (0.1 * 9.81) ** 0.5 * (1 + 0.5**0.5)  # the exact one's


@pytest.mark.parametrize("seed", range(12))
def test_puddles_on_rough_ground_keep_their_water_and_their_energy_bounds_their_speed(seed):
    chance = np.random.default_rng(seed)
    waves = [f"sin({k}*x + {phase})" for k, phase in chance.uniform(5, 60, (4, 2))]
    scale, speed = 10 ** chance.uniform(-4, 0), chance.uniform(0, 5)
    bed = f"0.3 * {waves[0]} + 0.2 * ({waves[1]} > 0)"
    case = water(bed, [50], f"{scale} * max(0, {waves[2]})", 0.5, f"{speed} * {waves[3]}")
    solver = solving.started(case)
    volume, records = solver.record.totals["depth"], solving.steps(solver)
    assert solver.statistics()["minimum"]["depth"] >= 0
    assert records[-1].totals["depth"] == pytest.approx(volume, rel=1e-13)
    assert fastest(records) < 2 * (speed + (2 * 9.81 * (0.8 + scale)) ** 0.5)
