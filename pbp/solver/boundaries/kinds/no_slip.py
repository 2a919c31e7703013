"""A wall that holds the gas beside it, by its viscosity or by the field lines that enter it.

To the inviscid flux of a gas without a field it is a slip wall: the gas's shear and heat do not
travel across the wall, so any drag that the flux added would be false.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Equation, Variables
from pbp.equations.temperature import temperature_of
from pbp.equations.user.own_diffusion import has_own_diffusion
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, current_key
from pbp.mesh.cells import AXIS_NAMES, SIDES, describe_place
from pbp.simd.control import repeat
from pbp.simd.lanes import Mask, as_lanes, as_mask, where
from pbp.simd.memory import Memory
from pbp.solver.boundaries.kinds.base import BoundaryPoint, patch_at
from pbp.solver.boundaries.kinds.wall import Wall
from pbp.solver.boundaries.tied_lines import ease_drag, energy_row, tied_state, ties_field
from pbp.solver.component import Callback, Ghost, Notices, Term
from pbp.solver.dg.boundary_faces import lanes_on_side, on_boundary
from pbp.solver.dg.traces import Face, Point
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Cells
from pbp.tables.lookups import only_where

_HAIR = 1e-9  # of the domain: a velocity that vanishes this near to a wall vanishes on it


def holds_velocity(problem: Problem) -> bool:
    equation = problem.equation
    return "viscosity" in _laws(problem) or ties_field(equation) or has_own_diffusion(equation)


def holds_temperature(problem: Problem) -> bool:
    return "conductivity" in _laws(problem)


def _laws(problem: Problem) -> Collection[str]:
    section = problem.case.settings.get("diffusion")
    return [law.key for law in section.coefficients(problem.equation)] if section else ()


def note_idle_keys(problem: Problem, walls: Sequence[Any], notices: Notices) -> None:
    """Such a case still runs, since it is the inviscid limit that a study compares with."""
    for wall in (wall for wall in walls if isinstance(wall, NoSlip)):
        if not holds_velocity(problem) and contract.vector_length(problem.equation) > 1:
            notices["no-slip"] = "without diffusion.viscosity, the flow slips along a no-slip wall"
        if "temperature" in wall.written() and not holds_temperature(problem):
            cause = "without conduction (diffusion.prandtl or conductivity) it has no effect"
            notices.setdefault("wall temperature", f"{wall.key} has a temperature, but {cause}")


class NoSlipSides(Term):
    is_passive = True

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.ties_field = ties_field(problem.equation)
        self.holds = holds_velocity(problem), holds_temperature(problem)
        if self.ties_field:
            scheme.trace.add(is_tied=1)

    def callback(self, subdomain: Any, integrator: Any, notices: Notices) -> Callback | None:
        for patches in subdomain.problem.case.boundary.sides.values():
            note_idle_keys(subdomain.problem, patches, notices)
        return None

    def trace_rows(self, cells: Cells, axis: int, end: int, rows: dict[str, Variables]) -> None:
        if self.ties_field:
            rows["is_tied"] = [0.0] * cells.scheme.face_points

    def on_ghost(self, ghost: Ghost) -> None:
        if self.ties_field:
            scheme = ghost.cells.scheme
            is_own = ghost.kind == scheme.boundary_kinds.index(NoSlip)
            ghost.further[scheme.trace.start("is_tied") - scheme.variables] = where(
                is_own, 1.0, 0.0
            )

    def before_estimate(self, face: Face) -> None:
        """Gas that slips along the wall, or has not its temperature, hides a boundary layer."""
        scheme, equation, points = face.scheme, face.scheme.equation, face.scheme.face_points
        with on_boundary(face.batch, face.axis, face.end):
            on_side, is_upper = (
                lanes_on_side(face.batch, face.axis, face.end),
                as_lanes(face.end) > 0,
            )
            for point in repeat(points, unrolled=False):
                kind, wall = patch_at(face, point)
                below, above = face.states(point)
                inner = contract.choose(is_upper, below, above)
                outer = list(contract.choose(is_upper, above, below))
                if self.holds[0]:
                    outer = list(
                        tied_state(equation, inner, wall[1 : 1 + contract.vector_length(equation)])
                    )
                if self.holds[1] and (row := energy_row(equation)) is not None:
                    warmer = wall[row] / temperature_of(equation, inner) - 1
                    outer[row] = outer[row] + where(wall[row] > 0, warmer * inner[row], 0.0)
                sticks = on_side & (kind == scheme.boundary_kinds.index(NoSlip))
                for side, own, new in zip(face.traces, (below, above), (inner, outer), strict=True):
                    side.write(point, contract.choose(sticks, new, own), points)

    def after_flux(self, face: Face, fluxes: Memory) -> None:
        def is_tied(point: Point) -> Mask:
            (below,), (above,) = face.rows(point, face.scheme.trace.start("is_tied"), 1)
            return as_mask(below != above)

        if self.ties_field:
            with on_boundary(face.batch, face.axis, face.end):
                ease_drag(face, fluxes, is_tied)


def _as_rows(equation: Equation, values: Sequence[Any]) -> list[Any]:
    *velocity, temperature = values
    rows = [1.0, *velocity]
    rows += [0.0] * (len(contract.conserved_components(equation)) - len(rows))
    if (heat := energy_row(equation)) is not None:
        rows[heat] = temperature
    return rows


@dataclass(frozen=True)
class NoSlip(Wall):
    """The kernels get 1, its velocity, and in the energy's row its temperature, or else 0."""

    name = "no-slip"
    is_always_compiled, sticks = False, True
    terms = (NoSlipSides,)

    side: int = 0

    @classmethod
    def check(cls, equation: Equation) -> None:
        if contract.primitive_names(equation)[1:2] != ("velocity",):
            name = type(contract.flow_of(equation)).__name__
            raise InputError(f"a no-slip wall holds a fluid's velocity, and {name} has none")
        super().check(equation)

    @classmethod
    def keys(cls, equation: Equation) -> Sequence[str]:
        return ["velocity", "temperature"]

    @classmethod
    def read(
        cls, table: dict[str, Any], equation: Equation, scope: Scope, exact: StateField | None
    ) -> StateField:
        if "temperature" in table and energy_row(equation) is None:
            name = type(contract.flow_of(equation)).__name__
            cause = f"{name} has no energy, so a wall cannot heat or cool it; remove this key"
            raise CaseError(("temperature",), cause)
        names = [name for name in cls.keys(equation) if name in table]
        return StateField(table, equation, scope, current_key(), names=names)

    def on_side(self, side: int) -> "NoSlip":
        return replace(self, side=side)

    def _values(self, equation: Equation, coords: Sequence[NDArray], time: float) -> list[Any]:
        """Its velocity's components, and then its temperature or 0."""
        assert self.state
        written = self.written()
        rest = [0.0] * contract.vector_length(equation) * ("velocity" not in written)
        with np.errstate(all="ignore"):
            return [*rest, *self.state(coords, time), *[0.0] * ("temperature" not in written)]

    def _require_fit(
        self, values: Sequence[Any], coords: Sequence[NDArray], time: float, applies: Any
    ) -> None:
        *velocity, temperature = values
        for axis, speed in zip(AXIS_NAMES, velocity, strict=False):
            wrong = applies & ~np.isfinite(speed)
            self._refuse(f"velocity_{axis}", speed, wrong, coords, time, "is not finite")
        if "temperature" in self.written():
            wrong = applies & ~(np.isfinite(temperature) & (temperature > 0))
            cause = "must be positive and finite; leave it out for an adiabatic wall"
            self._refuse("temperature", temperature, wrong, coords, time, cause)

    def _refuse(
        self, name: str, values: Any, wrong: Any, coords: Sequence[NDArray], time: float, cause: str
    ) -> None:
        if np.any(wrong):
            wrong, *rows = np.broadcast_arrays(wrong, values, time, *coords)
            value, time, *place = (float(row.flat[wrong.argmax()]) for row in rows)
            spot = describe_place(place) + f", t = {time:.6g}" * self.depends_on_time
            raise InputError(f"{self.key}: {name} = {value:.6g} at {spot} {cause}")

    def _require_no_passage(
        self, problem: Problem, normal: Any, coords: Sequence[NDArray], time: float, applies: Any
    ) -> None:
        mesh, (axis, end), inside = problem.mesh, divmod(self.side, 2), list(coords)
        inside[axis] = coords[axis] + (1 - 2 * end) * _HAIR * (mesh.upper[axis] - mesh.lower[axis])
        change = self._values(problem.equation, inside, time)[axis] - normal
        wall, remedy = f"the wall at {SIDES[self.side]}", "an inflow blows or sucks"
        if self.key.endswith("solid"):
            wall, remedy = "the solid's face", "to move a body, move the gas instead"
        cause = f"would go through {wall}, which can only slide along itself; {remedy}"
        wrong = applies & (normal != 0) & ~(abs(normal) <= abs(change))
        self._refuse(f"velocity_{AXIS_NAMES[axis]}", normal, wrong, coords, time, cause)

    def given_state(
        self, problem: Problem, coords: Sequence[NDArray], time: float, applies: NDArray
    ) -> list[NDArray]:
        axis = self.side // 2
        with only_where(applies):
            values = self._values(problem.equation, coords, time)
            self._require_fit(values, coords, time, applies)
            if np.any(values[axis]):
                self._require_no_passage(problem, values[axis], coords, time, applies)
        values[axis] = 0.0
        return [np.broadcast_to(row, applies.shape) for row in _as_rows(problem.equation, values)]

    def constant_rows(self, equation: Equation) -> list[float]:
        """Those of `given_state`, with NaN for one that varies with position."""
        assert self.state
        if self.state.is_formula:  # those of no coordinate give numbers
            values = self._values(equation, [np.empty(0)] * equation.dim, 0.0)
        else:
            values = [np.nan] * (contract.vector_length(equation) + 1)
        return _as_rows(equation, [np.nan if np.ndim(each) else float(each) for each in values])

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        if not ties_field(point.scheme.equation):
            return Wall.outer_state(point)
        return tied_state(point.scheme.equation, point.inner, point.given[1:4])
