"""The domain's sides act on every level as they do on a uniform mesh."""

import numpy as np
from support import solving
from support.refining import RefinedJob, fixed
from support.solving import EULER, gas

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
