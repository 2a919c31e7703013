"""The diffusive flux inside a cell, and the change that it and the faces' fluxes make."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables, choose
from pbp.method.basis import modes
from pbp.method.interior_penalty import Series, lifted, product
from pbp.method.tensor import derivative, moment_scale, rounded
from pbp.simd.control import when
from pbp.simd.lanes import Mask, as_mask
from pbp.simd.memory import variables
from pbp.solver.dg.traces import on_own_faces
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.diffusion.bearable import Bearer, bearable_shares
from pbp.solver.terms.diffusion.laws import Gradient, Law, Site
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot
from pbp.solver.terms.diffusion.penalty_flux import allowed_share, exceeds, summed, with_work
from pbp.solver.terms.diffusion.potentials import series_in

HOOP_SHARE = 0.25  # of a round cell's average, which bears the stress on its flanks


def _is_flat(batch: Batch, law: Law, values: list[Series], axis: int) -> Mask:
    """Whether no potential varies along the axis by more than round-off."""
    along = [n for n, mode in enumerate(modes(batch.scheme.degree, batch.scheme.dim)) if mode[axis]]
    tests = [
        reduce(np.maximum, [abs(series[n]) for n in along]) < batch.parameter(slot(law, "noise"), m)
        for m, series in enumerate(values)
    ]
    return as_mask(reduce(np.logical_and, tests))


def _gradients(batch: Batch, law: Law, values: list[Series], factor: Value) -> dict[int, Gradient]:
    """Times a factor, for the flux along each axis.

    They have the cell's share of its faces' jumps, so the method is symmetric. But the derivatives
    along a face have none. So that a plane flow stays plane, its flux across itself is the faces'.
    """
    scheme, top = batch.scheme, batch.scheme.geometry.moment_degree
    size, on_face = len(modes(top, scheme.dim)), len(modes(top, scheme.dim - 1))
    own = [[[0.0] * size for _ in range(scheme.dim)] for _ in values]
    whole = [list(slopes) for slopes in own]
    for axis in scheme.live_axes:
        per_width = rounded(factor * batch.parameter("inverse_spacing", axis))
        (below,), (above,) = on_own_faces(batch, axis, slot(law, "lower_share"), 0, 1)
        shares = rounded((below - 1) * per_width), rounded(above * per_width)
        for n, series in enumerate(values):
            jumps = on_own_faces(batch, axis, slot(law, "jumps"), n * on_face, on_face)
            rises = [
                [rounded(s * mode) for mode in jump] for s, jump in zip(shares, jumps, strict=True)
            ]
            inside = derivative(series, scheme.degree, scheme.dim, axis)[:size]
            own[n][axis] = [rounded((2 * per_width) * c) for c in inside]
            whole[n][axis] = list(
                map(np.add, own[n][axis], lifted(rises[0], rises[1], top, scheme.dim, axis))
            )

    def for_flux(axis: int) -> Gradient:
        is_flat = _is_flat(batch, law, values, axis)
        (lower,), (upper,) = on_own_faces(batch, axis, slot(law, "borne"), 0, 1)
        borne = np.minimum(lower, upper)
        return [
            [
                series[d]
                if d == axis
                else choose(is_flat, [borne * c for c in plain[d]], series[d])
                for d in range(scheme.dim)
            ]
            for series, plain in zip(whole, own, strict=True)
        ]

    return {axis: for_flux(axis) for axis in scheme.live_axes}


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
            gradients = _gradients(batch, law, values, factor)
            for axis, gradient in gradients.items():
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

    def moments(self, row: int, axis: int) -> list[Value]:
        scheme = self._batch.scheme
        own = modes(scheme.geometry.moment_degree, scheme.dim)
        pairs = zip(own, self._fluxes[axis].get(row, [0.0] * len(own)), strict=True)
        return [rounded(1 / moment_scale(scheme.degree, mode) * c) for mode, c in pairs]

    def rates(
        self, row: int, on_faces: Callable[[int], list[Variables]] | None = None
    ) -> list[Value]:
        """Of a variable's modes, given any moments of its flux on each axis's two faces."""
        batch, scheme = self._batch, self._batch.scheme
        nothing = [[0.0] * scheme.face_modes] * 2
        faces = {axis: on_faces(axis) if on_faces else nothing for axis in scheme.live_axes}
        inside = {axis: self.moments(row, axis) for axis in scheme.live_axes}
        per_widths = [batch.parameter("inverse_spacing", axis) for axis in range(scheme.dim)]
        hoop = self.moments(row, scheme.dim) if row in self._fluxes[-1] else ()
        return scheme.geometry.increment(batch, faces, inside, per_widths, hoop)

    def limit_hoop_stress(self, span: Value) -> None:
        for row, series in self._fluxes[-1].items():
            share = share_of_push(self._batch, row, self.rates(row)[0], span)
            self._fluxes[-1][row] = [share * mode for mode in series]


def share_of_push(batch: Batch, row: int, push: Value, span: Value) -> Value:
    """That which an average can bear, of a rate of change that is no flux."""
    bearer = Bearer(batch.average(), span * (1 / HOOP_SHARE), batch.filled())
    return bearable_shares(batch, [bearer], {row: push})[row]
