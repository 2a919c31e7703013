"""Laying out and drawing the panels of one state: curves along a line, or maps of planes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import Any, Final

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from pbp.plotting.canvas import LEGEND_HEIGHT, new_figure, show_label
from pbp.plotting.field_lines import LINES_LAYER, Overlay
from pbp.plotting.samples import Sample, describe_cut
from pbp.plotting.scales import Scale
from pbp.plotting.views import axis_labels

MARKED_CELLS = 120  # up to this many, each cell average on a line gets a dot
MAP_AREA = 28.0  # square inches, of a map on its own
MAPS_WIDTH, WIDTH_OF_MANY_MAPS = 11.0, 14.0  # inches, at most, of the maps in a row
LONGEST_SINGLE_COLUMN = 4
SCREEN_ASPECT = 1.6
MAP_MARGINS = (0.8, 0.7)  # inches for ticks and labels, beside and below a map
COLOR_BAR_WIDTH = 1.2
LEGEND_PLACE: Final = "outside lower center"
LEGEND_COLUMNS = 4
SOLID_COLOR, BED_COLOR, WATER_COLOR = "0.7", "tan", "lightblue"


@dataclass
class Panel:
    """One field, on one or more views that share a scale."""

    name: str
    label: str
    samples: Sequence[Sample]
    #: The user's name for the curve or the colour bar. As any of Matplotlib's, it may be a formula.
    given_label: str | None = None
    #: On a line: the exact solution, where it crosses solids, and the ground under water.
    exact: Sample | None = None
    solids: Sequence[Sequence[float]] = ()
    bed: Sample | None = None
    #: On maps: none, or those of each sample.
    field_lines: Sequence[Overlay | None] = ()
    #: None, or the levels of the mesh in each sample.
    outlines: Sequence[Overlay] = ()
    #: It is set once all frames have been sampled.
    scale: Scale = field(init=False)


def line_figure(title: str, panels: Sequence[Panel], kind: str) -> Figure:
    """One curve per field, in columns. `kind` names the curves in the legend."""
    columns = 1 if len(panels) <= LONGEST_SINGLE_COLUMN else round(math.sqrt(0.7 * len(panels)))
    rows = math.ceil(len(panels) / columns)
    width, height = (8, 2.2 + 1.9 * rows) if columns == 1 else (1.6 + 3.4 * columns, 1 + 2.1 * rows)
    figure = new_figure(width, height, title)
    (line,) = panels[0].samples
    (axis,) = line.view.axes
    for place, panel in enumerate(panels):
        first = figure.axes[0] if place else None
        axes = figure.add_subplot(rows, columns, place + 1, sharex=first)
        _draw_chart(axes, panel, kind)
        if place < columns:
            axes.set_title(describe_cut(line), fontsize="medium")
        if place < len(panels) - columns:
            axes.tick_params(labelbottom=False)
        else:
            axes.set_xlabel(axis_labels(line.view.mesh)[axis])
    figure.axes[0].set_xlim(line.view.span(axis))
    listed = [axes for axes, panel in zip(figure.axes, panels, strict=True) if panel.exact]
    if listed or panels[0].given_label or panels[0].outlines:
        entries = (listed or figure.axes)[0].get_legend_handles_labels()
        figure.legend(*entries, loc=LEGEND_PLACE, ncols=LEGEND_COLUMNS)
    return figure


def draw_exact(axes: Axes, exact: Sample, label: str) -> Line2D:
    return axes.plot(exact.along, exact.values, "k", lw=0.8, label=label)[0]


def draw_curve(axes: Axes, panel: Panel, label: str) -> Line2D:
    (line,) = panel.samples
    is_marked = line.are_averages and len(line.values) <= MARKED_CELLS
    for outline in panel.outlines:
        outline(axes)
    for lower, upper in panel.solids:
        axes.axvspan(lower, upper, color=SOLID_COLOR, lw=0)
    style = ".-" if is_marked and not panel.bed else "-"
    label = label if panel.given_label is None else panel.given_label
    return axes.plot(line.along, line.values, style, lw=1.2, label=label)[0]


def _draw_chart(axes: Axes, panel: Panel, kind: str) -> None:
    (line,), scale = panel.samples, panel.scale
    if panel.exact:
        draw_exact(axes, panel.exact, "exact")
    draw_curve(axes, panel, kind)
    axes.set_yscale("log" if scale.is_log else "linear")
    show_label(axes.yaxis.label, panel.label)
    scale.mark(axes.yaxis)
    # Autoscaling to these two points leaves the usual margin, on either kind of scale.
    axes.dataLim.intervaly = scale.lower, scale.upper
    axes.autoscale_view(scalex=False)
    axes.grid(alpha=0.3)
    axes.set_ylim(axes.get_ylim())  # which the shading must not widen
    if panel.bed:
        positions, ground = line.along, panel.bed.values
        axes.fill_between(positions, ground, line.values, color=WATER_COLOR, lw=0)
        # Over the curve, so that dry land shows no water.
        axes.fill_between(positions, axes.get_ylim()[0], ground, color=BED_COLOR, lw=2, zorder=3)


def map_figure(title: str, panels: Sequence[Panel]) -> Figure:
    """A map per field and plane, with a colour bar per field."""
    aspects = [sample.view.drawn_aspect() for sample in panels[0].samples]
    has_heading = bool(panels[0].samples[0].view.cut_offsets)

    def size_of_panel(columns: int) -> tuple[float, float, float]:
        """Its width and height, and the height of its maps."""
        area = MAP_AREA / math.sqrt(len(panels) * len(aspects))
        widest = MAPS_WIDTH if len(panels) <= LONGEST_SINGLE_COLUMN else WIDTH_OF_MANY_MAPS
        map_height = min(math.sqrt(area / max(aspects)), widest / (columns * sum(aspects)), 7)
        width = map_height * sum(aspects) + len(aspects) * MAP_MARGINS[0] + COLOR_BAR_WIDTH
        return width, map_height + MAP_MARGINS[1] + 0.25 * has_heading, map_height

    def awkwardness(columns: int) -> float:
        """Of a figure that is unlike a screen, or has gaps."""
        rows, (width, height, _) = math.ceil(len(panels) / columns), size_of_panel(columns)
        misfit = abs(math.log(columns * width / (rows * height) / SCREEN_ASPECT))
        return misfit + 4 * (1 - len(panels) / (rows * columns))

    is_stacked = len(panels) <= 3 and sum(aspects) >= 1.4
    columns = 1 if is_stacked else min(range(1, len(panels) + 1), key=awkwardness)
    rows = math.ceil(len(panels) / columns)
    width, height, map_height = size_of_panel(columns)
    height = rows * height + LEGEND_HEIGHT * bool(panels[0].outlines)
    figure = new_figure(max(5, columns * width), height, title, "compressed")
    if columns > 1 and isinstance(layout := figure.get_layout_engine(), ConstrainedLayoutEngine):
        layout.set(w_pad=0.12)  # or a colour bar's label would seem to belong to the next map
    grid = figure.subplots(
        rows, columns * len(aspects), squeeze=False, width_ratios=aspects * columns
    ).reshape(-1, len(aspects))
    for group, panel in zip(grid, panels, strict=False):
        for axes, sample, lines in zip_longest(group, panel.samples, panel.field_lines):
            image = draw_map(axes, sample, panel.scale, lines)
            axes.set_title(describe_cut(sample), fontsize="medium")
        for axes, outline in zip(group, panel.outlines, strict=False):
            outline(axes)
        inch = 1 / (map_height * aspects[-1])  # as a share of the last map's width
        beside = group[-1].inset_axes((1 + 0.12 * inch, 0, 0.16 * inch, 1))
        add_color_bar(group[-1], image, panel, cax=beside)
    for unused in grid[len(panels) :].flat:
        unused.remove()
    if panels[0].outlines:
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc=LEGEND_PLACE, ncols=LEGEND_COLUMNS)
    return figure


def add_color_bar(axes: Axes, image: AxesImage, panel: Panel, **place: Any) -> Colorbar:
    below, above = panel.scale.overflows
    arrows = ("neither", "min", "max", "both")[below + 2 * above]
    bar = axes.figure.colorbar(image, extend=arrows, **place)
    if panel.given_label is None:
        show_label(bar.ax.yaxis.label, panel.label)
    else:
        bar.set_label(panel.given_label)
    panel.scale.mark(bar.ax.yaxis)
    return bar


def draw_map(axes: Axes, sample: Sample, scale: Scale, lines: Overlay | None = None) -> AxesImage:
    view, values = sample.view, sample.values.T
    across, up = view.axes
    extent = (*view.span(across), *view.span(up))
    show = partial(axes.imshow, origin="lower", extent=extent, aspect="auto")
    colors = matplotlib.colormaps[scale.colormap].with_extremes(bad=SOLID_COLOR)
    image = show(values, colors, scale.norm())
    axes.set_box_aspect(1 / view.drawn_aspect())
    labels = axis_labels(view.mesh)
    axes.set(xlabel=axes.get_xlabel() or labels[across], ylabel=axes.get_ylabel() or labels[up])
    if lines:
        axes.set_autoscale_on(False)
        lines(axes)
        if np.isnan(values).any():  # once more: a contour or a streamline may span a thin solid
            solid, grey = np.where(np.isnan(values), 0.0, np.nan), ListedColormap([SOLID_COLOR])
            show(solid, grey, interpolation="nearest", zorder=LINES_LAYER + 0.1)
    return image
