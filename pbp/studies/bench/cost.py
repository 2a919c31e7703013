"""What a cell and stage costs on smooth flow, where the time goes, and how near the roofs it is."""

import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

from pbp.digits import format_bytes, format_count
from pbp.simd.counting import count_flops
from pbp.solver.solver import Solver
from pbp.solver.stepping.sweep import sweep
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Flow, Settings, started_with_memory
from pbp.studies.bench.roofs import Roofs
from pbp.studies.bench.timing import format_spread, ratio, spread
from pbp.studies.runs import Study
from pbp.studies.tables import Findings, Table

_SHARES = ("residual", "limiter", "halos", "reductions", "other")


def measure(study: Study, settings: Settings) -> Findings:
    roofs = Roofs(study.comm)
    found: dict[Flow, dict[str, Any]] = {}
    for flow in settings.flows():
        if flow not in found:
            rivals = [flow._replace(equation=name) for name in dict.fromkeys(settings.equations)]
            study.console.say(f"{' and '.join(map(str, rivals))}: measuring")
            found |= _measure_in_turns(rivals, roofs, settings, study.comm)
    flows = {str(flow): found[flow] for flow in settings.flows()}
    return Findings(list(_tables(flows, study.comm.size)), {"flows": flows})


def _measure_in_turns(
    flows: Sequence[Flow], roofs: Roofs, settings: Settings, comm: MPI.Intracomm
) -> dict[Flow, dict[str, Any]]:
    """The flows share mesh and degree. Their like jobs are neighbours, as ratios need."""
    timed = [_TimedFlow(flow, settings.seconds, comm) for flow in flows]
    jobs: dict[tuple[str, Flow | None], Callable[[], Any]] = {
        ("arithmetic", None): roofs.flops_per_second,
        **{("stage", each.flow): each.stage for each in timed},
        ("memory", None): roofs.bytes_per_second,
        **{("phases", each.flow): each.phases for each in timed},
        **{("limiter", each.flow): each.limiter for each in timed},
    }
    samples = timing.interleave(jobs, settings.rounds)
    found = {}
    for each in timed:
        own = {job: values for (job, flow), values in samples.items() if flow in (each.flow, None)}
        cost_ratio = ratio(own["stage"], samples["stage", flows[0]])
        found[each.flow] = each.record(own) | {"cost_ratio": cost_ratio}
    return found


class _TimedFlow:
    """A warm solver, the jobs that time it, and what their samples say."""

    def __init__(self, flow: Flow, seconds: float, comm: MPI.Intracomm) -> None:
        self.flow, self._rank_count = flow, comm.size
        self._solver, self._memory = started_with_memory(flow.case(), comm)
        self._flops = _flops_per_stage(self._solver)
        self._steps = timing.steps_lasting(self._solver, seconds)

    def stage(self) -> float:
        return timing.seconds_per_stage(self._solver, self._steps)

    def phases(self) -> dict[str, float]:
        return timing.seconds_by_phase(self._solver, self._steps)

    def limiter(self) -> float:
        return timing.seconds_of_limiter_pass(self._solver, self._steps)

    def record(self, samples: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
        solver, cells = self._solver, math.prod(self.flow.cells)
        unknowns = solver.scheme.variables * solver.scheme.modes
        flops, traffic = self._flops, _least_bytes_per_stage(solver)
        per_cell = [1e9 * seconds * self._rank_count / cells for seconds in samples["stage"]]
        per_second = [1 / seconds for seconds in samples["stage"]]
        pairs = zip(samples["phases"], samples["limiter"], strict=True)
        splits = [_split(*pair, len(solver.integrator.stages)) for pair in pairs]
        return {
            **self.flow._asdict(),
            "ns_per_cell_stage": spread(per_cell),
            "ns_per_unknown_stage": spread(ns / unknowns for ns in per_cell),
            "percent_of_time": {name: spread(split[name] for split in splits) for name in _SHARES},
            "bytes": self._memory,
            "flops_per_cell_stage": flops / cells,
            "bytes_moved_per_cell_stage": traffic / cells,
            "arithmetic_roof_gflops": spread(rate / 1e9 for rate in samples["arithmetic"]),
            "memory_roof_gb_per_second": spread(rate / 1e9 for rate in samples["memory"]),
            "percent_of_arithmetic_roof": ratio(per_second, samples["arithmetic"], 100 * flops),
            "percent_of_memory_roof": ratio(per_second, samples["memory"], 100 * traffic),
        }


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
        counts.append(count_flops(sweep, stages.kernels.cell, *arguments)[1])

    stages.sweep = counting_sweep
    solver.advance(math.inf)
    stages.sweep = stages.kernels.sweep
    return solver.subdomain.comm.allreduce(sum(counts) / len(solver.integrator.stages))


def _least_bytes_per_stage(solver: Solver) -> float:
    """Each register that a stage reads or writes passes once between the core and memory."""
    passes = []
    for stage in solver.integrator.stages:
        written = {stage.target, stage.stash} - {None}
        read = {stage.source, stage.base if stage.base_weight else None, stage.stash} - {None}
        passes.append(len(read) + len(written))
    scheme, cells = solver.scheme, solver.problem.mesh.cell_count
    return statistics.fmean(passes) * cells * scheme.variables * scheme.modes * 8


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
