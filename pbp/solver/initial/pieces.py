"""Scaling saved polynomials so that their means over the parts of new cells are admissible.

A saved polynomial keeps the bounds at its own limiter's nodes only. Scaling it towards its mean
changes no total, and a new cell's average is then a convex combination of admissible states.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.mesh.cells import Mesh
from pbp.mesh.geometry import mode_means, to_legendre
from pbp.mesh.remap import Overlap, Series, remap
from pbp.method.basis import modes
from pbp.solver.scheme import Scheme
from pbp.solver.storage.access import Region

# Of a positive variable's mean. A part that were all but empty could move at any speed.
_LEAST_SHARE = 0.1
_SHORT_OF_BOUND = 1 - 2.0**-30  # so that round-off does not cross it
_PIECES_AT_ONCE = 1 << 17

Factor = Callable[[NDArray, NDArray], NDArray]  # from a cell's mean and a part's, [variable, ...]


def legendre_series(mesh: Mesh, degree: int, stored: NDArray, region: Region) -> Series:
    """`stored` is indexed [mode, variable, x, y, z]."""
    means = mode_means(mesh, degree, np.arange(region[-1].start, region[-1].stop))
    series = to_legendre(list(stored), means, mesh.dim)
    return dict(zip(modes(degree, mesh.dim), series, strict=True))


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


def _for_fraction(variable: int, mean: NDArray, part: NDArray) -> NDArray:
    fraction = contract.per_amount(mean[variable], mean[0])
    return _within(
        part[variable] - fraction * part[0], fraction * part[0], (1 - fraction) * part[0]
    )


class Pieces:
    """The parts into which the whole new mesh cuts a box of saved cells."""

    def __init__(
        self, mesh: Mesh, degree: int, overlaps: Sequence[Overlap], region: Region
    ) -> None:
        self._mesh, self._degree, self._overlaps, self._region = mesh, degree, overlaps, region
        self._cuts = [each.cuts_in(span) for each, span in zip(overlaps, region, strict=True)]

    def make_admissible(self, scheme: Scheme, stored: NDArray, span: tuple[float, float]) -> None:
        """`stored` is indexed [mode, variable, x, y, z]. `span` bounds a scalar law."""
        if not self._degree:
            return
        if scheme.has_maximum_principle:
            stored[1:] *= self._least(partial(_for_range, span), stored)
        elif scheme.bounded_names:
            stored[1:] *= self._least(partial(_for_concave_variables, scheme), stored)
        for variable in scheme.fractions:  # the flow stays as it is
            factor = self._least(partial(_for_fraction, variable), stored)
            uniform = contract.per_amount(stored[0, variable], stored[0, 0]) * stored[1:, 0]
            scaled = uniform + factor * (stored[1:, variable] - uniform)
            stored[1:, variable] = np.where(factor < 1, scaled, stored[1:, variable])

    def _least(self, factor_for: Factor, stored: NDArray) -> NDArray:
        """For each saved cell, the least factor that any of its parts asks for."""
        series = legendre_series(self._mesh, self._degree, stored, self._region)
        corner, least = [span.start for span in self._region], np.ones(stored.shape[2:])
        *across, along = self._cuts
        layers = max(1, _PIECES_AT_ONCE // math.prod(map(len, across)))
        for first in range(0, len(along) - 1, layers):
            cuts = [*across, along[first : first + layers + 1]]
            axes = zip(self._overlaps, cuts, strict=True)
            transfers = [overlap.between(faces, self._degree, 0) for overlap, faces in axes]
            cells = [each.widest - start for each, start in zip(transfers, corner, strict=True)]
            layer_span = slice(cells[-1][0], cells[-1][-1] + 1)
            near = {mode: values[..., layer_span] for mode, values in series.items()}
            near_corner = [*corner[:-1], corner[-1] + layer_span.start]
            (parts,) = remap(near, near_corner, transfers).values()
            with np.errstate(all="ignore"):
                factors = factor_for(stored[0][:, *np.ix_(*cells)], parts)
            np.minimum.at(least, np.ix_(*cells), np.nan_to_num(factors).clip(0, 1))
        return least
