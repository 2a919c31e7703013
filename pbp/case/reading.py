"""From the tables of a case to its checked sections."""

import re
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

from pbp.case.ambiguities import find_ambiguities
from pbp.case.equation_section import check_source_reads_fields, read_equation, with_parameters
from pbp.case.overrides import ALL_HOMES
from pbp.case.shock_tube import exact_table, is_worked_out
from pbp.equations.contract import (
    Equation,
    conserved_components,
    primitive_components,
    primitive_names,
)
from pbp.errors import InputError
from pbp.inputs.derived import read_derived
from pbp.inputs.fields import StateField, read_quantity
from pbp.inputs.formula import Scope, as_given, check_constants, check_unshadowed, read_constants
from pbp.inputs.initial_from import Origin, read_origin
from pbp.inputs.keys import CaseError, known_keys, under
from pbp.inputs.sections import MeshSection, OutputSection, SchemeSection, Section, TimeSection
from pbp.inputs.values import validate
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.names import quote
from pbp.solver.assembly import TERM_SECTIONS, assemble
from pbp.solver.boundaries.section import BoundarySection
from pbp.solver.problem import Sections

S = TypeVar("S", bound=Section)

REQUIRED = ("equation", "mesh", "time", "initial", "boundary")


def read_sections(tables: dict[str, Any], name: str, folder: Path) -> dict[str, Any]:
    """Each section in turn, its formulas knowing what the sections before it have settled."""
    for section in REQUIRED:
        if section not in tables:
            raise CaseError((section,), "this section is missing")
    with under("title"):
        title = _read_title(tables.get("title", "")) or _read_title(name)
    with under("constants"):
        scope = Scope(read_constants(tables.get("constants", {})))
    given = zip(scope.constants, tables.get("constants", {}).values(), strict=True)
    case = Sections()
    case.mesh = _read_section(MeshSection, "mesh", tables, scope)
    mesh = case.mesh.build()
    scope = scope.with_cell_sizes(mesh)
    with under("equation"):
        case.equation = equation_section = read_equation(tables["equation"], mesh, scope, folder)
    equation = equation_section.instance
    scope = with_parameters(scope, equation_section.values)
    with under("mesh", "solid"):
        solid = case.mesh.solid
        case.solid = None if solid is None else read_quantity(solid, mesh.dim, scope)
    check_source_reads_fields(equation)
    case.terms = _read_terms(tables, equation, mesh, scope)
    case.scheme = _read_section(SchemeSection, "scheme", tables, scope)
    case.time = _read_section(TimeSection, "time", tables, scope)
    assemble(case)
    time = case.time
    with under("initial"):
        origin = read_origin(tables["initial"], primitive_names(equation), folder)
    if origin and origin.state is not None:
        time = time.with_defaults(start=origin.state.time)
    output = _read_section(OutputSection, "output", tables, scope)
    with under("output"):
        output.check_probes(mesh)
        output.check_times(time, is_start_known=not origin or "start" in time.model_fields_set)
    fields = _read_fields(tables, equation, mesh, scope, time, output, origin)
    given_keys = set().union(*(s.model_fields_set for s in (case.mesh, case.scheme, time, output)))
    return {
        "title": title,
        "constants": MappingProxyType({key: as_given(value) for key, value in given}),
        **vars(case),
        **{section: case.terms.get(section) for section in TERM_SECTIONS},
        "time": time,
        "output": output,
        **fields,
        "ambiguities": find_ambiguities(scope, equation_section, given_keys),
        "uses_noise": any(
            formula.uses_noise and key[:1] not in (("output",), ("constants",))
            for key, formula in scope.formulas
        ),
        "_unused_constants": set(scope.constants) - scope.used_constants,
    }


def _read_section(model: type[S], name: str, tables: dict[str, Any], scope: Scope) -> S:
    with under(name):
        return validate(
            model, known_keys(tables.get(name, {}), model.model_fields, ALL_HOMES), scope
        )


def _state_names(equation: Equation) -> list[str]:
    return [*primitive_components(equation), *conserved_components(equation)]


def _read_terms(
    tables: dict[str, Any], equation: Equation, mesh: Mesh, scope: Scope
) -> dict[str, Any]:
    sections = {}
    for name, term in TERM_SECTIONS.items():
        if tables.get(name, {}) == {}:
            continue
        known = scope
        if term.reads_state:
            known = scope.with_variables(*AXIS_NAMES[: mesh.dim], "t", *_state_names(equation))
            with under("constants"):
                check_unshadowed(known, _state_names(equation))
        with under(name):
            sections[name] = term.read(tables[name], equation, mesh, known)
    return sections


def _read_fields(
    tables: dict[str, Any],
    equation: Equation,
    mesh: Mesh,
    scope: Scope,
    time: TimeSection,
    output: OutputSection,
    origin: Origin | None,
) -> dict[str, Any]:
    """The sections that depend on position and time."""
    scope = scope.with_variables(*AXIS_NAMES[: mesh.dim], "t")
    exact = None
    with under("initial"):
        initial = origin or StateField(tables["initial"], equation, scope, ("initial",), mesh)
    if "exact" in tables:
        with under("exact"):
            table = exact_table(tables, initial, equation, mesh, scope, time.start, time.end)
            # Formulas that the user did not write are not ambiguous.
            own = replace(scope, formulas=[]) if is_worked_out(tables["exact"], equation) else scope
            exact = None if table is None else StateField(table, equation, own, ("exact",))
    with under("boundary"):
        boundary = BoundarySection(tables["boundary"], equation, mesh, scope, exact)
    with under("output"):
        derived = read_derived(output.fields, output.integrals, equation, mesh, scope)
    with under("constants"):
        check_constants(scope.with_variables(*_state_names(equation)))
    return {"initial": initial, "exact": exact, "boundary": boundary, "derived": derived}


def _read_title(title: Any) -> str:
    """One line of plain text: control characters would act on a terminal."""
    if isinstance(title, list | dict):
        raise InputError(f"expected text in quotes, not {quote(title)}")
    text = quote(title) if isinstance(title, int) and title.bit_length() > 10_000 else str(title)
    return " ".join(re.sub(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())
