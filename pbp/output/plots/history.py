"""A run's history.csv and probes.csv against time."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.method.mesh import AXIS_NAMES
from pbp.output.names import HISTORY, PROBES
from pbp.output.plots.canvas import new_figure
from pbp.output.plots.lettering import show_label
from pbp.output.plots.pictures import title_of
from pbp.output.plots.scales import fit_scale
from pbp.output.state import load
from pbp.output.table import name_as_typed

MOST_LEGEND_ENTRIES = 10  # beyond that the colours repeat

Columns = dict[str, NDArray]
Chart = tuple[str, NDArray, Columns, bool]  # label, times, curves, whether it may be logarithmic


def draw_history(folder: Path) -> Figure:
    charts = list(_history_charts(_read_table(folder / HISTORY)))
    if (folder / PROBES).exists():
        charts += _probe_charts(_read_table(folder / PROBES))
    columns = 2 if len(charts) <= 8 else 3
    rows = math.ceil(len(charts) / columns)
    figure = new_figure(4.8 * columns, 2.3 * rows, _title(folder))
    first = None
    for place, (label, times, curves, is_positive) in enumerate(charts, start=1):
        axes = figure.add_subplot(rows, columns, place, sharex=first)
        first = first or axes
        marker = "." if len(times) == 1 else ""
        lines = [axes.plot(times, values, lw=1, marker=marker)[0] for values in curves.values()]
        scale = fit_scale(label, "auto", curves.values(), is_positive=is_positive)
        axes.set_yscale("log" if scale.is_log else "linear")
        show_label(axes.yaxis.label, label)
        scale.mark(axes.yaxis)
        if label == "step size" and not scale.is_log:
            axes.set_ylim(0, 1.1 * scale.upper)
        if place > len(charts) - columns:
            axes.set_xlabel("t")
        if any(curves):
            _add_legend(axes, lines, list(curves))
        axes.grid(alpha=0.3)
    return figure


def _add_legend(axes: Axes, lines: list[Line2D], names: list[str]) -> None:
    shown = lines[:MOST_LEGEND_ENTRIES]
    title = f"{len(shown)} of {len(lines)}" if len(shown) < len(lines) else None
    legend = axes.legend(shown, [""] * len(shown), title=title, fontsize="small")
    for entry, name in zip(legend.get_texts(), names, strict=False):
        show_label(entry, name)


def _history_charts(table: Columns) -> Iterator[Chart]:
    times = table["time"]
    stepped = table["step"] > 0
    yield "step size", times[stepped], {"": table["step_size"][stepped]}, True
    yield "wave speed", times, _with_prefix(table, "wave_speed_"), True
    totals = _with_prefix(table, "total_")
    for name, least in _with_prefix(table, "min_").items():
        yield name, times, {"max": table[f"max_{name}"], "min": least}, len(totals) > 1
    changes = {name: total - total[0] for name, total in totals.items()}
    for name, parts in _by_variable(changes).items():
        yield f"change of total {name}", times, parts, False
    for name, parts in _by_variable(_with_prefix(table, "drift_")).items():
        yield f"drift of {name}", times, parts, False
    if "divergence_error" in table:  # linear, since it starts from round-off
        yield "divergence error", times, {"": table["divergence_error"]}, False
    steps = np.diff(table["step"], prepend=table["step"][0] - 1)  # that each row sums over
    limited = {kind: table[f"{kind}_cells"] / steps for kind in ("scaled", "troubled")}
    yield "limited cells", times, limited, False


def _by_variable(columns: Columns) -> dict[str, Columns]:
    """A vector's components share a chart."""
    variables: dict[str, Columns] = {}
    for name, values in columns.items():
        vector, _, axis = name.rpartition("_")
        variable, part = (vector, axis) if vector and axis in AXIS_NAMES else (name, "")
        variables.setdefault(variable, {})[part] = values
    return variables


def _probe_charts(table: Columns) -> Iterator[Chart]:
    by_field: dict[str, Columns] = {}
    for name, values in table.items():
        probe, _, field = name.rpartition(".")
        if probe:
            by_field.setdefault(field, {})[probe] = values
    for field, probes in by_field.items():
        yield f"{field} at the probes", table["time"], probes, False


def _with_prefix(table: Columns, prefix: str) -> Columns:
    return {name.removeprefix(prefix): table[name] for name in table if name.startswith(prefix)}


def _read_table(path: Path) -> Columns:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    # A run that is still writing, or was killed, may have left part of a last line.
    *lines, _unfinished = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")
    if len(lines) < 2:
        raise InputError(f"{path} has no rows yet")
    # Unlike the csv module, NumPy reads a name of any length.
    cells = np.loadtxt(
        lines[:1], dtype=object, delimiter=",", quotechar='"', comments=None, ndmin=1
    )
    names = list(map(name_as_typed, cells))
    try:
        if names[:2] != ["step", "time"]:
            raise ValueError("its first columns are not step and time")
        columns = np.loadtxt(lines[1:], delimiter=",", ndmin=2, unpack=True)
        return dict(zip(names, columns, strict=True))
    except ValueError as error:
        raise InputError(f"{path} is not a table as pbp writes it: {error}") from None


def _title(folder: Path) -> str:
    try:
        return title_of(load(folder))
    except InputError:  # the tables were copied without the snapshots
        return folder.resolve().name
