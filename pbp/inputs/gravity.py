"""The [gravity] section."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pbp.equations.contract import Equation, defines, flow_of
from pbp.equations.extensions import Layer, Solenoidal
from pbp.equations.user.checks import try_gravity_source
from pbp.errors import InputError
from pbp.inputs.fields import Quantity, check_vector, read_quantity, resolved
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, known_keys, under
from pbp.inputs.values import as_list

GRAVITY_KEYS = ("acceleration", "equilibrium")


class Atmosphere(NamedTuple):
    """A gas at rest, with ∇pressure = density·acceleration."""

    density: Quantity
    pressure: Quantity


class Gravity(NamedTuple):
    acceleration: tuple[Quantity, ...]
    equilibrium: Atmosphere | None

    def resolved(self) -> dict[str, Any]:
        at_rest = self.equilibrium and {
            name: resolved(value) for name, value in self.equilibrium._asdict().items()
        }
        return {"acceleration": resolved(self.acceleration), "equilibrium": at_rest}


def read_gravity(table: Any, equation: Equation, scope: Scope) -> Gravity:
    name = type(flow_of(equation)).__name__
    if not defines(equation, "gravity_source"):
        advice = (
            "it has equation.gravity and equation.bed instead"
            if isinstance(flow_of(equation), Layer)
            else f"that needs a method {name}.gravity_source(self, u, acceleration)"
        )
        raise InputError(f"{name} cannot take this section: {advice}")
    try_gravity_source(equation)
    if not isinstance(table, Mapping):
        raise InputError("is a section: write [gravity], and in it acceleration = [...]")
    table = known_keys(table, GRAVITY_KEYS)
    with under("acceleration"):
        if "acceleration" not in table:
            raise InputError("is missing")
        given = as_list(table["acceleration"])
        check_vector(given, equation)
        acceleration = tuple(read_quantity(entry, equation.dim, scope) for entry in given)
    if "equilibrium" not in table:
        return Gravity(acceleration, None)
    with under("equilibrium"):
        if isinstance(flow := flow_of(equation), Solenoidal):
            raise InputError(
                f"{name} cannot be balanced: that rescales the traces, which would give "
                f"{flow.divergence_free} a divergence; leave this table out, and gravity still acts"
            )
        if not defines(equation, "hllc_steps"):
            raise InputError(f"only Euler's equations can be balanced, and this is {name}")
        return Gravity(acceleration, _read_atmosphere(table["equilibrium"], equation.dim, scope))


def _read_atmosphere(table: Any, dim: int, scope: Scope) -> Atmosphere:
    table, values = known_keys(table, Atmosphere._fields), []
    for name in Atmosphere._fields:
        if name not in table:
            raise CaseError((name,), "is missing; an equilibrium gives density and pressure")
        with under(name):
            values.append(read_quantity(table[name], dim, scope))
    return Atmosphere(*values)
