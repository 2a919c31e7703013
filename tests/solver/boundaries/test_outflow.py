"""What is steady at the start stays so at an outflow side, and waves still leave."""

import numpy as np
import pytest
from support import on_ranks, solving
from support.cutting import Job, random_partition
from support.solving import EULER, gas, rarely

import pbp

MHD = {"system": "mhd"}
MANNING = "where(depth > 0, -gravity * 0.03^2 * velocity_{0} * abs(velocity_{0}) / depth^(1/3), 0)"


def plasma(velocity, pressure, field):
    return {**gas(1, velocity, pressure), "magnetic_field": field}


def fastest(solver):
    u = solving.coefficients(solver)[..., 0]
    return abs(u[..., 1 : 1 + solver.scheme.dim] / u[..., :1]).max()


def atmosphere(pull, cells, end, velocity=0, scale_heights=3, **sections):
    """Isothermal, under gravity of unit strength, with no equilibrium given."""
    profile = "exp(" + " + ".join(f"{g} * {x}" for g, x in zip(pull, "xyz", strict=False)) + ")"
    sections = {"gravity": {"acceleration": pull}, "boundary": "outflow"} | sections
    initial = gas(profile, [velocity] * len(pull), profile)
    return solving.case(EULER, cells, initial, end, box=(0, scale_heights), **sections)


@pytest.mark.parametrize(
    ("pull", "cells"),
    [([-1], [20]), ([1], [20]), rarely([0.6, -0.8], [12, 12]), rarely([0, 0, -1], [2, 2, 20])],
)
def test_an_atmosphere_rests_between_open_sides(pull, cells):
    solver = solving.solved(atmosphere(pull, cells, 20))
    mass = solver.statistics()["totals"]["density"]
    assert fastest(solver) < 1e-4
    assert mass["final"] == pytest.approx(mass["initial"], rel=1e-4)


@pytest.mark.exhaustive
def test_so_it_does_if_gravity_is_a_source():
    source = {"momentum": ["-density"], "energy": "-momentum_x"}
    initial, sides = gas("exp(-x)", [0], "exp(-x)"), {"x_lower": "wall", "x_upper": "outflow"}
    case = solving.case(EULER, [20], initial, 20, box=(0, 3), boundary=sides, source=source)
    assert fastest(solving.solved(case)) < 1e-5


def test_a_polytrope_rests_though_its_top_is_barely_resolved():
    initial = gas("(1 - x/4)^4", [0], "0.8 * (1 - x/4)^5")
    case = atmosphere([-1], [20], 50).replace({"initial": initial})
    assert fastest(solving.solved(case)) < 1e-4


def test_an_atmosphere_from_arrays_settles():
    profile = np.exp(-0.15 * (np.arange(20) + 0.5))
    case = atmosphere([-1], [20], 50).replace({"initial": gas(profile, [0], profile)})
    assert fastest(solving.solved(case)) < 5e-3


@pytest.mark.parametrize("velocity", ["0.01 * exp(-30 * (x - 1.5)^2)", "0.01 * sin(5*x)"])
def test_sound_leaves_an_atmosphere(velocity):
    assert fastest(solving.solved(atmosphere([-1], [60], 20, velocity))) < 1e-5


@pytest.mark.parametrize("place", [0, 0.95, 1])
def test_a_pulse_that_starts_on_the_side_is_not_kept_there(place):
    bump = f"1 + 1e-3 * exp(-100 * (x - {place})^2)"
    solver = solving.solved(solving.case(EULER, [50], gas(1, [0], bump), 5, boundary="outflow"))
    pressure = solving.gas_averages(solver)[2]
    assert np.ptp(pressure) < 1e-7
    assert abs(pressure - 1).max() < 1e-3


def test_a_uniform_gas_falls_freely():
    case = atmosphere([-1], [10], 1).replace({"initial": gas(1, [0], 1)})
    np.testing.assert_allclose(solving.gas_averages(solving.solved(case))[1], -1, rtol=1e-12)


def vortex():
    swirl = "2.5 / pi * exp((1 - x^2 - y^2) / 2)"
    heat = f"(1 - ({swirl})^2 / 7)"
    return gas(f"{heat}^2.5", [f"-y * {swirl}", f"x * {swirl}"], f"{heat}^3.5")


@pytest.mark.parametrize(
    ("equation", "initial", "box", "error"),
    [
        (EULER, gas(1, ["y", 0], 1), (0, 1), 1e-12),
        (EULER, vortex(), ([-1, -1.5], [2, 1.5]), 2e-3),
        (MHD, plasma([0, 0, 0], 0.1, ["y", "x", 0]), (-0.5, 0.5), 1e-12),
        (MHD, plasma([0, 0, 0], "0.1 + 0.5 / cosh(3*y)^2", ["tanh(3*y)", 0, 0]), (-0.5, 0.5), 1e-4),
    ],
    ids=["shear", "vortex", "x-point", "current sheet"],
)
def test_a_steady_flow_stays(equation, initial, box, error):
    solver = solving.started(
        solving.case(equation, [16, 16], initial, 3, box=box, boundary="outflow")
    )
    first = solving.coefficients(solver)[..., 0]
    solving.steps(solver)
    np.testing.assert_allclose(solving.coefficients(solver)[..., 0], first, rtol=0, atol=error)


@pytest.mark.exhaustive
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("depth", "speed"), [(1, 1), (0, 0), (0.5, 0)])
def test_a_river_settles_at_mannings_depth(direction, depth, speed):
    """On the slope 0.001, friction bears the weight of a depth of 1 at this velocity."""
    velocity = direction * 0.001**0.5 / 0.03
    inlet, outlet = ["x_lower", "x_upper"][::direction]
    case = solving.case(
        {"system": "shallow-water", "bed": f"-{direction} * x / 1000"},
        [20],
        {"depth": depth, "velocity": [speed * velocity]},
        2e4,
        box=(0, 1000),
        boundary={inlet: {"kind": "inflow", "depth": 1, "velocity": [velocity]}, outlet: "outflow"},
        source={"discharge": [MANNING.format("x")]},
    )
    np.testing.assert_allclose(solving.coefficients(solving.solved(case))[:, 0, 0], 1, rtol=1e-6)


def test_a_restart_and_a_move_keep_the_surroundings():
    case = atmosphere([-1], [40], 1, velocity="0.1 * sin(5*x)")
    solving.assert_resuming_changes_no_bit(case, 4)
    swirl = solving.case(EULER, [18, 9], vortex(), box=(-1, 2), boundary="outflow")
    job = Job(swirl.replace({"mesh.balance": True, "mesh.ranks": [1, 3]}), 3)
    job.move_to(random_partition(np.random.default_rng(0), [18, 9], 3))
    job.steps(3)
    job.outcome().assert_same_bits(on_ranks.outcome(swirl, 3))


def test_a_side_that_a_restart_opens_keeps_the_atmosphere(tmp_path):
    pbp.run(atmosphere([-1], [20], 1, boundary="wall"), tmp_path, quiet=True)
    result = pbp.run(atmosphere([-1], [20], 20), tmp_path, restart=True, quiet=True)
    assert abs(result.state.average("velocity_x")).max() < 1e-4
