"""A state that the case prescribes."""

from pbp.equations.contract import State
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Kind


def _outer_state(point: BoundaryPoint) -> State:
    return point.given


INFLOW = Kind(_outer_state, gives_averages=True)
