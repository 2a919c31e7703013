"""Where each level of a refined mesh lies: outlines on a map, and bands behind a curve."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.transforms import Bbox, TransformedBbox
from numpy.typing import NDArray

from pbp.io.state import State
from pbp.plotting.field_lines import LINES_LAYER, Overlay
from pbp.plotting.views import View

# None of these is in viridis, in a grey scale, or the white of field lines.
LEVEL_COLORS = ("darkorange", "red", "magenta", "cyan", "saddlebrown", "blue")
OUTLINE_WIDTH, BAND_OPACITY = 0.6, 0.2


def level_outlines(state: State, view: View) -> Overlay:
    """It lists all of the view's levels in a legend, so that all frames have the same one."""
    return partial(_draw_bands if len(view.axes) == 1 else _draw_outlines, state, view)


def _style(level: int) -> dict:
    return {"color": LEVEL_COLORS[(level - 1) % len(LEVEL_COLORS)], "label": f"level {level}"}


def _draw_bands(state: State, view: View, axes: Axes) -> None:
    cover = view.cover(state)
    for level in range(1, view.level + 1):
        spans = cover.spans(view.axes[0], cover.levels == level)
        corners = [[(low, 0), (low, 1), (high, 1), (high, 0)] for low, high in spans]
        bands = PolyCollection(corners, alpha=BAND_OPACITY, lw=0, zorder=0, **_style(level))
        bands.set_transform(axes.get_xaxis_transform())
        axes.add_collection(bands, autolim=False)


def _draw_outlines(state: State, view: View, axes: Axes) -> None:
    cover = view.cover(state)
    levels = cover.levels[cover.owners].squeeze(tuple(view.cut_offsets))
    lower, upper = np.transpose([view.span(axis) for axis in view.axes])
    for level in range(1, view.level + 1):
        inside = levels >= level
        ends = np.concatenate([_edges(inside), _edges(inside.T)[..., ::-1]])
        segments = list(lower + ends * (upper - lower) / levels.shape)
        lines = LineCollection(segments, lw=OUTLINE_WIDTH, capstyle="projecting", **_style(level))
        axes.add_collection(lines, autolim=False)
        # Over the frame, so that a level that fills the map shows too.
        with_frame = TransformedBbox(Bbox.unit().padded(0.003), axes.transAxes)
        lines.set(zorder=LINES_LAYER + 1, clip_box=with_frame, in_layout=False)


def _edges(inside: NDArray) -> NDArray:
    """The straight pieces of its outline along the second axis, as [piece, end, axis]."""
    turns = np.diff(np.diff(np.pad(inside, 1), axis=0), axis=1)
    return np.argwhere(turns).reshape(-1, 2, 2)
