"""The polynomials that diffusion acts on, which follow from a cell's state alone.

Quotients by the density are taken at the Gauss points and projected. Where a point is much thinner
than its cell it first borrows gas of the cell's average, so that no quotient is wild.
"""

import numpy as np

from pbp.equations.contract import Value, Variables, choose, per_amount
from pbp.equations.ideal_gas import Gas
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import modes
from pbp.method.interior_penalty import Series, projected
from pbp.method.tensor import derivative, rounded, to_face_modes
from pbp.simd.control import repeat, when
from pbp.simd.lanes import as_lanes, where
from pbp.simd.memory import Memory, scratch
from pbp.solver.dg.volume import volume_values
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Cells
from pbp.solver.terms.diffusion.coefficients import state_arguments
from pbp.solver.terms.diffusion.laws import Conduction, Law
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot

_THINNEST = 0.5  # of the cell's density
_TEMPERATURE_RANGE = 2.0  # within which of its average's a coefficient sees a cell's temperature
_UNEVENNESS = 1 / 3  # by which a coefficient may vary about its mean in a cell
_TINY = 2.0**-500


def _arguments(batch: Batch, u: Variables, of_average: dict[str, Value]) -> dict[str, Value]:
    """At a Gauss point, which need not keep the bounds."""
    scheme = batch.scheme
    given = state_arguments(scheme.flow, u)
    if "temperature" in given:
        usual = of_average["temperature"]
        lowest, highest = usual * (1 / _TEMPERATURE_RANGE), usual * _TEMPERATURE_RANGE
        given["temperature"] = np.clip(given["temperature"], lowest, highest)
    if scheme.has_maximum_principle:
        bounds = batch.parameter("bounds", 0), batch.parameter("bounds", 1)
        given[scheme.names[0]] = np.clip(u[0], *bounds)
    return given


def _point_rows(term: Mechanisms, law: Law) -> list[tuple[str, int]]:
    """Those of its slots that are projected from the Gauss points, with their numbers of series."""
    rows = [("values", len(law.rows) * law.is_per_mass), ("spread", bool(law.spreading))]
    return [(slot(law, name), count) for name, count in [*rows, ("coefficient", law.varies)]]


def _thicken(batch: Batch, states: Memory) -> Value:
    """Let thin points borrow. Returns the share of the cell's density that each then has."""
    scheme, average = batch.scheme, batch.average()
    per_density, (mean, *shape) = per_amount(1.0, average[0]), batch.legendre(0)
    least = rounded((mean - sum(map(abs, shape))) * per_density)
    with when((least < _THINNEST).any(), likely=False):
        for point in repeat(scheme.points, unrolled=False):
            u = states.read(point * scheme.variables, scheme.variables)
            lack = np.maximum(_THINNEST - u[0] * per_density, 0.0)
            thick = [own + lack * usual for own, usual in zip(u, average, strict=True)]
            states.write(point * scheme.variables, choose(least < _THINNEST, thick, u))
    return np.maximum(least, _THINNEST)


def _project(term: Mechanisms, batch: Batch) -> Value:
    """Fill those slots. Returns the share of the cell's density that every point has."""
    scheme, average = batch.scheme, batch.average()
    rows = [row for law in term.laws for row in _point_rows(term, law)]
    total = sum(count for _, count in rows)
    if not total:
        return 1.0
    states, table, stride = volume_values(batch), scratch((total | 1) * scheme.points), total | 1
    thinnest = _thicken(batch, states) if any(law.is_per_mass for law in term.laws) else 1.0
    of_average = state_arguments(scheme.flow, average)
    is_placed = term.read_axes or any(law.spreading for law in term.laws)
    position_of = batch.point_positions() if is_placed else lambda _: []
    for point in repeat(scheme.points, scheme.unrolled):
        u: Variables = states.read(point * scheme.variables, scheme.variables)
        position, found = position_of(point), []
        given = _arguments(batch, u, of_average) | dict(zip(AXIS_NAMES, position, strict=False))
        for law in term.laws:
            given |= law.arguments(batch, u, average)
        coefficients = term.coefficients(scheme, batch.work, given)
        for law, coefficient in zip(term.laws, coefficients, strict=True):
            values = law.potentials(scheme, u) if law.is_per_mass else []
            found += [*values, *([values[-1] / position[-1]] if law.spreading else [])]
            found += [coefficient] * law.varies
        table.write(point * stride, found)
    first = 0
    for name, count in rows:
        for n in repeat(count, scheme.unrolled) if count else ():
            at_points = table.read(first + n, scheme.points, stride)
            series = projected(at_points, scheme.degree, scheme.dim, name.endswith("coefficient"))
            batch.auxiliary(name).write(n * scheme.modes, series)
        first += count
    return thinnest


def _even_out(batch: Batch, law: Law) -> Value:
    """Scale its coefficient towards the mean, if it varies too much. Returns a bound on it."""
    mean, *shape = batch.auxiliary_values(slot(law, "coefficient"))
    reach, allowed = sum(map(abs, shape)), _UNEVENNESS * mean
    scale = where(reach > allowed, allowed / np.maximum(reach, _TINY), 1.0)
    batch.auxiliary(slot(law, "coefficient")).write(1, [scale * mode for mode in shape])
    return mean + np.minimum(reach, allowed)


def renew(term: Mechanisms, batch: Batch) -> None:
    """Of a state whose averages are admissible."""
    scheme, average = batch.scheme, batch.average()
    thinnest = _project(term, batch)
    centre = batch.position([0.5] * scheme.dim) if term.read_axes else []
    batch.auxiliary("centre").write(0, centre)
    batch.auxiliary("is_cell")[0] = batch.filled()
    given = state_arguments(scheme.flow, average) | dict(zip(AXIS_NAMES, centre, strict=False))
    for law, fixed in zip(term.laws, term.coefficients(scheme, batch.work, given), strict=True):
        for n, row in enumerate(() if law.is_per_mass else law.rows):
            batch.auxiliary(slot(law, "values")).write(n * scheme.modes, batch.legendre(row))
        if not law.varies:
            batch.auxiliary(slot(law, "coefficient"))[0] = fixed
        batch.auxiliary(slot(law, "greatest"))[0] = _even_out(batch, law) if law.varies else fixed
        if isinstance(law, Conduction):
            batch.auxiliary(slot(law, "of_average")).write(0, law.potentials(scheme, average))
        capacity = batch.times_width(law.capacity(scheme, average) * law.rate_share, 2)
        batch.auxiliary(slot(law, "capacity"))[0] = capacity * (thinnest if law.is_per_mass else 1)


def renew_gently(term: Mechanisms, batch: Batch) -> None:
    """Between super-stages, whose swings a coefficient would pump up if it swung with them.

    So it may rise freely, but nowhere in a cell fall by more than a set share in a stage.
    """
    laws = [law for law in term.laws if law.varies]
    earlier = [batch.auxiliary_values(slot(law, "coefficient")) for law in laws]
    renew(term, batch)
    for law, old in zip(laws, earlier, strict=True):
        new = batch.auxiliary_values(slot(law, "coefficient"))
        rise, *of_shape = changes = list(map(np.subtract, new, old))
        fall, allowed = sum(map(abs, of_shape)) - rise, batch.parameter("greatest_fall") * old[0]
        with when((is_fast := fall > allowed).any(), likely=False):
            gentle = [c + allowed / fall * change for c, change in zip(old, changes, strict=True)]
            batch.auxiliary(slot(law, "coefficient")).write(0, choose(is_fast, gentle, new))
            greatest = batch.auxiliary(slot(law, "greatest"))
            greatest[0] = where(is_fast, gentle[0] + sum(map(abs, gentle[1:])), greatest[0])


def _weight(batch: Batch) -> Value:
    """It is 1 for gas whose density or pressure matters, and fades fast in a near vacuum."""
    average, flow = batch.flow_average(), batch.flow()
    share = average[0] * batch.parameter("per_near_vacuum", 0)
    if isinstance(flow, Gas):
        share = np.maximum(share, flow.stiffness(average) * batch.parameter("per_near_vacuum", 1))
    share = np.minimum(share, 1.0)
    return share * share * share


def raise_peaks(term: Mechanisms, batch: Batch) -> None:
    average, weight = batch.flow_average(), _weight(batch)
    for n, law in enumerate(term.laws):
        greatest, capacity = (
            batch.auxiliary(slot(law, name))[0] for name in ("greatest", "capacity")
        )
        diffusivity = greatest / capacity
        batch.raise_peak("diffusivity", n, diffusivity)
        batch.raise_peak("diffusivity_by_density", n, diffusivity * average[0])
        batch.raise_peak("unfit_coefficient", n, ~((greatest >= 0) & np.isfinite(diffusivity)))
        batch.raise_peak("diffusivity_of_matter", n, diffusivity * weight)
        if batch.scheme.is_refined:
            batch.raise_peak("unscaled_diffusivity", n, batch.times_width(diffusivity, 2))


def series_in(memory: Memory, count: int, size: int) -> list[Series]:
    return [memory.read(n * size, size) for n in range(count)]


def shown(term: Mechanisms, cells: Cells, axis: int, end: int) -> dict[str, list[Value]]:
    """The slots of `Scheme.halo`, on one of the cells' faces. Slopes are on the reference cell."""
    scheme: Scheme = cells.scheme
    degree, dim = scheme.degree, scheme.dim
    carried = cells.auxiliary("carried_fluxes").at((2 * axis + end) * scheme.variables)
    slots: dict[str, list[Value]] = {
        "is_cell": list(cells.auxiliary_values("is_cell")),
        "average": list(cells.average()),
        "centre": list(cells.auxiliary_values("centre")),
        "carried_fluxes": list(carried.read(0, scheme.variables)),
        "per_width": [cells.per_width(1.0)] * scheme.is_refined,
    }
    if scheme.halo.sizes["tilt"]:
        slots["tilt"] = [scheme.geometry.face_mean(cells, 0, end, [0.0, 1.0])]

    def on_face(series: Series) -> list[Value]:
        own = degree - (len(series) < scheme.modes)
        return to_face_modes(series, own, dim, axis, end) if len(series) > 1 else list(series)

    def slope(series: Series) -> list[Value]:
        inside = derivative(series, degree, dim, axis)[: len(modes(degree - 1, dim))]
        return to_face_modes(inside, degree - 1, dim, axis, end)

    for law in term.laws:
        values = series_in(cells.auxiliary(slot(law, "values")), len(law.rows), scheme.modes)
        slots[slot(law, "values")] = [mode for series in values for mode in on_face(series)]
        slots[slot(law, "slopes")] = [mode for series in values for mode in slope(series)]
        for name in ("spread", "coefficient", "greatest", "capacity", "of_average"):
            slots[slot(law, name)] = on_face(cells.auxiliary_values(slot(law, name)))
        slots[slot(law, "level")] = slots[slot(law, "greatest")]
    return {name: list(map(as_lanes, values)) for name, values in slots.items()}
