"""A side that opens into a vessel of gas at rest, which feeds the domain without loss."""

from collections.abc import Sequence
from typing import Any

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.extensions import Layer
from pbp.equations.temperature import GAS_LAW, TEMPERATURE, state_keys
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError
from pbp.solver.boundaries.kinds.base import BoundaryKind, BoundaryPoint, with_scalars_of


class Reservoir(BoundaryKind):
    name = "reservoir"
    gives_state = makes_jets = True

    @classmethod
    def check(cls, equation: Equation) -> None:
        if not contract.defines(equation, "state_from_vessel"):
            flow = contract.flow_of(equation)
            raise InputError(
                f"a reservoir holds a plain gas, and this is {type(flow).__name__}; try "
                + ("flow-rate or far-field" if isinstance(flow, Layer) else "far-field")
            )

    @classmethod
    def keys(cls, equation: Equation) -> Sequence[str]:
        return [name for name in state_keys(equation) if name not in equation.vectors]

    @classmethod
    def read(
        cls, table: dict[str, Any], equation: Equation, scope: Scope, exact: StateField | None
    ) -> StateField | None:
        names = contract.primitive_names(equation)
        own = [name for name in names if name not in equation.vectors]
        may_follow = GAS_LAW if TEMPERATURE in table.keys() - names else ()
        for name in (name for name in own if name not in (*table, *may_follow)):
            raise CaseError((name,), f"is missing; a reservoir gives {', '.join(own)}")
        rest = [0] * contract.vector_length(equation)
        vectors = {name: rest for name in names if name in equation.vectors}
        return super().read(vectors | table, equation, scope, exact)

    def written(self) -> dict[str, Any]:
        return {k: value for k, value in super().written().items() if not isinstance(value, list)}

    def keeps_steady(self, gas: Sequence[float], dim: int, axis: int, outward: float) -> bool:
        return self.constant_state(dim) == tuple(gas)

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        count, vessel = point.scheme.flow_variables, point.given
        u = point.flow.state_from_vessel(
            point.inner[:count], vessel[:count], point.axis, point.outward
        )
        return with_scalars_of(vessel, u)

    @staticmethod
    def probe(flow: Any, u: Variables, other: Variables, axis: int, scalar: Value) -> Variables:
        return list(flow.state_from_vessel(u, other, axis, scalar))
