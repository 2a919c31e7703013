"""The source as kernels evaluate it: a sum of profiles times factors, with numbers as data.

A profile is a function of position alone. Each Gauss point keeps its value, which lets a profile
that the points do not resolve have its true integral.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.extensions import Layer
from pbp.mesh.cells import AXIS_NAMES
from pbp.solver.problem import Problem
from pbp.solver.terms.sources.symbolic import (
    Expr,
    Product,
    as_number,
    first_factors,
    in_order,
    inputs,
    named,
    or_one,
    second_factors,
    separated,
)
from pbp.solver.terms.sources.tape import Tape, is_nothing

_THIN_FROUDE = 8.0
_PLACE_AND_TIME = frozenset([*AXIS_NAMES, "t"])


def _reads(result: Any) -> frozenset[str]:
    return result.reads if isinstance(result, Expr) else frozenset()


class TracedSource:
    def __init__(self, problem: Problem) -> None:
        assert problem.source is not None
        equation, mesh = problem.equation, problem.mesh
        self.reads_time = "t" in problem.source.variables
        coords, time = inputs(mesh.dim)
        u = [time.input(f"u{n}") for n, _ in enumerate(contract.conserved_components(equation))]
        with np.errstate(all="ignore"):
            rates = list(map(as_number, problem.source(coords, time, u)))
            sums = separated(rates, AXIS_NAMES, mesh, problem.start)
        self.profiles, self.factors = first_factors(sums), second_factors(sums)
        stored = {expr.number: time.input(f"profile{n}") for n, expr in enumerate(self.profiles)}
        rates = [sum(_rebuilt(product, stored) for product in products) for products in sums]

        driven = {n for n, rate in enumerate(rates) if not is_nothing(rate)}
        read = [{n for n, x in enumerate(u) if x.name in _reads(rate)} for rate in rates]
        flow = contract.flow_of(equation)
        count = len(contract.conserved_components(flow))
        # The friction of a film grows without bound as it thins, but ignites nothing.
        reacting = driven - set(range(1, count) if isinstance(flow, Layer) else ())
        #: Those that may ignite, if the source feeds on itself at all.
        self.reacting = sorted(reacting) if any(read[n] & reacting for n in reacting) else []
        if isinstance(flow, Layer) and 0 in driven:
            rates[1:count] = _with_lost_discharge(flow, u[:count], rates[:count])
            driven = set(range(len(u)))  # land that dries loses its scalars too
        #: The variables that the source changes.
        self.driven = sorted(driven)
        #: Those whose source can stay in the stages when that of the others is stiff.
        self.mechanical = _mechanical(equation, self.driven, read)

        derived = contract.fields(equation, u)
        names = set(contract.bounded_names(equation)) - {*contract.conserved_components(equation)}
        self._tape = Tape(rates, {derived[name].number for name in names})
        self.numbers = self._tape.numbers
        #: By level, what integrates the profiles. Each change of the mesh needs it again.
        self.quadratures: dict[int, Any] = {}

    @property
    def outline(self) -> str:
        """All of it that kernels depend on."""
        return repr((self._tape.outline, len(self.profiles), self.reads_time))

    def __call__(
        self,
        number: Callable[[int], Value],
        position: Variables,
        profiles: Variables,
        t: Value,
        u: Variables,
    ) -> list[Value]:
        given = named(position, t, u) | {f"profile{n}": value for n, value in enumerate(profiles)}
        return self._tape(number, given)


def _varying_in_place(exprs: Iterable[Expr]) -> list[Expr]:
    return list({t.number: t for t in exprs if t.reads & {*AXIS_NAMES}}.values())


def features(problem: Problem, factors: list[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Functions of position and time: the factors of one of the state, and those inside one."""
    sums = separated(_varying_in_place(factors), _PLACE_AND_TIME, problem.mesh, problem.start)
    inside = [
        operand
        for expr in in_order(second_factors(sums))
        for operand in (expr.operands if expr.reads - _PLACE_AND_TIME else ())
        if isinstance(operand, Expr) and operand.reads <= _PLACE_AND_TIME
    ]
    return _varying_in_place(first_factors(sums)), _varying_in_place(map(as_number, inside))


def _rebuilt(product: Product, stored: dict[int, Expr]) -> Any:
    first, second, guard = product
    value = or_one(second)
    if first is not None:
        profile = stored[first.number]
        value = profile if second is None else profile * second
        if isinstance(second, Expr):  # it need not be finite where the profile masks it
            value = np.where(profile != 0, value, 0.0)
    return value if guard is None else np.where(guard, value, 0.0)


def _with_lost_discharge(layer: Layer, u: Variables, rates: Variables) -> list[Value]:
    """A sink takes the discharge of thin, fast water with it, as far as the source does not.

    What is left would otherwise speed up without bound as it dries.
    """
    velocity = [contract.per_amount(component, u[0]) for component in u[1:]]
    squared, limit = sum(v * v for v in velocity), (_THIN_FROUDE * layer.velocity_spread(u)) ** 2
    braking = sum(rate * v for rate, v in zip(rates[1:], velocity, strict=True)) / squared
    loss = np.minimum(squared / limit - 1, 1.0) * np.clip(rates[0] - braking, rates[0], 0.0)
    applies = (squared > limit) & (rates[0] < 0)
    return [
        rate + np.where(applies, loss * v, 0.0) for rate, v in zip(rates[1:], velocity, strict=True)
    ]


def _mechanical(equation: Equation, driven: list[int], read: list[set[int]]) -> list[int]:
    """Mass and momentum, if their source reads no other driven variable, such as the energy.

    Scalars go with the mass, so that their fractions keep their bounds.
    """
    names, flow = contract.conserved_components(equation), contract.flow_of(equation)
    own = {*contract.components(flow, flow.vectors), *contract.bounded_names(flow)}
    found = [n for n in driven if names[n] in own]
    if 0 in found:
        found += [n for n in driven if n >= len(contract.conserved_components(flow))]
    others = set(driven) - set(found)
    can_part = flow.vectors and others and not any(read[n] & others for n in found)
    return found if can_part else []
