"""The kinds of boundary, by their names in a case. A new one subclasses `base.BoundaryKind`."""

from pbp.solver.boundaries.kinds.base import BoundaryKind, Periodic
from pbp.solver.boundaries.kinds.far_field import FarField
from pbp.solver.boundaries.kinds.flow_rate import FlowRate
from pbp.solver.boundaries.kinds.inflow import Exact, Inflow
from pbp.solver.boundaries.kinds.no_slip import NoSlip
from pbp.solver.boundaries.kinds.outflow import Outflow
from pbp.solver.boundaries.kinds.pressure import Pressure
from pbp.solver.boundaries.kinds.reservoir import Reservoir
from pbp.solver.boundaries.kinds.wall import Wall

#: The pieces of a face are summed in this order, so a new kind comes last.
KINDS: dict[str, type[BoundaryKind]] = {
    kind.name: kind
    for kind in (
        Periodic,
        Outflow,
        Wall,
        Inflow,
        Exact,
        FarField,
        Pressure,
        Reservoir,
        FlowRate,
        NoSlip,
    )
}
