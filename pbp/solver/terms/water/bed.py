"""Water over a bed that varies: lakes stay at rest, up to their shores and behind their dikes."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables, choose
from pbp.equations.extensions import BED, has_bed
from pbp.equations.parameters import Entry
from pbp.method.tensor import rounded
from pbp.simd.control import when
from pbp.simd.lanes import as_mask, where
from pbp.simd.memory import Memory, variables
from pbp.solver.boundaries.metered_sides import sets_flux
from pbp.solver.component import Conflict, Entries, Ghost
from pbp.solver.dg.numerical_fluxes import NumericalFlux, local_lax_friedrichs
from pbp.solver.dg.residual import EulerStep
from pbp.solver.dg.traces import Face
from pbp.solver.problem import Problem, Sections
from pbp.solver.roles import ShockLimiter
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Cells, shapes_at_rest
from pbp.solver.storage.sampling import Sampler
from pbp.solver.terms.water.crests import sill_data
from pbp.solver.terms.water.depth import Depth, is_film, stop_water
from pbp.solver.terms.water.lake_at_rest import LakeAtRest
from pbp.solver.terms.water.shores import (
    NO_SILL,
    Bank,
    Water,
    bed_and_relief,
    bed_of,
    is_shallow,
    over_sill,
)

_FACE_ULPS = 16  # a jump so near a face lies on it


def _bed_on_face(sampler: Sampler, axis: int, end: int) -> NDArray:
    """Just within the cell, as the bed may have a step there; but right on a side of the domain."""
    mesh, coords = sampler.mesh, sampler.on_face(axis, end)
    nudge = _FACE_ULPS * np.spacing(max(abs(mesh.lower[axis]), abs(mesh.upper[axis])))
    is_inner = sampler.cells[axis] != end * (mesh.cells[axis] - 1)
    coords[axis] = coords[axis] + (1 - 2 * end) * nudge * (
        is_inner | sampler.problem.periodic[axis]
    )
    return sampler.values(bed_of(sampler), coords)


def water_in(cells: Cells) -> Water:
    bed, relief = cells.projected_field(BED), cells.auxiliary_values("relief")
    return Water(cells.series(0), bed, relief, cells.scheme.mode_kinds)


def _where_shallow(
    cells: Cells, of_water: Callable[[Water], Variables], if_deep: Variables
) -> list[Value]:
    values = variables(list(if_deep))
    lanes = as_mask(is_shallow(cells.auxiliary_values("relief"), cells.coefficients[0]))
    with when(lanes.any()):
        values.write(0, choose(lanes, of_water(water_in(cells)), if_deep))
    return list(values.read(0, len(if_deep)))


def _bed_and_sheet(cells: Cells) -> list[Value]:
    if_deep = [*cells.projected_field(BED), 0.0]
    return _where_shallow(cells, lambda water: [*water.bed(), water.thin_sheet], if_deep)


def _lift_over(face: Face, sill: Value) -> None:
    """Where there is a sill, both sides get it as their bed, with the water above it.

    A side that sets its flux has none.
    """
    scheme, points = face.scheme, face.scheme.face_points
    row = scheme.variables + list(scheme.fields).index(BED)
    for point in face:
        beds = [side[point + row * points] for side in face.traces]
        own = reduce(lambda z, is_set: where(is_set, NO_SILL, z), sets_flux(face, point), sill)
        lifted = over_sill(face.states(point), beds, own)
        for side, (u, bed) in zip(face.traces, lifted, strict=True):
            side.write(point, u, points)
            side[point + row * points] = bed


class Bed(Depth):
    is_well_balanced, is_refined = True, False

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return has_bed(case.flow) and bool(case.refinement.levels) == cls.is_refined

    @classmethod
    def conflicts(
        cls, case: Sections, flux: NumericalFlux, limiter: type[ShockLimiter]
    ) -> Iterator[Conflict]:
        if limiter.has_stencil:
            reason = "would disturb a lake at rest on equation.bed"
            yield Conflict("shock_limiter", reason, "damping")
        if flux.is_global:
            yield Conflict("flux", "would stir the shores of a lake", "local-lax-friedrichs")

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        scheme.auxiliary.add_leading(face_beds=2 * scheme.dim * scheme.face_points, relief=3)
        scheme.auxiliary.add(sills=2 * scheme.dim)
        scheme.trace.add(thin_sheet=1)

    def cell_data(self, sampler: Sampler, known: Entries) -> Entries:
        bed, relief = bed_and_relief(sampler)
        series = [bed if entry == BED else self.projection(sampler, entry) for entry in self.given]
        return {
            "field_modes": [mode for modes in series for mode in modes],
            "relief": relief,
            "face_beds": [z for side in sampler.sides for z in _bed_on_face(sampler, *side)],
        }

    def fill_block(self, auxiliary: AuxiliaryData) -> None:
        auxiliary.fill(sill_data)

    def steady_state(self, problem: Problem, scheme: Scheme) -> LakeAtRest:
        return LakeAtRest(problem, scheme)

    def on_ghost(self, ghost: Ghost) -> None:
        """A given depth stands on the true bed, not on the polynomial."""
        first = (2 * ghost.axis + ghost.end) * ghost.cells.scheme.face_points
        true = ghost.cells.auxiliary("face_beds")[ghost.point + first]
        row = list(ghost.cells.scheme.fields).index(BED)
        ghost.further[row] = where(ghost.is_given, true, ghost.further[row])

    def field_series(self, cells: Cells, entry: Entry, series: Variables) -> Variables:
        return _bed_and_sheet(cells)[:-1] if entry == BED else series

    def trace_rows(self, cells: Cells, axis: int, end: int, rows: dict[str, Variables]) -> None:
        """A thin sheet meets the true bed: the polynomials' jumps would dam it."""
        super().trace_rows(cells, axis, end, rows)
        (*bed, sheet), points = _bed_and_sheet(cells), cells.scheme.face_points
        trace = map(rounded, cells.trace(bed, axis, end))
        pairs = zip(trace, cells.on_face("face_beds", axis, end), strict=True)
        fields, first = list(rows["fields"]), list(cells.scheme.fields).index(BED) * points
        fields[first : first + points] = [rounded(z + sheet * (true - z)) for z, true in pairs]
        rows.update(fields=fields, thin_sheet=[sheet] * points)

    def rest_shapes(self, cells: Cells, average: Variables) -> list[list[Value]]:
        level = [-mode for mode in cells.projected_field(BED)]
        depth, count = _where_shallow(cells, Water.smoothest_depth, level), len(average)
        return shapes_at_rest(average, [depth] * count, [average[0]] * count)

    def sill(self, face: Face) -> Value:
        return face.batch.auxiliary("sills")[face.end + 2 * face.axis]

    def reconstruct(self, face: Face) -> list[Memory]:
        """Sills and banks may hold water back."""
        scheme, points, axis = face.scheme, face.scheme.face_points, face.axis
        sill = self.sill(face)
        arriving = face.tabulate(face.states, [])
        with when(as_mask(sill > NO_SILL).any(), likely=False):
            _lift_over(face, sill)
        terms = super().reconstruct(face)
        sheets = [side[scheme.trace.start("thin_sheet") * points] for side in face.traces]
        for point in face:
            whole, passing = arriving(point), face.states(point)
            is_held = sheets[0] + sheets[1] > 0
            for u, over in zip(whole, passing, strict=True):
                is_held |= 2 * over[0] < u[0]
            with when(is_held.any(), likely=False):
                flow, place = face.flow(point), point + (1 + axis) * points
                overflow = local_lax_friedrichs(flow, passing[0], passing[1], axis, 0.0)[0]
                for end, u in enumerate(whole):
                    bank = Bank(u, passing[end][0], axis, 1.0 - 2 * end)
                    push = bank.reflection(flow.velocity_spread(u), overflow)
                    push += rounded(sheets[end] * bank.impact())
                    terms[end][place] = where(is_held, terms[end][place] + push, terms[end][place])
        return terms

    def after_euler_step(self, euler: EulerStep) -> None:
        """The bed holds films, or they would slide down it in free fall."""
        batch, share = euler.target, euler.share
        films = is_film(batch)
        with when(films.any()):
            for variable, mean in enumerate(batch.flow_average()[1:], start=1):
                batch.enter("sources", variable, where(films & batch.filled(), -share * mean, 0.0))
            stop_water(batch, films)
