"""A side through which waves leave, and beyond which the flow is in a given state."""

from pbp.equations.contract import Variables, far_field_state, per_amount
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Kind


def _outer_state(point: BoundaryPoint) -> Variables:
    count, far = point.scheme.flow_variables, point.given
    outer = far_field_state(point.flow, point.inner[:count], far[:count], point.axis, point.outward)
    return [*outer, *[outer[0] * per_amount(amount, far[0]) for amount in far[count:]]]


FAR_FIELD = Kind(_outer_state)
