"""A side through which waves leave, and beyond which the flow is in a given state."""

from typing import Any

from pbp.equations.contract import Value, Variables, far_field_state, per_amount
from pbp.solver.boundaries.kinds.base import BoundaryKind, BoundaryPoint


class FarField(BoundaryKind):
    name = "far-field"
    gives_state = gives_flow = True

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        count, far = point.scheme.flow_variables, point.given
        u = far_field_state(point.flow, point.inner[:count], far[:count], point.axis, point.outward)
        return [*u, *[u[0] * per_amount(amount, far[0]) for amount in far[count:]]]

    @staticmethod
    def probe(flow: Any, u: Variables, other: Variables, axis: int, scalar: Value) -> Variables:
        return far_field_state(flow, u, other, axis, scalar)
