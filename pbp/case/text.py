"""A case's text as people really save it: finding it, decoding it and pointing into it."""

import os
import re
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli
import tomli_w

from pbp import shipped
from pbp.case.overrides import Changes, parse_override
from pbp.errors import InputError
from pbp.inputs.keys import Key, find_key
from pbp.names import match, quote, suggest
from pbp.plain_text import as_text

MAX_FILE_BYTES = 1_000_000
#: For a line that is no TOML.
_TYPING_HABITS = {
    r"^```": "remove this Markdown fence, which is no part of the case",
    r"=\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*$": "write a decimal point, not a comma",
    r"[“”‘’„]": 'write straight quotes ("), not curly ones',
    r"[^\S \t]|[\u200b\ufeff]": "there is an invisible character that is not a plain space",
    r"^[^\"']*[−–]": "write a plain minus sign (-)",
    r"\".*\\": "write / for \\ in a path, or use single quotes",
    r"^[^\"']*(?:(?<!\d)\.\d|\d\.(?!\d))": "a decimal point needs a digit on both sides",
    r"=\s*(?:True|False|TRUE|FALSE)\s*$": "write true or false in lower case",
    r"^[^\"']*=[^\"']*(?:[a-zA-Z]{2}|[*/^])[^\"']*$": "a name or a formula needs quotes",
}


@dataclass(frozen=True)
class CaseText:
    """A case before it is validated, which may run the file of its equation."""

    text: str
    #: What messages call it.
    origin: str
    name: str
    folder: Path = Path()
    changes: Changes = ()

    @classmethod
    def read(cls, source: str | os.PathLike[str], overrides: Sequence[str] = ()) -> "CaseText":
        path = find_case(source)
        changes = [parse_override(override) for override in overrides]
        return cls(_read_text(path), str(path), path.stem, path.parent, changes)


def find_case(source: str | os.PathLike[str]) -> Path:
    """A file, with or without its .toml, or else a shipped case of that name."""
    name = os.fspath(source)
    for candidate in (os.path.expanduser(name), f"{name}.toml"):
        if os.path.exists(candidate) and not os.path.isdir(candidate):
            return Path(candidate)
    cases = shipped.cases()
    if found := match(name, cases):
        return cases[found]
    what = "is a folder, not a case file" if os.path.isdir(name) else "is not a file"
    raise InputError(f"{name!r} {what}, nor a shipped case; {suggest(Path(name).stem, cases)}")


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file, not a case; a saved state goes after --restart")
    if not data.strip():
        raise InputError(f"{path} is empty; `pbp cases NAME` prints a case to start from")
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is too large for a case file: over {MAX_FILE_BYTES:,} bytes")
    try:
        return as_text(data)
    except UnicodeError:
        raise InputError(f"{path} is not a text file in a known encoding; save as UTF-8") from None


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    try:
        return tomli.loads(text)  # unlike tomllib, it refuses a key that would take it hours
    except RecursionError:
        raise InputError(
            f"{origin}: lists, tables or a key's parts are nested too deeply"
        ) from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
    if not place:
        raise InputError(f"{origin}: {cause}")
    lines = text.rstrip("\n").split("\n")
    number = min(int(at[1]), len(lines)) if (at := re.match(r"line (\d+)", place)) else len(lines)
    line = lines[number - 1].strip(" \t")
    raise InputError(f"{origin}, line {number}: {_explain(cause, line)}: {quote(line)}")


def _explain(cause: str, line: str) -> str:
    """The parser's complaint, or the typing habit behind it."""
    if re.search("overwrite|twice|Duplicate|redefine|immutable", cause):
        return "this key or table is repeated; keep one"
    code = line.partition("#")[0][:200]
    known = (advice for pattern, advice in _TYPING_HABITS.items() if re.search(pattern, code))
    return next(known, cause[:1].lower() + cause[1:])


def format_toml(tables: dict[str, Any]) -> str:
    """With each list on one line, as people write a vector."""
    text = tomli_w.dumps(tables)
    for spread, joined in [("[\n    ", "["), (",\n    ", ", "), (",\n]", "]")]:
        text = text.replace(spread, joined)
    return text


def line_of(key: Key, text: str) -> int:
    """The line that sets the key, or else the nearest table or list that holds it. 0 for none."""
    lines, wanted = text.split("\n"), find_key(tomli.loads(text), key).path
    starts = [number for number, line in enumerate(lines) if "=" in line or "[" in line]

    def is_set_within(count: int) -> bool:
        for end in starts[bisect_left(starts, count) :]:  # a value may go on for some lines
            with suppress(tomli.TOMLDecodeError):
                return find_key(tomli.loads("\n".join([*lines[:end], ""])), key).path == wanted
        return True

    return bisect_left(range(len(lines)), True, key=is_set_within)
