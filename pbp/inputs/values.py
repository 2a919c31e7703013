"""The kinds of value in a case, as pydantic types that also take formulas and loose spelling."""

from collections.abc import Collection
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, TypeAdapter, ValidationError, ValidationInfo

from pbp.errors import InputError
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, reading
from pbp.names import match, quote, suggest

T = TypeVar("T")
_LARGEST_COUNT = 2**53


def real(value: Any, info: ValidationInfo) -> float:
    assert isinstance(info.context, Scope)
    with reading(*filter(None, [info.field_name])):
        return info.context.number(value)


def _count(value: Any, info: ValidationInfo) -> int:
    number = real(value, info)
    if abs(number) > _LARGEST_COUNT:
        raise InputError(f"{number:g} is too large")
    if abs(number - round(number)) > 1e-14 * abs(number):  # 0.3 / 0.1 is a count too
        raise InputError(f"must be a whole number, not {number!r}")
    return round(number)


def as_list(value: Any) -> list[Any]:
    """A single value stands for a list of one, as is natural in one dimension."""
    return list(value) if isinstance(value, list | tuple) else [value]


def choose(value: Any, choices: Collection[str]) -> str:
    choice = match(value, choices) if isinstance(value, str) else None
    if choice is None:
        typed = value if isinstance(value, str) else ""
        raise InputError(f"unknown name {quote(value)}; {suggest(typed, choices)}")
    return choice


def one_of(*choices: str) -> BeforeValidator:
    return BeforeValidator(lambda value: choose(value, choices))


Real = Annotated[float, BeforeValidator(real)]
Count = Annotated[int, BeforeValidator(_count)]
Reals = Annotated[tuple[Real, ...], BeforeValidator(as_list)]


def check_length(entries: Collection[Any], dim: int, each: str = "axis") -> None:
    if len(entries) != dim:
        hint = " (a decimal comma splits a number: write a point)" if len(entries) > dim else ""
        expected = "1 entry" if dim == 1 else f"{dim} entries"
        raise InputError(f"needs {expected}, one per {each}, not {len(entries)}{hint}")


def validate(kind: type[T], value: Any, scope: Scope) -> T:
    """The value as that type; the first mistake in it is raised with its key."""
    try:
        return TypeAdapter(kind).validate_python(value, context=scope)
    except ValidationError as failure:
        error = failure.errors()[0]
    key, raised = error["loc"], error.get("ctx", {}).get("error")
    if isinstance(raised, CaseError):
        raise CaseError((*key, *raised.key), raised.cause)
    if raised is not None:
        raise CaseError(key, str(raised))
    if error["type"] == "missing":
        raise CaseError(key, "is missing")
    cause = error["msg"].replace("Input should", "must").split(",")[0]
    raise CaseError(key, f"{cause}, not {quote(error['input'])}")
