"""What the benchmark runs: a smooth flow with nothing to skip, and states of the jet."""

import itertools
import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from pbp import shipped
from pbp.case import Case
from pbp.digits import format_shape
from pbp.driver.resources import require_memory
from pbp.io.folder import snapshot_paths
from pbp.io.state import State
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.integrators import Integrator
from pbp.parallel.partition import FirstCuts
from pbp.parallel.together import on_first_rank, together
from pbp.solver.problem import Problem
from pbp.solver.solver import Solver
from pbp.studies.runs import Study, require_full_runs

JET_STATES = 4  # in the middles of equal spans of time, so that together they stand for the run

#: By dimension, two orthogonal unit vectors within the fronts of the wave.
_FRONT_AXES = {
    1: ((0, 1, 0), (0, 0, 1)),
    2: ((2**-0.5, -(2**-0.5), 0), (0, 0, 1)),
    3: ((2**-0.5, -(2**-0.5), 0), (6**-0.5, 6**-0.5, -2 * 6**-0.5)),
}


class Flow(NamedTuple):
    """A sine wave that crosses the periodic [−1, 1]^d diagonally, with the default scheme."""

    equation: str
    cells: tuple[int, ...]
    degree: int

    def __str__(self) -> str:
        return f"{self.equation} P{self.degree}, {format_shape(self.cells)}"

    def case(self) -> Case:
        dim = len(self.cells)
        wave = f"sin(pi*({' + '.join(AXIS_NAMES[:dim])} - {dim}*t))"
        gas = {"density": f"1 + 0.2*{wave}", "velocity": [1] * dim, "pressure": 1}
        plasma = _alfven_wave(dim)
        by_equation: dict[str, dict[str, Any]] = {
            "euler": {"equation": {"gamma": 1.4}, "initial": gas, "exact": gas},
            "mhd": {"equation": {"gamma": 1.4}, "initial": plasma, "exact": plasma},
            "advection": {"equation": {"velocity": [1] * dim}, "initial": {"u": wave}},
            "burgers": {"equation": {}, "initial": {"u": f"1 + 0.01*{wave}"}},  # breaks late
        }
        sections = by_equation[self.equation]
        sections["equation"]["system"] = self.equation
        return Case(
            mesh={"lower": [-1] * dim, "upper": [1] * dim, "cells": self.cells},
            scheme={"degree": self.degree},
            time={"end": 1},
            boundary={"default": "periodic"},
            **sections,
        )


def _alfven_wave(dim: int) -> dict[str, Any]:
    """Circularly polarised, so it never steepens, however long it is timed.

    The field turns within the wave's fronts, which keeps it free of divergence. Along each axis
    of the mesh the wave has the gas's speed of 1, and the mean field's Alfvén speed of 0.5.
    """
    phase = f"pi*({' + '.join(AXIS_NAMES[:dim])} - {1.5 * dim}*t)"
    pairs = zip(*_FRONT_AXES[dim], strict=True)
    turning = [f"0.2*({a}*sin({phase}) + {b}*cos({phase}))" for a, b in pairs]
    return {
        "density": 1,
        "velocity": [f"1 - {part}" for part in turning],
        "pressure": 1,
        "magnetic_field": [f"{0.5 * (d < dim)} + {part}" for d, part in enumerate(turning)],
    }


@dataclass(frozen=True)
class Settings:
    equations: Sequence[str]
    meshes: Sequence[tuple[int, ...]]
    degrees: Sequence[int]
    rounds: int
    seconds: float  # of each sample
    overrides: Sequence[str]  # those of --set
    latency: float  # of the modelled network, in seconds
    bandwidth: float  # in bytes per second
    case: str  # of the parts `ranks` and `model`
    rank_counts: Sequence[int]
    pyfr: str
    problems: Sequence[str]
    levels: int  # how many of each problem's default meshes
    cells: Sequence[int]  # along x, in place of those
    athena: str | None  # the folder of its programs
    patience: float  # the seconds of a run after which Athena++ gets no finer mesh
    seed: int  # of the random tubes
    count: int

    def flows(self) -> list[Flow]:
        chosen = itertools.product(self.equations, self.meshes, self.degrees)
        return list(dict.fromkeys(itertools.starmap(Flow, chosen)))

    def jet(self) -> Case:
        output = [f"output.snapshots={2 * JET_STATES}", "output.coefficients=all"]
        return self._read(shipped.cases()["mach2000"], *output)

    def chosen_case(self) -> Case:
        return self._read(shipped.cases().get(self.case, self.case))

    def _read(self, path: str | Path, *overrides: str) -> Case:
        case = Case.read(path, [*self.overrides, *overrides])
        require_full_runs(case)
        return case


def _new_solver(case: Case, comm: MPI.Intracomm, integrator: Integrator | None = None) -> Solver:
    problem = Problem(case)
    cuts = require_memory(problem, FirstCuts.of(case.mesh, comm.size), comm)
    return Solver(problem, comm, integrator, cuts)


def for_one_rank(case: Case) -> Case:
    return case.replace({"mesh.ranks": None})


def started(case: Case, comm: MPI.Intracomm) -> Solver:
    solver = _new_solver(case, comm)
    solver.start()
    return solver


def started_with_memory(case: Case, comm: MPI.Intracomm) -> tuple[Solver, int]:
    """Also the most bytes that the set-up and a step hold at once, summed over the ranks."""
    started(case.replace({"mesh.cells": [2] * len(case.mesh.cells)}), MPI.COMM_SELF)  # compiles
    tracemalloc.start()
    try:
        solver = started(case, comm)
        solver.advance(case.time.end)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    return solver, comm.allreduce(peak)


def resumed(
    case: Case, state: State, comm: MPI.Intracomm, integrator: Integrator | None = None
) -> Solver:
    solver = _new_solver(case, comm, integrator)
    solver.resume(state.read_stored, state.header.carry["solver"])
    return solver


def jet_states(study: Study, case: Case) -> list[State]:
    """Collective. The jet runs once, and stays in the study's folder for later benchmarks."""
    folder = study.run("jet", case).state.path.parent
    return on_first_rank(study.comm, lambda: list(map(State, snapshot_paths(folder)[1::2])))


def alone(comm: MPI.Comm, job: Callable[[], Any]) -> Any:
    """Collective. The first rank does the job while the others sleep; only it gets the result."""
    with together(comm):
        return job() if comm.rank == 0 else None
