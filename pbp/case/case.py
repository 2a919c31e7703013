"""A validated case, from a file or from a script."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import FrozenInstanceError
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from pbp.case.ambiguities import find_ambiguities, refuse_ambiguities
from pbp.case.display import case_html
from pbp.case.equation_section import (
    EquationSection,
    check_source_reads_fields,
    read_equation,
    with_parameters,
)
from pbp.case.overrides import ALL_HOMES, OPTIONAL, Changes, parse_key, with_changes
from pbp.case.shock_tube import is_worked_out, read_exact
from pbp.case.text import CaseText, format_toml, line_of, parse_toml
from pbp.case.trust import code_allowed
from pbp.digits import format_shape
from pbp.equations.contract import primitive_names
from pbp.errors import InputError
from pbp.inputs.arrays import frozen_array
from pbp.inputs.derived import component_names, read_derived
from pbp.inputs.fields import Region, StateField, read_quantity, resolved
from pbp.inputs.formula import Scope, as_given, check_constants, read_constants
from pbp.inputs.initial_from import Origin, read_origin
from pbp.inputs.keys import CaseError, Key, known_keys, under
from pbp.inputs.sections import (
    MeshSection,
    OutputSection,
    RefinementSection,
    SchemeSection,
    Section,
    TimeSection,
)
from pbp.inputs.table_section import SavedGrid, TableSection
from pbp.inputs.values import validate
from pbp.names import fold, match, quote, suggest
from pbp.solver.assembly import COMPONENT_SECTIONS, assemble
from pbp.solver.boundaries.section import BoundarySection
from pbp.solver.problem import Sections
from pbp.tables.lookups import glancing

S = TypeVar("S", bound=Section)
SavedGrids = Mapping[str, SavedGrid]

REQUIRED = ("equation", "mesh", "time", "initial", "boundary")
SECTIONS = (*REQUIRED, *OPTIONAL)
_MAX_DEPTH = 8


class Case(Sections):
    """Everything that defines a run. Immutable, validated, and with all defaults filled in.

    The keywords are the sections of a case file, as dicts. `name` is the default output
    folder's, and `folder` is where the files of an equation and of tables are looked for. With
    `run_code=False`, a `system` that names a file or a module is refused, in `replace` too.
    """

    name: str
    title: str
    constants: Mapping[str, float | str]
    equation: EquationSection
    #: What can be read in two ways. Only a saved run's case may have any, to go on as it began.
    ambiguities: tuple[CaseError, ...]
    #: Whether random(seed) bears on the solution.
    uses_noise: bool
    _is_frozen = False
    _saved_grids: SavedGrids = MappingProxyType({})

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
        """Each section in turn, its formulas knowing what the sections before it have settled."""
        self.name, self._folder, self._run_code = name, Path(folder).absolute(), run_code
        given = known_keys(sections, SECTIONS, ALL_HOMES).items()
        self._tables = tables = {key: _own((key,), each) for key, each in given if each is not None}
        for section in REQUIRED:
            if section not in tables:
                raise CaseError((section,), "this section is missing")
        with under("title"):
            self.title = _read_title(tables.get("title", "")) or _read_title(name)
        with under("constants"):
            scope = Scope(read_constants(constants := tables.get("constants", {})))
        values = map(as_given, constants.values())
        self.constants = MappingProxyType(dict(zip(scope.constants, values, strict=True)))
        with under("tables"):
            section = tables.get("tables", {})
            self._table_section = TableSection(section, scope, self._folder, self._saved_grids)
        self.tables = MappingProxyType(self._table_section.tables)
        scope = scope.with_tables(self.tables)
        for constant, expression in scope.constants.items():
            with under("constants", constant):
                scope.tables_in(expression)
        scope = self._read_physics(scope)
        self.scheme = self._section(SchemeSection, "scheme", scope)
        self.time = self._section(TimeSection, "time", scope)
        assemble(self)
        self._read_states_and_output(scope)
        keys = [each.model_fields_set for each in (self.mesh, self.scheme, self.time, self.output)]
        self.ambiguities = find_ambiguities(scope, self.equation, set().union(*keys))
        self.uses_noise = any(
            formula.uses_noise and key[:1] not in (("output",), ("constants",))
            for key, formula in scope.formulas
        )
        self._unused_constants = set(scope.constants) - scope.used_constants
        self._is_frozen = True

    def _section(self, model: type[S], name: str, scope: Scope) -> S:
        with under(name):
            table = known_keys(self._tables.get(name, {}), model.model_fields, ALL_HOMES)
            return validate(model, table, scope)

    def _read_physics(self, scope: Scope) -> Scope:
        """The mesh, the equation and the terms. Returns the scope with the names that they add."""
        self.mesh = self._section(MeshSection, "mesh", scope)
        mesh, tables, solid = self.mesh.build(), self._tables, self.mesh.solid
        self.refinement = self._section(RefinementSection, "refinement", scope)
        with under("refinement"):
            scope = scope.with_cell_sizes(self.refinement.finest(mesh))
        with under("equation"), code_allowed(self._run_code), glancing():
            self.equation = read_equation(tables["equation"], mesh, scope, self._folder)
        equation, scope = self.equation.instance, with_parameters(scope, self.equation.values)
        with under("mesh", "solid"):
            self.solid = None if solid is None else read_quantity(solid, mesh.dim, scope)
        check_source_reads_fields(equation)
        settings = {}
        for name, owner in COMPONENT_SECTIONS.items():
            if tables.get(name, {}) != {}:
                known = scope.with_state(component_names(equation)) if owner.reads_state else scope
                with under(name):
                    settings[name] = owner.read(tables[name], equation, mesh, known)
        self.settings = settings
        vars(self).update({name: settings.get(name) for name in COMPONENT_SECTIONS})
        return scope

    def _read_states_and_output(self, scope: Scope) -> None:
        tables, mesh, equation = self._tables, self.mesh.build(), self.equation.instance
        with under("initial"):
            origin = read_origin(tables["initial"], primitive_names(equation), self._folder)
        if origin and origin.state is not None:
            self.time = self.time.with_defaults(start=origin.state.time)
        self.output = output = self._section(OutputSection, "output", scope)
        with under("output"):
            output.check_probes(mesh)
            output.check_times(self.time, not origin or "start" in self.time.model_fields_set)
        scope = scope.with_place_and_time()
        with under("refinement", "where"):
            where = self.refinement.where
            self.refined_region = None if where is None else Region(scope.formula(where))
        with under("initial"):
            self.initial = origin or StateField(
                tables["initial"], equation, scope, ("initial",), mesh
            )
        with under("exact"):
            self.exact = read_exact(self, tables, scope) if "exact" in tables else None
        with under("boundary"):
            self.boundary = BoundarySection(tables["boundary"], equation, mesh, scope, self.exact)
            if self.boundary.solid and self.solid is None:
                raise CaseError(("solid",), "is the surface of mesh.solid, and the case has none")
        for term in self.parts.terms:
            term.check_sides(self)
        with under("output"):
            self.derived = read_derived(output.fields, output.integrals, equation, scope)
        with under("constants"):
            check_constants(scope.with_variables(*component_names(equation)))

    @staticmethod
    def read(
        source: str | os.PathLike[str], overrides: Sequence[str] = (), *, run_code: bool = True
    ) -> "Case":
        """A case file, or a shipped case by name, changed by `KEY=VALUE` as with `--set`."""
        return case_from_text(CaseText.read(source, overrides), run_code)

    @staticmethod
    def from_toml(text: str, name: str = "case", *, run_code: bool = True) -> "Case":
        """The text may be a state's `case_toml`, which brings its tables along."""
        is_saved = is_resolved(parse_toml(text, name))
        return case_from_text(CaseText(str(text), name, name), run_code, is_saved, grids_of(text))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The ambiguities in words."""
        return tuple(map(str, self.ambiguities))

    def replace(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with dotted keys set, or removed by None. Defaults and formulas follow suit."""
        parsed = [(key := parse_key(text), _own(key, value)) for text, value in changes.items()]
        case = _changed(self._tables, parsed, *self._setting())
        refuse_ambiguities([each for each in case.ambiguities if str(each) not in self.warnings])
        return case

    def to_dict(self) -> dict[str, Any]:
        """The resolved case as plain data. A Python function leaves only a mark."""
        geometry = None if self.mesh.geometry == "cartesian" else self.mesh.geometry
        is_stated = isinstance(self.initial, Origin) and "start" in self.time.model_fields_set
        start = self.time.start if is_stated or self.time.start else None
        # A Riemann problem's formulas would be stale in an edited copy.
        is_riemann = self.exact and is_worked_out(self._tables["exact"], self.equation.instance)
        sections = {
            "title": self.title,
            "constants": self.constants,
            "tables": self._table_section.resolved(),
            "equation": self.equation.resolved(),
            "mesh": {**self.mesh.model_dump(), "geometry": geometry, "solid": resolved(self.solid)},
            "refinement": self.refinement.levels and self.refinement.model_dump(),
            "scheme": self.scheme.model_dump(),
            "time": {**self.time.model_dump(), "start": start},
            "initial": self.initial.resolved(),
            "boundary": self.boundary.resolved(),
            "exact": {"riemann": True} if is_riemann else self.exact and self.exact.resolved(),
            **{name: section.resolved() for name, section in self.settings.items()},
            "output": self.output.resolved(),
        }
        return _plain({name: section for name, section in sections.items() if section})

    def to_toml(self) -> str:
        """The resolved case; `Case.from_toml` reads it back."""
        return format_toml(self.to_dict())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.title, self.mesh, self.scheme))

    def __repr__(self) -> str:
        cells = format_shape(self.mesh.cells)
        setting = f"{self.equation.system}, {cells} cells, degree {self.scheme.degree}"
        return f"<Case {self.name}: {self.title}; {setting}, to t = {self.time.end:g}>"

    def _repr_html_(self) -> str:
        return case_html(self, self.to_dict(), self.warnings)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_frozen:
            raise FrozenInstanceError("a Case cannot be changed; use case.replace({...})")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _changed, (self._tables, (), *self._setting())

    def _setting(self) -> tuple[str, Path, bool, SavedGrids]:
        return self.name, self._folder, self._run_code, self._table_section.grids()


def _read_title(title: Any) -> str:
    """One line of plain text: control characters would act on a terminal."""
    if isinstance(title, list | dict):
        raise InputError(f"expected text in quotes, not {quote(title)}")
    text = quote(title) if isinstance(title, int) and title.bit_length() > 10_000 else str(title)
    return " ".join(re.sub(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())


def _own(key: Key, value: Any) -> Any:
    return _plain(value, keeps_arrays=bool(key) and fold(str(key[0])) in ("initial", "tables"))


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


def grids_of(case_toml: str) -> SavedGrids:
    """Those that a state's `case_toml` brings along."""
    return case_toml.saved_grids() if hasattr(case_toml, "saved_grids") else {}


def is_resolved(tables: Mapping[str, Any]) -> bool:
    """Whether the whole scheme is spelt out, as every release has done in its snapshots."""
    scheme = tables.get("scheme")
    return isinstance(scheme, dict) and scheme.keys() >= {*SchemeSection.model_fields} - {"preset"}


def case_from_text(
    given: CaseText, run_code: bool, may_restart: bool = False, saved: SavedGrids | None = None
) -> Case:
    """If it may restart a saved run, its ambiguities are left for the run to judge."""
    try:
        tables = known_keys(parse_toml(given.text, given.origin), SECTIONS, ALL_HOMES)
        case = _changed(tables, given.changes, given.name, given.folder, run_code, saved or {})
        refuse_ambiguities(() if may_restart else case.ambiguities)
        return case
    except CaseError as error:
        if any(_overlap(key, error.key) for key, _ in given.changes):
            raise InputError(f"--set {error}") from None
        line = line_of(error.key, given.text)
        raise InputError(f"{given.origin}{f', line {line}' if line else ''}: {error}") from None


def _overlap(first: Key, second: Key) -> bool:
    return all(fold(str(a)) == fold(str(b)) for a, b in zip(first, second, strict=False))


def _changed(
    tables: dict[str, Any],
    changes: Changes,
    name: str,
    folder: Path,
    run_code: bool,
    saved: SavedGrids,
) -> Case:
    """Its ambiguities are left for the caller to refuse."""
    case = Case.__new__(Case)
    case._saved_grids = saved
    case._read(name, folder, run_code, with_changes(tables, changes))
    # A misspelt constant would otherwise be a new one, and change nothing without a word.
    before = tables.get("constants", {})
    for constant in sorted(case._unused_constants):
        if changes and isinstance(before, Mapping) and not match(constant, before):
            raise CaseError(
                ("constants", constant), f"no formula uses it; {suggest(constant, before)}"
            )
    return case
