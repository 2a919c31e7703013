"""Keys of the case file, and mistakes that belong to one."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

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


class Found(NamedTuple):
    """The deepest value on the way to a key."""

    value: Any
    #: Its key, as the tables spell it.
    path: Key
    #: The parts of the key that are not there.
    missing: Key


def is_index(part: str | int) -> bool:
    return re.fullmatch(r"[0-9]{1,9}", str(part)) is not None


def find_key(node: Any, key: Key, path: Key = ()) -> Found:
    """In tables as they were typed. A list of one entry needs no index."""
    if key and isinstance(node, Mapping) and (name := match(str(key[0]), node)) is not None:
        return find_key(node[name], key[1:], (*path, name))
    if key and isinstance(node, list):
        if is_index(key[0]) and (index := int(key[0])) < len(node):
            return find_key(node[index], key[1:], (*path, index))
        if not is_index(key[0]) and len(node) == 1:
            return find_key(node[0], key, (*path, 0))
    return Found(node, path, key)


def look_up(tables: Any, *key: str | int) -> Any:
    """The key's value in tables as they were typed, or None."""
    found = find_key(tables, key)
    return None if found.missing else found.value
