"""A side that opens into a vessel of gas at a given pressure."""

from pbp.equations.contract import Variables, choose, per_amount
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Kind
from pbp.solver.boundaries.kinds.outflow import OUTFLOW


def _outer_state(point: BoundaryPoint) -> Variables:
    """Gas that flows back in moves as that beyond an outflow side, as it needs upwind data.

    It has the entropy and the scalars of the surroundings.
    """
    count, axis, beyond = point.scheme.flow_variables, point.axis, point.beyond
    enters = point.outward * point.flow.flux(point.inner[:count], axis)[0] < 0
    u = choose(enters, OUTFLOW.outer_state(point)[:count], point.inner[:count])
    outer = point.flow.state_at_pressure(
        u, point.given[:count], beyond[:count], axis, point.outward
    )
    return [*outer, *[outer[0] * per_amount(amount, beyond[0]) for amount in beyond[count:]]]


PRESSURE = Kind(_outer_state)
