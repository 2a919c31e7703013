"""Gravity, with and without an equilibrium to keep."""

import numpy as np
import pytest
from support import solving
from support.solving import EULER, gas, rarely

ISOTHERMAL = {"density": "exp(-x)", "pressure": "exp(-x)"}
POLYTROPIC = {"density": "(1 - x/3.5)^2.5", "pressure": "(1 - x/3.5)^3.5"}
LAYERED = {"density": "where(x < 1.5, 2, 1)", "pressure": "2 - (x - 1.5) * where(x < 1.5, 2, 1)"}


def atmosphere(at_rest, cells, end, top="wall", pulse=0, height=3, **sections):
    pressure = f"{at_rest['pressure']} + {pulse} * exp(-100 * (x - 0.5)^2)"
    sections |= {"gravity": {"acceleration": [-1], "equilibrium": at_rest}, "box": (0, height)}
    sides = {"x_lower": "wall", "x_upper": top}
    initial = gas(at_rest["density"], [0], pressure)
    return solving.case(EULER, [cells], initial, end, boundary=sides, **sections)


@pytest.mark.parametrize("top", ["wall", "outflow"])
@pytest.mark.parametrize("at_rest", [ISOTHERMAL, POLYTROPIC, LAYERED])
@pytest.mark.parametrize("degree", [2, rarely(1), rarely(5)])
def test_an_equilibrium_stays_at_rest(at_rest, top, degree):
    solver = solving.solved(atmosphere(at_rest, 20, 20, top, scheme={"degree": degree}))
    assert abs(solving.gas_averages(solver)[1]).max() < 1e-13
    if at_rest is ISOTHERMAL:
        assert solver.record.totals["density"] == pytest.approx(1 - np.exp(-3), rel=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("top", ["wall", "outflow"])
def test_a_star_stays_at_rest_though_its_formula_has_only_a_limit_at_the_centre(top):
    """Lane and Emden's polytrope of index 1."""
    star = {"density": "sin(x) / x", "pressure": "(sin(x) / x)^2"}
    keys = {"box": (0, 2.5), "boundary": {"x_upper": top}, "mesh": {"geometry": "spherical"}}
    pull = {"acceleration": ["2 * (cos(x) - sin(x) / x) / x"], "equilibrium": star}
    case = solving.case(EULER, [40], {**star, "velocity": [0]}, 20, gravity=pull, **keys)
    solver = solving.solved(case)
    assert abs(solving.gas_averages(solver)[1]).max() < 1e-13
    mass = 4 * np.pi * (np.sin(2.5) - 2.5 * np.cos(2.5))
    assert solver.record.totals["density"] == pytest.approx(mass, rel=1e-12)


@pytest.mark.parametrize("side", ["x_lower", "x_upper"])
@pytest.mark.parametrize(("at_rest", "left"), [(ISOTHERMAL, 1e-4), (POLYTROPIC, 0.5)])
def test_a_disturbance_dies_at_an_open_side_and_nothing_pours_in(at_rest, left, side):
    """`left` is the share of it that may remain: the polytrope's cold top holds on to some."""
    case = atmosphere(at_rest, 20, 100, pulse=1e-4).replace({f"boundary.{side}": "outflow"})
    solver = solving.started(case)
    mass = solver.record.totals["density"]
    assert solving.steps(solver)[-1].totals["density"] == pytest.approx(mass, abs=1e-4)
    assert abs(solving.gas_averages(solver)[1]).max() < left * 1e-4


def linear_momentum(time, cells, terms=200):
    """Cell means for the pulse between walls at 0 and 1, from the linear equations' modes.

    With m = exp(−x/2)·w, they become w_tt = γ·(w_xx − w/4), and m_t = −p_x at the start.
    """
    x, k = (np.arange(32_000) + 0.5) / 32_000, np.pi * np.arange(1, terms + 1)[:, None]
    push, shapes = 200 * (x - 0.5) * np.exp(-100 * (x - 0.5) ** 2 + x / 2), np.sin(k * x)
    omega = np.sqrt(1.4 * (k[:, 0] ** 2 + 0.25))
    amplitudes = 2 * (shapes * push).mean(axis=1) * np.sin(omega * time) / omega
    return (np.exp(-x / 2) * (amplitudes @ shapes)).reshape(cells, -1).mean(axis=1)


def test_a_pulse_of_a_millionth_converges_to_linear_theory():
    errors = []
    for cells in (20, 40, 80):
        solver = solving.solved(atmosphere(ISOTHERMAL, cells, 0.25, pulse=1e-6, height=1))
        momentum = solving.coefficients(solver)[:, 1, 0] / 1e-6
        errors.append(abs(momentum - linear_momentum(0.25, cells)).max())
    assert errors[2] < errors[1] / 14 < errors[0] / 14**2  # the averages gain an order
    assert errors[2] < 1.2e-6


@pytest.mark.parametrize(
    ("degree", "known"),
    [(2, {"equilibrium": ISOTHERMAL}), (2, {}), rarely(3, {})],
)
def test_a_wave_far_from_equilibrium_converges_at_the_design_order(degree, known):
    exact = gas("1 + 0.2 * sin(pi*(x - t))", [1], "4.5 + t - x + 0.2 * cos(pi*(x - t)) / pi")
    keys = {"gravity": {"acceleration": [-1], **known}, "scheme": {"degree": degree}, "box": (0, 2)}

    def case_with(cells):
        return solving.case(EULER, [cells], exact, 0.3, boundary="exact", exact=exact, **keys)

    assert solving.order(case_with, "density", 20) > degree + 0.95


WELL = {"density": "exp(-x^2 / 0.8)", "pressure": "0.4 * exp(-x^2 / 0.8)"}


@pytest.mark.parametrize("known", [{"equilibrium": WELL}, rarely({})])
def test_a_near_vacuum_stays_positive_without_a_redone_step(known):
    keys = {"box": (-1, 1), "boundary": "outflow", "gravity": {"acceleration": ["-x"], **known}}
    solver = solving.solved(solving.case(EULER, [200], gas(7, ["sign(x)"], 0.2), 0.6, **keys))
    found = solver.statistics()
    assert 0 < found["minimum"]["pressure"] < found["minimum"]["density"] < 0.01
    assert found["rejected_steps"] == 0


def test_cold_gas_falls_freely():
    """The step must heed the force: at the waves' step, the fall would outrun the heat."""
    case = solving.case(EULER, [4], gas(2, [0], 1e-3), 0.5, gravity={"acceleration": [-1]})
    solver = solving.solved(case)
    _, velocity, pressure = solving.gas_averages(solver)
    np.testing.assert_allclose(velocity, -0.5, rtol=1e-13)
    np.testing.assert_allclose(pressure, 1e-3, rtol=1e-10)
    assert solver.statistics()["rejected_steps"] == 0


def test_a_hot_spot_between_the_samples_of_an_atmosphere_is_kept():
    case = atmosphere(ISOTHERMAL, 20, 1)
    spotted = case.replace({"initial.pressure": "exp(-x) + 0.4e4 * (abs(x - 1.01) < 0.5e-4)"})
    with_spot, without = (solving.started(each).record.totals["energy"] for each in (spotted, case))
    assert with_spot - without == pytest.approx(1, rel=1e-6)
