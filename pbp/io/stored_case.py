"""The equation and the formulas of a snapshot's case, which may take a user's Python to rebuild."""

import warnings
from pathlib import Path

from pbp.case.equation_section import read_equation
from pbp.case.saved import saved_scope, saved_scope_of_position
from pbp.case.trust import looking, needs_trust
from pbp.equations import Equation
from pbp.equations.user.edits import SAMPLES, changed_methods, describe_edit
from pbp.errors import InputError
from pbp.inputs.derived import Derived, read_derived
from pbp.io.snapshot import Header


def stored_equation(header: Header, path: Path, run_code: bool | None) -> Equation:
    tables, folder = header.tables, path.parent
    samples = header.carry.get(SAMPLES)
    try:
        with looking(run_code):
            scope = saved_scope(tables, header.mesh)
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


def stored_formulas(header: Header, equation: Equation) -> Derived:
    """Those of output.fields, and the built-in ones."""
    tables = header.tables
    formulas = tables.get("output", {}).get("fields", {})
    scope = saved_scope_of_position(tables, header.mesh)
    return read_derived(formulas, {}, equation, header.mesh, scope)
