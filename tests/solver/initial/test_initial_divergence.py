"""A field with a divergence is named with its size, and one without passes, jumps and all."""

import re

import pytest
from support import plasma, solving

import pbp
from pbp.case.problem import Problem
from pbp.cli import main
from pbp.solver.initial.divergence import divergence_warnings

SIDEWAYS = {"kind": "inflow", **plasma.plasma(1, [1, 0, 0], 1, [2, 0, 0])}


def warnings(field, cells=(32, 32), boundary="outflow", **sections):
    initial = plasma.plasma(1, [0, 0, 0], 1, field)
    case = solving.case(plasma.mhd(), cells, initial, box=(-1, 1), boundary=boundary, **sections)
    return divergence_warnings(Problem(case))


@pytest.mark.parametrize(
    ("field", "sections", "mean", "side"),
    [
        (["3*x", 0, 0], {}, 3, ""),
        ([5, "1 + 0.01*sin(pi*y)", 0], {"boundary": "periodic"}, 0.02, ""),
        (["where(x < 0, 1, 2)", 0, 0], {}, 0.5, ""),
        ([0, 0, "sin(pi*z)"], {"cells": (3, 4, 40)}, 2, ""),
        (["sin(pi*x)", 0, 0], {"cells": (400, 1)}, 2, ""),
        ([0, 1, 0], {"boundary": "wall"}, 1, "y_lower and y_upper"),
        ([1, 0, 0], {"boundary": {"default": "outflow", "x_lower": SIDEWAYS}}, 0.5, "x_lower"),
        (["x", "-y", 0], {"boundary": "periodic"}, 2, "x_upper and y_upper"),
        ([1, 0, 0], {"mesh": {"solid": "hypot(x, y) < 0.3"}}, 0.3, ""),
    ],
)
def test_a_divergence_gets_a_warning_with_its_size(field, sections, mean, side):
    (warning,) = warnings(field, **sections)
    found = re.match(r"initial.magnetic_field has a divergence of (\S+) in the mean", warning)
    assert float(found[1]) == pytest.approx(mean, rel=0.05)
    assert (f"jumps at {side}." in warning) if side else ("jumps at" not in warning)


@pytest.mark.parametrize("count", [4, 7, 33, 200])
@pytest.mark.parametrize(
    "field",
    [
        [f"where(hypot(x, y) < 0.3, {c}/hypot(x, y), 0)" for c in ("-y", "x")],
        [f"where(abs(x) + abs(y) < 0.43, {c}, 0)" for c in ("-sign(y)", "sign(x)")],
        [f"0.75 {sign} where(x + y < 0, 1, -1)" for sign in "+-"],
        ["-y / (x^2 + y^2)", "x / (x^2 + y^2)"],
        ["exp(x) * cos(y)", "-exp(x) * sin(y)"],
    ],
    ids=["loop", "diamond", "oblique tube", "wire", "smooth"],
)
def test_a_curl_gets_none(field, count):
    assert warnings([*field, "x"], (count, count)) == []


def test_a_field_along_walls_and_solids_gets_none():
    assert warnings(["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)", 1], boundary="wall") == []
    assert warnings([1, "cos(pi/2)", 0], mesh={"solid": "y < -0.3"}) == []
    assert warnings(["cos(pi/2)", "x", 1], (40,), "wall") == []


@pytest.mark.parametrize(
    ("along", "sections", "key"),
    [
        ("1 + 1e-6*x", {}, "initial.magnetic_field"),
        ("where(abs(x - 0.3) < 0.01, 1, 0)", {}, "initial.magnetic_field"),
        (1, {"boundary": {"default": "outflow", "x_upper": "wall"}}, "boundary.x_upper"),
        (1, {"boundary": {"default": "outflow", "x_lower": SIDEWAYS}}, "boundary.x_lower"),
    ],
)
def test_in_1d_it_is_an_error(along, sections, key):
    with pytest.raises(pbp.InputError, match=f"^{key}: magnetic_field_x varies from"):
        warnings([along, 1, 0], (40,), **sections)


def test_check_and_a_run_both_tell(tmp_path, capsys):
    change = 'initial.magnetic_field=["x", 0, 0]'
    assert main(["check", "rotor", "--set", change]) == 0
    assert "has a divergence of 1 in the mean" in capsys.readouterr().err
    case = plasma.shipped("rotor", (8, 8), initial_magnetic_field=["x", 0, 0])
    assert "has a divergence of 1 in the mean" in solving.started(case).warnings[0]
    assert main(["brio_wu", "--set", change, "--output", str(tmp_path / "out")]) == 2
    assert "uniform in 1D" in capsys.readouterr().err
