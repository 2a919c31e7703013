"""The [driving] section: a random force that stirs a periodic box at a given power."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from pbp.equations import contract
from pbp.equations.contract import Equation, Variables
from pbp.errors import InputError
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, known_keys
from pbp.inputs.sections import Positive, Section
from pbp.inputs.values import Count, Real, Reals, validate
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.simd import WIDTH
from pbp.solver.component import Callback, Notices, Peaks, Probe, Term
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.layout import Layout, aligned_zeros
from pbp.solver.terms.driving.random_force import waves_in
from pbp.solver.terms.forces import accelerated, momentum_start, require_momentum

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain

#: By dimension. Up to these, summing the waves costs less than the rest of a step.
_LARGEST_WAVENUMBER = {1: 128, 2: 64, 3: 16}
_STEPS_PER_CORRELATION = 4
_HEADROOM = 1024.0  # of a cell's term in a sum, over what the averages would make it


class DrivingSection(Section):
    power: Positive
    wavenumbers: Reals = (1.0, 3.0)
    correlation_time: Positive
    solenoidal: Annotated[Real, Field(ge=0, le=1)] = 1.0
    seed: Count = 0

    def resolved(self) -> dict[str, Any]:
        return self.model_dump()

    def summary(self) -> tuple[float, str]:
        low, high = self.wavenumbers
        return self.power, f" of energy per unit of time, at the wavenumbers {low:g} to {high:g}"


def _component_count(flow: Equation) -> int:
    """The force lies along the mesh's axes. Along one alone, it could shear no plasma."""
    return flow.dim if flow.dim > 1 else contract.vector_length(flow)


def _check_band(band: tuple[float, ...], mesh: Mesh) -> None:
    def refuse(cause: str) -> CaseError:
        return CaseError(("wavenumbers",), cause)

    if len(band) != 2 or not 0 <= band[0] <= band[1]:
        raise refuse(f"needs the least and the greatest, as in [1, 3], not {list(band)}")
    if band[1] > (largest := _LARGEST_WAVENUMBER[mesh.dim]):
        raise refuse(f"may go up to {largest} in {mesh.dim}D; {band[1]:g} takes too many waves")
    if not len(waves := waves_in(mesh, band)):
        raise refuse(
            f"no wave from {band[0]:g} to {band[1]:g} fits this box; widen the band. "
            "The wavenumber 1 has one period along the longest side"
        )
    for name, periods, cells in zip(AXIS_NAMES, abs(waves).max(axis=0), mesh.cells, strict=False):
        if cells < 3 * periods:
            raise refuse(
                f"the mesh cannot resolve them: {periods} periods along {name} need "
                f"{3 * periods} cells, and it has {cells}"
            )


class Driving(Term):
    """It acts in kicks between the steps, which keep each point's density and heat."""

    section, keys = "driving", tuple(DrivingSection.model_fields)
    limits_as = "driving.correlation_time"
    drives = reads_volume_points = True
    given: DrivingSection

    @classmethod
    def read(cls, table: Any, equation: Equation, mesh: Mesh, scope: Scope) -> DrivingSection:
        if mesh.power:
            raise InputError(f"needs a periodic Cartesian box, and this mesh is {mesh.geometry}")
        require_momentum(equation, "stirs")
        section = validate(DrivingSection, known_keys(table, cls.keys), scope)
        _check_band(section.wavenumbers, mesh)
        if _component_count(contract.flow_of(equation)) == 1:
            section = section.with_defaults(solenoidal=0.0)
            if section.solenoidal:
                cause = "must be 0: with one axis and one velocity, every wave has a divergence"
                raise CaseError(("solenoidal",), cause)
        return section

    @classmethod
    def check_sides(cls, case: Sections) -> None:
        for name, is_periodic in zip(AXIS_NAMES, case.boundary.periodic, strict=False):
            if not is_periodic:
                cause = f"needs a periodic box, and the sides {name}_lower and {name}_upper are not"
                raise CaseError((cls.section,), cause)

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.given = problem.case.settings[self.section]
        self.components = _component_count(scheme.flow)
        self.first_row = momentum_start(scheme.flow)
        scheme.parameters.add(driving_sizes=2)
        scheme.sums.add(driving=2 * (3 + 2 * self.components))

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        yield accelerated(at.flow, at.u, at.vector)

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        """Bounds of the density and the momentum, for the exact sums."""
        averages = peaks("averages")
        momenta = averages[self.first_row :][: self.components]
        momentum = max(averages[0] * max(peaks("wave_speeds")), *momenta)
        parameters["driving_sizes"] = _HEADROOM * averages[0], _HEADROOM * momentum

    def arrays(self, layout: Layout) -> dict[str, Any]:
        modes = self.components * layout.scheme.modes
        return {
            "driving_pattern": aligned_zeros(layout.batch_count, modes, WIDTH),
            "undriven": layout.new_state(),
        }

    def varies_along(self, axis: int) -> bool:
        return False  # no wave of the band has a period along an axis of one cell

    def longest_step(self) -> float:
        return self.given.correlation_time / _STEPS_PER_CORRELATION

    def callback(self, subdomain: Subdomain, integrator: Any, notices: Notices) -> Callback:
        from pbp.solver.terms.driving.kicks import Kicks

        return Kicks(subdomain, self)
