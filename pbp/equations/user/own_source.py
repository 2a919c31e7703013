"""The optional `source` method of a user's equation."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbp.equations.contract import Equation, Value, Variables, as_declared, conserved_components
from pbp.equations.parameters import Varying, entries, with_values
from pbp.equations.user.mistakes import blame_user
from pbp.errors import InputError
from pbp.mesh.cells import AXIS_NAMES


def _method_of(equation: Equation) -> Any:
    return getattr(as_declared(equation), "source", None)


class OwnSource:
    """source(self, u), with any of the coordinates and t as further arguments, by their names."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation = as_declared(equation)
        self._known = (*AXIS_NAMES[: equation.dim], "t")
        signature = inspect.signature(_method_of(equation))
        self._arguments = frozenset(list(signature.parameters)[1:]).intersection(self._known)
        try:
            signature.bind(None, **dict.fromkeys(self._arguments))
        except TypeError:
            expected = f"(self, u), and then any of {', '.join(self._known)}"
            raise InputError(f"it must take the arguments {expected}") from None
        self._fields = {
            entry: field for entry, field in entries(equation, Varying).items() if field.is_formula
        }
        self.variables = self._arguments.union(*(f.variables for f in self._fields.values()))

    def __call__(self, coords: Sequence[Value], t: Value, u: Variables) -> list[Value]:
        given = zip(self._known, [*coords, t], strict=True)
        fields = {entry: field.at(coords) for entry, field in self._fields.items()}
        flow = with_values(self.equation, fields)
        count = len(conserved_components(flow))
        with blame_user(type(flow)):
            arguments = {name: value for name, value in given if name in self._arguments}
            rates = _method_of(flow)(list(u[:count]), **arguments)
        if not isinstance(rates, list | tuple) or len(rates) != count:
            raise InputError(f"it must return a list of {count} value(s)")
        return [*rates, *[0.0] * (len(u) - count)]

    def try_in_a_kernel(self) -> None:
        from pbp.simd.expressions import expression_text

        first = len(self._known)

        def rates(inputs: list[Any]) -> list[Any]:
            return self(inputs[: first - 1], inputs[first - 1], inputs[first:])

        try:
            with np.errstate(all="ignore"):
                expression_text(rates, first + len(conserved_components(self.equation)))
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from None


def find_own_source(equation: Equation) -> tuple[OwnSource | None, str]:
    """The equation's source if it has a usable one, and otherwise what is wrong with it."""
    if _method_of(equation) is None:
        return None, ""
    if not callable(_method_of(equation)):
        return None, "it is no method; give a parameter or an attribute another name"
    try:
        source = OwnSource(equation)
        source.try_in_a_kernel()
    except InputError as error:
        return None, str(error)
    return source, ""
