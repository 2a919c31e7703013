"""The state at a batch's volume Gauss points, and the moments of the physical flux."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import Nonconservative
from pbp.equations.parameters import entries
from pbp.method.basis import modes
from pbp.method.tensor import moment_scale, to_moments, to_points
from pbp.simd.control import Index, repeat
from pbp.simd.lanes import Identities, Lanes
from pbp.simd.memory import Memory, look_up, scratch
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch


def at_points(scheme: Scheme, legendre: Variables) -> Iterable[Value]:
    return to_points(legendre, scheme.degree, scheme.dim, scheme.degree + 1)


def volume_values(batch: Batch) -> Memory:
    """Indexed [point, variable]: 64 points to a row would all fall into one cache set.

    The fields follow, as [point, field].
    """
    scheme, count = batch.scheme, len(batch.scheme.fields)
    values = scratch((scheme.variables + count) * scheme.points)
    for variable in repeat(scheme.variables, scheme.unrolled):
        values.write(variable, at_points(scheme, batch.legendre(variable)), scheme.variables)
    for n, entry in enumerate(scheme.fields, start=scheme.variables * scheme.points):
        values.write(n, at_points(scheme, batch.to_legendre(batch.field_series(entry))), count)
    return values


def volume_flow(scheme: Scheme, values: Memory, point: Index | int) -> Any:
    """The equation without passive scalars, at one of the points."""
    count = len(scheme.fields)
    return scheme.flow_at(values.read(point * count + scheme.variables * scheme.points, count))


def volume_flux(flow: Any, u: Variables, axis: int) -> Variables:
    return (flow.volume_flux if isinstance(flow, Nonconservative) else flow.flux)(u, axis)


class VolumePoint(NamedTuple):
    batch: Batch
    flow: Any
    u: Variables  # as the flux gets it
    unchanged: Memory  # the polynomials' own values


class FluxTable(NamedTuple):
    """The physical flux at all volume points."""

    values: Memory  # the `volume_values`
    evaluate: Callable[[Index, Variables], list[list[Value]]]  # at a point, along each axis
    fluxes: Memory  # [point, row]
    stride: int
    rows: Mapping[tuple[int, int], int]  # from an axis and a variable to the row of that flux


def _point_fluxes(
    batch: Batch, values: Memory, number: Index | int, u: Variables
) -> list[list[Value]]:
    scheme, flow = batch.scheme, volume_flow(batch.scheme, values, number)
    own = u[: scheme.flow_variables]
    fluxes = [list(volume_flux(flow, own, axis)) for axis in range(scheme.dim)]
    point = VolumePoint(batch, flow, u, values.at(number * scheme.variables))
    for part in scheme.components:
        part.volume_fluxes(point, fluxes)
    return fluxes


class _FluxComponents:
    """Which components of the flux need a quadrature, found by comparing their expressions.

    One that is a multiple of a conserved variable has that variable's modes, and one that two
    axes share is integrated once. That leaves 9 of the 15 of Euler's equations in 3D.
    """

    def __init__(self, scheme: Scheme, u: Variables, fluxes: list[list[Value]]) -> None:
        identify = Identities()
        conserved = [identify(value) for value in u]
        numbers = {identify(value): value for value in entries(scheme.flow, Lanes).values()}
        rows: dict[tuple[int, int], int] = {}
        #: Those to integrate, and for each the axis along which it is summed first.
        self.values: list[Value] = []
        self.first_axes: list[int] = []
        #: From (axis, variable) to its row among those, or to a variable and its factor.
        self.rows: dict[tuple[int, int], int] = {}
        self.linear: dict[tuple[int, int], tuple[int, Value]] = {}
        for axis, flux in enumerate(fluxes):
            first = axis if scheme.dim == 2 else 0  # which keeps x and y alike
            for variable, value in enumerate(flux):
                factor, other = map(identify, getattr(value, "factors", ()) or (0.0, 0.0))
                if (identity := identify(value)) in conserved:
                    self.linear[axis, variable] = conserved.index(identity), 1.0
                elif identity == identify(0.0):
                    self.linear[axis, variable] = 0, 0.0
                elif factor in numbers and other in conserved:
                    self.linear[axis, variable] = conserved.index(other), numbers[factor]
                else:
                    self.rows[axis, variable] = rows.setdefault((identity, first), len(rows))
                    if len(rows) > len(self.values):
                        self.values.append(value)
                        self.first_axes.append(first)


class FluxMoments:
    def __init__(self, batch: Batch, values: Memory) -> None:
        scheme, average = batch.scheme, batch.average()
        degree, dim, top = scheme.degree, scheme.dim, scheme.geometry.moment_degree
        above = batch.shift_above(dim - 1)
        fluxes = scratch((dim * scheme.variables + 2) * scheme.points)
        fluxes_of = partial(_point_fluxes, batch, values)
        for point in repeat(scheme.points, scheme.unrolled):
            u: Variables = values.read(point * scheme.variables, scheme.variables)
            u = scheme.bounds.volume_state(scheme, u, average)
            parts = _FluxComponents(scheme, u, fluxes_of(point, u))
            count = len(parts.values) | 1  # an odd stride spreads a row over the cache's sets
            fluxes.write(point * count, parts.values)
            batch.prefetch(above + 1, point, scheme.points)
        table = FluxTable(values, fluxes_of, fluxes, count, parts.rows)
        scheme.bounds.mend_volume_fluxes(batch, table)

        self._scheme, self._size = scheme, len(modes(top, dim))
        self._moments = moments = scratch((count + len(parts.linear)) * self._size)
        for first in sorted(set(parts.first_axes)):
            for n in repeat(parts.first_axes.count(first), scheme.unrolled):
                row = n + parts.first_axes.index(first)
                flux = fluxes.read(row, scheme.points, count)
                moments.write(row * self._size, to_moments(flux, degree, dim, top, first))
        self._rows = dict(parts.rows)
        for row, (key, (variable, factor)) in enumerate(parts.linear.items(), start=count):
            self._rows[key] = row
            pairs = zip(modes(top, dim), batch.legendre(variable), strict=False)
            scaled = [1 / moment_scale(degree, m) * (factor * c) for m, c in pairs]
            moments.write(row * self._size, scaled)

    def of(self, axis: int, variable: Index | int) -> Memory:
        starts = [self._rows[axis, v] * self._size for v in range(self._scheme.variables)]
        return self._moments.at(look_up(starts, variable))

    def beyond_variables(self, axis: int) -> Memory:
        """Those of the first entry that a component has appended to the flux."""
        return self._moments.at(self._rows[axis, self._scheme.variables] * self._size)
