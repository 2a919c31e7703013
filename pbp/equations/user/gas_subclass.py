"""Whether a subclass of `Euler` is still the built-in gas, with variables that the flow carries.

If so, the solver gets the built-in gas itself, and the subclass only gives the source.
"""

import inspect
import math
import typing
from collections.abc import Callable
from typing import Any

import numpy as np

from pbp.equations.contract import (
    Carried,
    Carrier,
    Equation,
    Variables,
    conserved_components,
    primitive_names,
)
from pbp.equations.euler import Euler
from pbp.equations.extensions import Nonconservative, WithCarried
from pbp.equations.parameters import Varying, entries, with_unit_fields, with_values
from pbp.equations.user.mistakes import built_in_base
from pbp.equations.user.polynomials import are_equal, unknown
from pbp.errors import InputError

_METHODS = [name for name, member in vars(Equation).items() if callable(member) and name[0] != "_"]
# An inherited one calls others, and so may have changed too.
_ALWAYS_COMPARED = ("to_primitive", "to_conserved", "flux", "wave_speed")
_DIFFERS = "not run as the built-in gas, because of its own {}"
_SAMPLES = 512
_NEARLY = 1e-9  # of two results, which allows for the round-off of a pressure in fast gas


def as_built_in(equation: Equation) -> tuple[Equation, str]:
    """What the solver is to get, and a remark on that for the run's header."""
    if not isinstance(equation, Euler):
        return equation, ""
    base = built_in_base(type(equation))
    names = typing.get_type_hints(base).keys() - typing.get_type_hints(Equation).keys()
    try:
        gas = base(equation.dim, **{name: getattr(equation, name) for name in names})
    except (TypeError, ValueError) as error:  # a field, or a value that only the subclass accepts
        is_number = all(isinstance(getattr(equation, name), float) for name in names)
        if is_number and type(equation).to_primitive is base.to_primitive:  # which cannot use it
            raise InputError(str(error)) from None
        return equation, _DIFFERS.format("parameters")
    if isinstance(constant := equation.gas_constant, int | float) and 0 < constant != 1:
        vars(gas)["gas_constant"] = float(constant)
    comparison = _Comparison(equation, gas)
    if difference := comparison.first_difference():
        return equation, _DIFFERS.format(difference)
    return comparison.carrier(), "run as the built-in gas"


class _Comparison:
    def __init__(self, equation: Euler, gas: Equation) -> None:
        self._equation, self._gas, self._axes = equation, gas, range(equation.dim)
        self._count = len(conserved_components(self._gas))
        #: The equation with any values for its fields, and any state.
        self._own = with_values(equation, {each: unknown() for each in entries(equation, Varying)})
        self._u = [unknown() for _ in conserved_components(equation)]

    def carrier(self) -> Carrier:
        own, first, amounts = self._own, len(self._gas.conserved), self._u[self._count :]
        is_amount = map(are_equal, own.to_primitive(self._u)[self._count :], amounts)
        signed = {*own.positive, *own.non_negative}
        variables = zip(primitive_names(own)[first:], own.conserved[first:], is_amount, strict=True)
        added = [
            Carried(name, stored, 0.0 if signed & {name, stored} else -math.inf, math.inf, not same)
            for name, stored, same in variables
        ]
        return WithCarried(self._gas, added, self._equation)

    def first_difference(self) -> str | None:
        own, gas = self._equation, self._gas
        if isinstance(own, Nonconservative):
            return "non-conservative terms"
        if {*own.vectors} != {*gas.vectors} or own.has_three_components:
            return "vectors"
        replaced = [
            name
            for name in _METHODS
            if name != "check" and inspect.getattr_static(own, name) is not getattr(type(gas), name)
        ]
        names = dict.fromkeys([*_ALWAYS_COMPARED, *replaced])
        return next((name for name in names if not self._is_same(name)), None)

    def _is_same(self, method: str) -> bool:
        try:
            with np.errstate(all="ignore"):
                if physics := self._physics().get(method):
                    found, expected = physics()
                    return len(found) == len(expected) and all(map(are_equal, found, expected))
                return self._gives_same_samples(method)
        except Exception:  # code that expects arrays may fail on stand-ins in any way
            return False

    def _physics(self) -> dict[str, Callable[[], tuple[Variables, Variables]]]:
        """These must be the same at every state, which no samples could show."""
        own, gas, u, axes = self._own, self._gas, self._u, self._axes
        flow, amounts, pull = u[: self._count], u[self._count :], [unknown() for _ in axes]

        def primitive() -> Variables:
            pairs = zip(self.carrier().carried, amounts, strict=True)
            return [*gas.to_primitive(flow), *(a / u[0] if c.is_per_mass else a for c, a in pairs)]

        def flux(axis: int) -> Variables:
            return [*gas.flux(flow, axis), *(a * u[1 + axis] / u[0] for a in amounts)]

        return {
            "to_primitive": lambda: (own.to_primitive(u), primitive()),
            "to_conserved": lambda: (own.to_conserved(u), self.carrier().to_conserved(u)),
            "flux": lambda: (
                [f for axis in axes for f in own.flux(u, axis)],
                [f for axis in axes for f in flux(axis)],
            ),
            "gravity_source": lambda: (
                own.gravity_source(u, pull),
                [*gas.gravity_source(flow, pull), *[0.0] * len(amounts)],
            ),
            "isotropic_stress": lambda: ([own.isotropic_stress(u)], [gas.isotropic_stress(flow)]),
        }

    def _gives_same_samples(self, method: str) -> bool:
        """For the same physics the built-in's is right, but another was written to be used."""
        count, carrier = self._count, self.carrier()
        whole = carrier.to_conserved(_wide_samples(len(self._axes), len(carrier.carried)))

        def results(flow: Any, u: Variables, axis: int) -> Any:
            if method == "magnitudes":
                return flow.magnitudes(u)[:count]
            other = [u[0] * 1.3, *u[1 : count - 1], u[count - 1] * 1.7, *u[count:]]
            if method == "characteristics":
                return flow.characteristics(u, axis)[0](other)[:count]
            if method == "contact_jumps":
                reach = 9 * self._gas.wave_speed(u[:count], axis)
                contact, left, right = flow.contact_jumps(u, other, -reach, reach, axis)
                return [contact, *left[:count], *right[:count]]
            return getattr(flow, method)(u, axis)

        found = [results(with_unit_fields(self._equation), whole, axis) for axis in self._axes]
        expected = [results(self._gas, whole[:count], axis) for axis in self._axes]
        return np.allclose(found, expected, rtol=_NEARLY, atol=0)


def _wide_samples(dim: int, added: int) -> Variables:
    """In primitive variables."""
    random = np.random.default_rng(0)
    density, sound, *others = 10 ** random.uniform(-20, 20, (2 + added, _SAMPLES))
    velocity = sound * random.normal(size=(dim, _SAMPLES)) * 10 ** random.uniform(-2, 1, _SAMPLES)
    return [density, *velocity, density * sound**2, *others]
