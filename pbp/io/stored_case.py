"""The equation and the formulas of a snapshot's case, which may take a user's Python to rebuild."""

import tomllib
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pbp.case.case import Case, SavedGrids, grids_of
from pbp.case.equation_section import read_equation, with_parameters
from pbp.case.trust import looking, needs_trust
from pbp.equations import Equation
from pbp.equations.contract import primitive_names
from pbp.equations.temperature import GAS_CONSTANT
from pbp.equations.user.edits import SAMPLES, changed_methods, describe_edit
from pbp.errors import InputError
from pbp.inputs.derived import Derived, read_derived
from pbp.inputs.fields import StateField, read_quantity
from pbp.inputs.formula import Scope, read_constants
from pbp.inputs.table_section import TableSection
from pbp.io.saved_file import SavedFile
from pbp.io.stored_tables import saved_grids
from pbp.mesh.cells import Mesh
from pbp.names import match
from pbp.tables.lookups import glancing


def stored_equation(file: SavedFile, run_code: bool | None) -> Equation:
    header, path = file.header, file.locate()
    tables, folder = header.tables, path.parent
    samples = header.carry.get(SAMPLES)
    try:
        with looking(run_code), glancing():
            scope = _scope(tables, header.finest, saved_grids(file, come_first=True))
            section = read_equation(tables["equation"], header.mesh, scope, folder)
            change = None if samples else describe_edit(header.code, section.code, folder)
            if "to_conserved" in changed_methods(samples, section.instance):
                change = f"{section.system} has other variables than when the state was saved"
                if needs_trust():
                    raise InputError(
                        f"{change}; undo the edit, or give run_code=True or --run-code"
                    )
    except InputError as error:
        raise InputError(
            f"the equation of {path.name} is not at hand, so only cell averages and "
            f"conserved variables can be read ({error})"
        ) from None
    if change:
        warnings.warn(change, stacklevel=4)
    return section.instance


def stored_formulas(file: SavedFile, equation: Equation) -> Derived:
    """Those of output.fields, and the built-in ones."""
    header = file.header
    scope = _scope_of_position(header.tables, header.finest, saved_grids(file, come_first=True))
    return read_derived(header.tables["output"].get("fields", {}), {}, equation, scope)


def saved_exact(
    case_toml: str, mesh: Mesh, names: Mapping[str, Any], own: Callable[[], Equation] | None = None
) -> StateField | None:
    """`names` are the class attributes of the equation that name its variables.

    `own` gives the equation itself, which is needed only for a state that is given by others.
    """
    tables = tomllib.loads(case_toml)
    if "exact" not in tables:
        return None
    if tables["exact"] == {"riemann": True}:  # which only a built-in equation has
        return Case.from_toml(case_toml, run_code=False).exact
    scope = _scope_of_position(tables, mesh, grids_of(case_toml))
    equation = Equation(mesh.dim, **names)
    keys = tables["exact"] if isinstance(tables["exact"], dict) else ()
    if own and set(keys) - set(primitive_names(equation)):
        equation = own()
    return StateField(tables["exact"], equation, scope, ("exact",))


def _scope(tables: Mapping[str, Any], mesh: Mesh, grids: SavedGrids) -> Scope:
    """What the formulas in [equation] may use."""
    scope = Scope(read_constants(tables.get("constants", {})))
    section = TableSection(tables.get("tables", {}), scope, Path(), grids)
    return scope.with_tables(section.tables).with_cell_sizes(mesh)


def _scope_of_position(tables: Mapping[str, Any], mesh: Mesh, grids: SavedGrids) -> Scope:
    """What the formulas of position and time may use."""
    given = {name: tuple(v) if isinstance(v, list) else v for name, v in tables["equation"].items()}
    scope = with_parameters(_scope(tables, mesh, grids), given)
    for name, value in tables["equation"].items():
        with suppress(InputError):  # text that is no formula, and so no field
            is_list = isinstance(value, list)
            parts = tuple(
                read_quantity(v, mesh.dim, scope) for v in (value if is_list else [value])
            )
            scope = with_parameters(scope, {name: parts if is_list else parts[0]})
    default = {} if match(GAS_CONSTANT, scope.constants) else {GAS_CONSTANT: 1.0}
    return scope.with_numbers(default).with_place_and_time()
