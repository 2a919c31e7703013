"""Sources that are smaller than a cell deliver their integral, and numbers in them are data."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from support import solving
from support.solving import gas

import pbp
from pbp.method.basis import tensor_gauss_rule
from pbp.parallel.partition import Partition
from pbp.solver.cache_key import fingerprint, free_numbers
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.layout import Layout
from pbp.solver.terms.sources.narrow_spots import narrow_spot
from pbp.solver.terms.sources.traced import TracedSource

exhaustive = pytest.mark.exhaustive
BALL = 4 / 3 * math.pi


def heated(formula, cells, end=0.1, **sections):
    state = gas(2, [0] * len(cells), 1)
    return solving.case(
        solving.EULER, cells, state, end, boundary="wall", source={"energy": formula}, **sections
    )


def laid_out(case):
    problem = Problem(case)
    whole = Partition.grid(problem.mesh.cells, [1] * problem.mesh.dim)
    return problem, Layout(Scheme(problem), whole, 0)


def heat_of(case):
    solver = solving.solved(case)
    assert not solver.warnings
    books = solver.statistics()["totals"]["energy"]
    assert books["final"] - books["initial"] == pytest.approx(books["sources"], rel=1e-6)
    return books["sources"]


@pytest.mark.parametrize("width", [1e-7, 0.004, 0.03, 0.11])
@pytest.mark.parametrize("centre", [0.5, 0.4137, 0.725])
def test_a_heater_of_any_width_and_place_gives_its_power(width, centre):
    case = heated("where(abs(x - c) < w/2, 1/w, 0)", [20], constants={"w": width, "c": centre})
    assert heat_of(case) == pytest.approx(0.1, rel=2e-3)


@exhaustive
@pytest.mark.parametrize(
    ("formula", "heat"),
    [
        ("where(abs(x - 0.41) < 1e-3 and t > 0.03 and t < 0.0301, 1e3, 0)", 2e-4),
        ("exp(-((x - 0.41) / 1e-4)^2 - t) * density", 2e-4 * math.pi**0.5 * (1 - math.exp(-0.1))),
    ],
)
def test_a_narrow_source_may_have_factors_of_time_and_state(formula, heat):
    assert heat_of(heated(formula, [20])) == pytest.approx(heat, rel=5e-3)


@pytest.mark.parametrize(
    ("formula", "cells", "integral"),
    [
        ("exp(-((x - 0.31) / 1e-5)^2)", [20], 1e-5 * math.pi**0.5),
        ("(abs(x - 0.3) < 0.01) * density * (abs(y - 0.71) < 0.002)", [9, 8], 8e-5),
        ("where(hypot(x - 0.5, y - 0.43) < 0.21, pressure, 0)", [8, 8], math.pi * 0.21**2),
        ("abs(z - 0.31) < 1e-4", [3, 3, 5], 2e-4),
        solving.rarely("hypot(x - 0.2, y - 0.5, z - 0.9) < 0.01", [4, 4, 4], BALL * 1e-6),
    ],
)
def test_a_profile_has_its_integral_and_its_sign(formula, cells, integral):
    problem, layout = laid_out(heated(formula, cells))
    values = AuxiliaryData(problem, layout)["profiles"]
    weights = tensor_gauss_rule(3, len(cells))[1]
    found = np.einsum("bpl,p->", values, weights) / math.prod(cells)
    assert found == pytest.approx(integral, rel=2e-3)
    assert values.min() == 0


@exhaustive
@pytest.mark.parametrize(
    ("geometry", "cells", "degree", "radius"),
    [("spherical", [20], 1, "x"), ("axisymmetric", [8, 8], 2, "hypot(x - 0.41, y)")],
)
def test_a_small_ball_in_a_round_geometry_gives_its_power(geometry, cells, degree, radius):
    sections = {"mesh": {"geometry": geometry}, "scheme": {"degree": degree}}
    case = heated(f"100 * ({radius} < 0.01)", cells, **sections)
    assert heat_of(case) == pytest.approx(10 * BALL * 1e-6, rel=2e-3)


def test_a_resolved_profile_and_a_pole_keep_their_values():
    for formula, function in {
        "sin(2*pi*x)": lambda x: np.sin(2 * np.pi * x),
        "1/x": np.reciprocal,
    }.items():
        problem, layout = laid_out(heated(f"{formula} * momentum_x", [8]))
        values = AuxiliaryData(problem, layout)["profiles"].swapaxes(0, 1).reshape(3, 8)
        places = (np.arange(8) + (1 + tensor_gauss_rule(3, 1)[0]) / 2) / 8
        assert values == pytest.approx(function(places), rel=1e-13)


@pytest.mark.parametrize(
    ("formula", "is_missed"),
    [
        ("exp(-((x - 0.2 - t) / 0.002)^2) * density", True),
        ("-min(pressure, 100 * (abs(x - 0.5) < 0.001))", True),
        ("exp(-((x - 0.2 - t) / 0.03)^2) * density", False),
        ("abs(x - 0.2 - t) < 0.1", False),
        ("where(pressure > x, -1, 0)", False),
    ],
)
def test_a_narrow_spot_that_is_no_factor_of_position_is_found(formula, is_missed):
    problem, layout = laid_out(heated(formula, [20], 0.5))
    fault = narrow_spot(TracedSource(problem), problem, layout, MPI.COMM_SELF)
    assert ("too narrow" in fault) == is_missed


def test_a_source_that_cannot_be_integrated_is_refused():
    with pytest.raises(pbp.InputError, match="source: varies too finely"):
        solving.started(heated("sin(1e6 * x)^2", [20]))


def test_a_sweep_over_a_sources_numbers_compiles_once():
    def kernels(rate, power, gamma):
        formula = f"-k * (pressure - {rate} * density)^{power} / (gamma - 1) * (x < k / 9) + k"
        case = heated(formula, [4], constants={"k": rate}).replace({"equation.gamma": gamma})
        scheme = Scheme(Problem(case))
        return fingerprint(scheme, free_numbers(scheme))

    swept = {kernels(*values) for values in [(1, 1.5, 1.4), (0.5, 2.5, 2), (-1, 0.3, 1.5)]}
    assert len(swept) == 1
    assert kernels(1, 2, 1.4) not in swept


def test_resuming_with_a_narrow_source_changes_no_bit():
    case = heated("where(abs(x - c) < w/2, 1/w, 0)", [20], constants={"w": 1e-3, "c": 0.41})
    solving.assert_resuming_changes_no_bit(case, 3)
