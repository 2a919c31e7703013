"""An equation's fields of position, as the cells hold them."""

import numpy as np
from numpy.typing import NDArray

from pbp.equations.parameters import Entry, Varying
from pbp.method.tensor import to_modes, to_points
from pbp.solver.physics.face_means import missed_by_gauss
from pbp.solver.physics.sampler import Entries, Sampler

_FACE_POINTS = 10  # along each axis, so that a smooth flow's divergence is lost in round-off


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


def _relief(sampler: Sampler, bed: Varying, series: list[NDArray]) -> list[NDArray]:
    """As `effective_bed` takes it."""
    heights = sampler.values(bed, sampler.up_to_corners()) - series[0]
    nodes = sampler.at_nodes([0 * series[0], *series[1:]])
    return [values.max(axis=0, initial=0.0) for values in (nodes, heights, -heights)]


def field_sites(sampler: Sampler) -> Entries:
    scheme = sampler.scheme
    series = {
        entry: sampler.project(sampler.values(field, sampler.for_projection()))
        for entry, field in scheme.fields.items()
    }
    entries: Entries = {"field_modes": [mode for modes in series.values() for mode in modes]}
    if scheme.has_relief:
        bed = scheme.fields[Entry("bed")]
        entries["relief"] = _relief(sampler, bed, series[Entry("bed")])
        entries["face_fields"] = [
            height
            for side in sampler.sides
            for height in sampler.values(bed, sampler.on_face(*side))
        ]
    if not scheme.is_two_sided:
        faces = [
            _on_face(sampler, f, *side) for f in scheme.fields.values() for side in sampler.sides
        ]
        entries["face_fields"] = [np.asarray(value) for face in faces for value in face]
    return entries
