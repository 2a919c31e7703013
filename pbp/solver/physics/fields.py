"""An equation's fields of position, as the cells hold them."""

import numpy as np
from numpy.typing import NDArray

from pbp.equations.parameters import Entry, Varying
from pbp.method.tensor import to_modes, to_points
from pbp.solver.physics.face_means import missed_by_gauss
from pbp.solver.physics.sampler import Entries, Sampler

_FACE_POINTS = 10  # along each axis, so that a smooth flow's divergence is lost in round-off
_ROUGH = 0.2  # of the bed's relief in a cell: the series misses a kink by less
_FACE_ULPS = 16  # a jump so near a face lies on it


def _on_face(sampler: Sampler, field: Varying, axis: int, end: int) -> list[NDArray]:
    """Its projection on the face, which the cells on both sides find alike."""
    degree, dim = sampler.scheme.degree, sampler.mesh.dim - 1
    coords = sampler.on_face(axis, end, _FACE_POINTS)
    values = sampler.values(field, coords)
    is_shared = np.zeros(values.shape[1:], dtype=bool)
    if sampler.problem.periodic[axis]:  # its two sides are one face, and the field may jump there
        cells, last = sampler.cells, sampler.mesh.cells[axis] - 1
        opposite = [*cells[:axis], last - cells[axis], *cells[axis + 1 :]]
        is_shared = (cells[axis] == end * last) & ~sampler.problem.is_solid(opposite)
        if is_shared.any():
            shared = [x[:, is_shared] for x in coords]
            values[:, is_shared] = 0.5 * np.add(*sampler.on_both_sides(field, shared, axis))
    if sampler.scheme.may_compress:
        values += missed_by_gauss(sampler, field, (axis, end), _FACE_POINTS, is_shared)
    series = to_modes(list(values - values[0]), degree, dim, _FACE_POINTS)
    return [values[0] + change for change in to_points(series, degree, dim, degree + 1)]


def _bed_on_face(sampler: Sampler, axis: int, end: int) -> NDArray:
    """Just within the cell, as the bed may have a step there; but right on a side of the domain."""
    mesh, coords = sampler.mesh, sampler.on_face(axis, end)
    nudge = _FACE_ULPS * np.spacing(max(abs(mesh.lower[axis]), abs(mesh.upper[axis])))
    is_inner = sampler.cells[axis] != end * (mesh.cells[axis] - 1)
    coords[axis] = coords[axis] + (1 - 2 * end) * nudge * (
        is_inner | sampler.problem.periodic[axis]
    )
    return sampler.values(sampler.bed, coords)


def bed_and_relief(sampler: Sampler) -> tuple[list[NDArray], list[NDArray]]:
    """As `bed_of_pool` takes them.

    Over a step or a wall the series is a plane: its curvature would mean nothing, and waves grow
    over it.
    """
    series = sampler.project(sampler.values(sampler.bed, sampler.for_projection()))
    heights = sampler.values(sampler.bed, sampler.up_to_corners())
    is_rough = sampler.misfit(series, heights) > _ROUGH * np.ptp(heights, axis=0)
    plane = 1 + sampler.mesh.dim
    series[plane:] = [np.where(is_rough, 0.0, mode) for mode in series[plane:]]
    nodes, rises = sampler.at_nodes([0 * series[0], *series[1:]]), heights - series[0]
    return series, [values.max(axis=0, initial=0.0) for values in (nodes, rises, -rises)]


def field_sites(sampler: Sampler) -> Entries:
    scheme, entries, series = sampler.scheme, Entries(), dict[Entry, list[NDArray]]()
    for entry, field in scheme.fields.items():
        if scheme.has_relief and entry == Entry("bed"):
            series[entry], entries["relief"] = bed_and_relief(sampler)
        else:
            series[entry] = sampler.project(sampler.values(field, sampler.for_projection()))
    entries["field_modes"] = [mode for modes in series.values() for mode in modes]
    if scheme.has_relief:
        entries["face_fields"] = [
            height for side in sampler.sides for height in _bed_on_face(sampler, *side)
        ]
    if not scheme.is_two_sided:
        faces = [
            _on_face(sampler, f, *side) for f in scheme.fields.values() for side in sampler.sides
        ]
        entries["face_fields"] = [np.asarray(value) for face in faces for value in face]
    return entries
