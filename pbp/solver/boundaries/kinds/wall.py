"""A slip wall: the mirror image of the flow lies beyond it."""

from pbp.equations.contract import Variables, mirror_signs
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Kind


def _outer_state(point: BoundaryPoint) -> Variables:
    signs = mirror_signs(point.scheme.equation, point.axis)
    return [sign * inner for sign, inner in zip(signs, point.inner, strict=True)]


WALL = Kind(_outer_state, mirrors_averages=True)
