"""The limiter's nodes: the Gauss points of each face, then the decomposition's internal nodes.

A source is evaluated at the volume Gauss points, so then these follow.
"""

import numpy as np

from pbp.equations.contract import State, Value
from pbp.method.tensor import to_face, to_points, unordered_sum
from pbp.solver.block.batch import Batch
from pbp.solver.scheme import Scheme


def node_count(scheme: Scheme) -> int:
    on_faces = 2 * scheme.dim * scheme.face_points
    return on_faces + len(scheme.nodes.pattern) + bool(scheme.source) * scheme.points


def node_values(batch: Batch, series: State) -> list[Value]:
    scheme = batch.scheme
    degree, dim = scheme.degree, scheme.dim
    sides = [(axis, end) for axis in range(dim) for end in (0, 1)]
    values = [value for side in sides for value in to_face(series, degree, dim, *side)]
    for node, used in enumerate(scheme.nodes.pattern):
        terms = {
            mode: batch.parameter("node_rows", node * len(used) + mode) * series[mode]
            for mode in np.flatnonzero(used).tolist()[1:]
        }
        kinds = [[terms[mode] for mode in kind if mode in terms] for kind in scheme.mode_kinds]
        values.append(sum(map(unordered_sum, kinds), start=series[0]))
    if scheme.source:
        values += to_points(series, degree, dim, degree + 1)
    return values
