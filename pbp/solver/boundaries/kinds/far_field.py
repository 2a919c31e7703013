"""A side through which waves leave, and beyond which the flow is in a given state."""

from typing import Any

from pbp.equations.contract import Value, Variables, far_field_state
from pbp.solver.boundaries.kinds.base import BoundaryKind, BoundaryPoint, with_scalars_of


class FarField(BoundaryKind):
    name = "far-field"
    gives_state = gives_flow = True

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        count, far = point.scheme.flow_variables, point.given
        u = far_field_state(point.flow, point.inner[:count], far[:count], point.axis, point.outward)
        return with_scalars_of(far, u)

    @staticmethod
    def probe(flow: Any, u: Variables, other: Variables, axis: int, scalar: Value) -> Variables:
        return far_field_state(flow, u, other, axis, scalar)
