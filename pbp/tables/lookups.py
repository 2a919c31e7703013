"""Which of a formula's calls of tables count at a point, and the error if one of them misses.

All branches of a formula are evaluated everywhere. A call does not count in the unused branch of
a `where`, after an `and` or an `or` that is already decided, or where it is multiplied by zero.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pbp.errors import InputError
from pbp.tables.table import Table, is_plain

T = TypeVar("T")


class TableMiss(InputError):
    """A point is outside a table, or in a cell with no data."""


class Lookup(NamedTuple):
    table: Table
    arguments: tuple[Any, ...]
    counts: Any = np.True_

    def misses(self) -> Any:
        return np.logical_and(self.counts, self.table.misses(*self.arguments))

    def require_hit(self, place: Mapping[str, Any]) -> None:
        """For numbers and arrays. `place` has the variables that the error gives."""
        if not np.any(missed := self.misses() & _applies.get()):
            return
        missed, *values = np.broadcast_arrays(missed, *self.arguments, *place.values())
        first = np.unravel_index(missed.argmax(), missed.shape)
        numbers, count = [float(each[first]) for each in values], len(self.arguments)
        named = ", ".join(f"{n} = {x:.9g}" for n, x in zip(place, numbers[count:], strict=True))
        cause = self.table.describe_miss(numbers[:count])
        raise TableMiss(f"tables.{self.table.name}: {named and f'at {named}, '}{cause}")


_recorded: ContextVar[list[Lookup] | None] = ContextVar("recorded", default=None)
_applies: ContextVar[Any] = ContextVar("applies", default=True)
_is_glancing = ContextVar("is_glancing", default=False)


@contextmanager
def _setting(variable: ContextVar[Any], value: T) -> Iterator[T]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def recording() -> AbstractContextManager[list[Lookup]]:
    """The lookups of the formulas in a block, which then raise no TableMiss."""
    return _setting(_recorded, [])


def only_where(applies: Any) -> Any:
    """For a block or a function whose results at the other points are of no account."""
    return _setting(_applies, applies)


def glancing() -> AbstractContextManager[bool]:
    """For samples of the whole domain, which would make a rank read all of a large table.

    In this block, a large table gives NaN for arrays.
    """
    return _setting(_is_glancing, True)


class Tracked(NDArrayOperatorsMixin):
    """A value with the lookups that it depends on, each under an identity of its call."""

    def __init__(self, value: Any, lookups: Mapping[object, Lookup] | None = None) -> None:
        self.value, self.lookups = value, lookups or {}

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *operands: Any) -> "Tracked":
        return applied(ufunc, *operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, __: Any) -> "Tracked":
        return applied(function, *operands)

    def settled(self, place: Mapping[str, Any]) -> Any:
        """The value. Only numbers and arrays can be checked at once."""
        recorded = _recorded.get()
        for lookup in self.lookups.values():
            if recorded is not None:
                recorded.append(lookup)
            elif all(map(is_plain, (lookup.counts, *lookup.arguments, *place.values()))):
                lookup.require_hit(place)
        return self.value


def _counts(function: Any, operands: Sequence[Tracked], number: int) -> Any:
    """Where the operand of this number bears on the result, or None for everywhere."""
    first = operands[0].value
    if function is np.where and number:
        return first if number == 1 else np.logical_not(first)
    if function in (np.logical_and, np.logical_or) and number:
        return first if function is np.logical_and else np.logical_not(first)
    if function is np.multiply and (number or not operands[1].lookups):
        return np.not_equal(operands[1 - number].value, 0.0)
    return None


def applied(function: Callable[..., Any], *given: Any) -> Tracked:
    operands = [x if isinstance(x, Tracked) else Tracked(x) for x in given]
    values, lookups = tuple(x.value for x in operands), dict[object, Lookup]()
    for number, operand in enumerate(operands):
        condition = _counts(function, operands, number) if operand.lookups else None
        for call, lookup in operand.lookups.items():
            counts = lookup.counts
            if condition is not None:
                counts = np.logical_and(counts, condition)
            if call in lookups:  # through a constant that is used twice
                counts = np.logical_or(counts, lookups[call].counts)
            lookups[call] = lookup._replace(counts=counts)
    if isinstance(function, Table):
        arrays = [x for x in values if isinstance(x, np.ndarray) and x.size > 1]
        if arrays and function.grid.is_large and _is_glancing.get():
            return Tracked(sum(arrays) * np.nan)
        if function.can_miss:
            lookups[object()] = Lookup(function, values)
    return Tracked(function(*values), lookups)
