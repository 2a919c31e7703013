"""Runge–Kutta–Legendre steps of second order (Meyer, Balsara and Aslam 2014), with a memory.

A stage sets D ← keep·D + L(Y) and Y ← Y + length·D. On a mode that decays at the rate λ, stage j
then leaves the Legendre polynomial P_j(1 − wλ). The step's result is a mean of the last and the
first Y. In this form every stage is a sum of fluxes, which faces can limit.
"""

import math
from typing import Any, NamedTuple


class SuperStage(NamedTuple):
    """Floats, which a routine gets as lanes."""

    keep: Any
    length: Any
    share: Any  # of the last Y in the step's result
    is_last: Any


def stage_count(decay: float) -> int:
    """For a step in which the fastest mode should decay by exp(−decay)."""
    return max(2, math.ceil((math.sqrt(9 + 8 * decay) - 1) / 2))


def super_stages(duration: float, fastest_rate: float) -> list[SuperStage]:
    count = stage_count(duration * fastest_rate)
    unit = 4 * duration / (count * count + count - 2)
    share = (count * count + count - 2) / (2 * count * (count + 1))
    return [
        SuperStage(
            max(2 * j - 3, 0) / (2 * j - 1), unit * (2 * j - 1) / j, share, float(j == count)
        )
        for j in range(1, count + 1)
    ]
