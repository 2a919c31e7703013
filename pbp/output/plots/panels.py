"""Laying out and drawing the panels of one state: curves along a line, or maps of planes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from pbp.output.plots.canvas import new_figure
from pbp.output.plots.lettering import show_label
from pbp.output.plots.overlay import LINES_LAYER, FieldLines, draw_field_lines
from pbp.output.plots.sampling import Sample, describe_cut
from pbp.output.plots.scales import Scale
from pbp.output.plots.view import axis_labels

MARKED_CELLS = 120  # up to this many, each cell average on a line gets a dot
MAP_AREA = 28.0  # square inches, of a map on its own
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


def line_figure(title: str, panels: Sequence[Panel], scales: Sequence[Scale], kind: str) -> Figure:
    """One curve per field, above one another. `kind` names the curves in the legend."""
    figure = new_figure(8, 2.2 + 1.9 * len(panels), title)
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, panel, scale in zip(column, panels, scales, strict=True):
        _draw_curves(axes, panel, scale, kind)
    (line,) = panels[0].samples
    (axis,) = line.view.axes
    column[0].set_title(describe_cut(line), fontsize="medium")
    column[-1].set(xlabel=axis_labels(line.view.mesh)[axis], xlim=line.view.span(axis))
    if with_exact := [axes for axes, panel in zip(column, panels, strict=True) if panel.exact]:
        figure.legend(*with_exact[0].get_legend_handles_labels(), loc=LEGEND_PLACE, ncols=2)
    return figure


def _draw_curves(axes: Axes, panel: Panel, scale: Scale, kind: str) -> None:
    (line,) = panel.samples
    (axis,) = line.view.axes
    if panel.exact:
        axes.plot(panel.exact.positions[axis], panel.exact.values, "k", lw=0.8, label="exact")
    is_marked = len(line.values) == len(line.view.cells(axis)) <= MARKED_CELLS and not panel.bed
    axes.plot(line.positions[axis], line.values, ".-" if is_marked else "-", lw=1.2, label=kind)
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
    title: str, panels: Sequence[Panel], scales: Sequence[Scale], colormap: str
) -> Figure:
    """A map per field and plane, with a colour bar per field."""
    aspects = [sample.view.drawn_aspect() for sample in panels[0].samples]
    columns = math.ceil(math.sqrt(len(panels))) if sum(aspects) < 1.4 else 1
    rows = math.ceil(len(panels) / columns)
    area = MAP_AREA / math.sqrt(len(panels) * len(aspects))
    map_height = min(math.sqrt(area / max(aspects)), 11 / (columns * sum(aspects)), 7)
    width = map_height * sum(aspects) + len(aspects) * MAP_MARGINS[0] + COLOR_BAR_WIDTH
    has_heading = bool(panels[0].samples[0].view.cut_offsets)
    height = map_height + MAP_MARGINS[1] + 0.25 * has_heading
    figure = new_figure(max(5, columns * width), rows * height, title, "compressed")
    grid = figure.subplots(
        rows, columns * len(aspects), squeeze=False, width_ratios=aspects * columns
    ).reshape(-1, len(aspects))
    for group, panel, scale in zip(grid, panels, scales, strict=False):
        for axes, sample in zip(group, panel.samples, strict=True):
            image = _draw_map(axes, sample, scale, colormap)
        for axes, sample, lines in zip(group, panel.samples, panel.field_lines, strict=False):
            draw_field_lines(axes, lines)
            _cover_solids(axes, sample)
        inch = 1 / (map_height * aspects[-1])  # as a share of the last map's width
        bar = group[-1].inset_axes((1 + 0.12 * inch, 0, 0.16 * inch, 1))
        below, above = scale.overflows
        arrows = ("neither", "min", "max", "both")[below + 2 * above]
        figure.colorbar(image, cax=bar, extend=arrows)
        show_label(bar.yaxis.label, panel.label)
        scale.mark(bar.yaxis)
    for unused in grid[len(panels) :].flat:
        unused.remove()
    return figure


def _draw_map(axes: Axes, sample: Sample, scale: Scale, colormap: str) -> AxesImage:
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
    axes.set(xlabel=labels[across], ylabel=labels[up])
    axes.set_title(describe_cut(sample), fontsize="medium")
    return image


def _cover_solids(axes: Axes, sample: Sample) -> None:
    """Once more, over the lines: a contour or a streamline's step may span a thin solid."""
    solid = np.isnan(sample.values.T)
    if solid.any():
        axes.imshow(
            np.where(solid, 0.0, np.nan),
            ListedColormap([SOLID_COLOR]),
            origin="lower",
            extent=axes.images[0].get_extent(),
            aspect="auto",
            interpolation="nearest",
            zorder=LINES_LAYER + 0.1,
        )
