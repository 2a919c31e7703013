"""A state and a result as a notebook shows them. No array is read, and no code is run."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from typing import TYPE_CHECKING

from pbp.case.display import describe_equation, describe_mesh, html_table
from pbp.digits import format_count, format_duration

if TYPE_CHECKING:
    from pbp import Result
    from pbp.io.state import State

MOST_ROWS = 6  # of one kind, such as the ranges of the variables


def state_html(state: State) -> str:
    tables = tomllib.loads(state.case_toml)
    rows = {
        "time": f"{state.time:g}, after {format_count(state.step, 'step')}",
        "equation": describe_equation(tables.get("equation", {})),
        "mesh": describe_mesh(state.mesh) + ", with solids" * state.header.has_solid,
        "degree": f"{state.degree}" + ", cell averages only" * (not state.has_coefficients),
        "fields": ", ".join(state.field_names),
        **_few({f"{name} so far": _span(*ends) for name, ends in state.bounds.items()}),
        "file": "none" if state.file.is_detached else str(state.path),
    }
    return html_table(f"State: {tables.get('title', '')}", rows)


def result_html(result: Result) -> str:
    summary = result.summary
    reason = f" by {summary['reason']}" if summary.get("reason") else ""
    redone = f" ({count:,} redone)" if (count := summary.get("rejected_steps")) else ""
    steps = format_count(summary["steps"], "step")
    seconds, ranks = summary["wall_seconds"], format_count(summary["ranks"], "rank")
    imbalances = [abs(error) for error in summary.get("conservation_error", {}).values()]
    ranges = {
        f"range of {name}": _span(least, summary["maximum"][name])
        for name, least in summary.get("minimum", {}).items()
    }
    errors = {
        f"{name} error": ", ".join(f"{norm} {value:.4e}" for norm, value in norms.items())
        for name, norms in summary.get("errors", {}).items()
    }
    rows = {
        "status": f"{summary['status']}{reason} at t = {summary['time']:g} after {steps}{redone}",
        "wall time": f"{format_duration(seconds)} on {ranks}",
        **_few(ranges),
        "conservation": f"to {max(imbalances):.1e}" if imbalances else "",
        **_few(errors),
        "warnings": "; ".join(summary.get("warnings", ())),
        "output": "no files" if result.output is None else str(result.output),
    }
    return html_table(f"Result: {summary['title']}", rows)


def _span(least: float, greatest: float) -> str:
    return f"from {least:.6g} to {greatest:.6g} at the nodes"


def _few(rows: Mapping[str, str]) -> dict[str, str]:
    labels = list(rows)
    shown = {label: rows[label] for label in labels[:MOST_ROWS]}
    if len(labels) > MOST_ROWS:
        shown[labels[MOST_ROWS - 1]] += f" (and {len(labels) - MOST_ROWS} more such rows)"
    return shown
