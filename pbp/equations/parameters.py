"""An equation's real parameters and fields of position, and copies of it with other values."""

import copy
import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Annotated, Any, NamedTuple, NoReturn

import numpy as np

from pbp.equations.contract import Equation, Value, flow_of

#: The type of a parameter that a case may give as a formula of position.
Field = Annotated[Any, "a formula of position"]


class Entry(NamedTuple):
    """A parameter, or one component of it."""

    name: str
    component: int | None = None


class MisplacedFieldError(TypeError):
    """A method read a field where it has no value."""


class Varying(np.lib.mixins.NDArrayOperatorsMixin):
    """A function of position. In an equation it stands for a field that has no value yet."""

    def __init__(
        self,
        key: str,
        given: str,
        variables: frozenset[str],
        function: Callable[[Sequence[Value]], Value],
        is_formula: bool,
    ) -> None:
        self.key, self.given, self.variables = key, given, variables
        self.at, self.is_formula = function, is_formula

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise MisplacedFieldError(
            f"{self.key} varies with position, so it cannot be read here: a state's variables, "
            "magnitudes and characteristics must mean the same everywhere"
        )

    __array_ufunc__ = __array_function__ = __float__ = __bool__ = _refuse


class DerivedNumber:
    """A property that kernels read as they read a parameter, rather than work it out per batch."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self._function = function

    def __get__(self, equation: Equation | None, owner: type) -> Any:
        return self if equation is None else self._function(equation)


def field_kinds(equation_class: type[Equation]) -> dict[str, type]:
    """The parameters that are fields: `float` for one field, `tuple` for one per entry."""
    hints = typing.get_type_hints(equation_class, include_extras=True)
    return {
        name: float if hint == Field else tuple
        for name, hint in hints.items()
        if hint == Field
        or (typing.get_origin(hint) in (tuple, list) and Field in typing.get_args(hint)[:1])
    }


def entries(equation: Equation, kind: type) -> dict[Entry, Any]:
    """The equation's own values of that kind, such as `float` or `Varying`."""
    found = {}
    for name, value in vars(flow_of(equation)).items():
        parts = enumerate(value) if type(value) is tuple else [(None, value)]
        found.update({Entry(name, n): part for n, part in parts if isinstance(part, kind)})
    return found


def real_numbers(flow: Equation) -> dict[Entry, float]:
    """Its real parameters, and each `DerivedNumber`."""
    derived = inspect.getmembers(type(flow), lambda member: isinstance(member, DerivedNumber))
    return entries(flow, float) | {Entry(name): float(getattr(flow, name)) for name, _ in derived}


def with_values(equation: Equation, values: Mapping[Entry, Value]) -> Any:
    if not values:
        return equation
    changed = copy.copy(equation)
    attributes = vars(changed)
    if flow_of(equation) is not equation:
        attributes["flow"] = with_values(flow_of(equation), values)
        return changed
    for (name, component), value in values.items():
        if component is not None:
            value = (*attributes[name][:component], value, *attributes[name][component + 1 :])
        attributes[name] = value
    return changed


def with_unit_fields(equation: Equation) -> Any:
    """The flow with 1 for each field that varies, so that its methods can be tried."""
    flow = flow_of(equation)
    return with_values(flow, dict.fromkeys(entries(flow, Varying), 1.0))


def field_slopes(equation: Equation, slopes: Mapping[Entry, Value]) -> SimpleNamespace:
    """The derivative of every field by its name, given those of the fields that vary."""
    return SimpleNamespace(
        **{
            name: slopes.get(Entry(name), 0.0)
            if kind is float
            else tuple(slopes.get(Entry(name, n), 0.0) for n in range(len(getattr(equation, name))))
            for name, kind in field_kinds(type(equation)).items()
        }
    )


def located(equation: Equation, coords: Sequence[Value]) -> Any:
    """The equation with its fields' values at these points."""
    fields = entries(equation, Varying).items()
    return with_values(equation, {entry: field.at(coords) for entry, field in fields})
