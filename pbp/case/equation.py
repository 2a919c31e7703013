"""The [equation] section: which system, and its parameters."""

import typing
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

from pbp import shipped
from pbp.case.formula import Scope
from pbp.case.keys import CaseError, as_table, known_keys, under
from pbp.case.permission import announce, require_permission
from pbp.case.values import Count, Real, Reals, validate
from pbp.equations import BUILT_IN
from pbp.equations.code import Code, code_of_class, code_of_module
from pbp.equations.contract import Equation, has_maximum_principle
from pbp.equations.trial import check_declarations
from pbp.equations.user import (
    blame_user,
    find_class,
    load_class,
    needs_import,
    read_source,
    reference_to,
)
from pbp.errors import InputError
from pbp.names import match, quote, suggest

EQUATION_KEYS = ("system", "bounds")
_PARAMETER_KINDS = {float: Real, int: Count, bool: bool, str: str, tuple: Reals, list: Reals}


@dataclass(frozen=True)
class EquationSection:
    system: str
    parameters: Mapping[str, Any]
    bounds: tuple[float, float] | None
    instance: Equation
    #: The file that defines a user's equation, if it has one.
    code: Code | None = None

    def resolved(self) -> dict[str, Any]:
        bounds = {"bounds": self.bounds} if self.bounds else {}
        return {"system": self.system, **self.parameters, **bounds}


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


def read_equation(table: Any, dim: int, scope: Scope, folder: Path) -> EquationSection:
    given = _given_systems(table)
    with under("system"):
        if not given:
            raise InputError(f"is missing; choose from {', '.join(BUILT_IN)} or 'file.py:Class'")
        system, equation_class, code = _find_system(given[0], folder)
        check_declarations(equation_class)
        kinds = _parameter_kinds(equation_class)
    _check_annotated(table, equation_class, kinds)
    table = known_keys(table, (*EQUATION_KEYS, *kinds))
    parameters = {}
    for name, kind in kinds.items():
        with under(name):
            if name not in table and not hasattr(equation_class, name):
                raise InputError(f"is missing, and {equation_class.__name__} has no default")
            value = table[name] if name in table else getattr(equation_class, name)
            parameters[name] = validate(kind, value, scope)
    equation = _instantiate(equation_class, dim, parameters)
    with under("bounds"):
        bounds = _read_bounds(table["bounds"], equation, scope) if "bounds" in table else None
    return EquationSection(system, MappingProxyType(parameters), bounds, equation, code)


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
            announce(code_of_module(place), place)
        equation_class = find_class(place, class_name)
        return system, equation_class, code_of_class(equation_class)
    path = _file_at(place, folder)
    require_permission(str(path))
    source = read_source(path)
    code = Code.of_source(path, source)
    announce(code)
    equation_class = load_class(path, source, class_name)
    is_shipped = path.resolve().parent == shipped.folder()
    return f"{path.name if is_shipped else path.resolve()}:{class_name}", equation_class, code


def _parameter_kinds(equation_class: type[Equation]) -> dict[str, Any]:
    with blame_user(equation_class):
        hints = typing.get_type_hints(equation_class)
    kinds = {}
    for name, hint in hints.items():
        origin = typing.get_origin(hint) or hint
        if origin is ClassVar or name.startswith("_") or name in typing.get_type_hints(Equation):
            continue
        if name in (*EQUATION_KEYS, "dim") or origin not in _PARAMETER_KINDS:
            raise InputError(
                f"{equation_class.__name__}.{name} cannot be a parameter: a parameter is a float, "
                "int, bool, str or tuple[float, ...], and is not called system, bounds or dim"
            )
        kinds[name] = _PARAMETER_KINDS[origin]
    return kinds


def _check_annotated(
    table: Mapping[str, Any], equation_class: type[Equation], kinds: Mapping[str, Any]
) -> None:
    """Explain a key that is unknown only because its class attribute has no type."""
    annotated = typing.get_type_hints(equation_class)
    for key in table:
        name = match(key, dir(equation_class))
        if not name or name in annotated or name.startswith("_"):
            continue
        value = getattr(equation_class, name)
        if isinstance(value, int | float) and not match(key, (*EQUATION_KEYS, *kinds)):
            kind = "bool" if isinstance(value, bool) else "float"
            raise CaseError(
                (key,),
                f"{equation_class.__name__}.{name} needs a type to be a parameter: "
                f"write `{name}: {kind} = {value}` in the class",
            )


def _instantiate(equation_class: type[Equation], dim: int, parameters: dict[str, Any]) -> Equation:
    with blame_user(equation_class):
        try:
            return equation_class(dim, **parameters)
        except ValueError as error:
            name, _, cause = str(error).partition(" ")
            if name not in parameters:
                raise
    raise CaseError((name,), cause)


def _read_bounds(value: Any, equation: Equation, scope: Scope) -> tuple[float, float]:
    if not has_maximum_principle(equation):
        raise InputError("only a scalar law with a maximum principle takes bounds")
    bounds: tuple[float, ...] = validate(Reals, value, scope)
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise InputError(f"expected [least, greatest], not {quote(list(bounds))}")
    return bounds[0], bounds[1]
