"""The diffusive flux inside a cell, and the change that it and the faces' fluxes make."""

from collections.abc import Callable

from pbp.equations.contract import Value, Variables
from pbp.method.basis import modes
from pbp.method.interior_penalty import Series, lifted, product
from pbp.method.tensor import derivative, moment_scale, rounded
from pbp.simd.control import when
from pbp.simd.memory import variables
from pbp.solver.dg.traces import on_own_faces
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.diffusion.bearable import Bearer, bearable_shares
from pbp.solver.terms.diffusion.laws import Gradient, Law, Site
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot
from pbp.solver.terms.diffusion.penalty_flux import allowed_share, exceeds, summed, with_work
from pbp.solver.terms.diffusion.potentials import series_in

HOOP_SHARE = 0.25  # of a round cell's average, which bears the stress on its flanks


def _gradient(batch: Batch, law: Law, values: list[Series], factor: Value) -> Gradient:
    """Times a factor. It has the cell's share of its faces' jumps, so the method is symmetric."""
    scheme, top = batch.scheme, batch.scheme.geometry.moment_degree
    size, on_face = len(modes(top, scheme.dim)), len(modes(top, scheme.dim - 1))

    def along(n: int, axis: int) -> Series:
        if axis not in scheme.live_axes:
            return [0.0] * size
        lower, upper = on_own_faces(batch, axis, slot(law, "jumps"), n * on_face, on_face)
        (below,), (above,) = on_own_faces(batch, axis, slot(law, "lower_share"), 0, 1)
        rises = [rounded((below - 1) * mode) for mode in lower], [rounded(above * m) for m in upper]
        lifts = [lifted(rises[end], top, scheme.dim, axis, end) for end in (0, 1)]
        own = derivative(values[n], scheme.degree, scheme.dim, axis)
        per_width = rounded(factor * batch.parameter("inverse_spacing", axis))
        return [
            rounded(per_width * (2 * c + (a + b))) for c, a, b in zip(own, *lifts, strict=False)
        ]

    return [[along(n, axis) for axis in range(scheme.dim)] for n in range(len(values))]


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
            gradient = _gradient(batch, law, values, factor)
            for axis in scheme.live_axes:
                drives = law.drive_series(site, values, gradient, spread, axis)
                fluxes = [list(map(rounded, product([coefficient], [d], *shape))) for d in drives]
                by_axis[axis].append(with_work(law, values, fluxes, shape))
            if law.spreading:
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
