"""A vector's divergence as its net flux out of boxes, with what the quadrature may be off by.

The bound holds across a jump too. So a jump along the vector shows none, and one across it does.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: From coordinates to [component, *point], with NaN where it has no value.
Vector = Callable[[Sequence[NDArray]], NDArray]


class NetFlux(NamedTuple):
    """For each box. All are 0 in one where the vector lacks a value."""

    size: NDArray  # of the mean divergence
    excess: NDArray  # the part of that which is sure
    variation: NDArray  # the sum of the sizes of the gradient's entries
    largest: NDArray  # of the normal components on the faces


def net_flux(vector: Vector, corners: NDArray, widths: NDArray, intervals: int) -> NetFlux:
    """The corners [axis, box] count in widths. A face takes the trapezoidal rule."""
    dim, count = corners.shape
    net, doubt, variation, largest = np.zeros((4, count))
    for axis in range(dim):
        order = [axis, *(other for other in range(dim) if other != axis)]
        shares = np.ix_(np.arange(2.0), *[np.linspace(0, 1, intervals + 1)] * (dim - 1))
        coords = [(corners[a] + shares[order.index(a)][..., None]) * widths[a] for a in range(dim)]
        values = vector(coords)[axis]  # [end, *point, box]
        largest = np.maximum(largest, abs(values).reshape(-1, count).max(axis=0))
        for n, along in enumerate(order):
            slopes = abs(np.diff(values, axis=n)) * (values.shape[n] - 1) / widths[along]
            variation += slopes.reshape(-1, count).mean(axis=0)
        errors = np.zeros_like(values)
        for _ in order[1:]:
            errors = errors.max(axis=1) + abs(np.diff(values, 2, 1)).sum(axis=1) / (2 * intervals)
            values = (values[:, 1:] + values[:, :-1]).mean(axis=1) / 2
        net += (values[1] - values[0]) / widths[axis]
        doubt += (errors[1] + errors[0]) / widths[axis]
    parts = abs(net), np.maximum(abs(net) - doubt, 0.0), variation, largest
    return NetFlux(*(np.where(np.isfinite(net + doubt), part, 0.0) for part in parts))
