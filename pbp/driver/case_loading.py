"""Reading a case on all ranks, with its code, and any edit to it, named before any rank runs it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import h5py

from pbp.case.case import Case, SavedGrids, case_from_text
from pbp.case.overrides import parse_override, with_changes
from pbp.case.system import pending_code
from pbp.case.text import CaseText, find_case, format_toml, parse_toml
from pbp.case.trust import announce, code_allowed, looking, refusal
from pbp.equations.user.edits import Code, describe_edit
from pbp.errors import InputError
from pbp.inputs.keys import look_up
from pbp.io.console import Console
from pbp.io.state import State, load, newest_first
from pbp.io.stored_tables import saved_grids
from pbp.parallel.together import together

if TYPE_CHECKING:
    from mpi4py import MPI

PathLike = str | os.PathLike[str]

# Said while a case was read, and not to be repeated by the restart that follows.
_said_in_advance: set[str] = set()


def output_folder(output: PathLike | None, case_name: str) -> Path:
    return (Path("out", case_name) if output is None else Path(output).expanduser()).absolute()


def read_case(
    source: Case | PathLike,
    overrides: Sequence[str],
    comm: MPI.Comm,
    output: PathLike | None = None,
    restart: bool | PathLike = False,
    run_code: bool = True,
    resumes_study: bool = False,
) -> Case:
    """Collective. `output` and `restart` are those of the run that will follow."""
    with together(comm), code_allowed(run_code):
        text = source if isinstance(source, Case) else CaseText.read(source, overrides)
        if isinstance(text, CaseText) and not refusal():
            code, module = _pending_code(text)
            if restart and code and comm.rank == 0:
                _warn_in_advance(code, next(_states_to_restart(text, output, restart), None))
            if code or module:
                announce(code, module, speaks=comm.rank == 0)
    with together(comm):
        may_restart = bool(restart) or resumes_study
        if isinstance(text, Case):
            return text
        has_tables = restart and "tables" in f"{text.text} {text.changes}".lower()
        grids = _saved_grids(_states_to_restart(text, output, restart)) if has_tables else {}
        return case_from_text(text, run_code, may_restart, grids)


def _states_to_restart(
    text: CaseText, output: PathLike | None, restart: bool | PathLike
) -> Iterator[State]:
    """The newest first. The restart itself says what is wrong with its files."""
    place = output_folder(output if isinstance(restart, bool) else restart, text.name)
    with suppress(InputError, OSError):
        states = newest_first(place) if place.is_dir() else [State(place)]
        yield from (state for state in states if isinstance(state, State))


def _saved_grids(states: Iterator[State]) -> SavedGrids:
    for state in states:
        with suppress(InputError):
            return saved_grids(state.file, come_first=False)
    return {}


def _pending_code(text: CaseText) -> tuple[Code | None, str]:
    with suppress(InputError):  # mistakes are left for the validation to name
        tables = with_changes(parse_toml(text.text, text.origin), text.changes)
        if isinstance(system := look_up(tables, "equation", "system"), str):
            return pending_code(system, text.folder)
    return None, ""


def read_case_or_state(source: str, overrides: Sequence[str], run_code: bool | None) -> Case:
    """A case as `Case.read` finds it, or else that of a saved state, which is only looked at."""
    try:
        is_saved = h5py.is_hdf5(find_case(source))
    except InputError:
        if not (Path(source).is_dir() and any(newest_first(Path(source)))):
            raise
        is_saved = True
    if not is_saved:
        return Case.read(source, overrides)
    state = load(source)
    changes = [parse_override(override) for override in overrides]
    tables = format_toml(state.header.tables)
    text = CaseText(tables, str(state.path), state.path.parent.name, state.path.parent, changes)
    with looking(run_code):
        return case_from_text(
            text, True, may_restart=True, saved=saved_grids(state.file, come_first=True)
        )


def warn_of_edit(case: Case, state: State, console: Console) -> None:
    warning = describe_edit(state.header.code, case.equation.code, state.path.parent)
    if warning and warning not in _said_in_advance:
        console.warn(warning)
    _said_in_advance.clear()


def _warn_in_advance(code: Code, state: State | None) -> None:
    with suppress(InputError, OSError):
        if state and (warning := describe_edit(state.header.code, code, state.path.parent)):
            Console(speaks=True, quiet=False).warn(warning)
            _said_in_advance.add(warning)
