"""Integrals of data with kinks all over, as a table has. Bisection would close in on each kink.

Gauss rules converge slowly on such data, but their errors have either sign, and cancel in a total.
"""

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import gauss_rule, legendre_values, modes
from pbp.quadrature.adaptive import Projection
from pbp.quadrature.columns import runs, take
from pbp.quadrature.integrand import Boxes, Integrand

_AGREEMENT = 1e-3  # of two rules, as a share of the box's size
_PHASE_PER_POINT = 4.0
_MOST_POINTS = {1: 1024, 2: 1024, 3: 128}  # along an axis
_POINTS_AT_ONCE = 1 << 18


def has_a_rule(data: Integrand, phase: NDArray) -> NDArray:
    """Whether two of the rules resolve this phase."""
    return phase <= _PHASE_PER_POINT * _MOST_POINTS[data.dim] / 2


def _moments(values: NDArray, factors: NDArray, dim: int) -> NDArray:
    """From [variable, *point, box] to [*order, variable, box], alike for any number of boxes."""
    values = np.moveaxis(values, 0, -2)
    for _ in range(dim):
        layers = np.moveaxis(values, dim - 1, 0)
        values = np.asarray(sum(map(np.multiply.outer, factors, layers)))
    return values


def _project(data: Integrand, boxes: Boxes, degree: int, count: int) -> list[NDArray]:
    """The modes, the size and the extremes, and whether all points are admissible."""
    points, weights = gauss_rule(count)
    factors = weights[:, None] * legendre_values(degree, points) * (2 * np.arange(degree + 1) + 1)
    orders, found = tuple(np.transpose(modes(degree, data.dim))), []
    for run in runs(boxes.number, _POINTS_AT_ONCE // count**data.dim):
        grid = data.grid(take(boxes, run), [0.5 + 0.5 * points] * data.dim)
        values, is_fine = data.checked_values(grid)
        flat = values.reshape(len(values), -1, values.shape[-1])
        # Differences from one point make a constant exactly constant.
        series = _moments((flat - flat[:, :1]).reshape(values.shape), factors, data.dim)[orders]
        series[0] += flat[:, 0]
        size = _moments(abs(values), weights[:, None], data.dim).reshape(series[0].shape)
        are_fine = is_fine.reshape(flat.shape[1:]).all(axis=0)
        found.append([series, size, flat.min(axis=1), flat.max(axis=1), are_fine])
    return [np.concatenate(each, axis=-1) for each in zip(*found, strict=True)]


def project_with_kinks(
    data: Integrand, boxes: Boxes, scale: NDArray, phase: NDArray, degree: int
) -> tuple[Projection, NDArray]:
    """Takes more points until two rules that resolve the phase agree, and says where they do."""
    series = np.full((len(modes(degree, data.dim)), *scale.shape), np.nan)
    size, low, high = np.zeros((3, *scale.shape))
    is_settled, is_open = np.zeros(boxes.number, dtype=bool), has_a_rule(data, phase)
    count = max(degree + 3, 4)
    while count <= _MOST_POINTS[data.dim] and is_open.any():
        if len(some := np.flatnonzero(is_open & (phase <= _PHASE_PER_POINT * count))):
            before = series[0][:, some]
            found = _project(data, take(boxes, some), degree, count)
            series[..., some], size[:, some], low[:, some], high[:, some], is_fine = found
            allowed = _AGREEMENT * np.maximum(scale[:, some], size[:, some])
            is_settled[some] = is_fine & (abs(series[0][:, some] - before) <= allowed).all(axis=0)
            is_open[some] = is_fine & ~is_settled[some]
        count += 1 + count // 4
    never = np.zeros(boxes.number, dtype=bool)
    return Projection(series, size, 0 * scale, low, high, never, never, never), is_settled
