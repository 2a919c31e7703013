"""Solid cells, and the walls that they put on their faces."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Variables, mirror_signs
from pbp.errors import InputError
from pbp.inputs.keys import CaseError
from pbp.mesh.cells import AXIS_NAMES
from pbp.mesh.staircase import require_faithful
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Lanes, Mask, where
from pbp.simd.memory import Memory
from pbp.solver.boundaries.kinds.no_slip import NoSlip, note_idle_keys
from pbp.solver.boundaries.tied_lines import ease_drag, tied_state, ties_field
from pbp.solver.component import Callback, Conflict, Increments, Notices, Term, TileFinder
from pbp.solver.dg.numerical_fluxes import NumericalFlux
from pbp.solver.dg.residual import EulerStep, moments_on_faces, net_inflow
from pbp.solver.dg.traces import Face, face_modes
from pbp.solver.problem import Problem, Sections
from pbp.solver.roles import ShockLimiter
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.solid_surface import (
    SOLID_ABOVE,
    SOLID_BELOW,
    SOLID_BOTH,
    closure,
    is_wall,
    own_walls,
    require_fit_surface,
    surface_at,
    surface_data,
    surface_slot,
    tiles_at_walls,
)


def require_fluid(problem: Problem) -> None:
    if problem.staircase and not problem.staircase.has_cell(solid=False):
        raise InputError(
            "mesh.solid: holds at the centre of every cell, or parts it, so nothing is left to flow"
        )


def enter_walls(batch: Batch, duration: Lanes) -> None:
    """What any walls add goes into the ledger."""
    scheme = batch.scheme
    if "solid" not in scheme.ledger:
        return
    with when((batch.auxiliary("has_walls")[0] > 0).any(), likely=False):
        for axis in scheme.live_axes:
            walls = own_walls(batch, axis)
            for variable in loop(scheme.variables):
                faces = zip(walls, moments_on_faces(batch, axis, variable, "flux"), strict=True)
                ends: list[Variables] = [
                    [where(lanes, mode, 0.0) for mode in face_modes(scheme, face)]
                    for lanes, face in faces
                ]
                rate = batch.parameter("inverse_spacing", axis) * net_inflow(batch, axis, ends)
                batch.enter("solid", variable, duration * rate)


class Solids(Term):
    is_passive = True  # away from the walls

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return case.solid is not None

    @classmethod
    def check(cls, case: Sections) -> None:
        if not contract.conserves_a_vector(case.flow):
            name = type(case.flow).__name__
            cause = f"a solid has walls, which reverse a vector, and {name} conserves none"
            raise CaseError(("mesh", "solid"), f"{cause}, so everything would pass through")

    @classmethod
    def conflicts(
        cls, case: Sections, flux: NumericalFlux, limiter: type[ShockLimiter]
    ) -> Iterator[Conflict]:
        if limiter.has_stencil:
            reason = "reads the neighbours' averages, which a solid lacks"
            yield Conflict("shock_limiter", reason, "damping")

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        require_fluid(problem)
        scheme.auxiliary.add_leading(is_fluid=1)
        scheme.auxiliary.add(has_walls=1, closures=2 * scheme.dim)
        scheme.ledger.add(solid=scheme.variables)
        scheme.parameters.add(solid_wall=scheme.variables)
        wall = problem.case.boundary.solid
        self.ties_field = bool(wall) and ties_field(problem.equation)
        #: What the surface gives in each row, and the axes along which it may start a change.
        self.given = [0.0] * scheme.variables, []
        if isinstance(wall, NoSlip):
            numbers = wall.constant_rows(problem.equation)
            axes = [
                d for d in range(scheme.dim) if numbers[1 + d] or AXIS_NAMES[d] in wall.variables
            ]
            self.given = numbers, axes
            for row in np.flatnonzero(np.isnan(numbers)).tolist():
                scheme.auxiliary.add(**{surface_slot(row): 2 * scheme.dim * scheme.face_points})

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        parameters["solid_wall"] = self.given[0]

    def callback(self, subdomain: Any, integrator: Any, notices: Notices) -> Callback | None:
        note_idle_keys(subdomain.problem, [subdomain.problem.case.boundary.solid], notices)
        return None

    def varies_along(self, axis: int) -> bool:
        return axis in self.given[1]

    @classmethod
    def check_start(cls, problem: Problem) -> None:
        require_fluid(problem)
        if problem.staircase and not isinstance(problem.case.solid, float):
            require_faithful(problem.staircase)
        if problem.case.boundary.solid:
            require_fit_surface(problem, Scheme(problem))

    def tile_finders(self, problem: Problem) -> list[TileFinder]:
        """So no wall lies on a seam, and a coarse cell is all solid or all fluid."""
        return [TileFinder(tiles_at_walls, moves=False)]

    def fill_block(self, auxiliary: AuxiliaryData) -> None:
        auxiliary.fill(surface_data)

    def keeps_constants(self, auxiliary: AuxiliaryData, state: NDArray) -> NDArray:
        return np.asarray(auxiliary["has_walls"][:, 0, 0] == 0)

    def change_traces(self, face: Face) -> None:
        """A solid side mirrors the other."""
        scheme, (left, right) = face.scheme, face.traces
        solid, signs = (
            closure(face.batch, face.axis, face.end),
            mirror_signs(scheme.equation, face.axis),
        )
        with when((solid > 0).any(), likely=False):
            for point in repeat(scheme.face_points, unrolled=False):
                for row, sign in enumerate(signs + [1.0] * (scheme.face_rows - len(signs))):
                    n = point + row * scheme.face_points
                    below, above = left[n], right[n]
                    left[n] = where(solid == SOLID_BELOW, sign * above, below)
                    right[n] = where(solid == SOLID_ABOVE, sign * below, above)
                if self.ties_field:
                    self._tie(face, point, solid)

    def _tie(self, face: Face, point: Index | int, solid: Lanes) -> None:
        scheme, states = face.scheme, face.states(point)
        wall = surface_at(face.batch, face.axis, face.end, point)[1:4]
        for side, code in enumerate((SOLID_BELOW, SOLID_ABOVE)):
            tied = tied_state(scheme.equation, states[1 - side], wall)
            chosen = contract.choose(solid == code, tied, states[side])
            face.traces[side].write(point, chosen, scheme.face_points)

    def after_flux(self, face: Face, fluxes: Memory) -> None:
        if self.ties_field:
            lanes = is_wall(closure(face.batch, face.axis, face.end))
            with when(lanes.any(), likely=False):
                ease_drag(face, fluxes, lambda _: lanes)

    def open_faces(self, batch: Batch, axis: int, end: Index | int, lanes: Mask) -> Mask:
        return lanes & (closure(batch, axis, end) != SOLID_BOTH)

    def add_increments(self, euler: EulerStep, increments: Increments) -> Increments:
        enter_walls(euler.source, euler.duration)
        return increments
