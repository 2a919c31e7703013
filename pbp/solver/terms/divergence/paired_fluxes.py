"""The numerical fluxes of a `Solenoidal` equation, each paired with the source on its face.

The flux plus half of that is the reference flux of the cell below, and less half that of the cell
above. Each of those is f(u) + S·(u* − u), with the cell's own trace u and an admissible u*.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import Solenoidal, vector_variables
from pbp.method.tensor import rounded, unordered_sum
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop, repeat
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.boundary_faces import put_shown
from pbp.solver.dg.face_flux import FaceFlux, unvisited_faces
from pbp.solver.dg.numerical_fluxes import FLUXES, davis_fan, hll_in_fan
from pbp.solver.dg.seams import faces_finer, part_count
from pbp.solver.dg.traces import ByPoint, Face, Point, Traces, on_own_faces
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch
from pbp.solver.storage.layout import Layout, aligned_zeros

Fan = tuple[Value, Value]  # the slowest and the fastest speed

# The bounds need 1. But the stable step goes by the waves alone, and damping at a speed is as stiff
# as a wave at twice that. The proved step is under 1.5 times such a wave's stable one.
_DAMPING_REACH = 3.0


def _widest(first: Fan, second: Fan) -> Fan:
    return np.minimum(first[0], second[0]), np.maximum(first[1], second[1])


def _hll_fan(flow: Solenoidal, left: Variables, right: Variables, axis: int) -> Fan:
    """Davis's speeds keep it stable, and the equation's own keep it admissible."""
    return _widest(davis_fan(flow, left, right, axis), flow.fan_speeds(left, right, axis))


def _even(fan: Fan, least: Value) -> Fan:
    speed = np.maximum(np.maximum(-fan[0], fan[1]), least)
    return -speed, speed


def _in_fan(flow: Solenoidal, left: Variables, right: Variables, axis: int, fan: Fan) -> Variables:
    """The source is spread over the fan, so each cell's reference takes the share that enters.

    Their mean diffuses a jump of the normal field even in a fast stream, as HLL alone would not.
    """
    leftward, rightward = _widest(fan, (0.0, 0.0))
    per_width = 1 / (rightward - leftward)
    tilt = rounded(0.5 * (leftward + rightward) * per_width)
    flux = list(map(rounded, hll_in_fan(flow, left, right, axis, fan)))
    source = list(map(rounded, flow.jump_source(left, right, axis)))
    mean = [f - tilt * s for f, s in zip(flux, source, strict=True)]
    return [*flow.damped(mean, left, right, axis), *source]


def _own_steps(
    flow: Solenoidal, states: list[Variables], axis: int
) -> tuple[Fan, Callable[[], Variables]]:
    steps = flow.hllc_steps(axis)
    sides = list(map(steps.side, states))
    star = steps.star(states, sides)
    return (star[0], star[1]), lambda: steps.flux(states, sides, star)


def paired_flux(
    name: str, flow: Solenoidal, left: Variables, right: Variables, axis: int, fastest: Value
) -> Variables:
    if FLUXES[name].has_contact:
        return _own_steps(flow, [left, right], axis)[1]()
    fan = _hll_fan(flow, left, right, axis)
    if not FLUXES[name].has_fan:
        fan = _even(fan, fastest if FLUXES[name].is_global else 0.0)
    return _in_fan(flow, left, right, axis, fan)


def reach(name: str, flow: Solenoidal, left: Variables, right: Variables, axis: int) -> Fan:
    """How fast the flux's fan enters the cell below, and the cell above.

    For the global flux it is what that may exceed the mesh's largest wave speed by.
    """
    flux, fan = FLUXES[name], _hll_fan(flow, left, right, axis)
    if flux.has_contact:
        own = _own_steps(flow, [left, right], axis)[0]
        fan = _widest(own, fan) if flux.blends and flow.dim > 1 else own
    damping = _DAMPING_REACH * flow.damping_speed(left, right, axis)
    if flux.has_fan:
        return np.maximum(-fan[0], 0.0) + damping, np.maximum(fan[1], 0.0) + damping
    speed = _even(fan, 0.0)[1]
    if flux.is_global:
        speed = speed - _even(davis_fan(flow, left, right, axis), 0.0)[1]
    return speed + damping, speed + damping


def _cell_speed(
    flow: Solenoidal, lower: Variables, upper: Variables, axis: int, reaches: tuple[Value, Value]
) -> Value:
    """How fast a cell's opposite traces can be drained, by fans that enter at these speeds."""
    slowest, fastest = flow.pair_speeds(lower, upper, axis)
    return np.maximum(reaches[0] - slowest, reaches[1] + fastest)


def _opposite_parts(batch: Batch, axis: int, traces: Traces) -> Iterator[None]:
    """A loop that has each part of a seam in a cell's two traces. Any pairing serves the proof."""
    scheme = batch.scheme
    if not scheme.is_refined:
        yield
        return
    has_seam = faces_finer(batch, axis, 0) | faces_finer(batch, axis, 1)
    for part in loop(has_seam.choose(part_count(scheme), 1)):
        for end, trace in enumerate(traces):
            put_shown(batch, axis, end, part, trace, scheme.flow_variables * scheme.face_points)
        yield


class PairedFlux(FaceFlux):
    """Its rows after the variables' hold the source."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        self.has_face_speeds, self.c0 = True, 1.0
        self.admits_fast_streams = problem.case.scheme.preset == "sharp" and self.name == "hll"
        self.rows += [scheme.variables + row for row in self.rows]
        scheme.face.add(source=scheme.flow_variables * scheme.face_modes)
        scheme.face_moments.append("source")

    def arrays(self, layout: Layout) -> dict[str, NDArray]:
        """Each cell's mean jump of the normal component, in the state that was last measured."""
        return {"normal_jumps": aligned_zeros(layout.batch_count, WIDTH)}

    def evaluate(
        self, flow: Any, left: Variables, right: Variables, axis: int, fastest: Value
    ) -> Variables:
        return paired_flux(self.name, flow, left, right, axis, fastest)

    def _hll(self, face: Face, sides: ByPoint, point: Point) -> Variables:
        (left, right), flow = face.states(point), face.flow(point)
        return _in_fan(flow, left, right, face.axis, _hll_fan(flow, left, right, face.axis))

    def entering_flux(
        self, scheme: Scheme, flow: Any, sides: list[Variables], axis: int, is_upper: Mask
    ) -> tuple[Value, Variables]:
        """In the fan that keeps the bounds."""
        fan = flow.fan_speeds(sides[0], sides[1], axis)
        return np.where(is_upper, -fan[1], fan[0]) > 0, _in_fan(flow, sides[0], sides[1], axis, fan)

    def after_flux(self, face: Face, fluxes: Memory) -> None:
        face.store_moments("source", fluxes.at(face.scheme.variables * face.scheme.face_points))

    def speed_of(self, flow: Any, u: Variables, axis: int) -> Value:
        from_above, from_below = reach(self.name, flow, u, u, axis)
        speed = _cell_speed(flow, u, u, axis, (from_below, from_above))
        return speed + flow.wave_speed(u, axis) * self.is_global

    def _speeds_along(self, batch: Batch, axis: int) -> Value:
        """Raise the axis's peak. Returns the mean jump of the vector's normal component."""
        scheme, flow, points = batch.scheme, solenoidal(batch.scheme), batch.scheme.face_points
        for face, piece in unvisited_faces(batch, axis):
            # The face slots are free between stages. They take [side, point] and the jump.
            slot, is_later = face.slot(), as_lanes(piece.ordinal) > 0
            jump = face.mean_jumps()[vector_variables(flow)[axis]]
            slot[2 * points] = where(is_later, slot[2 * points], jump)
            for point in face:
                left, right = face.states(point)
                speeds = reach(self.name, flow, left, right, axis)
                pairs = zip(slot.read(point, 2, points), speeds, strict=True)
                slot.write(point, [where(is_later, np.maximum(a, b), b) for a, b in pairs], points)

        def on_face(end: int, place: Index | int) -> Lanes:
            return on_own_faces(batch, axis, "flux", place, 1)[end][0]

        lower_traces, fastest = scratch(scheme.flow_variables * points), variables([0.0])
        for variable in repeat(scheme.flow_variables, scheme.unrolled):
            lower_traces.write(variable * points, batch.trace(batch.series(variable), axis, 0))
        for _ in _opposite_parts(batch, axis, (lower_traces, face.traces[0])):
            for point in face:  # that of the upper end
                entering = on_face(0, point + points), on_face(1, point)
                lower = lower_traces.read(point, scheme.flow_variables, points)
                speed = _cell_speed(flow, lower, face.states(point)[0], axis, entering)
                fastest[0] = np.maximum(speed, fastest[0])
        batch.raise_peak("face_speeds", axis, batch.per_width(fastest[0]))
        return 0.5 * (on_face(0, 2 * points) + on_face(1, 2 * points))

    def find_speeds(self, batch: Batch) -> None:
        """Cell by cell, since neither of two opposite traces keeps its bounds alone.

        The same traces give the jumps that the divergence error sums, with their faces' areas.
        """
        areas = {axis: batch.parameter("inverse_spacing", axis) for axis in batch.scheme.live_axes}
        if areas:
            jumps = [area * self._speeds_along(batch, axis) for axis, area in areas.items()]
            batch.work.own.normal_jumps[batch.number] = unordered_sum(jumps) / sum(areas.values())


def solenoidal(scheme: Scheme) -> Solenoidal:
    assert isinstance(scheme.flow, Solenoidal)
    return scheme.flow
