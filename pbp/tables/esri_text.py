"""The check of an ESRI ASCII grid. GDAL reads a slip as some number, and shifts all after a gap."""

import codecs
import re
from pathlib import Path

from pbp.errors import InputError
from pbp.names import quote

#: Text has no windows, so every rank passes over all of it.
MOST_BYTES = 2**28
_DEFAULT_MARKER = -9999.0
_NUMBER = rb"(?:[-+]?+(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eE][-+]?+\d++)?+|nan|NaN)"
_NUMBERS = re.compile(rb"\s*+(?:" + _NUMBER + rb"(?:\s++|$))*+")
_HEADERS = [
    {"ncols", "nrows", f"xll{place}", f"yll{place}", *sizes}
    for place in ("corner", "center")
    for sizes in (["cellsize"], ["dx", "dy"])
]
_KEYS = {"nodata_value"}.union(*_HEADERS)


def check_esri_grid(path: Path) -> float | None:
    """The marker of no data that the format implies, if the header names none."""
    if path.stat().st_size > MOST_BYTES:
        raise InputError(
            f"an ESRI ASCII grid may have at most {MOST_BYTES:,} bytes; make a GeoTIFF of it with "
            "gdal_translate"
        )
    header, count, mark = dict[str, bytes](), 0, b""
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            words = line.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a").split()
            key = words[0].decode("ascii", "replace").lower() if words else ""
            if not count and key in _KEYS - header.keys() and len(words) == 2:
                header[key] = words.pop()
                _require_numbers(header[key], number)
                if line[:1].isspace():
                    raise InputError(f"line {number} is indented, which the header must not be")
                continue
            if not count and key == "nan" and not re.match(rb"\s|... ", line):
                raise InputError(f"line {number} begins with nan, which a space must follow")
            _require_numbers(text := b" ".join(words), number)
            count += len(words)
            mark = mark or (b"." if b"." in text else b"," if b"," in text else b"")
            if mark and (b"," if mark == b"." else b".") in text:
                raise InputError(f"line {number} mixes decimal points and commas")
    if header.keys() - {"nodata_value"} not in _HEADERS:
        raise InputError(
            "its header needs ncols, nrows, xllcorner and yllcorner (or both with center), and "
            f"cellsize, but has {', '.join(header)}"
        )
    columns, rows = (header[key].decode() for key in ("ncols", "nrows"))
    if (
        not (columns + rows).isdigit()
        or len(columns + rows) > 40
        or int(columns) * int(rows) != count
    ):
        raise InputError(f"it has {count:,} values, but its header gives {columns} x {rows} cells")
    return None if "nodata_value" in header else _DEFAULT_MARKER


def _require_numbers(text: bytes, line: int) -> None:
    numbers = _NUMBERS.match(text)
    if numbers and (rest := text[numbers.end() :]):
        word = rest.split()[0].decode("utf-8", "replace")
        advice = "; write nan" if "nan" in word.lower() else ""
        raise InputError(f"line {line} has {quote(word)}, which is no number{advice}")
