"""The midpoint flux, which takes over from the Riemann solver where two traces nearly agree."""

import itertools
from collections.abc import Callable
from functools import reduce

import numpy as np

from pbp.equations.contract import Variables
from pbp.method.tensor import combine
from pbp.simd.control import when
from pbp.simd.lanes import Lanes, as_lanes, where
from pbp.simd.memory import Memory
from pbp.solver.dg.fluxes import midpoint_flux
from pbp.solver.dg.point_fluxes import FacePoints, Point
from pbp.solver.dg.traces import Traces
from pbp.solver.scheme import Scheme

# A face's mean jump, as a share of the variable's magnitude.
_SMOOTH_BELOW, _ROUGH_ABOVE = 0.003, 0.006


def _mean_of_corners(scheme: Scheme, traces: Traces) -> Variables:
    points = itertools.product(range(scheme.degree + 1), repeat=scheme.dim - 1)
    corners = [n for n, point in enumerate(points) if set(point) <= {0, scheme.degree}]
    weights = [0.5 / len(corners)] * len(corners)
    return [
        combine(weights, [traces[0][start + n] + traces[1][start + n] for n in corners])
        for start in range(0, scheme.flow_variables * scheme.face_points, scheme.face_points)
    ]


def _riemann_share(scheme: Scheme, traces: Traces, jumps: Variables) -> Lanes:
    sizes = scheme.flow.magnitudes(_mean_of_corners(scheme, traces))
    jump = reduce(np.maximum, [jump / size for jump, size in zip(jumps, sizes, strict=False)])
    share = as_lanes((jump - _SMOOTH_BELOW) * (1 / (_ROUGH_ABOVE - _SMOOTH_BELOW)))
    return where(share < 1, np.maximum(share, 0.0), 1.0)  # also if a magnitude is zero


def fluxes(
    scheme: Scheme, traces: Traces, axis: int, jumps: Variables, meanwhile: Callable[[Point], None]
) -> Memory:
    """As `FacePoints.fluxes`, given each variable's mean jump."""
    face, points = FacePoints(scheme, traces, axis), scheme.face_points

    def smooth_flux(point: Point) -> Variables:
        left, right = face.states(point)
        return midpoint_flux(face.flow(point), left, right, axis)

    share = _riemann_share(scheme, traces, jumps)
    some_rough = (share > 0).any()
    with when(some_rough):
        values = face.fluxes(0.0, meanwhile)
        with when((share < 1).any()):
            for point in face:
                smooth, rough = (
                    smooth_flux(point),
                    values.read(point, scheme.flow_variables, points),
                )
                mixed = [
                    where(share < 1, where(share > 0, a + share * (b - a), a), b)
                    for a, b in zip(map(as_lanes, smooth), rough, strict=True)
                ]
                values.write(point, mixed, points)
    with when(~some_rough):
        for point in face:
            values.write(point, smooth_flux(point), points)
            meanwhile(point)
    return values
