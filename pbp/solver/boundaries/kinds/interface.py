"""What a kind of boundary is given, and what it must say."""

from collections.abc import Callable
from typing import NamedTuple

from pbp.equations.contract import Equation, Value, Variables
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Work


class Openness(NamedTuple):
    """The numbers of a face that follow its surroundings' state."""

    pull: Value = 0.0  # the share by which that state draws the outer one
    brakes: Value = 0.0  # 1 if gas that enters faster than that state is slowed
    levels: Value = 1.0  # 1 if water goes on with its level, and 0 if with its depth


def surroundings_size(scheme: Scheme) -> int:
    return scheme.variables * scheme.face_points + len(Openness._fields)


class BoundaryPoint(NamedTuple):
    """A Gauss point on the domain's boundary, in each lane."""

    scheme: Scheme
    work: Work
    flow: Equation  # without passive scalars, and with its fields' values
    axis: int
    outward: float  # ±1
    inner: Variables  # the trace
    given: Variables  # by the patch, if it gives a state
    normal_mean: Variables  # of the cell behind the point, along the axis
    average: Variables  # of that cell
    beyond: Variables  # the surroundings of an open side
    openness: Openness


class Kind(NamedTuple):
    outer_state: Callable[[BoundaryPoint], Variables]
    # Ghost averages repeat the nearest cell's, unless one of these holds.
    mirrors_averages: bool = False
    gives_averages: bool = False
