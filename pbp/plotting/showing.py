"""Handing a figure to pyplot, so that `plt.show()` and notebooks show it, and only once."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure

#: Our figures that pyplot may still hold, the oldest first.
_handed: WeakKeyDictionary[Figure, None] = WeakKeyDictionary()


def hand_to_pyplot(figure: Figure) -> None:
    def this_figure(*_: object, **__: object) -> Figure:
        return figure

    _make_room()
    # Sized for a screen, not for a file. A new canvas would bring back the first resolution.
    figure.set_dpi(matplotlib.rcParams["figure.dpi"])
    vars(figure).pop("_original_dpi", None)
    # Before Matplotlib 3.11, pyplot takes in no figure but one that it asks a class for.
    maker: Any = this_figure
    pyplot.figure(FigureClass=maker)
    _handed[figure] = None
    show_once(figure)


def show_once(figure: Figure) -> None:
    """A notebook shows a cell's last value, and then every figure that pyplot still holds."""
    if figure.canvas.manager and _is_inline() and not hasattr(figure, "_repr_mimebundle_"):
        vars(figure)["_repr_mimebundle_"] = partial(_on_display, figure)


def _on_display(figure: Figure, **_: object) -> None:
    """IPython calls this whenever it displays the figure. None leaves the formats to it."""
    if _is_inline():
        pyplot.close(figure)


def _is_inline() -> bool:
    return matplotlib.get_backend().endswith("inline")


def _make_room() -> None:
    """Where pyplot would warn of too many figures, it lets go of our oldest, which still saves."""
    most = matplotlib.rcParams["figure.max_open_warning"]
    while _handed and 0 < most <= (held := len(pyplot.get_fignums())):
        oldest = next(iter(_handed))
        del _handed[oldest]
        pyplot.close(oldest)
        if _is_inline() and len(pyplot.get_fignums()) < held:  # the cell's end would have shown it
            from IPython.display import display

            display(oldest)
