"""`pbp.plot`: the pictures of `pbp plot`, as figures that pyplot and notebooks show once."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import matplotlib
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import TypeAdapter, ValidationError

from pbp.case.trust import looking
from pbp.errors import InputError
from pbp.io.state import State, load, nearest
from pbp.names import quote
from pbp.plotting.field_lines import MAGNETIC_FIELD
from pbp.plotting.pictures import Options, draw_into, draw_state

#: Our figures that pyplot may still hold, the oldest first.
_handed: WeakKeyDictionary[Figure, None] = WeakKeyDictionary()


class HasStates(Protocol):
    """A `pbp.Result`."""

    @property
    def state(self) -> State: ...

    def states(self) -> Iterable[State]: ...


def plot(
    source: State | HasStates | str | os.PathLike[str],
    field: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    time: float | None = None,
    scale: str = "auto",
    limits: tuple[float, float] | None = None,
    cut: Mapping[str, float] | None = None,
    window: Mapping[str, tuple[float, float]] | None = None,
    polynomial: bool = False,
    colormap: str | None = None,
    field_lines: str | bool | None = None,
    levels: bool = False,
    label: str | None = None,
    run_code: bool | None = None,
) -> Figure:
    """Draw a state, and return the Matplotlib figure.

    source: a State, a Result, or the path of a snapshot or of an output folder.
    field: a name such as "density", or several for a panel each. By default, as in final.png.
    ax: the axes to draw one field into. Curves add to those that are there.
    time: take the state of a Result or a folder that is nearest this time, not the latest.
    scale: "auto", "linear", "log" or "schlieren".
    limits: the ends of the scale, as (low, high).
    cut: {"y": 0} gives a line in 2D and a plane in 3D.
    window: {"x": (0, 0.5)} draws that range only.
    polynomial: draw the polynomial in each cell in place of its average.
    colormap: the name of one of Matplotlib's.
    field_lines: the vector whose lines go on every map. True means "magnetic_field".
    levels: outline the levels of a refined mesh.
    label: the curve's name in a legend, or the colour bar's.
    run_code: whether the file of a user's equation may run, as for `pbp.load`.
    """
    if isinstance(field_lines, bool):
        field_lines = MAGNETIC_FIELD if field_lines else None
    options = _options(
        fields=_fields(field),
        scale=scale,
        limits=limits,
        cut={} if cut is None else cut,
        window={} if window is None else window,
        polynomial=polynomial,
        colormap=colormap,
        field_lines=field_lines,
        levels=levels,
        label=label,
    )
    if run_code not in (None, True, False):
        raise InputError(f"run_code: expected True or False, not {quote(run_code)}")
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax: expected one Matplotlib Axes, not a {type(ax).__name__}")
    if ax is not None and len(options.fields) > 1:
        raise InputError("ax: one Axes takes one field at a time; call pbp.plot for each field")
    state = _state(source, time)
    with looking(run_code):
        if ax is None:
            figure = draw_state(state, options)
            _hand_to_pyplot(figure)
            return figure
        draw_into(ax, state, options)
    root = ax.figure.figure  # beyond any subfigure
    _show_once(root)
    return root


def _state(source: Any, time: float | None) -> State:
    if isinstance(source, str | os.PathLike):
        return load(source, time=time)
    if isinstance(source, State):
        if time is not None:
            raise InputError("time: a State holds one time only; give a Result or a folder")
        return source
    if not isinstance(last := getattr(source, "state", None), State):
        advice = "; pbp.run(case) gives a Result" if type(source).__name__ == "Case" else ""
        raise InputError(
            f"source: expected a State, a Result or a path, not a {type(source).__name__}{advice}"
        )
    return last if time is None else nearest(source.states(), time)


def _fields(field: Any) -> tuple[str, ...]:
    if field is None:
        return ()
    names = tuple(field) if isinstance(field, Iterable) and not isinstance(field, str) else (field,)
    if not names or not all(isinstance(name, str) for name in names):
        advice = "; give the axes as ax=" if isinstance(field, Axes) else ""
        raise InputError(f"field: expected a name or a list of names, not {quote(field)}{advice}")
    return names


def _options(**given: Any) -> Options:
    try:
        return TypeAdapter(Options).validate_python(given)
    except ValidationError as failure:
        error = failure.errors()[0]
    if not error["loc"]:  # a check of its own
        raise error["ctx"]["error"]
    keyword, cause = error["loc"][0], error["msg"].replace("Input should", "must")
    raise InputError(f"{keyword}: {cause}; got {quote(given[str(keyword)])}")


def _hand_to_pyplot(figure: Figure) -> None:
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
    _show_once(figure)


def _show_once(figure: Figure) -> None:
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
