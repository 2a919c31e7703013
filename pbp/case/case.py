"""A validated case, from a file or from a script."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import FrozenInstanceError
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pbp.case.ambiguities import refuse_ambiguities
from pbp.case.display import case_html
from pbp.case.equation_section import EquationSection
from pbp.case.overrides import ALL_HOMES, parse_key, with_value
from pbp.case.reading import REQUIRED, read_sections
from pbp.case.shock_tube import is_worked_out
from pbp.case.text import CaseText, format_toml, line_of, parse_toml
from pbp.case.trust import code_allowed
from pbp.errors import InputError
from pbp.inputs.arrays import frozen_array
from pbp.inputs.fields import resolved
from pbp.inputs.initial_from import Origin
from pbp.inputs.keys import CaseError, Key, known_keys
from pbp.inputs.sections import SchemeSection
from pbp.names import fold, match, suggest
from pbp.solver.assembly import TERM_SECTIONS
from pbp.solver.problem import Sections

SECTIONS = ("title", "constants", *REQUIRED, "scheme", "exact", *TERM_SECTIONS, "output")
_MAX_DEPTH = 8


class Case(Sections):
    """Everything that defines a run. Immutable, validated, and with all defaults filled in.

    The keywords are the sections of a case file, as dicts. `name` is the default output
    folder's, and `folder` is where an equation's file is looked for. With `run_code=False`, a
    `system` that names a file or a module is refused, in `replace` too.
    """

    name: str
    title: str
    constants: Mapping[str, float | str]
    equation: EquationSection
    #: What can be read in two ways. Only a saved run's case may have any, to go on as it began.
    ambiguities: tuple[CaseError, ...]
    #: Whether random(seed) bears on the solution.
    uses_noise: bool
    _tables: dict[str, Any]
    _folder: Path
    _run_code: bool
    _unused_constants: set[str]

    def __init__(
        self,
        *,
        name: str = "case",
        folder: str | os.PathLike[str] = ".",
        run_code: bool = True,
        **sections: Any,
    ) -> None:
        self._read(name, folder, run_code, sections)
        refuse_ambiguities(self.ambiguities)

    def _read(
        self, name: str, folder: str | os.PathLike[str], run_code: bool, sections: dict[str, Any]
    ) -> None:
        sections, folder = known_keys(sections, SECTIONS, ALL_HOMES), Path(folder).absolute()
        tables = {key: _own((key,), table) for key, table in sections.items() if table is not None}
        with code_allowed(run_code):
            vars(self).update(read_sections(tables, name, folder))
        vars(self).update(name=name, _tables=tables, _folder=folder, _run_code=run_code)

    @staticmethod
    def read(
        source: str | os.PathLike[str], overrides: Sequence[str] = (), *, run_code: bool = True
    ) -> "Case":
        """A case file, or a shipped case by name, changed by `KEY=VALUE` as with `--set`."""
        return case_from_text(CaseText.read(source, overrides), run_code)

    @staticmethod
    def from_toml(text: str, name: str = "case", *, run_code: bool = True) -> "Case":
        """The text may be a state's `case_toml`."""
        is_saved = is_resolved(parse_toml(text, name))
        return case_from_text(CaseText(text, name, name), run_code, is_saved)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The ambiguities in words."""
        return tuple(map(str, self.ambiguities))

    def replace(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with dotted keys set, or removed by None. Defaults and formulas follow suit."""
        keys = map(parse_key, changes)
        parsed = [
            (key, _own(key, value)) for key, value in zip(keys, changes.values(), strict=True)
        ]
        case = _changed(self._tables, parsed, self.name, self._folder, self._run_code)
        refuse_ambiguities([each for each in case.ambiguities if str(each) not in self.warnings])
        return case

    def to_dict(self) -> dict[str, Any]:
        """The resolved case as plain data. A Python function leaves only a mark."""
        sections = {
            "title": self.title,
            "constants": self.constants,
            "equation": self.equation.resolved(),
            "mesh": self._resolved_mesh(),
            "scheme": self.scheme.model_dump(),
            "time": self._resolved_time(),
            "initial": self.initial.resolved(),
            "boundary": self.boundary.resolved(),
            "exact": self._resolved_exact(),
            **{name: section.resolved() for name, section in self.terms.items()},
            "output": self.output.resolved(),
        }
        return _plain({name: section for name, section in sections.items() if section})

    def _resolved_mesh(self) -> dict[str, Any]:
        geometry = None if self.mesh.geometry == "cartesian" else self.mesh.geometry
        return {**self.mesh.model_dump(), "geometry": geometry, "solid": resolved(self.solid)}

    def _resolved_exact(self) -> Any:
        """Not a Riemann problem's formulas, which would be stale in an edited copy."""
        if self.exact and is_worked_out(self._tables["exact"], self.equation.instance):
            return {"riemann": True}
        return self.exact and self.exact.resolved()

    def _resolved_time(self) -> dict[str, Any]:
        is_stated = isinstance(self.initial, Origin) and "start" in self.time.model_fields_set
        start = self.time.start if is_stated or self.time.start else None
        return {**self.time.model_dump(), "start": start}

    def to_toml(self) -> str:
        """The resolved case; `Case.from_toml` reads it back."""
        return format_toml(self.to_dict())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.title, self.mesh, self.scheme))

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.mesh.cells))
        setting = f"{self.equation.system}, {cells} cells, degree {self.scheme.degree}"
        return f"<Case {self.name}: {self.title}; {setting}, to t = {self.time.end:g}>"

    def _repr_html_(self) -> str:
        return case_html(self, self.to_dict(), self.warnings)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError("a Case cannot be changed; use case.replace({...})")

    def __reduce__(self) -> tuple[Any, ...]:
        return _lenient_case, (self.name, self._folder, self._run_code, self._tables)


def _own(key: Key, value: Any) -> Any:
    return _plain(value, keeps_arrays=bool(key) and fold(str(key[0])) == "initial")


def _plain(value: Any, depth: int = 0, keeps_arrays: bool = False) -> Any:
    """A private copy in dicts and lists, without the keys that are None."""
    if depth > _MAX_DEPTH:
        raise InputError("lists or tables are nested too deeply")
    if keeps_arrays and (array := frozen_array(value)) is not None:
        return array
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    inner = partial(_plain, depth=depth + 1, keeps_arrays=keeps_arrays)
    if isinstance(value, Mapping):
        return {key: inner(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    return value


def is_resolved(tables: Mapping[str, Any]) -> bool:
    """Whether the whole scheme is spelt out, as every release has done in its snapshots."""
    scheme = tables.get("scheme")
    return isinstance(scheme, dict) and scheme.keys() >= {*SchemeSection.model_fields} - {"preset"}


def case_from_text(given: CaseText, run_code: bool, may_restart: bool = False) -> Case:
    """If it may restart a saved run, its ambiguities are left for the run to judge."""
    try:
        tables = known_keys(parse_toml(given.text, given.origin), SECTIONS, ALL_HOMES)
        case = _changed(tables, given.changes, given.name, given.folder, run_code)
        refuse_ambiguities(() if may_restart else case.ambiguities)
        return case
    except CaseError as error:
        if any(_overlap(key, error.key) for key, _ in given.changes):
            raise InputError(f"--set {error}") from None
        line = line_of(error.key, given.text)
        raise InputError(f"{given.origin}{f', line {line}' if line else ''}: {error}") from None


def _overlap(first: Key, second: Key) -> bool:
    return all(fold(str(a)) == fold(str(b)) for a, b in zip(first, second, strict=False))


def _lenient_case(name: str, folder: Path, run_code: bool, tables: dict[str, Any]) -> Case:
    """A case whose ambiguities are left for the caller to refuse."""
    case = Case.__new__(Case)
    case._read(name, folder, run_code, tables)
    return case


def _changed(
    tables: dict[str, Any],
    changes: Iterable[tuple[Key, Any]],
    name: str,
    folder: Path,
    run_code: bool,
) -> Case:
    changed = tables
    for key, value in changes:
        changed = with_value(changed, key, value)
    case = _lenient_case(name, folder, run_code, changed)
    # A misspelt constant would otherwise be a new one, and change nothing without a word.
    before = tables.get("constants", {})
    for constant in sorted(case._unused_constants):
        if isinstance(before, Mapping) and not match(constant, before):
            raise CaseError(
                ("constants", constant), f"no formula uses it; {suggest(constant, before)}"
            )
    return case
