"""A state that the case prescribes: the patch's own, or the exact solution."""

from collections.abc import Sequence
from typing import Any

from pbp.equations.contract import Equation, Variables
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.inputs.formula import Scope
from pbp.solver.boundaries.kinds.base import BoundaryKind, BoundaryPoint


class Inflow(BoundaryKind):
    name = "inflow"
    gives_state = gives_flow = imposes_state = makes_jets = is_always_compiled = True

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        return point.given


class Exact(Inflow):
    name = "exact"
    is_always_compiled = False  # the kernels know it as an inflow

    @property
    def kind(self) -> str:
        return Inflow.name

    @classmethod
    def keys(cls, equation: Equation) -> Sequence[str]:
        return ()

    @classmethod
    def read(
        cls, table: dict[str, Any], equation: Equation, scope: Scope, exact: StateField | None
    ) -> StateField:
        if exact is None:
            raise InputError(
                "takes its state from [exact], but the case has no such section, or has "
                "riemann = true there and is no Riemann problem"
            )
        return exact

    def written(self) -> dict[str, Any]:
        return {}
