"""What the kernels are specialised for: an equation, a degree, and components with their data."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

from pbp.equations import contract
from pbp.equations.parameters import Entry, Varying, entries, real_numbers, with_values
from pbp.method.basis import mode_kinds, modes
from pbp.solver.component import Component, Term
from pbp.solver.problem import Problem
from pbp.solver.slots import Slots

_UNROLLED_VALUES = 10  # beyond this many values in a cell's volume, loops beat straight code

T = TypeVar("T", bound=Term)


class Scheme:
    def __init__(self, problem: Problem, degree: int | None = None) -> None:
        self.equation = equation = problem.equation
        self.dim = dim = problem.mesh.dim
        self.degree = degree = degree or problem.case.scheme.degree
        #: The axes along which the state may vary. The solver narrows them down from the data.
        self.live_axes = tuple(range(dim))
        self.periodic = problem.periodic
        self.is_refined = problem.levels > 0
        self.modes = len(modes(degree, dim))
        self.mode_kinds = mode_kinds(degree, dim)
        self.face_modes = len(modes(degree, dim - 1))
        self.points = (degree + 1) ** dim
        self.face_points = (degree + 1) ** (dim - 1)

        self.names = contract.conserved_components(equation)
        self.bounded_names = contract.bounded_names(equation)
        self.reported_names = contract.reported_names(equation)
        self.has_maximum_principle = contract.has_maximum_principle(equation)
        self.variables = len(self.names)
        self.flow_variables = len(contract.conserved_components(self.flow))
        #: The variables that the mass carries: quantities of any size, and then passive scalars.
        self.fractions = range(self.flow_variables, self.variables)
        self.carried = dict(zip(self.fractions, contract.carried_by(equation), strict=True))
        self.quantities = self.fractions[: len(self.carried) - len(contract.scalar_names(equation))]
        scalars = [name for name in self.flow.conserved if name not in equation.vectors]
        watched = contract.components(equation, scalars or self.flow.conserved)
        #: The variables in which limiters look for a shock.
        self.indicators = [self.names.index(name) for name in watched]
        self.numbers = real_numbers(self.flow)
        held = {entry for term in problem.case.parts.terms for entry in term.held_fields}
        self.fields: dict[Entry, Varying] = {
            entry: field
            for entry, field in entries(self.flow, Varying).items()
            if entry not in held
        }
        self.unrolled = self.points * self.variables <= _UNROLLED_VALUES

        self._add_slots()
        parts = problem.case.parts
        self.boundary_kinds = problem.case.boundary.kinds
        self.geometry = parts.geometry(problem, self)
        self.flux = parts.flux(problem, self)
        of_sides = dict.fromkeys(term for kind in self.boundary_kinds for term in kind.terms)
        self.terms = [term(problem, self) for term in (*of_sides, *parts.terms)]
        self.shocks = parts.shocks(problem, self)
        self.bounds = parts.bounds(problem, self)
        #: The rows of a trace that every `Face` holds. The halo is packed into further ones.
        self.face_rows = self.trace.size
        self.trace.add(halo=-(-self.halo.size // self.face_points))

    def _add_slots(self) -> None:
        """Those of every scheme. The components add their own."""
        dim, variables, extrema = self.dim, self.variables, len(self.reported_names)
        #: What may change without a new compilation.
        self.parameters = Slots(
            lower=dim, spacing=dim, inverse_spacing=dim, cell_count=1, equation=len(self.numbers)
        )
        #: What is known of each cell's place. The leading entries are those that traces need.
        #: If there are any, the solver heeds `is_fluid`, `volume` and `trace_factors`.
        self.auxiliary = Slots()
        #: The rows of a trace. The flux's shock sensor divides by any `background_pressure`.
        self.trace = Slots(state=variables, fields=len(self.fields))
        #: Those that hold other numbers than a value for each Gauss point.
        self.packed_rows = ["halo"]
        #: What a cell shows beyond a block's side besides its trace, as numbers of any kind.
        self.halo = Slots()
        #: What a face hands to its two cells.
        self.face = Slots(flux=variables * self.face_modes)
        #: Those of its slots that hold the moments of some rows.
        self.face_moments = ["flux"]
        #: Those that hold Legendre series, with their degrees.
        self.face_series: dict[str, int] = {}
        #: A stage's maxima over all cells, which one allreduce combines.
        self.peaks = Slots(
            wave_speeds=dim,
            level_speeds=dim * self.is_refined,  # each over its cell's `width`
            negated_minima=extrema,
            maxima=extrema,
            averages=variables,
            fault=1,
            request=1,
        )
        #: A step's sums over all cells. Each is exact, so that its order does not matter: those
        #: after the two counts have a coarse and a fine part.
        self.sums = Slots(scaled=1, troubled=1, totals=2 * variables)
        #: What crossed each side of the block along its axis, and what was added inside.
        #: A term that a restart may add or drop has no account of its own: it uses `sources`.
        self.ledger = Slots(sides=2 * dim * variables, sources=variables)

    @property
    def components(self) -> list[Component]:
        """In the order in which their hooks are called."""
        return [*self.terms, self.geometry, self.flux, self.shocks, self.bounds]

    @property
    def live_modes(self) -> list[bool]:
        """Round-off must not start a variation along an idle axis, where no step is stable."""
        return [
            sum(mode) == sum(mode[d] for d in self.live_axes)
            for mode in modes(self.degree, self.dim)
        ]

    @property
    def is_well_balanced(self) -> bool:
        return any(term.is_well_balanced for term in self.terms)

    def longest_step(self) -> tuple[float, str]:
        """The least of the components' own limits, and whose that is."""
        return min((part.longest_step(), part.limits_as) for part in self.components)

    def term(self, kind: type[T]) -> T | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @property
    def flow(self) -> contract.Equation:
        """The equation without its passive scalars."""
        return contract.flow_of(self.equation)

    def flow_at(self, field_values: contract.Variables) -> Any:
        """The same at a point where the fields have these values."""
        return with_values(self.flow, dict(zip(self.fields, field_values, strict=True)))

    def with_numbers(self, values: Mapping[Entry, contract.Value]) -> "Scheme":
        """A copy whose equation has these values for its parameters."""
        changed = copy.copy(self)
        changed.equation = with_values(self.equation, values)
        return changed
