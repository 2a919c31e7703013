"""The components of which a scheme has exactly one, and what each must do besides the hooks."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

from pbp.equations.contract import Value, Variables
from pbp.simd.control import Index
from pbp.simd.lanes import Lanes, Mask
from pbp.simd.memory import Memory
from pbp.solver.component import Component, Term
from pbp.solver.slots import Parameters

_Caller = Any  # as in `component`

ByAxis = Mapping[int, Any]  # for the live axes


class Geometry(Component):
    """Mode 0 of a *stored* series is the conserved mean. That of a Legendre series need not be."""

    #: The convex decomposition: `at(rates)` gives the face weights and the parameter `node_rows`.
    nodes: Any
    #: The highest degree of the volume flux's moments that `increment` reads.
    moment_degree: int
    #: The conserved component that the pressure pushes outwards, if the geometry is round.
    radial_component: int | None = None
    #: No stored mode exceeds this, in magnitude.
    largest_mode: ClassVar[float]

    def to_legendre(self, cells: _Caller, stored: Variables) -> list[Value]:
        raise NotImplementedError

    def to_stored(self, cells: _Caller, legendre: Variables) -> list[Value]:
        raise NotImplementedError

    def weight(self, cells: _Caller, offsets: Variables) -> Value:
        """Of a point in a cell's mean, over that of the Gauss rule."""
        raise NotImplementedError

    def face_mean(self, cells: _Caller, axis: int, end: int, face_modes: Variables) -> Value:
        """The integral over a face, in units of the cell's volume over its width."""
        raise NotImplementedError

    def side_mean(self, cells: _Caller, axis: int, end: int, face_modes: Variables) -> Value:
        """The same on a side of the domain, in the units of the ledger."""
        raise NotImplementedError

    def increment(
        self, batch: _Caller, faces: ByAxis, inside: ByAxis, ratios: Variables, stress: Variables
    ) -> list[Value]:
        """Of one variable's modes, from its flux's moments on the faces and in the volume."""
        raise NotImplementedError

    def stress(self, batch: _Caller, moments: _Caller, variable: Index | int) -> Variables:
        """The moments of the part of a variable's flux that curved coordinates treat apart."""
        return ()

    def internal_nodes(self, batch: _Caller, stored: Variables) -> list[Value]:
        """A series at the decomposition's nodes that lie on no face."""
        raise NotImplementedError

    def without_area(self, batch: _Caller) -> dict[int, Mask]:
        """By side, the lanes whose face there has none."""
        return {}


class Flux(Component):
    """The numerical flux on a face, with the speeds for which it keeps the bounds."""

    #: The paper's c0: the first-order scheme keeps its bounds while speed·Δt/Δx ≤ c0.
    c0: float
    #: Whether it reads the largest wave speed on the mesh.
    is_global: bool
    #: Whether wave speeds and extrema are found in every stage, or only in a step's last.
    measures_every_stage: bool
    #: Whether the bound-preserving step comes from `find_speeds`, and not from the wave speeds.
    has_face_speeds: bool
    #: Whether a cheaper flux takes over where two traces nearly agree.
    has_midpoint: bool
    #: Whether a supersonic stream through a side gets its own flux, which needs a proof.
    admits_fast_streams: bool

    def on_face(self, face: _Caller, jumps: Variables, meanwhile: Callable[[Any], None]) -> Memory:
        """Indexed [variable, point]. `meanwhile` is to be called with each point."""
        raise NotImplementedError

    def entering_flux(
        self, scheme: _Caller, flow: Any, sides: list[Variables], axis: int, is_upper: Mask
    ) -> tuple[Value, Variables]:
        """Whether every wave from the outer state runs into the domain, and the flux if so."""
        raise NotImplementedError

    def find_speeds(self, batch: _Caller) -> None:
        """Raise the peaks `face_speeds`."""
        raise NotImplementedError

    def speed_of(self, flow: Any, u: Variables, axis: int) -> Value:
        """That which bounds the step where the state is uniform."""
        raise NotImplementedError


class BoundLimiter(Component):
    #: Whether `limit` is there. If not, `limit_and_measure` serves in every stage.
    limits_apart: ClassVar[bool] = False

    def near_bounds(self, batch: _Caller) -> Mask:
        """The lanes that may need limiting, as far as the sizes of their modes tell."""
        raise NotImplementedError

    def limit(self, batch: _Caller, lanes: Mask) -> Mask:
        """Bring these lanes into the admissible set. Returns those where that is impossible."""
        raise NotImplementedError

    def limit_and_measure(self, batch: _Caller) -> Mask:
        """The same for all lanes, raising the peaks of the extrema and the wave speeds."""
        raise NotImplementedError

    def volume_state(self, scheme: _Caller, u: Variables, average: Variables) -> Variables:
        """What the flux is given at a volume point, which need not be a node."""
        return u

    def mend_volume_fluxes(self, batch: _Caller, table: _Caller) -> None:
        """May rewrite them where that state was too far from the average."""


class ShockLimiter(Component):
    """It acts in the sweep through `after_stage`, or after it with the neighbours' averages."""

    #: Whether it `detect`s from the neighbours' averages. If so, it reads `depth` layers of them.
    has_stencil: ClassVar[bool] = False
    depth = 0
    #: Whether it acts without a switch, and leaves steep cells to the bound limiter. That must
    #: then hold back fast nodes, and have nodes that vary smoothly with the rates.
    is_gentle: ClassVar[bool] = False

    def first_step_share(self, parameters: Parameters) -> float:
        """Of the step that a run's first state allows."""
        return 1.0

    def note_jumps(self, face: _Caller, jumps: Variables) -> None:
        """Fill its face slots, given each variable's mean jump."""

    def after_stage(self, batch: _Caller, before: Variables, span: Lanes) -> None:
        """Limit the deviation from rest, then `constrain` it and `count` the "troubled" cells.

        `before` is the average that the stage began with, and `span` the time by which it went on.
        """

    def finish_stage(self, batch: _Caller, span: Lanes) -> None:
        """Limit the whole result, once cells that stay constant are known."""

    def steep_lanes(self, batch: _Caller) -> Mask | None:
        """Those that must wait for their neighbours' averages."""
        return None

    def detect(self, batch: _Caller, upcoming: _Caller) -> Mask | None:
        """Once these have come: limits a batch, or returns the lanes to be queued."""
        return None

    def rebuild(self, scheme: _Caller, work: _Caller, state: Memory) -> None:
        """Limit the queued cells, which are gathered into full lanes."""


class Parts(NamedTuple):
    """The components that a case has chosen."""

    geometry: type[Geometry]
    flux: type[Flux]
    terms: tuple[type[Term], ...]
    shocks: type[ShockLimiter]
    bounds: type[BoundLimiter]
