"""The [diffusion] section: viscosity, conduction, resistivity, and the diffusion of scalars.

It acts within the stages, or where it would limit the step, in long steps on both sides of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from pbp.equations.contract import Equation, Value, Variables, per_amount
from pbp.inputs.formula import Scope
from pbp.mesh.cells import Mesh
from pbp.method.basis import modes
from pbp.method.integrators import Integrator
from pbp.simd import WIDTH
from pbp.simd.control import Flag, Index, loop, when
from pbp.simd.lanes import Mask
from pbp.simd.memory import Memory, scratch
from pbp.solver.component import Callback, GhostFace, Notices, Peaks, Probe
from pbp.solver.dg.residual import EulerStep, inner_rows
from pbp.solver.dg.traces import Piece, face_slot
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Batch, Cells
from pbp.solver.storage.layout import Layout, aligned_zeros
from pbp.solver.terms.diffusion import ghosts, outset, potentials, unequal_cells
from pbp.solver.terms.diffusion.coefficients import (
    KEYS,
    DiffusionSection,
    read_diffusion,
    state_arguments,
)
from pbp.solver.terms.diffusion.inner_flux import InnerFluxes
from pbp.solver.terms.diffusion.mechanisms import Mechanisms, slot
from pbp.solver.terms.diffusion.penalty_flux import diffusive_fluxes
from pbp.solver.terms.diffusion.split_error import Sizes

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain

_NOISE = 2.0**-36  # of a variable's size: modes that round-off may have left


def _is_in_stages(batch: Batch) -> Flag:
    return (batch.parameter("diffusion_in_stages") > 0).any()


class Diffusion(Mechanisms):
    keys = KEYS

    @classmethod
    def read(cls, table: Any, equation: Equation, mesh: Mesh, scope: Scope) -> DiffusionSection:
        return read_diffusion(table, equation, mesh, scope)

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return bool(cls.section_of(case).coefficients(case.equation.instance))

    @classmethod
    def check_start(cls, problem: Problem) -> None:
        outset.refuse_negative_formulas(cls.section_of(problem.case), problem)

    def first_decay(self, problem: Problem, scheme: Scheme) -> tuple[float, bool]:
        return outset.sampled_decay(self, problem, scheme), self.given.steps != "plain"

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        u = [*at.u, *[at.scalar] * len(scheme.fractions)]
        yield list(state_arguments(scheme.flow, u).values())
        for law in self.laws:
            yield [*law.potentials(scheme, u), law.capacity(scheme, u)]

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        parameters["diffusion_numbers"] = self.tape.numbers
        for law in self.laws:
            law.set_parameters(parameters)

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        largest = [max(peak, 0.0) for peak in peaks("averages")]
        sizes = scheme.equation.magnitudes(largest)
        for law in self.laws:
            unit = _NOISE / (largest[0] or 1.0 if law.is_per_mass else 1.0)
            parameters[slot(law, "noise")] = [unit * sizes[row] for row in law.rows]

    def arrays(self, layout: Layout) -> dict[str, NDArray]:
        """They take no memory until a long step writes to them."""
        count = layout.scheme.variables
        return {
            **{name: layout.new_state() for name in ("undiffused", "half_start", "last_changes")},
            "half_changes": aligned_zeros(layout.batch_count, count, WIDTH),
            "split_sizes": aligned_zeros(count, len(Sizes._fields), WIDTH),
        }

    def keeps_constants(self, auxiliary: AuxiliaryData, state: NDArray) -> bool:
        return not self.read_axes  # or the greatest diffusivity could lie in a cell that sleeps

    def varies_along(self, axis: int) -> bool:
        return axis in self.read_axes

    def callback(self, subdomain: Subdomain, integrator: Integrator, notices: Notices) -> Callback:
        from pbp.solver.terms.diffusion.pacing import Pacing

        return Pacing(subdomain, self, integrator, notices)

    def fill_halo(self, cells: Cells, axis: int, end: int, halo: Memory) -> None:
        ghosts.Halo(cells.scheme, halo).fill(potentials.shown(self, cells, axis, end))

    def split_halo(self, cells: Cells, axis: int, end: int, halos: list[Memory]) -> None:
        unequal_cells.split_series(self, cells.scheme, halos)

    def after_ghosts(self, face: GhostFace) -> None:
        ghosts.apply_patches(self, face)

    def disturbed_by(self, scheme: Scheme, halo: Memory, state: Variables) -> Mask:
        return ghosts.disturbs(self, scheme, ghosts.Halo(scheme, halo), state)

    def add_to_face(self, batch: Batch, axis: int, end: Index, piece: Piece) -> None:
        with when(_is_in_stages(batch)):
            span, flux = batch.parameter("diffusion_span"), face_slot(batch, axis, end)
            fluxes = diffusive_fluxes(self, batch, (axis, end, piece), span)
            for row, moments in fluxes.present.items():
                for n, moment in enumerate(moments, start=row * batch.scheme.face_modes):
                    flux[n] += moment

    def smoothing_speed(self, batch: Batch, variable: int, axis: int) -> Value | None:
        for law in (law for law in self.laws if variable in law.rows and law.is_per_mass):
            greatest, capacity = (
                batch.auxiliary(slot(law, n))[0] for n in ("greatest", "capacity")
            )
            gain = (batch.scheme.degree + 1) ** 3  # about half of the highest mode's
            diffusivity = batch.times_width(per_amount(greatest, capacity), 2)
            return gain * batch.parameter("inverse_spacing", axis) * diffusivity
        return None

    def inner_fluxes(self, euler: EulerStep) -> Memory:
        batch, scheme = euler.source, euler.source.scheme
        size = len(modes(scheme.geometry.moment_degree, scheme.dim))
        table = scratch(count := scheme.variables * inner_rows(scheme) * size)
        with when(~_is_in_stages(batch)):
            for n in loop(count):
                table[n] = 0.0
        with when(_is_in_stages(batch)):
            inner = InnerFluxes(self, batch)
            inner.limit_hoop_stress(batch.parameter("diffusion_span"))
            for row in range(scheme.variables):
                series = [inner.series(row, axis) for axis in range(inner_rows(scheme))]
                table.write(row * inner_rows(scheme) * size, itertools.chain(*series))
        return table

    def after_bounds(self, batch: Batch, measures: bool) -> None:
        if measures:
            potentials.renew(self, batch)
            potentials.raise_peaks(self, batch)
            ghosts.raise_peaks_at_solids(self, batch)
            return
        with when(_is_in_stages(batch)):
            potentials.renew(self, batch)
