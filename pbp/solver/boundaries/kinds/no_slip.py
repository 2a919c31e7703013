"""A wall that holds the gas beside it, by its viscosity or by the field lines that enter it.

To the inviscid flux of a gas without a field it is a slip wall: the gas's shear and heat do not
travel across the wall, so any drag that the flux added would be false.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Equation, Variables
from pbp.equations.mhd.magnetised import Magnetised
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, current_key
from pbp.mesh.cells import AXIS_NAMES, SIDES, describe_place
from pbp.method.tensor import dot, rounded
from pbp.solver.boundaries.kinds.base import BoundaryPoint
from pbp.solver.boundaries.kinds.wall import Wall
from pbp.solver.component import Callback, Notices, Term
from pbp.solver.problem import Problem
from pbp.tables.lookups import only_where

_HAIR = 1e-9  # of the domain: a velocity that vanishes this near to a wall vanishes on it


def energy_row(equation: Equation) -> int | None:
    names = contract.conserved_components(contract.flow_of(equation))
    return names.index("energy") if "energy" in names else None


def ties_field(equation: Equation) -> bool:
    return isinstance(contract.flow_of(equation), Magnetised)


def tied_state(equation: Equation, inner: Variables, wall: Variables) -> Variables:
    """The same gas and field, with the opposite velocity as seen from a wall that moves so.

    Then no mass passes, and the electric field along the wall is that of a perfect conductor.
    """
    outer, carried = list(inner), [rounded(inner[0] * speed) for speed in wall]
    lags = [a - b for a, b in zip(carried, inner[1:], strict=False)]
    outer[1 : 1 + len(wall)] = [a + b for a, b in zip(carried, lags, strict=True)]
    if (row := energy_row(equation)) is not None:
        outer[row] = inner[row] + 2 * dot(wall, lags)
    return outer


def _idle_keys(problem: Problem, wall: "NoSlip") -> Iterator[tuple[str, str]]:
    section = problem.case.settings.get("diffusion")
    acting = {name for name, value in (section.resolved() if section else {}).items() if value}
    if "viscosity" not in acting and not ties_field(problem.equation):
        yield "no-slip", "without diffusion.viscosity, the flow slips along a no-slip wall"
    conducts = "conductivity" in acting or {"viscosity", "prandtl"} <= acting
    if "temperature" in wall.written() and not conducts:
        cause = "without conduction (diffusion.prandtl or conductivity) it has no effect"
        yield "wall temperature", f"{wall.key} has a temperature, but {cause}"


def note_idle_keys(problem: Problem, walls: Sequence[Any], notices: Notices) -> None:
    """Such a case still runs, since it is the inviscid limit that a study compares with."""
    for wall in (wall for wall in walls if isinstance(wall, NoSlip)):
        for kind, warning in _idle_keys(problem, wall):
            notices.setdefault(kind, warning)


class NoSlipSides(Term):
    is_passive = True

    def callback(self, subdomain: Any, integrator: Any, notices: Notices) -> Callback | None:
        for patches in subdomain.problem.case.boundary.sides.values():
            note_idle_keys(subdomain.problem, patches, notices)
        return None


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

    def values(self, equation: Equation, coords: Sequence[NDArray], time: float) -> list[Any]:
        """Its velocity's components, and then its temperature or 0."""
        assert self.state
        written = self.written()
        rest = [0.0] * contract.vector_length(equation) * ("velocity" not in written)
        with np.errstate(all="ignore"):
            return [*rest, *self.state(coords, time), *[0.0] * ("temperature" not in written)]

    def require_fit(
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
            wrong, *rows = np.broadcast_arrays(wrong, values, *coords)
            value, *place = (float(row.flat[wrong.argmax()]) for row in rows)
            where = f" at {describe_place(place)}" if place else ""
            moment = f", t = {time:.6g}" * self.depends_on_time
            raise InputError(f"{self.key}: {name} = {value:.6g}{where}{moment} {cause}")

    def _require_no_passage(
        self, problem: Problem, normal: Any, coords: Sequence[NDArray], time: float, applies: Any
    ) -> None:
        mesh, (axis, end), inside = problem.mesh, divmod(self.side, 2), list(coords)
        inside[axis] = coords[axis] + (1 - 2 * end) * _HAIR * (mesh.upper[axis] - mesh.lower[axis])
        change = self.values(problem.equation, inside, time)[axis] - normal
        cause = (
            f"would go through the wall at {SIDES[self.side]}, which can only slide along itself; "
            "an inflow blows or sucks"
        )
        wrong = applies & (normal != 0) & ~(abs(normal) <= abs(change))
        self._refuse(f"velocity_{AXIS_NAMES[axis]}", normal, wrong, coords, time, cause)

    def given_state(
        self, problem: Problem, coords: Sequence[NDArray], time: float, applies: NDArray
    ) -> list[NDArray]:
        equation, axis = problem.equation, self.side // 2
        with only_where(applies):
            *velocity, temperature = values = self.values(equation, coords, time)
            self.require_fit(values, coords, time, applies)
            if np.any(velocity[axis]):
                self._require_no_passage(problem, velocity[axis], coords, time, applies)
        rows = np.zeros((len(contract.conserved_components(equation)), *applies.shape))
        for row, value in enumerate([1.0, *velocity]):
            rows[row] = 0.0 if row == 1 + axis else value
        if (heat := energy_row(equation)) is not None:
            rows[heat] = temperature
        return list(rows)

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        if not ties_field(point.scheme.equation):
            return Wall.outer_state(point)
        return tied_state(point.scheme.equation, point.inner, point.given[1:4])
