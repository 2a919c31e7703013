"""The diffusive flux inside a cell, and the change that it and the faces' fluxes make."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables, choose
from pbp.method.basis import modes
from pbp.method.interior_penalty import Series, lifted, product
from pbp.method.tensor import derivative, rounded
from pbp.simd.control import when
from pbp.simd.lanes import Mask, as_mask
from pbp.simd.memory import variables
from pbp.solver.dg.residual import as_moments
from pbp.solver.dg.traces import on_own_faces
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.diffusion.bearable import Bearer, bearable_shares
from pbp.solver.terms.diffusion.laws import Gradient, Law, Site
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot
from pbp.solver.terms.diffusion.penalty_flux import allowed_share, exceeds, summed, with_work
from pbp.solver.terms.diffusion.potentials import series_in

HOOP_SHARE = 0.25  # of a round cell's average, which bears the stress on its flanks


def _is_flat(batch: Batch, law: Law, values: list[Series], among: list[int]) -> Mask:
    """Whether these modes of all potentials are round-off."""
    tests = [
        reduce(np.maximum, [abs(series[n]) for n in among]) < batch.parameter(slot(law, "noise"), m)
        for m, series in enumerate(values)
    ]
    return as_mask(reduce(np.logical_and, tests))


def _own_slope(batch: Batch, series: Series, axis: int, factor: Value) -> list[Value]:
    scheme, per_width = batch.scheme, rounded(2 * factor * batch.parameter("inverse_spacing", axis))
    size = len(modes(scheme.geometry.moment_degree, scheme.dim))
    if axis not in scheme.live_axes:
        return [0.0] * size
    return [per_width * c for c in derivative(series, scheme.degree, scheme.dim, axis)[:size]]


def _gradient(batch: Batch, law: Law, values: list[Series], factor: Value) -> Gradient:
    """Times a factor. It has the cell's share of its faces' jumps, so the method is symmetric."""
    scheme, top = batch.scheme, batch.scheme.geometry.moment_degree
    count = len(modes(top, scheme.dim - 1))
    gradient = [[_own_slope(batch, w, d, factor) for d in range(scheme.dim)] for w in values]
    for axis in scheme.live_axes:
        per_width = rounded(factor * batch.parameter("inverse_spacing", axis))
        (below,), (above,) = on_own_faces(batch, axis, slot(law, "lower_share"), 0, 1)
        shares = rounded((below - 1) * per_width), rounded(above * per_width)
        for n, slopes in enumerate(gradient):
            jumps = on_own_faces(batch, axis, slot(law, "jumps"), n * count, count)
            lower, upper = ([s * c for c in jump] for s, jump in zip(shares, jumps, strict=True))
            lifts = lifted(lower, upper, top, scheme.dim, axis)
            slopes[axis] = [rounded(b + a) for a, b in zip(slopes[axis], lifts, strict=True)]
    return gradient


def _keeping_planes(
    batch: Batch, law: Law, values: list[Series], factor: Value, gradient: Gradient, axis: int
) -> Gradient:
    """The gradient for the flux along an axis.

    The derivatives along a face have no jumps in them. If the cell is even along the axis, it takes
    those, and the share that the faces bear. Any other flux would bend a plane flow.
    """
    scheme, others = batch.scheme, sorted(set(batch.scheme.live_axes) - {axis})
    if not (others and law.mixes_axes):
        return gradient
    kept = [{d: variables(list(slopes[d])) for d in others} for slopes in gradient]
    with when(_is_flat(batch, law, values, [1 + axis]).any(), likely=False):
        along = [n for n, mode in enumerate(modes(scheme.degree, scheme.dim)) if mode[axis]]
        is_flat = _is_flat(batch, law, values, along)
        (lower,), (upper,) = on_own_faces(batch, axis, slot(law, "borne"), 0, 1)
        for series, slopes, memories in zip(values, gradient, kept, strict=True):
            for d, memory in memories.items():
                own = _own_slope(batch, series, d, factor * np.minimum(lower, upper))
                memory.write(0, choose(is_flat, own, slopes[d]))
    return [
        [own[d].read(0, len(slope)) if d in own else slope for d, slope in enumerate(slopes)]
        for slopes, own in zip(gradient, kept, strict=True)
    ]


def _coefficient(batch: Batch, number: int, law: Law) -> Series:
    """Its negative, as far as the step allows for it."""
    limits = [batch.auxiliary(slot(law, name))[0] for name in ("greatest", "capacity")]
    share = variables([1.0])
    with when(exceeds(batch, number, *limits).any(), likely=False):
        share[0] = allowed_share(batch, number, *limits)
    return [rounded(-share[0] * c) for c in batch.auxiliary_values(slot(law, "coefficient"))]


class InnerFluxes:
    """The face slots must be filled. After the axes comes the stress on a round cell's flanks."""

    def __init__(self, term: Mechanisms, batch: Batch) -> None:
        self._batch, scheme = batch, batch.scheme
        shape = scheme.degree, scheme.dim, scheme.geometry.moment_degree
        by_axis: list[list[dict[int, Series]]] = [[] for _ in range(scheme.dim + 1)]
        site = Site(batch, scheme.dim, batch.average())
        for number, law in enumerate(term.laws):
            values = series_in(batch.auxiliary(slot(law, "values")), len(law.rows), scheme.modes)
            coefficient, factor = _coefficient(batch, number, law), 1.0
            if law.scales_gradient:
                coefficient, (factor,) = [1.0], coefficient
            spread: Series = [factor * c for c in batch.auxiliary_values(slot(law, "spread"))]
            spread = spread or [0.0] * scheme.modes
            whole = _gradient(batch, law, values, factor)
            for axis in scheme.live_axes:
                gradient = _keeping_planes(batch, law, values, factor, whole, axis)
                drives = law.drive_series(site, values, gradient, spread, axis)
                fluxes = [list(map(rounded, product([coefficient], [d], *shape))) for d in drives]
                by_axis[axis].append(with_work(law, values, fluxes, shape))
            if law.spreading:  # the last gradient is the radius's
                drive = [
                    law.hoop_drive([[series[n] for series in slopes] for slopes in gradient], mode)
                    for n, mode in enumerate(spread)
                ]
                by_axis[-1].append({law.rows[-1]: product([coefficient], [drive], *shape)})
        self._fluxes = list(map(summed, by_axis))

    def series(self, row: int, axis: int) -> Series:
        size = len(modes(self._batch.scheme.geometry.moment_degree, self._batch.scheme.dim))
        return self._fluxes[axis].get(row, [0.0] * size)

    def rates(
        self, row: int, on_faces: Callable[[int], list[Variables]] | None = None
    ) -> list[Value]:
        """Of a variable's modes, given any moments of its flux on each axis's two faces."""
        batch, scheme = self._batch, self._batch.scheme
        nothing = [[0.0] * scheme.face_modes] * 2
        faces = {axis: on_faces(axis) if on_faces else nothing for axis in scheme.live_axes}
        inside = {axis: as_moments(scheme, self.series(row, axis)) for axis in scheme.live_axes}
        per_widths = [batch.parameter("inverse_spacing", axis) for axis in range(scheme.dim)]
        hoop = as_moments(scheme, self.series(row, scheme.dim)) if row in self._fluxes[-1] else ()
        return scheme.geometry.increment(batch, faces, inside, per_widths, hoop)

    def limit_hoop_stress(self, span: Value) -> None:
        for row, series in self._fluxes[-1].items():
            share = share_of_push(self._batch, row, self.rates(row)[0], span)
            self._fluxes[-1][row] = [share * mode for mode in series]


def share_of_push(batch: Batch, row: int, push: Value, span: Value) -> Value:
    """That which an average can bear, of a rate of change that is no flux."""
    bearer = Bearer(batch.average(), span * (1 / HOOP_SHARE), batch.filled())
    return bearable_shares(batch, [bearer], {row: push})[row]
