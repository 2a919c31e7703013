"""The formulas of [source]."""

from operator import attrgetter
from typing import Any

from pbp.equations import temperature
from pbp.equations.contract import Equation, Value, Variables, fields, vector_length
from pbp.equations.temperature import TEMPERATURE
from pbp.inputs.fields import Coordinates, each_part, place_and_time, split_components
from pbp.inputs.formula import Formula, Scope
from pbp.inputs.keys import known_keys, under
from pbp.names import match


class Source:
    """The right-hand side of each conserved variable; works on arrays and on SIMD lanes."""

    def __init__(self, table: Any, equation: Equation, scope: Scope) -> None:
        self.equation = equation
        table = known_keys(table, equation.conserved)
        taken = [*scope.constants, *scope.numbers]
        self._adds_temperature = temperature.offers_temperature(equation)
        self._adds_temperature &= not match(TEMPERATURE, taken)
        scope = scope.with_variables(*[TEMPERATURE] * self._adds_temperature)
        self._entries, self._components = {}, list[Formula]()
        for name in equation.conserved:
            is_vector = name in equation.vectors
            value = table.get(name, [0.0] * vector_length(equation) if is_vector else 0.0)
            with under(name):
                formulas = list(map(scope.formula, split_components(equation, name, value)))
            self._entries[name] = formulas if is_vector else formulas[0]
            self._components += formulas
        self.variables = frozenset[str]().union(*(part.variables for part in self._components))

    def __call__(self, coords: Coordinates, t: Value, u: Variables) -> list[Value]:
        variables = {**fields(self.equation, u), **place_and_time(coords, t)}
        if self._adds_temperature and TEMPERATURE in self.variables:
            variables[TEMPERATURE] = temperature.temperature_of(self.equation, u)
        return [
            formula(variables) if formula.variables else float(formula({}))
            for formula in self._components
        ]

    def resolved(self) -> dict[str, Any]:
        return each_part(attrgetter("given"), self._entries)
