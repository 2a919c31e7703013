"""A side that holds a pressure, and takes all else from the flow beside it."""

from pbp.equations.contract import State, choose, per_amount
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Kind
from pbp.solver.boundaries.kinds.outflow import OUTFLOW


def _outer_state(point: BoundaryPoint) -> State:
    """Gas that flows back in is like that beyond an outflow side, as it needs upwind data."""
    count, axis, beside = point.scheme.flow_variables, point.axis, OUTFLOW.outer_state(point)
    enters = point.outward * point.flow.flux(point.inner[:count], axis)[0] < 0
    u = choose(enters, beside[:count], point.inner[:count])
    outer = point.flow.state_at_pressure(u, point.given[:count], axis, point.outward)
    return [*outer, *[outer[0] * per_amount(amount, beside[0]) for amount in beside[count:]]]


PRESSURE = Kind(_outer_state)
