"""Passive scalars, and a scalar law in a given flow."""

import numpy as np
import pytest
from support import riemann, solving
from support.solving import EULER, gas, rarely

import pbp

DYED = EULER | {"scalars": ["dye"]}


def fractions(solver):
    averages = solving.coefficients(solver)[..., 0]
    return averages[..., -1] / averages[..., 0]


def test_dye_in_sods_tube_stays_a_fraction_changes_no_bit_and_marks_the_contact():
    tube = gas("where(x < 0.5, 1, 0.125)", [0], "where(x < 0.5, 1, 0.1)") | {"dye": "x > 0.5"}
    solver = solving.solved(solving.case(DYED, [100], tube, 0.2, boundary="outflow"))
    dye, found = fractions(solver), solver.statistics()
    assert -1e-14 <= found["minimum"]["dye"] <= dye.min() + 1e-14
    assert dye.max() - 1e-14 <= found["maximum"]["dye"] <= 1 + 1e-14
    undyed = {key: value for key, value in tube.items() if key != "dye"}
    plain = solving.solved(solving.case(EULER, [100], undyed, 0.2, boundary="outflow"))
    np.testing.assert_array_equal(solving.coefficients(solver)[:, :-1], solving.coefficients(plain))
    speed = riemann.star_states((1, 0, 1), (0.125, 0, 0.1), 1.4)[0][1]
    assert 1 - dye.mean() == pytest.approx(0.5 + 0.2 * speed, abs=0.005)
    assert np.sum(abs(dye - 0.5) < 0.45) <= 4


@pytest.mark.parametrize("degree", [2, rarely(1), rarely(3)])
def test_a_smooth_fraction_converges_at_the_design_order(degree):
    exact = gas("1 + sin(2*pi*(x - t)) / 5", [1], 1) | {"dye": "0.5 + 0.4 * cos(2*pi*(x - t))"}

    def case_with(cells):
        return solving.case(DYED, [cells], exact, 0.5, exact=exact, scheme={"degree": degree})

    assert solving.order(case_with, "dye", 40) > degree + 0.95


@pytest.mark.exhaustive
def test_fractions_that_add_up_to_1_go_on_doing_so():
    parts = {"a": "x < 0.3", "b": "(x > 0.3) * x^2", "c": "(x > 0.3) * (1 - x^2)"}
    tube = gas("where(x < 0.5, 1, 1e-3)", [0], "where(x < 0.5, 100, 1e-4)") | parts
    case = solving.case(EULER | {"scalars": [*parts]}, [100], tube, 0.05, boundary="outflow")
    series = solving.coefficients(solving.solved(case))
    np.testing.assert_allclose(series[:, 3:].sum(axis=1), series[:, 0], atol=1e-12, rtol=0)


def jets(name, inside, outside):
    """With these fractions of dye, and without any."""
    case = pbp.Case.read(name, ["mesh.cells=[60,30]"])
    keys = ["equation.scalars", "boundary.x_lower[0].dye", "initial.dye"]
    dyed = case.replace(dict(zip(keys, [["dye"], inside, outside], strict=True)))
    return solving.solved(dyed), dyed.replace(dict.fromkeys(keys))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["round_jet", "mach2000"])
def test_a_uniform_fraction_stays_so_in_the_mach_2000_jet(name):
    solver, _ = jets(name, 0.3, 0.3)
    np.testing.assert_allclose(fractions(solver), 0.3, rtol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["round_jet", "mach2000"])
def test_dye_changes_no_bit_of_the_jet(name):
    dyed, plain = jets(name, 1, 0)
    flow = solving.coefficients(solving.solved(plain))
    np.testing.assert_array_equal(solving.coefficients(dyed)[..., :-1, :], flow)
    assert abs(fractions(dyed) - 0.5).max() <= 0.5 + 1e-13


def turning(cells, u, **keys):
    return pbp.Case.read("rotating_disc").replace(
        {"mesh.cells": [cells] * 2, "constants.disc": u, "constants.slot": None, **keys}
    )


def test_a_disc_returns_after_a_turn_within_its_bounds():
    disc = "hypot(start_x - 0.45, start_y) < 0.25"
    solver = solving.started(turning(48, disc, **{"boundary.default": "outflow"}))
    before = solving.coefficients(solver)[..., 0, 0]
    solving.steps(solver)
    after, found = solving.coefficients(solver)[..., 0, 0], solver.statistics()
    assert -1e-15 <= found["minimum"]["u"] < found["maximum"]["u"] <= 1 + 1e-15
    assert after.max() > 0.99
    assert abs(after - before).sum() < 0.25 * before.sum()
    cells = np.indices(after.shape)
    centres = [(cells * u).sum(axis=(1, 2)) / u.sum() for u in (before, after)]
    np.testing.assert_allclose(*centres, atol=0.05)
    assert not solver.warnings


def test_a_hump_turns_at_the_design_order():
    hump = "exp(-50 * ((start_x - 0.3)^2 + start_y^2))"  # 2e-11 at the sides
    keys = {"time.end": 0.5, "equation.bounds": [-1, 2]}
    assert solving.order(lambda cells: turning(cells, hump, **keys), "u", 64) > 2.95


def test_a_flow_that_converges_gathers_the_scalar():
    keys = {"equation.velocity": ["-x", "-y"], "boundary.default": "exact", "time.end": 0.5}
    solver = solving.solved(turning(8, "exp(2*t)", **keys))
    np.testing.assert_allclose(solving.coefficients(solver)[..., 0, 0], np.e, rtol=1e-3)
    assert not solver.warnings


def test_bounds_that_such_a_flow_cannot_keep_are_named():
    keys = {"equation.velocity": ["-x", "-y"], "equation.bounds": [0, 1]}
    with pytest.raises(pbp.RunError, match=r"widen or remove equation\.bounds"):
        solving.solved(turning(8, "1", **keys))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_flow_that_jumps_between_periodic_sides_gathers_the_scalar(axis):
    sides = {f"{'xy'[axis]}_{end}": "periodic" for end in ("lower", "upper")}
    equation = {"system": "advection", "velocity": ["x", "-y"]}
    case = solving.case(equation, [9, 8], {"u": 1}, 0.2, boundary={"default": "outflow", **sides})
    solver = solving.solved(case)
    found = solver.statistics()
    assert 0 <= found["minimum"]["u"] < 1 < found["maximum"]["u"]
    assert found["conservation_error"]["u"] < 1e-14
    assert not solver.warnings


@pytest.mark.parametrize(
    "rate",
    ["min(1, 0.3^2 / r^2)", "max(0.7 - r, 0) / r", "r < 0.6"],
    ids=["Rankine", "cone", "disc"],
)
def test_a_vortex_with_a_kink_keeps_the_range_of_its_data(rate):
    equation = {"system": "advection", "velocity": [f"-y * ({rate})", f"(x - 0.013) * ({rate})"]}
    initial, sides = {"u": "1 + (hypot(x - 0.3, y) < 0.2)"}, {"default": {"kind": "inflow", "u": 1}}
    constants = {"r": "hypot(x - 0.013, y)"}
    case = solving.case(
        equation, [20, 18], initial, box=(-1, 1), boundary=sides, constants=constants
    )
    found = solving.solved(case).statistics()
    assert 1 - 1e-12 <= found["minimum"]["u"] < found["maximum"]["u"] <= 2 + 1e-12


def test_a_flow_far_from_the_origin_is_still_free_of_divergence():
    swirl = ["sin(pi*x)^2 * sin(2*pi*y)", "-sin(pi*y)^2 * sin(2*pi*x)"]
    equation, disc = {"system": "advection", "velocity": swirl}, "hypot(x - 1000.5, y - 1000.7)"
    case = solving.case(equation, [32, 20], {"u": f"1 + ({disc} < 0.15)"}, box=(1000, 1001))
    solver = solving.solved(case)
    found = solver.statistics()
    assert 1 - 1e-12 <= found["minimum"]["u"] < found["maximum"]["u"] <= 2 + 1e-12
    assert found["conservation_error"]["u"] < 1e-12
    assert not solver.warnings


@pytest.mark.exhaustive
def test_a_source_that_takes_a_fraction_beyond_one_names_the_scalar():
    state = gas(1, [0], 1) | {"dye": 1}
    with pytest.raises(pbp.RunError, match=r"fraction in \[0, 1\].*dye_density"):
        solving.solved(solving.case(DYED, [4], state, source={"density": "-density"}))
