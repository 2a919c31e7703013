"""The vector functions' speed over that of the C library, called lane by lane."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.simd import WIDTH
from pbp.simd.cache import cache_key, compile_kernels
from pbp.simd.control import loop
from pbp.simd.lanes import Lanes, elementary, lane_by_lane
from pbp.simd.memory import Memory
from pbp.simd.routine import routine
from pbp.simd.static import Static
from pbp.studies import Findings, Table
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings
from pbp.studies.runs import Study

_OPERAND_COUNTS = {"exp": 1, "log": 1, "pow": 2, "sin": 1, "cos": 1}
_BATCHES, _PASSES = 128, 2000  # the values stay in the first cache


def measure(_study: Study, settings: Settings) -> Findings:
    found, rows = {}, []
    for name in _OPERAND_COUNTS:
        jobs = {way: _job(way, name) for way in (lane_by_lane, elementary)}
        scalar, vector = timing.interleave(jobs, settings.rounds).values()
        cost = timing.spread(vector, 1e9 / (_BATCHES * _PASSES * WIDTH))
        found[name] = {"ns_per_value": cost, "speed_ratio": timing.ratio(scalar, vector)}
        rows.append([name, *map(timing.format_spread, found[name].values())])
    title = "Arguments from 0.1 to 10 and exponents from -3 to 3, against the C library"
    return Findings([Table(title, ["function", "ns per value", "speed ratio"], rows)], found)


def _job(way: Callable[..., Lanes], name: str) -> Callable[[], float]:
    def evaluate(values: Memory) -> None:
        for n in loop(_BATCHES):
            values[3 * n + 2] = way(name, *values.read(3 * n, _OPERAND_COUNTS[name]))

    key = cache_key(f"{way.__name__} {name} {Path(__file__).read_bytes()!r}")
    cell = Static(key, evaluate=routine("evaluate", evaluate))
    low, high = np.array([[0.1, -3, 0], [10, 3, 0]])[..., None]
    values = np.random.default_rng(1).uniform(low, high, (_BATCHES, 3, WIDTH))
    (kernel,) = compile_kernels(key, {run_passes: (cell, values)})
    return partial(timing.cpu_seconds, kernel, cell, values)


def run_passes(cell: Any, values: NDArray) -> None:
    for _ in range(_PASSES):
        cell.evaluate(values)
