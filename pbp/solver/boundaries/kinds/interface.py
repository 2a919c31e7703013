"""What a kind of boundary is given, and what it must say."""

from collections.abc import Callable
from typing import NamedTuple

from pbp.equations.contract import Equation, State
from pbp.solver.block.batch import Work
from pbp.solver.scheme import Scheme


class BoundaryPoint(NamedTuple):
    """A Gauss point on the domain's boundary, in each lane."""

    scheme: Scheme
    work: Work
    flow: Equation  # without passive scalars, and with its fields' values
    axis: int
    outward: float  # ±1
    inner: State  # the trace
    given: State  # by the patch, if it gives a state
    normal_mean: State  # of the cell behind the point, along the axis
    average: State  # of that cell


class Kind(NamedTuple):
    outer_state: Callable[[BoundaryPoint], State]
    # Ghost averages repeat the nearest cell's, unless one of these holds.
    mirrors_averages: bool = False
    gives_averages: bool = False
