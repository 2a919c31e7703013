"""An equilibrium rests, and a flow without divergence keeps its range, on any mesh."""

from unittest import mock

import numpy as np
import pytest
from support import solving
from support.refining import RefinedJob, fixed, leaves, random_tree, refined

from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.nesting import nested_mean
from pbp.solver.storage.sampling import Sampler

CELLS = {1: [21], 2: [13, 8], 3: [10, 3, 4]}


def air(density, pressure, gravity, excess="0", cells=None, equation=solving.EULER, **sections):
    at_rest = {"density": density, "pressure": pressure}
    initial = solving.gas(density, [0] * len(gravity), f"({pressure}) * (1 + {excess})")
    if equation["system"] == "isothermal":
        del at_rest["pressure"], initial["pressure"]
    sections = {"boundary": "wall", "end": 100, **sections}
    sections["gravity"] = {"acceleration": gravity, "equilibrium": at_rest}
    return solving.case(equation, cells or CELLS[len(gravity)], initial, **sections)


def star(dim, **keys):
    axes = "xyz"[:dim]
    profile = f"exp(-{' - '.join(f'{x}^2' for x in axes)})"
    return air(profile, profile, [f"-2 * {x}" for x in axes], **keys)


def layers(ratio, **keys):
    """They meet on a face of the second level."""
    density = f"where(y > 13/32, {ratio}, 1)"
    return air(density, f"9 - {density} * (y - 13/32)", [0, -1], **keys)


def given_on_all_sides():
    state = solving.gas("exp(-x^2 - y^2)", [0, 0], "exp(-x^2 - y^2)")
    return star(2, boundary={"default": {"kind": "far-field", **state}, "y_upper": "outflow"})


def momentum(job):
    return abs(leaves(*job.solvers)[1][:, 1 : 1 + job.tree.dim]).max()


def levels(job):
    return set(job.solvers[0].subdomain.layout.levels.tolist())


RARE = {
    "3d": lambda: star(3, scheme={"degree": 1}),
    "axisymmetric": lambda: star(2, mesh={"geometry": "axisymmetric"}, scheme={"degree": 3}),
    "spherical": lambda: star(1, mesh={"geometry": "spherical"}, scheme={"degree": 1}),
    "isothermal": lambda: star(2, equation={"system": "isothermal", "sound_speed": 1}),
    "open": given_on_all_sides,
}


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: star(2), id="star"),
        pytest.param(lambda: layers(1.2), id="layers"),
        *(pytest.param(make, id=name, marks=pytest.mark.exhaustive) for name, make in RARE.items()),
    ],
)
def test_an_atmosphere_rests_on_any_mesh_and_asks_for_none(make):
    case = make()
    job = RefinedJob(fixed(case, 2 if len(case.mesh.cells) == 3 else 4), 1).remeshed_at_random(1)
    assert momentum(job) < 1e-13
    assert job.statistics()["conservation_error"]["density"] < 1e-14
    if "far-field" not in str(case.boundary.resolved()):  # a side that brings gas in is refined
        assert levels(RefinedJob(refined(case), 1).steps(10)) == {0}


@pytest.mark.parametrize("adaptive", [False, True])
def test_cells_that_are_too_coarse_for_the_equilibrium_are_split(adaptive):
    job = RefinedJob(refined(layers(10, cells=[13, 24]), where="0", adaptive=adaptive), 1).steps(40)
    assert levels(job) == {0, 1, 2}
    assert momentum(job) < 1e-13


@pytest.mark.exhaustive
def test_a_blast_in_an_atmosphere_keeps_its_bounds_and_bits():
    case = fixed(star(2, excess="1e6 * (hypot(x - 0.4, y - 0.5) < 0.1)"), 3)
    alone, shared = (RefinedJob(case, ranks).remeshed_at_random(2, steps=4) for ranks in (1, 3))
    assert min(alone.statistics()["minimum"].values()) > 0
    assert alone.conservation_error() < 1e-13
    assert (shared.digest(), shared.records) == (alone.digest(), alone.records)


def test_the_step_heeds_the_trace_factors_of_the_present_mesh():
    job = RefinedJob(fixed(layers(1.2), where="1"), 1)
    factors = []
    for tree in (job.tree, job.tree.with_splits([])):
        solver = job.refine_to(tree).solvers[0]
        plain = solver.stages.named_peaks("face_speeds")[1] / solver.problem.mesh.spacing[1]
        factors.append(solver.subdomain.auxiliary["trace_factors"].max())
        assert solver.stages.rates()[1] == pytest.approx(factors[-1] * plain, rel=1e-14)
    assert factors[1] > factors[0] + 1e-5


@pytest.mark.exhaustive
def test_a_faint_pulse_is_followed():
    def momenta(levels, where, adaptive):
        pulse = "1e-8 * exp(-((y - 0.3) / 0.015)^2)"
        case = air("exp(-3*y)", "exp(-3*y)", [0, -3], pulse, [8, 48], end=0.1)
        job = RefinedJob(refined(case, levels, where=where, adaptive=adaptive), 1).steps()
        count = job.tree.cell_count()
        return leaves(*job.refine_to(job.tree.with_splits([])).solvers)[1][:, 2], count

    runs = map(momenta, (3, 2, 2), ("1", "1", "0"), (False, False, True))
    (exact, _), (finest, most), (found, count) = runs
    assert abs(found - exact).mean() < 1.25 * abs(finest - exact).mean()
    assert count < most


def mean_bed(bed, levels):
    """Of one cell that fills the unit square, and the number of values that it took."""
    state = {"depth": 1, "velocity": [0, 0]}
    case = solving.case({"system": "shallow-water", "bed": bed}, [1, 1], state)
    problem = Problem(refined(case, levels)).on_level(0)
    field = problem.equation.bed
    field.at = mock.Mock(wraps=field.at)
    cell = Sampler(problem, Scheme(problem), [np.zeros(1, int)] * 2)
    mean, places = nested_mean(cell, field, 1.0), [c.args[0][0] for c in field.at.call_args_list]
    return mean[0], sum(x.size for x in places if isinstance(x, np.ndarray))


def test_a_smooth_mean_costs_no_more_with_more_levels():
    (mean, cost), (_, deeper_cost) = (mean_bed("sin(3*x) * y^9", n) for n in (8, 12))
    assert mean == pytest.approx((1 - np.cos(3)) / 30, abs=1e-14)
    assert deeper_cost == cost


def test_a_ridge_between_a_coarse_cells_points_counts_in_its_mean():
    mean, _ = mean_bed("y + exp(-((x - 0.43) / 0.002)^2)", 11)
    assert mean == pytest.approx(0.5 + 0.002 * np.sqrt(np.pi), abs=1e-13)


def stirred(u, chance):
    """By a stream function whose curvature jumps along a slanted line."""
    across = "(0.8 * x + 0.6 * y - 0.63)"
    velocity = [f"0.6 * abs({across}) - cos(3*y)", f"-0.8 * abs({across}) + sin(4*x)"]
    sides = {"default": {"kind": "inflow", "u": 0.5}}
    advection = {"system": "advection", "velocity": velocity, "bounds": [0, 1]}
    job = RefinedJob(fixed(solving.case(advection, CELLS[2], {"u": u}, boundary=sides), 4), 1)
    for _ in range(4):
        job.refine_to(random_tree(chance, job.tree, 12)).steps(5)
    return job


@pytest.mark.exhaustive
def test_a_flow_without_divergence_keeps_constants_and_the_range():
    chance = np.random.default_rng(0)
    series = leaves(*stirred(0.5, chance).solvers)[1]
    assert abs(series - [0.5, 0, 0, 0, 0, 0]).max() < 1e-13
    job = stirred("sin(9*x) * sin(7*y) > 0", chance)
    statistics = job.statistics()
    assert -1e-12 <= statistics["minimum"]["u"] <= statistics["maximum"]["u"] <= 1 + 1e-12
    assert statistics["rejected_steps"] == 0
    assert job.conservation_error() < 1e-13
