"""Runge–Kutta–Legendre steps of second order (Meyer, Balsara and Aslam 2014), with a memory.

A stage sets D ← keep·D + L(Y) and Y ← Y + length·D. On a mode that decays at the rate λ, stage j
then leaves the Legendre polynomial P_j(1 − wλ). The step's result is a mean of the last and the
first Y. In this form every stage is a sum of fluxes, which faces can limit.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class SuperStage(NamedTuple):
    """Floats, which a routine gets as lanes."""

    keep: Any
    length: Any
    share: Any  # of the last Y in the step's result
    is_last: Any


@lru_cache(maxsize=16)
def _for_unit_time(count: int) -> NDArray:
    j, reach = np.arange(1.0, count + 1), count * count + count - 2
    keeps, lengths = np.maximum(2 * j - 3, 0) / (2 * j - 1), 4 * (2 * j - 1) / (j * reach)
    return np.column_stack([keeps, lengths, np.full(count, reach / (2 * reach + 4)), j == count])


def super_stages(duration: float, fastest_rate: float) -> NDArray:
    """The fewest that are stable, each as a row with the fields of a `SuperStage`."""
    count = max(2, math.ceil((math.sqrt(9 + 8 * duration * fastest_rate) - 1) / 2))
    stages = _for_unit_time(count).copy()
    stages[:, 1] *= duration
    return stages


def stage_times(count: int) -> NDArray:
    """Of the Y that each stage starts from, as shares of the step. They go up to nearly 2."""
    j = np.arange(count)
    return np.asarray(2 * j * (j + 1) / (count * count + count - 2))
