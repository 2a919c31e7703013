"""From the tables of a case to its checked sections."""

import re
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from pbp.case.ambiguities import find_ambiguities
from pbp.case.combinations import (
    check_flux,
    check_mesh_suits,
    check_source_reads_fields,
    fit_scheme,
)
from pbp.case.equation_section import read_equation, with_parameters
from pbp.case.shock_tube import exact_table, is_worked_out
from pbp.equations.contract import (
    Equation,
    conserved_components,
    flow_of,
    primitive_components,
    primitive_names,
)
from pbp.errors import InputError
from pbp.inputs.derived import read_derived
from pbp.inputs.fields import Source, StateField, read_quantity
from pbp.inputs.formula import Scope, as_given, check_constants, check_unshadowed, read_constants
from pbp.inputs.gravity import read_gravity
from pbp.inputs.initial_from import Origin, read_origin
from pbp.inputs.keys import CaseError, under
from pbp.inputs.presets import preset_values
from pbp.inputs.sections import MeshSection, OutputSection, SchemeSection, TimeSection
from pbp.inputs.values import validate
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.names import quote
from pbp.solver.boundaries.section import BoundarySection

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
    with under("mesh"):
        mesh_section = validate(MeshSection, tables["mesh"], scope)
    mesh = mesh_section.build()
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
    flux, shock_limiter, integrator = preset_values(scheme.preset, scheme.degree, equation)
    scheme = scheme.with_defaults(flux=flux, shock_limiter=shock_limiter)
    scheme = fit_scheme(scheme, equation, solid, gravity)
    time = time.with_defaults(integrator=integrator)
    with under("initial"):
        origin = read_origin(tables["initial"], primitive_names(equation), folder)
    if origin and origin.state is not None:
        time = time.with_defaults(start=origin.state.time)
    with under("output"):
        output = validate(OutputSection, tables.get("output", {}), scope)
        output.check_probes(mesh)
        output.check_times(time, is_start_known=not origin or "start" in time.model_fields_set)
    fields = _read_fields(tables, equation, mesh, scope, time, output, origin)
    given_keys = set().union(*(s.model_fields_set for s in (mesh_section, scheme, time, output)))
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
        "ambiguities": find_ambiguities(scope, equation_section, given_keys),
        "uses_noise": any(
            formula.uses_noise and key[:1] not in (("output",), ("constants",))
            for key, formula in scope.formulas
        ),
        "_unused_constants": set(scope.constants) - scope.used_constants,
    }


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
    exact = source = None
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
    state_names = [*primitive_components(equation), *conserved_components(equation)]
    scope = scope.with_variables(*state_names)
    if tables.get("source", {}) != {}:
        with under("constants"):
            check_unshadowed(scope, state_names)
        with under("source"):
            source = Source(tables["source"], equation, scope)
    with under("constants"):
        check_constants(scope)
    states = {"initial": initial, "exact": exact, "boundary": boundary}
    return {**states, "source": source, "derived": derived}


def _read_title(title: Any) -> str:
    """One line of plain text: control characters would act on a terminal."""
    if isinstance(title, list | dict):
        raise InputError(f"expected text in quotes, not {quote(title)}")
    text = quote(title) if isinstance(title, int) and title.bit_length() > 10_000 else str(title)
    return " ".join(re.sub(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())
