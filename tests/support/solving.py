"""Small cases, and a solver driven in this process with no output."""

import json
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import pbp
from pbp.solver import compilation
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.solver import Solver
from pbp.solver.stepping.idle_axes import possibly_idle
from pbp.solver.storage.batch import ASLEEP
from pbp.solver.subdomain import Subdomain
from support import reference

EULER, BURGERS = {"system": "euler"}, {"system": "burgers"}


def advection(dim, **keys):
    return {"system": "advection", "velocity": [1] * dim, **keys}


def gas(density, velocity, pressure):
    return {"density": density, "velocity": list(velocity), "pressure": pressure}


def case(equation, cells, initial, end=1.0, *, box=(0, 1), boundary="periodic", **sections):
    """A case on a box whose corners are numbers or lists; `boundary` is a kind or a table."""
    lower, upper = (np.broadcast_to(corner, len(cells)).tolist() for corner in box)
    return pbp.Case(
        equation=equation,
        mesh={"lower": lower, "upper": upper, "cells": list(cells), **sections.pop("mesh", {})},
        time={"end": end, **sections.pop("time", {})},
        initial=initial,
        boundary={"default": boundary} if isinstance(boundary, str) else boundary,
        **sections,
    )


def started(case, comm=MPI.COMM_SELF, integrator=None):
    solver = Solver(Problem(case), comm, integrator)
    solver.start()
    return solver


def steps(solver, most=100_000):
    """The records of the steps to the end time, or of the first `most` of them."""
    end, records = solver.problem.case.time.end, []
    while solver.time < end and len(records) < most:
        records.append(solver.advance(end))
    return records


def solved(case, comm=MPI.COMM_SELF):
    solver = started(case, comm)
    steps(solver)
    assert solver.time == case.time.end
    return solver


def coefficients(solver):
    """The rank's block, indexed [x, y, z, variable, mode]."""
    return solver.coefficients(solver.block.slices)


def resumed(solver, **changes):
    """A new solver, from what a snapshot keeps of this one, with these entries changed."""
    new = Solver(Problem(solver.problem.case), MPI.COMM_SELF)
    new.resume(coefficients(solver).__getitem__, json.loads(json.dumps(solver.carry() | changes)))
    return new


@contextmanager
def one_fingerprint():
    """For many solvers of one case. Finding the key of their kernels takes longer than a step."""
    known, find = {}, compilation.fingerprint

    def remembered(scheme, free):
        if scheme.live_axes not in known:
            known[scheme.live_axes] = find(scheme, free)
        return known[scheme.live_axes]

    with mock.patch.object(compilation, "fingerprint", remembered):
        yield


@one_fingerprint()
def assert_resuming_changes_no_bit(case, count):
    """Resumes before each of so many steps. Returns the last solver."""
    unbroken, solver = started(case), started(case)
    for record in steps(unbroken, count):
        solver = resumed(solver)
        assert solver.advance(case.time.end) == record
    assert coefficients(solver).tobytes() == coefficients(unbroken).tobytes()
    return solver


def gas_averages(solver):
    """The density, the velocity [..., axis] and the pressure of the cell averages."""
    gas = reference.Gas(solver.problem.equation.gamma)
    density, velocity, pressure = gas.split(coefficients(solver)[..., 0])
    return density[..., 0], velocity, pressure[..., 0]


def rates(solver):
    return (np.array(solver.record.wave_speeds) / solver.problem.mesh.spacing).tolist()


def load(solver, values, node_rates=None):
    """Replace the coefficients. They are scaled into the bounds at the nodes for these rates."""
    carry = solver.carry()
    solver.subdomain.let_constant_regions_sleep(may_rest=False)
    carry["node_rates"] = node_rates or carry["node_rates"]
    assert min(solver.problem.mesh.cells) > 1  # so no axis falls idle, and the kernels stay
    with mock.patch("pbp.solver.subdomain.Compiler", return_value=solver.subdomain.compiler):
        solver.resume(values.__getitem__, carry)  # finding their key would take most of the time


@contextmanager
def every_cell_computed():
    """Solvers that start in this block do not skip constant regions."""
    with mock.patch.object(Subdomain, "let_constant_regions_sleep"):
        yield


def skipped_share(solver):
    """The share of the block that stages skip as constant."""
    return float(np.mean(solver.subdomain.work.activity.levels == ASLEEP))


def possibly_idle_axes(case):
    problem = Problem(case)
    return possibly_idle(problem, Scheme(problem))


def order(case_with, field, coarse):
    """Of the L1 error against the case's exact solution, from so many cells to twice as many."""
    errors = [solved(case_with(cells)).errors()[field]["l1"] for cells in (coarse, 2 * coarse)]
    return np.log2(errors[0] / errors[1])


def rarely(*values):
    """Parameters of a test that compile kernels of their own."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)
