"""Which changes to a case a restart can take."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from pbp.case import Case
from pbp.case.presets import PRESET_KEYS, saved_tables
from pbp.digits import told_apart
from pbp.errors import InputError
from pbp.names import fold, quote
from pbp.output.state import State

# What the coefficients mean, and which problem they solve.
FIXED = ("equation", "mesh.lower", "mesh.upper", "mesh.cells", "scheme.degree", "initial")


def with_saved_scheme(case: Case, state: State) -> Case:
    """The case with the saved scheme for the keys that it leaves out, unless it changes preset."""
    saved = saved_tables(state.case_toml)
    if "preset" in case.scheme.model_fields_set and case.scheme.preset != saved["scheme"]["preset"]:
        return case
    kept = {
        f"{section}.{key}": saved[section][key]
        for section, key in [("scheme", "preset"), *PRESET_KEYS]
        if key not in getattr(case, section).model_fields_set
        and getattr(getattr(case, section), key) != saved[section][key]
    }
    if "scheme.preset" in kept:  # which fills in other values
        return with_saved_scheme(case.replace({"scheme.preset": kept["scheme.preset"]}), state)
    return case.replace(kept) if kept else case


def changed_keys(case: Case, state: State) -> list[str]:
    """The keys in which the case differs from the saved one. Raises if the state cannot go on."""
    before, now = _flatten(saved_tables(state.case_toml)), _flatten(case.to_dict())
    for keys in (before, now):  # a project may move to another folder or machine
        keys["equation.system"] = PurePath(keys["equation.system"]).name
    changed = [key for key in {**now, **before} if before.get(key) != now.get(key)]
    fixed = (*FIXED, *_constants_behind_initial(now))
    for key in changed:
        if any(key == name or key.startswith(f"{name}.") for name in fixed):
            was, is_now = (quote(keys[key]) if key in keys else "not set" for keys in (before, now))
            raise InputError(
                f"{key}: a restart cannot change this key. It is {was} in {state.path}, "
                f"and {is_now} in the case; undo the change, or run without --restart"
            )
    if case.time.end < state.time:
        end, time = told_apart(case.time.end, state.time)
        raise InputError(
            f"time.end: {end} is before the time of {state.path}, {time}; "
            "give a later end, or restart from an earlier snapshot"
        )
    return changed


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        flat.update(_flatten(value, f"{prefix}{key}.") if is_table else {prefix + key: value})
    return flat


def _constants_behind_initial(keys: Mapping[str, Any]) -> list[str]:
    unused = {fold(key): key for key in keys if key.startswith("constants.")}
    used = [key for key in keys if key.startswith("initial.")]
    for key in used:  # grows, as constants name other constants
        words = {fold(f"constants.{word}") for word in re.findall(r"\w+", str(keys[key]))}
        used.extend(unused.pop(word) for word in words & unused.keys())
    return used
