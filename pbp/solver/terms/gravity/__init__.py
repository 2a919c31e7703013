"""The [gravity] section, and its term."""

import copy
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables, defines, flow_of, vector_length
from pbp.equations.extensions import Layer, Solenoidal
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.equations.parameters import Varying
from pbp.equations.real_gas import RealGas
from pbp.equations.user.checks import try_gravity_source
from pbp.errors import InputError
from pbp.inputs.fields import (
    Quantity,
    check_vector,
    read_quantity,
    refuse_pressure,
    resolved,
    values_at,
)
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, known_keys, under
from pbp.inputs.values import as_list
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.simd.control import Index
from pbp.simd.lanes import Lanes
from pbp.solver.component import Conflict, Entries, Probe
from pbp.solver.dg.numerical_fluxes import NumericalFlux
from pbp.solver.problem import Problem, Sections
from pbp.solver.roles import ShockLimiter
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch, Cells, shapes_at_rest
from pbp.solver.storage.sampling import Sampler
from pbp.solver.terms.forces import BodyForce, PointForce
from pbp.solver.terms.gravity.atmosphere import Atmosphere, balanced_data, bearing_row
from pbp.solver.terms.gravity.hydrostatic import Hydrostatic


class GravitySection(NamedTuple):
    acceleration: tuple[Quantity, ...]
    equilibrium: Atmosphere | None
    #: Those of the equilibrium's variables that a case gives.
    given_at_rest: tuple[str, ...] = Atmosphere._fields

    def resolved(self) -> dict[str, Any]:
        at_rest = self.equilibrium and {
            name: resolved(getattr(self.equilibrium, name)) for name in self.given_at_rest
        }
        return {"acceleration": resolved(self.acceleration), "equilibrium": at_rest}

    def summary(self) -> tuple[Any, str]:
        return self.acceleration, ", balanced for gravity.equilibrium" * bool(self.equilibrium)


def _pressure_of(gas: FixedSound, density: Quantity) -> Quantity:
    if not isinstance(density, Varying):
        return float(gas.pressure([density]))
    pressure = copy.copy(density)
    pressure.at = lambda coords: gas.pressure([density.at(coords)])
    return pressure


def _read_atmosphere(
    table: Any, flow: Equation, scope: Scope
) -> tuple[Atmosphere, tuple[str, ...]]:
    refuse_pressure(table, flow)
    names = Atmosphere._fields[: 1 if isinstance(flow, FixedSound) else 2]
    table, values = known_keys(table, names), []
    for name in names:
        if name not in table:
            raise CaseError((name,), f"is missing; an equilibrium gives {' and '.join(names)}")
        with under(name):
            values.append(read_quantity(table[name], flow.dim, scope))
    if isinstance(flow, FixedSound):
        values.append(_pressure_of(flow, values[0]))
    return Atmosphere(*values), names


class Gravity(BodyForce):
    section, keys, limits_as = "gravity", ("acceleration", "equilibrium"), "gravity"
    given: GravitySection

    @classmethod
    def read(cls, table: Any, equation: Equation, mesh: Mesh, scope: Scope) -> GravitySection:
        name = type(flow_of(equation)).__name__
        if not defines(equation, "gravity_source"):
            advice = (
                "it has equation.gravity and equation.bed instead"
                if isinstance(flow_of(equation), Layer)
                else f"that needs a method {name}.gravity_source(self, u, acceleration)"
            )
            raise InputError(f"{name} cannot take this section: {advice}")
        try_gravity_source(equation)
        if not isinstance(table, Mapping):
            raise InputError("is a section: write [gravity], and in it acceleration = [...]")
        table = known_keys(table, cls.keys)
        with under("acceleration"):
            if "acceleration" not in table:
                raise InputError("is missing")
            given = as_list(table["acceleration"])
            check_vector(given, equation)
            acceleration = tuple(read_quantity(entry, equation.dim, scope) for entry in given)
        if "equilibrium" not in table:
            return GravitySection(acceleration, None)
        with under("equilibrium"):
            if isinstance(flow := flow_of(equation), Solenoidal):
                raise InputError(
                    f"{name} cannot be balanced: that rescales the traces, which would give "
                    f"{flow.divergence_free} a divergence; leave this table out, and gravity "
                    "still acts"
                )
            if isinstance(flow, RealGas):
                raise InputError(
                    "a gas with equation.eos cannot be balanced: that rescales the traces, as only "
                    "an ideal gas's pressure allows; leave this table out, and gravity still acts"
                )
            if not defines(equation, "hllc_steps"):
                raise InputError(f"only Euler's equations can be balanced, and this is {name}")
            return GravitySection(
                acceleration, *_read_atmosphere(table["equilibrium"], flow, scope)
            )

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return super().is_used(case) and not case.settings[cls.section].equilibrium

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        self.given = problem.case.settings[self.section]
        pulls = self.given.acceleration
        #: The components that each volume point has a value of.
        self.varying = [n for n, pull in enumerate(pulls) if self._varies(n, pull, scheme.dim)]
        self.is_uniform = not self.varying
        scheme.parameters.add(acceleration=len(pulls))
        scheme.auxiliary.add(accelerations=len(self.varying) * scheme.points)

    def _varies(self, component: int, pull: Quantity, dim: int) -> bool:
        return isinstance(pull, Varying)

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        yield at.flow.gravity_source(at.u, at.vector)

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        pulls = self.given.acceleration
        parameters["acceleration"] = [g if isinstance(g, float) else 0.0 for g in pulls]

    def cell_data(self, sampler: Sampler, known: Entries) -> Entries:
        pulls = [self.given.acceleration[n] for n in self.varying]
        return {"accelerations": [g for a in pulls for g in sampler.values(a, sampler.in_volume())]}

    def varies_along(self, axis: int) -> bool:
        given = *self.given.acceleration, *(self.given.equilibrium or ())
        varying = [each for each in given if isinstance(each, Varying)]
        return given[axis] != 0 or any(AXIS_NAMES[axis] in each.variables for each in varying)

    def rates(self, flow: Any, coords: Sequence[NDArray], u: Variables) -> list[Variables]:
        pulls = [values_at(each, coords) for each in self.given.acceleration]
        return [flow.gravity_source(u[: len(contract.conserved_components(flow))], pulls)]

    def force(self, batch: Batch) -> PointForce:
        stored, points = batch.auxiliary("accelerations"), batch.scheme.points

        def at(point: Index | int, flow: Any, u: Variables, so_far: Variables) -> Variables:
            pulls = [
                stored[point + self.varying.index(n) * points]
                if n in self.varying
                else batch.parameter("acceleration", n)
                for n in range(vector_length(flow))
            ]
            return list(map(operator.add, so_far, flow.gravity_source(u, pulls)))

        return at


def at_rest(cells: Cells, which: int) -> list[Lanes]:
    """The series of the equilibrium's density (0) or energy (1)."""
    return cells.auxiliary("rest_modes").read(which, cells.scheme.modes, 2)


class BalancedGravity(Gravity):
    """With an equilibrium, which stays at rest to round-off."""

    is_well_balanced, is_refined = True, False

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        is_balanced = cls.section in case.settings and not Gravity.is_used(case)
        return is_balanced and bool(case.refinement.levels) == cls.is_refined

    @classmethod
    def conflicts(
        cls, case: Sections, flux: NumericalFlux, limiter: type[ShockLimiter]
    ) -> Iterator[Conflict]:
        if limiter.has_stencil:
            yield Conflict("shock_limiter", "would disturb gravity.equilibrium", "damping")
        # An isothermal gas has one density where it has one pressure, which any flux keeps.
        if not flux.has_contact and not isinstance(case.flow, FixedSound):
            yield Conflict("flux", "would diffuse gravity.equilibrium", "hllc-hll")

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        on_faces = 2 * scheme.dim * scheme.face_points
        sizes = {"rest_modes": 2 * scheme.modes, "rest_pressures": on_faces}
        scheme.auxiliary.add_leading(trace_factors=on_faces, **sizes)
        scheme.trace.add(background_pressure=1)

    def _varies(self, component: int, pull: Quantity, dim: int) -> bool:
        return component < dim or isinstance(pull, Varying)

    def cell_data(self, sampler: Sampler, known: Entries) -> Entries:
        assert self.given.equilibrium
        return balanced_data(sampler, known, self.given.equilibrium, self.given.acceleration)

    def steady_state(self, problem: Problem, scheme: Scheme) -> Hydrostatic:
        assert self.given.equilibrium
        return Hydrostatic(problem, scheme, self.given.equilibrium)

    def heat_at_rest(self, cells: Cells) -> tuple[Value, Variables] | None:
        """The pressure bears the weight of the cell's own density."""
        if isinstance(cells.scheme.flow, FixedSound):
            return None
        density, energy = at_rest(cells, 0), at_rest(cells, 1)
        return cells.coefficients[0] / density[0], [0.0, *energy[1:]]

    def trace_rows(self, cells: Cells, axis: int, end: int, rows: dict[str, Variables]) -> None:
        rows["background_pressure"] = cells.on_face("rest_pressures", axis, end)

    def rest_shapes(self, cells: Cells, average: Variables) -> list[list[Value]]:
        scheme, density, energy = cells.scheme, at_rest(cells, 0), at_rest(cells, 1)
        shapes: list[Variables] = [density] * scheme.variables
        shapes[bearing_row(scheme.flow)] = energy
        return shapes_at_rest(average, shapes, [shape[0] for shape in shapes])
