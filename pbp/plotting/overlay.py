"""Drawing field lines over a map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

# White in a dark outline shows on every colour of every map.
LINE_COLOR, OUTLINE_COLOR = "white", (0.0, 0.0, 0.0, 0.65)
LINE_WIDTH, OUTLINE_WIDTH = 0.55, 1.25  # points
ARROW_LENGTH = 0.065  # inches
LINES_LAYER = 2.0


@dataclass(frozen=True)
class FieldLines:
    #: Each indexed [point, axis of the view]. With arrows, in the direction of the vector.
    lines: Sequence[NDArray]
    has_arrows: bool


def draw_field_lines(axes: Axes, field: FieldLines) -> None:
    if not field.lines:
        return
    axes.set_autoscale_on(False)
    outline = withStroke(linewidth=OUTLINE_WIDTH, foreground=OUTLINE_COLOR)
    collection = LineCollection(
        field.lines,
        colors=LINE_COLOR,
        linewidths=LINE_WIDTH,
        path_effects=[outline],
        zorder=LINES_LAYER,
    )
    axes.add_collection(collection, autolim=False)
    if field.has_arrows:
        _draw_arrowheads(axes, field.lines)


def _draw_arrowheads(axes: Axes, lines: Sequence[NDArray]) -> None:
    tails, tips = (np.array([line[len(line) // 2 + end] for line in lines]) for end in (-1, 0))
    steps = tips - tails
    lengths = np.hypot(*steps.T)
    # Of equal length, and short beside the map, since their angles are taken on the page.
    size = 1e-3 * min(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim()))
    steps *= size / np.where(lengths > 0, lengths, 1)[:, None]
    axes.quiver(
        *((tails + tips) / 2).T,
        *steps.T,
        angles="xy",
        pivot="middle",
        units="inches",
        scale_units="inches",
        scale=size / ARROW_LENGTH,
        width=ARROW_LENGTH / 5,
        headwidth=4,
        color=LINE_COLOR,
        edgecolor=OUTLINE_COLOR,
        linewidth=(OUTLINE_WIDTH - LINE_WIDTH) / 2,
        zorder=LINES_LAYER,
    )
