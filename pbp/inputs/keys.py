"""Keys of the case file, and mistakes that belong to one."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pbp.errors import InputError
from pbp.names import fold, match, quote, suggest

Key = tuple[str | int, ...]
_current_key: ContextVar[Key] = ContextVar("current_key", default=())


def dotted(key: Key) -> str:
    text = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)[1:]
    return text if text.isprintable() and len(text) < 200 else quote(text)


class CaseError(InputError):
    """A mistake in the value of a key."""

    def __init__(self, key: Key, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.cause}"


def current_key() -> Key:
    """The key whose value is being read."""
    return _current_key.get()


@contextmanager
def reading(*key: str | int) -> Iterator[None]:
    """Go deeper into the case for the length of a block."""
    token = _current_key.set((*current_key(), *key))
    try:
        yield
    finally:
        _current_key.reset(token)


@contextmanager
def under(*key: str | int) -> Iterator[None]:
    """Attribute the InputErrors of a block to a key, ahead of any key that they already have."""
    try:
        with reading(*key):
            yield
    except CaseError as error:
        raise CaseError((*key, *error.key), error.cause) from None
    except InputError as error:
        raise CaseError(key, str(error)) from None


def as_table(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"expected a table of keys, not {quote(value)}")
    return value


def known_keys(
    table: Any, known: Collection[str], homes: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """The table with each key in its proper spelling. `homes` has the sections of other keys."""
    result: dict[str, Any] = {}
    for typed, value in as_table(table).items():
        name = match(typed, known)
        if name is None:
            home = homes and homes.get(fold(typed))
            advice = f"it belongs in [{home}]" if home else suggest(typed, known)
            raise CaseError((typed,), f"unknown key; {advice}")
        if name in result:
            raise CaseError((typed,), f"repeats the key {name!r} in another spelling; keep one")
        result[name] = value
    return result
