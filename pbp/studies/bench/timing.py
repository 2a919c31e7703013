"""Interleaved rounds, their medians, and the time of a solver's stages."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from mpi4py import MPI

from pbp.solver.solver import Solver

Key = TypeVar("Key")
Spread = dict[str, Any]  # the median, the least and the greatest of some samples, and those

#: The methods of `Stages` and `Records` that a step spends its time in.
PHASES = (
    "sweep",
    "exchange_averages",
    "limit_and_pack",
    "await_traces",
    "find_face_speeds",
    "reduce_peaks",
    "reduce_sums",
)


def interleave(jobs: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, list[Any]]:
    """Each round calls every job once. Every other round goes backwards, to cancel a drift."""
    samples: dict[Key, list[Any]] = {key: [] for key in jobs}
    for number in range(rounds):
        for key in reversed(list(jobs)) if number % 2 else jobs:
            samples[key].append(jobs[key]())
    return samples


def spread(samples: Iterable[float]) -> Spread:
    values = list(samples)
    median = statistics.median(values)
    return {"median": median, "least": min(values), "greatest": max(values), "samples": values}


def ratio(above: Sequence[float], below: Sequence[float], factor: float = 1.0) -> Spread:
    """Round by round."""
    return spread(factor * a / b for a, b in zip(above, below, strict=True))


def format_spread(values: Spread, digits: int = 2) -> str:
    median, least, greatest = (f"{values[k]:,.{digits}f}" for k in ("median", "least", "greatest"))
    return f"{median} ({least} to {greatest})"


def seconds_per_stage(solver: Solver, steps: int) -> float:
    """Collective. Take whole steps, as a run does, and time them on the slowest rank."""
    return _take_steps(solver, steps)[0]


def _take_steps(solver: Solver, steps: int) -> tuple[float, int]:
    comm, before = solver.subdomain.comm, solver.statistics()["stages"]
    comm.Barrier()
    start = time.perf_counter()
    for _ in range(steps):
        solver.advance(math.inf)
    seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
    stages = solver.statistics()["stages"] - before
    return seconds / stages, stages


def steps_lasting(solver: Solver, seconds: float) -> int:
    """Collective. Warm the solver up, and find how many steps take about this long."""
    seconds_per_stage(solver, 1)
    per_step = seconds_per_stage(solver, 2) * len(solver.integrator.stages)
    return math.ceil(seconds / per_step)


def seconds_by_phase(solver: Solver, steps: int) -> dict[str, float]:
    """Collective. Per stage, on average over the ranks; `other` is what no phase covers."""
    spent, (total, stages) = _clocked(solver, lambda: _take_steps(solver, steps))
    phases = {name: seconds / stages for name, seconds in spent.items()}
    return {**phases, "other": total - sum(phases.values())}


def seconds_of_limiter_pass(solver: Solver, repeats: int) -> float:
    """Collective. `limit_and_pack` with every awake cell pending, as `Stages.measure` calls it."""
    spent, _ = _clocked(
        solver, lambda: [solver.stages.measure(solver.time) for _ in range(repeats)]
    )
    return spent["limit_and_pack"] / repeats


def _clocked(solver: Solver, job: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    comm, spent = solver.subdomain.comm, defaultdict[str, float](float)
    owners = {
        name: solver.stages if hasattr(solver.stages, name) else solver.records for name in PHASES
    }

    def with_clock(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = method(*arguments, **keywords)
            spent[name] += time.perf_counter() - start
            return result

        return call

    usual = {name: getattr(owner, name) for name, owner in owners.items()}
    for name, owner in owners.items():
        setattr(owner, name, with_clock(name, usual[name]))
    result = job()
    for name, owner in owners.items():
        setattr(owner, name, usual[name])
    return {name: comm.allreduce(spent[name]) / comm.size for name in PHASES}, result
