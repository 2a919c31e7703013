"""What the kernels are specialised for, and the sizes and layouts that follow from it."""

import copy
from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from typing import Any

from pbp.equations import BUILT_IN, contract
from pbp.equations.extensions import Layer, Nonconservative, Solenoidal, vector_variables
from pbp.equations.ideal_gas import IdealGas, Stream
from pbp.equations.parameters import Entry, Varying, entries, real_numbers, with_values
from pbp.method.basis import mode_kinds, modes
from pbp.method.divergence_free import couplings
from pbp.method.limiter_nodes import LimiterNodes, RoundNodes
from pbp.solver.dg.fluxes import FLUXES
from pbp.solver.problem import Problem
from pbp.solver.terms.sources.traced import TracedSource

_UNROLLED_VALUES = 10  # beyond this many values in a cell's volume, loops beat straight code


class Slots:
    """Named ranges of one flat array, so that Python and kernels agree on what is where."""

    def __init__(self, **sizes: int) -> None:
        ends = list(accumulate(sizes.values()))
        self._ranges = {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), ends, strict=True)
        }
        self.size = ends[-1]

    def __getitem__(self, name: str) -> slice:
        return self._ranges[name]

    def start(self, name: str) -> int:
        return self._ranges[name].start


class Scheme:
    def __init__(self, problem: Problem, degree: int | None = None) -> None:
        options = problem.case.scheme
        self.equation = equation = problem.equation
        self.source = TracedSource(problem) if problem.source else None
        self.source_reads_time = self.source is not None and "t" in self.source.variables
        #: The axes along which the state may vary. The solver narrows them down from the data.
        self.live_axes = tuple(range(problem.mesh.dim))
        self.periodic = problem.periodic
        self.dim = dim = problem.mesh.dim
        self.degree = degree = degree or options.degree
        self.flux = options.flux
        self.shock_limiter = options.shock_limiter
        self.damps = self.shock_limiter == "damping"
        self.power = problem.mesh.power
        self.nodes = (
            RoundNodes(options.decomposition, degree, dim, self.power)
            if self.power
            else LimiterNodes(options.decomposition, degree, dim, merged=self.damps)
        )

        self.names = contract.conserved_components(equation)
        self.bounded_names = contract.bounded_names(equation)
        self.reported_names = contract.reported_names(equation)
        self.has_maximum_principle = contract.has_maximum_principle(equation)
        self.variables = variables = len(self.names)
        self.modes = len(modes(degree, dim))
        self.mode_kinds = mode_kinds(degree, dim)
        self.face_modes = len(modes(degree, dim - 1))
        self.points = (degree + 1) ** dim
        self.face_points = (degree + 1) ** (dim - 1)
        self.unrolled = self.points * variables <= _UNROLLED_VALUES
        self._describe_physics(problem)
        #: How many layers of neighbours' averages the shock limiter reads.
        self.depth = {"weno": degree, "tvb": 1}.get(self.shock_limiter, 0)
        self.has_frame = contract.defines(equation, "admissible_frame")
        self.bends = self.damps and self.has_frame
        self.has_centre_drag = self.has_frame and self.radial_component is not None
        #: Whether the scaling limiter holds back fast nodes, as bending does for a gas.
        self.scales_speeds = self.damps and not self.has_frame and bool(equation.positive)
        scalars = [name for name in self.flow.conserved if name not in equation.vectors]
        watched = contract.components(equation, scalars or self.flow.conserved)
        #: The variables in which the shock limiters look for a shock.
        self.indicators = [self.names.index(name) for name in watched]
        #: The SIMD values that a face hands to its cells. The terms are the `face_terms`.
        #: The source is that of a `Solenoidal` equation.
        terms = self.is_two_sided * variables * self.face_modes
        self.face = Slots(
            flux=variables * self.face_modes,
            source=self.is_solenoidal * self.flow_variables * self.face_modes,
            jumps=self.damps * len(self.indicators),
            waves=4 * self.bends,  # a `FaceSide` for each side
            streams=2 * self.bends * len(Stream._fields),
            fraction_jump=self.damps and bool(self.fractions),
            terms_below=terms,
            terms_above=terms,
        )

        flux, is_sharp = FLUXES[self.flux], options.preset == "sharp"
        self.has_hllc_steps = "hllc" in self.flux and contract.defines(equation, "hllc_steps")
        #: Whether the bound-preserving step comes from the face-by-face rate.
        self.has_face_speeds = (
            is_sharp and flux.has_fan and contract.defines(equation, "drain_speeds")
        )
        #: On smooth faces. Odd degrees gain accuracy from its dissipation, and even ones lose.
        self.has_midpoint_flux = self.has_face_speeds and flux.blends and degree % 2 == 1
        self.has_midpoint_flux &= not self.is_balanced
        self.has_face_speeds |= self.is_solenoidal
        #: Whether a supersonic stream through a side gets its own flux. That has a proof for these.
        self.admits_fast_streams = is_sharp and (
            self.flux == "hll"
            if self.is_solenoidal
            else type(self.flow) in BUILT_IN.values() or self.has_face_speeds
        )
        #: Whether wave speeds and extrema are found in every stage, or only in a step's last.
        self.measures_every_stage = flux.is_global or not is_sharp

        #: What may change without a new compilation.
        self.parameters = Slots(
            lower=dim,
            spacing=dim,
            inverse_spacing=dim,
            cell_count=1,
            bound_limiter=1,
            bounds=2,
            data_range=1,
            range_of_averages=self.follows_range,
            fastest_average=1,
            vacuum_depth=1,
            node_rows=self.nodes.pattern.size,
            dry_depth=1,
            divergence_factors=self.is_solenoidal * len(couplings(degree, dim)),
            largest_sizes=self.is_solenoidal * variables,
            keeps_constants=1,
            acceleration=contract.vector_length(equation),
            equation=len(self.numbers),
            source=len(self.source.numbers) if self.source else 0,
        )
        #: A stage's maxima over all cells, which one allreduce combines.
        self.peaks = Slots(
            wave_speeds=dim,
            face_speeds=dim,
            fastest_average=1,
            negated_least_averages=2 * self.bends + self.follows_range,
            greatest_averages=2 * self.bends + self.follows_range,
            negated_minima=len(self.reported_names),
            maxima=len(self.reported_names),
            drain_rate=self.drains,
            averages=variables,
            outer_states=self.is_solenoidal * variables,
            fault=1,
            request=1,
        )
        #: A step's sums over all cells; each is exact, so that its order does not matter.
        #: Those after the counts are each a coarse and a fine part.
        self.sums = Slots(
            scaled=1,
            troubled=1,
            totals=2 * variables,
            drift=2 * self.is_solenoidal * variables,
            normal_jumps=2 * self.is_solenoidal,
            strength=2 * self.is_solenoidal,
        )
        #: What crossed each side of the block along its axis, and what sources and solids added.
        self.ledger = Slots(
            sides=2 * dim * variables, sources=variables, solid=self.has_solid * variables
        )
        self.sites = self._site_slots()

    def _describe_physics(self, problem: Problem) -> None:
        flow, gravity = self.flow, problem.gravity
        self.flow_variables = len(contract.conserved_components(flow))
        #: The variables that are the first one times a passive scalar.
        self.fractions = range(self.flow_variables, self.variables)
        self.numbers = real_numbers(flow)
        self.fields: dict[Entry, Varying] = entries(flow, Varying)
        self.is_two_sided = isinstance(flow, Nonconservative)
        self.is_layer = isinstance(flow, Layer)
        self.is_solenoidal = isinstance(flow, Solenoidal)
        #: The components of a vector without divergence, if there is one.
        self.vector_variables = vector_variables(flow) if isinstance(flow, Solenoidal) else []
        self.has_relief = self.is_layer and Entry("bed") in self.fields
        self.has_solid = problem.has_solid
        self.has_gravity = gravity is not None
        self.is_balanced = problem.equilibrium is not None
        #: The components of gravity that each volume point has a value of.
        self.varying_accelerations = [
            n
            for n, entry in enumerate(gravity.acceleration if gravity else ())
            if isinstance(entry, Varying) or (self.is_balanced and n < self.dim)
        ]
        #: The conserved component that the pressure in a round geometry pushes outwards.
        self.radial_component: int | None = None
        if self.power and contract.conserves_a_vector(flow):
            self.radial_component = contract.mirror_signs(flow, self.dim - 1).index(-1.0)
        #: Whether a force shortens the bound-preserving step.
        self.drains = bool(flow.positive) and (
            self.has_gravity or self.radial_component is not None
        )
        #: Whether a scalar law's flux depends on position, so that constants need not be steady.
        self.may_compress = self.has_maximum_principle and not self.is_two_sided
        self.may_compress &= bool(self.fields or self.power)
        #: Whether the damping follows a scalar that may leave the range of its data.
        self.follows_range = self.damps and self.has_maximum_principle
        self.follows_range &= bool(self.source or self.may_compress)
        self.has_volume_nodes = bool(
            self.source or self.is_two_sided or self.radial_component is not None
        )
        #: A trace holds the variables, the fields, and an equilibrium's pressure or `thin_sheet`.
        self.trace_rows = self.variables + len(self.fields) + self.is_balanced + self.has_relief
        self.boundary_kinds = problem.case.boundary.kinds

    def _site_slots(self) -> Slots:
        """What is known of each cell's place. Traces need only those before `taper`."""
        is_round, on_faces = bool(self.power), 2 * self.dim * self.face_points
        return Slots(
            is_fluid=self.has_solid,
            volume=is_round,
            mode_means=min(self.power, self.degree),
            field_modes=len(self.fields) * self.modes,
            face_fields=(self.has_relief or not self.is_two_sided) * len(self.fields) * on_faces,
            relief=3 * self.has_relief,
            rest_modes=2 * self.is_balanced * self.modes,
            rest_pressures=self.is_balanced * on_faces,
            stretches=self.is_balanced * on_faces,
            taper=is_round,
            mass_factors=is_round * (self.degree + 1) * (self.degree + 2) // 2,
            accelerations=len(self.varying_accelerations) * self.points,
            profiles=len(self.source.profiles) * self.points if self.source else 0,
            has_walls=self.has_solid,
            sills=self.has_relief * 2 * self.dim,
            closures=self.has_solid * 2 * self.dim,
        )

    @property
    def flow(self) -> contract.Equation:
        return contract.flow_of(self.equation)

    @property
    def gas(self) -> IdealGas:
        """The flow of a scheme that `bends`."""
        assert isinstance(self.flow, IdealGas)
        return self.flow

    @property
    def solenoidal(self) -> Solenoidal:
        assert isinstance(self.flow, Solenoidal)
        return self.flow

    @cached_property
    def has_constant_speeds(self) -> bool:
        from pbp.simd.routine import constant_results  # Numba takes a second to load

        def speeds(u: list[Any]) -> list[Any]:
            return [self.equation.wave_speed(u, axis) for axis in range(self.dim)]

        return not self.fields and None not in constant_results(speeds, self.variables)

    def with_numbers(self, values: Mapping[Entry, contract.Value]) -> "Scheme":
        """A copy whose equation has these values for its parameters."""
        changed = copy.copy(self)
        changed.equation = with_values(self.equation, values)
        return changed

    def flow_at(self, field_values: contract.Variables) -> Any:
        """The equation without passive scalars, at a point where the fields have these values."""
        return with_values(self.flow, dict(zip(self.fields, field_values, strict=True)))
