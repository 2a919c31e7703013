"""Reading output.fields and output.integrals, whose formulas use the state."""

from collections.abc import Collection, Mapping
from typing import Any

from pbp.equations import contract
from pbp.equations.solenoidal import Solenoidal
from pbp.errors import InputError
from pbp.inputs.constants import RESERVED_NAMES
from pbp.inputs.derived import Derived
from pbp.inputs.expression import LOGIC_WORDS
from pbp.inputs.formula import Formula, Scope
from pbp.inputs.keys import under
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.names import fold, match, quote, suggest


def drifting_totals(equation: contract.Equation) -> list[str]:
    """Those with a column for their drift. Only the energy's grows, but all names are released."""
    return contract.conserved_components(contract.flow_of(equation))[1:]


def history_columns(equation: contract.Equation) -> list[str]:
    """Those that every run has. The integrals follow them."""
    columns = [
        "step",
        "time",
        "step_size",
        *(f"wave_speed_{axis}" for axis in AXIS_NAMES[: equation.dim]),
        *(f"{end}_{name}" for name in contract.reported_names(equation) for end in ("min", "max")),
        *(f"total_{name}" for name in contract.conserved_components(equation)),
        "scaled_cells",
        "troubled_cells",
    ]
    if isinstance(contract.flow_of(equation), Solenoidal):
        columns += ["divergence_error", *(f"drift_{name}" for name in drifting_totals(equation))]
    return columns


def read_derived(
    fields: Mapping[str, Any],
    integrals: Mapping[str, Any],
    equation: contract.Equation,
    mesh: Mesh,
    scope: Scope,
) -> Derived:
    """`scope` knows position and time."""
    derived = Derived(equation, mesh)
    for name, value in fields.items():
        with under("fields", name):
            _check_field_name(name, [*contract.field_names(equation), *derived.fields])
            derived.fields[name] = _read(name, value, derived, scope)
    for name, value in integrals.items():
        with under("integrals", name):
            if not name.strip() or not name.isprintable():
                raise InputError("an integral needs a name of printable characters")
            if name in history_columns(equation):
                raise InputError("history.csv already has this column; choose another name")
            derived.integrals[name] = _read(name, value, derived, scope)
    return derived


def _check_field_name(name: str, taken: Collection[str]) -> None:
    if not name.isidentifier():
        raise InputError("a name has letters, digits and _, and starts with no digit")
    if fold(name) in map(fold, taken):
        raise InputError("there is already a field of this name; choose another")
    if name in (*RESERVED_NAMES, "solid", "time") or name.lower() in LOGIC_WORDS:
        raise InputError("this name has another meaning; choose another")


def _read(name: str, value: Any, derived: Derived, scope: Scope) -> Formula | None:
    if value == name and (name in derived.built_in or name in derived.fields):
        return None
    given = [*scope.constants, *scope.numbers]
    built_in = [each for each in derived.built_in if not match(each, given)]
    # A field such as bed = "bed" only stores what its name already means.
    fields = [
        each for each, formula in derived.fields.items() if not formula or formula.given != each
    ]
    own = [*derived.state_names, *fields]
    known = scope.with_variables(*own, *built_in, *derived.derivative_axes)
    if value == name and not match(name, [*known.variables, *given]):
        raise InputError(
            f"this equation has no such built-in field; {suggest(name, derived.built_in)}"
        )
    formula = known.formula(value)
    for used in (*formula.constants, *sorted(formula.variables & scope.numbers.keys())):
        if used in own:
            kind = "constant" if used in formula.constants else "parameter"
            raise InputError(f"{quote(used)} is both a {kind} and a field; rename one of them")
    return formula
