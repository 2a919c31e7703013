"""The optional `source` method of a user's equation."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbp.equations.contract import Equation, State, Value, conserved_components
from pbp.equations.user import blame_user
from pbp.errors import InputError
from pbp.method.mesh import AXIS_NAMES


class OwnSource:
    """source(self, u), with any of the coordinates and t as further arguments, by their names."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._method = getattr(equation, "source")  # noqa: B009 (a parameter may have this name)
        self._known = (*AXIS_NAMES[: equation.dim], "t")
        signature = inspect.signature(self._method)
        self.variables = frozenset(list(signature.parameters)[1:]).intersection(self._known)
        try:
            signature.bind(None, **dict.fromkeys(self.variables))
        except TypeError:
            expected = f"(self, u), and then any of {', '.join(self._known)}"
            raise InputError(f"it must take the arguments {expected}") from None

    def __call__(self, coords: Sequence[Value], t: Value, u: State) -> list[Value]:
        given = zip(self._known, [*coords, t], strict=True)
        with blame_user(type(self._equation)):
            rates = self._method(list(u), **{k: v for k, v in given if k in self.variables})
        count = len(conserved_components(self._equation))
        if not isinstance(rates, list | tuple) or len(rates) != count:
            raise InputError(f"it must return a list of {count} value(s)")
        return list(rates)

    def try_in_a_kernel(self) -> None:
        from pbp.simd.routine import expression_text  # Numba takes a second to load

        first = len(self._known)

        def rates(inputs: list[Any]) -> list[Any]:
            return self(inputs[: first - 1], inputs[first - 1], inputs[first:])

        try:
            with np.errstate(all="ignore"):
                expression_text(rates, first + len(conserved_components(self._equation)))
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from None


def find_own_source(equation: Equation) -> tuple[OwnSource | None, str]:
    """The equation's source if it has a usable one, and otherwise what is wrong with it."""
    if not callable(getattr(equation, "source", None)):
        return None, ""
    try:
        source = OwnSource(equation)
        source.try_in_a_kernel()
    except InputError as error:
        return None, str(error)
    return source, ""
