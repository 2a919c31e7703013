"""`pbp.plot`: the pictures of `pbp plot`, as Matplotlib figures."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pbp.case.trust import looking
from pbp.errors import InputError
from pbp.io.state import State, load, nearest
from pbp.names import quote
from pbp.plotting.field_lines import MAGNETIC_FIELD
from pbp.plotting.pictures import Options, draw_into, draw_state
from pbp.plotting.showing import hand_to_pyplot, show_once

if TYPE_CHECKING:
    from pbp import Result

SCALES = ("auto", "linear", "log", "schlieren")


def plot(
    source: State | Result | str | os.PathLike[str],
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
    label: the curve's name in a legend, or the colour bar's.
    run_code: whether the file of a user's equation may run, as for `pbp.load`.
    """
    options = Options(
        fields=_fields(field),
        scale=_scale(scale),
        limits=None if limits is None else _range("limits", limits),
        cut={axis: _number("cut", at) for axis, at in _by_axis("cut", cut, '{"y": 0.5}')},
        window={
            axis: _range("window", span)
            for axis, span in _by_axis("window", window, '{"x": (0, 0.5)}')
        },
        polynomial=_switch("polynomial", polynomial),
        colormap=_text("colormap", colormap),
        field_lines=_vector(field_lines),
        label=_text("label", label),
    )
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax: expected one Matplotlib Axes, not a {type(ax).__name__}")
    if ax is not None and len(options.fields) > 1:
        raise InputError("ax: one Axes takes one field at a time; call pbp.plot for each field")
    state = _state(source, time)
    with looking(None if run_code is None else _switch("run_code", run_code)):
        if ax is None:
            figure = draw_state(state, options)
            hand_to_pyplot(figure)
            return figure
        draw_into(ax, state, options)
    root = ax.figure.figure  # beyond any subfigure
    show_once(root)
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


def _scale(scale: Any) -> str:
    if not isinstance(scale, str) or scale not in SCALES:
        raise InputError(f"scale: expected one of {', '.join(SCALES)}, not {quote(scale)}")
    return scale


def _number(keyword: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{keyword}: expected a finite number, not {quote(value)}")
    return float(value)


def _range(keyword: str, value: Any) -> tuple[float, float]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"{keyword}: expected (low, high), not {quote(value)}") from None
    low, high = _number(keyword, low), _number(keyword, high)
    if not low < high:
        raise InputError(f"{keyword}: expected the lower end first, not ({low:g}, {high:g})")
    return low, high


def _by_axis(keyword: str, value: Any, example: str) -> list[tuple[str, Any]]:
    if value is None:
        return []
    if not isinstance(value, Mapping) or not all(isinstance(axis, str) for axis in value):
        raise InputError(f"{keyword}: expected a dict such as {example}, not {quote(value)}")
    return list(value.items())


def _switch(keyword: str, value: Any) -> bool:
    if not isinstance(value, Iterable) and value in (True, False):
        return bool(value)
    raise InputError(f"{keyword}: expected True or False, not {quote(value)}")


def _text(keyword: str, value: Any) -> str | None:
    if value is not None and not isinstance(value, str):
        raise InputError(f"{keyword}: expected a string, not {quote(value)}")
    return value


def _vector(field_lines: Any) -> str | None:
    if isinstance(field_lines, bool):
        return MAGNETIC_FIELD if field_lines else None
    return _text("field_lines", field_lines)
