"""The tables and the picture of the part `shocks`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from pbp.digits import format_shape
from pbp.plotting.canvas import new_figure
from pbp.studies import Table
from pbp.studies.bench.athena_inputs import REFINED_MESHES, method
from pbp.studies.bench.timing import format_spread
from pbp.studies.references import SMOOTH, WAVES

#: One code on one mesh. It has an `error`, and `seconds` with a sample per round.
Record = Mapping[str, Any]

_COLUMNS = ("problem", "mesh", "error", "seconds", "stages")
_RATIOS = ("time_ratio", "refined_time_ratio")
_PANELS_PER_ROW = 3
_CURVES = {
    "pbp": ("pbp", "C0o-", (4, 4)),
    "pbp_refined": ("pbp, refined", "C3D-", (-20, -9)),
    "athena": ("Athena++", "C1s--", (4, 4)),
    "athena_refined": ("Athena++, refined", "C2^:", (-20, -9)),
}


def tables(problems: Mapping[str, Any]) -> list[Table]:
    ours, adaptive, theirs, refined = (
        [(name, mesh) for name, found in problems.items() for mesh in found[code]]
        for code in ("pbp", "pbp_refined", "athena", "athena_refined")
    )
    title = "pbp: the density's mean error on the fine mesh, and the seconds in the time loop"
    if waves := [name for name in problems if name in WAVES]:
        title += f". For {', '.join(waves)} the error is that of all conserved variables"
    fine = [[name, format_shape(found["fine_cells"])] for name, found in problems.items()]
    second = "pbp with refinement, by its finest level", [*_COLUMNS, "levels", "mean cells"]
    if not theirs:
        return [
            Table("The mesh on which the errors are measured", ["problem", "fine mesh"], fine),
            Table(title, _COLUMNS, [_row(name, mesh) for name, mesh in ours]),
            Table(*second, [_refined_row(name, mesh) for name, mesh in adaptive]),
        ]
    fluxes = {found["athena_configuration"]["Riemann solver"] for found in problems.values()}
    methods = " or ".join(dict.fromkeys(map(method, problems)))
    peer = f"Athena++ ({methods}, {' or '.join(sorted(map(str.upper, fluxes)))})"
    ratios = "ratio", "basis", "ratio if Athena++ refines", "basis"
    return [
        Table(f"{peer}, without refinement", _COLUMNS, [_row(name, mesh) for name, mesh in theirs]),
        Table(
            "Athena++ with adaptive refinement, by its finest level",
            [*_COLUMNS, "levels", "block"],
            [
                [*_row(name, mesh), str(mesh["levels"]), format_shape(mesh["block"])]
                for name, mesh in refined
            ],
        ),
        Table(
            f"{title}. A ratio is that time over Athena++'s to the same error",
            [*_COLUMNS, *ratios],
            [[*_row(name, mesh), *_ratios(mesh, problems[name])] for name, mesh in ours],
        ),
        Table(
            second[0],
            [*second[1], *ratios],
            [
                [*_refined_row(name, mesh), *_ratios(mesh, problems[name])]
                for name, mesh in adaptive
            ],
        ),
        Table(
            "The mesh on which the errors are measured, and what refinement does for Athena++",
            ["problem", "fine mesh", "refinement"],
            [[name, cells, refinement_verdict(name, problems[name])] for name, cells in fine],
        ),
    ]


def refinement_verdict(name: str, found: Mapping[str, Any]) -> str:
    if name in SMOOTH:
        return "not tried"
    if name not in REFINED_MESHES:
        return "not available: the stock generator has no criterion"
    if not found["athena_refined"]:
        return "not available: the program refined no block, so it lacks a criterion"
    pairs = [[mesh[key] for key in _RATIOS] for mesh in found["pbp"]]
    gains = [
        refined["median"] / uniform["median"]
        for uniform, refined in pairs
        if uniform and refined and "lower bound" not in (uniform["basis"], refined["basis"])
    ]
    if not gains:
        return "unknown at these errors"
    span = " to ".join(dict.fromkeys(f"{gain:.2g}" for gain in (min(gains), max(gains))))
    return f"{'helps' if max(gains) > 1 else 'does not help'}: {span} times as fast at these errors"


def _row(name: str, mesh: Record) -> list[str]:
    cells, seconds = format_shape(mesh["cells"]), format_spread(mesh["seconds"], 3)
    return [name, cells, f"{mesh['error']:.2e}", seconds, f"{mesh['stages']:,}"]


def _refined_row(name: str, mesh: Record) -> list[str]:
    return [*_row(name, mesh), str(mesh["levels"]), f"{mesh['mean_cells']:,.0f}"]


def _ratios(mesh: Record, found: Mapping[str, Any]) -> Iterator[str]:
    for key, peer in zip(_RATIOS, ("athena", "athena_refined"), strict=True):
        if ratio := mesh[key]:
            digits = 6 if ratio["median"] < 0.001 else 3  # a high order wins by far on a wave
            yield from (format_spread(ratio, digits), ratio["basis"])
        else:
            yield from ("", "unknown" if found[peer] else "not available")


def figure(problems: Mapping[str, Any]) -> Figure:
    columns = min(len(problems), _PANELS_PER_ROW)
    rows = math.ceil(len(problems) / columns)
    title = "Error against time on one core, with the finest cells along x"
    picture = new_figure(4.4 * columns, 3.6 * rows, title)
    for number, (name, found) in enumerate(problems.items(), start=1):
        axes = picture.add_subplot(rows, columns, number, xscale="log", yscale="log")
        for code, look in _CURVES.items():
            if found[code]:
                _draw_curve(axes, found[code], *look)
        measure = "error of all variables" if name in WAVES else "mean error of the density"
        axes.set(title=name, xlabel="seconds in the time loop", ylabel=measure)
        for axis, steps in [(axes.xaxis, (1, 3)), (axes.yaxis, (1, 2, 3, 5, 7))]:
            axis.set_major_locator(LogLocator(subs=steps))  # a curve may span less than a decade
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        axes.margins(0.12)
        axes.grid(alpha=0.3)
        axes.legend()
    return picture


def _draw_curve(
    axes: Axes, meshes: Sequence[Record], label: str, style: str, shift: tuple[int, int]
) -> None:
    """Medians, with bars over the range of the rounds. `shift` moves the numbers, in points."""
    least, median, greatest = (
        np.array([mesh["seconds"][key] for mesh in meshes])
        for key in ("least", "median", "greatest")
    )
    errors = [mesh["error"] for mesh in meshes]
    axes.errorbar(median, errors, xerr=[median - least, greatest - median], fmt=style, label=label)
    for mesh, seconds, error in zip(meshes, median, errors, strict=True):
        count = str(mesh["cells"][0])
        axes.annotate(count, (seconds, error), shift, textcoords="offset points", fontsize=8)
