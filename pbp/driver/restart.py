"""Which state a restart goes on from, and which changes to the case it can take."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.case.ambiguities import refuse_ambiguities
from pbp.case.eos_key import EOS
from pbp.digits import told_apart
from pbp.driver.case_loading import PathLike
from pbp.equations.extensions import has_bed
from pbp.equations.parameters import Varying, entries
from pbp.equations.user.edits import SAMPLES, changed_methods, describe_edit
from pbp.errors import InputError
from pbp.inputs.initial_from import Origin
from pbp.inputs.keys import CaseError
from pbp.inputs.table_section import DATA_KEYS
from pbp.io.console import Console
from pbp.io.folder import snapshot_paths
from pbp.io.leaves import Leaves
from pbp.io.snapshot import TABLE_DIGESTS, DamagedFileError, Region, saved_tables
from pbp.io.state import State, newest_first
from pbp.mesh.cells import Mesh
from pbp.mesh.leaf_order import by_level
from pbp.names import fold, quote
from pbp.parallel.together import on_first_rank, together
from pbp.solver.assembly import PRESET_KEYS
from pbp.solver.problem import Problem

if TYPE_CHECKING:
    from mpi4py import MPI

    from pbp.solver.solver import Solver

# What the coefficients mean, and which problem they solve. Gravity may change, as a source may.
FIXED = (
    "equation",
    *(f"mesh.{key}" for key in ("lower", "upper", "cells", "geometry", "solid")),
    "refinement.levels",
    "scheme.degree",
    "time.start",
    "initial",
)
# The solid's staircase, dx, random and what lies beyond open sides all belong to the finest level.
_OTHER_WAYS = {"refinement.levels": "begin a new run that names this state in initial.from"}


def find_state(
    restart: bool | PathLike, folder: Path, comm: MPI.Comm, console: Console
) -> State | None:
    """Collective. The named state, or a folder's newest that can restart; None if none can."""
    if not restart:
        return None
    place = folder if restart is True else Path(restart).expanduser()
    if not on_first_rank(comm, place.is_dir):
        state = on_first_rank(comm, lambda: State(place))
        on_first_rank(comm, state.require_coefficients)
        state.file.verify(comm)
        return state
    found = newest_first(place)
    candidates = (each for each in found if not isinstance(each, State) or each.has_coefficients)
    damaged = 0
    while candidate := on_first_rank(comm, lambda: next(candidates, None)):
        try:
            if isinstance(candidate, DamagedFileError):
                raise candidate
            candidate.file.verify(comm)
            return candidate
        except DamagedFileError as error:
            console.warn(f"{error}; passing over it")
            damaged += 1
    if damaged:
        raise InputError(
            f"every state in {place} is damaged or holds only cell averages; "
            "run without --restart to begin anew"
        )
    has_light = on_first_rank(comm, lambda: bool(snapshot_paths(place)))
    only_light = (
        f"{place} holds no checkpoint, and its snapshots hold only cell averages, "
        'since their run had output.coefficients = "last"'
    )
    if restart is not True:
        lack = only_light if has_light else f"{place} holds no snapshot or checkpoint"
        raise InputError(f"--restart: {lack}")
    if has_light:
        console.warn(f"{only_light}; the run begins anew")
    return None


def resumed_case(case: Case, state: State) -> Case:
    """The case with what it takes from the saved one. Raises InputError if it cannot go on."""
    saved = state.header.tables["time"]
    takes_start = isinstance(case.initial, Origin) and "start" not in case.time.model_fields_set
    if takes_start and "start" in saved:  # so a restart does not need the file of initial.from
        case = case.replace({"time.start": saved["start"]})
    _require_same_law(case, state)  # before the scheme changes, so it is refused as it was given
    return _with_saved_scheme(case, state)


def describe(case: Case, state: State | None) -> str:
    if state is None:
        return f"no state in the output folder yet, so starting from t = {case.time.start:g}"
    changed = ", ".join(changed_keys(case, state))
    origin = f"from {state.path}, at t = {state.time:g} and step {state.step}"
    return f"{origin}; changed: {changed}" if changed else origin


def _with_saved_scheme(case: Case, state: State) -> Case:
    """The case with the saved scheme for the keys that it leaves out, unless it changes preset."""
    saved = state.header.tables
    if "preset" in case.scheme.model_fields_set and case.scheme.preset != saved["scheme"]["preset"]:
        return case
    kept = {
        f"{section}.{key}": saved[section][key]
        for section, key in [("scheme", "preset"), *PRESET_KEYS]
        if key not in getattr(case, section).model_fields_set
        and getattr(getattr(case, section), key) != saved[section][key]
    }
    if "scheme.preset" in kept:  # which fills in other values
        return _with_saved_scheme(case.replace({"scheme.preset": kept["scheme.preset"]}), state)
    return case.replace(kept) if kept else case


def _keys_before_and_now(case: Case, state: State) -> tuple[dict[str, Any], dict[str, Any]]:
    before, now = _flatten(saved_tables(state.case_toml)), _flatten(case.to_dict())
    for key in (f"equation.{name}" for name in case.equation.omitted):
        before.setdefault(key, now[key])  # a parameter that is new, and at its default
    for keys in (before, now):  # a project may move to another folder or machine
        keys["equation.system"] = PurePath(keys["equation.system"]).name
    # A table goes by its numbers, in whatever file they are.
    digests = {name: table.grid.digest for name, table in case.tables.items()}
    for keys, known in ((before, state.header.carry.get(TABLE_DIGESTS, {})), (now, digests)):
        for name, digest in known.items():
            for key in DATA_KEYS:
                keys.pop(f"tables.{name}.{key}", None)
            keys[f"tables.{name}.data"] = f"the numbers with the checksum {digest}"
    return before, now


def _shown(keys: Mapping[str, Any], key: str) -> str:
    return quote(keys[key]) if key in keys else "not set"


def _equation_formulas(case: Case) -> list[str]:
    """The keys that stay formulas in a resolved case, and so hide a change of their constants."""
    names = [entry.name for entry in entries(case.equation.instance, Varying)]
    return [f"equation.{name}" for name in case.equation.parameters if name in (*names, EOS)]


def changed_physics(case: Case, state: State) -> list[str]:
    """How the equation differs from the saved one, in words."""
    before, now = _keys_before_and_now(case, state)
    of_fields = _with_their_constants(_equation_formulas(case), now)
    parameters = [f"equation.{name}" for name in ("system", *case.equation.parameters)]
    of_tables = _of_their_tables([key for key in parameters if key in now], before, now)
    changes = [
        f"{key} was {quote(before[key])} in that run, and is {quote(now[key])} now"
        for key in dict.fromkeys([*parameters, *of_fields, *of_tables])
        if key in before and key in now and before[key] != now[key]
    ]
    if (key := f"equation.{EOS}") in before.keys() ^ now.keys():
        was, is_now = (_shown(keys, key) for keys in (before, now))
        changes.append(f"{key} was {was} in that run, and is {is_now} now")
    if case.refinement.finest(case.mesh.build()) != state.header.finest:
        noisy = [key for key in of_fields if re.search(r"(?i)\brandom\s*\(", str(now[key]))]
        changes += [f"{key} has other random values on this mesh" for key in noisy]
    return changes


def changed_keys(case: Case, state: State) -> list[str]:
    """The keys in which the case differs from the saved one. Raises if the state cannot go on."""
    before, now = _keys_before_and_now(case, state)
    changed = [key for key in {**now, **before} if before.get(key) != now.get(key)]
    fields = _equation_formulas(case)
    formulas = [key for key in now if key.startswith("initial.") or key in ("mesh.solid", *fields)]
    fixed = (*FIXED, *_with_their_constants(formulas, now))
    of_equation = [key for key in now if key.startswith("equation.")]
    fixed += tuple(_of_their_tables([*formulas, *of_equation], before, now))
    for key in changed:
        if any(key == name or key.startswith(f"{name}.") for name in fixed):
            was, is_now = (_shown(keys, key) for keys in (before, now))
            other_way = _OTHER_WAYS.get(key, "run without --restart")
            raise InputError(
                f"{key}: a restart cannot change this key. It is {was} in {state.path}, "
                f"and {is_now} in the case; undo the change, or {other_way}"
            )
    if case.time.end < state.time:
        end, time = told_apart(case.time.end, state.time)
        raise InputError(
            f"time.end: {end} is before the time of {state.path}, {time}; "
            "give a later end, or restart from an earlier snapshot"
        )
    return changed


def _require_same_law(case: Case, state: State) -> None:
    """The law must be the saved one. A run keeps the ambiguities that it had, and gains none."""
    changed, samples = changed_keys(case, state), state.header.carry.get(SAMPLES)
    edit = describe_edit(state.header.code, case.equation.code, state.path.parent)
    if samples and edit:
        changed.append("equation.system")
    places = [fold(key).split(".")[:2] for key in changed]
    refuse_ambiguities(
        [d for d in case.ambiguities if [fold(str(part)) for part in d.key[:2]] in places]
    )
    if methods := changed_methods(samples, case.equation.instance):
        raise CaseError(
            ("equation", "system"),
            f"a restart cannot change the equation, and its {methods[0]} gives other values than "
            f"it did for {state.path}; undo the edit, or name that state in initial.from",
        )


def resume(solver: Solver, case: Case, state: State) -> None:
    """Collective."""
    problem, carry = solver.problem, state.header.carry["solver"]
    if not problem.levels:
        solver.resume(partial(_read_region, problem, state), carry)
        return
    with together(solver.subdomain.comm):
        tree, asks_anew = problem.tree(state.tree.splits), _changes_refinement(case, state)
    solver.resume_leaves(tree, partial(_read_leaves, problem, state), carry)
    if asks_anew:
        solver.mesher.renew()


def _changes_refinement(case: Case, state: State) -> bool:
    before, now = _keys_before_and_now(case, state)
    own = [key for key in now if key.startswith("refinement.")]
    keys = [
        "refinement.where",
        *_with_their_constants(own, now),
        *_of_their_tables(own, before, now),
    ]
    changes = any(before.get(key) != now.get(key) for key in keys)
    is_adaptive = before["refinement.adaptive"] and now["refinement.adaptive"]
    if changes and has_bed(case.flow) and not is_adaptive:
        raise CaseError(
            ("refinement",),
            "a restart cannot change a fixed mesh over equation.bed, as a shore that changed its "
            f"level would stir the water; {_OTHER_WAYS['refinement.levels']}",
        )
    return changes


def _read_region(problem: Problem, state: State, region: Region) -> NDArray:
    moved = state.read_solid(region) != problem.is_solid(np.ogrid[region])
    _refuse_moved_solid(state, state.mesh, np.argwhere(moved) + [span.start for span in region])
    return state.read_stored(region)


def _read_leaves(problem: Problem, state: State, keys: NDArray) -> NDArray:
    parts = []
    for level, cells in by_level(state.tree, keys):
        leaves = Leaves(state, level, cells)
        moved = leaves.solid() != problem.on_level(level).is_solid(list(cells.T))
        _refuse_moved_solid(state, leaves.mesh, cells[moved])
        parts.append(leaves.stored())
    return np.concatenate(parts)


def _refuse_moved_solid(state: State, mesh: Mesh, cells: NDArray) -> None:
    """A solid from a Python function may differ though no key does."""
    if len(cells):
        centre = ", ".join(f"{mesh.coordinate(a, i):g}" for a, i in enumerate(cells[0]))
        raise InputError(
            f"mesh.solid: a restart cannot change the solid, and the cell at [{centre}] is not as "
            f"it is in {state.path}; undo the change, or run without --restart"
        )


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        flat.update(_flatten(value, f"{prefix}{key}.") if is_table else {prefix + key: value})
    return flat


def _with_their_constants(formulas: list[str], keys: Mapping[str, Any]) -> list[str]:
    unused = {fold(key): key for key in keys if key.startswith("constants.")}
    used = list(formulas)
    for key in used:  # grows, as constants name other constants
        words = {fold(f"constants.{word}") for word in re.findall(r"\w+", str(keys[key]))}
        used.extend(unused.pop(word) for word in words & unused.keys())
    return used


def _of_their_tables(
    formulas: list[str], before: Mapping[str, Any], now: Mapping[str, Any]
) -> list[str]:
    """The keys of the tables that they call. One that only ends an error may be added."""
    text = " ".join(str(now[key]) for key in _with_their_constants(formulas, now))
    called = {fold(f"tables.{name}") for name in re.findall(r"(\w+)\s*\(", text)}
    keys = [*before, *(key for key in now if not key.endswith((".outside", ".nodata")))]
    return [key for key in keys if fold(key.rpartition(".")[0]) in called]


def keep_saved_staircase(problem: Problem, state: State) -> bool:
    """For a restart. True if its run began with no cells for the thin parts, and so keeps none."""
    staircase = problem.staircase
    if staircase is None or not len(staircase.thin_cells):
        return False
    cell = staircase.cells(staircase.thin_cells[0])
    if (
        state.on_level(state.levels)
        .read_solid(tuple(slice(index, index + 1) for index in cell))
        .any()
    ):
        return False
    staircase.thin_cells = staircase.thin_cells[:0]
    return True
