"""A validated case, from a file or from a script."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import FrozenInstanceError
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from pbp.case.boundary import Boundary
from pbp.case.case_text import CaseText
from pbp.case.combinations import (
    check_flux,
    check_mesh_suits,
    check_source_reads_fields,
    fit_scheme,
)
from pbp.case.constants import check_constants, check_unshadowed, read_constants
from pbp.case.doubts import find_doubts
from pbp.case.equation import EquationSection, read_equation
from pbp.case.equation_parameters import with_parameters
from pbp.case.fields import Source, StateField
from pbp.case.formula import Scope, as_given
from pbp.case.gravity import Gravity, read_gravity
from pbp.case.keys import CaseError, Key, known_keys, under
from pbp.case.overrides import parse_key, with_value
from pbp.case.permission import code_allowed
from pbp.case.places import Quantity, read_quantity, resolved
from pbp.case.presets import default_preset, preset_values
from pbp.case.sections import (
    ALL_HOMES,
    MeshSection,
    OutputSection,
    SchemeSection,
    TimeSection,
)
from pbp.case.text import format_toml, line_of, parse_toml
from pbp.case.values import validate
from pbp.equations.contract import (
    Equation,
    conserved_components,
    flow_of,
    primitive_components,
)
from pbp.errors import InputError
from pbp.method.mesh import AXIS_NAMES, Mesh
from pbp.names import fold, match, quote, suggest

_REQUIRED = ("equation", "mesh", "time", "initial", "boundary")
SECTIONS = ("title", "constants", *_REQUIRED, "scheme", "exact", "source", "gravity", "output")
_MAX_DEPTH = 8


class Case:
    """Everything that defines a run. Immutable, validated, and with all defaults filled in.

    The keywords are the sections of a case file, as dicts. `name` is the default output
    folder's, and `folder` is where an equation's file is looked for. With `run_code=False`, a
    `system` that names a file or a module is refused, in `replace` too.
    """

    name: str
    title: str
    constants: Mapping[str, float | str]
    equation: EquationSection
    mesh: MeshSection
    scheme: SchemeSection
    time: TimeSection
    initial: StateField
    boundary: Boundary
    exact: StateField | None
    source: Source | None
    gravity: Gravity | None
    #: Not zero in the solid bodies.
    solid: Quantity | None
    output: OutputSection
    #: What may be misread in the case. A run and `pbp check` print these.
    warnings: tuple[str, ...]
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
        tables, folder = _plain(known_keys(sections, SECTIONS, ALL_HOMES)), Path(folder).absolute()
        with code_allowed(run_code):
            vars(self).update(_read_sections(tables, name, folder))
        vars(self).update(name=name, _tables=tables, _folder=folder, _run_code=run_code)

    @staticmethod
    def read(
        source: str | os.PathLike[str], overrides: Sequence[str] = (), *, run_code: bool = True
    ) -> "Case":
        """A case file, or a shipped case by name, changed by `KEY=VALUE` as with `--set`."""
        return case_from_text(CaseText.read(source, overrides), run_code)

    @staticmethod
    def from_toml(text: str, name: str = "case", *, run_code: bool = True) -> "Case":
        return case_from_text(CaseText(text, name, name), run_code)

    def replace(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with dotted keys set, or removed by None. Defaults and formulas follow suit."""
        parsed = [(parse_key(key), _plain(value)) for key, value in changes.items()]
        return _changed(self._tables, parsed, self.name, self._folder, self._run_code)

    def to_dict(self) -> dict[str, Any]:
        """The resolved case as plain data. A Python function leaves only a mark."""
        sections = {
            "title": self.title,
            "constants": self.constants,
            "equation": self.equation.resolved(),
            "mesh": self._resolved_mesh(),
            "scheme": self.scheme.model_dump(),
            "time": self.time.model_dump(),
            "initial": self.initial.resolved(),
            "boundary": self.boundary.resolved(),
            "exact": self.exact and self.exact.resolved(),
            "source": self.source and self.source.resolved(),
            "gravity": self.gravity and self.gravity.resolved(),
            "output": {**self.output.model_dump(), "probes": self.output.probes or None},
        }
        return _plain({name: section for name, section in sections.items() if section})

    def _resolved_mesh(self) -> dict[str, Any]:
        geometry = None if self.mesh.geometry == "cartesian" else self.mesh.geometry
        return {**self.mesh.model_dump(), "geometry": geometry, "solid": resolved(self.solid)}

    def to_toml(self) -> str:
        """The resolved case; `Case.from_toml` reads it back."""
        return format_toml(self.to_dict())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.title, self.mesh, self.scheme))

    def __repr__(self) -> str:
        return f"<Case {self.name}: {self.title}>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError("a Case cannot be changed; use case.replace({...})")

    def __reduce__(self) -> tuple[Any, ...]:
        keywords: dict[str, Any] = {
            "name": self.name,
            "folder": self._folder,
            "run_code": self._run_code,
        }
        return partial(Case, **keywords, **self._tables), ()


def _plain(value: Any, depth: int = 0) -> Any:
    """A private copy in dicts and lists, without the keys that are None."""
    if depth > _MAX_DEPTH:
        raise InputError("lists or tables are nested too deeply")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(entry, depth + 1) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain(entry, depth + 1) for entry in value]
    return value


def case_from_text(given: CaseText, run_code: bool) -> Case:
    try:
        tables = known_keys(parse_toml(given.text, given.origin), SECTIONS, ALL_HOMES)
        return _changed(tables, given.changes, given.name, given.folder, run_code)
    except CaseError as error:
        if any(_overlap(key, error.key) for key, _ in given.changes):
            raise InputError(f"--set {error}") from None
        line = line_of(error.key, given.text)
        raise InputError(f"{given.origin}{f', line {line}' if line else ''}: {error}") from None


def _overlap(first: Key, second: Key) -> bool:
    return all(fold(str(a)) == fold(str(b)) for a, b in zip(first, second, strict=False))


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
    case = Case(
        name=name, folder=folder, run_code=run_code, **known_keys(changed, SECTIONS, ALL_HOMES)
    )
    # A misspelt constant would otherwise be a new one, and change nothing without a word.
    before = tables.get("constants", {})
    for constant in sorted(case._unused_constants):
        if isinstance(before, Mapping) and not match(constant, before):
            raise CaseError(
                ("constants", constant), f"no formula uses it; {suggest(constant, before)}"
            )
    return case


def _read_sections(tables: dict[str, Any], name: str, folder: Path) -> dict[str, Any]:
    """Each section in turn, its formulas knowing what the sections before it have settled."""
    for section in _REQUIRED:
        if section not in tables:
            raise CaseError((section,), "this section is missing")
    with under("title"):
        title = _read_title(tables.get("title", "")) or _read_title(name)
    with under("constants"):
        scope = Scope(read_constants(tables.get("constants", {})))
    with under("mesh"):
        mesh_section = validate(MeshSection, tables["mesh"], scope)
    mesh = mesh_section.build()
    given = zip(scope.constants, tables.get("constants", {}).values(), strict=True)
    scope = scope.with_cell_sizes(mesh)
    with under("equation"):
        equation_section = read_equation(tables["equation"], mesh, scope, folder)
    equation = equation_section.instance
    scope = with_parameters(scope, equation_section.values)
    solid = gravity = None
    if mesh_section.solid is not None:
        with under("mesh", "solid"):
            solid = read_quantity(mesh_section.solid, mesh.dim, scope)
    check_mesh_suits(equation, mesh, solid)
    check_source_reads_fields(equation)
    if tables.get("gravity", {}) != {}:
        with under("gravity"):
            gravity = read_gravity(tables["gravity"], equation, scope)
    with under("scheme"):
        scheme = validate(SchemeSection, tables.get("scheme", {}), scope)
        check_flux(scheme.flux, flow_of(equation))
    with under("time"):
        time = validate(TimeSection, tables["time"], scope)
    scheme = scheme.with_defaults(preset=default_preset(time.step))
    flux, shock_limiter, integrator = preset_values(scheme.preset, scheme.degree, equation)
    scheme = scheme.with_defaults(flux=flux, shock_limiter=shock_limiter)
    scheme = fit_scheme(scheme, equation, solid, gravity)
    time = time.with_defaults(integrator=integrator)
    with under("output"):
        output = validate(OutputSection, tables.get("output", {}), scope)
        output.check_probes(mesh)
    fields = _read_fields(tables, equation, mesh, scope)
    return {
        "title": title,
        "constants": MappingProxyType({key: as_given(value) for key, value in given}),
        "equation": equation_section,
        "mesh": mesh_section,
        "scheme": scheme,
        "time": time,
        "output": output,
        "gravity": gravity,
        "solid": solid,
        **fields,
        "warnings": find_doubts(scope, equation_section),
        "_unused_constants": set(scope.constants) - scope.used_constants,
    }


def _read_fields(
    tables: dict[str, Any], equation: Equation, mesh: Mesh, scope: Scope
) -> dict[str, Any]:
    """The sections that depend on position and time."""
    scope = scope.with_variables(*AXIS_NAMES[: mesh.dim], "t")
    exact = source = None
    with under("initial"):
        initial = StateField(tables["initial"], equation, scope, ("initial",))
    if "exact" in tables:
        with under("exact"):
            exact = StateField(tables["exact"], equation, scope, ("exact",))
    with under("boundary"):
        boundary = Boundary(tables["boundary"], equation, mesh, scope, exact)
    state_names = [*primitive_components(equation), *conserved_components(equation)]
    scope = scope.with_variables(*state_names)
    if tables.get("source", {}) != {}:
        with under("constants"):
            check_unshadowed(scope, state_names)
        with under("source"):
            source = Source(tables["source"], equation, scope)
    with under("constants"):
        check_constants(scope)
    return {"initial": initial, "exact": exact, "boundary": boundary, "source": source}


def _read_title(title: Any) -> str:
    """One line of plain text: control characters would act on a terminal."""
    if isinstance(title, list | dict):
        raise InputError(f"expected text in quotes, not {quote(title)}")
    text = quote(title) if isinstance(title, int) and title.bit_length() > 10_000 else str(title)
    return " ".join(re.sub(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())
