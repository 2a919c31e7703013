"""An axis of one cell limits the step only if something can vary along it."""

import numpy as np
import pytest
from support import schemes, solving
from support.solving import gas

from pbp.solver.problem import Problem
from pbp.solver.stepping.estimate import first_step

exhaustive = pytest.mark.exhaustive


def tube(scheme, axis=0, across="periodic", drift=0, width=1e-4):
    x, is_along = "xyz"[axis], np.arange(scheme.dim) == axis
    velocity = np.where(is_along, 0, drift).tolist()
    initial = gas(f"where({x} < 0.5, 1, 0.125)", velocity, f"where({x} < 0.5, 1, 0.1)")
    sides = {"default": across, f"{x}_lower": "outflow", f"{x}_upper": "outflow"}
    box = 0, np.where(is_along, 1, width)
    return scheme.case(np.where(is_along, 100, 1).tolist(), initial, 0.2, box=box, boundary=sides)


@pytest.mark.parametrize("across", ["periodic", "outflow", "wall"])
@pytest.mark.parametrize(
    ("scheme", "axis"),
    [
        (schemes.SHARP_2D, 0),
        (schemes.SHARP_2D, 1),
        pytest.param(schemes.EULER_2D, 1, marks=exhaustive),
        *(pytest.param(schemes.SHARP_3D, axis, marks=exhaustive) for axis in range(3)),
    ],
    ids=str,
)
def test_a_shock_tube_takes_the_steps_of_one_dimension(scheme, axis, across):
    case, plain = tube(scheme, axis, across), tube(scheme._replace(dim=1))
    thin, line = solving.solved(case), solving.solved(plain)
    assert thin.step == line.step
    density = solving.gas_averages(thin)[0].ravel()
    assert density == pytest.approx(solving.gas_averages(line)[0], abs=1e-9)
    assert first_step(Problem(case)) == pytest.approx(first_step(Problem(plain)))
    assert max(thin.statistics()["conservation_error"].values()) < 1e-14
    wide = solving.solved(tube(scheme, axis, across, width=1))
    assert solving.coefficients(wide).tobytes() == solving.coefficients(thin).tobytes()


@pytest.mark.parametrize("across", ["periodic", "outflow"])
def test_gas_may_stream_along_the_thin_axis(across):
    solver = solving.solved(tube(schemes.SHARP_2D, across=across, drift=3))
    assert solver.step < 70
    assert solving.gas_averages(solver)[1][..., 1] == pytest.approx(3, abs=0.01)
    assert not solver.warnings


def test_a_function_that_ignores_the_axis_is_told_from_its_values():
    case = tube(schemes.SHARP_2D).replace({"initial.density": lambda x, y: 1 + x + 0 * y})
    assert solving.solved(case).step < 70


INFLOW = {"kind": "inflow", **gas(1, [0, 0], 1)}


@pytest.mark.parametrize(
    ("across", "changes"),
    [
        ("periodic", {"source": {"energy": "y"}}),
        ("periodic", {"boundary.x_lower": INFLOW | {"density": "1 + y"}}),
        ("periodic", {"boundary.x_lower": INFLOW | {"density": lambda x, y: 1 + y}}),
        ("outflow", {"boundary.x_lower": [{"kind": "wall", "where": "y > 5e-5"}]}),
        ("outflow", {"boundary.y_upper": INFLOW}),
        ("wall", {"source": {"momentum": [0, "where(t > 0.1, density, 0)"]}}),
        ("wall", {"boundary.x_lower": INFLOW | {"velocity": [0, "t"]}}),
    ],
)
def test_data_that_can_start_a_variation_keep_the_axis(across, changes):
    assert solving.possibly_idle_axes(tube(schemes.SHARP_2D, across=across).replace(changes)) == []


def test_gravity_along_the_tube_leaves_the_axis_between_walls_idle():
    gravity = {"source": {"momentum": ["-density", "-momentum_y"], "energy": "-momentum_x"}}
    assert solving.possibly_idle_axes(tube(schemes.SHARP_2D, across="wall").replace(gravity)) == [1]


@pytest.mark.parametrize(
    "case",
    [
        tube(schemes.SHARP_2D).replace({"initial.pressure": "1 + 1e-6 * y / dy"}),
        tube(schemes.SHARP_2D, across="wall", drift=0.1),
    ],
    ids=["a slope", "motion into a wall"],
)
def test_a_state_that_varies_along_it_sets_the_step_even_after_a_restart(case):
    assert first_step(Problem(case)) < 2e-4
    solver = solving.started(case)
    assert max(record.step_size for record in solving.steps(solver, 100)) < 2e-4
    resumed = solving.resumed(solver)
    assert solving.steps(resumed, 2) == solving.steps(solver, 2)
