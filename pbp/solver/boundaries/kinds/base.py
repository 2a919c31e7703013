"""What a kind of boundary declares, and what it is given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from numpy.typing import NDArray

from pbp.equations.contract import Equation, Value, Variables, per_amount
from pbp.equations.temperature import state_keys
from pbp.inputs.fields import StateField
from pbp.inputs.formula import Scope
from pbp.inputs.keys import current_key
from pbp.simd import WIDTH
from pbp.simd.memory import Memory
from pbp.solver.component import Term
from pbp.solver.dg.traces import Face, Point
from pbp.solver.problem import Patch, Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.sampling import conserved_state


class Openness(NamedTuple):
    """The numbers of a face that follow its surroundings' state."""

    pull: Value = 0.0  # the share by which that state draws the outer one
    brakes: Value = 0.0  # 1 if gas that enters faster than that state is slowed
    levels: Value = 1.0  # 1 if water goes on with its level, and 0 if with its depth


def surroundings_size(scheme: Scheme) -> int:
    return scheme.variables * scheme.face_points + len(Openness._fields)


class BoundaryPoint(NamedTuple):
    """A Gauss point on the domain's boundary, in each lane.

    States end with any passive scalars, as must the outer one. `flow` takes only the variables
    before those, of which there are `scheme.flow_variables`.
    """

    scheme: Scheme
    flow: Equation  # without passive scalars, and with its fields' values
    axis: int
    outward: float  # ±1
    inner: Variables  # the trace
    given: Variables  # by the patch, if it gives a state
    average: Variables  # of the cell behind the point
    normal_mean: Variables  # of that cell, along the axis
    beyond: Variables  # the state of the surroundings
    openness: Openness
    bounds: Variables  # of a scalar law
    floors: Sequence[float]  # of the bounded variables, as shares of their averages


def patch_at(face: Face, point: Point) -> tuple[Value, Variables]:
    """Traced, on the domain's boundary: the number of the kind there, and the state it gives."""
    scheme, patches, points = face.scheme, face.batch.work.patches, face.scheme.face_points
    offset, size = face.batch.row.links[face.end + 2 * face.axis] * -1 - 1, points * WIDTH

    def read(array: Memory, rows: int) -> list[Value]:
        own = array.from_element(
            offset + offset // (scheme.trace.size * size) * ((rows - scheme.trace.size) * size)
        )
        places = [point + row * points for row in range(rows)]
        return [own[n] if face.axis else own.element(n * WIDTH) for n in places]

    return read(patches.kinds, 1)[0], read(patches.inflow, scheme.variables)


def with_scalars_of(origin: Variables, flow: Variables) -> Variables:
    """The flow's variables, and then scalars with the fractions that `origin` has."""
    return [*flow, *[flow[0] * per_amount(amount, origin[0]) for amount in origin[len(flow) :]]]


class BoundaryKind(Patch):
    """A subclass is a kind, and an instance is a patch of a side.

    It sets `name`, `outer_state`, and whatever else differs from these defaults or from `Patch`'s.
    """

    #: Whether its patches have a state, which the kernels get as `BoundaryPoint.given`.
    gives_state: ClassVar[bool] = False
    #: Whether that is a flow's, with waves that limit the step, and not only a carrier of data.
    gives_flow: ClassVar[bool] = False
    #: Whether the outer state and the ghost averages are that state. Otherwise, ghost averages
    #: repeat the nearest cell's, or are the mirror image if the kind `reflects`.
    imposes_state: ClassVar[bool] = False
    #: Whether diffusion finds the velocity, and any temperature, of its state on the face.
    sticks: ClassVar[bool] = False
    #: Those that it adds to the scheme, ahead of all others.
    terms: ClassVar[tuple[type[Term], ...]] = ()
    #: Whether its stream may drag along what an outflow beside it lets in.
    makes_jets: ClassVar[bool] = False
    #: Whether the flow goes on beyond it, so that a supersonic wave leaves without an echo.
    extrapolates: ClassVar[bool] = False
    #: Whether it reads `BoundaryPoint.beyond` and `openness`.
    reads_surroundings: ClassVar[bool] = False
    #: Whether every scheme has it, so that cases which differ in such kinds share their kernels.
    is_always_compiled: ClassVar[bool] = False
    is_periodic: ClassVar[bool] = False

    @classmethod
    def check(cls, equation: Equation) -> None:
        """Raise an InputError if it cannot be combined with this equation."""

    @classmethod
    def keys(cls, equation: Equation) -> Sequence[str]:
        """Besides `kind` and `where`."""
        return state_keys(equation) if cls.gives_flow else ()

    @classmethod
    def read(
        cls, table: dict[str, Any], equation: Equation, scope: Scope, exact: StateField | None
    ) -> StateField | None:
        """The patch's state, from a table that has no other keys. It carries all its numbers."""
        return StateField(table, equation, scope, current_key()) if cls.gives_state else None

    def on_side(self, side: int) -> BoundaryKind:
        """The patch as it lies on one side: a default serves several."""
        return self

    def written(self) -> dict[str, Any]:
        """The table that reads as this state."""
        return self.state.resolved() if self.state else {}

    def given_state(
        self, problem: Problem, coords: Sequence[NDArray], time: float, applies: NDArray
    ) -> list[NDArray]:
        """What the kernels get of its state. Raises InputError where that is unfit."""
        assert self.state
        return conserved_state(problem, self.state, coords, time, applies)

    def keeps_steady(self, gas: Sequence[float], dim: int, axis: int, outward: float) -> bool:
        """Whether a uniform gas with these primitive variables surely stays so beside it."""
        return self.extrapolates or (self.gives_flow and self.constant_state(dim) == tuple(gas))

    def constant_state(self, dim: int) -> tuple[float, ...] | None:
        """In primitive variables, if it has a state that is the same at all places and times."""
        if self.state is None or self.state.variables:
            return None
        return tuple(map(float, self.state([0.0] * dim, 0.0)))

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        """Traced. The conserved variables beyond the point, which the face's flux gets."""
        raise NotImplementedError

    @staticmethod
    def probe(flow: Any, u: Variables, other: Variables, axis: int, scalar: Value) -> Variables:
        """What it alone asks of the equation, for any two states. That enters the kernels' key."""
        return []


class Periodic(BoundaryKind):
    """A side that is joined to the opposite one, and so has no outer state."""

    name = "periodic"
    is_periodic = True
