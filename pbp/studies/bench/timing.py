"""Running and timing a solver or a peer's program, and the statistics of interleaved rounds."""

import math
import os
import statistics
import subprocess
import time
import tracemalloc
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from pbp.case import Case
from pbp.driver.resources import require_memory
from pbp.errors import InputError, RunError
from pbp.io.state import State
from pbp.parallel.partition import FirstCuts
from pbp.solver.problem import Problem
from pbp.solver.solver import Solver

Key = TypeVar("Key")
Spread = dict[str, Any]  # the median, the least and the greatest of some samples, and those
WARMING_STEPS = 10  # after which all is loaded that a run needs, even to change its mesh


def interleave(jobs: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, list[Any]]:
    """Each round calls every job once. Every other round goes backwards, to cancel a drift."""
    samples: dict[Key, list[Any]] = {key: [] for key in jobs}
    for number in range(rounds):
        for key in reversed(list(jobs)) if number % 2 else jobs:
            samples[key].append(jobs[key]())
    return samples


def spread(samples: Iterable[float], factor: float = 1.0) -> Spread:
    values = [factor * float(sample) for sample in samples]
    median = statistics.median(values)
    return {"median": median, "least": min(values), "greatest": max(values), "samples": values}


def ratio(above: Iterable[float], below: Iterable[float], factor: float = 1.0) -> Spread:
    """Round by round."""
    return spread((a / b for a, b in zip(above, below, strict=True)), factor)


def format_spread(values: Spread, digits: int = 2) -> str:
    median, least, greatest = (f"{values[k]:,.{digits}f}" for k in ("median", "least", "greatest"))
    return f"{median} ({least} to {greatest})"


def started(case: Case, comm: MPI.Intracomm = MPI.COMM_SELF, state: State | None = None) -> Solver:
    """Collective. A solver at the case's start, or at a saved state."""
    problem = Problem(case)
    solver = Solver(
        problem, comm, cuts=require_memory(problem, FirstCuts.of(case.mesh, comm.size), comm)
    )
    if state:
        solver.resume(state.read_stored, state.header.carry["solver"])
    else:
        solver.start()
    return solver


def started_with_memory(case: Case, comm: MPI.Intracomm = MPI.COMM_SELF) -> tuple[Solver, int]:
    """Also the most bytes that the set-up and a step hold at once, summed over the ranks."""
    started(case.replace({"mesh.cells": [2] * len(case.mesh.cells)}))  # compiles
    tracemalloc.start()
    try:
        solver = started(case, comm)
        solver.advance(case.time.end)
        return solver, comm.allreduce(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


def advance(solver: Solver, end: float = math.inf, steps: float = math.inf) -> None:
    """Collective. Whole steps, as a run takes them: up to the time `end`, and at most `steps`."""
    last_step = solver.step + steps
    while solver.time < end and solver.step < last_step:
        solver.advance(end)


def wall_seconds(comm: MPI.Comm, job: Callable[..., Any], *arguments: Any) -> float:
    """Collective. Those of the slowest rank, when all begin at once."""
    comm.Barrier()
    start = time.perf_counter()
    job(*arguments)
    return float(comm.allreduce(time.perf_counter() - start, MPI.MAX))


def cpu_seconds(job: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    job(*arguments)
    return time.process_time() - start


def seconds_per_stage(solver: Solver, steps: int) -> float:
    """Collective."""
    before = solver.stages.count
    seconds = wall_seconds(solver.subdomain.comm, advance, solver, math.inf, steps)
    return seconds / (solver.stages.count - before)


def steps_lasting(solver: Solver, seconds: float) -> int:
    """Collective. Warm the solver up, and find how many steps take about this long."""
    advance(solver, steps=1)
    return math.ceil(seconds / (seconds_per_stage(solver, 2) * len(solver.integrator.stages)))


def run_program(command: Sequence[str], folder: Path | None) -> subprocess.CompletedProcess[str]:
    """A peer's, on one thread."""
    try:
        return subprocess.run(
            command,
            cwd=folder,
            env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise InputError(f"cannot start {command[0]}: {error.strerror}") from None


def failure_of(done: subprocess.CompletedProcess[str]) -> RunError:
    last_lines = "\n".join((done.stdout + done.stderr).strip().splitlines()[-8:])
    return RunError(f"{done.args[0]} failed, with status {done.returncode}:\n{last_lines}")
