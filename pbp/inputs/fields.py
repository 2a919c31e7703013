"""States and single quantities as functions of position, from formulas or Python."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pbp.equations import temperature
from pbp.equations.contract import (
    Equation,
    Value,
    as_declared,
    flow_of,
    primitive_names,
    vector_length,
)
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.equations.parameters import Varying
from pbp.equations.temperature import GAS_LAW, TEMPERATURE
from pbp.equations.user.mistakes import blame_user, spelling_note
from pbp.errors import InputError
from pbp.inputs.arrays import CellArray, is_array, split_vector
from pbp.inputs.formula import Formula, Scope, parse
from pbp.inputs.keys import CaseError, Key, as_table, current_key, dotted, known_keys, under
from pbp.inputs.values import as_list, check_length
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.mesh.local_terms import with_local_terms
from pbp.names import match

Coordinates = Sequence[Value]
#: A number that may vary with position, and not with time.
Quantity = float | Varying
_STEADY = "may vary with position, but not with time"
_FUNCTION_MARK = "<Python function>"


def place_and_time(coords: Coordinates, t: Value) -> dict[str, Value]:
    return {**dict(zip(AXIS_NAMES, coords, strict=False)), "t": t}


def is_function(value: Any) -> bool:
    return callable(value) or (isinstance(value, str) and value == _FUNCTION_MARK)


class PythonFunction:
    """f(x[, y[, z]][, t]) from a script. TOML can only note that there was one."""

    given = _FUNCTION_MARK

    def __init__(self, function: Callable[..., Any] | str, dim: int, key: Key) -> None:
        self._function = function
        self._key = key
        self._axes = AXIS_NAMES[:dim]
        timed = callable(function) and _takes_time(function, self._axes)
        self.variables = frozenset([*self._axes, "t"] if timed else self._axes)

    def __call__(self, variables: Mapping[str, Value]) -> Any:
        if not callable(self._function):
            raise CaseError(self._key, "was a Python function: run this case from its script")
        # Full arrays of its own, so that the function may use masks and work in place.
        arguments = [
            np.array(coordinate, dtype=float)
            for coordinate in np.broadcast_arrays(*[variables[axis] for axis in self._axes])
        ]
        time = [variables["t"]] if "t" in self.variables else []
        with under(*self._key), blame_user(self._function):
            return self._function(*arguments, *time)


def _takes_time(function: Callable[..., Any], axes: Sequence[str]) -> bool:
    if isinstance(function, np.ufunc):
        return function.nin > len(axes)
    signature = inspect.signature(function)
    for arguments in [[*axes], [*axes, "t"]][:: -1 if "t" in signature.parameters else 1]:
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return len(arguments) > len(axes)
    raise InputError(f"the function must take ({', '.join(axes)}), and t if it needs the time")


def check_vector(entries: Sequence[Any], equation: Equation) -> None:
    each = "component" if equation.has_three_components else "axis"
    check_length(entries, vector_length(equation), each)


def split_components(equation: Equation, name: str, value: Any) -> list[Any]:
    """One entry per component of the named variable."""
    if name not in equation.vectors:
        return [value]
    if isinstance(value, np.ndarray) and vector_length(equation) > 1:
        value = list(np.atleast_1d(value))
    entries = as_list(value)
    check_vector(entries, equation)
    return entries


def refuse_pressure(table: Any, equation: Equation) -> None:
    """In a state of an isothermal gas."""
    if not (isinstance(flow_of(equation), FixedSound) and isinstance(table, Mapping)):
        return
    if typed := match("pressure", as_table(table)):
        cause = "an isothermal gas takes none, since it is sound_speed^2 * density; remove this key"
        raise CaseError((typed,), cause)


def _by_temperature(table: Mapping[str, Any], equation: Equation) -> list[str]:
    """The keys of a state that gives the temperature in place of another."""
    others = [name for name in GAS_LAW[:2] if name not in table]
    with under(TEMPERATURE):
        if not temperature.obeys_gas_law(equation):
            raise InputError("this gas has its own formula for it, so give density and pressure")
        if len(others) != 1:
            raise InputError(
                "give two of density, pressure and temperature, since the third follows from "
                "pressure = density * gas_constant * temperature"
            )
    return [TEMPERATURE if name in others else name for name in primitive_names(equation)]


def _complete(
    table: Any, equation: Equation, names: Sequence[str], keys: Sequence[str]
) -> dict[str, Any]:
    if isinstance(table, np.ndarray):
        raise InputError(f"an array needs the name of its variable, as in {{{names[0]!r}: array}}")
    table = known_keys(table, keys)
    if TEMPERATURE in table.keys() - names:
        names = _by_temperature(table, equation)
    for name in names:
        if name not in table:
            raise CaseError((name,), f"is missing; a state gives {', '.join(names)}")
    return {name: table[name] for name in names}


def real_array(value: Any, shape: tuple[int, ...]) -> Value:
    try:
        if np.asarray(value).dtype.kind in "biuf":
            return np.broadcast_to(np.asarray(value, dtype=float), shape)
    except ValueError:
        pass
    raise InputError("the function must give a real number, or an array in the shape of x")


_Part = Formula | PythonFunction | CellArray


def each_part(function: Callable[[Any], Any], parts: Any) -> Any:
    """Applied to every part, in the tables and lists that hold them."""
    if isinstance(parts, dict):
        return {name: each_part(function, entry) for name, entry in parts.items()}
    return list(map(function, parts)) if isinstance(parts, list) else function(parts)


def _localised(part: _Part, mesh: Mesh, t: float) -> Any:
    axes = [n for n, name in enumerate(AXIS_NAMES) if name in part.variables]
    if not isinstance(part, Formula) or part.uses_noise or not axes:
        return part
    names = [AXIS_NAMES[n] for n in axes]
    extents = [(mesh.lower[n], mesh.upper[n], mesh.cells[n]) for n in axes]
    lower, upper, cells = zip(*extents, strict=True)
    section = Mesh(lower, upper, cells)
    local = with_local_terms(lambda x: part({**dict(zip(names, x, strict=True)), "t": t}), section)
    return part if local is None else lambda variables: local([variables[n] for n in names])


class PrimitiveState(Protocol):
    @property
    def key(self) -> str: ...

    @property
    def depends_on_time(self) -> bool: ...

    def __call__(self, coords: Coordinates, t: float = 0.0) -> list[Value]: ...


class StateField:
    """A state in primitive variables, from a table of formulas or from Python functions.

    With a mesh, a variable may also be an array of its cells' averages. With `names`, it has
    those in place of the primitive variables.
    """

    def __init__(
        self,
        table: Any,
        equation: Equation,
        scope: Scope,
        key: Key,
        mesh: Mesh | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.key, self._key, self._mesh = dotted(key), key, mesh
        self._equation = equation
        self._names = primitive_names(equation) if names is None else names
        self._keys = temperature.state_keys(equation) if names is None else names
        self._parts: list[_Part] = []
        is_whole = is_function(table)
        self._entries: Any = self._part(table, scope, key) if is_whole else self._read(table, scope)
        #: The coordinates that it may read, and t.
        self.variables = frozenset[str]().union(*(part.variables for part in self._parts))
        self.depends_on_time = "t" in self.variables
        self.is_formula = all(isinstance(part, Formula) for part in self._parts)
        self.calls_tables = any(isinstance(part, Formula) and part.tables for part in self._parts)
        self._has_function = any(isinstance(part, PythonFunction) for part in self._parts)

    def _read(self, table: Any, scope: Scope) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        refuse_pressure(table, self._equation)
        try:
            for name, value in _complete(table, self._equation, self._names, self._keys).items():
                with under(name):
                    if name in self._equation.vectors and not is_function(value):
                        value = self._components(name, value)
                        entries[name] = [self._part(v, scope, (*self._key, name)) for v in value]
                    else:
                        entries[name] = self._part(value, scope, (*self._key, name))
        except CaseError as error:  # a misspelt `conserved` or `vectors` first shows here
            note = spelling_note(type(as_declared(self._equation)))
            raise CaseError(error.key, error.cause + note) from None
        return entries

    def _components(self, name: str, value: Any) -> list[Any]:
        if self._mesh:
            value = split_vector(value, self._mesh, vector_length(self._equation))
        return split_components(self._equation, name, value)

    def _part(self, value: Any, scope: Scope, key: Key) -> _Part:
        if is_function(value):
            self._parts.append(PythonFunction(value, self._equation.dim, key))
        elif self._mesh and is_array(value, self._mesh):
            self._parts.append(CellArray(value, self._mesh, key))
        else:
            self._parts.append(scope.formula(value))
        return self._parts[-1]

    def checksums(self) -> list[str]:
        """Of the arrays."""
        return [part.given for part in self._parts if isinstance(part, CellArray)]

    def has_array(self, name: str) -> bool:
        entry = self._entries.get(name) if isinstance(self._entries, dict) else None
        return any(isinstance(part, CellArray) for part in as_list(entry))

    def __call__(self, coords: Coordinates, t: float = 0.0) -> list[Value]:
        """The primitive components, each a number or an array that broadcasts with `coords`."""
        variables = place_and_time(coords, t)
        state = each_part(lambda part: part(variables), self._entries)
        if len(self._names) == 1 and not isinstance(state, Mapping):
            state = {self._names[0]: state}
        given = {}
        with under(*self._key):
            for name, value in _complete(state, self._equation, self._names, self._keys).items():
                with under(name):
                    entries = split_components(self._equation, name, value)
                    if self._has_function:
                        shape = np.broadcast_shapes(*map(np.shape, coords))
                        entries = [real_array(entry, shape) for entry in entries]
                    given[name] = entries
        if TEMPERATURE in given.keys() - self._names:
            gas = {name: given[name][0] for name in GAS_LAW if name in given}
            given |= {n: [v] for n, v in temperature.by_gas_law(self._equation, gas).items()}
        return [component for name in self._names for component in given[name]]

    def localised(self, mesh: Mesh, t: float) -> "StateField":
        """For evaluation alone, at that time: long formulas skip their far terms."""
        field = copy.copy(self)
        field._entries = each_part(lambda part: _localised(part, mesh, t), self._entries)
        return field

    def has_no_component(self, axis: int) -> bool:
        """Whether every vector's component along the axis is given as 0."""
        entries = self._entries if isinstance(self._entries, dict) else {}
        vectors = [entries.get(name) for name in self._names if name in self._equation.vectors]
        return all(isinstance(entry, list) and entry[axis].given == 0 for entry in vectors)

    def resolved(self) -> Any:
        return each_part(attrgetter("given"), self._entries)


@dataclass(frozen=True)
class Region:
    """The places and times at which a formula is true."""

    formula: Formula

    def __call__(self, coords: Coordinates, t: float = 0.0) -> np.ndarray:
        (inside,) = self.as_test(coords, t)
        return np.broadcast_to(inside, np.broadcast_shapes(*map(np.shape, coords)))

    def as_test(self, coords: Coordinates, t: Value) -> list[Value]:
        """In the form of a state, which intervals can pass through."""
        return [np.not_equal(self.formula(place_and_time(coords, t)), 0.0)]


def read_quantity(value: Any, dim: int, scope: Scope) -> Quantity:
    key, axes = current_key(), AXIS_NAMES[:dim]
    if is_function(value):
        function = PythonFunction(value, dim, key)
        if "t" in function.variables:
            raise InputError(_STEADY)

        def called(coords: Sequence[Value]) -> Value:
            result = function(dict(zip(axes, coords, strict=True)))
            with under(*key):
                return real_array(result, np.broadcast_shapes(*map(np.shape, coords)))

        return Varying(dotted(key), function.given, frozenset(axes), called, is_formula=False)
    if "t" in parse(value).names and not match("t", [*scope.constants, *scope.numbers]):
        raise InputError(_STEADY)
    formula = scope.with_variables(*axes).formula(value)
    if not formula.variables:
        return float(formula({}))

    def evaluated(coords: Sequence[Value]) -> Value:
        return formula(dict(zip(axes, coords, strict=True)))

    return Varying(dotted(key), str(formula.given), formula.variables, evaluated, is_formula=True)


def resolved(value: Any) -> Any:
    """A parameter as it stands in a resolved case."""
    if isinstance(value, tuple):
        return tuple(map(resolved, value))
    return value.given if isinstance(value, Varying) else value


def values_at(quantity: Quantity, coords: Sequence[NDArray]) -> NDArray:
    """In the shape of the coordinates."""
    values = quantity.at(coords) if isinstance(quantity, Varying) else quantity
    return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, coords)))
