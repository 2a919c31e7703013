"""Checking an equation's declarations, and trying its methods on sample states, before a run."""

import inspect
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import (
    Equation,
    Variables,
    components,
    conserved_components,
    defines,
    primitive_components,
    vector_length,
)
from pbp.equations.euler import Euler
from pbp.equations.extensions import Nonconservative
from pbp.equations.parameters import Varying, field_slopes, with_unit_fields
from pbp.equations.user.mistakes import blame_user, place_of, spelling_note
from pbp.errors import InputError
from pbp.names import quote, suggest

_NAME_LISTS = ("conserved", "primitive", "vectors", "positive", "non_negative")
TAKEN_NAMES = ("x", "y", "z", "t", "kind", "where")
_NUDGE = 1e-5
# Of a gas in any units: its density, and its pressure over that.
_DENSITIES, _TEMPERATURES = 10.0 ** np.arange(-24, 13, 4), 10.0 ** np.arange(-12, 19, 3)


def _mistake(equation_class: type[Equation], member: str, cause: str) -> InputError:
    """An error at the line that defines the member, or else at that of the class."""
    code = getattr(getattr(equation_class, member), "__code__", None)
    if code and getattr(equation_class, member) is not getattr(Equation, member, None):
        place = place_of(code.co_filename, code.co_firstlineno) + ": "
    else:
        try:
            lines, first = inspect.getsourcelines(equation_class)
            offsets = [i for i, line in enumerate(lines) if line.lstrip().startswith(member)]
            place = place_of(inspect.getfile(equation_class), first + [*offsets, 0][0]) + ": "
        except (OSError, TypeError):  # typed at a prompt
            place = ""
    note = spelling_note(equation_class)
    return InputError(f"{place}{equation_class.__name__}.{member} {cause}{note}")


def _check_signatures(cls: type[Equation]) -> None:
    """The names of the contract's methods serve nothing else."""
    contract = Nonconservative if issubclass(cls, Nonconservative) else Equation
    for name, method in inspect.getmembers(contract, inspect.isfunction):
        if name.startswith("_") or (member := getattr(cls, name)) is method:
            continue
        arguments = list(inspect.signature(method).parameters)
        takes_self = inspect.isfunction(inspect.getattr_static(cls, name))
        try:
            inspect.signature(member).bind(*arguments[not takes_self :])
        except TypeError:
            raise _mistake(cls, name, f"must take the arguments ({', '.join(arguments)})") from None


def check_declarations(cls: type[Equation]) -> None:
    _check_signatures(cls)
    declared = {member: getattr(cls, member) for member in _NAME_LISTS}
    for member, names in declared.items():
        if not isinstance(names, tuple | list) or not all(
            isinstance(name, str) and name.isidentifier() for name in names
        ):
            raise _mistake(cls, member, f'must be a tuple of names, as ("u",), not {quote(names)}')
        if len(set(names)) < len(names) or set(names) & set(TAKEN_NAMES):
            raise _mistake(cls, member, f"must not repeat a name or use {', '.join(TAKEN_NAMES)}")
    if not cls.conserved:
        raise _mistake(cls, "conserved", "must name at least one variable")
    for member in ("conserved", "primitive") if issubclass(cls, Euler) else ():
        if tuple(declared[member][:3]) != (own := getattr(Euler, member)):
            cause = f"must begin with {', '.join(own)}, as the methods of pbp.Euler expect"
            raise _mistake(cls, member, f"{cause}; for other variables, derive from pbp.Equation")
    variables = list(dict.fromkeys([*cls.conserved, *cls.primitive]))
    scalars = [name for name in variables if name not in cls.vectors]
    for member, known in [("vectors", variables), ("positive", scalars), ("non_negative", scalars)]:
        for name in declared[member]:
            if name not in known:
                raise _mistake(cls, member, f"cannot hold {name!r}; {suggest(name, known)}")
    required = ["flux", "wave_speed"]
    if cls.primitive and tuple(cls.primitive) != tuple(cls.conserved):
        required += ["to_primitive", "to_conserved"]
    for method in required:
        if getattr(cls, method) is getattr(Equation, method):
            raise _mistake(cls, method, "is not defined")


class Checker:
    """Calls an equation's methods, and refuses results of the wrong form."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.count = len(conserved_components(equation))

    def mistake(self, method: str, cause: str) -> InputError:
        return _mistake(type(self.equation), method, cause)

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self.equation, method)(*arguments)

    def value(self, method: str, result: Any) -> None:
        if isinstance(result, Varying):
            raise self.mistake(method, f"cannot read {result.key}, which varies with position")
        is_real = isinstance(result, int | float | np.number | np.ndarray)
        if not is_real or np.ndim(result) > 1 or np.asarray(result).dtype.kind not in "iuf":
            raise self.mistake(method, f"must give one real value per state, not {quote(result)}")

    def sequence(self, method: str, result: Any, length: int) -> Sequence[Any]:
        if not isinstance(result, list | tuple) or len(result) != length:
            got = len(result) if isinstance(result, list | tuple) else type(result).__name__
            raise self.mistake(method, f"must return a list of {length} value(s), not {got}")
        return result

    def values(self, method: str, result: Any, length: int) -> Variables:
        for entry in self.sequence(method, result, length):
            self.value(method, entry)
        return result

    def state(self, method: str, *arguments: Any) -> Variables:
        return self.values(method, self.call(method, *arguments), self.count)

    def inverse(self, method: str, result: Variables, original: Variables) -> None:
        for returned, expected in zip(result, original, strict=True):
            if np.any(abs(returned - expected) > 1e-6 * np.max(np.abs(original))):
                raise self.mistake(method, "does not give back the state that was converted")


def _sample_states(equation: Equation) -> Variables:
    """In primitive variables."""
    names = primitive_components(equation)
    samples = np.linspace(0.3, 0.6, 6 * len(names)).reshape(len(names), -1)
    # Only a vector is sure to make sense with either sign.
    samples[np.isin(names, components(equation, equation.vectors)), 3:] *= -1
    return list(samples)


def try_methods(equation: Equation, somewhere: Equation | None = None) -> None:
    """Call the methods that any case may use, and check the form of what they return.

    `somewhere` is the equation with values for its fields.
    """
    check, located = Checker(equation), Checker(somewhere or equation)
    if len(primitive_components(equation)) != check.count:
        raise check.mistake("primitive", "must have as many components as conserved")
    primitive = _sample_states(equation)
    with blame_user(type(equation)), np.errstate(all="ignore"):
        u = _read_only(check.state("to_conserved", _read_only(primitive)))
        check.inverse("to_primitive", check.state("to_primitive", u), primitive)
        check.state("magnitudes", u)
        for axis in range(equation.dim):
            _try_axis(located, u, axis)
            if isinstance(equation, Nonconservative):
                _try_nonconservative(located, u, axis)
        if isinstance(equation, Euler):
            _try_inherited(located, primitive)


def _try_inherited(check: Checker, primitive: Variables) -> None:
    """Whether what a subclass takes from `Euler` fits the physics that it has changed."""
    gas, row = check.equation, vector_length(check.equation) + 1
    u = gas.to_conserved(primitive)
    for method, values in ("flux", gas.flux(u, 0)), ("wave_speed", [gas.wave_speed(u, 0)]):
        if any(np.isnan(value).any() for value in values):
            cause = "if to_primitive reads an added variable, give super() the whole state"
            raise check.mistake(method, f"is not a number at an ordinary state; {cause}")
    changes_waves = (
        type(gas).flux is not Euler.flux or type(gas).to_primitive is not Euler.to_primitive
    )
    if type(gas).wave_speed is not Euler.wave_speed or not changes_waves:
        return
    for density, temperature in itertools.product(_DENSITIES, _TEMPERATURES):
        pressure = density * temperature * primitive[row]
        velocity = [temperature**0.5 * component for component in primitive[1:row]]
        u = gas.to_conserved([density * primitive[0], *velocity, pressure, *primitive[row + 1 :]])
        if np.all(abs(u[row]) < 1e3 * pressure):  # or else differences would lose the pressure
            for axis in range(gas.dim):
                _compare_with_flux(check, u, axis, gas.wave_speed(u, axis))


@contextmanager
def on_demand(equation: Equation) -> Iterator[tuple[Checker, Variables]]:
    """A checker and sample states, for a method that only some cases use."""
    flow = with_unit_fields(equation)
    with blame_user(type(flow)), np.errstate(all="ignore"):
        yield Checker(flow), _read_only(flow.to_conserved(_sample_states(flow)))


def try_isotropic_stress(equation: Equation) -> None:
    with on_demand(equation) as (check, u):
        check.value("isotropic_stress", check.call("isotropic_stress", u))


def try_gravity_source(equation: Equation) -> None:
    """Kernels apply uniform gravity to a cell's modes, which is right only if it is linear."""
    with on_demand(equation) as (check, u):
        acceleration = [1.0] * vector_length(equation)
        other = [np.roll(component, 1 + n) ** 2 for n, component in enumerate(u)]
        states = u, other, [a - 2 * b for a, b in zip(u, other, strict=True)]
        sources = [check.state("gravity_source", _read_only(s), acceleration) for s in states]
        for first, second, combined in zip(*sources, strict=True):
            if not np.all(abs(first - 2 * second - combined) <= 1e-9 * (abs(first) + abs(second))):
                raise check.mistake("gravity_source", "must be linear in u")


def _try_nonconservative(check: Checker, u: Variables, axis: int) -> None:
    check.state("volume_flux", u, axis)
    check.state("volume_terms", u, u, field_slopes(check.equation, {}), axis)
    for method in ("face_states", "face_terms"):
        for side in check.sequence(method, check.call(method, u, u, check.equation, axis), 2):
            check.values(method, side, check.count)


def _try_axis(check: Checker, u: Variables, axis: int) -> None:
    equation = check.equation
    check.state("flux", u, axis)
    speed = check.call("wave_speed", u, axis)
    check.value("wave_speed", speed)
    if np.any(speed < 0):
        raise check.mistake("wave_speed", "must not be negative: it bounds a magnitude")
    if np.ndim(speed):  # a constant may hold only for the case's own range of states
        _compare_with_flux(check, u, axis, speed)
    maps = check.sequence("characteristics", check.call("characteristics", u, axis), 2)
    if not all(map(callable, maps)):
        raise check.mistake("characteristics", "must return two functions")
    waves = check.values("characteristics", maps[0](u), check.count)
    check.inverse(
        "characteristics", check.values("characteristics", maps[1](waves), check.count), u
    )
    if defines(equation, "wave_speed_terms"):
        a, b = check.values("wave_speed_terms", check.call("wave_speed_terms", u, axis), 2)
        if np.any(abs(a + np.sqrt(b) - speed) > 1e-9 * speed):
            raise check.mistake("wave_speed_terms", "must give a and b with wave_speed = a + √b")
    if defines(equation, "signal_speeds"):
        check.values("signal_speeds", check.call("signal_speeds", u, axis), 2)
    if defines(equation, "contact_jumps"):
        result = check.call("contact_jumps", u, u, -speed, speed, axis)
        contact, *jumps = check.sequence("contact_jumps", result, 3)
        check.value("contact_jumps", contact)
        for jump in jumps:
            check.values("contact_jumps", jump, check.count)


def _compare_with_flux(check: Checker, u: Variables, axis: int, speed: NDArray) -> None:
    """The waves' speeds are the eigenvalues of the flux's Jacobian, here by differences."""
    states = np.array(np.broadcast_arrays(*u, speed)[:-1])

    def flux(values: NDArray) -> NDArray:
        return np.array(np.broadcast_arrays(*check.equation.flux(list(values), axis), speed)[:-1])

    nudges = _NUDGE * abs(states) * np.eye(check.count)[:, :, None]
    columns = [
        (flux(states + nudge) - flux(states - nudge)) / nudge.sum(axis=0) / 2 for nudge in nudges
    ]
    jacobians = np.array(columns).T
    if not np.isfinite(jacobians).all():
        return
    fastest = abs(np.linalg.eigvals(jacobians)).max(axis=1)
    if (too_slow := fastest > 1.01 * speed + _NUDGE * fastest.max()).any():
        n = too_slow.argmax()
        state = ", ".join(f"{value:.3g}" for value in states[:, n])
        wave = f"the flux has a wave of speed {fastest[n]:.3g}"
        raise check.mistake("wave_speed", f"is {speed[n]:.3g} for u = [{state}], where {wave}")


def _read_only(state: Variables) -> Variables:
    """Views through which an in-place change of the caller's state fails at the user's line."""
    return [np.broadcast_to(component, np.shape(component)) for component in state]
