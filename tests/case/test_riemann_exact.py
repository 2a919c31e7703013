"""`riemann = true` gives the right exact solution or none, whatever is changed in `sod`."""

import numpy as np
import pytest
from support import riemann
from support.runs import no_picture  # noqa: F401

import pbp
from pbp.equations.euler import Euler
from pbp.errors import InputError
from pbp.io.stored_case import saved_exact
from pbp.method.exact_riemann import Gas, solve

SOD = pbp.Case.read("sod")
LEFT, RIGHT = (1, 0, 1), (0.125, 0, 0.1)
PLANE = {"mesh": {"lower": [0, 0], "upper": [1, 1], "cells": [8, 4]}, "initial.velocity": [0, 0]}
AT_REST = {"density": 1, "velocity": [0], "pressure": 1}
X = np.linspace(0.001, 0.999, 211)


class OwnGas(Euler):
    def source(self, u):
        return [0, 0, 1]


def tube(left, right, test="x < 0.5"):
    names = ("density", "velocity", "pressure")
    return {
        f"initial.{name}": f"where({test}, {first!r}, {second!r})"
        for name, first, second in zip(names, left, right, strict=True)
    }


def exact(case, x, time):
    return np.array(np.broadcast_arrays(*case.exact([x], time), x)[:-1])


def assert_solves(case, left=LEFT, right=RIGHT, place=0.5, gamma=1.4):
    end = case.time.end
    expected = riemann.solution(left, right, (X - place) / (end - case.time.start), gamma)
    assert exact(case, X, end)[:3] == pytest.approx(expected, rel=1e-10, abs=1e-12)


# Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics, tests 1 to 5 of chapter 4:
# the star pressure and velocity, and the two densities.
@pytest.mark.parametrize(
    ("left", "right", "published"),
    [
        (LEFT, RIGHT, (0.30313, 0.92745, 0.42632, 0.26557)),
        ((1, -2, 0.4), (1, 2, 0.4), (0.00189, 0, 0.02185, 0.02185)),
        ((1, 0, 1000), (1, 0, 0.01), (460.894, 19.5975, 0.57506, 5.99924)),
        ((1, 0, 0.01), (1, 0, 100), (46.0950, -6.19633, 5.99242, 0.57511)),
        (
            (5.99924, 19.5975, 460.894),
            (5.99242, -6.19633, 46.0950),
            (1691.64, 8.68975, 14.2823, 31.0426),
        ),
    ],
)
def test_star_states_are_those_of_toro(left, right, published):
    first, second = (wave.behind for wave in solve(Gas(*left), Gas(*right), 1.4))
    found = first.pressure, first.velocity, first.density, second.density
    assert found == pytest.approx(published, rel=5e-6, abs=5e-6)


def test_shocks_conserve_and_fans_keep_entropy_at_any_ratio():
    random, shocks, fans = np.random.default_rng(1), 0, 0
    for _ in range(300):
        gamma = 1 + 10 ** random.uniform(-2, 0.5)
        scales = 10 ** random.uniform(-9, 9, (2, 2))
        left, right = (Gas(d, random.normal() * (p / d) ** 0.5, p) for d, p in scales.tolist())
        waves = solve(left, right, gamma)
        escape = 2 * (left.sound(gamma) + right.sound(gamma)) / (gamma - 1)
        assert (waves is None) == (right.velocity - left.velocity >= escape)
        for wave in waves or ():
            (d0, v0, p0), (d1, v1, p1) = wave.ahead, wave.behind
            if wave.is_fan:
                fans += 1
                assert p1 / d1**gamma == pytest.approx(p0 / d0**gamma, rel=1e-11, abs=0)
                kick = 2 * (wave.behind.sound(gamma) - wave.ahead.sound(gamma)) / (gamma - 1)
            else:
                shocks += 1
                heating = (p1 / d1 - p0 / d0) / (gamma - 1)
                assert heating == pytest.approx((p0 + p1) * (1 / d0 - 1 / d1) / 2, rel=1e-8, abs=0)
                kick = ((p1 - p0) * (1 / d0 - 1 / d1)) ** 0.5
                assert wave.head == pytest.approx(
                    v0 + wave.direction * (p1 - p0) / (d0 * kick), abs=1e-11 * escape
                )
            assert v1 - v0 == pytest.approx(wave.direction * kick, abs=1e-11 * escape)
    assert min(shocks, fans) > 100


@pytest.mark.parametrize("seed", range(8))
def test_random_tubes_match_another_solver_and_conserve(seed):
    random = np.random.default_rng(seed)
    left, right = random.uniform([0.2, -1, 0.2], [3, 1, 3], (2, 3)).tolist()
    gamma, place, end = random.uniform([1.1, 0.4, 0.03], [2, 0.6, 0.05]).tolist()
    case = SOD.replace(
        {**tube(left, right, f"x < {place}"), "equation.gamma": gamma, "time.end": end}
    )
    assert_solves(case, left, right, place, gamma)
    gas = case.equation.instance
    totals = np.mean(gas.to_conserved(exact(case, (np.arange(50_000) + 0.5) / 50_000, end)), 1)
    first, second = (np.array(gas.to_conserved(state)) for state in (left, right))
    inflow = np.subtract(gas.flux(first, 0), gas.flux(second, 0))
    assert totals == pytest.approx(place * first + (1 - place) * second + end * inflow, abs=2e-4)


def test_leblanc_agrees_with_its_own_formulas():
    shipped = pbp.Case.read("leblanc")
    derived = shipped.replace({"exact": {"riemann": True}})
    # Those have a contact speed of six digits.
    assert exact(derived, 9 * X, 6) == pytest.approx(exact(shipped, 9 * X, 6), rel=1e-5, abs=0)


@pytest.mark.parametrize("start", [0, 2, -0.1])
def test_time_counts_from_the_start(start):
    moving = tube(LEFT, RIGHT, f"x < 0.5 + t - {start}")
    case = SOD.replace({**moving, "time.start": start, "time.end": start + 0.2})
    assert_solves(case)
    x = np.append(X, 0.5)
    assert np.array_equal(exact(case, x, start), exact(SOD, x, 0))
    assert np.array_equal(exact(SOD, x, 0), np.broadcast_arrays(*SOD.initial([x])))


@pytest.mark.parametrize(("dim", "axis"), [(d, axis) for d in (1, 2, 3) for axis in range(d)])
def test_shear_and_scalars_jump_at_the_contact_along_any_axis(dim, axis):
    test = f"{'xyz'[axis]} < 0.5"
    velocity = [0 if d == axis else f"where({test}, {d + 1}, -1)" for d in range(dim)]
    case = SOD.replace(
        {
            **tube(LEFT, RIGHT, test),
            "mesh": {"lower": [0] * dim, "upper": [1] * dim, "cells": [4] * dim},
            "equation.scalars": ["dye", "ink"],
            "initial.velocity": velocity,
            "initial.dye": test,
            "initial.ink": 0.25,
        }
    )
    density, along, pressure = riemann.solution(LEFT, RIGHT, (X - 0.5) / 0.2)
    is_left = riemann.star_states(LEFT, RIGHT)[0][1] > (X - 0.5) / 0.2
    velocity = [along if d == axis else np.where(is_left, d + 1, -1) for d in range(dim)]
    found = case.exact([X if d == axis else X[::-1] for d in range(dim)], 0.2)
    for ours, theirs in zip(
        found, [density, *velocity, pressure, 1.0 * is_left, 0.25], strict=True
    ):
        assert ours == pytest.approx(theirs, abs=1e-12)


@pytest.mark.parametrize(
    ("test", "place"),
    [
        ("x <= 0.3", "0.3"),
        ("x < 0", "0.0"),
        ("-1 < x < 0.1 + 0.2", "0.3"),
        ("not x > -0.25", "-0.25"),
    ],
)
def test_the_place_is_tidy(test, place):
    case = SOD.replace({**tube(LEFT, RIGHT, test), "mesh.lower": [-1]})
    assert case.exact.resolved()["density"].startswith(f"where(x < {place} - ")


@pytest.mark.parametrize(
    "changes",
    [
        {"exact": {"Riemann": True}, "source": {}, "gravity": {}},
        {"constants.high": 1, "initial.density": "0.125 + (high - 0.125)*(x < 0.5)"},
        {"initial.pressure": "0.55 - 0.45*sign(x - 0.5)"},
        {"equation.scalars": ["riemann"], "initial.riemann": 1},
        {"boundary.default": "wall"},
        {"boundary.default": "exact", "time.end": 1},
        {"boundary.x_lower": {"kind": "inflow", **AT_REST}},
        {"boundary.x_lower": {"kind": "far-field", **AT_REST}},
        {"boundary.x_upper": {"kind": "pressure", "pressure": 0.1}},
    ],
    ids=str,
)
def test_changes_that_leave_the_solution_as_it_is(changes):
    assert_solves(SOD.replace(changes))


@pytest.mark.parametrize("kind", ["periodic", "outflow", "wall", "exact"])
def test_sides_across_the_tube(kind):
    case = SOD.replace({**PLANE, "boundary.y_lower": kind, "boundary.y_upper": kind})
    assert np.array_equal(case.exact([X, X], 0.2)[0], SOD.exact([X], 0.2)[0])


@pytest.mark.parametrize(
    ("left", "right"), [((1, 3, 1), (0.125, 3, 0.1)), ((1, 0.5, 1), (2, 0.5, 1))], ids=str
)
def test_supersonic_waves_and_a_lone_contact_may_leave(left, right):
    for end in (0.2, 2):
        assert_solves(SOD.replace({**tube(left, right), "time.end": end}), left, right)


@pytest.mark.parametrize(
    "changes",
    [
        {"exact.riemann": False},
        {"exact": None},
        {"equation.system": OwnGas},
        {"equation.system": "mhd", "initial.velocity": [0] * 3, "initial.magnetic_field": [1] * 3},
        {"equation": {"system": "burgers"}, "initial": {"u": "x < 0.5"}},
        {"source.energy": 1},
        {"gravity.acceleration": [-1]},
        {"mesh.Solid": "x > 0.9"},
        {"mesh.geometry": "spherical"},
        {"initial": lambda x: {**AT_REST, "density": 1 + (x < 0.5)}},
        {"initial.density": lambda x: 1 + (x < 0.5)},
        {"initial": AT_REST},
        {"initial.density": "1 + x"},
        {"initial.density": "where(x < 0.5 or random(2) < 1e-4, 1, 0.125)"},
        {"initial.density": "2 - tanh((x - 0.5)/1e-6)"},
        {"initial.density": "where(x < 0.4, 1, 0.125)"},
        {"initial.velocity": ["abs(x - 0.7123) < 1e-11"]},
        {"initial.density": "where(x < 0.5, 1, -1)"},
        tube((1, -7, 1), (1, 7, 1)) | {"time.end": 0.01},
        tube((1e-300, 0, 1e300), (1e300, 0, 1e-300)),
        {**PLANE, **tube(LEFT, RIGHT, "x + 1e-9*y < 0.5"), "initial.velocity": [0, 0]},
        {**PLANE, "initial.velocity": [0, "hypot(x - 0.21, y - 0.63) < 1e-9"]},
        {**PLANE, "initial.velocity": [0, 1], "boundary.y_lower": "wall"},
        {**PLANE, "boundary.y_lower": {"kind": "inflow", **AT_REST, "velocity": [0, 0]}},
        {"boundary.default": "periodic"},
        {"time.end": 0.29},  # the shock has met a subsonic outflow side
        {"boundary.x_upper": "wall", "time.end": 0.29},
        {"boundary.x_lower": "wall", "initial.velocity": [0.1]},
        {"boundary.x_lower": {"kind": "inflow", **AT_REST, "density": 2}},
        {"boundary.x_lower": {"kind": "inflow", **AT_REST, "density": "1 + t"}},
        {"boundary.x_lower": {"kind": "inflow", **AT_REST, "density": 2, "where": "t > 0.1"}},
        {"boundary.x_upper": {"kind": "pressure", "pressure": 0.2}},
    ],
)
def test_other_problems_have_no_exact_solution(changes):
    case = SOD.replace(changes)
    assert (case.exact, case.warnings) == (None, ())


def test_formulas_win():
    case = pbp.Case.read("sod", ["exact.density=1", "exact.velocity=[0]", "exact.pressure=1"])
    assert case.to_dict()["exact"] == AT_REST


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("exact.riemann=1", r"exact\.riemann: must be true or false, not 1"),
        ("exact.density=1", r"exact\.velocity: is missing"),
        ("boundary={x_lower='exact', x_upper='wal'}", r"boundary\.x_upper: unknown name"),
    ],
)
def test_mistakes_are_named(override, message):
    with pytest.raises(InputError, match=message):
        pbp.Case.read("sod", [override])


def test_the_formulas_that_are_worked_out_raise_no_ambiguities():
    tables = SOD.replace({"exact": None}).to_dict() | {"constants": {"T": 300, "E": 1}}
    case = pbp.Case(**tables, exact={"riemann": True})
    assert case.exact is not None


def test_an_edited_copy_of_the_resolved_case_has_no_stale_solution():
    tables = SOD.to_dict()
    tables["initial"]["pressure"] = "where(x < 0.5, 2, 0.1)"
    tables["time"]["end"] = 0.1
    assert pbp.Case(**tables).exact([np.array([0.01])], 0.1)[2] == 2
    saved = saved_exact(SOD.to_toml(), SOD.mesh.build(), {})
    assert saved.resolved() == SOD.exact.resolved()
    assert pbp.Case.from_toml(SOD.to_toml()) == SOD


def test_a_run_saved_without_it_restarts_and_reports_small_errors(tmp_path):
    before = pbp.run(SOD.replace({"exact": None, "time.max_steps": 5}), tmp_path)
    assert not before.summary.get("errors")
    errors = pbp.run(SOD, tmp_path, restart=True).summary["errors"]
    assert all(0 < errors[name]["l1"] < 3e-3 for name in ("density", "velocity", "pressure"))
