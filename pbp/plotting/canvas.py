"""Figures without pyplot, which would look for a display and keep global state."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

from pbp.errors import InputError
from pbp.io.folder import replacing
from pbp.io.own_pictures import sign
from pbp.plotting.lettering import reporting_missing_glyphs, show_as_typed, wrap

DOTS_PER_INCH = 150
ANIMATION_DOTS_PER_INCH = 100
TITLE_CHARACTERS_PER_INCH = 9
NOTE_CHARACTERS_PER_INCH = 14
NOTE_LINE_HEIGHT, LEGEND_HEIGHT = 0.15, 0.35  # inches
PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "webp")
ANIMATION_FORMATS = ("gif", "webp", "png")


def new_figure(
    width: float,
    height: float,
    title: str,
    layout: Literal["constrained", "compressed"] = "constrained",
) -> Figure:
    """The title goes on top of a body of this size in inches."""
    lines = wrap(title, int(width * TITLE_CHARACTERS_PER_INCH))
    figure = Figure((width, height + 0.25 * len(lines)), DOTS_PER_INCH, layout=layout)
    FigureCanvasAgg(figure)
    show_as_typed(figure.suptitle(""), "\n".join(lines))
    return figure


def add_notes(figure: Figure, notes: Sequence[str]) -> None:
    """Small print, in a strip that is added below all that the figure has."""
    width, height = figure.get_size_inches()
    lines = [line for note in notes for line in wrap(note, int(width * NOTE_CHARACTERS_PER_INCH))]
    if not lines:
        return
    strip = NOTE_LINE_HEIGHT * (len(lines) + 0.5)
    figure.set_size_inches(width, height + strip)
    share = strip / (height + strip)
    # The layout leaves no room for a legend that has an anchor of its own.
    reserved = share + LEGEND_HEIGHT * bool(figure.legends) / (height + strip)
    layout = figure.get_layout_engine()
    assert isinstance(layout, ConstrainedLayoutEngine)
    layout.set(rect=(0, reserved, 1, 1 - reserved))
    for legend in figure.legends:
        legend.set_bbox_to_anchor((0, share, 1, 1 - share), figure.transFigure)
    text = figure.text(0.5, share / 2, "", ha="center", va="center", size=8, color="0.35")
    show_as_typed(text, "\n".join(lines))


def file_format(path: Path, formats: tuple[str, ...]) -> str:
    suffix = path.suffix[1:].lower()
    if suffix not in formats:
        raise InputError(f"{path} must end in one of {', '.join('.' + f for f in formats)}")
    return suffix


def save_picture(figure: Figure, path: Path, maker: str | None = None) -> None:
    """`maker` is for a name that pbp has chosen, under which it may replace the picture."""
    with replacing(path) as partial, reporting_missing_glyphs(path):
        figure.savefig(partial, format=file_format(path, PICTURE_FORMATS), dpi=DOTS_PER_INCH)
        if maker:
            sign(partial, path.name, maker)


def save_animation(
    figures: Iterable[Figure], path: Path, frames_per_second: float, maker: str | None = None
) -> None:
    kind = file_format(path, ANIMATION_FORMATS)
    with reporting_missing_glyphs(path):
        first, *rest = (_frame(figure, kind) for figure in figures)
    with replacing(path) as partial:
        milliseconds = round(1000 / frames_per_second)
        first.save(partial, kind, save_all=True, append_images=rest, duration=milliseconds, loop=0)
        if maker:
            sign(partial, path.name, maker)


def _frame(figure: Figure, kind: str) -> Image.Image:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=ANIMATION_DOTS_PER_INCH)
    frame = Image.open(buffer).convert("RGB")
    return frame.quantize(method=Image.Quantize.MAXCOVERAGE) if kind == "gif" else frame
