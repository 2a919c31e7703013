"""A saved case and its formulas, read without running the code of its equation."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pbp.case.case import Case
from pbp.case.equation_section import with_parameters
from pbp.equations.contract import Equation
from pbp.errors import InputError
from pbp.inputs.fields import StateField, read_quantity
from pbp.inputs.formula import Scope, read_constants
from pbp.mesh.cells import AXIS_NAMES, Mesh


def saved_scope(tables: Mapping[str, Any], mesh: Mesh) -> Scope:
    """What the formulas in [equation] may use."""
    return Scope(read_constants(tables.get("constants", {}))).with_cell_sizes(mesh)


def saved_scope_of_position(tables: Mapping[str, Any], mesh: Mesh) -> Scope:
    """What the formulas of position and time may use."""
    given = {name: tuple(v) if isinstance(v, list) else v for name, v in tables["equation"].items()}
    scope = with_parameters(saved_scope(tables, mesh), given)
    for name, value in tables["equation"].items():
        with suppress(InputError):  # text that is no formula, and so no field
            is_list = isinstance(value, list)
            parts = tuple(
                read_quantity(v, mesh.dim, scope) for v in (value if is_list else [value])
            )
            scope = with_parameters(scope, {name: parts if is_list else parts[0]})
    return scope.with_variables(*AXIS_NAMES[: mesh.dim], "t")


def saved_exact(case_toml: str, mesh: Mesh, names: Mapping[str, Any]) -> StateField | None:
    """`names` are the class attributes of the equation that name its variables."""
    tables = tomllib.loads(case_toml)
    if "exact" not in tables:
        return None
    if tables["exact"] == {"riemann": True}:  # which only a built-in equation has
        return Case.from_toml(case_toml, run_code=False).exact
    scope = saved_scope_of_position(tables, mesh)
    return StateField(tables["exact"], Equation(mesh.dim, **names), scope, ("exact",))


def saved_tables(case_toml: str) -> dict[str, Any]:
    """The case in a snapshot. One without a preset was run before there was any but the paper's."""
    tables = tomllib.loads(case_toml)
    tables["scheme"].setdefault("preset", "paper")
    # Before these keys, every run wrote everything.
    tables["output"].setdefault("coefficients", "all")
    tables["output"].setdefault("history_every", 1)
    return tables
