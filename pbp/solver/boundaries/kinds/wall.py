"""A slip wall: the mirror image of the flow lies beyond it."""

from collections.abc import Sequence

from pbp.equations.contract import Equation, Variables, conserves_a_vector, flow_of, mirror_signs
from pbp.errors import InputError
from pbp.solver.boundaries.kinds.base import BoundaryKind, BoundaryPoint


class Wall(BoundaryKind):
    name = "wall"
    reflects = is_always_compiled = True

    @classmethod
    def check(cls, equation: Equation) -> None:
        if not conserves_a_vector(equation):
            raise InputError(
                f"a wall reverses a vector, and {type(flow_of(equation)).__name__} conserves none, "
                "so everything would pass through; choose another kind, or name the momentum in "
                "the `vectors` of an equation of your own"
            )

    def keeps_steady(self, gas: Sequence[float], dim: int, axis: int, outward: float) -> bool:
        return gas[1 + axis] == 0

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        signs = mirror_signs(point.scheme.equation, point.axis)
        return [sign * inner for sign, inner in zip(signs, point.inner, strict=True)]
