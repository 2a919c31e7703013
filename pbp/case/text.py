"""A case file as people really save it: finding it, decoding it and pointing into it."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from pbp import shipped
from pbp.errors import InputError
from pbp.inputs.keys import Key
from pbp.names import fold, match, quote, suggest

MAX_FILE_BYTES = 1_000_000
_MAX_KEY_DOTS = 20  # the TOML parser's time grows with the square of a key's parts
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|"(?:\\.|[^"\\\n])*+"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ALPHABETS = ["cp1251", "cp1253"]  # Cyrillic and Greek: capitals from 0xC0, small letters from 0xE0
_WINDOWS_CODE_PAGES = ["cp1252", "cp1250", *_ALPHABETS, "cp932", "gb18030", "cp949", "cp950"]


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


def read_text(path: Path) -> str:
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
        text = decode(data)
    except UnicodeError:
        raise InputError(f"{path} is not a text file in a known encoding; save as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " "))


def decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if 0 in data:  # UTF-16 without a mark: the upper byte of a Latin letter is zero
        return data.decode("utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    as_utf8 = data.decode("utf-8", errors="surrogateescape")
    stray = re.compile(r"[\udc80-\udcff]")
    if len(re.findall(r"[^\0-\x7f]", as_utf8)) > 2 * len(stray.findall(as_utf8)):
        # Mostly UTF-8, with some letters typed in a Western code page.
        return stray.sub(
            lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), as_utf8
        )
    return data.decode(_likely_code_page(data), errors="replace")


def _likely_code_page(data: bytes) -> str:
    """Keys and numbers are the same in every code page, so a wrong guess only garbles words."""
    if not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"  # accents among Latin letters
    from charset_normalizer import from_bytes

    # A few words are too few for statistics, so the shape of the bytes narrows the choice first.
    runs = re.findall(rb"[\x80-\xff]+", data)
    is_alphabet = all(re.fullmatch(rb"[\xc0-\xdf]?[\xe0-\xff]*", run) for run in runs)
    candidates = _ALPHABETS if is_alphabet else _WINDOWS_CODE_PAGES
    words = b" ".join(re.findall(rb"[\x80-\xff][^\r\n\"']*", data))
    guess = from_bytes(words, cp_isolation=candidates).best()
    return guess.encoding if guess else candidates[0]


def has_endless_key(toml: str) -> bool:
    code = _STRING_OR_COMMENT.sub("_", toml)
    return re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MAX_KEY_DOTS}}}", code) is not None


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    if has_endless_key(text):
        raise InputError(f"{origin}: a key has more than {_MAX_KEY_DOTS} parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{origin}: lists or tables are nested too deeply") from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]), len(lines)) if (found := re.match(r"line (\d+)", place)) else None
    if number is None and not place:
        raise InputError(f"{origin}: {cause}")
    line = lines[(number or len(lines)) - 1].strip(" \t")
    raise InputError(
        f"{origin}, line {number or len(lines)}: {_explain(cause, line)}: {quote(line)}"
    )


def _explain(cause: str, line: str) -> str:
    """The parser's complaint, or the typing habit behind it."""
    code = line.partition("#")[0]
    if re.search("overwrite|twice|Duplicate|redefine|immutable", cause):
        return "this key or table is repeated; keep one"
    habits = {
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
    known = (advice for pattern, advice in habits.items() if re.search(pattern, code[:200]))
    return next(known, cause[:1].lower() + cause[1:])


def format_toml(tables: dict[str, Any]) -> str:
    """With each list on one line, as people write a vector."""
    text = tomli_w.dumps(tables)
    for spread, joined in [("[\n    ", "["), (",\n    ", ", "), (",\n]", "]")]:
        text = text.replace(spread, joined)
    return text


def line_of(key: Key, text: str) -> int | None:
    """The last line that sets the key, or else the nearest table or list that holds it."""

    def parts(name: str) -> tuple[str, ...]:
        return tuple(fold(part.strip(" \t\"'")) for part in name.split(".", _MAX_KEY_DOTS))

    lines: dict[Key, int] = {}
    table: Key = ()
    counts: dict[Key, int] = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*+(\[\[?)([^\[\],=#]++)\]", line):
            table = parts(header[2])
            if header[1] == "[[":
                lines.setdefault(table, number)
                counts[table] = counts.get(table, -1) + 1
                table = (*table, counts[table])
            lines[table] = number
        elif assignment := re.match(r"([^=#]++)=", line):
            lines[(*table, *parts(assignment[1]))] = number
    wanted = tuple(fold(part) if isinstance(part, str) else part for part in key)
    prefixes = (wanted[:length] for length in range(len(wanted), 0, -1))
    return next((lines[prefix] for prefix in prefixes if prefix in lines), None)
