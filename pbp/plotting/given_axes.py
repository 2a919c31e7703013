"""Drawing one panel into a user's axes, on top of what earlier calls have drawn there."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from pbp.plotting.canvas import show_label
from pbp.plotting.panels import Panel, add_color_bar, draw_curve, draw_exact, draw_map
from pbp.plotting.samples import Sample
from pbp.plotting.scales import Scale
from pbp.plotting.views import axis_labels

COLOR_BAR_WIDTH = 0.045  # of the side of a square that is as large as the map
UNLISTED = "_exact"  # a legend passes over such a label


@dataclass(eq=False)
class _Curve:
    line: Line2D
    #: What may tell it from the others, beginning with its field.
    traits: tuple[str, ...]
    #: The label that we gave it. The user's own stays as it is.
    label: str | None


@dataclass
class _Drawn:
    """What pbp has put into the axes. They keep it, so that it lives as long as they do."""

    curves: list[_Curve] = field(default_factory=list)
    exact: list[Line2D] = field(default_factory=list)
    y_label: str = ""
    has_chosen_log: bool = False
    bar: Colorbar | None = None
    parts_of_map: list[Artist] = field(default_factory=list)

    @staticmethod
    def within(axes: Axes) -> "_Drawn":
        drawn: _Drawn = vars(axes).setdefault("_drawn_by_pbp", _Drawn())
        drawn.curves = [curve for curve in drawn.curves if curve.line in axes.lines]
        drawn.exact = [line for line in drawn.exact if line in axes.lines]
        return drawn


def add_curve(
    axes: Axes, panel: Panel, traits: Sequence[str], *, is_automatic: bool, has_limits: bool
) -> None:
    drawn, (sample,), scale = _Drawn.within(axes), panel.samples, panel.scale
    (axis,) = sample.view.axes
    _set_y_scale(axes, drawn, scale, is_automatic)
    if panel.exact and not any(_is_same(line, panel.exact) for line in drawn.exact):
        drawn.exact.append(draw_exact(axes, panel.exact, UNLISTED if drawn.exact else "exact"))
    our_label = panel.label if panel.given_label is None else None
    line = draw_curve(axes, panel, panel.label)
    drawn.curves.append(_Curve(line, (panel.label, *traits), our_label))
    _tell_apart(drawn.curves)
    span = sample.view.span(axis)
    line.sticky_edges.x[:] = span
    axes.update_datalim(list(zip(span, (scale.lower, scale.upper), strict=True)))
    axes.autoscale_view()
    if has_limits:
        axes.set_ylim(scale.lower, scale.upper)
    if not axes.get_xlabel():
        axes.set_xlabel(axis_labels(sample.view.mesh)[axis])
    if axes.get_ylabel() in ("", drawn.y_label):
        show_label(axes.yaxis.label, ", ".join(dict.fromkeys(c.traits[0] for c in drawn.curves)))
        drawn.y_label = axes.get_ylabel()


def _set_y_scale(axes: Axes, drawn: _Drawn, scale: Scale, is_automatic: bool) -> None:
    """Left to itself, it hides nothing that is there, and undoes no choice of the user's."""
    if not is_automatic or (scale.is_log and not axes.has_data()):
        axes.set_yscale("log" if scale.is_log else "linear")
        drawn.has_chosen_log = is_automatic
    elif drawn.has_chosen_log and scale.lower <= 0:
        axes.set_yscale("linear")
        drawn.has_chosen_log = False


def _is_same(line: Line2D, exact: Sample) -> bool:
    pairs = zip(line.get_data(), (exact.along, exact.values), strict=True)
    return all(np.allclose(old, new, rtol=1e-9, atol=0, equal_nan=True) for old, new in pairs)


def _tell_apart(curves: list[_Curve]) -> None:
    """Label each curve by the first traits in which the curves differ."""
    ours = [curve for curve in curves if curve.line.get_label() == curve.label]
    if not ours:
        return
    words: list[tuple[str, ...]] = [()] * len(ours)
    for column in zip(*(curve.traits for curve in ours), strict=True):
        longer = [(*so_far, trait) for so_far, trait in zip(words, column, strict=True)]
        if len(set(longer)) > len(set(words)):
            words = longer
    taken = [curve.line.get_label() for curve in curves if curve not in ours]
    for curve, traits in zip(ours, words, strict=True):
        # A legend would take the text between two dollars for a formula.
        label = ", ".join(filter(None, traits)).replace("$", r"\$") or curve.traits[0]
        curve.label = f"{label} ({taken.count(label) + 1})" if label in taken else label
        curve.line.set_label(curve.label)
        taken.append(label)


def add_map(axes: Axes, panel: Panel) -> None:
    drawn = _Drawn.within(axes)
    _remove_map(axes, drawn)
    (sample,) = panel.samples
    before = axes.get_children()
    image = draw_map(axes, sample, panel.scale, *panel.field_lines)
    for outline in panel.outlines:
        outline(axes)
    drawn.parts_of_map = [artist for artist in axes.get_children() if artist not in before]
    aspect = sample.view.drawn_aspect()
    width = COLOR_BAR_WIDTH / aspect**0.5
    if isinstance(axes.figure.figure.get_layout_engine(), ConstrainedLayoutEngine):
        beside = axes.inset_axes((1 + 0.7 * width, 0, width, 1))
        drawn.bar = add_color_bar(axes, image, panel, cax=beside)
    else:  # nothing would make room beside the axes, so the bar takes some of theirs
        room = axes.get_position(original=True).transformed(axes.figure.transSubfigure)
        share = min(1.0, 0.8 * room.width / aspect / room.height)
        slenderness = 1 / (width * aspect)
        drawn.bar = add_color_bar(axes, image, panel, ax=axes, shrink=share, aspect=slenderness)


def _remove_map(axes: Axes, drawn: _Drawn) -> None:
    """A new map takes the place of the last, whose bar may have outlived `axes.clear()`."""
    if drawn.bar is not None and drawn.bar.ax in (*axes.child_axes, *axes.figure.axes):
        image: Any = drawn.bar.mappable
        image.axes = axes  # to which the bar gives back its room
        drawn.bar.remove()
    for artist in set(drawn.parts_of_map).intersection(axes.get_children()):
        artist.remove()
