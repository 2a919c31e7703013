"""A case as the solver and the output see it."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.equations.contract import Equation, Value, Variables, flow_of
from pbp.equations.parameters import Varying
from pbp.equations.user.own_source import OwnSource, find_own_source
from pbp.errors import NoRoomError
from pbp.inputs.derived import Derived
from pbp.inputs.fields import Coordinates, PrimitiveState, Quantity, Region, StateField
from pbp.inputs.initial_from import Origin
from pbp.inputs.sections import (
    MeshSection,
    OutputSection,
    RefinementSection,
    SchemeSection,
    TimeSection,
)
from pbp.inputs.source_formulas import Source
from pbp.mesh.cells import SIDES
from pbp.mesh.staircase import Staircase
from pbp.mesh.tree import Tree
from pbp.solver.roles import Parts
from pbp.tables.table import Table


class EquationChoice(Protocol):
    @property
    def instance(self) -> Equation: ...

    @property
    def bounds(self) -> tuple[float, float] | None: ...


@dataclass(frozen=True)
class Patch:
    """A part of a side. `boundaries.kinds` has a subclass for each kind."""

    #: Of the kind, in a case.
    name: ClassVar[str]
    #: Whether the mirror image of the flow lies beyond it, so that nothing passes.
    reflects: ClassVar[bool] = False

    key: str
    where: Region | None = None
    state: StateField | None = None

    @property
    def kind(self) -> str:
        """The name of the kind that it acts as."""
        return self.name

    @property
    def variables(self) -> frozenset[str]:
        of_place = self.where.formula.variables if self.where else frozenset()
        return of_place | (self.state.variables if self.state else frozenset())

    @property
    def depends_on_time(self) -> bool:
        return "t" in self.variables


class Boundary(Protocol):
    periodic: tuple[bool, ...]
    kinds: tuple[Any, ...]  # the classes that the kernels are compiled for

    @property
    def solid(self) -> Patch | None: ...

    @property
    def sides(self) -> Mapping[str, Sequence[Patch]]: ...

    def resolved(self) -> dict[str, Any]: ...


class Sections:
    """The checked sections of a case, which `pbp.Case` reads."""

    tables: Mapping[str, Table]
    equation: EquationChoice
    mesh: MeshSection
    refinement: RefinementSection
    #: Where the mesh is always at its finest.
    refined_region: Region | None
    scheme: SchemeSection
    time: TimeSection
    initial: StateField | Origin
    boundary: Boundary
    exact: StateField | None
    source: Source | None
    #: Each section that belongs to a component, as that has read it.
    settings: Mapping[str, Any]
    #: Not zero in the solid bodies.
    solid: Quantity | None
    output: OutputSection
    derived: Derived
    parts: Parts

    @property
    def flow(self) -> Equation:
        return flow_of(self.equation.instance)


class TotalSource:
    """The sum of the case's [source] and the equation's own."""

    def __init__(self, parts: Sequence[Source | OwnSource]) -> None:
        self._parts = parts
        #: The names that it reads, among them the coordinates and t.
        self.variables = frozenset[str]().union(*(part.variables for part in parts))

    def __call__(self, coords: Coordinates, t: Value, u: Variables) -> list[Value]:
        return list(map(sum, zip(*(part(coords, t, u) for part in self._parts), strict=True)))


class Problem:
    """Its mesh is the uniform one of the finest level, until `on_level` gives it another."""

    def __init__(self, case: Sections) -> None:
        self.case = case
        self.level = self.levels = case.refinement.levels
        self.is_adaptive = self.levels > 0 and case.refinement.adaptive
        #: That a refined mesh can have in the memory of all ranks, once that is known.
        self.most_cells = math.inf
        self.room: Any = None  # and how it is shared, as a `storage.room.Room`
        self.mesh = case.mesh.build().halved(self.levels)
        self.equation = case.equation.instance
        self.bounds = case.equation.bounds
        self.periodic = case.boundary.periodic
        self.initial: PrimitiveState = case.initial
        self.start = case.time.start
        self.exact = case.exact
        sources = [part for part in (case.source, find_own_source(self.equation)[0]) if part]
        self.source = TotalSource(sources) if sources else None
        self.has_solid = case.solid is not None
        self.staircase = self._staircase()
        self.probes = dict(case.output.probes)

    def on_level(self, level: int) -> "Problem":
        """A copy for the cells of that level."""
        other = copy.copy(self)
        other.level, other.mesh = level, self.case.mesh.build().halved(level)
        return other

    def require_room(self, cells: float, cause: str) -> None:
        """Ends a search for places to refine that has found too many."""
        if cells > self.most_cells:
            raise NoRoomError(
                f"{cause} would take {cells:.2g} cells or more, and the memory holds "
                f"{self.most_cells:.2g}"
            )

    def tree(self, splits: ArrayLike = ()) -> Tree:
        return Tree(self.case.mesh.cells, self.levels, self.periodic, splits)

    def _staircase(self) -> Staircase | None:
        if (solid := self.case.solid) is None:
            return None
        sides = [self.patches(*divmod(side, 2)) for side in range(2 * self.mesh.dim)]
        is_wall = [{patch.reflects for patch in patches} == {True} for patches in sides]
        if isinstance(solid, Varying):
            return Staircase(self.mesh, solid.at, solid.is_formula, self.periodic, is_wall)
        return Staircase(self.mesh, lambda _: solid, True, self.periodic, is_wall)

    def is_solid(self, cells: Sequence[NDArray]) -> NDArray:
        """For indices in the whole mesh, an array per axis. A surface lies on the finest level."""
        if self.staircase is None:
            return np.zeros(np.broadcast_shapes(*map(np.shape, cells)), dtype=bool)
        return self.staircase.is_solid([index * 2 ** (self.levels - self.level) for index in cells])

    def patches(self, axis: int, end: int) -> list[Patch]:
        """The first that matches applies, and the last always does. A periodic side has none."""
        return [] if self.periodic[axis] else list(self.case.boundary.sides[SIDES[2 * axis + end]])
