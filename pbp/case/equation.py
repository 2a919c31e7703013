"""The [equation] section: which system, and its parameters."""

import importlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from pbp import shipped
from pbp.case.equation_fields import instantiate
from pbp.case.equation_parameters import parameter_kinds, read_parameters, spelt_keys
from pbp.case.permission import announce, require_permission
from pbp.case.trust import (
    admit,
    admitting_helpers,
    admitting_package,
    remember_imported,
    require_trust,
)
from pbp.equations import BUILT_IN
from pbp.equations.carrying import Carrying, stored_name
from pbp.equations.code import Code, code_of_class, code_of_module
from pbp.equations.contract import (
    Equation,
    bounded_names,
    field_names,
    has_maximum_principle,
    scalar_names,
)
from pbp.equations.nonconservative import Layer, Nonconservative
from pbp.equations.trial import TAKEN_NAMES, check_declarations, try_methods
from pbp.equations.user import (
    find_class,
    load_class,
    needs_import,
    read_source,
    reference_to,
)
from pbp.errors import InputError
from pbp.inputs.constants import RESERVED_NAMES
from pbp.inputs.expression import LOGIC_WORDS
from pbp.inputs.formula import Scope
from pbp.inputs.keys import as_table, under
from pbp.inputs.places import resolved
from pbp.inputs.values import Reals, as_list, validate
from pbp.mesh.cells import Mesh
from pbp.names import fold, match, quote, suggest

_NO_SCALARS = (*TAKEN_NAMES, *RESERVED_NAMES, *LOGIC_WORDS, "e")  # they mean other things in a case


@dataclass(frozen=True)
class EquationSection:
    system: str
    parameters: Mapping[str, Any]
    bounds: tuple[float, float] | None
    instance: Equation
    #: The file that defines a user's equation, if it has one.
    code: Code | None
    #: The parameters, with a `Varying` for each field that is a formula of position.
    values: Mapping[str, Any]
    #: The parameters that the case leaves at their defaults.
    omitted: tuple[str, ...]

    def resolved(self) -> dict[str, Any]:
        bounds = {"bounds": self.bounds} if self.bounds else {}
        scalars = {"scalars": names} if (names := scalar_names(self.instance)) else {}
        return {"system": self.system, **self.parameters, **bounds, **scalars}


class PendingCode(NamedTuple):
    """A file that is going to be run, or a module that is going to be imported from it."""

    code: Code | None
    module: str = ""


def pending_code(table: Any, folder: Path) -> PendingCode | None:
    """What `read_equation` will run, found out without running anything."""
    system = next(iter(_given_systems(table)), None)
    place = _split_reference(system)[0] if isinstance(system, str) else ""
    if _is_file_name(place):
        code = Code.of_file(_file_at(place, folder))
        return PendingCode(code) if code else None
    return PendingCode(code_of_module(place), place) if needs_import(place) else None


def read_equation(table: Any, mesh: Mesh, scope: Scope, folder: Path) -> EquationSection:
    given = _given_systems(table)
    with under("system"):
        if not given:
            raise InputError(f"is missing; choose from {', '.join(BUILT_IN)} or 'file.py:Class'")
        system, equation_class, code = _find_system(given[0], folder)
        check_declarations(equation_class)
        kinds = parameter_kinds(equation_class)
    table = spelt_keys(table, equation_class, kinds)
    values = read_parameters(table, equation_class, kinds, mesh.dim, scope)
    equation, somewhere = instantiate(equation_class, mesh, values)
    if system not in BUILT_IN:
        with under("system"):
            try_methods(equation, somewhere)
    if table.get("scalars", []) != []:
        with under("scalars"):
            equation = _with_scalars(equation, table["scalars"], values)
    with under("bounds"):
        bounds = _read_bounds(table["bounds"], equation, scope) if "bounds" in table else None
    parameters = MappingProxyType({name: resolved(value) for name, value in values.items()})
    omitted = tuple(name for name in values if name not in table)
    return EquationSection(system, parameters, bounds, equation, code, values, omitted)


def _with_scalars(flow: Equation, value: Any, parameters: Mapping[str, Any]) -> Equation:
    if has_maximum_principle(flow) or flow.conserved[0] not in bounded_names(flow):
        raise InputError(
            "a scalar is a fraction of the first conserved variable, which must be a density that "
            f"stays positive; {type(flow).__name__} has none"
        )
    if isinstance(flow, Nonconservative) and not isinstance(flow, Layer):
        raise InputError(
            f"the fractions' bounds need a conserved density, and {type(flow).__name__} has "
            "non-conservative terms"
        )
    names, taken = as_list(value), {*_NO_SCALARS, *parameters, *field_names(flow)}
    for name in names:
        if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
            raise InputError(f'expected names, as in ["dye"], not {quote(name)}')
        for new in (name, stored_name(flow, name)):
            if fold(new) in map(fold, taken):
                raise InputError(f"the name {quote(new)} is taken; choose another")
            taken.add(new)
    return Carrying(flow, names)


def _given_systems(table: Any) -> list[Any]:
    return [value for key, value in as_table(table).items() if match(key, ["system"])]


def _split_reference(system: str) -> tuple[str, str]:
    """The file or module, and the class."""
    place, _, class_name = system.rpartition(":")
    return place.strip(), class_name.strip()


def _is_file_name(place: str) -> bool:
    return place.lower().endswith(".py")


def _file_at(place: str, folder: Path) -> Path:
    path = folder / Path(place.replace("\\", "/"))
    if place in shipped.equations() and not path.exists():
        return shipped.equations()[place]  # a printed copy of a shipped case runs as it is
    return path


def _find_system(system: Any, folder: Path) -> tuple[str, type[Equation], Code | None]:
    """A name that finds the class again from any folder, the class, and its file."""
    if isinstance(system, type) and issubclass(system, Equation):
        names = [name for name, built_in in BUILT_IN.items() if built_in is system]
        if names:
            return names[0], system, None
        remember_imported(system)
        return reference_to(system), system, code_of_class(system)
    if not isinstance(system, str):
        raise InputError(f"expected a name or a subclass of Equation, not {quote(system)}")
    if name := match(system, BUILT_IN):
        return name, BUILT_IN[name], None
    place, class_name = _split_reference(system)
    if not place:
        raise InputError(
            f"unknown name {quote(system)}; {suggest(system, BUILT_IN)} "
            "(your own equation is written 'file.py:Class')"
        )
    if not _is_file_name(place):
        require_permission(f"the module {place}")
        if needs_import(place):
            code = code_of_module(place)
            require_trust(code, f"the module {place}")
            announce(code, place)
            with admitting_package(place), suppress(ImportError, RecursionError):
                importlib.import_module(place)
        equation_class = find_class(place, class_name)
        remember_imported(equation_class)
        return system, equation_class, code_of_class(equation_class)
    path = _file_at(place, folder)
    require_permission(str(path))
    source = read_source(path)
    code = Code.of_source(path, source)
    admit(code)
    announce(code)
    with admitting_helpers(path):
        equation_class = load_class(path, source, class_name)
    remember_imported(equation_class)
    is_shipped = path.resolve().parent == shipped.folder()
    return f"{path.name if is_shipped else path.resolve()}:{class_name}", equation_class, code


def _read_bounds(value: Any, equation: Equation, scope: Scope) -> tuple[float, float]:
    if not has_maximum_principle(equation):
        raise InputError("only a scalar law with a maximum principle takes bounds")
    bounds: tuple[float, ...] = validate(Reals, value, scope)
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise InputError(f"expected [least, greatest], not {quote(list(bounds))}")
    return bounds[0], bounds[1]
