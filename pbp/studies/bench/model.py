"""A model of the jet on many ranks, from costs measured on one and a stated network.

A block's stage costs a fixed amount, plus so much for each awake cell, troubled cell and face on
its sides. The slowest block sets the pace, and no message overlaps with anything.
"""

import math
import statistics
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case import Case
from pbp.case.problem import Problem
from pbp.errors import InputError
from pbp.method.integrators import FORWARD_EULER, INTEGRATORS
from pbp.output.state import State
from pbp.output.units import format_shape
from pbp.parallel.blocks import Block, choose_ranks
from pbp.parallel.together import on_first_rank
from pbp.simd import WIDTH
from pbp.solver.block.activity import ASLEEP
from pbp.solver.scheme import Scheme
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings, jet_states, resumed, started
from pbp.studies.bench.jet import stage_seconds, without_shock_limiter
from pbp.studies.runs import Study
from pbp.studies.tables import Findings, Table

RANK_COUNTS = (1, 2, 64, 256, 1024, 4096)
_SMALL_BLOCK = (60, 30)


class Load(NamedTuple):
    """Which cells a stage computes, and which it rebuilds: each indexed [x, y]."""

    awake: NDArray
    troubled: NDArray


class Costs(NamedTuple):
    """Seconds per stage."""

    fixed: float
    awake_cell: float
    troubled_cell: float
    face: float


def measure(study: Study, settings: Settings) -> Findings:
    case = settings.jet()
    states = jet_states(study, case)
    return on_first_rank(study.comm, partial(_model, case, states, settings))


def _model(case: Case, states: Sequence[State], settings: Settings) -> Findings:
    loads = [_load(case, state) for state in states]
    costs = _costs(case, states, loads, settings)
    predictions = []
    for count in RANK_COUNTS:
        with suppress(InputError):  # the mesh cannot hold so many ranks
            ranks = choose_ranks(case.mesh.cells, count)
            predictions.append(_predict(case, ranks, loads, costs, settings))
    shares = {name: float(np.mean(maps)) for name, *maps in zip(Load._fields, *loads, strict=True)}
    data = {"seconds": costs._asdict(), "share_of_cells": shares, "predictions": predictions}
    return Findings([_cost_table(costs, shares), _prediction_table(predictions, settings)], data)


def _load(case: Case, state: State) -> Load:
    """Troubled are the cells that come out of an Euler step differently without the limiter."""
    results, everywhere = [], tuple(slice(0, n) for n in case.mesh.cells)
    for each in (without_shock_limiter(case), case):
        solver = resumed(each, state, MPI.COMM_SELF, FORWARD_EULER)
        solver.advance(math.inf)
        results.append(solver.coefficients(everywhere))
    batches, _ = solver.subdomain.layout.batch_and_lane(list(np.indices(case.mesh.cells)))
    is_awake = solver.subdomain.work.activity.levels[batches] != ASLEEP
    return Load(is_awake, (results[0] != results[1]).any(axis=(-2, -1)))


def _costs(case: Case, states: Sequence[State], loads: Sequence[Load], settings: Settings) -> Costs:
    """Cells are timed in the jet itself, and the rest in a small block of gas at rest."""
    without, limited = np.sum(stage_seconds(case, states, settings.rounds), axis=0)
    awake, troubled = np.sum(loads, axis=(0, 2, 3))
    changes = {"mesh.cells": _SMALL_BLOCK, "mesh.ranks": None, "boundary.x_lower": None}
    block = started(case.replace(changes), MPI.COMM_SELF)
    steps = timing.steps_lasting(block, settings.seconds)
    rounds = [timing.seconds_by_phase(block, steps) for _ in range(settings.rounds)]
    phases = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    outside = phases["limit_and_pack"] + phases["exchange_averages"]
    fixed = sum(phases.values()) - phases["sweep"] - phases["find_face_speeds"] - outside
    scheme = block.scheme
    # The stages that do not call `limit_and_pack` pack as much within their sweep.
    calls = 1 if scheme.depth or scheme.measures_every_stage else len(block.integrator.stages)
    face = outside * calls / (2 * sum(_SMALL_BLOCK))
    rest = len(states) * (fixed + face * 2 * sum(case.mesh.cells))
    return Costs(
        fixed,
        max(0.0, float(np.median(without) - rest) / awake),
        max(0.0, float(np.median(limited - without)) / max(troubled, 1)),
        face,
    )


def block_seconds(load: Load, ranks: Sequence[int], costs: Costs) -> NDArray:
    """For each block. Cells wake a whole batch at a time, and those on a side never sleep."""
    seconds = []
    for rank in range(math.prod(ranks)):
        block = Block.of(load.awake.shape, ranks, rank)
        batches = np.logical_or.reduceat(load.awake[block.slices], range(0, block.shape[0], WIDTH))
        batches[[0, -1], :] = batches[:, [0, -1]] = True
        counts = (1, WIDTH * batches.sum(), load.troubled[block.slices].sum(), 2 * sum(block.shape))
        seconds.append(np.dot(costs, counts))
    return np.array(seconds)


def _network_seconds(case: Case, ranks: Sequence[int], settings: Settings) -> float:
    """Per stage: for each cut axis a message of traces and any of averages; and the reductions."""
    scheme, shape = Scheme(Problem(case)), Block.of(case.mesh.cells, ranks, 0).shape
    per_step = 1 / len(INTEGRATORS[case.time.integrator].stages)
    reductions = per_step + (1 if scheme.measures_every_stage else per_step)
    latencies, doubles = reductions * math.ceil(math.log2(math.prod(ranks))), 0
    for cells, count, faces in zip(case.mesh.cells, ranks, shape[::-1], strict=True):
        if count > 1:
            rounds = math.ceil(scheme.depth / (cells // count))
            averages = rounds * scheme.depth * (faces + 2 * scheme.depth)
            latencies += rounds + 1
            doubles += 2 * scheme.variables * (averages + faces * scheme.face_points)
    return latencies * settings.latency + 8 * doubles / settings.bandwidth


def _predict(
    case: Case, ranks: Sequence[int], loads: Sequence[Load], costs: Costs, settings: Settings
) -> dict[str, Any]:
    seconds = np.array([block_seconds(load, ranks, costs) for load in loads])
    slowest = float(seconds.max(axis=1).mean())
    return {
        "ranks": math.prod(ranks),
        "block": Block.of(case.mesh.cells, ranks, 0).shape,
        "imbalance": slowest / float(seconds.mean()),
        "slowest_block_seconds": slowest,
        "network_seconds": _network_seconds(case, ranks, settings),
    }


def _cost_table(costs: Costs, shares: dict[str, float]) -> Table:
    title = (
        f"Measured ns per stage. Over the run, {shares['awake']:.1%} of the cells are awake and "
        f"{shares['troubled']:.2%} troubled."
    )
    header = [name.replace("_", " ") for name in Costs._fields]
    return Table(title, header, [[f"{1e9 * seconds:,.0f}" for seconds in costs]])


def _prediction_table(predictions: Sequence[dict[str, Any]], settings: Settings) -> Table:
    parts = [(each["slowest_block_seconds"], each["network_seconds"]) for each in predictions]
    rows = [
        [
            f"{each['ranks']:,}",
            format_shape(each["block"]),
            f"{each['imbalance']:.2f}",
            *(f"{1e6 * seconds:,.1f}" for seconds in part),
            f"{sum(parts[0]) / sum(part):.1f}",
        ]
        for each, part in zip(predictions, parts, strict=True)
    ]
    title = (
        f"A model, not a measurement: µs per stage with {1e6 * settings.latency:g} µs latency and "
        f"{settings.bandwidth / 1e9:g} GB/s. The imbalance is the slowest block over the mean."
    )
    header = ["ranks", "block", "imbalance", "slowest block", "network", "speed-up"]
    return Table(title, header, rows)
