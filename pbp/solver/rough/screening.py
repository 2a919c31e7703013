"""Telling cheaply which cells their Gauss points may have integrated badly."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.method.tensor import combine
from pbp.solver.rough.boxes import CHECK_RULE
from pbp.solver.rough.data import FLOOR, TOLERANCE, Boxes, InitialData, finite

# Short stretches at unremarkable places, which mirror each other.
_STRETCHES = np.array([0.19, 0.43, 0.57, 0.81])[:, None] + np.array([-1, -0.4, 0.4, 1]) / 256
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

    values = data.on_grid(cells, [0.5 + 0.5 * CHECK_RULE[0]] * data.dim)
    samples = values.reshape(len(values), 3**data.dim, len(number))
    low, high = np.fmin.reduce(samples, 1), np.fmax.reduce(samples, 1)
    base = finite(np.clip(0.0, low, high))
    for _ in range(data.dim):
        values = combine(CHECK_RULE[1], list(values.swapaxes(0, 1)))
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
    middles = _STRETCHES.mean(axis=1)[:, None, None]
    for axis in range(data.dim):
        places = [_STRETCHES[..., None] if a == axis else middles for a in range(data.dim)]
        values = data.values(data.positions(cells.corner, places))
        misfit = abs(combine(_CUBIC, list(np.moveaxis(values, 2, 0))))
        wiggles |= (misfit > np.maximum(_NOISE_SHARE * span, TOLERANCE * scale)[:, None]).any(0)
    return wiggles.sum(axis=0) > len(_STRETCHES) / 2
