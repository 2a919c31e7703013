"""A case in brief, and the HTML table in which a notebook shows it, a state or a result."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

from pbp.inputs.fields import resolved
from pbp.mesh.cells import Mesh
from pbp.names import printable, shorten
from pbp.solver.assembly import COMPONENT_SECTIONS
from pbp.solver.problem import Sections

_LONGEST_ENTRY = 300
_LONGEST_VALUE = 60
_LEFT = 'style="text-align: left; vertical-align: top"'


def html_table(heading: str, rows: Mapping[str, str]) -> str:
    """Rows that are empty are left out."""
    body = "".join(
        f"<tr><th {_LEFT}>{_escaped(label)}</th><td {_LEFT}>{_escaped(text)}</td></tr>"
        for label, text in rows.items()
        if text
    )
    head = f'<tr><th colspan="2" {_LEFT}>{_escaped(heading)}</th></tr>'
    # The classes keep MathJax from taking the text between two dollars for a formula.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead>{head}</thead><tbody>{body}</tbody></table>"
    )


def _escaped(text: str) -> str:
    return html.escape(_one_line(text, _LONGEST_ENTRY))


def _one_line(text: str, length: int) -> str:
    return printable(shorten(" ".join(text.split()), length))


def describe_mesh(mesh: Mesh) -> str:
    spans = zip(mesh.lower, mesh.upper, strict=True)
    domain = " × ".join(f"[{lower:g}, {upper:g}]" for lower, upper in spans)
    geometry = f", {mesh.geometry}" if mesh.power else ""
    return f"{' × '.join(map(str, mesh.cells))} cells on {domain}{geometry}"


def describe_equation(table: Mapping[str, Any]) -> str:
    parameters = {name: value for name, value in table.items() if name != "system"}
    return ", ".join(filter(None, [brief(table.get("system", "")), _entries(parameters)]))


def case_html(case: Sections, tables: Mapping[str, Any], warnings: Sequence[str]) -> str:
    """`tables` are those of the resolved case."""
    scheme, time = case.scheme, case.time
    output = tables.get("output", {})
    rows = {
        "constants": _entries(tables.get("constants", {})),
        "equation": describe_equation(tables["equation"]),
        "mesh": describe_mesh(case.mesh.build()),
        "solid": brief(tables["mesh"].get("solid", "")),
        "scheme": (
            f"{scheme.preset}, degree {scheme.degree}, flux {scheme.flux}, "
            f"shock limiter {scheme.shock_limiter}"
        ),
        "time": f"from {time.start:g} to {time.end:g} by {time.integrator}",
        "initial": _entries(tables.get("initial", {})),
        "boundary": _boundary(case),
        "also": ", ".join(name for name in ("exact", *COMPONENT_SECTIONS) if name in tables),
        **{key: ", ".join(output.get(key, ())) for key in ("fields", "integrals", "probes")},
        "warnings": "; ".join(warnings),
    }
    return html_table(f"Case: {tables.get('title', '')}", rows)


def _boundary(case: Sections) -> str:
    sides_of: dict[str, list[str]] = {}
    for side, patches in case.boundary.sides.items():
        kinds = " and ".join(dict.fromkeys(patch.kind for patch in patches))
        sides_of.setdefault(kinds, []).append(side)
    if len(sides_of) == 1:
        return next(iter(sides_of))
    return "; ".join(f"{', '.join(sides)}: {kinds}" for kinds, sides in sides_of.items())


def _entries(table: Any) -> str:
    if not isinstance(table, Mapping):  # the mark of a Python function
        return brief(table)
    return ", ".join(f"{name} = {brief(value)}" for name, value in table.items())


def brief(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(brief, value))}]"
    if isinstance(value, float):
        return f"{value:g}"
    return _one_line(str(resolved(value)), _LONGEST_VALUE)
