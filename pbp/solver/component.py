"""What the solver asks of the parts that a scheme is made of. Every hook does nothing by default.

A component declares its data in its constructor, by adding to the scheme's slots. Its *traced*
hooks run once, while a kernel is compiled, so one that is not overridden costs nothing. They see
a copy of the component without `given`, and all its other attributes are in the kernels' cache key:
plain data as they are, and any other object by its `outline`.
Reading a case imports the components, so they import MPI and Numba only where they need them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from numpy.typing import ArrayLike, NDArray

from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.parameters import Entry
from pbp.method.step_rules import SourceRates
from pbp.simd.control import Index
from pbp.simd.lanes import Mask
from pbp.simd.memory import Memory
from pbp.solver.slots import Parameters

# The classes that call the hooks, and so lie above this module. Components name the real ones.
_Caller = Any

Entries = dict[str, Sequence[Any]]  # auxiliary data by name, each a list of arrays over some cells
Increments = Callable[[Index | int], list[Value]]  # from a variable to the change of its modes
Peaks = Callable[[str], list[float]]  # the maxima over the whole mesh, by the name of their slot
#: Warnings about a run's result, by their kind. The same on all ranks, and saved for a restart.
Notices = dict[str, str]


class Probe(NamedTuple):
    """Symbolic inputs, on which the equation is traced for the cache key."""

    flow: Any  # without passive scalars
    u: Variables
    other: Variables  # a second state
    above: Any  # the flow with other values of its fields
    field_values: Variables  # those
    vector: Variables
    scalar: Value


class Ghost(NamedTuple):
    """The outer trace at a Gauss point on a side of the domain."""

    work: _Caller
    cells: _Caller  # behind it
    axis: int
    end: int
    point: Index | int
    state: Variables
    further: list[Value]  # the rows of the trace after the state
    speed: Value  # of the state's waves
    lanes: Mask  # that hold a face
    is_given: Mask  # by the case
    kind: Value  # its number in `Scheme.boundary_kinds`


class GhostFace(NamedTuple):
    """A face on a side of the domain, whose outer states are known."""

    work: _Caller
    cells: _Caller  # behind it
    axis: int
    end: int
    lanes: Mask  # that hold a face
    #: From a point to the number of its kind in `Scheme.boundary_kinds`, and its given state.
    patch_at: Callable[[Index | int], tuple[Value, Variables]]
    #: From a point to where the outer state continues a steady slope, the mean that it rises from,
    #: and that state.
    slope_at: Callable[[Index | int], tuple[Mask, Variables, Variables]]
    halo: Memory  # the slots of `Scheme.halo`: the cells' own, to be turned into the outer ones


class TileFinder(NamedTuple):
    """Of places that a refined mesh resolves whatever the solution is."""

    #: From the problem, a rank's layout and two times to keys of tiles that must be split between
    #: those. The ranks' keys together count. `storage.tile_search` helps to find them.
    find: Callable[[_Caller, _Caller, float, float], Iterable[NDArray]]
    moves: bool  # or it is asked only once


class Component:
    #: Its section of the case file, if it has one, and the keys in that.
    section: ClassVar[str] = ""
    keys: ClassVar[tuple[str, ...]] = ()
    #: Whether the formulas in its section may name the coordinates, the time and the state.
    reads_state: ClassVar[bool] = False
    #: What messages call it, if it has an `add_drain_rate` or a `longest_step`.
    limits_as = ""
    #: Whether it evaluates the state at the volume Gauss points, which must then keep the bounds.
    reads_volume_points = False
    #: Whether it keeps data that follow from the state, and renews them in `after_bounds`.
    derives_data = False
    #: What the case gave it, for the hooks that are not traced.
    given: Any

    def __init__(self, problem: _Caller, scheme: _Caller) -> None:
        pass

    @classmethod
    def read(cls, table: Any, equation: Equation, mesh: _Caller, scope: _Caller) -> Any:
        """Its section, checked. That has a method `resolved`, which gives the table back.

        With a method `summary`, which gives a value and a remark, it gets a line in the header.
        """
        raise NotImplementedError

    @classmethod
    def check(cls, case: _Caller) -> None:
        """Raise a CaseError if the case's equation or mesh rules it out."""

    def probe(self, scheme: _Caller, at: Probe) -> Iterator[Variables]:
        """The results of the equation's methods that its traced hooks call."""
        return iter(())

    # Its data.

    def set_parameters(self, scheme: _Caller, parameters: Parameters) -> None:
        """Those that last for the run."""

    def start_step(self, scheme: _Caller, parameters: Parameters, peaks: Peaks) -> None:
        """Set those that follow from a step's first state alone, so a restart finds the same."""

    def hold_state(self, parameters: Parameters) -> None:
        """Set them so that a state which a step has left passes the limiters unchanged."""

    def cell_data(self, sampler: _Caller, known: Entries) -> Entries:
        """Its auxiliary data for any cells. Raises InputError for values that are unfit."""
        return {}

    def fill_block(self, auxiliary: _Caller) -> None:
        """Fill in its auxiliary data that depend on the batch's place, but not on the tree."""

    def arrays(self, layout: _Caller) -> dict[str, Any]:
        """Arrays of its own for a block, which kernels find in `work.own`."""
        return {}

    def tile_finders(self, problem: _Caller) -> list[TileFinder]:
        return []

    def keeps_constants(self, auxiliary: _Caller, state: NDArray) -> ArrayLike:
        """Whether it would leave each batch alone if that were constant, so that it may sleep."""
        return True

    def least_levels(self, auxiliary: _Caller, state: NDArray, largest: list[float]) -> ArrayLike:
        """Those that it needs in [batch, lane], given the greatest averages of the whole mesh."""
        return 0

    def varies_along(self, axis: int) -> bool:
        """Whether it could start a variation or a motion along an axis of one cell."""
        return False

    def longest_step(self) -> float:
        """A limit that does not depend on the state."""
        return float("inf")

    def callback(
        self, subdomain: _Caller, integrator: _Caller, notices: Notices
    ) -> "Callback | None":
        """Collective. What it does between steps."""
        return None

    # Traced: what a cell shows to its faces and limiters.

    def field_series(self, cells: _Caller, entry: Entry, series: Variables) -> Variables:
        """The series of one of the equation's fields, given its projection."""
        return series

    def trace_rows(self, cells: _Caller, axis: int, end: int, rows: dict[str, Variables]) -> None:
        """Put in the values of its slots in `Scheme.trace`."""

    def fill_halo(self, cells: _Caller, axis: int, end: int, halo: Memory) -> None:
        """Write its slots in `Scheme.halo`."""

    def split_halo(self, cells: _Caller, axis: int, end: int, halos: list[Memory]) -> None:
        """Turn copies of those slots into what each finer neighbour is to see."""

    def rest_shapes(self, cells: _Caller, average: Variables) -> list[list[Value]]:
        """Each variable's series at rest, less its mean, if that is not constant."""
        return []

    # Traced: on a face.

    def change_traces(self, face: _Caller) -> None:
        """For all who read them."""

    def open_faces(self, batch: _Caller, axis: int, end: Index | int, lanes: Mask) -> Mask:
        """Those of a face slot's lanes that count for the step and the ledger."""
        return lanes

    def before_flux(self, face: _Caller) -> None:
        """May change the traces that the numerical flux gets, and fill its own face slots."""

    def before_estimate(self, face: _Caller) -> None:
        """May change the traces whose jumps count as errors, so that a state at rest has none."""

    def after_flux(self, face: _Caller, fluxes: Memory) -> None:
        """May change the numerical flux, which is indexed [variable, point]."""

    def on_ghost(self, ghost: Ghost) -> None:
        """Sees a state beyond the domain's boundary, and may change the rows that follow it."""

    def after_ghosts(self, face: GhostFace) -> None:
        """Apply the boundary's conditions to its slots in `Scheme.halo`."""

    def disturbed_by(self, scheme: _Caller, halo: Memory, state: Variables) -> Mask | None:
        """The lanes in which these slots beyond a face would change a cell of a constant state."""
        return None

    def add_to_face(self, batch: _Caller, axis: int, end: Index, piece: _Caller) -> None:
        """May add to the flux's moments in the face slot. The `Piece` has what no link gives."""

    def heat_at_rest(self, cells: _Caller) -> tuple[Value, Variables] | None:
        """A factor and a shape, if the energy at rest does not just follow the density."""
        return None

    # Traced: in the volume, and after the update.

    def volume_fluxes(self, point: _Caller, fluxes: list[list[Value]]) -> None:
        """May change or extend the physical flux along each axis at a Gauss point."""

    def inner_fluxes(self, euler: _Caller) -> Memory | None:
        """A further flux in the volume, as series: [variable, axis and then any stress, mode]."""
        return None

    def own_fluxes(
        self, batch: _Caller, axis: int, variable: Index | int, shared: list[Iterator[Value]]
    ) -> list[Iterator[Value]]:
        """The flux's moments on a cell's lower and upper face, given those that it shares."""
        return shared

    def add_increments(self, euler: _Caller, increments: Increments) -> Increments:
        """Add to what an Euler step changes, and enter that in the ledger."""
        return increments

    def after_euler_step(self, euler: _Caller) -> None:
        """May change its result, before the Runge–Kutta combination."""

    def constrain(self, scheme: _Caller, work: _Caller, cells: Memory, **which: Any) -> bool:
        """Restore a constraint on modes that have been changed. Returns whether it has one."""
        return False

    # Traced: when the mesh changes. Each may amend the new cells of a `Family`, at the same totals.

    def after_refining(self, family: _Caller) -> None:
        """The children are the parent's polynomial, scaled until their averages are admissible."""

    def after_coarsening(self, family: _Caller) -> None:
        """The parent is the children's projection."""

    # Traced: the bounds, and what the next step needs to know.

    def on_averages(self, batch: _Caller) -> None:
        """Comes first in a stage that measures: may settle the averages, or raise peaks of them."""

    def bound_nodes(self, batch: _Caller, nodes: Memory) -> Mask | None:
        """Limit further, given the admissible flow as [variable, node]. Returns what changed."""
        return None

    def bound_last(self, batch: _Caller, measures: bool) -> Mask | None:
        """Bound what the flow does not depend on. Returns the lanes where that is impossible."""
        return None

    def after_bounds(self, batch: _Caller, measures: bool) -> None:
        """Sees a stage's result once nothing more changes it."""

    def add_drain_rate(self, batch: _Caller, values: Memory, rate: Value) -> Value:
        """Add one over an Euler step of it alone that keeps the average admissible.

        This shortens the step, if some component has added the peak `drain_rate`.
        """
        return rate

    def add_to_sums(self, batch: _Caller) -> None:
        """After an accepted step."""


class Conflict(NamedTuple):
    """With a key of [scheme]. A preset gives way, and a choice of the case's own is refused."""

    key: str
    reason: str
    instead: str


class Term(Component):
    """Anything in the equation or the domain beyond the conservation law on a box."""

    #: Whether it drives a flow from rest.
    drives: ClassVar[bool] = False
    #: Whether it slows a flow, which then piles up where it cannot speed up.
    brakes: ClassVar[bool] = False
    #: The equation's fields that it alone reads, so that cells and faces need not carry them.
    held_fields: ClassVar[tuple[Entry, ...]] = ()
    #: Whether it treats all places alike, and leaves a uniform state as it is. If not, no batch
    #: sleeps and no axis is idle, unless it says better in `keeps_constants` and `varies_along`.
    is_passive: ClassVar[bool] = False
    #: Whether it can take a scalar law's solution out of the range of its data.
    leaves_range: ClassVar[bool] = False
    #: Whether it keeps a state at rest that is not constant, and gives its `rest_shapes`.
    is_well_balanced: ClassVar[bool] = False

    @classmethod
    def is_used(cls, case: _Caller) -> bool:
        return cls.section in case.settings

    @classmethod
    def conflicts(cls, case: _Caller, flux: _Caller, limiter: _Caller) -> Iterator[Conflict]:
        """With this flux and this class of shock limiter."""
        return iter(())

    @classmethod
    def check_sides(cls, case: _Caller) -> None:
        """As `check`, for the boundary, which is read later."""

    def keeps_constants(self, auxiliary: _Caller, state: NDArray) -> ArrayLike:
        return self.is_passive

    def varies_along(self, axis: int) -> bool:
        return not self.is_passive

    def rates(self, flow: Any, coords: Sequence[NDArray], u: Variables) -> list[Variables]:
        """What it adds to u_t at the start, for open sides to tell whether a state is steady."""
        return []

    def front_speeds(self, batch: _Caller, average: Variables, speeds: Variables) -> Variables:
        """Traced. Along each axis, those of the waves that steepen: they pace the damping."""
        return speeds

    def smoothing_speed(self, batch: _Caller, variable: int, axis: int) -> Value | None:
        """Traced. The cell's width times the rate at which it smooths a contact in the variable."""
        return None

    def takes_slope(self, batch: _Caller, entry: Entry | None, axis: int) -> Value | None:
        """Traced. The share of a field's slope that it integrates in place of the stages."""
        return None

    @classmethod
    def check_start(cls, problem: _Caller) -> None:
        """On one rank, before a new run. Raises InputError."""

    def first_decay(self, problem: _Caller, scheme: _Caller) -> tuple[float, bool]:
        """Its fastest rate on samples of the initial data, and whether long steps may pass that."""
        return 0.0, True

    def steady_state(self, problem: _Caller, scheme: _Caller) -> Any:
        """If it is well balanced: the `SteadyState` that makes data at rest exactly so."""
        return None


class Splitting(Protocol):
    """Advances the state by half a step on each side of the stages. Only `undo` is local."""

    has_stiff_cells: bool
    #: Whether it can leave nodes so fast that they must be held back, as those of a stage are.
    is_like_a_stage: bool
    #: Whether it can speed a flow up without bound, so that a step must not outrun it.
    feeds_flow: bool
    #: Why the last half step cannot be accepted, if so.
    obstacle: str

    def classify(self, time: float, size: float, longest: float) -> SourceRates:
        """Prepare for a step of this size. Returns the rates of what stays in the stages."""

    def relax(self, register: int, time: float, size: float, is_after: bool) -> bool:
        """Half of a step that starts or ends at this time. Returns whether it did anything."""

    def undo(self) -> None:
        """Put the step's start back into register 0."""


class Callback:
    """A component's part in a run, between the kernels. Every method is collective."""

    splitting: Splitting | None = None  # a later term's acts nearer to the stages

    def prepare_state(self) -> None:
        """Before a new run's state is first limited."""

    def data_faults(self) -> Mapping[str, str]:
        """By kind, what the mesh misses of the case's data. A run that finds any is refused."""
        return {}

    def state_faults(self, step: int, time: float) -> Mapping[str, str]:
        """The same for the state before a step."""
        return {}

    def longest_step(self) -> float:
        """Once its splitting has classified a step. If that fails, a shorter limit is tried."""
        return float("inf")

    def front_rate(self) -> float:
        """The cells that a front of its own, which is no wave, may cross in a unit of time."""
        return 0.0

    def short_step(self) -> str:
        """Why the last step was as short as it was, if that is its doing."""
        return ""

    def least_levels(self, time: float) -> ArrayLike:
        """As a component's, but from what its kernels find."""
        return 0

    def resting_batches(self, time: float) -> ArrayLike:
        """Those that it will leave alone for as long as the flow does."""
        return True

    def scalar_bounds(self, data_range: Sequence[float], bounds: list[float]) -> list[float]:
        """The default bounds of a scalar law."""
        return bounds

    def advice(self) -> str:
        """What to try if the state cannot be kept admissible."""
        return ""

    def record(self, integrals: Callable[[str], list[float]]) -> dict[str, Any]:
        """Its fields of a `StepRecord`, from the integrals of `Scheme.sums`."""
        return {}

    def audit(self) -> None:
        """Before results are written. May warn, or raise RunError."""

    def statistics(self) -> dict[str, Any]:
        return {}

    def carry(self) -> dict[str, Any]:
        """What a restart needs."""
        return {}

    def resume(self, carry: dict[str, Any]) -> None:
        pass
