"""The numerical flux at the Gauss points of a batch's faces."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np

from pbp.equations.contract import State, Value
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import where
from pbp.simd.memory import Memory, scratch
from pbp.solver.block.batch import bounded_values
from pbp.solver.residual.fluxes import FLUXES, hll_in_fan
from pbp.solver.scheme import Scheme

Traces = tuple[Memory, Memory]  # below and above a face: [variable, point]
Point = Index | int
Table = Callable[[Point], list[State]]

# The pressure's spread along a face, as a share of its greatest value there.
_BLEND_FROM, _BLEND_TO = 0.1, 0.3


class FacePoints:
    def __init__(self, scheme: Scheme, traces: Traces, axis: int) -> None:
        self._scheme, self._traces, self._axis = scheme, traces, axis

    def __iter__(self) -> Iterator[Point]:
        return repeat(self._scheme.face_points, self._scheme.unrolled)

    def states(self, point: Point) -> list[State]:
        count, points = self._scheme.variables, self._scheme.face_points
        return [side.read(point, count, points) for side in self._traces]

    def _tabulate(self, function: Table) -> Table:
        """A pass of its own: in one long loop, each quotient would wait for the one before."""
        points = self._scheme.face_points
        tables: list[Memory] = []
        for point in self:
            rows = function(point)
            tables = tables or [scratch(len(row) * points) for row in rows]
            for table, row in zip(tables, rows, strict=True):
                table.write(point, row, points)
        return lambda point: [table.read(point, len(rows[0]), points) for table in tables]

    def fluxes(self, fastest: Value, meanwhile: Callable[[Point], None]) -> Memory:
        """Indexed [variable, point]. `fastest` is the mesh's largest wave speed along the axis."""
        scheme, equation, axis = self._scheme, self._scheme.equation, self._axis
        flux, values = FLUXES[scheme.flux], scratch(scheme.variables * scheme.face_points)
        blends = flux.blends and scheme.dim > 1 and bool(equation.positive)

        def side(u: State) -> State:
            return [*equation.signal_speeds(u, axis), bounded_values(scheme, u)[-1]]

        if scheme.has_hllc_steps:
            steps = equation.hllc_steps(axis)
            sides = self._tabulate(lambda n: list(map(steps.side, self.states(n))))
            stars = self._tabulate(lambda n: [steps.star(self.states(n), sides(n))])
        elif blends:
            sides = self._tabulate(lambda n: list(map(side, self.states(n))))
        for point in self:
            left, right = states = self.states(point)
            if scheme.has_hllc_steps:
                found = steps.flux(states, sides(point), stars(point)[0])
            else:
                found = flux.evaluate(equation, left, right, axis, fastest)
            values.write(point, found, scheme.face_points)
            meanwhile(point)
        if blends:
            self._blend_with_hll(sides, values)
        return values

    def _blend_with_hll(self, sides: Table, values: Memory) -> None:
        """HLL damps shear on the faces that cut through a shock, where a carbuncle would grow."""
        scheme, points = self._scheme, self._scheme.face_points
        pressures = [[sides(n)[end][2] for n in range(points)] for end in (0, 1)]
        highs = [reduce(np.maximum, along) for along in pressures]
        lows = [reduce(np.minimum, along) for along in pressures]
        spread, highest = np.maximum(highs[0] - lows[0], highs[1] - lows[1]), np.maximum(*highs)
        blends = spread > _BLEND_FROM * highest
        with when(blends.any()):
            beyond = spread / highest - _BLEND_FROM
            share = np.minimum(beyond * (1 / (_BLEND_TO - _BLEND_FROM)), 1.0)
            for point in self:
                (left, right), (below, above) = self.states(point), sides(point)
                fan = np.minimum(below[0], above[0]), np.maximum(below[1], above[1])
                damped = hll_in_fan(scheme.equation, left, right, self._axis, fan)
                pairs = zip(values.read(point, scheme.variables, points), damped, strict=True)
                mixed = [where(blends, a + share * (b - a), a) for a, b in pairs]
                values.write(point, mixed, points)
