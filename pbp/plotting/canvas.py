"""Making and saving figures, with users' text as typed, cut to fit, and in a font that has it.

There is no pyplot here, which would look for a display and keep global state.
"""

import io
import re
import textwrap
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Literal

from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from PIL import Image

from pbp.errors import InputError
from pbp.io.console import Console
from pbp.io.folder import replacing
from pbp.io.own_pictures import sign
from pbp.names import quote

DOTS_PER_INCH = 150
ANIMATION_DOTS_PER_INCH = 100
TITLE_CHARACTERS_PER_INCH = 9
NOTE_CHARACTERS_PER_INCH = 14
NOTE_LINE_HEIGHT, LEGEND_HEIGHT = 0.15, 0.35  # inches
PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "webp")
ANIMATION_FORMATS = ("gif", "webp", "png")
MOST_TITLE_LINES = 3
LONGEST_LABEL = 40
_SECOND_HALF = "\0"  # makes a wide character count twice


def new_figure(
    width: float,
    height: float,
    title: str,
    layout: Literal["constrained", "compressed"] = "constrained",
) -> Figure:
    """The title goes on top of a body of this size in inches."""
    lines = _wrap(title, int(width * TITLE_CHARACTERS_PER_INCH))
    figure = Figure((width, height + 0.25 * len(lines)), DOTS_PER_INCH, layout=layout)
    FigureCanvasAgg(figure)
    _show_as_typed(figure.suptitle(""), "\n".join(lines))
    return figure


def add_notes(figure: Figure, notes: Sequence[str]) -> None:
    """Small print, in a strip that is added below all that the figure has."""
    width, height = figure.get_size_inches()
    lines = [line for note in notes for line in _wrap(note, int(width * NOTE_CHARACTERS_PER_INCH))]
    if not lines:
        return
    strip = NOTE_LINE_HEIGHT * (len(lines) + 0.5)
    figure.set_size_inches(width, height + strip)
    share = strip / (height + strip)
    # The layout leaves no room for a legend that has an anchor of its own.
    heights = (legend.get_window_extent().height / figure.dpi for legend in figure.legends)
    reserved = share + sum(max(LEGEND_HEIGHT, each + 0.1) for each in heights) / (height + strip)
    layout = figure.get_layout_engine()
    assert isinstance(layout, ConstrainedLayoutEngine)
    layout.set(rect=(0, reserved, 1, 1 - reserved))
    for legend in figure.legends:
        legend.set_bbox_to_anchor((0, share, 1, 1 - share), figure.transFigure)
    text = figure.text(0.5, share / 2, "", ha="center", va="center", size=8, color="0.35")
    _show_as_typed(text, "\n".join(lines))


def save_picture(figure: Figure, path: Path, maker: str | None = None) -> None:
    """`maker` is for a name that pbp has chosen, under which it may replace the picture."""
    with _writing(path, PICTURE_FORMATS, maker) as (partial, kind):
        figure.savefig(partial, format=kind, dpi=DOTS_PER_INCH)


def save_animation(
    figures: Iterable[Figure], path: Path, frames_per_second: float, maker: str | None = None
) -> None:
    with _writing(path, ANIMATION_FORMATS, maker) as (partial, kind):
        first, *rest = (_frame(figure, kind) for figure in figures)
        milliseconds = round(1000 / frames_per_second)
        first.save(partial, kind, save_all=True, append_images=rest, duration=milliseconds, loop=0)


@contextmanager
def _writing(path: Path, formats: Sequence[str], maker: str | None) -> Iterator[tuple[Path, str]]:
    """Gives the file to write, and its format."""
    if (kind := path.suffix[1:].lower()) not in formats:
        raise InputError(f"{path} must end in one of {', '.join('.' + f for f in formats)}")
    with replacing(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one warning has named them all
        yield partial, kind
        if maker:
            sign(partial, path.name, maker)


def _frame(figure: Figure, kind: str) -> Image.Image:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=ANIMATION_DOTS_PER_INCH)
    frame = Image.open(buffer).convert("RGB")
    return frame.quantize(method=Image.Quantize.MAXCOVERAGE) if kind == "gif" else frame


def show_label(artist: Text, label: str) -> None:
    _show_as_typed(artist, _without_middle(_drawable(label), LONGEST_LABEL))


def _show_as_typed(artist: Text, text: str) -> None:
    artist.set(text=text, parse_math=False, usetex=False)
    font = font_manager.get_font(font_manager.findfont(artist.get_fontproperties()))
    if missing := frozenset(c for c in text if c != "\n" and not font.get_char_index(ord(c))):
        artist.set_fontfamily([*artist.get_fontfamily(), *_families_with(missing)])


@cache
def _families_with(characters: frozenset[str]) -> list[str]:
    """For Matplotlib to fall back on. Its own list lacks fonts installed after its first use."""
    known, fonts, families = font_manager.fontManager.ttflist, [], []
    for path in sorted({*(entry.fname for entry in known), *font_manager.findSystemFonts()}):
        with suppress(OSError, RuntimeError):
            font = FT2Font(path)
            found = {c for c in characters if font.get_char_index(ord(c))}
            if font.scalable and not re.search("Last ?Resort", font.family_name):  # it has boxes
                merit = (
                    len(found),
                    font.style_name in ("Regular", "Book"),
                    "Sans" in font.family_name,
                )
                fonts.append((merit, font.family_name, path, found))
    for _, family, path, found in sorted(fonts, reverse=True):
        if characters & found:
            # Listed as regular whatever its weight, or Matplotlib would complain of a near match.
            known.insert(0, font_manager.FontEntry(path, name=family, weight=400, size="scalable"))
            families.append(family)
            characters -= found
    if characters:
        Console(speaks=True, quiet=True).warn(
            f"the picture shows boxes for {quote(''.join(sorted(characters)))}, which no installed "
            "font has; install one, such as Noto Sans CJK for Chinese, Japanese and Korean (on "
            "Debian fonts-noto-cjk, and fonts-noto-core for other scripts), and plot again"
        )
    return families


def _wrap(title: str, width: int) -> list[str]:
    """A few lines. The middle of a longer title is left out, since its end gives the time."""
    text = _without_middle(_drawable(title), MOST_TITLE_LINES * width)
    spread = "".join(c + _SECOND_HALF * (unicodedata.east_asian_width(c) in "WF") for c in text)
    room = len(spread)
    while len(lines := textwrap.wrap(_without_middle(spread, room), width)) > MOST_TITLE_LINES:
        room -= 1 + width // 10
    return [line.replace(_SECOND_HALF, "") for line in lines]


def _drawable(text: str) -> str:
    """A folder's name may hold control characters, or bytes of no encoding."""
    return re.sub(r"[\0-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def _without_middle(text: str, length: int) -> str:
    if len(text) <= length:
        return text
    end = length // 3
    return f"{text[: length - end - 1]}…{text[len(text) - end :]}"
