"""A state that the case prescribes."""

from pbp.equations.contract import Variables
from pbp.solver.boundaries.kinds.interface import BoundaryPoint, Kind


def _outer_state(point: BoundaryPoint) -> Variables:
    return point.given


INFLOW = Kind(_outer_state, gives_averages=True)
