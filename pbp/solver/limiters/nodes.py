"""The limiter's nodes: the Gauss points of each face, then the decomposition's internal nodes.

Where a source or a force is evaluated at the volume Gauss points, these follow.
"""

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.method.tensor import to_face, to_face_modes, to_points, unordered_sum
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch


def node_count(scheme: Scheme) -> int:
    on_faces = 2 * scheme.dim * scheme.face_points
    return on_faces + len(scheme.nodes.pattern) + scheme.has_volume_nodes * scheme.points


def _weighted_remainder(batch: Batch, shape: Variables) -> Value:
    """What the faces of a round cell leave of the mean of a series whose mean is zero."""
    scheme, legendre = batch.scheme, batch.to_legendre(shape)
    taken: Value = 0.0
    left: Value = 1.0
    for axis in range(scheme.dim):
        weight = batch.parameter("node_rows", axis)
        for end in (0, 1):
            face = to_face_modes(legendre, scheme.degree, scheme.dim, axis, end)
            taken += weight * batch.face_mean(axis, end, face)
            left -= weight * batch.face_mean(axis, end, [1.0, 0.0])
    return -taken / left


def node_values(batch: Batch, stored: Variables) -> list[Value]:
    scheme, series = batch.scheme, batch.to_legendre(stored)
    degree, dim = scheme.degree, scheme.dim
    sides = [(axis, end) for axis in range(dim) for end in (0, 1)]
    values = [value for side in sides for value in to_face(series, degree, dim, *side)]
    if scheme.power:
        values.append(stored[0] + _weighted_remainder(batch, [0.0, *stored[1:]]))
    for node, used in enumerate(() if scheme.power else scheme.nodes.pattern):
        terms = {
            mode: batch.parameter("node_rows", node * len(used) + mode) * series[mode]
            for mode in np.flatnonzero(used).tolist()[1:]
        }
        kinds = [[terms[mode] for mode in kind if mode in terms] for kind in scheme.mode_kinds]
        values.append(sum(map(unordered_sum, kinds), start=series[0]))
    if scheme.has_volume_nodes:
        values += to_points(series, degree, dim, degree + 1)
    return values
