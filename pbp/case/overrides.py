"""Changing single keys of a case: `--set KEY=VALUE` and `Case.replace`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import tomli

from pbp.equations import BUILT_IN
from pbp.errors import InputError
from pbp.inputs.initial_from import FROM
from pbp.inputs.keys import CaseError, Key, dotted, find_key, is_index, look_up
from pbp.inputs.sections import KEY_HOMES
from pbp.mesh.cells import SIDES
from pbp.names import fold, match, quote, suggest
from pbp.solver.assembly import COMPONENT_SECTIONS

Changes = Sequence[tuple[Key, Any]]

_KEY_PART = (
    r"""(?:\[\s*(\d{1,9})\s*\]|\.\s*+(?:"([^"]*)"|'([^']*)'|([^.\[\]"']*[^.\[\]"'\s])))\s*"""
)
_LONGEST_KEY = 8
_REMOVAL_WORDS = ("none", "null")
# For these `none` reads as "off", which their defaults are not.
_ON_BY_DEFAULT = [
    ("mesh", "balance"),
    ("refinement", "adaptive"),
    ("scheme", "bound_limiter"),
    ("output", "snapshots"),
    ("output", "coefficients"),
    ("output", "checkpoint_minutes"),
    ("output", "history_every"),
]
_COMPONENT_KEYS = [(name, key) for name, owner in COMPONENT_SECTIONS.items() for key in owner.keys]
#: For the advice on a key that stands in the wrong section.
# A stray `steps` is more likely meant for [time] than for [diffusion].
_COMPONENT_HOMES = {key: name for name, key in _COMPONENT_KEYS if key != "steps"}
ALL_HOMES = KEY_HOMES | _COMPONENT_HOMES | {"scalars": "equation"}
#: The sections that a case may leave out.
OPTIONAL = (
    "title",
    "constants",
    "tables",
    "refinement",
    "scheme",
    "exact",
    *COMPONENT_SECTIONS,
    "output",
)
#: Keys that are sure to be spelt right, so that it is no mistake to remove one that is not set.
_FIXED_KEYS = [
    *((name,) for name in OPTIONAL),
    *((section, name) for name, section in KEY_HOMES.items()),
    *(("boundary", side) for side in ("default", "solid", *SIDES)),
    ("equation", "bounds"),
    ("equation", "scalars"),
    *_COMPONENT_KEYS,
]


@dataclass(frozen=True)
class _Removal:
    """`--set KEY=`, or `--set KEY=none`, where the word may yet prove to be a value."""

    word: str


def parse_key(text: str) -> Key:
    """boundary.x_lower[0].density, or boundary.x_lower.0.density."""
    rest, parts = "." + text.strip(), list[str | int]()
    while rest and len(parts) < _LONGEST_KEY and (part := re.match(_KEY_PART, rest)):
        parts.append(int(part[1]) if part[1] else part[2] or part[3] or part[4] or "")
        rest = rest[part.end() :]
    if rest:
        raise InputError(f"{quote(text)} is not a key such as mesh.cells or mesh.cells[0]")
    return tuple(parts)


def parse_override(text: str) -> tuple[Key, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as scheme.degree=3, not {quote(text)}")
    if fold(value) in ("", *_REMOVAL_WORDS):
        return parse_key(key), _Removal(value.strip())
    parsed = _parse_value(value.strip())
    is_bare_title = match(key, ["title"]) and not isinstance(parsed, str)  # such as [draft]
    return parse_key(key), value if is_bare_title else parsed


def _parse_value(text: str, in_list: bool = False) -> Any:
    try:
        table = tomli.loads(f"value = {text}")
    except (ValueError, RecursionError):
        table = {}
    if list(table) == ["value"]:
        return table["value"]
    if not in_list and text.startswith("[") and text.endswith("]"):
        # The shell takes the quotes from ["sin(x)", 0].
        return [_parse_value(entry.strip(), in_list=True) for entry in _entries(text[1:-1])]
    return text


def _entries(text: str) -> list[str]:
    """Split at the commas outside parentheses."""
    entries, depth, start = [], 0, 0
    for mark in re.finditer(r"[(),]", text):
        depth += {"(": 1, ")": -1, ",": 0}[mark[0]]
        if mark[0] == "," and depth == 0:
            entries.append(text[start : mark.start()])
            start = mark.end()
    return [*entries, text[start:]]


def with_changes(tables: dict[str, Any], changes: Changes) -> dict[str, Any]:
    for key, value in changes:
        tables = _with_value(tables, key, value)
    return tables


def _with_value(tables: Mapping[str, Any], key: Key, value: Any) -> Any:
    """A copy of the tables with the key set, or removed if the value is None."""
    if _folded(key) == ("initial", FROM) and not isinstance(value, _Removal | None):
        return _set(tables, key[:1], {FROM: value})  # in place of the variables' formulas
    if _folded(key) == ("output", "snapshots") and not isinstance(value, _Removal | None):
        tables = _with_value(tables, ("output", "times"), _Removal(""))  # or they would prevail
    if _folded(key)[:1] == ("tables",) and isinstance(file := look_up(tables, *key[:2]), str):
        tables = _set(tables, key[:2], {"file": file})  # so that its other keys can be set
    if isinstance(value, _Removal):
        is_word = value.word and _is_value(value.word, key, tables)
        value = value.word if is_word else None
    if value is None and find_key(tables, key).missing:
        _refuse_misspelt_removal(tables, key)
        return tables
    return _set(tables, key, value)


def _folded(key: Key) -> tuple[str, ...]:
    return tuple(fold(str(part)) for part in key)


def _is_value(word: str, key: Key, tables: Mapping[str, Any]) -> bool:
    """Whether `none` or `null` can be meant as the key's value."""
    constants = look_up(tables, "constants")
    if isinstance(constants, Mapping) and fold(word) in map(fold, constants):
        return True
    match _folded(key):
        case ("title",) | ("scheme", "shock_limiter"):
            return True
        case ("equation", name) if name != "bounds":  # a user's parameter may be text
            system = look_up(tables, "equation", "system")
            return not (isinstance(system, str) and match(system, BUILT_IN))
    return _folded(key) in _ON_BY_DEFAULT and fold(word) == "none"


def _refuse_misspelt_removal(tables: Mapping[str, Any], key: Key) -> None:
    """For a key that is not set."""
    if _folded(key) in _FIXED_KEYS:
        return
    holder, _, missing = find_key(tables, key)
    if isinstance(holder, list):
        cause = "cannot be removed, since the case has no such entry; lists count from 0"
        raise CaseError(key, cause)
    found = len(key) - len(missing)
    fixed = [each[-1] for each in _FIXED_KEYS if each[:-1] == _folded(key[:found])]
    known = dict.fromkeys([*(holder if isinstance(holder, Mapping) else ()), *fixed])
    if len(missing) > 1 and match(str(missing[0]), known):  # a whole section is left out
        known = dict.fromkeys(each[-1] for each in _FIXED_KEYS if each[:-1] == _folded(key[:-1]))
        missing = missing[1:]
    advice = f"; {suggest(str(missing[0]), known)}" if known else ""
    raise CaseError(key, f"cannot be removed, since the case does not set it{advice}")


def _set(node: Any, key: Key, value: Any, depth: int = 0) -> Any:
    if depth == len(key):
        return value
    part, parent = key[depth], dotted(key[:depth])
    if isinstance(node, Mapping) and isinstance(part, str):
        name = match(part, node) or part
        changed = {**node, name: _set(node.get(name, {}), key, value, depth + 1)}
        return {name: entry for name, entry in changed.items() if entry is not None}
    if not isinstance(node, list):
        raise CaseError(key, f"cannot be set, since {parent} has no such part; set it as a whole")
    if isinstance(part, str) and not is_index(part):
        if len(node) == 1:
            return [_set(node[0], key, value, depth)]
        raise CaseError(key, f"{parent} is a list; say which entry, as in {parent}[0]")
    index = int(part)
    if index >= len(node):
        raise CaseError(key, f"{parent} has no entry {index}: it has {len(node)}, counted from 0")
    entries = [*node[:index], _set(node[index], key, value, depth + 1), *node[index + 1 :]]
    return [entry for entry in entries if entry is not None]
