"""The kinds of boundary, by their names in a case."""

from pbp.solver.boundaries.kinds.far_field import FAR_FIELD
from pbp.solver.boundaries.kinds.inflow import INFLOW
from pbp.solver.boundaries.kinds.outflow import OUTFLOW
from pbp.solver.boundaries.kinds.pressure import PRESSURE
from pbp.solver.boundaries.kinds.wall import WALL

#: From inflow on, they give a state.
KINDS = {
    "outflow": OUTFLOW,
    "wall": WALL,
    "inflow": INFLOW,
    "far-field": FAR_FIELD,
    "pressure": PRESSURE,
}
#: What stands for each kind in an array of doubles.
PATCH_KINDS = {name: float(code) for code, name in enumerate(KINDS)}
