"""All ranks of the job against one of them, and against as many runs that share nothing."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

from pbp.case import Case
from pbp.digits import format_count, format_shape
from pbp.parallel.together import on_first_rank
from pbp.solver.solver import Solver
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings, alone, for_one_rank, started
from pbp.studies.bench.timing import format_spread, ratio, spread
from pbp.studies.runs import Study
from pbp.studies.tables import Findings, Table

_STEPS_PER_TURN = 10


def measure(study: Study, settings: Settings) -> Findings:
    flow, case = settings.flows()[0], settings.chosen_case()
    wave_steps = timing.steps_lasting(started(flow.case(), study.comm), settings.seconds)
    name = "jet" if case.name == "mach2000" else case.name
    problems = {
        str(flow): (flow.case(), wave_steps),
        f"{name}, {format_shape(case.mesh.cells)}": (case, math.inf),
    }
    found = {name: _speed_up(*job, study.comm, settings) for name, job in problems.items()}
    ranks = format_count(study.comm.size, "rank")
    table = Table(
        "Milliseconds per stage. While one rank works, the others sleep. The last column is the "
        "most that this machine gives: that of one whole run on each rank at once.",
        ["problem", "on one rank", f"on {ranks}", "speed-up", "independent runs"],
        [[name, *map(format_spread, row.values())] for name, row in found.items()],
    )
    return Findings([table], {"problems": found})


def _speed_up(case: Case, steps: float, comm: MPI.Intracomm, settings: Settings) -> dict[str, Any]:
    rounds = [_one_round(case, steps, comm) for _ in range(settings.rounds)]
    one, shared, independent = zip(*rounds, strict=True)
    return {
        "ms_per_stage_on_one_rank": spread(one),
        "ms_per_stage": spread(shared),
        "speed_up": ratio(one, shared),
        "independent_speed_up": ratio(one, independent, comm.size),
    }


def _one_round(case: Case, steps: float, comm: MPI.Intracomm) -> list[float]:
    """The three go through the same run, taking turns every few steps."""
    shared, own = started(case, comm), started(for_one_rank(case), MPI.COMM_SELF)
    single = alone(comm, partial(started, for_one_rank(case), MPI.COMM_SELF))

    def on_all(solver: Solver) -> float:
        comm.Barrier()
        return float(comm.allreduce(_turn(solver, steps), MPI.MAX))

    jobs: dict[int, Callable[[], float]] = {
        0: partial(on_first_rank, comm, partial(_turn, single, steps)),
        1: partial(on_all, shared),
        2: partial(on_all, own),
    }
    seconds = [0.0] * len(jobs)
    while shared.time < case.time.end and shared.step < steps:
        for job, turns in timing.interleave(jobs, rounds=2).items():
            seconds[job] += sum(turns)
    return [1e3 * each / shared.stages.count for each in seconds]


def _turn(solver: Solver, steps: float) -> float:
    began, end = time.perf_counter(), solver.problem.case.time.end
    last_step = min(solver.step + _STEPS_PER_TURN, steps)
    while solver.time < end and solver.step < last_step:
        solver.advance(end)
    return time.perf_counter() - began
