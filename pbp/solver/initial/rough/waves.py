"""Cells whose data are smooth by their formula. Gauss rules with more points settle those."""

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, modes
from pbp.method.tensor import to_modes_alike
from pbp.solver.initial.rough.boxes import Refined
from pbp.solver.initial.rough.data import TOLERANCE, Boxes, InitialData, runs

_PHASE_PER_POINT = 4.0
_MOST_POINTS = {1: 64, 2: 32, 3: 16}  # along an axis; beyond that, bisection costs less
_POINTS_AT_ONCE = 1 << 17


def is_wavy(data: InitialData, phase: NDArray) -> NDArray:
    return phase <= _PHASE_PER_POINT * _MOST_POINTS[data.dim] / 2


def _project(data: InitialData, cells: Boxes, degree: int, count: int) -> list[NDArray]:
    """The modes and the extremes, and whether all points are admissible."""
    points = gauss_rule(count)[0]
    values, is_fine = data.checked_values(data.grid(cells, [0.5 + 0.5 * points] * data.dim))
    values = values.reshape(len(values), -1, cells.number).swapaxes(0, 1)
    # Differences from one point make a constant exactly constant.
    series = np.array(to_modes_alike(list(values - values[0]), degree, data.dim, count))
    series[0] += values[0]
    low, high = values.min(axis=0), values.max(axis=0)
    return [series, low, high, np.asarray(is_fine.reshape(-1, cells.number).all(axis=0))]


def climb(
    data: InitialData, cells: Boxes, averages: NDArray, scale: NDArray, phase: NDArray, degree: int
) -> tuple[Refined, NDArray]:
    """Takes more points until a rule that resolves the phase agrees with the one before.

    Also returns in which cells one did.
    """
    series = np.zeros((len(modes(degree, data.dim)), *averages.shape))
    series[0], low, high = averages, np.zeros_like(scale), np.zeros_like(scale)
    is_settled, is_open = np.zeros(cells.number, dtype=bool), np.ones(cells.number, dtype=bool)
    count = degree + 3
    while count <= _MOST_POINTS[data.dim] and is_open.any():
        due = np.flatnonzero(is_open & (phase <= _PHASE_PER_POINT * count))
        for run in runs(len(due), _POINTS_AT_ONCE // count**data.dim):
            some, before = due[run], series[0][:, due[run]]
            found = _project(data, cells.take(some), degree, count)
            series[..., some], low[:, some], high[:, some], is_fine = found
            gap, size = abs(found[0][0] - before), np.maximum(scale[:, some], abs(before))
            is_settled[some] = is_fine & (gap <= TOLERANCE * data.yardstick(size)).all(axis=0)
            is_open[some] = is_fine & ~is_settled[some]
        count += 1 + count // 4
    never = np.zeros(cells.number, dtype=bool)
    refined = Refined(series, abs(series[0]), 0 * scale, low, high, never, never, never)
    return refined, is_settled
