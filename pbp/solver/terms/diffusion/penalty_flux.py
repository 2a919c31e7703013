"""The diffusive flux on a face: symmetric interior penalty, weighted where coefficients jump."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables, choose
from pbp.method.basis import modes
from pbp.method.interior_penalty import Series, product
from pbp.method.tensor import derivative, moment_scale, rounded
from pbp.simd import CACHE_LINE, WIDTH
from pbp.simd.control import Index, cases, repeat, when
from pbp.simd.lanes import Mask, as_lanes, as_mask, where
from pbp.simd.memory import scratch, variables
from pbp.solver.dg.seams import faces_finer
from pbp.solver.dg.traces import Piece, batches_beside, face_slot, insert_ghosts, next_lanes
from pbp.solver.storage.batch import Batch, Cells, parameter
from pbp.solver.terms.diffusion.bearable import Bearer, bearable_shares
from pbp.solver.terms.diffusion.ghosts import Halo, mirror_in_solids
from pbp.solver.terms.diffusion.laws import Conduction, Gradient, Law, Site
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, penalty, slot
from pbp.solver.terms.diffusion.potentials import shown
from pbp.solver.terms.diffusion.unequal_cells import Sides

_TINY = 2.0**-900
_MUCH_COLDER = 0.5
_UNLIKE = 0.2  # the difference of two coefficients over their sum


def _next_cells(below: Batch, above: Batch) -> Cells:
    """Along x, each lane's neighbour, with its average and its leading data."""
    scheme, data = below.scheme, (each.leading_data() for each in (below, above))
    coefficients = scratch(scheme.variables * scheme.modes)
    coefficients.write(0, next_lanes(below.average(), above.average()), scheme.modes)
    return Cells(
        scheme,
        coefficients,
        variables(next_lanes(*(d.read(0, scheme.auxiliary.leading) for d in data))),
        below.width,
    )


def _sides(term: Mechanisms, batch: Batch, axis: int, end: Index, piece: Piece) -> Sides:
    scheme, (below, above) = batch.scheme, batches_beside(batch, axis, end)
    sides = [Halo(scheme, scratch(scheme.halo.size)) for _ in range(2)]
    sides[0].fill(shown(term, below, axis, 1))
    sides[1].fill(shown(term, above if axis else _next_cells(below, above), axis, 0))
    with when(batch.row.links[end + 2 * axis].is_negative(), likely=False):
        first = scheme.face_rows * scheme.face_points
        for side in cases(end, 2):
            places = repeat(scheme.halo.size, unrolled=True)
            insert_ghosts(batch, axis, side, piece.ghosts.at(first), sides[side].memory, places)
            if piece.shown:
                with when(faces_finer(batch, axis, side)):
                    own, places = sides[1 - side].memory, repeat(scheme.halo.size, unrolled=True)
                    insert_ghosts(batch, axis, side, piece.shown.at(first), own, places)
    mirror_in_solids(term, batch, axis, end, sides)
    return Sides.of(scheme, sides)


def _prefetch(batch: Batch, axis: int) -> None:
    """A part of what the next batch will read of the cells above it."""
    scheme = batch.scheme
    ahead = batch.other(batch.number + batch.shift_above(scheme.dim - 1) + 1)
    unread = range(scheme.auxiliary.leading)[scheme.auxiliary["carried_fluxes"]]
    lines = [n for n in range(0, scheme.auxiliary.leading, CACHE_LINE // WIDTH) if n not in unread]
    for n in lines[axis :: scheme.dim] if scheme.dim > 1 else ():
        ahead.leading_data().prefetch(n)


def exceeds(batch: Batch, number: int, greatest: Value, capacity: Value) -> Mask:
    """Whether a law's diffusivity in a cell is beyond what the step allows for."""
    return as_mask(greatest > batch.parameter("greatest_diffusivity", number) * capacity)


def allowed_share(batch: Batch, number: int, greatest: Value, capacity: Value) -> Value:
    """Of the law's coefficient."""
    allowed = batch.parameter("greatest_diffusivity", number) * capacity
    return where(exceeds(batch, number, greatest, capacity), allowed / greatest, 1.0)


def _harmonic_mean(lower: Series, upper: Series) -> list[Value]:
    """The share of a jump that lies below the face's own value, and then the mean's modes."""
    share = (upper[0] + _TINY) / ((lower[0] + _TINY) + (upper[0] + _TINY))
    first, second = rounded(2 * share * share), rounded(2 * (1 - share) * (1 - share))
    pairs = zip(lower, upper, strict=True)
    return [share, *[rounded(first * a) + rounded(second * b) for a, b in pairs]]


def _weights(batch: Batch, number: int, law: Law, sides: Sides) -> list[Value]:
    """The `_harmonic_mean` of the coefficient, as far as that is allowed on each side."""
    name = slot(law, "coefficient")
    limits = [[side.number(law, each) for each in ("greatest", "capacity")] for side in sides.halos]

    def mean_of(shares: Variables) -> list[Value]:
        triples = zip(shares, sides.closeness, sides.halos, strict=True)
        return _harmonic_mean(*([rounded(s * c * mode) for mode in h[name]] for s, c, h in triples))

    weights = mean_of([1.0, 1.0]) if law.varies else [0.5 - 0.5 * sides.lean, *sides.halos[0][name]]
    found, is_cut = variables(weights), [exceeds(batch, number, *each) for each in limits]
    with when((is_cut[0] | is_cut[1]).any(), likely=False):
        cut = mean_of([allowed_share(batch, number, *each) for each in limits])
        found.write(0, choose(is_cut[0] | is_cut[1], cut, weights))
    return list(found.read(0, len(weights)))


def _with_more_penalty(
    batch: Batch,
    number: int,
    law: Law,
    sides: Sides,
    fluxes: list[Series],
    drives: Callable[[], list[Series]],
) -> list[Series]:
    """Heat must enter gas that conducts none yet, where the harmonic mean would let none pass.

    So the penalty rises to the arithmetic mean, as far as both cells' diffusivities leave room.
    """
    lower, upper = (side.number(law, "level") for side in sides.halos)
    gap = abs(lower - upper) - _UNLIKE * (lower + upper)
    found = [variables(list(flux)) for flux in fluxes]
    with when((gap > 0).any(), likely=False):
        allowed = batch.parameter("greatest_diffusivity", number)
        rooms = [
            closeness * (allowed * side.number(law, "capacity") - side.number(law, "greatest"))
            for closeness, side in zip(sides.closeness, sides.halos, strict=True)
        ]
        wanted = gap * (gap / (lower + upper)) * (1 - _UNLIKE) ** -2
        further = 0.5 * np.minimum(wanted, np.maximum(np.minimum(*rooms), 0.0))
        for memory, flux, drive in zip(found, fluxes, drives(), strict=True):
            memory.write(
                0,
                choose(gap > 0, [f - further * d for f, d in zip(flux, drive, strict=True)], flux),
            )
    return [memory.read(0, len(fluxes[0])) for memory in found]


def _per_finest(batch: Batch, axis: int) -> Value:
    return parameter(batch.scheme, batch.work, "inverse_spacing", axis)


def _along_face(batch: Batch, both: Series, axis: int, factor: Value) -> list[Series]:
    """The derivatives of two sides' mean along each axis but the normal, given their sum."""
    scheme = batch.scheme
    return [
        [
            factor * _per_finest(batch, d) * mode if d in scheme.live_axes else 0.0
            for mode in derivative(both, scheme.degree, scheme.dim - 1, d - (d > axis))
        ]
        for d in range(scheme.dim)
        if d != axis
    ]


class _LawOnFace(NamedTuple):
    fluxes: dict[int, Series]  # by variable
    jumps: list[Series]  # by potential
    lower_share: Value


def _law_on_face(batch: Batch, number: int, law: Law, sides: Sides, axis: int) -> _LawOnFace:
    scheme, halos = batch.scheme, sides.halos
    shape, nothing = (scheme.degree, scheme.dim - 1, scheme.degree), [0.0] * scheme.face_modes
    lower_share, *coefficient = _weights(batch, number, law, sides)
    coefficient, factor = [-mode for mode in coefficient], 1.0
    if law.scales_gradient:
        coefficient, (factor,) = [1.0], coefficient
    per_width = rounded(factor * sides.per_distance * _per_finest(batch, axis))
    values, slopes = ([side.series(law, name) for side in halos] for name in ("values", "slopes"))
    jumps: list[Series] = []
    common: list[Series] = []
    gradient: Gradient = []
    of_jumps: Gradient = []
    for lower, upper, *normal in zip(*values, *slopes, strict=True):
        jump = [b - a for a, b in zip(lower, upper, strict=True)]
        steps = [rounded(penalty(scheme, law) * per_width * mode) for mode in jump]
        across = [per_width * (a + b) + step for a, b, step in zip(*normal, steps, strict=False)]
        both = list(map(sides.twice_mean, lower, upper))
        gradient.append(_along_face(batch, both, axis, factor * sides.per_face_width))
        gradient[-1].insert(axis, across + steps[len(across) :])
        of_jumps.append([steps if d == axis else nothing for d in range(scheme.dim)])
        common.append([a + lower_share * mode for a, mode in zip(lower, jump, strict=True)])
        jumps.append(jump)
    spreads = zip(*(side[slot(law, "spread")] for side in halos), strict=True)
    spread = [0.5 * factor * sides.twice_mean(*pair) for pair in spreads] or nothing
    averages = zip(*(side["average"] for side in halos), strict=True)
    site = Site(batch, scheme.dim - 1, [0.5 * (a + b) for a, b in averages])
    drives = law.drive_series(site, common, gradient, spread, axis)
    fluxes: list[Series] = [product([coefficient], [drive], *shape) for drive in drives]
    if law.varies:
        of_penalty = partial(law.drive_series, site, common, of_jumps, nothing, axis)
        fluxes = _with_more_penalty(batch, number, law, sides, fluxes, of_penalty)
    if isinstance(law, Conduction):
        share = _share_of_heat(law, halos, fluxes[0][0])
        fluxes, jumps = [[share * f for f in fluxes[0]]], [[share * j for j in jumps[0]]]
    fluxes = [list(map(rounded, series)) for series in fluxes]
    return _LawOnFace(with_work(law, common, fluxes, shape), jumps, lower_share)


def _share_of_heat(law: Law, sides: list[Halo], flux: Value) -> Value:
    """None flows to a much hotter cell, as it would from ahead of a front that is too thin."""
    lower, upper = (side.number(law, "of_average") for side in sides)
    is_wrong = ((flux > 0) & (lower < _MUCH_COLDER * upper)) | (
        (flux < 0) & (upper < _MUCH_COLDER * lower)
    )
    return where(is_wrong, 0.0, 1.0)


def with_work(
    law: Law, values: list[Series], fluxes: Sequence[Series], shape: tuple[int, int, int]
) -> dict[int, Series]:
    """The potentials' fluxes by variable, and that of the energy."""
    by_row: dict[int, Series] = dict(zip(law.rows, fluxes, strict=True))
    if law.energy is not None:
        by_row[law.energy] = product(values, fluxes, *shape)
    return by_row


def summed(parts: list[dict[int, Series]]) -> dict[int, Series]:
    rows = sorted({row for part in parts for row in part})
    return {
        row: list(map(sum, zip(*(part[row] for part in parts if row in part), strict=True)))
        for row in rows
    }


class FaceFluxes(NamedTuple):
    """By variable, as moments."""

    present: dict[int, Variables]
    carried: dict[int, Value]  # the first one, with what earlier stages have left
    withheld: dict[int, Value]  # of that remainder, by the limit


def diffusive_fluxes(
    term: Mechanisms,
    batch: Batch,
    face: tuple[int, Index, Piece],
    span: Value,
    keep: Value = 0.0,
) -> FaceFluxes:
    """On the faces of an axis and an end, for one piece. It fills the slots of the jumps."""
    scheme, (axis, end, piece) = batch.scheme, face
    _prefetch(batch, axis)
    sides = _sides(term, batch, axis, end, piece)
    parts = [_law_on_face(batch, n, law, sides, axis) for n, law in enumerate(term.laws)]
    fluxes = summed([part.fluxes for part in parts])
    means = {row: as_lanes(_mean(batch, axis, sides, series)) for row, series in fluxes.items()}
    kept = {}
    if not isinstance(keep, float):
        earlier = sides.of_finer("carried_fluxes")
        kept = {row: where(keep > 0, keep * earlier[row], 0.0) for row in means}
        means = {row: mean + kept[row] for row, mean in means.items()}
    gain = rounded(span * batch.parameter("face_gains", axis))
    bearers = [
        Bearer(side["average"], sign * gain * per_width, side["is_cell"][0] > 0)
        for sign, side, per_width in zip((-1, 1), sides.halos, sides.per_widths, strict=True)
    ]
    shares = bearable_shares(batch, bearers, means)
    for law, part in zip(term.laws, parts, strict=True):
        count = scheme.face.sizes[slot(law, "jumps")] // len(law.rows)
        pairs = zip(law.rows, part.jumps, strict=True)
        scale, lower_share = sides.for_joining(batch, part.lower_share)
        jumps = [scale * shares[row] * mode for row, jump in pairs for mode in jump[:count]]
        face_slot(batch, axis, end, slot(law, "jumps")).write(0, jumps)
        face_slot(batch, axis, end, slot(law, "lower_share"))[0] = lower_share
        face_slot(batch, axis, end, slot(law, "borne"))[0] = shares[law.rows[0]]
    scales = [
        1 / moment_scale(scheme.degree, mode) for mode in modes(scheme.degree, scheme.dim - 1)
    ]
    return FaceFluxes(
        {
            row: [(scale * shares[row]) * mode for scale, mode in zip(scales, series, strict=True)]
            for row, series in fluxes.items()
        },
        {row: (scales[0] * shares[row]) * mean for row, mean in means.items()},
        {row: (1 - shares[row]) * flux for row, flux in kept.items()},
    )


def _mean(batch: Batch, axis: int, sides: Sides, series: Series) -> Value:
    """Per area, which in a round geometry grows along a face that lies across the axis."""
    if axis == batch.scheme.dim - 1:
        return series[0]
    if tilt := sides.of_finer("tilt"):
        return series[0] + tilt[0] * series[1]
    return batch.scheme.geometry.face_mean(batch, axis, 1, series)
