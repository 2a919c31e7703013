"""A side or a source that acts for less than a step is not passed over."""

import math

import numpy as np
import pytest
from support import schemes, solving
from support.solving import gas

import pbp
from pbp.solver.problem import Problem
from pbp.solver.stepping.pulses import PulseSchedule

#: Each with its integral up to t = 0.5.
PULSES = {
    "t > 0.3 and t < 0.3001": 1e-4,
    "abs(t - 0.3) < 1e-9": 2e-9,
    "t < 1e-5": 1e-5,
    "t > 0.3 and t < 0.312": 0.012,
    "exp(-((t - 0.31) / 1e-5)^2)": 1e-5 * math.sqrt(math.pi),
    "where(t > 0.2, exp(-(t - 0.2) / 1e-4), 0)": 1e-4,
    "max(0, 1 - abs(t - 0.2) / 1e-3)": 1e-3,
    "mod(t, 0.1) < 1e-4": 5e-4,
    "sin(300 * t)^2": 0.25 - math.sin(300) / 1200,
}


def fed(inflow, **sections):
    sides = {"x_lower": {"kind": "inflow", "u": inflow}, "x_upper": "outflow"}
    return solving.case(solving.advection(1), [20], {"u": 0}, 0.5, boundary=sides, **sections)


@pytest.mark.parametrize(
    ("inflow", "amount"), [*PULSES.items(), (lambda x, t: float(0.3 < t < 0.301), 1e-3)]
)
def test_all_of_a_pulse_comes_in(inflow, amount):
    solver = solving.solved(fed(inflow))
    assert solver.statistics()["totals"]["u"]["sides"]["x_lower"] == pytest.approx(amount, rel=3e-3)
    assert solver.step < 1000
    assert not solver.warnings


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "pulse", ["abs(t - 0.3) < 1e-9", "exp(-((t - 0.31) / 1e-5)^2)", "mod(t, 0.1) < 1e-4"]
)
def test_all_of_a_sources_pulse_is_added(pulse):
    case = solving.case(solving.advection(1), [20], {"u": 0}, 0.5, source={"u": pulse})
    assert solving.solved(case).record.totals["u"] == pytest.approx(PULSES[pulse], rel=3e-3)


@pytest.mark.parametrize("in_the_state", [False, True])
@pytest.mark.parametrize(
    ("scheme", "axis", "end"),
    [(schemes.SHARP_2D, 0, 0), (schemes.EULER_2D, 1, 1), solving.rarely(schemes.SHARP_3D, 2, 0)],
    ids=str,
)
def test_a_nozzle_that_opens_briefly_on_any_side(scheme, axis, end, in_the_state):
    """It is supersonic, so it brings the density times the speed through a quarter of the side."""
    opens = f"{'xyz'[axis - 1 if axis else 1]} < 0.25 and abs(t - 0.03) < 5e-7"
    speed = (np.eye(scheme.dim)[axis] * (-20 if end else 20)).tolist()
    patches = [{"kind": "inflow", "where": opens, **gas(1, speed, 1)}, {"kind": "wall"}]
    if in_the_state:
        patches = [{"kind": "inflow", **gas(1, [f"where({opens}, {v}, 0)" for v in speed], 1)}]
    side = f"{'xyz'[axis]}_{('lower', 'upper')[end]}"
    case = scheme.case([4] * scheme.dim, end=0.030001, boundary={"default": "wall", side: patches})
    gain = solving.solved(case).statistics()["totals"]["density"]["sides"][side]
    # The paper's flux takes the mean of both sides' fluxes.
    assert gain == pytest.approx(20 * 1e-6 / 4 / (1 if scheme.is_sharp else 2), rel=0.1)


def test_a_step_of_the_users_own_that_is_too_long_gets_a_warning():
    (warning,) = solving.solved(fed("abs(t - 0.3) < 1e-4", time={"step": 0.005})).warnings
    assert warning.startswith("boundary.x_lower changes within 0.0002 near t = 0.2999")
    assert not solving.solved(fed("abs(t - 0.3) < 0.1", time={"step": 0.005})).warnings


def test_data_that_no_step_could_follow_are_refused():
    with pytest.raises(pbp.InputError, match=r"boundary.x_lower changes within .* may miss"):
        solving.started(fed("sin(1e9 * t)^2"))


def test_a_python_function_that_swings_often_is_followed():
    solver = solving.solved(fed(lambda x, t: math.sin(600 * t) ** 2))
    gain = solver.statistics()["totals"]["u"]["sides"]["x_lower"]
    assert gain == pytest.approx(0.25 - math.sin(600) / 2400, rel=1e-4)
    assert not solver.warnings


@pytest.mark.parametrize(
    "patch",
    [
        {"where": "abs(y - 0.31) < 1e-3 and abs(t - 0.3) < 1e-6", "u": 1},
        {"u": "(abs(y - 0.31) < 1e-3) * (abs(t - 0.3) < 1e-6)"},
    ],
)
def test_a_pulse_between_the_sampled_places_shortens_the_step(patch):
    sides = {"default": "outflow", "x_lower": [{"kind": "inflow", **patch}]}
    if "where" in patch:
        sides["x_lower"].append({"kind": "outflow"})
    case = solving.case(solving.advection(2), [4, 4], {"u": 0}, 0.5, boundary=sides)
    assert PulseSchedule(Problem(case)).longest_step(0.3) < 1e-6


@pytest.mark.parametrize(
    "inflow", ["t * exp(-t)", "sin(t)^2 + cos(t)^2", "sin(2*pi*(x - t))", "0 * t"]
)
def test_slow_data_cost_no_step(inflow):
    solver = solving.solved(fed(inflow))
    assert (solver.step, solver.warnings) == (100, [])


@pytest.mark.parametrize("name", ["double_mach", "noh"])
def test_a_shock_that_runs_along_a_side_costs_no_step(name):
    case = pbp.Case.read(name)
    schedule = PulseSchedule(Problem(case))
    assert min(map(schedule.longest_step, np.linspace(0, case.time.end, 500))) > case.time.end / 50
