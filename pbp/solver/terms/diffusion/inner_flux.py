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
from pbp.solver.terms.diffusion.laws import Gradient, Law
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot
from pbp.solver.terms.diffusion.penalty_flux import allowed_share, exceeds, summed, with_work
from pbp.solver.terms.diffusion.potentials import series_in

HOOP_SHARE = 0.25  # of a round cell's average, which bears the stress on its flanks


def _gradient(batch: Batch, law: Law, values: list[Series]) -> Gradient:
    """With the cell's share of the jumps on its faces, which makes the method symmetric."""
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
        per_width = batch.parameter("inverse_spacing", axis)
        return [rounded(per_width * (2 * c + a + b)) for c, a, b in zip(own, *lifts, strict=False)]

    return [[along(n, axis) for axis in range(scheme.dim)] for n in range(len(values))]


class InnerFluxes:
    def __init__(self, term: Mechanisms, batch: Batch, ratios: Variables) -> None:
        """`ratios` are a time over the cell's widths. The face slots must be filled."""
        self._batch, self._ratios, scheme = batch, ratios, batch.scheme
        shape = scheme.degree, scheme.dim, scheme.geometry.moment_degree
        by_axis: dict[int, list[dict[int, Series]]] = {axis: [] for axis in scheme.live_axes}
        self._hoop: dict[int, Series] = {}
        for number, law in enumerate(term.laws):
            values = series_in(batch.auxiliary(slot(law, "values")), len(law.rows), scheme.modes)
            limits = [batch.auxiliary(slot(law, name))[0] for name in ("greatest", "capacity")]
            allowed = variables([1.0])
            with when(exceeds(batch, number, *limits).any(), likely=False):
                allowed[0] = allowed_share(batch, number, *limits)
            share = allowed[0]
            coefficient = [
                rounded(-share * c) for c in batch.auxiliary_values(slot(law, "coefficient"))
            ]
            spread: Series = batch.auxiliary_values(slot(law, "spread"))
            spread = spread or [0.0] * scheme.modes
            gradient = _gradient(batch, law, values)
            for axis, parts in by_axis.items():
                drives = law.drive_series(scheme, values, gradient, spread, axis)
                fluxes = [list(map(rounded, product(coefficient, d, *shape))) for d in drives]
                parts.append(with_work(law, values, fluxes, shape))
            if law.spreading:
                drive = [
                    law.hoop_drive([[series[n] for series in slopes] for slopes in gradient], mode)
                    for n, mode in enumerate(spread)
                ]
                self._hoop[law.rows[-1]] = product(coefficient, drive, *shape)
        self._fluxes = {axis: summed(parts) for axis, parts in by_axis.items()}

    def _moments(self, series: Series) -> list[Value]:
        degree, dim = self._batch.scheme.degree, self._batch.scheme.dim
        pairs = zip(modes(degree, dim), series, strict=False)
        return [rounded(1 / moment_scale(degree, mode) * c) for mode, c in pairs]

    def increment(
        self, row: int, on_faces: Callable[[int], list[Variables]] | None = None
    ) -> list[Value]:
        """Of a variable's modes, given any moments of its flux on each axis's two faces."""
        batch, scheme = self._batch, self._batch.scheme
        nothing = [[0.0] * scheme.face_modes] * 2
        faces = {axis: on_faces(axis) if on_faces else nothing for axis in self._fluxes}
        inside = {axis: self._moments(fluxes[row]) for axis, fluxes in self._fluxes.items()}
        hoop = self._moments(self._hoop[row]) if row in self._hoop else ()
        return scheme.geometry.increment(batch, faces, inside, self._ratios, hoop)


def bearable_push(batch: Batch, row: int, push: Value, span: Value) -> Value:
    """The part of a rate of change of an average that is no flux."""
    bearer = Bearer(batch.average(), span * (1 / HOOP_SHARE), batch.filled())
    return bearable_shares(batch, [bearer], {row: push})[row] * push
