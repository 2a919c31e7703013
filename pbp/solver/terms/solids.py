"""Solid cells, and the walls that they put on their faces."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Variables, mirror_signs
from pbp.errors import InputError
from pbp.inputs.keys import CaseError
from pbp.mesh.cells import AXIS_NAMES
from pbp.mesh.staircase import require_faithful
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Lanes, Mask, where, window
from pbp.solver.boundaries.kinds.no_slip import NoSlip, note_idle_keys, tied_state, ties_field
from pbp.solver.component import Callback, Conflict, Entries, Increments, Notices, Term
from pbp.solver.dg.numerical_fluxes import NumericalFlux
from pbp.solver.dg.residual import EulerStep, moments_on_faces, net_inflow
from pbp.solver.dg.traces import Face, face_modes
from pbp.solver.problem import Problem, Sections
from pbp.solver.roles import ShockLimiter
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Batch
from pbp.solver.storage.sampling import Sampler

# The values of `closures`, for the faces at one end of a batch as its face slot has them.
SOLID_BELOW, SOLID_ABOVE, SOLID_BOTH = 1.0, 2.0, 3.0


def require_fluid(problem: Problem) -> None:
    if problem.staircase and not problem.staircase.has_cell(solid=False):
        raise InputError(
            "mesh.solid: holds at the centre of every cell, or parts it, so nothing is left to flow"
        )


def _is_solid(problem: Problem, cells: Sequence[NDArray], axis: int, shift: int) -> NDArray:
    """Beyond the boundary, the nearest cell counts."""
    index, count = cells[axis] + shift, problem.mesh.cells[axis]
    index = index % count if problem.periodic[axis] else np.clip(index, 0, count - 1)
    return problem.is_solid([*cells[:axis], index, *cells[axis + 1 :]])


def _walls(sampler: Sampler) -> Entries:
    problem, cells, closures = sampler.problem, sampler.cells, []
    for axis in range(problem.mesh.dim):
        for shift in (-1 if axis else -WIDTH, 0):
            # Across x, a lower slot holds the upper faces of the whole batch below.
            own = cells if axis or not shift else [cells[0][:, :1] + np.arange(WIDTH), *cells[1:]]
            below, above = (_is_solid(problem, own, axis, shift + n) for n in (0, 1))
            closures.append(SOLID_BELOW * below + SOLID_ABOVE * above)
    has_walls = np.any(closures, axis=(0, 2))[:, None]
    return {"is_fluid": [sampler.is_fluid], "has_walls": [has_walls], "closures": closures}


def closure(batch: Batch, axis: int, end: Index | int) -> Lanes:
    return batch.auxiliary("closures")[end + 2 * axis]


def _surface(problem: Problem) -> list[float]:
    """1 if it is a no-slip wall, its velocity, and its temperature or 0."""
    wall, equation, staircase = problem.case.boundary.solid, problem.equation, problem.staircase
    if not isinstance(wall, NoSlip):
        return [0.0] * (2 + contract.vector_length(equation))
    values = wall.values(equation, [], problem.start)
    wall.require_fit(values, [], problem.start, True)
    assert staircase
    for axis, sign in staircase.directions:
        if values[axis] and (cells := staircase.fluid_before_walls(axis, sign)).size:
            raise InputError(
                f"boundary.solid: velocity_{AXIS_NAMES[axis]} = {values[axis]:.6g} would go "
                f"through the solid's face beside {problem.mesh.describe_cell(cells[:, 0])}. The "
                "surface can only slide along all its faces; to move a body, move the gas instead"
            )
    return [1.0, *map(float, values)]


def enter_walls(batch: Batch, duration: Lanes) -> None:
    """What any walls add goes into the ledger."""
    scheme = batch.scheme
    if "solid" not in scheme.ledger:
        return
    with when((batch.auxiliary("has_walls")[0] > 0).any(), likely=False):
        for axis in scheme.live_axes:
            lower, upper = (closure(batch, axis, end) for end in (0, 1))
            if axis == 0:
                lower = window(lower, upper, WIDTH - 1)
            walls = (
                batch.filled() & (lower == SOLID_BELOW),
                batch.filled() & (upper == SOLID_ABOVE),
            )
            for variable in loop(scheme.variables):
                faces = zip(walls, moments_on_faces(batch, axis, variable, "flux"), strict=True)
                ends: list[Variables] = [
                    [where(is_wall, mode, 0.0) for mode in face_modes(scheme, face)]
                    for is_wall, face in faces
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
        self.given = _surface(problem)
        scheme.parameters.add(solid_wall=len(self.given))
        self.ties_field = bool(self.given[0]) and ties_field(problem.equation)

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        parameters["solid_wall"] = self.given

    def callback(self, subdomain: Any, integrator: Any, notices: Notices) -> Callback | None:
        note_idle_keys(subdomain.problem, [subdomain.problem.case.boundary.solid], notices)
        return None

    def varies_along(self, axis: int) -> bool:
        return bool(self.given[1 + axis])

    @classmethod
    def check_start(cls, problem: Problem) -> None:
        require_fluid(problem)
        if problem.staircase and not isinstance(problem.case.solid, float):
            require_faithful(problem.staircase)

    def fill_block(self, auxiliary: AuxiliaryData) -> None:
        auxiliary.fill(_walls)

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
        wall = [face.batch.parameter("solid_wall", 1 + axis) for axis in range(3)]
        for side, code in enumerate((SOLID_BELOW, SOLID_ABOVE)):
            tied = tied_state(scheme.equation, states[1 - side], wall)
            chosen = contract.choose(solid == code, tied, states[side])
            face.traces[side].write(point, chosen, scheme.face_points)

    def open_faces(self, batch: Batch, axis: int, end: Index | int, lanes: Mask) -> Mask:
        return lanes & (closure(batch, axis, end) != SOLID_BOTH)

    def add_increments(self, euler: EulerStep, increments: Increments) -> Increments:
        enter_walls(euler.source, euler.duration)
        return increments
