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
from pbp.io.csv_tables import COUNTS, Columns, read_table, require_columns
from pbp.io.folder import HISTORY, PROBES
from pbp.io.state import State, load
from pbp.mesh.cells import AXIS_NAMES
from pbp.plotting.canvas import new_figure, show_label
from pbp.plotting.pictures import title_of
from pbp.plotting.scales import fit_scale

MOST_LEGEND_ENTRIES = 10  # beyond that the colours repeat
MHD_COLUMNS = ("divergence_error", "drift_")
FIXED_COLUMNS = ("time", "step_size", *COUNTS)
OWN_PREFIXES = ("wave_speed_", "min_", "max_", "total_", *MHD_COLUMNS)

Chart = tuple[str, NDArray, Columns, bool]  # label, times, curves, whether it may be logarithmic


def draw_history(folder: Path) -> Figure:
    try:
        state = load(folder)
    except InputError:  # the tables were copied without the snapshots
        state = None
    title = title_of(state) if state else folder.resolve().name
    table, integrals = _split_off_integrals(read_table(folder / HISTORY), state)
    require_columns(folder / HISTORY, list(table), _columns_to_draw(table))
    charts = list(_history_charts(table))
    charts += [(name, table["time"], {"": values}, True) for name, values in integrals.items()]
    if (folder / PROBES).exists():
        charts += _probe_charts(read_table(folder / PROBES))
    columns = 2 if len(charts) <= 8 else max(3, round(math.sqrt(len(charts) / 2)))
    rows = math.ceil(len(charts) / columns)
    figure = new_figure(4.8 * columns, 2.3 * rows, title)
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
        if any(part.any() for part in parts.values()):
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


def _columns_to_draw(table: Columns) -> list[str]:
    ranged = [*_with_prefix(table, "min_"), *_with_prefix(table, "max_")]
    speeds = [] if _with_prefix(table, "wave_speed_") else ["wave_speed_x"]
    return [*FIXED_COLUMNS, *speeds, *(f"{end}_{n}" for n in ranged for end in ("min", "max"))]


def _split_off_integrals(table: Columns, state: State | None) -> tuple[Columns, Columns]:
    """They may be named like pbp's own columns. Without a state, only their place tells."""
    own = [name for name in table if name in FIXED_COLUMNS or name.startswith(OWN_PREFIXES)]
    if state:
        named = state.header.tables.get("output", {}).get("integrals", ())
        own = [name for name in own if name not in named]
    elif own[0] == "step" and "troubled_cells" in own:
        ends = own.index("troubled_cells") + 1
        is_mhd = own[ends : ends + 1] == ["divergence_error"]
        own = own[:ends] + [n for n in own[ends:] if is_mhd and n.startswith(MHD_COLUMNS)]
    integrals = {name: table[name] for name in table if name not in own}
    return {name: table[name] for name in own}, integrals
