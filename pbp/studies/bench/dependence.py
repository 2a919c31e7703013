"""How the time depends on one thing: the mesh, the input's size, the shock limiter or the ranks."""

import math
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from pbp.case import Case
from pbp.digits import format_bytes, format_count, format_shape
from pbp.driver.run import run
from pbp.io.folder import snapshot_paths
from pbp.io.state import State
from pbp.parallel.together import on_first_rank, together
from pbp.solver.solver import Solver
from pbp.studies import Findings, Table
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings
from pbp.studies.bench.timing import format_spread, interleave, ratio, spread, started
from pbp.studies.meshes import read_uniform
from pbp.studies.runs import Study, require_full_runs

_CELL_RATIOS = (1, 1 / 64, 10)  # the mesh, its share on 64 ranks, and ten times as many cells
_GROWTH_FACTOR = 10
_MOST_GROWTH_ROUNDS = 2  # one in each order
_TERMS_IN_A_CONSTANT = 100  # well within the length of a formula
_JET_STATES = 4  # in the middles of equal spans of time, so that together they stand for the run
_JET_STEPS = 3  # per sample: so few that the flow without the limiter stays much the same
_STEPS_PER_TURN = 10


def sizes(_study: Study, settings: Settings) -> Findings:
    """The cost on one rank against the size of its block."""
    flow = settings.flows()[0]
    jobs, memory = {}, {}
    for factor in (each ** (1 / len(flow.cells)) for each in _CELL_RATIOS):
        cells = tuple(max(1, round(count * factor)) for count in flow.cells)
        solver, memory[cells] = timing.started_with_memory(flow._replace(cells=cells).case())
        steps = timing.steps_lasting(solver, settings.seconds)
        jobs[cells] = partial(timing.seconds_per_stage, solver, steps)
    samples = interleave(jobs, settings.rounds)
    found, rows = [], []
    for cells, seconds in samples.items():
        share = math.prod(cells) / math.prod(flow.cells)
        cost = spread(seconds, 1e9 / math.prod(cells))
        ratios = {
            "cell_cost_ratio": ratio(seconds, samples[flow.cells], 1 / share),
            "step_time_ratio": ratio(seconds, samples[flow.cells]),
        }
        found.append({"cells": cells, "ns_per_cell_stage": cost, **ratios, "bytes": memory[cells]})
        times = format_spread(cost, 1), *map(format_spread, ratios.values())
        held = format_bytes(memory[cells]), f"{memory[cells] / memory[flow.cells]:.2f}"
        rows.append([format_shape(cells), f"{share:.3g}", *times, *held])
    header = ["mesh", "cell ratio", "ns per cell and stage", "ratio", "ratio of time per step"]
    table = Table(f"On one rank, against {flow}", [*header, "memory", "ratio"], rows)
    return Findings([table], {"flow": flow._asdict(), "sizes": found})


def growth(_study: Study, settings: Settings) -> Findings:
    """The CPU time of whole runs against the size of their input."""
    found, rows, rounds = {}, [], min(settings.rounds, _MOST_GROWTH_ROUNDS)
    for name, (cases, size) in INPUTS.items():
        _seconds_of_runs(cases, 1)  # compiles or loads the kernels
        jobs = {n: partial(_seconds_of_runs, cases, n) for n in (size, _GROWTH_FACTOR * size)}
        small, large = interleave(jobs, rounds).values()
        figures = spread(small), spread(large), ratio(large, small)
        found[name] = {"sizes": list(jobs), "seconds": figures[:2], "ratio": figures[2]}
        rows.append([name, "{:,} and {:,}".format(*jobs), *map(format_spread, figures)])
    header = ["input", "sizes", "CPU seconds", f"at {_GROWTH_FACTOR} times the size", "ratio"]
    table = Table(f"Whole runs on one rank, in {format_count(rounds, 'round')}", header, rows)
    return Findings([table], {"inputs": found})


def _seconds_of_runs(cases: Callable[[int], list[Case]], size: int) -> float:
    def run_all(folder: str) -> None:
        for number, case in enumerate(cases(size)):
            run(case, f"{folder}/{number}", MPI.COMM_SELF, quiet=True)

    with tempfile.TemporaryDirectory() as folder:
        return timing.cpu_seconds(run_all, folder)


def _gas(cells: Sequence[int], initial: dict[str, Any], **sections: Any) -> Case:
    """It ends after one short step."""
    dim = len(cells)
    return Case(
        equation={"system": "euler"},
        mesh={"lower": [0] * dim, "upper": [1] * dim, "cells": list(cells)},
        time={"end": 1e-5},
        initial={"density": 1, "velocity": [0] * dim, "pressure": 1, **initial},
        boundary={"default": "periodic"},
        **{"output": {"snapshots": 1}, **sections},
    )


def _partial_sums(name: str, terms: list[str]) -> dict[str, str]:
    firsts = range(0, len(terms), _TERMS_IN_A_CONSTANT)
    return {f"{name}{n}": " + ".join(terms[n : n + _TERMS_IN_A_CONSTANT]) for n in firsts}


def _clouds(count: int) -> list[Case]:
    centres = np.random.default_rng(1).uniform(0, 1, (count, 2))
    parts = _partial_sums(
        "clouds", [f"(hypot(x - {x:.4f}, y - {y:.4f}) < 0.005)" for x, y in centres]
    )
    return [_gas([128, 128], {"density": " + ".join(["1", *parts])}, constants=parts)]


def _fourier_modes(count: int) -> list[Case]:
    random, parts = np.random.default_rng(1), []
    for name in "uv":
        waves = zip(*random.integers(-8, 9, (2, count)), random.uniform(0, 1, count), strict=True)
        terms = [f"sin(2*pi*({k}*x + {m}*y + {shift:.3f}))" for k, m, shift in waves]
        parts.append(_partial_sums(name, terms))
    velocity = [f"({' + '.join(each)}) * {0.2 / count**0.5}" for each in parts]
    return [_gas([128, 128], {"velocity": velocity}, constants=parts[0] | parts[1])]


def _snapshots(count: int) -> list[Case]:
    return [_gas([20], {"density": "2 + sin(2*pi*x)"}, output={"snapshots": count})]


def _source_values(count: int) -> list[Case]:
    """No value comes twice, not even in another benchmark, or the kernel cache would hide it."""
    source = {"energy": "-rate * (pressure - 0.5)"}
    rates = np.random.default_rng().uniform(1, 2, count).tolist()
    return [_gas([20], {}, source=source, constants={"rate": rate}) for rate in rates]


#: The cases for an input of a given size, and the smaller size.
INPUTS: dict[str, tuple[Callable[[int], list[Case]], int]] = {
    "clouds": (_clouds, 100),
    "Fourier modes": (_fourier_modes, 16),
    "snapshots": (_snapshots, 50),
    "values of a source's constant": (_source_values, 2),
}


def jet_case(settings: Settings) -> Case:
    output = f"output.snapshots={2 * _JET_STATES}", "output.coefficients=all"
    case = read_uniform("mach2000", [*settings.overrides, *output])
    require_full_runs(case)
    return case


def jet(study: Study, settings: Settings) -> Findings:
    """Collective. The jet runs once, and stays in the study's folder for later benchmarks."""
    case = jet_case(settings)
    paths = snapshot_paths(study.run("jet", case).state.path.parent)[1::2]
    return on_first_rank(study.comm, lambda: _limiter_cost(case, list(map(State, paths)), settings))


def _limiter_cost(case: Case, states: Sequence[State], settings: Settings) -> Findings:
    jobs = {}
    for state in states:
        for each in (case.replace({"scheme.shock_limiter": "none"}), case):
            solver = started(each, state=state)
            timing.advance(solver, steps=1)
            jobs[solver] = partial(timing.seconds_per_stage, solver, _JET_STEPS)
    # Indexed [state, without the shock limiter or with it, round].
    seconds = np.reshape(list(interleave(jobs, settings.rounds).values()), (len(states), 2, -1))
    by_time = {f"{state.time:g}": pair for state, pair in zip(states, seconds, strict=True)}
    per_cell = 1e9 / math.prod(case.mesh.cells)
    found = {
        time: {
            "ns_per_cell_stage_without": spread(without, per_cell),
            "ns_per_cell_stage": spread(limited, per_cell),
            "percent_on_top": spread(limited / without - 1, 100),
        }
        for time, (without, limited) in {**by_time, "all": seconds.mean(axis=0)}.items()
    }
    table = Table(
        f"The jet on {format_shape(case.mesh.cells)} cells and one rank, from the same states: "
        f"ns per cell and stage, without and with the {case.scheme.shock_limiter} limiter",
        ["t", "without", "with", "% on top"],
        [[time, *(format_spread(v, 1) for v in row.values())] for time, row in found.items()],
    )
    return Findings([table], {"times": found})


def ranks(study: Study, settings: Settings) -> Findings:
    """Collective. All ranks against one of them, and against as many runs that share nothing."""
    flow, case, comm = settings.flows()[0], settings.read(settings.case), study.comm
    wave_steps = timing.steps_lasting(started(flow.case(), comm), settings.seconds)
    label = f"{'jet' if case.name == 'mach2000' else case.name}, {format_shape(case.mesh.cells)}"
    found = {}
    for name, each, steps in [(str(flow), flow.case(), wave_steps), (label, case, math.inf)]:
        rounds = [_round_on_ranks(each, steps, comm) for _ in range(settings.rounds)]
        one, shared, independent = zip(*rounds, strict=True)
        found[name] = {
            "ms_per_stage_on_one_rank": spread(one, 1e3),
            "ms_per_stage": spread(shared, 1e3),
            "speed_up": ratio(one, shared),
            "independent_speed_up": ratio(one, independent, comm.size),
        }
    table = Table(
        "Milliseconds per stage. While one rank works, the others sleep. The last column is the "
        "most that this machine gives: that of one whole run on each rank at once.",
        ["problem", "on one rank", f"on {comm.size:,} ranks", "speed-up", "independent runs"],
        [[name, *map(format_spread, row.values())] for name, row in found.items()],
    )
    return Findings([table], {"problems": found})


def _round_on_ranks(case: Case, steps: float, comm: MPI.Intracomm) -> list[float]:
    """Seconds per stage. The three go through the same run, taking turns every few steps."""
    whole = case.replace({"mesh.ranks": None})
    shared, own = started(case, comm), started(whole)
    with together(comm):
        single = started(whole) if comm.rank == 0 else own

    def turn(solver: Solver, among: MPI.Comm) -> float:
        count = min(_STEPS_PER_TURN, steps - solver.step)
        return timing.wall_seconds(among, timing.advance, solver, case.time.end, count)

    jobs: dict[str, Callable[[], float]] = {
        "one": partial(on_first_rank, comm, partial(turn, single, MPI.COMM_SELF)),
        "shared": partial(turn, shared, comm),
        "independent": partial(turn, own, comm),
    }
    seconds = np.zeros(len(jobs))
    while shared.time < case.time.end and shared.step < steps:
        seconds += np.sum(list(interleave(jobs, rounds=2).values()), axis=1)
    return list(seconds / shared.stages.count)
