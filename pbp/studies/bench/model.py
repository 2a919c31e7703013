"""A model of a run on many ranks: their real blocks, timed in turn, and a stated network."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.optimize import nnls

from pbp.case import Case
from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.parallel.partition import choose_ranks
from pbp.parallel.together import on_first_rank
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings, started
from pbp.studies.bench.replay import Replay, Seconds, replay
from pbp.studies.bench.simulated import Network
from pbp.studies.runs import Study
from pbp.studies.tables import Findings, Table

_PARTS = ("slowest_block", "mean_block", "network", "balancing", "elapsed")


def measure(study: Study, settings: Settings) -> Findings:
    return on_first_rank(study.comm, partial(_model, settings.chosen_case(), settings))


def _model(case: Case, settings: Settings) -> Findings:
    network, replays = Network(settings.latency, settings.bandwidth), {}
    for count in _counts_that_fit(case, settings.rank_counts):
        replays[count] = replay(Problem(case), count, network, settings.rounds)
    costs, shares = _costs(case, replays[max(replays)], max(replays), settings)
    predictions = [_prediction(count, each) for count, each in replays.items()]
    if 1 not in replays:
        predictions.insert(0, _prediction(1, _alone(case, replays[min(replays)])))
    data = {"seconds": costs, "share_of_cells": shares, "predictions": predictions}
    return Findings([_cost_table(costs, shares), _prediction_table(predictions, network)], data)


def _counts_that_fit(case: Case, counts: Sequence[int]) -> list[int]:
    fitting = []
    for count in sorted(set(counts)):
        with suppress(InputError):
            choose_ranks(case.mesh.cells, count, case.mesh.ranks)
            fitting.append(count)
    return fitting or [math.prod(choose_ranks(case.mesh.cells, min(counts), case.mesh.ranks))]


def _alone(case: Case, other: Replay) -> Replay:
    whole = other.seconds.one_rank
    seconds = Seconds(whole, slowest_block=whole, mean_block=whole, network=0.0)
    return other._replace(seconds=seconds, moves=0, largest_block=tuple(case.mesh.cells))


def _costs(
    case: Case, run: Replay, ranks: int, settings: Settings
) -> tuple[dict[str, float], dict[str, float]]:
    """The fixed cost is a stage of the smallest block. The rest is a fit to the blocks' times."""
    smallest = (WIDTH, 2, 2)[: len(case.mesh.cells)]
    block = started(case.replace({"mesh.cells": smallest, "mesh.ranks": None}), MPI.COMM_SELF)
    samples = [timing.seconds_per_stage(block, 10) for _ in range(settings.rounds)]
    counts, seconds = run.blocks[:, :-1], run.blocks[:, -1]
    _, *fitted = nnls(np.c_[np.ones(len(counts)), counts], seconds)[0].tolist()
    costs = dict(zip(("awake_cell", "troubled_cell", "face"), fitted, strict=True))
    awake, troubled, _ = (counts.mean(axis=0) * ranks / math.prod(case.mesh.cells)).tolist()
    return {"fixed": float(np.median(samples)), **costs}, {"awake": awake, "troubled": troubled}


def _prediction(ranks: int, run: Replay) -> dict[str, Any]:
    return {
        "ranks": ranks,
        "block": run.largest_block,
        "imbalance": run.seconds.slowest_block / run.seconds.mean_block,
        "rebalances": run.moves,
        **{f"{part}_seconds": getattr(run.seconds, part) / run.stages for part in _PARTS},
        "speed_up": run.seconds.one_rank / run.seconds.elapsed,
    }


def _cost_table(costs: dict[str, float], shares: dict[str, float]) -> Table:
    title = (
        f"Measured ns per stage. Over the run, {shares['awake']:.1%} of the cells are awake and "
        f"{shares['troubled']:.2%} troubled."
    )
    header = [name.replace("_", " ") for name in costs]
    return Table(title, header, [[f"{1e9 * seconds:,.0f}" for seconds in costs.values()]])


def _prediction_table(predictions: Sequence[dict[str, Any]], network: Network) -> Table:
    rows = [
        [
            f"{each['ranks']:,}",
            format_shape(each["block"]),
            str(each["rebalances"]),
            *(f"{1e6 * each[f'{part}_seconds']:,.1f}" for part in _PARTS),
            f"{each['speed_up']:.1f}",
        ]
        for each in predictions
    ]
    title = (
        f"A model, not a measurement: µs per stage with {1e6 * network.latency:g} µs latency and "
        f"{network.bandwidth / 1e9:g} GB/s."
    )
    parts = [part.replace("_", " ") for part in _PARTS]
    return Table(title, ["ranks", "largest block", "moves", *parts, "speed-up"], rows)
