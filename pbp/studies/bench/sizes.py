"""How the cost on one rank depends on the size of its block."""

import math
from functools import partial
from typing import Any

from mpi4py import MPI

from pbp.digits import format_bytes, format_shape
from pbp.parallel.together import on_first_rank
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings, started_with_memory
from pbp.studies.bench.timing import format_spread, ratio, spread
from pbp.studies.runs import Study
from pbp.studies.tables import Findings, Table

_CELL_RATIOS = (1, 1 / 64, 10)  # the mesh, its share on 64 ranks, and ten times as many cells


def measure(study: Study, settings: Settings) -> Findings:
    return on_first_rank(study.comm, partial(_measure, settings))


def _measure(settings: Settings) -> Findings:
    flow = settings.flows()[0]
    factors = [each ** (1 / len(flow.cells)) for each in _CELL_RATIOS]
    meshes = [tuple(max(1, round(n * factor)) for n in flow.cells) for factor in factors]
    jobs, memory = {}, {}
    for cells in meshes:
        case = flow._replace(cells=cells).case()
        solver, memory[cells] = started_with_memory(case, MPI.COMM_SELF)
        steps = timing.steps_lasting(solver, settings.seconds)
        jobs[cells] = partial(timing.seconds_per_stage, solver, steps)
    samples = timing.interleave(jobs, settings.rounds)

    sizes, rows = [], []
    for cells, seconds in samples.items():
        share = math.prod(cells) / math.prod(flow.cells)
        size: dict[str, Any] = {
            "cells": cells,
            "ns_per_cell_stage": spread(1e9 * each / math.prod(cells) for each in seconds),
            "cell_cost_ratio": ratio(seconds, samples[flow.cells], 1 / share),
            "step_time_ratio": ratio(seconds, samples[flow.cells]),
            "bytes": memory[cells],
        }
        sizes.append(size)
        times = (format_spread(size[key]) for key in ("cell_cost_ratio", "step_time_ratio"))
        held = format_bytes(memory[cells]), f"{memory[cells] / memory[flow.cells]:.2f}"
        cost = format_spread(size["ns_per_cell_stage"], 1)
        rows.append([format_shape(cells), f"{share:.3g}", cost, *times, *held])
    header = ["mesh", "cell ratio", "ns per cell and stage", "ratio", "ratio of time per step"]
    table = Table(f"On one rank, against {flow}", [*header, "memory", "ratio"], rows)
    return Findings([table], {"flow": flow._asdict(), "sizes": sizes})
