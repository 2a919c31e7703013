"""Choosing steps, landing on output times, redoing steps, and resuming."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import schemes, solving
from support.schemes import each
from support.solving import gas

import pbp

JET = {"kind": "inflow", "where": "abs(y - 0.5) < 0.2", **gas(5, [800, 0], 0.4)}


each_integrator = each(schemes.EULER_2D, schemes.EULER_P3, schemes.SHARP_2D, schemes.SHARP_P3)
each_preset_in_1d = each(schemes.EULER_1D, schemes.SHARP_1D)
each_preset_in_2d = each(schemes.EULER_2D, schemes.SHARP_2D)


def jet(scheme=schemes.EULER_2D, inflow=JET, **sections):
    boundary = {"default": "outflow", "x_lower": [inflow]}
    return scheme.case([27, 10], gas(5, [0, 0], 0.4), boundary=boundary, **sections)


def test_the_first_step_allows_for_the_inflow():
    sound = (1.4 * 0.4 / 5) ** 0.5
    fast, slow = 27 * (800 + sound), 10 * sound
    solver = solving.started(jet())
    assert solver.record.wave_speeds == pytest.approx((800 + sound, sound))
    assert solver.advance(1.0).step_size == pytest.approx(1 / (6 * fast + 2 * slow))
    assert solver.statistics()["rejected_steps"] == 0


@given(
    st.lists(st.floats(1e-3, 0.2) | st.integers(1, 9).map(lambda n: n / 64), min_size=1, max_size=4)
)
def test_steps_land_on_output_times_with_no_sliver(intervals):
    solver, longest = solving.started(FLAT), 1 / 64
    for interval in intervals:
        until, sizes = solver.time + interval, []
        while solver.time < until:
            sizes.append(solver.advance(until).step_size)
        assert solver.time == until
        assert sum(sizes) == pytest.approx(interval, abs=1e-15)
        assert len(sizes) == np.ceil(interval / longest - 1e-9)
        assert min(interval, longest / 2) - 1e-15 <= min(sizes)
        assert max(sizes) <= longest * (1 + 1e-8)


FLAT = schemes.ADVECTION.case([8, 8])


def test_equal_steps_add_up_without_an_extra_one():
    solver = solving.solved(schemes.ADVECTION.case([2, 2], end=30, time={"step": 0.01}))
    assert solver.step == 3000
    assert solver.record.step_size == pytest.approx(0.01, rel=1e-11)


@each_integrator
def test_a_redone_step_leaves_no_trace(scheme):
    """A run with far too long steps, against one that is told the sizes that worked."""
    hasty = solving.started(jet(scheme, time={"step": 2.0**-10}))
    told = solving.started(jet(scheme, time={"step": 2.0**-10}))
    for record in solving.steps(hasty, 25):
        assert told.advance(record.time) == record
    np.testing.assert_array_equal(solving.coefficients(hasty), solving.coefficients(told))
    ours, theirs = hasty.statistics(), told.statistics()
    assert ours["rejected_steps"] > 25
    assert theirs["rejected_steps"] == 0
    assert ours["minimum"] == theirs["minimum"]
    assert ours["conservation_error"] == theirs["conservation_error"]
    assert max(ours["conservation_error"].values()) < 1e-14
    (warning,) = hasty.warnings
    assert "bound-preserving limit" in warning


@each(schemes.EULER_P5, schemes.SHARP_P5)
def test_mass_enters_at_the_rate_of_a_supersonic_inflow(scheme):
    flow = gas(2, [3], 1)
    inflow = {"kind": "inflow", **gas("2 + sin(10*t)^2", [3], 1)}
    case = scheme.case([40], flow, 0.1, boundary={"default": "outflow", "x_lower": inflow})
    solver = solving.solved(case)
    assert solver.record.totals["density"] == pytest.approx(
        2 + 3 * (0.05 - np.sin(2) / 40), rel=1e-10
    )
    assert max(solver.statistics()["conservation_error"].values()) < 1e-14


@each_preset_in_2d
def test_a_patch_that_moves_takes_its_inflow_along(scheme):
    moving = JET | {"where": "abs(y - 0.1 - 2000*t) < 0.1"}
    solver = solving.solved(jet(scheme, moving, end=4e-4).replace({"boundary.default": "wall"}))
    momentum = solving.coefficients(solver)[..., 1, 0]
    assert momentum[0].argmax() >= 8
    assert momentum[8].argmax() <= 2
    assert max(solver.statistics()["conservation_error"].values()) < 1e-14


@pytest.mark.parametrize(
    ("scheme", "rate"), [(schemes.EULER_2D, 1e4), (schemes.SHARP_2D, 1e3)], ids=str
)
def test_an_inflow_that_turns_inadmissible_ends_the_run_with_the_state_intact(scheme, rate):
    solver = solving.started(jet(scheme, JET | {"pressure": f"0.4 - {rate}*t"}))
    with pytest.raises(pbp.RunError, match=r"boundary.x_lower\[0\]: pressure = -.* t = "):
        while True:
            before = solving.coefficients(solver)
            solver.advance(1.0)
    assert 0 < solver.time < 0.4 / rate
    np.testing.assert_array_equal(solving.coefficients(solver), before)


@each_preset_in_1d
def test_a_short_pulse_into_slow_gas_is_not_stepped_over(scheme):
    pulse = {"kind": "inflow", "where": "1e-4 < t < 4e-4", **gas(5, [800], 0.4)}
    sides = {"default": "outflow", "x_lower": [pulse]}
    case = scheme.case([40], gas(5, [0], 0.4), 1e-3, boundary=sides)
    assert solving.solved(case).record.totals["density"] > 5 + 0.9 * 5 * 800 * 3e-4


def test_a_fast_decay_of_a_scalar_without_bounds_is_stable():
    wave = {"u": "1 + 0.5*sin(2*pi*x)"}
    case = solving.case(solving.advection(1), [20], wave, 0.1, source={"u": "-500*u"})
    assert solving.solved(case).record.totals["u"] == pytest.approx(0, abs=1e-20)  # exp(-50)


def cooling(end):
    """The pressure falls at the rate 1 until t = 0.5, and after that as exp(-1000 t)."""
    source = {"energy": "-where(t < 0.5, 1, 1000 * pressure) / 0.4"}
    return schemes.SHARP_1D.case([3], gas(1, [0], "1"), end, source=source)


@pytest.mark.exhaustive
def test_a_stiff_sink_takes_long_steps_and_leaves_the_pressure_positive():
    solver = solving.started(cooling(0.6))
    while solver.time < 0.4:
        record = solver.advance(0.4)
    assert record.totals["energy"] == pytest.approx(0.6 / 0.4, rel=1e-14)
    assert max(record.step_size for record in solving.steps(solver)) > 0.01  # ten e-folds
    statistics = solver.statistics()
    assert 0 < statistics["minimum"]["pressure"] < 1e-30
    assert statistics["rejected_steps"] < 30
    assert statistics["conservation_error"]["energy"] < 1e-14


@pytest.mark.exhaustive
def test_a_sink_that_drains_the_gas_ends_the_run_when_it_is_empty():
    solver = solving.started(cooling(1).replace({"initial.pressure": 0.25}))
    with pytest.raises(pbp.RunError, match=r"t = 0\.25.*source"):
        solving.steps(solver, 2000)


@pytest.mark.parametrize(
    "case",
    [
        jet(),
        jet(time={"cfl": 9}),
        jet(schemes.EULER_TVB, JET | {"density": "5 + 1e4*t"}),
        schemes.BURGERS.case([27, 10], {"u": "where(x + y < 0.7, sin(9*x), 0)"}),
        jet(schemes.SHARP_2D),
        jet(schemes.SHARP_P3, time={"cfl": 9}),
        jet(schemes.SHARP_P1, JET | {"density": "5 + 1e4*t"}),
        schemes.SHARP_BURGERS.case([27, 10], {"u": "where(x + y < 0.7, sin(9*x), 0)"}, 9),
    ],
    ids=[
        f"{name}, {preset}"
        for preset in ("paper", "sharp")
        for name in ("jet", "redone steps", "moving inflow", "scalar")
    ],
)
def test_resuming_after_any_step_changes_no_bit(case):
    solver = solving.assert_resuming_changes_no_bit(case, 8)
    assert max(solver.statistics()["conservation_error"].values()) < 1e-14
