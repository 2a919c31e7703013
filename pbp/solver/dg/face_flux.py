"""The case's numerical flux at the Gauss points of a face, and the speeds that bound its step."""

import itertools
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from pbp.equations import BUILT_IN, contract
from pbp.equations.contract import Value, Variables
from pbp.equations.euler.hllc import GasHllc
from pbp.method.tensor import combine, rounded
from pbp.simd import WIDTH
from pbp.simd.control import loop, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, as_mask, lanes_below, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.component import Probe
from pbp.solver.dg.boundary_faces import pieces
from pbp.solver.dg.numerical_fluxes import (
    FLUXES,
    face_speed,
    hll_in_fan,
    midpoint_flux,
)
from pbp.solver.dg.traces import ByPoint, Face, Piece, Point, Traces
from pbp.solver.problem import Problem
from pbp.solver.roles import Flux
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import ASLEEP, Batch, bounded_values

# The pressure's spread along a face, as a share of its greatest value there.
_BLEND_FROM, _BLEND_TO = 0.1, 0.3

# A face's mean jump, as a share of the variable's magnitude.
_SMOOTH_BELOW, _RIEMANN_ABOVE = 0.003, 0.006

_SURELY_LESS = 1 - 2.0**-20  # a wall's two states push alike, to round-off


def unvisited_faces(batch: Batch, axis: int) -> Iterator[tuple[Face, Piece]]:
    """A loop over a batch's upper end, after its lower one if no batch below sees to that."""
    link = batch.row.links[2 * axis]
    below = batch.work.activity.levels.integer_element(
        link.is_negative().choose(batch.number, link)
    )
    for end in loop(2, first=(link.is_negative() | below.equals(ASLEEP)).choose(0, 1)):
        for piece in pieces(batch, axis, end):
            yield Face(batch, axis, end, piece), piece


def _mean_of_corners(scheme: Scheme, traces: Traces) -> Variables:
    points = itertools.product(range(scheme.degree + 1), repeat=scheme.dim - 1)
    corners = [n for n, point in enumerate(points) if set(point) <= {0, scheme.degree}]
    weights = [0.5 / len(corners)] * len(corners)
    return [
        combine(weights, [traces[0][start + n] + traces[1][start + n] for n in corners])
        for start in range(0, scheme.flow_variables * scheme.face_points, scheme.face_points)
    ]


def _riemann_share(scheme: Scheme, traces: Traces, jumps: Variables) -> Lanes:
    sizes = scheme.flow.magnitudes(_mean_of_corners(scheme, traces))
    jump = reduce(np.maximum, [jump / size for jump, size in zip(jumps, sizes, strict=False)])
    share = as_lanes((jump - _SMOOTH_BELOW) * (1 / (_RIEMANN_ABOVE - _SMOOTH_BELOW)))
    return where(share < 1, np.maximum(share, 0.0), 1.0)  # also if a magnitude is zero


class FaceFlux(Flux):
    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        options, equation = problem.case.scheme, problem.equation
        self.name, rule = options.flux, FLUXES[options.flux]
        self.is_global, is_sharp = rule.is_global, options.preset == "sharp"
        self.measures_every_stage = rule.is_global or not is_sharp
        self.has_hllc_steps = rule.has_contact and contract.defines(equation, "hllc_steps")
        self.blends = rule.blends
        # No wave speed bounds a fan that the equation widens.
        by_face = is_sharp or contract.defines(equation, "safe_fan")
        self.has_face_speeds = (
            by_face and rule.has_fan and contract.defines(equation, "drain_speeds")
        )
        self.c0 = 1.0 if self.has_face_speeds else rule.c0
        # Odd degrees gain accuracy from its dissipation. Even ones lose, as does a state at rest.
        self.has_midpoint = self.has_face_speeds and rule.blends and scheme.degree % 2 == 1
        self.has_midpoint &= not any(term.is_well_balanced for term in problem.case.parts.terms)
        is_built_in = type(scheme.flow) in BUILT_IN.values()
        self.admits_fast_streams = is_sharp and (is_built_in or self.has_face_speeds)
        #: The rows that `evaluate` fills.
        self.rows = list(range(scheme.flow_variables))
        scheme.peaks.add(face_speeds=scheme.dim)

    def evaluate(
        self, flow: Any, left: Variables, right: Variables, axis: int, fastest: Value
    ) -> Variables:
        return FLUXES[self.name].evaluate(flow, left, right, axis, fastest)

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        for axis in range(scheme.dim):
            yield self.evaluate(at.flow, at.u, at.other, axis, at.scalar)
            yield [at.flow.wave_speed(at.u, axis), self.speed_of(at.flow, at.u, axis)]

    def on_face(self, face: Face, jumps: Variables, meanwhile: Callable[[Point], None]) -> Memory:
        if not self.has_midpoint:
            return self._riemann_fluxes(face, meanwhile)
        scheme, points = face.scheme, face.scheme.face_points

        def smooth_flux(point: Point) -> Variables:
            left, right = face.states(point)
            return midpoint_flux(face.flow(point), left, right, face.axis)

        share = _riemann_share(scheme, face.traces, jumps)
        some_jump = (share > 0).any()
        with when(some_jump):
            values = self._riemann_fluxes(face, meanwhile)
            with when((share < 1).any()):
                for point in face:
                    smooth = map(as_lanes, smooth_flux(point))
                    pairs = zip(smooth, values.read(point, len(self.rows), points), strict=True)
                    mixed = [
                        where(share < 1, where(share > 0, a + share * (b - a), a), b)
                        for a, b in pairs
                    ]
                    values.write(point, mixed, points)
        with when(~some_jump):
            for point in face:
                values.write(point, smooth_flux(point), points)
                meanwhile(point)
        return values

    def _stars(self, face: Face, steps: contract.HllcSteps, sides: ByPoint) -> ByPoint:
        tables: list[Memory] = []
        stars = face.tabulate(lambda n: [steps.star(face.states(n), sides(n))], tables)
        if self.blends and isinstance(steps, GasHllc):
            tests = [steps.narrows(face.states(n)) for n in range(face.scheme.face_points)]
            with when(reduce(np.logical_or, tests).any(), likely=False):
                face.tabulate(lambda n: [steps.narrow_star(face.states(n), sides(n))], tables)
        return stars

    def _riemann_fluxes(self, face: Face, meanwhile: Callable[[Point], None]) -> Memory:
        scheme, equation, axis = face.scheme, face.scheme.flow, face.axis
        fastest = face.batch.work.tallies.peaks.element(scheme.peaks.start("wave_speeds") + axis)
        values = scratch((len(self.rows) + len(scheme.fractions)) * scheme.face_points)
        blends = self.blends and scheme.dim > 1 and bool(equation.positive)

        def side(point: Point, u: Variables) -> Variables:
            pressure = bounded_values(scheme, u)[len(equation.positive) - 1]
            return [*face.flow(point).signal_speeds(u, axis), pressure]

        if self.has_hllc_steps:
            steps = equation.hllc_steps(axis)
            sides = face.tabulate(lambda n: list(map(steps.side, face.states(n))), [])
            stars = self._stars(face, steps, sides)
        elif blends:
            sides = face.tabulate(lambda n: [side(n, u) for u in face.states(n)], [])
        for point in face:
            left, right = states = face.states(point)
            if self.has_hllc_steps:
                found = steps.flux(states, sides(point), stars(point)[0])
            else:
                found = self.evaluate(face.flow(point), left, right, axis, fastest)
            for row, value in zip(self.rows, found, strict=True):
                values[point + row * scheme.face_points] = value
            meanwhile(point)
        if blends:
            self._blend_with_hll(face, sides, values)
        return values

    def _hll(self, face: Face, sides: ByPoint, point: Point) -> Variables:
        (left, right), (below, above) = face.states(point), sides(point)
        fan = np.minimum(below[0], above[0]), np.maximum(below[1], above[1])
        flow = face.flow(point)
        return hll_in_fan(flow, left, right, face.axis, flow.safe_fan(left, right, fan, face.axis))

    def _blend_with_hll(self, face: Face, sides: ByPoint, values: Memory) -> None:
        """HLL damps shear on the faces that cut through a shock, where a carbuncle would grow."""
        scheme, points = face.scheme, face.scheme.face_points
        pressures = [[sides(n)[end][2] for n in range(points)] for end in (0, 1)]
        if "background_pressure" in scheme.trace:  # which varies along a face, with no shock
            at_rest = face.traces[0].read(
                scheme.trace.start("background_pressure") * points, points
            )
            pressures = [list(map(np.divide, along, at_rest)) for along in pressures]
        highs = [reduce(np.maximum, along) for along in pressures]
        lows = [reduce(np.minimum, along) for along in pressures]
        spread, highest = np.maximum(highs[0] - lows[0], highs[1] - lows[1]), np.maximum(*highs)
        blends = spread > _BLEND_FROM * highest
        with when(blends.any()):
            beyond = spread / highest - _BLEND_FROM
            share = np.minimum(beyond * (1 / (_BLEND_TO - _BLEND_FROM)), 1.0)
            for point in face:
                for row, damped in zip(self.rows, self._hll(face, sides, point), strict=True):
                    place = point + row * points
                    sharp = values[place]
                    values[place] = where(blends, sharp + share * (damped - sharp), sharp)

    def entering_flux(
        self, scheme: Scheme, flow: Any, sides: list[Variables], axis: int, is_upper: Mask
    ) -> tuple[Value, Variables]:
        inner, outer = (contract.choose(is_upper, *pair) for pair in (sides, sides[::-1]))
        inward = where(is_upper, -1.0, 1.0)
        recedes, enters = (
            as_mask(np.minimum(*(inward * speed for speed in flow.signal_speeds(u, axis))) >= 0)
            for u in (inner, outer)
        )
        own, flux = ([rounded(f) for f in flow.flux(u, axis)] for u in (inner, outer))
        if scheme.has_maximum_principle:  # a shock between them runs in
            yields = inward * (flux[0] - own[0]) * (outer[0] - inner[0]) > 0
        else:  # a shock that stood still would balance the two fluxes of momentum
            normal = contract.mirror_signs(flow, axis).index(-1.0)
            yields = own[normal] < _SURELY_LESS * flux[normal]
        return enters & (recedes | yields), flux

    def speed_of(self, flow: Any, u: Variables, axis: int) -> Value:
        if not self.has_face_speeds:
            return flow.wave_speed(u, axis)
        return face_speed(flow, u, u, axis, self.has_midpoint)

    def find_speeds(self, batch: Batch) -> None:
        """Face by face. With these, Theorem 1 holds for the HLL fluxes with c0 = 1."""
        for axis in batch.scheme.live_axes:
            for face, _ in unvisited_faces(batch, axis):
                fastest = variables([0.0])
                for point in face:
                    left, right = face.states(point)
                    speed = face_speed(face.flow(point), left, right, axis, self.has_midpoint)
                    fastest[0] = np.maximum(speed, fastest[0])
                lanes = lanes_below(batch.row.filled_lanes)
                if axis == 0:  # the top lane alone holds a lower face
                    is_upper = as_lanes(face.end) > 0
                    lanes = (is_upper & lanes) | ~(is_upper | lanes_below(WIDTH - 1))
                for part in batch.scheme.components:
                    lanes = part.open_faces(batch, axis, face.end, lanes)
                batch.raise_peak("face_speeds", axis, batch.per_width(fastest[0]), lanes)
