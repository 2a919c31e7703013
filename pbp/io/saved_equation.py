"""The equation of a saved state, which may take a user's Python to rebuild."""

from __future__ import annotations

import tomllib
import warnings
from typing import TYPE_CHECKING

from pbp.case.equation_section import read_equation
from pbp.case.saved import saved_scope
from pbp.case.trust import looking, needs_trust
from pbp.equations import Equation
from pbp.equations.user.edits import SAMPLES, changed_methods, describe_edit
from pbp.errors import InputError

if TYPE_CHECKING:
    from pbp.io.state import State


def saved_equation(state: State, run_code: bool | None) -> Equation:
    tables, folder = tomllib.loads(state.case_toml), state.path.parent
    samples = state.header.carry.get(SAMPLES)
    try:
        with looking(run_code):
            scope = saved_scope(tables, state.mesh)
            section = read_equation(tables["equation"], state.mesh, scope, folder)
            doubt = None if samples else describe_edit(state.header.code, section.code, folder)
            if "to_conserved" in changed_methods(samples, section.instance):
                doubt = f"{section.system} has other variables than when the state was saved"
                if needs_trust():
                    raise InputError(f"{doubt}; undo the edit, or give run_code=True or --run-code")
    except InputError as error:
        raise InputError(
            f"the equation of {state.path.name} is not at hand, so only cell averages and "
            f"conserved variables can be read ({error})"
        ) from None
    if doubt:
        warnings.warn(doubt, stacklevel=4)
    return section.instance
