"""Telling cheaply which cells their Gauss points may have integrated badly."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.method.tensor import combine
from pbp.solver.initial.rough.data import FLOOR, TOLERANCE, Boxes, InitialData, finite
from pbp.solver.initial.rough.iterated import check_rule
from pbp.solver.initial.rough.waves import is_wavy

# Short stretches that mirror each other, of three lengths so that no wave is in step with all.
_MIDDLES = np.array([0.13, 0.29, 0.43, 0.57, 0.71, 0.87])[:, None]
_STRETCHES = _MIDDLES + np.outer(1 / np.array([211, 257, 307, 307, 257, 211]), [-1, -0.4, 0.4, 1])
_CUBIC = np.array([-0.4, 1, -1, 0.4])  # vanishes on a parabola's values there
_NOISE_SHARE = 0.01  # of the cell's range
# Below this phase, each two further orders of a rule gain at least the square of its share of it.
_RESOLVED_PHASE = 12.0


class Suspects(NamedTuple):
    number: NDArray  # among the cells that were screened
    base: NDArray
    scale: NDArray
    noise: NDArray  # the range of data that wiggle all over the cell, too finely to be integrated
    phase: NDArray


def screen(data: InitialData, cells: Boxes, averages: NDArray, points: int = 2) -> Suspects:
    """Those with a switch, or with room for a spot, or whose average a second rule disputes.

    The averages come from so many Gauss points along each axis.
    """
    bounds = data.range_of(cells)
    scale = np.maximum(abs(averages), FLOOR * data.typical)
    varies = (bounds.span > TOLERANCE * scale).any(axis=0) | (not data.has_intervals)
    number = np.flatnonzero(bounds.switches | varies)
    cells, bounds = cells.take(number), bounds.take(number)

    phase = np.full(len(number), np.inf)
    if data.has_intervals and len(smooth := np.flatnonzero(~bounds.switches)):
        phase[smooth] = data.phase(cells.take(smooth), scale[:, number[smooth]])

    offsets, weights = check_rule(3)
    values = data.on_grid(cells, [0.5 + 0.5 * offsets] * data.dim)
    samples = values.reshape(len(values), 3**data.dim, len(number))
    low, high = np.fmin.reduce(samples, 1), np.fmax.reduce(samples, 1)
    base = finite(np.clip(0.0, low, high))
    for _ in range(data.dim):
        values = combine(weights, list(values.swapaxes(0, 1)))
    scale = np.maximum(abs(base), FLOOR * data.typical)
    allowed = TOLERANCE * np.maximum(scale, finite(abs(samples).max(axis=1)) / 3**data.dim)
    gain = np.minimum(phase / _RESOLVED_PHASE, 1.0) ** (2 * points - 4)
    kept = bounds.switches | ~(gain * abs(values - averages[:, number]) <= allowed / 2).all(axis=0)
    kept |= is_wavy(data, phase) & (phase > _RESOLVED_PHASE)

    other = np.flatnonzero(~is_wavy(data, phase))
    unseen = data.unseen(cells.take(other), bounds.take(other), low[:, other], high[:, other])
    kept[other] |= (unseen > TOLERANCE * scale[:, other]).any(axis=0)
    other, noise = other[kept[other]], np.zeros_like(scale)
    span = np.fmax(finite(bounds.span), finite(high - low))[:, other]
    noise[:, other] = span * _is_noise(data, cells.take(other), span, scale[:, other])
    return Suspects(number[kept], base[:, kept], scale[:, kept], noise[:, kept], phase[kept])


def _is_noise(data: InitialData, cells: Boxes, span: NDArray, scale: NDArray) -> NDArray:
    wiggles = np.zeros((len(_STRETCHES), cells.number), dtype=bool)
    for axis in range(data.dim):
        places = [(_STRETCHES if a == axis else _MIDDLES)[..., None] for a in range(data.dim)]
        values = data.values(data.positions(cells.corner, places))
        misfit = abs(combine(_CUBIC, list(np.moveaxis(values, 2, 0))))
        wiggles |= (misfit > np.maximum(_NOISE_SHARE * span, TOLERANCE * scale)[:, None]).any(0)
    return wiggles.sum(axis=0) > len(_STRETCHES) / 2
