"""What holds for a plain gas on a changing mesh holds with other features and equations too."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from support import solving
from support.combinations import RICHEST, SAMPLED
from support.refining import RefinedJob, fixed, leaves, refined

from pbp.equations import Equation
from pbp.solver.problem import Problem
from pbp.solver.solver import Solver

pytestmark = [pytest.mark.exhaustive, pytest.mark.usefixtures("gauss_points_only")]

CHOSEN = [*RICHEST[:2], SAMPLED[3], SAMPLED[7], SAMPLED[5]]


def resumed(solver):
    new, (keys, series) = Solver(Problem(solver.problem.case), MPI.COMM_SELF), leaves(solver)
    carry = json.loads(json.dumps(solver.carry()))
    new.resume_leaves(solver.tree, lambda wanted: series[keys.searchsorted(wanted)], carry)
    return new


def assert_sound(job):
    found = job.statistics()
    assert job.conservation_error() < 1e-13
    for name, least in found["minimum"].items():
        if name in ("dye", "even"):
            bounds = (0, 1) if name == "dye" else (0.3, 0.3)
            assert bounds[0] - 1e-10 <= least <= found["maximum"][name] <= bounds[1] + 1e-10
        else:
            assert least >= 0 if name == "depth" else least > 0


def at_random(case, ranks):
    return RefinedJob(fixed(case), ranks).refined_further_at_random(np.random.default_rng(1), 6)


def assert_sound_on_any_ranks(case):
    for run in (at_random, lambda case, ranks: RefinedJob(refined(case), ranks).steps(30)):
        alone, shared = run(case, 1), run(case, 3)
        assert_sound(alone)
        assert (shared.digest(), shared.records) == (alone.digest(), alone.records)
    unbroken, again = alone.solvers[0], resumed(alone.solvers[0])
    assert solving.steps(again, 20) == solving.steps(unbroken, 20)
    assert all(map(np.array_equal, leaves(again), leaves(unbroken)))


@pytest.mark.parametrize("combination", CHOSEN, ids=str)
def test_a_blast_keeps_its_bounds_totals_and_bits(combination):
    assert_sound_on_any_ranks(combination.blast())


@pytest.mark.parametrize(
    "combination",
    [each for each in CHOSEN if "gravity" not in each.features or "balanced" in each.features],
    ids=str,
)
def test_rest_stays_rest(combination):
    case = combination.at_rest()
    with solving.every_cell_computed():
        jobs = [RefinedJob(refined(case), 1).steps(30)]
        if combination.is_gas:  # a shore cannot be split at will
            jobs.append(at_random(case, 1))
    for job in jobs:
        assert abs(leaves(*job.solvers)[1][:, 1 : 1 + combination.dim]).max() < 1e-12


class ThinGas(Equation):
    """A user's isothermal gas."""

    conserved, positive = ("density", "momentum"), ("density",)

    def flux(self, u, axis):
        return [u[1], u[1] * u[1] / u[0] + u[0]]

    def wave_speed(self, u, axis):
        return abs(u[1] / u[0]) + 1


DROP, PARTING = "where(0.2 < x < 0.5, 2, 1e-4)", "where(x < 0.35, -5, 5)"
OTHER_EQUATIONS = {
    "real gas": (
        {"system": "euler", "eos": "density * internal_energy^1.1 / (3 - density)"},
        solving.gas(DROP, [PARTING], f"{DROP}^2"),
    ),
    "isothermal MHD": (
        {"system": "isothermal-mhd", "sound_speed": 1},
        {"density": DROP, "velocity": [PARTING, 0, 1], "magnetic_field": [0.3, DROP, 0]},
    ),
    "a user's": ({"system": ThinGas}, {"density": DROP, "momentum": f"{DROP} * {PARTING}"}),
}


@pytest.mark.parametrize("name", OTHER_EQUATIONS)
def test_other_equations_keep_their_bounds_totals_and_bits(name):
    equation, state = OTHER_EQUATIONS[name]
    assert_sound_on_any_ranks(solving.case(equation, [53], state, 100))
