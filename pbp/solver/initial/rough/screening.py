"""Telling cheaply which cells their Gauss points may have integrated badly."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.method.tensor import combine
from pbp.solver.initial.rough.data import FLOOR, TOLERANCE, Boxes, InitialData, finite
from pbp.solver.initial.rough.iterated import check_rule

# Short stretches that mirror each other, of three lengths so that no wave is in step with all.
_MIDDLES = np.array([0.13, 0.29, 0.43, 0.57, 0.71, 0.87])[:, None]
_STRETCHES = _MIDDLES + np.outer(1 / np.array([211, 257, 307, 307, 257, 211]), [-1, -0.4, 0.4, 1])
_CUBIC = np.array([-0.4, 1, -1, 0.4])  # vanishes on a parabola's values there
_NOISE_SHARE = 0.01  # of the cell's range


class Suspects(NamedTuple):
    number: NDArray  # among the cells that were screened
    base: NDArray
    scale: NDArray
    noise: NDArray  # the range of data that wiggle all over the cell, too finely to be integrated


def screen(data: InitialData, cells: Boxes, averages: NDArray) -> Suspects:
    """Those with a switch, or with room for a spot, or whose average a second rule disputes."""
    bounds = data.range_of(cells)
    scale = np.maximum(abs(averages), FLOOR * data.typical)
    varies = (bounds.span > TOLERANCE * scale).any(axis=0) | (not data.has_intervals)
    number = np.flatnonzero(bounds.switches | varies)
    cells, bounds = cells.take(number), bounds.take(number)

    points, weights = check_rule(3)
    values = data.on_grid(cells, [0.5 + 0.5 * points] * data.dim)
    samples = values.reshape(len(values), 3**data.dim, len(number))
    low, high = np.fmin.reduce(samples, 1), np.fmax.reduce(samples, 1)
    base = finite(np.clip(0.0, low, high))
    for _ in range(data.dim):
        values = combine(weights, list(values.swapaxes(0, 1)))
    scale = np.maximum(abs(base), FLOOR * data.typical)
    allowed = TOLERANCE * np.maximum(scale, finite(abs(samples).max(axis=1)) / 3**data.dim)
    is_disputed = ~(abs(values - averages[:, number]) <= allowed / 2)
    may_hide = data.unseen(cells, bounds, low, high) > TOLERANCE * scale
    kept = bounds.switches | (is_disputed | may_hide).any(axis=0)

    span = np.fmax(finite(bounds.span), finite(high - low))[:, kept]
    noise = span * _is_noise(data, cells.take(kept), span, scale[:, kept])
    return Suspects(number[kept], base[:, kept], scale[:, kept], noise)


def _is_noise(data: InitialData, cells: Boxes, span: NDArray, scale: NDArray) -> NDArray:
    wiggles = np.zeros((len(_STRETCHES), cells.number), dtype=bool)
    for axis in range(data.dim):
        places = [(_STRETCHES if a == axis else _MIDDLES)[..., None] for a in range(data.dim)]
        values = data.values(data.positions(cells.corner, places))
        misfit = abs(combine(_CUBIC, list(np.moveaxis(values, 2, 0))))
        wiggles |= (misfit > np.maximum(_NOISE_SHARE * span, TOLERANCE * scale)[:, None]).any(0)
    return wiggles.sum(axis=0) > len(_STRETCHES) / 2
