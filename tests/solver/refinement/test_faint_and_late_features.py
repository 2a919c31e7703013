"""What the flow's own errors hide, or the initial data do not show, is refined all the same."""

import numpy as np
import pytest
from support import solving
from support.refining import RefinedJob, fixed, refined

import pbp

LEVELS = 4
POINTS = (np.arange(2000)[:, None] + 0.37) / 2000
TUBE = solving.gas("where(x < 0.3, 1, 0.125)", [0.5], "where(x < 0.3, 1, 0.1)")
BLOB = "exp(-((x - 0.8 - 0.5*t) / 0.02)^2)"  # the tube's shock does not reach it


def falling_gas(cells=16, **sections):
    rest, gravity = solving.gas(1, [0], 1), {"acceleration": [-1]}
    return solving.case(
        solving.EULER, [cells], rest, 0.2, boundary="wall", gravity=gravity, **sections
    )


def excess(case, field, expected):
    """The error over that of the finest mesh, and the share of its cells."""
    results = [
        pbp.run(each, output=False, quiet=True)
        for each in (refined(case, LEVELS), fixed(case, LEVELS, "1"))
    ]
    errors = [abs(each.state.evaluate(field, POINTS) - expected).mean() for each in results]
    cells = [each.summary["mean_cells"] for each in results]
    return errors[0] / errors[1], cells[0] / cells[1]


def blob(size):
    return size * np.exp(-(((POINTS[:, 0] - 0.85) / 0.02) ** 2))


@pytest.mark.parametrize("time", [{}, {"step": 2e-4}])
def test_gas_at_rest_that_gravity_sets_moving(time):
    finer = pbp.run(fixed(falling_gas(48), LEVELS, "1"), output=False, quiet=True)
    error, cells = excess(
        falling_gas(time=time), "density", finer.state.evaluate("density", POINTS)
    )
    assert error < 1.25
    assert cells < 0.8


def test_a_fixed_step_is_kept_from_the_start():
    solver = solving.started(refined(falling_gas(time={"step": 2e-4}), LEVELS))
    assert [record.step_size for record in solving.steps(solver, 3)] == [2e-4] * 3


def test_the_short_first_steps_have_the_same_bits_on_any_ranks():
    case = refined(falling_gas(32), LEVELS)
    one, three = (RefinedJob(case, ranks).steps(12) for ranks in (1, 3))
    assert one.tree.cell_count() > 32
    assert one.digest() == three.digest()


@pytest.mark.parametrize("size", [1, 1e-20])
def test_a_smooth_dye_ahead_of_a_shock(size):
    equation, initial = solving.EULER | {"scalars": ["dye"]}, TUBE | {"dye": f"{size} * {BLOB}"}
    case = solving.case(equation, [32], initial, 0.1, boundary="outflow")
    error, cells = excess(case, "dye", blob(size))
    assert error < 1.25
    assert cells < 0.8


@pytest.mark.exhaustive
def test_a_weak_field_ahead_of_a_shock():
    initial = TUBE | {"velocity": [0.5, 0, 0], "magnetic_field": [0, f"1e-8 * {BLOB}", 0]}
    case = solving.case({"system": "mhd"}, [32], initial, 0.1, boundary="outflow")
    error, cells = excess(case, "magnetic_field_y", blob(1e-8))
    assert error < 1.25
    assert cells < 0.8


@pytest.mark.exhaustive
def test_a_parabola_that_level_zero_holds_exactly():
    """Its extremes, which are the bounds, lie far from the points of any coarse cell."""
    case = solving.case(solving.BURGERS, [8], {"u": "x * (1 - x)"}, 0.5, boundary="outflow")
    data_range = solving.started(refined(case, LEVELS)).bounds.data_range
    assert data_range == pytest.approx([0, 0.25], abs=1e-14)
    origin = 1.5 - np.sqrt(2.25 - 2 * POINTS[:, 0])  # of each characteristic
    assert excess(case, "u", origin * (1 - origin))[0] < 1.25
