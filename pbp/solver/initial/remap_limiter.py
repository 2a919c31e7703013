"""Keeping the bounds when a saved solution is projected onto other cells."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.solver.scheme import Scheme

# Of a positive variable's mean. A part that were all but empty could move at any speed.
_LEAST_SHARE = 0.1
_SHORT_OF_BOUND = 1 - 2.0**-30  # so that round-off does not cross it

Factor = Callable[[NDArray, NDArray], NDArray]  # from a cell's mean and a part's, [variable, ...]


def _within(change: NDArray, below: NDArray, above: NDArray) -> NDArray:
    """The largest factor up to 1 that keeps a change between −below and above."""
    room = np.maximum(np.where(change > 0, above, below), 0.0)
    return np.where(abs(change) > room, _SHORT_OF_BOUND * room / abs(change), 1.0)


def _for_range(span: tuple[float, float], mean: NDArray, part: NDArray) -> NDArray:
    return _within(part[0] - mean[0], mean[0] - span[0], span[1] - mean[0])


def _for_concave_variables(scheme: Scheme, mean: NDArray, part: NDArray) -> NDArray:
    """Each lies above its chord wherever those before it are positive."""
    factor, of_mean = np.ones(mean.shape[1:]), contract.fields(scheme.equation, list(mean))
    for name in scheme.bounded_names:
        value = contract.fields(scheme.equation, list(mean + factor * (part - mean)))[name]
        allowed = (1 - _LEAST_SHARE) * of_mean[name]
        loss = np.nan_to_num(of_mean[name] - value, nan=np.inf)
        factor = factor * np.where(loss > allowed, allowed / loss, 1.0)
    return factor


def _for_fraction(variable: int, each: contract.Carried, mean: NDArray, part: NDArray) -> NDArray:
    fraction = contract.per_amount(mean[variable], mean[0])
    below, above = (fraction - each.lower) * part[0], (each.upper - fraction) * part[0]
    return _within(part[variable] - fraction * part[0], below, above)


def make_admissible(
    scheme: Scheme,
    stored: NDArray,
    span: tuple[float, float],
    least: Callable[[Factor, NDArray], NDArray],
) -> None:
    """Scales saved polynomials until their means over parts of new cells are admissible.

    A saved polynomial keeps the bounds at its own limiter's nodes only. Scaling it towards its mean
    changes no total, and a new cell's average is then a convex combination of admissible states.
    `stored` is indexed [mode, variable, *cell], and `span` bounds a scalar law. `least` gives each
    cell the least factor that any of its parts asks for.
    """
    if scheme.has_maximum_principle:
        stored[1:] *= least(partial(_for_range, span), stored)
    elif scheme.bounded_names:
        stored[1:] *= least(partial(_for_concave_variables, scheme), stored)
    for variable, each in scheme.carried.items():  # the flow stays as it is
        factor = least(partial(_for_fraction, variable, each), stored)
        uniform = contract.per_amount(stored[0, variable], stored[0, 0]) * stored[1:, 0]
        scaled = uniform + factor * (stored[1:, variable] - uniform)
        stored[1:, variable] = np.where(factor < 1, scaled, stored[1:, variable])
