"""What a cell and stage costs on smooth flow, where the time goes, and how near the roofs it is."""

import inspect
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.digits import format_bytes, format_count
from pbp.simd import WIDTH
from pbp.simd.cache import cache_key, compile_kernels
from pbp.simd.control import loop
from pbp.simd.counting import count_flops
from pbp.simd.memory import Memory, variables
from pbp.simd.routine import routine
from pbp.simd.static import Static
from pbp.solver.solver import Solver
from pbp.solver.stepping.kernels import sweep
from pbp.studies import Findings, Table
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Flow, Settings
from pbp.studies.bench.timing import format_spread, ratio, spread
from pbp.studies.runs import Study

_SHARES = ("residual", "limiter", "halos", "reductions", "other")
#: The methods of `Stages` and `Records` that a step spends its time in.
_PHASES = (
    "sweep",
    "exchange_averages",
    "limit_and_pack",
    "await_traces",
    "find_face_speeds",
    "reduce_peaks",
    "reduce_sums",
)
# Enough independent chains hide the latency, and too many spill from the registers. Which count
# is best depends on the CPU.
_CHAIN_COUNTS = (3, 6, 12)
_LINKS = 1 << 23
_STREAMED_BYTES, _LEAST_BYTES_PER_RANK = 1 << 29, 1 << 26  # far more than any cache holds


def measure(study: Study, settings: Settings) -> Findings:
    """Flows that share mesh and degree take turns, with their like jobs as neighbours."""
    roofs = _Roofs(study.comm)
    found: dict[Flow, dict[str, Any]] = {}
    for first in settings.flows():
        if first in found:
            continue
        rivals = [first._replace(equation=name) for name in dict.fromkeys(settings.equations)]
        study.console.say(f"{' and '.join(map(str, rivals))}: measuring")
        timed = [_TimedFlow(flow, settings.seconds, study.comm) for flow in rivals]
        jobs: dict[Any, Callable[[], Any]] = {
            "arithmetic": roofs.flops_per_second,
            **{each.stage: each.stage for each in timed},
            "memory": roofs.bytes_per_second,
            **{each.phases: each.phases for each in timed},
            **{each.limiter_pass: each.limiter_pass for each in timed},
        }
        samples = timing.interleave(jobs, settings.rounds)
        found |= {each.flow: each.record(samples, samples[timed[0].stage]) for each in timed}
        del timed, jobs, samples  # they hold the solvers, whose memory the next flows need
    flows = {str(flow): found[flow] for flow in settings.flows()}
    return Findings(list(_tables(flows, study.comm.size)), {"flows": flows})


class _TimedFlow:
    """A warm solver, the collective jobs that time it, and what their samples say."""

    def __init__(self, flow: Flow, seconds: float, comm: MPI.Intracomm) -> None:
        self.flow, self._comm = flow, comm
        self._solver, self._memory = timing.started_with_memory(flow.case(), comm)
        self._flops = _flops_per_stage(self._solver)
        self._steps = timing.steps_lasting(self._solver, seconds)

    def stage(self) -> float:
        return timing.seconds_per_stage(self._solver, self._steps)

    def phases(self) -> dict[str, float]:
        """Per stage; `other` is what no phase covers."""
        before = self._solver.stages.count
        with _clocked(self._solver) as spent:
            total = self.stage()
        phases = {name: spent[name] / (self._solver.stages.count - before) for name in _PHASES}
        return {**phases, "other": total - sum(phases.values())}

    def limiter_pass(self) -> float:
        """`limit_and_pack` with every awake cell pending."""
        with _clocked(self._solver) as spent:
            for _ in range(self._steps):
                self._solver.stages.measure(self._solver.time)
        return spent["limit_and_pack"] / self._steps

    def record(self, samples: Mapping[Any, list[Any]], rival: Sequence[float]) -> dict[str, Any]:
        solver, cells, seconds = self._solver, math.prod(self.flow.cells), samples[self.stage]
        unknowns = solver.scheme.variables * solver.scheme.modes
        flops, traffic = self._flops, _passes_per_stage(solver) * cells * unknowns * 8
        per_cell, per_second = 1e9 * self._comm.size / cells, np.reciprocal(seconds)
        pairs = zip(samples[self.phases], samples[self.limiter_pass], strict=True)
        splits = [_split(*pair, len(solver.integrator.stages)) for pair in pairs]
        return {
            **self.flow._asdict(),
            "ns_per_cell_stage": spread(seconds, per_cell),
            "ns_per_unknown_stage": spread(seconds, per_cell / unknowns),
            "percent_of_time": {name: spread(split[name] for split in splits) for name in _SHARES},
            "bytes": self._memory,
            "flops_per_cell_stage": flops / cells,
            "bytes_moved_per_cell_stage": traffic / cells,
            "arithmetic_roof_gflops": spread(samples["arithmetic"], 1e-9),
            "memory_roof_gb_per_second": spread(samples["memory"], 1e-9),
            "percent_of_arithmetic_roof": ratio(per_second, samples["arithmetic"], 100 * flops),
            "percent_of_memory_roof": ratio(per_second, samples["memory"], 100 * traffic),
            "cost_ratio": ratio(seconds, rival),
        }


@contextmanager
def _clocked(solver: Solver) -> Iterator[dict[str, float]]:
    """Collective. Afterwards the dict has the seconds of each phase, on average over the ranks."""
    comm, spent = solver.subdomain.comm, dict.fromkeys(_PHASES, 0.0)

    def with_clock(name: str, phase: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        result = phase(*arguments, **keywords)
        spent[name] += time.perf_counter() - start
        return result

    with ExitStack() as stack:
        for name in _PHASES:
            owner = solver.stages if hasattr(solver.stages, name) else solver.records
            if phase := getattr(owner, name):  # a scheme may do without one
                stack.callback(setattr, owner, name, phase)
                setattr(owner, name, partial(with_clock, name, phase))
        yield spent
    spent |= {name: comm.allreduce(seconds) / comm.size for name, seconds in spent.items()}


def _split(phases: Mapping[str, float], limiter_pass: float, stages: int) -> dict[str, float]:
    """The sweep fuses residual and limiter, so the limiter's share comes from a pass of its own.

    That pass must fetch the cells from memory, which makes the share an overestimate. In smooth
    flow only a step's last stage makes it, and `limit_and_pack` only packs that stage's halos.
    """
    packing = phases["limit_and_pack"] * stages
    limiter = (limiter_pass - packing) / stages
    seconds = {
        "residual": phases["sweep"] - limiter - (packing - phases["limit_and_pack"]),
        "limiter": limiter + phases["find_face_speeds"],
        "halos": packing + phases["exchange_averages"] + phases["await_traces"],
        "reductions": phases["reduce_peaks"] + phases["reduce_sums"],
        "other": phases["other"],
    }
    return {name: 100 * part / sum(phases.values()) for name, part in seconds.items()}


def _flops_per_stage(solver: Solver) -> float:
    """Of the sweeps of one step, on all ranks."""
    stages, counts = solver.stages, []

    def counting_sweep(*arguments: Any) -> None:
        counts.append(count_flops(sweep, *stages.kernels.sweep.args, *arguments)[1])

    stages.sweep = counting_sweep
    solver.advance(math.inf)
    stages.sweep = stages.kernels.sweep
    return solver.subdomain.comm.allreduce(sum(counts) / len(solver.integrator.stages))


def _passes_per_stage(solver: Solver) -> float:
    """Each register that a stage reads or writes passes once between the core and memory."""
    passes = []
    for stage in solver.integrator.stages:
        written = {stage.target, stage.stash} - {None}
        read = {stage.source, stage.base if stage.base_weight else None, stage.stash} - {None}
        passes.append(len(read) + len(written))
    return statistics.fmean(passes)


class _Roofs:
    """Collective. The most arithmetic and memory traffic that all ranks together can do."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._chains = comm, {}
        for count in _CHAIN_COUNTS:
            key = cache_key(f"{count} {inspect.getsource(sys.modules[__name__])}")
            cell = Static(key, chains=routine("chains", partial(_multiply_add, count)))
            values = np.full((2 + count) * WIDTH, 0.5)
            (kernel,) = compile_kernels(key, {run_chains: (cell, values)})
            self._chains[count] = partial(kernel, cell, values)
        self._stream = np.ones((2, max(_STREAMED_BYTES // comm.size, _LEAST_BYTES_PER_RANK) // 16))

    def flops_per_second(self) -> float:
        chains = self._chains.items()
        return max(self._rate(2 * WIDTH * count * _LINKS, job) for count, job in chains)

    def bytes_per_second(self) -> float:
        """Of a += b, which reads two arrays and writes one of them, as a stage does."""
        a, b = self._stream
        return self._rate(3 * a.nbytes, partial(np.add, a, b, out=a))

    def _rate(self, work: int, job: Callable[[], Any]) -> float:
        return self._comm.size * work / timing.wall_seconds(self._comm, job)


def _multiply_add(count: int, values: Memory) -> None:
    """`count` independent chains of x ← x/2 + 1/2."""
    factor, term = values.read(0, 2)
    chains = variables(values.read(2, count))
    for _ in loop(_LINKS):
        chains.write(0, [factor * chain + term for chain in chains.read(0, count)])
    values.write(2, chains.read(0, count))


def run_chains(cell: Any, values: NDArray) -> None:
    cell.chains(values)


def _tables(flows: Mapping[str, Any], ranks: int) -> Iterator[Table]:
    yield Table(
        f"Nanoseconds of one core per stage, on {format_count(ranks, 'rank')}; percent of the "
        "time. The limiter's share includes the wave speeds, and is timed as a pass of its own.",
        ["flow", "per cell", "per unknown", *_SHARES, "memory"],
        [_cost_row(name, flow) for name, flow in flows.items()],
    )
    yield Table(
        "Work per cell and stage, and the roofs: multiply-adds in registers, and a += b in memory",
        ["flow", "flops", "roof, Gflop/s", "% of it", "bytes moved", "roof, GB/s", "% of it"],
        [_roof_row(name, flow) for name, flow in flows.items()],
    )
    first = next(iter(flows.values()))["equation"]
    if others := {name: flow for name, flow in flows.items() if flow["equation"] != first}:
        yield Table(
            f"The cost per cell and stage over that of {first}, round by round",
            ["flow", "ratio"],
            [[name, format_spread(flow["cost_ratio"])] for name, flow in others.items()],
        )


def _cost_row(name: str, flow: Mapping[str, Any]) -> Sequence[str]:
    return [
        name,
        format_spread(flow["ns_per_cell_stage"], 1),
        f"{flow['ns_per_unknown_stage']['median']:.2f}",
        *(f"{flow['percent_of_time'][share]['median']:.1f}" for share in _SHARES),
        format_bytes(flow["bytes"]),
    ]


def _roof_row(name: str, flow: Mapping[str, Any]) -> Sequence[str]:
    return [
        name,
        f"{flow['flops_per_cell_stage']:,.0f}",
        f"{flow['arithmetic_roof_gflops']['median']:.1f}",
        format_spread(flow["percent_of_arithmetic_roof"], 0),
        f"{flow['bytes_moved_per_cell_stage']:,.0f}",
        f"{flow['memory_roof_gb_per_second']['median']:.1f}",
        format_spread(flow["percent_of_memory_roof"], 0),
    ]
