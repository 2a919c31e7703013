"""A source gives what it gives on the uniform finest mesh, however little level 0 sees of it."""

import numpy as np
import pytest
from support import solving
from support.refining import RefinedJob, fixed, leaves, refined

import pbp
from pbp.parallel.partition import Partition
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout

SWITCHED = "where(u > 0.5, k * (1 - u), -k * u)"


def stream(source, cells, initial=0, **constants):
    equation = {"system": "advection", "velocity": [1] * len(cells)}
    sections = {"source": {"u": source}, "constants": constants}
    return solving.case(equation, cells, {"u": initial}, 0.3, **sections)


def on_finest(job):
    """The averages in 1D, which the leaves' polynomials give."""
    keys, series = leaves(*job.solvers)
    (levels, (cells,)), found = job.tree.place(keys), []
    for n in (cells << (job.tree.levels - levels)).argsort():
        ends = np.linspace(-1, 1, (1 << (job.tree.levels - levels[n])) + 1)
        found += list(np.diff(np.polynomial.Legendre(series[n, 0]).integ()(ends)) / np.diff(ends))
    return np.array(found)


def assert_like_the_finest(case, levels, share):
    job = RefinedJob(refined(case, levels), 1).steps()
    finest = case.replace({"mesh.cells": [case.mesh.cells[0] << levels]})
    expected = solving.coefficients(solving.solved(finest))[:, 0, 0]
    assert abs(on_finest(job) - expected).sum() < share * abs(expected).sum()
    assert job.statistics()["mean_cells"] < 0.6 * len(expected)
    return job


def test_a_brief_spot_that_is_far_narrower_than_a_cell_and_comes_late():
    source = "1e5 * exp(-((x - 0.4137) / 0.002)^2) * exp(-((t - 0.2) / 1e-4)^2)"
    case = stream(source, [64])
    job = assert_like_the_finest(case, 5, 0.003)
    assert job.records[-1].totals["u"] == pytest.approx(1e5 * np.pi * 0.002 * 1e-4, rel=1e-3)
    assert RefinedJob(refined(case, 5), 3).steps(60).records == job.records[:61]


@pytest.mark.exhaustive
def test_a_spot_that_outruns_the_waves_is_followed_or_refused_as_on_the_finest_mesh():
    case = stream("exp(-((x - 0.1 - 2*t) / w)^2)", [64], w=0.002)
    job = assert_like_the_finest(case, 4, 0.003)
    assert RefinedJob(refined(case, 4), 2).steps().digest() == job.digest()
    for too_coarse in (refined(case.replace({"constants.w": 1e-5}), 4), fixed(case, 4, "x > 0.9")):
        with pytest.raises(pbp.InputError, match="too narrow"):
            solving.started(too_coarse)


@pytest.mark.exhaustive
def test_a_reaction_front_is_judged_on_the_finest_cells():
    case = stream(SWITCHED, [50], "(x > 0.1) * (x < 0.3)", k=200)
    assert_like_the_finest(case, 4, 0.003)
    with pytest.raises(pbp.InputError, match=r"of level 1 at x = 0.[0-3].* times finer"):
        solving.started(refined(case, 1))


@pytest.mark.parametrize(
    ("source", "level"),
    [
        ("x * (1 - x) * y + u * sin(2*y)", 0),
        ("sin(2*pi*(x - t))", 0),
        ("10*x + 1e-6 * exp(-((x - 0.3)^2 + (y - 0.6)^2) / 1e-7)", 6),
        ("max(0, 1e-4 * (hypot(x - 0.3, y - 0.6) < 1e-3) - u)", 6),
        ("where(hypot(x - 0.3 - t, y - 0.6) < 1e-3, -u, 0)", 6),
    ],
)
def test_the_places_that_a_source_refines(source, level):
    """No kernel runs."""
    problem = Problem(refined(stream(source, [64, 64]), 6))
    scheme, tree = Scheme(problem), problem.tree()
    layout = Layout(scheme, Partition.grid(problem.mesh.cells, [1, 1]), 0, tree)
    finders = [finder for part in scheme.components for finder in part.tile_finders(problem)]
    found = [tiles for finder in finders for tiles in finder.find(problem, layout, 0.0, 0.01)]
    tree = tree.splitting(np.concatenate([tree.splits, *found]))
    assert tree.level_at(6, [int(0.3 * 4096), int(0.6 * 4096)]) == level
    assert tree.cell_count() <= 64**2 + 2000 * level
