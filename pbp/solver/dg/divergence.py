"""The change that the fluxes make to one variable's modes."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.mesh.geometry import mean_weight, round_series
from pbp.method.basis import modes
from pbp.method.tensor import flux_terms, moment_scale, to_moments, unordered_sum
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop, when
from pbp.simd.lanes import Lanes, as_lanes, where, window
from pbp.simd.memory import Memory
from pbp.solver.dg.faces import face_modes, on_own_faces
from pbp.solver.dg.traces import closure
from pbp.solver.dg.volume import FluxMoments, volume_flow
from pbp.solver.physics.solids import SOLID_ABOVE, SOLID_BELOW
from pbp.solver.storage.batch import Batch

ByAxis = Mapping[int, Any]  # for the live axes


def _moments_on_faces(
    batch: Batch, axis: int, variable: Index | int, name: str
) -> list[Iterator[Lanes]]:
    """Each is read when it is needed: all at once would not fit the registers."""
    count = batch.scheme.face_modes

    def on_face(end: int) -> Iterator[Lanes]:
        for mode in range(count):
            yield on_own_faces(batch, axis, name, variable * count + mode, 1)[end][0]

    return [on_face(0), on_face(1)]


def _own_terms(batch: Batch, axis: int, variable: Index | int) -> list[Iterator[Lanes]]:
    """A cell is above its lower face, and below its upper one."""
    names = enumerate(("terms_above", "terms_below"))
    return [_moments_on_faces(batch, axis, variable, name)[end] for end, name in names]


def _own_fluxes(batch: Batch, axis: int, variable: Index | int) -> list[Iterator[Lanes]]:
    fluxes = _moments_on_faces(batch, axis, variable, "flux")
    if not batch.scheme.is_two_sided:
        return fluxes
    pairs = zip(fluxes, _own_terms(batch, axis, variable), strict=True)
    return [map(np.add, flux, terms) for flux, terms in pairs]


def _net_inflow(batch: Batch, axis: int, faces: list[Variables]) -> Value:
    lower, upper = (+batch.face_mean(axis, end, faces[end]) for end in (0, 1))
    return lower - upper


def _round_increment(
    batch: Batch, faces: ByAxis, inside: ByAxis, stress: Variables, ratios: Variables
) -> list[Value]:
    """The mean comes straight from the faces, so that it is conserved and keeps its bounds."""
    scheme, taper, radius = batch.scheme, batch.site("taper")[0], batch.scheme.dim - 1
    degree, dim, power = scheme.degree, scheme.dim, scheme.power
    by_axis = [flux_terms(degree, dim, d, faces[d], inside[d], ratios[d], power) for d in faces]
    terms = {
        mode: sum(part.get(mode, 0.0) for part in by_axis) for mode in by_axis[0] | by_axis[-1]
    }
    scales = {mode: moment_scale(degree, mode) for mode in modes(degree, dim)}
    spreading = {
        mode: 2 * scale * ratios[radius] * (inside[radius][n] - stress[n])
        for n, (mode, scale) in enumerate(scales.items())
    }
    factors = batch.site_values("mass_factors")
    _, *shape = round_series(degree, dim, power, taper, factors, terms, spreading)

    pressure = [+(scale * moment) for scale, moment in zip(scales.values(), stress, strict=True)]
    mean: Value = 0.0
    for axis, moments in faces.items():
        ends: list[Variables] = [face_modes(scheme, face) for face in moments]
        if axis == radius:
            ends = [[+end[0] - pressure[0]] for end in ends]
        mean += ratios[axis] * _net_inflow(batch, axis, ends)
    if power == 2:  # the area grows faster where the radius is larger
        mean += ratios[radius] * (4 / 3 * taper * taper / mean_weight(power, taper) * pressure[1])
    return [mean, *shape]


def _increment(
    batch: Batch, faces: ByAxis, inside: ByAxis, ratios: Variables, stress: Variables = ()
) -> list[Value]:
    scheme = batch.scheme
    if scheme.power:
        faces = {axis: list(map(list, ends)) for axis, ends in faces.items()}
        return _round_increment(batch, faces, inside, stress or [0.0] * scheme.modes, ratios)
    by_axis = [
        flux_terms(scheme.degree, scheme.dim, d, faces[d], inside[d], ratios[d]) for d in faces
    ]
    return [
        unordered_sum([terms[m] for terms in by_axis]) for m in modes(scheme.degree, scheme.dim)
    ]


def _increment_of_average(batch: Batch, values: Memory, ratios: Variables) -> list[Value]:
    """For a scalar law, if the cell and all around it held its average."""
    scheme, average = batch.scheme, batch.average()
    degree, dim, faces, inside = scheme.degree, scheme.dim, dict[int, Any](), {}
    for axis in scheme.live_axes:
        faces[axis] = []
        for end in (0, 1):
            rows = batch.place_traces(axis, end)
            flows = [scheme.flow_at([row[n] for row in rows]) for n in range(scheme.face_points)]
            fluxes = [+flow.flux(average, axis)[0] for flow in flows]
            faces[axis].append(to_moments(fluxes, degree, dim - 1, degree))
        flows = [volume_flow(scheme, values, point) for point in range(scheme.points)]
        fluxes = [+flow.flux(average, axis)[0] for flow in flows]
        inside[axis] = to_moments(fluxes, degree, dim, degree, axis if dim == 2 else 0)
    return _increment(batch, faces, inside, ratios)


def flux_increments(
    batch: Batch, values: Memory, step: Lanes
) -> Callable[[Index | int], list[Value]]:
    """From a variable to step·L(u) without sources, for each of its modes."""
    scheme, volume = batch.scheme, FluxMoments(batch, values)
    ratios = [+(step * batch.parameter("inverse_spacing", d)) for d in range(scheme.dim)]

    def of(variable: Index | int) -> list[Value]:
        faces = {axis: _own_fluxes(batch, axis, variable) for axis in scheme.live_axes}
        inside = {axis: volume.of(axis, variable) for axis in scheme.live_axes}
        stress = []
        if scheme.radial_component is not None:
            is_radial = as_lanes(variable) == scheme.radial_component
            stress = [where(is_radial, p, 0.0) for p in volume.of_stress().read(0, scheme.modes)]
        changes = _increment(batch, faces, inside, ratios, stress)
        if scheme.may_compress:  # in a flow that does not, the average's own change is an error
            applies = batch.parameter("keeps_constants") > 0
            errors = _increment_of_average(batch, values, ratios)
            changes = [+d - where(applies, e, 0.0) for d, e in zip(changes, errors, strict=True)]
        return changes

    return of


def enter_face_terms(batch: Batch, duration: Lanes) -> None:
    """What the two sides of a face do not share counts as a source."""
    scheme = batch.scheme
    for variable in loop(scheme.flow_variables):
        for axis in scheme.live_axes:
            ends: list[Variables] = [
                face_modes(scheme, end) for end in _own_terms(batch, axis, variable)
            ]
            rate = batch.parameter("inverse_spacing", axis) * _net_inflow(batch, axis, ends)
            batch.enter("sources", variable, where(batch.filled(), duration * rate, 0.0))


def enter_solid_fluxes(batch: Batch, duration: Lanes) -> None:
    scheme = batch.scheme
    with when((batch.site("has_walls")[0] > 0).any(), likely=False):
        for axis in scheme.live_axes:
            lower, upper = (closure(batch, axis, end) for end in (0, 1))
            if axis == 0:
                lower = window(lower, upper, WIDTH - 1)
            walls = batch.filled() & (lower == SOLID_BELOW), batch.filled() & (upper == SOLID_ABOVE)
            for variable in loop(scheme.variables):
                faces = zip(walls, _moments_on_faces(batch, axis, variable, "flux"), strict=True)
                ends: list[Variables] = [
                    [where(is_wall, mode, 0.0) for mode in face_modes(scheme, face)]
                    for is_wall, face in faces
                ]
                rate = batch.parameter("inverse_spacing", axis) * _net_inflow(batch, axis, ends)
                batch.enter("solid", variable, duration * rate)
