"""A side that opens into a vessel of gas at a given pressure."""

import copy
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables, choose
from pbp.equations.isothermal import Isothermal
from pbp.equations.real_gas import RealGas
from pbp.equations.real_gas.real_sides import HeldPressure
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError
from pbp.solver.boundaries.kinds.base import BoundaryKind, BoundaryPoint, with_scalars_of
from pbp.solver.boundaries.kinds.outflow import Outflow
from pbp.solver.problem import Problem


class Pressure(BoundaryKind):
    name = "pressure"
    gives_state = reads_surroundings = True

    @classmethod
    def check(cls, equation: Equation) -> None:
        if isinstance(contract.flow_of(equation), Isothermal):
            raise InputError(
                "an isothermal gas's pressure follows from its density, so hold that: write "
                'kind = "reservoir", with a density of the pressure over sound_speed^2'
            )
        if not contract.defines(equation, "state_at_pressure"):
            name = type(contract.flow_of(equation)).__name__
            raise InputError(
                f"only a gas's pressure can be held, and this is {name}; try far-field"
            )

    @classmethod
    def keys(cls, equation: Equation) -> Sequence[str]:
        return ["pressure"]

    @classmethod
    def read(
        cls, table: dict[str, Any], equation: Equation, scope: Scope, exact: StateField | None
    ) -> StateField | None:
        """A whole state, so that it is checked and followed in time as any other is."""
        if not table:
            raise CaseError(("pressure",), "is missing")
        names, rest = contract.primitive_names(equation), [0] * contract.vector_length(equation)
        state = {name: rest if name in equation.vectors else 1 for name in names}
        return super().read(state | table, equation, scope, exact)

    def written(self) -> dict[str, Any]:
        return {"pressure": super().written()["pressure"]}

    def given_state(
        self, problem: Problem, coords: Sequence[NDArray], time: float, applies: NDArray
    ) -> list[NDArray]:
        if isinstance(gas := contract.flow_of(problem.equation), RealGas):
            problem = copy.copy(problem)
            problem.equation = HeldPressure(problem.equation, gas.least_pressure)
        return super().given_state(problem, coords, time, applies)

    def keeps_steady(self, gas: Sequence[float], dim: int, axis: int, outward: float) -> bool:
        """Gas that enters comes from rest at that pressure."""
        if (given := self.constant_state(dim)) is None:
            return False
        return given[1 + dim] == gas[1 + dim] and outward * gas[1 + axis] >= 0

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        """Gas that flows back in moves as that beyond an outflow side, as it needs upwind data.

        It has the entropy and the scalars of the surroundings.
        """
        count, axis, beyond = point.scheme.flow_variables, point.axis, point.beyond
        enters = point.outward * point.flow.flux(point.inner[:count], axis)[0] < 0
        u = choose(enters, Outflow.outer_state(point)[:count], point.inner[:count])
        outer = point.flow.state_at_pressure(
            u, point.given[:count], beyond[:count], axis, point.outward
        )
        return with_scalars_of(beyond, outer)

    @staticmethod
    def probe(flow: Any, u: Variables, other: Variables, axis: int, scalar: Value) -> Variables:
        return list(flow.state_at_pressure(u, other, other, axis, scalar))
