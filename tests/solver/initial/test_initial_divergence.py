"""A field with a divergence is refused with the cause, and one without passes, jumps and all."""

import re

import numpy as np
import pytest
from support import plasma, solving

import pbp
from pbp import shipped
from pbp.cli import main
from pbp.inputs.initial_from import StandIn
from pbp.solver.problem import Problem
from pbp.solver.stepping.estimate import require_sound_start

CELLS = {1: (40,), 2: (32, 32), 3: (6, 7, 8)}
EVERY_AXIS = [(dim, axis) for dim in CELLS for axis in range(dim)]


def problem(field, cells=(32, 32), boundary="outflow", **sections):
    initial = plasma.plasma(1, [0, 0, 0], 1, field)
    case = solving.case(plasma.mhd(), cells, initial, box=(-1, 1), boundary=boundary, **sections)
    return Problem(case)


def refusal(*arguments, **sections):
    """Empty if there is none."""
    try:
        require_sound_start(problem(*arguments, **sections))
    except pbp.InputError as error:
        return str(error)
    return ""


def along(axis, value=1):
    return [value if n == axis else 0 for n in range(3)]


def waves(dim, most, seed, is_curl=True):
    rng, components = np.random.default_rng(seed), [[], [], []]
    for _ in range(6):
        wave = np.append(rng.integers(1, most + 1, dim) * rng.choice([-1, 1], dim), [0] * (3 - dim))
        amplitude = np.cross(wave, rng.normal(size=3)) if is_curl else rng.normal(size=3)
        phase = "+".join(f"{k}*{x}" for k, x in zip(wave[:dim], "xyz", strict=False))
        for terms, size in zip(components, amplitude, strict=True):
            terms.append(f"{size:.4g}*sin(pi*({phase}) + {wave.sum()})")
    return list(map("+".join, components))


@pytest.mark.parametrize(
    ("field", "sections", "mean"),
    [
        (["3*x", 0, 0], {}, 3),
        ([5, "1 + 0.01*sin(pi*y)", 0], {"boundary": "periodic"}, 0.02),
        (["where(x < 0, 1, 2)", 0, 0], {}, 0.5),
        ([0, 0, "sin(pi*z)"], {"cells": (3, 4, 40)}, 2),
        (["sin(pi*x)", 0, 0], {"cells": (400, 1)}, 2),
        ([lambda x, y: 3 * x, 0, 0], {}, 3),
        ([np.linspace(-3, 3, 65)[1::2, None] + np.zeros(32), 0, 0], {}, 3),
    ],
)
def test_a_divergence_is_refused_with_its_size(field, sections, mean):
    found = re.search(r"has a divergence of (\S+) in the mean", refusal(field, **sections))
    assert float(found[1]) == pytest.approx(mean, rel=0.05)


def test_a_small_monopole_in_a_rich_field_is_found():
    blob = "20 * exp(-((x - 0.4)^2 + (y + 0.3)^2) / 0.03^2)"
    field = [f"sin(9*y) + (x - 0.4) * {blob}", f"sin(9*x) + (y + 0.3) * {blob}", 0]
    place = re.search(r"near x = (\S+), y = (\S+)\. ", refusal(field, (128, 128)))
    assert list(map(float, place.groups())) == pytest.approx([0.4, -0.3], abs=0.03)


@pytest.mark.parametrize(("dim", "most"), [(2, 3), (2, 30), (2, 400), (3, 2), (3, 20)])
def test_random_waves_pass_only_as_a_curl(dim, most):
    cells = [max(2 * most, 16)] * dim
    assert refusal(waves(dim, most, 1), cells, "periodic") == ""
    assert "has a divergence" in refusal(waves(dim, most, 1, is_curl=False), cells, "periodic")


@pytest.mark.parametrize("count", [4, 7, 33, 200])
@pytest.mark.parametrize(
    "field",
    [
        [f"where(hypot(x, y) < 0.3, {c}/hypot(x, y), 0)" for c in ("-y", "x")],
        [f"where(abs(x) + abs(y) < 0.43, {c}, 0)" for c in ("-sign(y)", "sign(x)")],
        [f"0.75 {sign} where(x + y < 0, 1, -1)" for sign in "+-"],
        ["-y / (x^2 + y^2)", "x / (x^2 + y^2)"],
        [f"{c} / (x^2 + y^2)^2" for c in ("2*x*y", "(y^2 - x^2)")],
        [f"{c} * (abs(0.3*x - y + 0.1) < 1e-3)" for c in (1, 0.3)],
        [f"{c} * exp(-((hypot(x, y) - 0.5) / 0.002)^2)" for c in ("-y", "x")],
        ["exp(x) * cos(y)", "-exp(x) * sin(y)"],
    ],
    ids=["loop", "diamond", "oblique tube", "wire", "dipole", "sheet", "ring", "smooth"],
)
def test_a_curl_passes(field, count):
    assert refusal([*field, "x"], (count, count)) == ""


@pytest.mark.parametrize("count", [1, 2, 5, 8, 16, 50])
@pytest.mark.parametrize("sides", ["wall", "periodic"])
def test_so_do_the_averages_of_one(count, sides):
    """They are differences of a potential's means over the faces."""
    x = np.pi * np.linspace(-1, 1, count + 1)
    means, slopes = -np.diff(np.cos(2 * x)) / 2, np.diff(np.sin(2 * x))
    field = [np.outer(means, slopes), -np.outer(slopes, means), 1]
    assert refusal(field, (count, count), sides) == ""


@pytest.mark.parametrize("name", shipped.cases())
def test_so_do_the_shipped_cases(name):
    assert require_sound_start(Problem(pbp.Case.read(name))) is None


def test_so_does_a_field_along_walls_and_solids():
    assert refusal(["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)", 1], boundary="wall") == ""
    assert refusal([1, "cos(pi/2)", 0], mesh={"solid": "y < -0.3"}) == ""
    assert refusal(["-x", "y + 0.27", 0], (8, 8), mesh={"solid": "y < -0.27"}) == ""
    assert refusal([0, 0, 1], mesh={"solid": "hypot(x, y) < 0.3"}) == ""
    assert refusal(["cos(pi/2)", "x", 1], (40,), "wall") == ""
    assert refusal([f"{c} * exp(-8*(x^2 + y^2))" for c in ("-y", "x", 0)], boundary="wall") == ""


@pytest.mark.parametrize(("dim", "axis"), EVERY_AXIS)
def test_a_field_that_enters_a_wall_or_a_solid_is_refused_as_such(dim, axis):
    x = "xyz"[axis]
    for value in (2, np.full(CELLS[dim], 2.0)):
        cause = refusal(along(axis, value), CELLS[dim], "wall")
        assert re.match(f"boundary.{x}_lower: magnetic_field_{x} is 2 at .* enters the wall", cause)
        for solid in (f"{x} > 0.4", f"abs({x} - 0.41) < 1e-3"):
            cause = refusal(along(axis, value), CELLS[dim], mesh={"solid": solid})
            assert re.match(f"mesh.solid: magnetic_field_{x} is 2 .* enters the solid", cause)


def test_so_is_a_weak_one_and_that_of_a_saved_state():
    sides = {"default": "periodic", "y_lower": "wall", "y_upper": "wall"}
    assert "enters the wall" in refusal([100, 0.5, 0], boundary=sides)
    saved = problem([0, 0, 0], boundary=sides)
    saved.initial = StandIn(lambda coords: [1, 0, 0, 0, 1, 1, 1, 0])
    with pytest.raises(pbp.InputError, match="enters the wall"):
        require_sound_start(saved)


@pytest.mark.parametrize(("dim", "axis"), EVERY_AXIS)
@pytest.mark.parametrize("given", [2, "1 + t"])
def test_a_side_must_give_the_normal_field_inside(dim, axis, given):
    side = f"{'xyz'[axis]}_upper"
    inflow = {"kind": "inflow", **plasma.plasma(1, [0, 0, 0], 1, along(axis, given))}
    cause = refusal(along(axis), CELLS[dim], {"default": "outflow", side: inflow})
    assert re.match(f"boundary.{side}: .* is 1 at .* but the side gives", cause)


def test_so_must_the_opposite_periodic_side():
    assert "and -1 on the opposite side" in refusal(["x", "-y", 0], boundary="periodic")


@pytest.mark.parametrize(("dim", "axis"), EVERY_AXIS)
def test_a_source_must_have_no_divergence_either(dim, axis):
    def with_source(rate):
        return refusal([1, 1, 1], CELLS[dim], source={"magnetic_field": along(axis, rate)})

    assert with_source(f"0.1 * t * sin({'xyz'[axis]})").startswith("source: at t = ")
    assert with_source("-magnetic_field_x * t") == ""


@pytest.mark.parametrize("varying", ["1 + 1e-6*x", "where(abs(x - 0.3) < 0.01, 1, 0)"])
def test_in_1d_the_normal_field_is_uniform(varying):
    assert "magnetic_field_x varies from" in refusal([varying, 1, 0], (40,))


def test_check_and_a_run_both_refuse(tmp_path, capsys):
    change = 'initial.magnetic_field=["x", 0, 0]'
    for command in (["check", "rotor"], ["rotor", "--output", str(tmp_path)]):
        assert main([*command, "--set", change]) == 2
        assert "has a divergence of 1 in the mean" in capsys.readouterr().err
