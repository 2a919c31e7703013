"""Quantities that follow from the state: the built-in ones, output.fields and output.integrals.

They are worked out on arrays and on SIMD lanes alike.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from pbp.equations import Euler, Mhd, contract
from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.extensions import Solenoidal
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.equations.real_gas import RealGas
from pbp.equations.temperature import GAS_CONSTANT, TEMPERATURE, offers_temperature, temperature_of
from pbp.errors import InputError
from pbp.inputs.expression import LOGIC_WORDS, derivative_name
from pbp.inputs.formula import RESERVED_NAMES, Formula, Scope
from pbp.inputs.keys import under
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.names import fold, match, quote, suggest
from pbp.simd.lanes import PerLane
from pbp.tables.table import is_plain

Slopes = Callable[[str, int], Value]  # from a variable and an axis to the derivative
Recipe = Callable[["PointValues"], Value]

#: An equation has those for which it has the variables.
BUILT_IN_NAMES = (
    *("schlieren", "speed", "mach", "divergence", "vorticity", "current"),
    *("pressure", "internal_energy", "thermal_energy", TEMPERATURE),
    *(f"{name}_{axis}" for name in ("vorticity", "current") for axis in AXIS_NAMES),
)


class PointValues(dict[str, Value]):
    """What is known of the solution at some points, by name. The rest is found when asked for."""

    def __init__(
        self, derived: "Derived", coords: Sequence[Value], t: Value, u: Variables, slopes: Slopes
    ) -> None:
        super().__init__(contract.fields(derived.equation, u), t=t)
        self.update(zip(AXIS_NAMES, coords, strict=False))
        self._derived, self._slopes = derived, slopes
        self.mesh, self.u = derived.mesh, u

    def __missing__(self, name: str) -> Value:
        if name in self._derived.built_in:
            self[name] = self._derived.built_in[name](self)
        else:
            self[name] = self._slopes(*self._derived.derivative_axes[name])
        return super().__getitem__(name)

    def derivative(self, name: str, axis: int) -> Value:
        return self[derivative_name(axis, name)] if axis < self.mesh.dim else 0.0


def component_names(equation: Equation) -> list[str]:
    """The primitive ones, then the conserved ones, and any that the equation adds."""
    names = [*contract.primitive_components(equation), *contract.conserved_components(equation)]
    flow = contract.flow_of(equation)
    names += flow.further_variables([1.0] * len(contract.conserved_components(flow)))
    return list(dict.fromkeys(names))


def _length(components: Sequence[Value]) -> Value:
    return np.sqrt(sum(value * value for value in components))


def _curl(vector: str, axis: int, place: PointValues) -> Value:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    turning = place.derivative(f"{vector}_{AXIS_NAMES[second]}", first)
    return turning - place.derivative(f"{vector}_{AXIS_NAMES[first]}", second)


def _curls(name: str, vector: str, equation: Equation) -> dict[str, Recipe]:
    """In a plane the bare name is the component across it, and otherwise the length."""
    axes = {1: [], 2: [2], 3: [0, 1, 2]}[contract.vector_length(equation)]
    parts: dict[str, Recipe] = {f"{name}_{AXIS_NAMES[a]}": partial(_curl, vector, a) for a in axes}
    if equation.dim == 2:
        return {name: parts[f"{name}_z"], **parts}
    return {name: lambda at: _length([at[part] for part in parts]), **parts} if parts else {}


def _divergence(place: PointValues) -> Value:
    axes, power = AXIS_NAMES[: place.mesh.dim], place.mesh.power
    total = sum(place.derivative(f"velocity_{name}", axis) for axis, name in enumerate(axes))
    if not power:
        return total
    radial, radius = f"velocity_{axes[-1]}", place[axes[-1]]
    at_centre = place.derivative(radial, len(axes) - 1)
    return total + power * np.where(radius > 0, place[radial] / radius, at_centre)


def _squared_sound(gas: RealGas, u: Variables) -> Value:
    def squared_sound(*own: Value) -> Value:
        return gas.squared_sound(own)

    own = u[: gas.pressure_row + 1]
    if is_plain(u[0]) or isinstance(u[0], PerLane):
        return squared_sound(*own)
    return u[0].__array_function__(squared_sound, (), own, {})  # a graph has no derivatives


def _built_in(equation: Equation) -> dict[str, Recipe]:
    flow, vectors = contract.flow_of(equation), equation.vectors
    first = contract.conserved_components(equation)[0]
    recipes: dict[str, Recipe] = {
        "schlieren": lambda at: _length([at.derivative(first, a) for a in range(equation.dim)])
    }
    if "velocity" in vectors:
        components = contract.components(equation, ["velocity"])
        recipes["speed"] = lambda at: _length([at[name] for name in components])
        recipes["divergence"] = _divergence
        recipes |= _curls("vorticity", "velocity", equation)
    if "magnetic_field" in vectors:
        recipes |= _curls("current", "magnetic_field", equation)
    if type(flow) in (Euler, Mhd):  # a subclass may have another equation of state
        gas: Any = flow
        speed = recipes["speed"]
        recipes["mach"] = lambda at: speed(at) / np.sqrt(gas.gamma * at["pressure"] / at["density"])
    if isinstance(flow, RealGas):
        recipes |= {name: itemgetter(name) for name in ("internal_energy", "thermal_energy")}
        recipes["mach"] = lambda at: at["speed"] / np.sqrt(_squared_sound(flow, at.u))
    if isinstance(flow, FixedSound):
        recipes["pressure"] = lambda at: flow.squared_sound * at["density"]
        recipes["mach"] = lambda at: at["speed"] / flow.sound_speed
    if offers_temperature(equation):
        recipes[TEMPERATURE] = lambda at: temperature_of(equation, at.u)
    own = contract.field_names(equation)
    return {name: recipe for name, recipe in recipes.items() if name not in own}


class Derived:
    """A formula may use the built-in quantities, and the fields that were added before it."""

    def __init__(self, equation: Equation, mesh: Mesh) -> None:
        self.equation, self.mesh = equation, mesh
        self.built_in = _built_in(equation)
        self.state_names = component_names(equation)
        names = [*self.state_names, *self.built_in.keys() & {TEMPERATURE}]
        #: By a derivative's name, its variable and its axis.
        self.derivative_axes = {
            derivative_name(axis, name): (name, axis) for name in names for axis in range(mesh.dim)
        }
        #: None stands for the built-in quantity of that name.
        self.fields: dict[str, Formula | None] = {}
        self.integrals: dict[str, Formula | None] = {}

    def field_values(self, place: PointValues, names: Iterable[str]) -> dict[str, Value]:
        """The fields among the names, and those that they use."""
        needed = set(names)
        for name, formula in reversed(self.fields.items()):
            if formula and name in needed:
                needed |= formula.variables
        found: dict[str, Value] = {}
        for name, formula in self.fields.items():
            if name in needed:
                found[name] = _value(name, formula, found, place)
        return found

    def integrands(self, place: PointValues) -> list[Value]:
        used = [formula.variables if formula else {n} for n, formula in self.integrals.items()]
        fields = self.field_values(place, set().union(*used))
        return [_value(name, formula, fields, place) for name, formula in self.integrals.items()]


def _value(
    name: str, formula: Formula | None, fields: Mapping[str, Value], place: PointValues
) -> Value:
    def known(name: str) -> Value:
        return fields[name] if name in fields else place[name]

    if formula is None:
        return known(name)
    # In order, since the instructions that this traces to name a kernel.
    return formula({variable: known(variable) for variable in sorted(formula.variables)})


def drifting_totals(equation: Equation) -> list[str]:
    """Those with a column for their drift. Only the energy's grows, but all names are released."""
    return contract.conserved_components(contract.flow_of(equation))[1:]


def history_columns(equation: Equation) -> list[str]:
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
    fields: Mapping[str, Any], integrals: Mapping[str, Any], equation: Equation, scope: Scope
) -> Derived:
    """`scope` knows position and time."""
    assert scope.mesh
    derived = Derived(equation, scope.mesh)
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
    given = [*scope.constants, *scope.numbers]
    own_formulas = [each for each, formula in derived.fields.items() if formula]
    hidden = {TEMPERATURE} if match(TEMPERATURE, [*given, *own_formulas]) else set()
    hidden &= derived.built_in.keys()
    if value == name and (name in derived.built_in.keys() - hidden or name in derived.fields):
        return None
    built_in = [each for each in derived.built_in if not (match(each, given) or each in hidden)]
    derivatives = [each for each, (of, _) in derived.derivative_axes.items() if of not in hidden]
    # A field such as bed = "bed" only stores what its name already means.
    fields = [
        each for each, formula in derived.fields.items() if not formula or formula.given != each
    ]
    own = [*derived.state_names, *fields]
    known = scope.with_variables(*own, *built_in, *derivatives)
    if value == name and not match(name, [*known.variables, *given]):
        raise InputError(
            f"this equation has no such built-in field; {suggest(name, derived.built_in)}"
        )
    formula = known.formula(value)
    for used in (*formula.constants, *sorted(formula.variables & scope.numbers.keys())):
        if used in own and (used != GAS_CONSTANT or used in formula.constants):
            kind = "constant" if used in formula.constants else "parameter"
            raise InputError(f"{quote(used)} is both a {kind} and a field; rename one of them")
    return formula
