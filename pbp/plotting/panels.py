"""Laying out and drawing the panels of one state: curves along a line, or maps of planes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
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

from pbp.plotting.canvas import new_figure
from pbp.plotting.lettering import show_label
from pbp.plotting.overlay import LINES_LAYER, FieldLines, draw_field_lines
from pbp.plotting.sampling import Sample, describe_cut
from pbp.plotting.scales import Scale
from pbp.plotting.view import axis_labels

MARKED_CELLS = 120  # up to this many, each cell average on a line gets a dot
MAP_AREA = 28.0  # square inches, of a map on its own
MAPS_WIDTH, WIDTH_OF_MANY_MAPS = 11.0, 14.0  # inches, at most, of the maps in a row
LONGEST_SINGLE_COLUMN = 4
SCREEN_ASPECT = 1.6
MAP_MARGINS = (0.8, 0.7)  # inches for ticks and labels, beside and below a map
COLOR_BAR_WIDTH = 1.2
LEGEND_PLACE: Final = "outside lower center"
SOLID_COLOR, BED_COLOR, WATER_COLOR = "0.7", "tan", "lightblue"


@dataclass(frozen=True)
class Panel:
    """One field, on one or more views that share a scale."""

    field: str
    label: str
    samples: Sequence[Sample]
    exact: Sample | None = None
    #: On a line: where it crosses solids, and the ground under a surface of water.
    solids: Sequence[Sequence[float]] = ()
    bed: Sample | None = None
    #: On maps: none, or those of each sample.
    field_lines: Sequence[FieldLines] = ()
    #: The user's name for the curve or the colour bar. As any of Matplotlib's, it may be a formula.
    given_label: str | None = None


def line_figure(title: str, panels: Sequence[Panel], scales: Sequence[Scale], kind: str) -> Figure:
    """One curve per field, in columns. `kind` names the curves in the legend."""
    columns = 1 if len(panels) <= LONGEST_SINGLE_COLUMN else round(math.sqrt(0.7 * len(panels)))
    rows = math.ceil(len(panels) / columns)
    width, height = (8, 2.2 + 1.9 * rows) if columns == 1 else (1.6 + 3.4 * columns, 1 + 2.1 * rows)
    figure = new_figure(width, height, title)
    (line,) = panels[0].samples
    (axis,) = line.view.axes
    for place, (panel, scale) in enumerate(zip(panels, scales, strict=True)):
        first = figure.axes[0] if place else None
        axes = figure.add_subplot(rows, columns, place + 1, sharex=first)
        _draw_curves(axes, panel, scale, kind)
        if place < columns:
            axes.set_title(describe_cut(line), fontsize="medium")
        if place < len(panels) - columns:
            axes.tick_params(labelbottom=False)
        else:
            axes.set_xlabel(axis_labels(line.view.mesh)[axis])
    figure.axes[0].set_xlim(line.view.span(axis))
    listed = [axes for axes, panel in zip(figure.axes, panels, strict=True) if panel.exact]
    if listed or panels[0].given_label:
        entries = (listed or figure.axes)[0].get_legend_handles_labels()
        figure.legend(*entries, loc=LEGEND_PLACE, ncols=2)
    return figure


def draw_exact(axes: Axes, exact: Sample, label: str) -> Line2D:
    (axis,) = exact.view.axes
    return axes.plot(exact.positions[axis], exact.values, "k", lw=0.8, label=label)[0]


def draw_curve(axes: Axes, panel: Panel, label: str) -> Line2D:
    (line,) = panel.samples
    (axis,) = line.view.axes
    is_marked = len(line.values) == len(line.view.cells(axis)) <= MARKED_CELLS and not panel.bed
    style = ".-" if is_marked else "-"
    label = label if panel.given_label is None else panel.given_label
    return axes.plot(line.positions[axis], line.values, style, lw=1.2, label=label)[0]


def _draw_curves(axes: Axes, panel: Panel, scale: Scale, kind: str) -> None:
    (line,) = panel.samples
    (axis,) = line.view.axes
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
    for lower, upper in panel.solids:
        axes.axvspan(lower, upper, color=SOLID_COLOR, lw=0)
    if panel.bed:
        positions, ground = line.positions[axis], panel.bed.values
        axes.fill_between(positions, ground, line.values, color=WATER_COLOR, lw=0)
        # Over the curve, so that dry land shows no water.
        axes.fill_between(positions, axes.get_ylim()[0], ground, color=BED_COLOR, lw=2, zorder=3)


def map_figure(
    title: str, panels: Sequence[Panel], scales: Sequence[Scale], colormaps: Sequence[str]
) -> Figure:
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
    figure = new_figure(max(5, columns * width), rows * height, title, "compressed")
    if columns > 1 and isinstance(layout := figure.get_layout_engine(), ConstrainedLayoutEngine):
        layout.set(w_pad=0.12)  # or a colour bar's label would seem to belong to the next map
    grid = figure.subplots(
        rows, columns * len(aspects), squeeze=False, width_ratios=aspects * columns
    ).reshape(-1, len(aspects))
    for group, panel, scale, colormap in zip(grid, panels, scales, colormaps, strict=False):
        for axes, sample, lines in zip_longest(group, panel.samples, panel.field_lines):
            image = draw_map(axes, sample, scale, colormap, lines)
            axes.set_title(describe_cut(sample), fontsize="medium")
        inch = 1 / (map_height * aspects[-1])  # as a share of the last map's width
        beside = group[-1].inset_axes((1 + 0.12 * inch, 0, 0.16 * inch, 1))
        add_color_bar(group[-1], image, panel, scale, cax=beside)
    for unused in grid[len(panels) :].flat:
        unused.remove()
    return figure


def add_color_bar(
    axes: Axes, image: AxesImage, panel: Panel, scale: Scale, **place: Any
) -> Colorbar:
    below, above = scale.overflows
    arrows = ("neither", "min", "max", "both")[below + 2 * above]
    bar = axes.figure.colorbar(image, extend=arrows, **place)
    if panel.given_label is None:
        show_label(bar.ax.yaxis.label, panel.label)
    else:
        bar.set_label(panel.given_label)
    scale.mark(bar.ax.yaxis)
    return bar


def draw_map(
    axes: Axes, sample: Sample, scale: Scale, colormap: str, lines: FieldLines | None = None
) -> AxesImage:
    across, up = sample.view.axes
    image = axes.imshow(
        sample.values.T,
        matplotlib.colormaps[colormap].with_extremes(bad=SOLID_COLOR),
        scale.norm(),
        origin="lower",
        extent=(*sample.view.span(across), *sample.view.span(up)),
        aspect="auto",
    )
    axes.set_box_aspect(1 / sample.view.drawn_aspect())
    labels = axis_labels(sample.view.mesh)
    axes.set(xlabel=axes.get_xlabel() or labels[across], ylabel=axes.get_ylabel() or labels[up])
    if lines is not None:
        draw_field_lines(axes, lines)
        _cover_solids(axes, sample, image)
    return image


def _cover_solids(axes: Axes, sample: Sample, image: AxesImage) -> None:
    """Once more, over the lines: a contour or a streamline's step may span a thin solid."""
    solid = np.isnan(sample.values.T)
    if solid.any():
        axes.imshow(
            np.where(solid, 0.0, np.nan),
            ListedColormap([SOLID_COLOR]),
            origin="lower",
            extent=image.get_extent(),
            aspect="auto",
            interpolation="nearest",
            zorder=LINES_LAYER + 0.1,
        )
