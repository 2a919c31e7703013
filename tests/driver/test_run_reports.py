"""What a run tells of its totals, of a step that cannot reach the end, and of a failure."""

import re

import numpy as np
import pytest
from support import schemes, solving
from support.runs import no_picture, summary_of  # noqa: F401
from support.solving import gas

import pbp
from pbp.cli import main
from pbp.digits import format_duration, told_apart
from pbp.solver.diagnostics.ledger import _rounded
from pbp.solver.stepping.clock import StepsLeft

SHARP = schemes.SHARP_1D
exhaustive = pytest.mark.exhaustive


def falling():
    """A column of gas on a wall."""
    return SHARP.case(
        [20],
        gas(1, [0], 1),
        2,
        box=(0, 3),
        boundary={"x_lower": "wall", "x_upper": "outflow"},
        source={"momentum": ["-density"], "energy": "-momentum_x"},
    )


def test_the_ledger_names_the_side_and_the_source(tmp_path, capsys):
    mass = pbp.run(falling(), tmp_path).summary["totals"]["density"]
    said, warned = capsys.readouterr()
    assert mass["sides"]["x_upper"] == pytest.approx(mass["final"] - mass["initial"])
    assert re.search(r"total density +from \S+ to \S+: \+\S+ through the sides \(x_upper ", said)
    assert re.search(r"total energy .* through the sides .*, \+\S+ from sources", said)
    assert not warned


def test_a_restart_keeps_the_ledger(tmp_path):
    case = falling()
    whole = pbp.run(case, tmp_path / "whole", quiet=True).summary
    pbp.run(case.replace({"time.max_steps": whole["steps"] - 5}), tmp_path, quiet=True)
    resumed = pbp.run(case, tmp_path, restart=True, quiet=True).summary
    assert resumed["totals"] == whole["totals"]


@pytest.mark.parametrize("sign", [1, -1])
def test_round_off_decides_no_tie_in_the_ledger(sign):
    """The jet's still gas pushes on its far side with 0.4127·0.5·0.001."""
    amounts = sign * 0.00020635 + np.array([-1e-12, 0, 1e-12])
    assert [_rounded(amount, 7) for amount in amounts.tolist()] == [sign * 0.0002064] * 3


def test_the_ledger_of_a_shock_tube_is_that_of_its_end_pressures(tmp_path, capsys):
    totals = pbp.run("sod", tmp_path).summary["totals"]
    assert totals["momentum_x"]["sides"] == pytest.approx({"x_lower": 0.2, "x_upper": -0.02})
    assert totals == summary_of(tmp_path)["totals"]
    said, warned = capsys.readouterr()
    assert re.search(r"total density +0.5625, kept\n", said)
    assert "from 0 to 0.18: +0.18 through the sides (x_lower +0.2, x_upper -0.02)\n" in said
    assert not warned


def test_a_fixed_step_that_cannot_reach_the_end_is_named_at_once(tmp_path, capsys):
    case = SHARP.case([10], end=0.01, time={"step": 1e-300, "max_steps": 3})
    seen = []
    pbp.run(case, tmp_path, quiet=True, callback=lambda _: seen.append(capsys.readouterr().err))
    assert "the end is 1.0e+298 such steps away: time.step = 1e-300" in seen[1]
    assert seen[2:] == ["", ""]
    (tmp_path / "case.toml").write_text(case.to_toml())
    assert main(["check", str(tmp_path / "case.toml")]) == 0
    said, warned = capsys.readouterr()
    assert "in 1.0e+298 steps" in said
    assert "time.step gives a first step of 1e-300" in warned


@pytest.mark.parametrize("axis", [0, 1])
def test_a_wave_that_puts_the_end_out_of_reach_is_located(axis):
    speed = [f"where({'xy'[axis]} > 0.75, 1e6, 0)" if d != axis else 0 for d in range(2)]
    case = schemes.SHARP_2D.case([4, 4], gas(1, speed, 1e6), 1e3)
    solver = solving.started(case)
    solving.steps(solver, 25)
    (warning,) = solver.warnings
    assert f"width 0.25 along {'yx'[axis]}, with the wave speed 1.0" in warning
    assert re.search(r"in cell \[\d, \d\] at x = .* whose average has density = ", warning)


@pytest.mark.exhaustive
def test_an_inflow_that_makes_the_step_collapse_is_named():
    jet = {"kind": "inflow", **gas(1, ["where(t > 0.1, 1e7, 0)"], 1e3)}
    solver = solving.started(
        SHARP.case([400], gas(1, [0], 1e3), boundary={"default": "outflow", "x_lower": jet})
    )
    while not solver.warnings:
        solver.advance(1.0)
    assert solver.time < 0.1001
    assert re.search(
        r"the step has collapsed from \S+ to .* wave speed 1\S*e\+07", solver.warnings[0]
    )


def test_the_growing_steps_of_a_blast_raise_no_concern():
    outlook, times = StepsLeft(1.0, is_fixed=False), (np.arange(20_001) / 20_000) ** 2.5
    assert not any(map(outlook.concern, times[1:], np.diff(times)))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_failure_shows_the_value_at_a_node_inside_the_cell(axis):
    """The projection of 0.001 + ξ⁴/16 on degree 2 is 0.001 − 3/560 at the centre."""
    x = "xy"[axis]
    dip = gas(f"1e-3 + ({x}/d{x})^4", [0] * (axis + 1), 0.2)
    scheme = (SHARP, schemes.SHARP_2D)[axis]
    case = scheme.case([1] * axis + [5], dip, box=(-1, 1), boundary="outflow", bound_limiter=False)
    with pytest.raises(pbp.RunError, match=r"density = -0.00435714 .* not above the bound 0"):
        solving.solved(case)


class Sluggish(pbp.Equation):
    """Its wave speed is zero at both ends of its range, and only there."""

    def flux(self, u, axis):
        return [u[0] ** 2 * (3 - 2 * u[0])]

    def wave_speed(self, u, axis):
        return abs(6 * u[0] * (1 - u[0]))


def test_a_failure_shows_by_how_little_a_bound_is_passed():
    case = solving.case({"system": Sluggish}, [20], {"u": "x < 0.2"}, boundary="outflow")
    with pytest.raises(pbp.RunError, match=r"u = 1\.0+[1-9]\d* .* above the bounds \[0, 1\]"):
        solving.solved(case)


def test_numbers_get_the_digits_that_tell_them_apart():
    assert told_apart(1 + 2e-12, 0, 1) == ["1.000000000002", "0", "1"]
    assert told_apart(1 / 3, 1 / 3, 1) == ["0.333333", "0.333333", "1"]
    with pytest.raises(pbp.InputError, match=r"greater than 1, not 0\.9999999$"):
        SHARP.case([4]).replace({"equation.gamma": 0.9999999})
    bounded = solving.advection(1, bounds=[0, 1])
    with pytest.raises(pbp.InputError, match=r"u = 1\.00000001 at .*equation\.bounds \[0, 1\]"):
        solving.started(solving.case(bounded, [4], {"u": 1 + 1e-8}))


def test_any_time_left_can_be_shown():
    shown = list(map(format_duration, [61, 359_999, 360_000, float("inf")]))
    assert shown == ["1 min 01 s", "99 h 59 min", "4.17 days", "inf days"]
