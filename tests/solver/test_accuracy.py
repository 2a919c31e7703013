"""Orders of convergence, and errors against values that were found by other means."""

import numpy as np
import pytest
from support import reference, schemes, solving
from support.schemes import each, each_scheme
from support.solving import gas

import pbp

pytestmark = pytest.mark.usefixtures("gauss_points_only")
WAVE = 2 * np.pi


def along_characteristics(position, t, speed):
    """sin(2πξ), where ξ + t·speed(sin(2πξ)) is the position: exact until the wave breaks."""
    value = np.sin(WAVE * position)
    for _ in range(16):  # each gains more than a digit
        value = np.sin(WAVE * (position - t * speed(value)))
    return value


def smooth_wave(scheme):
    """An exact nonlinear wave along the unit box's diagonal, as a function for a case."""
    root, gamma = scheme.dim**0.5, {"euler": 1.4, "water": 2.0}.get(scheme.system)

    def state(position, t):
        if scheme.system == "advection":
            return np.sin(WAVE * (position - scheme.dim * t))
        if scheme.system == "burgers":
            return 1 + 0.1 * along_characteristics(position, t, lambda s: scheme.dim * (1 + s / 10))
        # A simple wave, on a flow of 0.3 in gas whose speed of sound is 1.
        swing = 0.1 * along_characteristics(
            position, t, lambda s: root * (1.3 + (gamma + 1) * s / 20)
        )
        sound, velocity = 1 + (gamma - 1) / 2 * swing, [(0.3 + swing) / root] * scheme.dim
        density = sound ** (2 / (gamma - 1))
        if scheme.system == "water":
            return {"depth": density / 9.81, "velocity": velocity}
        return gas(density, velocity, density * sound**2 / gamma)

    return [
        lambda x, t: state(x, t),
        lambda x, y, t: state(x + y, t),
        lambda x, y, z, t: state(x + y + z, t),
    ][scheme.dim - 1]


def observed_order(case, coarse, fine):
    """The least order in L2 of any field. The shock limiter is on, and must find nothing to do."""
    errors = []
    for count in (coarse, fine):
        solver = solving.started(case.replace({"mesh.cells": [count] * len(case.mesh.cells)}))
        records = solving.steps(solver)
        errors.append([norms["l2"] for norms in solver.errors().values()])
    assert not any(record.troubled_cells or record.scaled_cells for record in records)
    return np.log(np.divide(*errors)).min() / np.log(fine / coarse)


def is_overdamped(scheme):
    """The global flux damps a system's slow waves too much, so the highest order comes late."""
    return scheme.flux == schemes.GLOBAL and scheme.degree == 5 and not scheme.is_scalar


def wave_order(scheme, boundary):
    coarse, fine = [(32, 64), (20, 30), (12, 16)][scheme.dim - 1]
    if scheme.degree == 1:  # a line needs more cells to resolve a crest
        coarse, fine = [(64, 128), (48, 72), (32, 40)][scheme.dim - 1]
    if is_overdamped(scheme):
        coarse, fine = 30, 45
    wave = smooth_wave(scheme)
    short = {"paper": 0.1, "sharp": 0.1 / 3}[scheme.preset]  # one step, too short to add an error
    case = scheme.case(
        [1] * scheme.dim,
        wave,
        end=0.08 / scheme.dim,
        exact=wave,
        boundary=boundary,
        bounds=[-2, 2] if scheme.is_scalar else None,
        time={"cfl": short if scheme.dim == 1 and scheme.degree > 3 else 0.5},
    )
    return observed_order(case, coarse, fine)


@each_scheme()
def test_design_order_on_a_periodic_wave(scheme):
    slack = 0.2 if is_overdamped(scheme) else 0.15 if scheme.dim == 3 else 0.1
    assert wave_order(scheme, "periodic") > scheme.degree + 1 - slack


@pytest.mark.parametrize(
    "scheme",
    [schemes.SHARP_1D, *map(solving.rarely, [schemes.EULER_P3, schemes.SHARP_P5])],
    ids=str,
)
def test_design_order_with_inflow_that_depends_on_time(scheme):
    assert wave_order(scheme, "exact") > scheme.degree + 0.9


@pytest.mark.parametrize(
    ("integrator", "order"), [("ssprk3", 3), ("ssprk54", 4), ("ssprk-dg3", 3), ("ssprk-dg4", 4)]
)
def test_the_error_in_time_falls_at_the_integrators_order(integrator, order):
    """On one mesh, since a study over meshes would hide it behind the error in space."""
    wave = gas("1 + sin(2*pi*x) / 20", ["1 + cos(2*pi*x) / 20"], "1 + sin(2*pi*x) / 30")

    def solution(steps):
        time = {"integrator": integrator, "step": 0.05 / steps}
        solver = solving.solved(schemes.SHARP_P4.case([12], wave, 0.05, time=time))
        assert solver.step == steps
        return solving.coefficients(solver)

    coarse, medium, fine = map(solution, (24, 48, 96))
    found = np.log2(abs(coarse - medium).max() / abs(medium - fine).max())
    assert found > order - 0.05


@pytest.mark.exhaustive
def test_third_order_between_walls_with_a_source_of_place_time_and_state():
    """The Taylor–Green vortex, heated so that it is steady but for a pressure that swells."""
    vortex = gas(
        1,
        ["sin(pi*x) * cos(pi*y)", "-cos(pi*x) * sin(pi*y)"],
        "2 + (cos(2*pi*x) + cos(2*pi*y))/4 + sin(9*t)",
    )
    heat = "(9*cos(9*t) - pi/2 * (velocity_x*sin(2*pi*x) + velocity_y*sin(2*pi*y))) / 0.4"
    sections = {"exact": vortex, "source": {"energy": heat}, "boundary": "wall"}
    case = schemes.SHARP_2D.case([12, 12], vortex, 0.1, **sections)
    assert observed_order(case, 16, 32) > 2.95
    assert max(solving.solved(case).statistics()["conservation_error"].values()) < 1e-14


#: RMS errors on 10, 20 and in 2D 40 cells per axis, from propagating the Fourier mode exactly.
FOURIER_ERRORS = {
    (2, 2): (3.9546e-3, 4.8123e-4, 5.9889e-5),
    (2, 3): (2.9764e-4, 1.8799e-5, 1.1780e-6),
    (3, 2): (9.6814e-3, 1.0304e-3),
    (3, 3): (8.8857e-4, 5.6231e-5),
}


@pytest.mark.parametrize(
    ("dim", "degree", "level"),
    [
        pytest.param(*key, n, marks=[pytest.mark.exhaustive] * (key[0] == 3))
        for key in FOURIER_ERRORS
        for n in range(5 - key[0])
    ],
)
def test_advection_errors_are_those_of_the_fourier_mode(dim, degree, level):
    count, wave = 10 * 2**level, {"u": f"sin(pi*({'+'.join('xyz'[:dim])} - {dim}*t))"}
    case = schemes.ADVECTION._replace(dim=dim, degree=degree).case(
        [count] * dim, wave, exact=wave, box=(-1, 1), bounds=[-2, 2], time={"step": 0.2 / count}
    )
    error = solving.solved(case).errors()["u"]["l2"]
    assert error == pytest.approx(FOURIER_ERRORS[dim, degree][level], rel=0.01)


def test_error_norms_are_means_over_the_domain():
    exact = {"u": "3*x*y - 1 + x^3"}
    case = schemes.ADVECTION.case(
        [9, 2], {"u": "3*x*y - 1"}, exact=exact, box=(0, 2), bounds=[-9, 99]
    )
    errors = solving.started(case).errors()["u"]
    assert (errors["l1"], errors["l2"]) == pytest.approx((2, 8 / 7**0.5), rel=1e-12)
    assert errors["linf"] == pytest.approx((2 - (1 - reference.gauss(5, 1)[0].max()) / 9) ** 3)


@pytest.mark.parametrize(
    ("rule", "steps", "cells", "error_constant"),
    [
        ("bp", 200, 20, 50),
        ("classic", 300, 20, 24),
        ("standard", 250, 20, 32),
        solving.rarely("bp", 200, 100, 100),
    ],
)
def test_the_papers_first_example(rule, steps, cells, error_constant):
    case = pbp.Case.read("advection").replace({"mesh.cells": [cells] * 2, "time.step": rule})
    solver, errors = solving.started(case), []
    for time in (12.5, 25.0, 50.0):
        while solver.time < time:
            solver.advance(time)
        errors.append(solver.errors()["u"]["l2"])
    statistics = solver.statistics()
    assert (solver.step, statistics["rejected_steps"]) == (steps * cells, 0)
    assert statistics["minimum"]["u"] >= -1
    assert statistics["maximum"]["u"] <= 1
    assert max(np.divide(errors[1:], errors[:-1])) < 2.05  # at most linear growth
    assert errors[-1] < error_constant / cells**3


@pytest.mark.parametrize(
    ("velocity", "cells"), [([1, 0], [16, 16]), ([1, 1], [64, 16])], ids=["one axis", "stretched"]
)
def test_degree_three_is_stable_at_the_default_step_and_not_at_the_papers(velocity, cells):
    wave = {"u": f"sin(pi*(x + y - {sum(velocity)}*t))"}
    case = schemes.ADVECTION_P3.case(cells, wave, 10, exact=wave, box=(-1, 1))
    case = case.replace({"equation.velocity": velocity})
    default, papers = solving.solved(case), solving.solved(case.replace({"time.step": "bp"}))
    assert default.errors()["u"]["l2"] < 1e-3 < 1e-2 < papers.errors()["u"]["l2"]
    assert default.warnings == []
    (warning,) = papers.warnings
    assert "stability limit" in warning
    assert papers.statistics()["maximum"]["u"] <= 1


@each(schemes.SHARP_1D, schemes.SHARP_P5, schemes.SHARP_2D, schemes.EULER_1D, schemes.EULER_P5)
@pytest.mark.parametrize("flow", [0, 0.5, 2])
def test_a_pulse_leaves_through_outflow_sides_and_nothing_grows(scheme, flow):
    distance = "+".join(f"({axis} - 0.5)^2" for axis in "xy"[: scheme.dim])
    bump = f"(1 + 0.01 * exp(-100 * ({distance})))"
    pulse = gas(bump, [flow, 0][: scheme.dim], f"{bump}^1.4 / 1.4")
    case = scheme.case([[40], [20, 20]][scheme.dim - 1], pulse, 3, boundary="outflow")
    solver, left = solving.started(case), []
    for time in (3.0, 6.0, 12.0):
        while solver.time < time:
            record = solver.advance(time)
        left.append(max(abs(side["pressure"] * 1.4 - 1) for side in record[4:6]))
    assert left[0] < 0.1 * 0.014
    assert max(left[1:]) < 1.1 * left[0] + 1e-14
    assert max(solver.statistics()["conservation_error"].values()) < 1e-13
