"""The domain's sides act on every level as they do on a uniform mesh."""

import numpy as np
import pytest
from support import solving
from support.refining import RefinedJob, finest_averages, fixed, leaves, refined
from support.solving import EULER, gas

import pbp
from pbp.solver.boundaries.kinds.outflow.surroundings import Surroundings
from pbp.solver.boundaries.side_points import cells_along


def swirl(cells):
    """A steady vortex, whose slopes the open sides must hold."""
    speed = "2.5 / pi * exp((1 - x^2 - y^2) / 2)"
    heat = f"(1 - ({speed})^2 / 7)"
    initial = gas(f"{heat}^2.5", [f"-y * {speed}", f"x * {speed}"], f"{heat}^3.5")
    return solving.case(EULER, cells, initial, 3, box=([-1, -1.5], [2, 1.5]), boundary="outflow")


def rows(surroundings, problem, level):
    sides = [cells_along(problem.on_level(level), side) for side in range(4)]
    keys = [problem.tree().key(level, cells) for cells in sides]
    return [surroundings.at(side, level, own) for side, own in enumerate(keys)]


def test_each_level_has_the_surroundings_of_its_uniform_mesh_on_any_ranks():
    case = fixed(swirl([18, 12]), where="x + y > 2.5")
    alone, shared = (RefinedJob(case, ranks).solvers[0] for ranks in (1, 3))
    assert alone.subdomain.surroundings.carry() == shared.subdomain.surroundings.carry()
    for level in range(3):
        uniform = solving.started(swirl([18 << level, 12 << level]))
        wanted = rows(uniform.subdomain.surroundings, uniform.problem, 0)
        found = rows(alone.subdomain.surroundings, alone.problem, level)
        for own, other in zip(found, wanted, strict=True):
            np.testing.assert_allclose(own, other, atol=1e-9)


def test_without_formulas_the_leaves_give_the_surroundings_of_every_level():
    def surveyed(solver):
        found, own = Surroundings(solver.problem), solver.subdomain
        found.survey(own.layout, own.state, {}, own.comm)
        return found

    case = fixed(swirl([18, 12]), where="x + y > 2.5")
    jobs = [RefinedJob(case, ranks) for ranks in (1, 3)]
    alone, shared = (job.on_each(surveyed)[0] for job in jobs)
    assert alone.carry() == shared.carry()
    solver = jobs[0].solvers[0]
    for level in range(3):
        exact = rows(solver.subdomain.surroundings, solver.problem, level)
        for own, other in zip(rows(alone, solver.problem, level), exact, strict=True):
            np.testing.assert_allclose(own[..., -3:], other[..., -3:], atol=0.02)
            np.testing.assert_allclose(own, other, atol=0.1)


def test_a_steady_vortex_stays_through_open_sides_of_every_level():
    """As well as on level 0 alone. Sides that forgot its slopes would lose it."""
    case = swirl([16, 16])
    errors = []
    for each in (case, fixed(case, where="x + y > 2.5 or x - y < -2")):
        job = RefinedJob(each, 1)
        first = finest_averages(job)
        errors.append(abs(finest_averages(job.steps()) - first).max())
    assert errors[1] < 1.5 * errors[0] < 3e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize("pull", [[-1], [0.6, -0.8]])
def test_an_atmosphere_rests_at_open_sides_whose_level_changes(pull):
    profile = "exp(" + " + ".join(f"{g} * {x}" for g, x in zip(pull, "xy", strict=False)) + ")"
    initial, gravity = gas(profile, [0] * len(pull), profile), {"acceleration": pull}
    case = solving.case(
        EULER, [20] * len(pull), initial, 20, box=(0, 3), boundary="outflow", gravity=gravity
    )
    job = RefinedJob(fixed(case), 1).remeshed_at_random(2, changes=6, steps=30)
    u = leaves(*job.solvers)[1][..., 0]
    assert abs(u[:, 1:-1] / u[:, :1]).max() < 1e-4  # as on the uniform mesh


@pytest.mark.exhaustive
def test_a_lake_rests_at_open_sides_whose_level_changes():
    water = {"system": "shallow-water", "bed": "0.3 * x + 0.1 * sin(3*y)"}
    initial = {"depth": "1 - 0.3 * x - 0.1 * sin(3*y)", "velocity": [0, 0]}
    case = solving.case(water, [18, 7], initial, boundary="outflow")
    job = RefinedJob(fixed(case), 1).remeshed_at_random(2, changes=6, steps=10)
    assert abs(leaves(*job.solvers)[1][:, 1:, 0]).max() < 1e-12


def test_a_side_with_too_many_faces_for_its_slopes_is_refused():
    with pytest.raises(pbp.InputError, match=r"x_lower continues a bed or a steady slope"):
        solving.started(fixed(swirl([16, 16]), 16).replace({"mesh.cells": [2, 128]}))


STILL, JET, DOWN = gas(1, [0, 0], 1), gas(2, [5, 0], 1), gas(2, [0, -5], 1)
STREAM = gas(1, [3, 0], 1)


def patch(state, where=None, kind="inflow"):
    return [{"kind": kind, **state} | ({"where": where} if where else {})]


def room(end, initial=STILL, equation=EULER, sections=(), **sides):
    boundary = {"default": "wall"} | sides
    box = [0, 0], [2, 1]
    return solving.case(
        equation, [32, 16], initial, end, box=box, boundary=boundary, **dict(sections)
    )


def in_stream(density):
    return room(0.2, STREAM, x_lower=patch(gas(density, [3, 0], 1)), x_upper="outflow")


@pytest.mark.parametrize(
    ("where", "density", "mass"),
    [
        ("abs(y - 0.52) < 0.005", 2, 0.02),
        solving.rarely("abs(y - 0.52) < 0.3 and abs(y - 0.3) > 0.001", "2 + 100*t", 0.598 * 3),
        (None, "1 + 100 * exp(-((y - 0.52) / 0.003)^2)", 1 + 0.3 * np.pi**0.5),
    ],
)
def test_an_inlet_brings_its_mass_on_any_levels_and_ranks(where, density, mass):
    case = fixed(room(0.02, x_lower=patch(gas(density, [10, 0], 1), where)))
    jobs = [RefinedJob(case, ranks).remeshed_at_random(4, changes=3, steps=1) for ranks in (1, 2)]
    assert jobs[0].steps().digest() == jobs[1].steps().digest()
    assert jobs[0].conservation_error() < 1e-14
    entered = jobs[0].statistics()["totals"]["density"]["sides"]["x_lower"]
    assert entered == pytest.approx(0.2 * mass, rel=0.005)


VESSELS = room(
    0.3,
    x_lower=patch({"density": 1, "pressure": "1 + 4 * (t > 0.2)"}, kind="reservoir"),
    x_upper=patch({"pressure": 0.2}, "abs(y - 0.4) < 0.01", "pressure"),
    y_upper=patch(gas(1, [0, 0], 3), "x > 0.7 and x < 1.2", "far-field"),
)
CHANNEL = room(
    0.1,
    {"depth": 1, "velocity": [0, 0]},
    {"system": "shallow-water"},
    x_lower=patch({"discharge": 2}, "abs(y - 0.4) < 0.01", "flow-rate"),
    y_upper=patch({"discharge": "0.3 * (t > 0.05)"}, kind="flow-rate"),
)
CAVITY = room(
    0.3,
    sections={"diffusion": {"viscosity": 1e-3, "prandtl": 0.7}},
    y_upper=patch({"velocity": [0.5, 0]}, kind="no-slip"),
    x_upper=patch({"temperature": 1.5}, kind="no-slip"),
)
INLETS = {
    "narrow": room(0.1, x_lower=patch(JET, "abs(y - 0.52) < 0.005")),
    "one face wide": room(0.1, y_upper=patch(DOWN, "x > 0.5 and x < 0.5625")),
    "late": room(0.35, y_upper=patch(DOWN, "t > 0.3")),
    "spot": in_stream("1 + 5 * exp(-((y - 0.52) / 0.004)^2)"),
    "wave": in_stream("1 + 0.01 * sin(100*t)"),
}
RARE_INLETS = {
    "moving": room(0.2, y_upper=patch(DOWN, "abs(x - 0.3 - 4*t) < 0.02")),
    "function": in_stream(lambda x, y, t: 1 + 5 * (abs(y - 0.525) < 0.01) * (t > 0.1)),
    "vessels": VESSELS,
    "channel": CHANNEL,
    "cavity": CAVITY,
}


@pytest.mark.parametrize("name", [*INLETS, *map(solving.rarely, RARE_INLETS)])
def test_a_side_gives_what_it_does_on_the_finest_mesh(name):
    """On level 1 alone, these differ by 0.002 to 0.35."""
    case = (INLETS | RARE_INLETS)[name]
    uniform, job = (
        RefinedJob(case.replace({"mesh.cells": [128, 64]}), 1),
        RefinedJob(refined(case), 1),
    )
    first = finest_averages(uniform)
    change, own = (in_blocks(finest_averages(each.steps()) - first) for each in (uniform, job))
    assert abs(own - change).sum() < 5e-4 * abs(change).sum()
    assert job.statistics()["mean_cells"] < 0.6 * 128 * 64
    assert job.conservation_error() < 1e-14


def in_blocks(averages):
    return averages.reshape(32, 4, 16, 4, -1).mean(axis=(1, 3))


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", [VESSELS, CHANNEL, CAVITY], ids=["vessels", "channel", "cavity"])
def test_every_kind_keeps_the_books_and_the_bits_on_any_levels(case):
    alone, shared = (RefinedJob(fixed(case), ranks).remeshed_at_random(1, 6) for ranks in (1, 3))
    assert alone.digest() == shared.digest()
    assert alone.conservation_error() < 1e-14


@pytest.mark.exhaustive
def test_a_scalars_bounds_take_in_the_inflow_at_new_faces():
    sides = {"default": "outflow", "x_lower": patch({"u": "2 + sin(20*y)"})}
    job = RefinedJob(fixed(room(0.1, {"u": 2}, solving.BURGERS, **sides)), 1)
    (solver,) = job.solvers
    before = solver.bounds.data_range
    job.refine_to(job.tree.splitting(job.tree.tile(1, [0, np.arange(32)]))).steps(5)
    low, high = solver.bounds.data_range
    assert 1 <= low < before[0] and before[1] < high <= 3
    assert job.statistics()["rejected_steps"] == 0


@pytest.mark.exhaustive
def test_an_atmosphere_rests_at_a_side_that_a_restart_opens(tmp_path):
    initial, gravity = gas("exp(-x)", [0], "exp(-x)"), {"acceleration": [-1]}
    for sides, end in (("wall", 1), ("outflow", 20)):
        case = solving.case(EULER, [20], initial, end, box=(0, 3), boundary=sides, gravity=gravity)
        result = pbp.run(fixed(case, where="x > 2.9"), tmp_path, restart=True, quiet=True)
    assert abs(result.state.average("velocity_x", level=2)).max() < 1e-4
