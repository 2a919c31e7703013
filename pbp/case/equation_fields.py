"""Making an equation whose parameters may be fields of position."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pbp.equations.contract import Equation, field_names
from pbp.equations.parameters import Varying
from pbp.equations.user import blame_user
from pbp.errors import InputError
from pbp.inputs.constants import RESERVED_NAMES
from pbp.inputs.keys import CaseError
from pbp.inputs.places import values_at
from pbp.mesh.cells import Mesh

_SAMPLES = 1 << 12  # for the range of a field
_NUDGE = 1e-3


def instantiate(
    equation_class: type[Equation], mesh: Mesh, parameters: Mapping[str, Any]
) -> tuple[Equation, Equation]:
    """The equation, and one whose fields are numbers. `check` sees their least and greatest."""
    ranges = {name: _range_of(value, mesh) for name, value in parameters.items()}
    least, greatest = ({name: ends[end] for name, ends in ranges.items()} for end in (0, 1))
    somewhere = _checked(equation_class, mesh.dim, least)
    varying = {name: value for name, value in parameters.items() if _varies(value)}
    if not varying:
        return somewhere, somewhere
    equation = _checked(equation_class, mesh.dim, greatest)
    for name, field in varying.items():
        if name in (*RESERVED_NAMES, *field_names(equation)):
            cause = f"formulas already use this name, so rename it in {equation_class.__name__}"
            raise CaseError((name,), cause)
        # The samples may have missed where it varies, so values beside the least are tried too.
        for value in (greatest[name], *(_nudged(field, least[name], s) for s in (-1, 1))):
            _refuse_derived(somewhere, least, name, value)
    vars(equation).update(varying)
    return equation, somewhere


def _refuse_derived(equation: Equation, given: dict[str, Any], field: str, value: Any) -> None:
    """An attribute that changes with the field would hold its value at one place only."""
    try:
        other = _checked(type(equation), equation.dim, given | {field: value})
    except InputError:
        return
    for name, kept in vars(other).items():
        if name != field and _contents(kept) != _contents(vars(equation).get(name)):
            raise CaseError(
                (field,),
                f"varies with position, so {type(equation).__name__}.{name} cannot be worked out "
                "from it in advance: do that in the methods",
            )


def _contents(value: Any, depth: int = 4) -> Any:
    """The numbers and words in an attribute, in a form that can be compared."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, int | float | str):
        return repr(value)
    if isinstance(value, Mapping):
        value = list(value.values())
    elif cells := getattr(value, "__closure__", None):
        value = [cell.cell_contents for cell in cells]
    is_container = isinstance(value, list | tuple) and depth
    return [_contents(part, depth - 1) for part in value] if is_container else None


def _varies(value: Any) -> bool:
    return any(map(_varies, value)) if isinstance(value, tuple) else isinstance(value, Varying)


def _nudged(field: Any, value: Any, sign: int) -> Any:
    if isinstance(field, tuple):
        return tuple(_nudged(f, v, sign) for f, v in zip(field, value, strict=True))
    return value + sign * _NUDGE * (abs(value) or 1.0) if _varies(field) else value


def _range_of(value: Any, mesh: Mesh) -> tuple[Any, Any]:
    if isinstance(value, tuple):
        ranges = [_range_of(entry, mesh) for entry in value]
        return tuple(ends[0] for ends in ranges), tuple(ends[1] for ends in ranges)
    if not isinstance(value, Varying):
        return value, value
    count = round(_SAMPLES ** (1 / mesh.dim))
    shares = (np.arange(count) + 0.5) / count
    lines = [a + shares * (b - a) for a, b in zip(mesh.lower, mesh.upper, strict=True)]
    samples = np.empty(0)
    with suppress(CaseError):  # a saved case lacks its Python functions; a run tells of others
        samples = values_at(value, np.meshgrid(*lines))
    samples = samples[np.isfinite(samples)]
    return (float(samples.min()), float(samples.max())) if samples.size else (1.0, 1.0)


def _checked(equation_class: type[Equation], dim: int, parameters: dict[str, Any]) -> Equation:
    with blame_user(equation_class):
        try:
            return equation_class(dim, **parameters)
        except ValueError as error:
            name, _, cause = str(error).partition(" ")
            if name not in parameters:
                raise
    raise CaseError((name,), cause)
