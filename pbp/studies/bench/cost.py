"""What a cell and stage costs on smooth flow, where the time goes, and how near the roofs it is."""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

from pbp.output.units import format_bytes, format_count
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
    flows = {}
    for flow in settings.flows():
        study.console.say(f"{flow}: measuring")
        flows[str(flow)] = _measure_flow(flow, roofs, settings, study.comm)
    return Findings(list(_tables(flows, study.comm.size)), {"flows": flows})


def _measure_flow(
    flow: Flow, roofs: Roofs, settings: Settings, comm: MPI.Intracomm
) -> dict[str, Any]:
    solver, memory = started_with_memory(flow.case(), comm)
    cells, scheme = math.prod(flow.cells), solver.scheme
    flops, traffic = _flops_per_stage(solver), _least_bytes_per_stage(solver)
    steps = timing.steps_lasting(solver, settings.seconds)
    jobs = {
        "arithmetic": roofs.flops_per_second,
        "stage": lambda: timing.seconds_per_stage(solver, steps),
        "memory": roofs.bytes_per_second,
        "phases": lambda: timing.seconds_by_phase(solver, steps),
        "limiter": lambda: timing.seconds_of_limiter_pass(solver, steps),
    }
    samples = timing.interleave(jobs, settings.rounds)
    per_cell = [1e9 * seconds * comm.size / cells for seconds in samples["stage"]]
    per_second = [1 / seconds for seconds in samples["stage"]]
    pairs = zip(samples["phases"], samples["limiter"], strict=True)
    splits = [_split(*pair, len(solver.integrator.stages)) for pair in pairs]
    return {
        **flow._asdict(),
        "ns_per_cell_stage": spread(per_cell),
        "ns_per_unknown_stage": spread(ns / (scheme.variables * scheme.modes) for ns in per_cell),
        "percent_of_time": {name: spread(split[name] for split in splits) for name in _SHARES},
        "bytes": memory,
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
