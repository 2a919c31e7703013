"""Finding the under-resolved cells, and settling the smooth ones by higher Gauss rules."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, modes
from pbp.method.tensor import combine, to_modes_alike
from pbp.quadrature.adaptive import Projection
from pbp.quadrature.columns import finite, runs, take
from pbp.quadrature.integrand import FLOOR, TOLERANCE, Boxes, Integrand
from pbp.quadrature.iterated import check_rule

# Short stretches that mirror each other, of three lengths so that no wave is in step with all.
_MIDDLES = np.array([0.13, 0.29, 0.43, 0.57, 0.71, 0.87])[:, None]
_STRETCHES = _MIDDLES + np.outer(1 / np.array([211, 257, 307, 307, 257, 211]), [-1, -0.4, 0.4, 1])
_CUBIC = np.array([-0.4, 1, -1, 0.4])  # vanishes on a parabola's values there
_NOISE_SHARE = 0.01  # of the cell's range
# Below this phase, each two further orders of a rule gain at least the square of its share of it.
_RESOLVED_PHASE = 12.0
_PHASE_PER_POINT = 4.0
_MOST_POINTS = {1: 64, 2: 32, 3: 16}  # along an axis; beyond that, bisection costs less
_POINTS_AT_ONCE = 1 << 17


class Flagged(NamedTuple):
    number: NDArray  # among the cells that were screened
    base: NDArray
    scale: NDArray
    noise: NDArray  # the range of data that wiggle all over the cell, too finely to be integrated
    phase: NDArray


def screen(data: Integrand, cells: Boxes, averages: NDArray, points: int = 2) -> Flagged:
    """Those with a switch, or with room for a spot, or whose average a second rule disputes.

    The averages come from so many Gauss points along each axis.
    """
    bounds = data.range_of(cells)
    scale = np.maximum(abs(averages), FLOOR * data.typical)
    varies = (bounds.span > TOLERANCE * scale).any(axis=0) | (not data.has_intervals)
    number = np.flatnonzero(bounds.switches | varies)
    cells, bounds = take(cells, number), take(bounds, number)

    phase = np.full(len(number), np.inf)
    if data.has_intervals and len(smooth := np.flatnonzero(~bounds.switches)):
        phase[smooth] = data.phase(take(cells, smooth), scale[:, number[smooth]])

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
    kept |= suits_more_points(data, phase) & (phase > _RESOLVED_PHASE)

    other = np.flatnonzero(~suits_more_points(data, phase))
    unseen = data.unseen(take(cells, other), take(bounds, other), low[:, other], high[:, other])
    kept[other] |= (unseen > TOLERANCE * scale[:, other]).any(axis=0)
    other, noise = other[kept[other]], np.zeros_like(scale)
    span = np.fmax(finite(bounds.span), finite(high - low))[:, other]
    noise[:, other] = span * _is_noise(data, take(cells, other), span, scale[:, other])
    return Flagged(number[kept], base[:, kept], scale[:, kept], noise[:, kept], phase[kept])


def _is_noise(data: Integrand, cells: Boxes, span: NDArray, scale: NDArray) -> NDArray:
    wiggles = np.zeros((len(_STRETCHES), cells.number), dtype=bool)
    for axis in range(data.dim):
        places = [(_STRETCHES if a == axis else _MIDDLES)[..., None] for a in range(data.dim)]
        values = data.values(data.positions(cells.corner, places))
        misfit = abs(combine(_CUBIC, list(np.moveaxis(values, 2, 0))))
        wiggles |= (misfit > np.maximum(_NOISE_SHARE * span, TOLERANCE * scale)[:, None]).any(0)
    return wiggles.sum(axis=0) > len(_STRETCHES) / 2


def suits_more_points(data: Integrand, phase: NDArray) -> NDArray:
    """Whether a cell is so smooth, by its formula, that a Gauss rule can resolve it."""
    return phase <= _PHASE_PER_POINT * _MOST_POINTS[data.dim] / 2


def _project(data: Integrand, cells: Boxes, degree: int, count: int) -> list[NDArray]:
    """The modes and the extremes, and whether all points are admissible."""
    points = gauss_rule(count)[0]
    values, is_fine = data.checked_values(data.grid(cells, [0.5 + 0.5 * points] * data.dim))
    values = values.reshape(len(values), -1, cells.number).swapaxes(0, 1)
    # Differences from one point make a constant exactly constant.
    series = np.array(to_modes_alike(list(values - values[0]), degree, data.dim, count))
    series[0] += values[0]
    low, high = values.min(axis=0), values.max(axis=0)
    return [series, low, high, np.asarray(is_fine.reshape(-1, cells.number).all(axis=0))]


def raise_order(
    data: Integrand, cells: Boxes, averages: NDArray, scale: NDArray, phase: NDArray, degree: int
) -> tuple[Projection, NDArray]:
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
            found = _project(data, take(cells, some), degree, count)
            series[..., some], low[:, some], high[:, some], is_fine = found
            gap, size = abs(found[0][0] - before), np.maximum(scale[:, some], abs(before))
            is_settled[some] = is_fine & (gap <= TOLERANCE * data.error_scale(size)).all(axis=0)
            is_open[some] = is_fine & ~is_settled[some]
        count += 1 + count // 4
    never = np.zeros(cells.number, dtype=bool)
    refined = Projection(series, abs(series[0]), 0 * scale, low, high, never, never, never)
    return refined, is_settled
