"""Users' text in a picture: as typed, of a length that fits, and in a font that has it."""

import re
import textwrap
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from pbp.io.console import Console
from pbp.names import quote

MOST_TITLE_LINES = 3
LONGEST_LABEL = 40
_MISSING_GLYPH = r"Glyph (\d+) .*missing from"
_SECOND_HALF = "\0"  # makes a wide character count twice


class _Font(NamedTuple):
    path: str
    family: str
    is_regular: bool
    characters: frozenset[str]


def wrap(title: str, width: int) -> list[str]:
    """A few lines. The middle of a longer title is left out, since its end gives the time."""
    text = _without_middle(_drawable(title), MOST_TITLE_LINES * width)
    spread = "".join(c + _SECOND_HALF * (unicodedata.east_asian_width(c) in "WF") for c in text)
    room = len(spread)
    while len(lines := textwrap.wrap(_without_middle(spread, room), width)) > MOST_TITLE_LINES:
        room -= 1 + width // 10
    return [line.replace(_SECOND_HALF, "") for line in lines]


def show_label(artist: Text, label: str) -> None:
    show_as_typed(artist, _without_middle(_drawable(label), LONGEST_LABEL))


def show_as_typed(artist: Text, text: str) -> None:
    artist.set(text=text, parse_math=False, usetex=False)
    font = font_manager.get_font(font_manager.findfont(artist.get_fontproperties()))
    if missing := frozenset(c for c in text if c != "\n" and not font.get_char_index(ord(c))):
        artist.set_fontfamily([*artist.get_fontfamily(), *_families_with(missing)])


@contextmanager
def reporting_missing_glyphs(picture: Path) -> Iterator[None]:
    """One warning that says what to do, in place of Matplotlib's for each character."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _MISSING_GLYPH)
        yield
    missing = ""
    for warning in caught:
        if glyph := re.match(_MISSING_GLYPH, str(warning.message)):
            missing += chr(int(glyph[1]))
        else:
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    if characters := "".join(dict.fromkeys(missing)):
        Console(speaks=True, quiet=True).warn(
            f"{picture.name} shows boxes for {quote(characters)}, which no installed font "
            "has; install one, such as Noto Sans CJK for Chinese, Japanese and Korean (on Debian "
            "fonts-noto-cjk, and fonts-noto-core for other scripts), and plot again"
        )


def _drawable(text: str) -> str:
    """A folder's name may hold control characters, or bytes of no encoding."""
    return re.sub(r"[\0-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def _without_middle(text: str, length: int) -> str:
    if len(text) <= length:
        return text
    end = length // 3
    return f"{text[: length - end - 1]}…{text[len(text) - end :]}"


@cache
def _families_with(characters: frozenset[str]) -> list[str]:
    """Few fonts that have as many of the characters as can be had, made known to Matplotlib."""
    fonts, families = list(_fonts_with_any(characters)), []

    def merit(font: _Font) -> tuple[int, bool, bool]:
        return len(font.characters & characters), font.is_regular, "Sans" in font.family

    while fonts := [font for font in fonts if font.characters & characters]:
        best = max(fonts, key=merit)
        # Listed as regular whatever its weight, or Matplotlib would complain of a near match.
        entry = font_manager.FontEntry(best.path, name=best.family, weight=400, size="scalable")
        font_manager.fontManager.ttflist.insert(0, entry)
        families.append(best.family)
        characters -= best.characters
    return families


def _fonts_with_any(characters: frozenset[str]) -> Iterator[_Font]:
    # Matplotlib's own list lacks the fonts that were installed after its first use.
    listed = (entry.fname for entry in font_manager.fontManager.ttflist)
    for path in sorted({*listed, *font_manager.findSystemFonts()}):
        try:
            font = FT2Font(path)
        except (OSError, RuntimeError):
            continue
        has_only_boxes = font.family_name.replace(" ", "").lstrip(".").startswith("LastResort")
        if font.scalable and not has_only_boxes:
            found = frozenset(c for c in characters if font.get_char_index(ord(c)))
            yield _Font(path, font.family_name, font.style_name in ("Regular", "Book"), found)
