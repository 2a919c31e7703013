"""The numerical flux at the Gauss points of a batch's faces."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from pbp.equations.contract import HllcSteps, Value, Variables, per_amount
from pbp.equations.euler.hllc import GasHllc
from pbp.equations.parameters import Entry
from pbp.method.tensor import rounded
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import as_mask, where
from pbp.simd.memory import Memory, scratch
from pbp.solver.dg.fluxes import FLUXES, hll_in_fan, local_lax_friedrichs
from pbp.solver.dg.paired_fluxes import numerical_flux, paired_hll
from pbp.solver.dg.traces import Traces
from pbp.solver.physics.shores import NO_SILL, Bank, over_sill
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import bounded_values

Point = Index | int
Table = Callable[[Point], list[Variables]]

# The pressure's spread along a face, as a share of its greatest value there.
_BLEND_FROM, _BLEND_TO = 0.1, 0.3


class FacePoints:
    def __init__(self, scheme: Scheme, traces: Traces, axis: int) -> None:
        self._scheme, self._traces, self._axis = scheme, traces, axis
        #: Those of the flow's flux, and after the scalars' those of any source that it comes with.
        source = [scheme.variables + n for n in range(scheme.is_solenoidal * scheme.flow_variables)]
        self._flow_rows = [*range(scheme.flow_variables), *source]

    def __iter__(self) -> Iterator[Point]:
        return repeat(self._scheme.face_points, self._scheme.unrolled)

    def states(self, point: Point) -> list[Variables]:
        """Those of the flow, without its passive scalars."""
        return self._rows(point, 0, self._scheme.flow_variables)

    def _rows(self, point: Point, first: int, count: int) -> list[Variables]:
        points = self._scheme.face_points
        return [side.read(point + first * points, count, points) for side in self._traces]

    def flow(self, point: Point) -> Any:
        """The equation with the means of both sides' fields."""
        sides = self._rows(point, self._scheme.variables, len(self._scheme.fields))
        return self._scheme.flow_at([+(0.5 * (a + b)) for a, b in zip(*sides, strict=True)])

    def take_fractions(self) -> None:
        """In the traces, replace each carried amount by its fraction."""
        points = self._scheme.face_points
        for point in self if self._scheme.fractions else ():
            for side in self._traces:
                for row in self._scheme.fractions:
                    side[point + row * points] = per_amount(side[point + row * points], side[point])

    def carry_fractions(self, fluxes: Memory) -> None:
        """Complete the fluxes: the mass takes along the fractions of the side that it leaves."""
        scheme, points = self._scheme, self._scheme.face_points
        for point in self if scheme.fractions else ():
            mass, sides = (
                fluxes[point],
                self._rows(point, scheme.flow_variables, len(scheme.fractions)),
            )
            carried = [mass * where(mass > 0, *pair) for pair in zip(*sides, strict=True)]
            fluxes.write(point + scheme.flow_variables * points, carried, points)

    def _lift_over(self, sill: Value) -> None:
        """Where there is a sill, both sides get it as their bed, with the water above it."""
        scheme, points = self._scheme, self._scheme.face_points
        row = scheme.variables + list(scheme.fields).index(Entry("bed"))
        for point in self:
            beds = [side[point + row * points] for side in self._traces]
            lifted = over_sill(self.states(point), beds, sill)
            for side, (u, bed) in zip(self._traces, lifted, strict=True):
                side.write(point, u, points)
                side[point + row * points] = bed

    def reconstruct(self) -> list[Memory]:
        """Replace the traces by the `face_states`. Returns the `face_terms` of each side."""
        scheme, points = self._scheme, self._scheme.face_points
        terms = [scratch(scheme.variables * points) for _ in self._traces]
        for point in self:
            fields = self._rows(point, scheme.variables, len(scheme.fields))
            below, above = map(scheme.flow_at, fields)
            arguments = *self.states(point), above, self._axis
            for memory, values in zip(terms, below.face_terms(*arguments), strict=True):
                memory.write(point, [*values, *[0.0] * len(scheme.fractions)], points)
            for memory, values in zip(self._traces, below.face_states(*arguments), strict=True):
                memory.write(point, values, points)
        return terms

    def reconstruct_water(self, sill: Value) -> list[Memory]:
        """As `reconstruct`, over a bed whose sills and banks may hold water back."""
        scheme, points, axis = self._scheme, self._scheme.face_points, self._axis
        arriving = self._tabulate(self.states, [])
        with when(as_mask(sill > NO_SILL).any(), likely=False):
            self._lift_over(sill)
        terms = self.reconstruct()
        sheets = [side[(scheme.trace_rows - 1) * points] for side in self._traces]
        for point in self:
            whole, passing = arriving(point), self.states(point)
            is_held = sheets[0] + sheets[1] > 0
            for u, over in zip(whole, passing, strict=True):
                is_held |= 2 * over[0] < u[0]
            with when(is_held.any(), likely=False):
                flow, place = self.flow(point), point + (1 + axis) * points
                overflow = local_lax_friedrichs(flow, passing[0], passing[1], axis, 0.0)[0]
                for end, u in enumerate(whole):
                    bank = Bank(u, passing[end][0], axis, 1.0 - 2 * end)
                    push = bank.reflection(flow.velocity_spread(u), overflow)
                    push += rounded(sheets[end] * bank.impact())
                    terms[end][place] = where(is_held, terms[end][place] + push, terms[end][place])
        return terms

    def _tabulate(self, function: Table, tables: list[Memory]) -> Table:
        """A pass of its own: in one long loop, each quotient would wait for the one before.

        The tables are made if there are none yet.
        """
        points = self._scheme.face_points
        for point in self:
            rows = function(point)
            tables[:] = tables or [scratch(len(row) * points) for row in rows]
            for table, row in zip(tables, rows, strict=True):
                table.write(point, row, points)
        return lambda point: [table.read(point, len(rows[0]), points) for table in tables]

    def _stars(self, steps: HllcSteps, sides: Table) -> Table:
        tables: list[Memory] = []
        stars = self._tabulate(lambda n: [steps.star(self.states(n), sides(n))], tables)
        if FLUXES[self._scheme.flux].blends and isinstance(steps, GasHllc):
            tests = [steps.narrows(self.states(n)) for n in range(self._scheme.face_points)]
            with when(reduce(np.logical_or, tests).any(), likely=False):
                self._tabulate(lambda n: [steps.narrow_star(self.states(n), sides(n))], tables)
        return stars

    def fluxes(self, fastest: Value, meanwhile: Callable[[Point], None]) -> Memory:
        """Indexed [row, point]. `fastest` is the mesh's largest wave speed along the axis."""
        scheme, equation, axis = self._scheme, self._scheme.flow, self._axis
        values = scratch((len(self._flow_rows) + len(scheme.fractions)) * scheme.face_points)
        blends = FLUXES[scheme.flux].blends and scheme.dim > 1 and bool(equation.positive)

        def side(point: Point, u: Variables) -> Variables:
            pressure = bounded_values(scheme, u)[len(equation.positive) - 1]
            return [*self.flow(point).signal_speeds(u, axis), pressure]

        if scheme.has_hllc_steps:
            steps = equation.hllc_steps(axis)
            sides = self._tabulate(lambda n: list(map(steps.side, self.states(n))), [])
            stars = self._stars(steps, sides)
        elif blends:
            sides = self._tabulate(lambda n: [side(n, u) for u in self.states(n)], [])
        for point in self:
            left, right = states = self.states(point)
            if scheme.has_hllc_steps:
                found = steps.flux(states, sides(point), stars(point)[0])
            else:
                found = numerical_flux(scheme.flux, self.flow(point), left, right, axis, fastest)
            for place, value in zip(self._places(point), found, strict=True):
                values[place] = value
            meanwhile(point)
        if blends:
            self._blend_with_hll(sides, values)
        return values

    def _places(self, point: Point) -> list[Point]:
        return [point + row * self._scheme.face_points for row in self._flow_rows]

    def _hll(self, sides: Table, point: Point) -> Variables:
        (left, right), flow = self.states(point), self.flow(point)
        if self._scheme.is_solenoidal:
            return paired_hll(flow, left, right, self._axis)
        below, above = sides(point)
        fan = np.minimum(below[0], above[0]), np.maximum(below[1], above[1])
        return hll_in_fan(flow, left, right, self._axis, fan)

    def _blend_with_hll(self, sides: Table, values: Memory) -> None:
        """HLL damps shear on the faces that cut through a shock, where a carbuncle would grow."""
        scheme, points = self._scheme, self._scheme.face_points
        pressures = [[sides(n)[end][2] for n in range(points)] for end in (0, 1)]
        if scheme.is_balanced:  # an atmosphere's own pressure varies along a face
            at_rest = self._traces[0].read((scheme.trace_rows - 1) * points, points)
            pressures = [list(map(np.divide, along, at_rest)) for along in pressures]
        highs = [reduce(np.maximum, along) for along in pressures]
        lows = [reduce(np.minimum, along) for along in pressures]
        spread, highest = np.maximum(highs[0] - lows[0], highs[1] - lows[1]), np.maximum(*highs)
        blends = spread > _BLEND_FROM * highest
        with when(blends.any()):
            beyond = spread / highest - _BLEND_FROM
            share = np.minimum(beyond * (1 / (_BLEND_TO - _BLEND_FROM)), 1.0)
            for point in self:
                for place, damped in zip(self._places(point), self._hll(sides, point), strict=True):
                    sharp = values[place]
                    values[place] = where(blends, sharp + share * (damped - sharp), sharp)
