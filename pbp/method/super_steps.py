"""Runge–Kutta–Legendre steps of second order (Meyer, Balsara and Aslam 2014), with a memory.

A stage sets D ← keep·D + L(Y) and Y ← Y + length·D. On a mode that decays at the rate λ, a cycle of
s stages then leaves the Legendre polynomial P_s(1 − wλ). The step's result is a mean of the last
and the first Y. In this form every stage is a sum of fluxes, which faces can limit.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_SKEWED_CYCLE = 0.6  # its stages times the skew


class SuperStage(NamedTuple):
    """Floats, which a routine gets as lanes."""

    keep: Any
    length: Any
    share: Any  # of the last Y in the step's result
    is_last: Any


def _reach(cycles: int, count: int) -> float:
    """The step over w, for which the mean can be of second order: P″(1)/P′(1) of all cycles."""
    return (count - 1) * (count + 2) / 4 + (cycles - 1) * count * (count + 1) / 2


@lru_cache(maxsize=16)
def _for_unit_time(cycles: int, count: int) -> NDArray:
    j, reach = np.tile(np.arange(1.0, count + 1), cycles), _reach(cycles, count)
    keeps, lengths = np.maximum(2 * j - 3, 0) / (2 * j - 1), (2 * j - 1) / (j * reach)
    shares = np.full(len(j), 2 * reach / (len(j) * (count + 1)))
    return np.column_stack([keeps, lengths, shares, np.arange(len(j)) == len(j) - 1])


def super_stages(duration: float, fastest_rate: float, skew: float = 0.0) -> NDArray:
    """The fewest that are stable, each as a row with the fields of a `SuperStage`.

    Rates may have imaginary parts up to `skew` times the fastest, which long cycles would amplify.
    """
    decay, longest = duration * fastest_rate, _SKEWED_CYCLE / max(skew, 1e-9)
    cycles = math.ceil((decay + 1) / (longest * (longest + 1)) + 0.5)
    count = max(2, math.ceil(math.sqrt(0.25 + (decay + 1) / (cycles - 0.5)) - 0.5))
    stages = _for_unit_time(cycles, count).copy()
    stages[:, 1] *= duration
    return stages


def stage_times(stages: NDArray) -> list[float]:
    """Of the Y that each starts from, after the step's start. They go up to twice the step."""
    times, speed = [0.0], 0.0
    for keep, length, _, _ in stages[:-1].tolist():
        speed = keep * speed + 1
        times.append(times[-1] + length * speed)
    return times
