"""The [exact] formulas of a saved case, read without running the code of its equation."""

import tomllib
from collections.abc import Mapping, Sequence

from pbp.case.constants import read_constants
from pbp.case.fields import StateField
from pbp.case.formula import Scope
from pbp.equations.contract import Equation
from pbp.method.mesh import AXIS_NAMES, Mesh


def saved_exact(
    case_toml: str, mesh: Mesh, names: Mapping[str, Sequence[str]]
) -> StateField | None:
    """`names` are the equation's `conserved`, `primitive` and `vectors`, all that formulas need."""
    tables = tomllib.loads(case_toml)
    if "exact" not in tables:
        return None
    axes = AXIS_NAMES[: mesh.dim]
    widths = {f"d{axis}": width for axis, width in zip(axes, mesh.spacing, strict=True)}
    parameters = {key: float(v) for key, v in tables["equation"].items() if type(v) in (int, float)}
    scope = Scope(read_constants(tables.get("constants", {})))
    scope = scope.with_numbers(widths).with_numbers(parameters).with_variables(*axes, "t")
    return StateField(tables["exact"], Equation(mesh.dim, **names), scope, ("exact",))
