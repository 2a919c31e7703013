"""Numbers that may vary with position, and not with time: fields, gravity and solids."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value
from pbp.equations.parameters import Varying
from pbp.errors import InputError
from pbp.inputs.fields import PythonFunction, is_function, real_array
from pbp.inputs.formula import Scope, parse
from pbp.inputs.keys import current_key, dotted, under
from pbp.mesh.cells import AXIS_NAMES
from pbp.names import match

Quantity = float | Varying

_STEADY = "may vary with position, but not with time"


def read_quantity(value: Any, dim: int, scope: Scope) -> Quantity:
    key, axes = current_key(), AXIS_NAMES[:dim]
    if is_function(value):
        function = PythonFunction(value, dim, key)
        if "t" in function.variables:
            raise InputError(_STEADY)

        def called(coords: Sequence[Value]) -> Value:
            result = function(dict(zip(axes, coords, strict=True)))
            with under(*key):
                return real_array(result, np.broadcast_shapes(*map(np.shape, coords)))

        return Varying(dotted(key), function.given, frozenset(axes), called, is_formula=False)
    if "t" in parse(value).names and not match("t", [*scope.constants, *scope.numbers]):
        raise InputError(_STEADY)
    formula = scope.with_variables(*axes).formula(value)
    if not formula.variables:
        return float(formula({}))

    def evaluated(coords: Sequence[Value]) -> Value:
        return formula(dict(zip(axes, coords, strict=True)))

    return Varying(dotted(key), str(formula.given), formula.variables, evaluated, is_formula=True)


def resolved(value: Any) -> Any:
    """A parameter as it stands in a resolved case."""
    if isinstance(value, tuple):
        return tuple(map(resolved, value))
    return value.given if isinstance(value, Varying) else value


def values_at(quantity: Quantity, coords: Sequence[NDArray]) -> NDArray:
    """In the shape of the coordinates."""
    values = quantity.at(coords) if isinstance(quantity, Varying) else quantity
    return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, coords)))
