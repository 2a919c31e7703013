"""The scaling limiter: u ← ū + θ(u − ū), with θ such that every node is admissible.

The nodes are the face Gauss points and the decomposition's internal nodes. The visit to them
also yields the extrema and the wave speeds.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables, defines
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Mask, as_lanes, as_mask, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.limiters.floors import floor_share_at, is_above, is_admissible
from pbp.solver.limiters.nodes import node_count, node_values
from pbp.solver.limiters.ratios import limit_velocity
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work, bounded_values, raise_peak

_ROUND_OFF = 2.0**-48  # of a node's value; scaling aims this far inside a scalar's bounds
# A node's speed over that of the mesh's fastest average. In a calm gas it stays below √3.
SPEED_LEEWAY = 1.75


class _Survey:
    """The state at every node, the extrema of the bounded variables, and bounds on the speeds."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.face_nodes = 2 * scheme.dim * scheme.face_points
        self.count = node_count(scheme)
        self.nodes = scratch(scheme.flow_variables * self.count)
        self.fields = scratch(len(scheme.fields) * self.face_nodes)
        self.minima, self.maxima = (scratch(len(scheme.bounded_names)) for _ in range(2))
        self.has_terms = defines(scheme.equation, "wave_speed_terms")
        self.speed_terms = scratch(2 * scheme.dim)

    def state(self, node: Index | int) -> Variables:
        return self.nodes.read(node, self.scheme.flow_variables, self.count)

    def flow(self, face_node: Index | int) -> Any:
        scheme = self.scheme
        return scheme.flow_at(self.fields.read(face_node, len(scheme.fields), self.face_nodes))

    def _note_extrema(self, u: Variables) -> None:
        for n, value in enumerate(bounded_values(self.scheme, u)):
            self.minima[n] = np.minimum(value, self.minima[n])
            self.maxima[n] = np.maximum(value, self.maxima[n])

    def visit(self, batch: Batch) -> None:
        scheme = self.scheme
        for variable in repeat(scheme.flow_variables, scheme.unrolled):
            self.nodes.write(variable * self.count, node_values(batch, batch.series(variable)))
        for side in range(2 * scheme.dim):
            for row, values in enumerate(
                batch.place_traces(*divmod(side, 2))[: len(scheme.fields)]
            ):
                self.fields.write(row * self.face_nodes + side * scheme.face_points, values)
        self.minima.write(0, [math.inf] * len(scheme.bounded_names))
        self.maxima.write(0, [-math.inf] * len(scheme.bounded_names))
        self.speed_terms.write(0, [0.0] * 2 * scheme.dim)
        for axis in range(scheme.dim):
            for node in repeat(2 * scheme.face_points, scheme.unrolled):
                number = node + 2 * axis * scheme.face_points
                u, equation = self.state(number), self.flow(number)
                self._note_extrema(u)
                terms: Variables = [equation.wave_speed(u, axis)]
                if self.has_terms:
                    terms = equation.wave_speed_terms(u, axis)
                for n, term in enumerate(terms, start=2 * axis):
                    self.speed_terms[n] = np.maximum(term, self.speed_terms[n])
        for node in repeat(self.count - self.face_nodes, scheme.unrolled):
            self._note_extrema(self.state(node + self.face_nodes))

    def report_wave_speeds(self, batch: Batch) -> None:
        """Square roots are taken at the nodes only where a cheap bound beats the record."""
        scheme, work, filled = self.scheme, batch.work, batch.filled()
        for axis in range(scheme.dim):
            drift, squared = self.speed_terms.read(2 * axis, 2)
            if not self.has_terms:
                raise_peak(scheme, work, "wave_speeds", axis, drift, filled)
                continue
            record = work.tallies.lane_peaks[scheme.peaks.start("wave_speeds") + axis]
            with when((filled & (drift + np.sqrt(squared) > record)).any()):
                for node in loop(2 * scheme.face_points):
                    number = node + 2 * axis * scheme.face_points
                    terms = self.flow(number).wave_speed_terms(self.state(number), axis)
                    drift, squared = map(as_lanes, terms)
                    raise_peak(scheme, work, "wave_speeds", axis, drift + np.sqrt(squared), filled)


class _Constraint(NamedTuple):
    """A concave function of the state that is to stay above a floor."""

    at_average: Value
    lowest: Value
    is_broken: Mask
    aim: Value


def _speed_constraints(batch: Batch, average: Variables, survey: _Survey) -> list[_Constraint]:
    """Speeds need not be convex. But these serve the step's length, not the proof."""
    scheme, constraints = batch.scheme, []
    for axis in range(scheme.dim if scheme.scales_speeds else 0):
        own = batch.flow().wave_speed(average, axis)
        drift, squared = survey.speed_terms.read(2 * axis, 2)
        top, usual = drift + np.sqrt(squared), np.maximum(own, batch.parameter("fastest_average"))
        constraints.append(_Constraint(-own, -top, top > SPEED_LEEWAY * usual, -usual))
    return constraints


def _constraints(batch: Batch, average: Variables, survey: _Survey) -> list[_Constraint]:
    scheme = batch.scheme
    if scheme.has_maximum_principle:
        (mean,), low, high = average, survey.minima[0], survey.maxima[0]
        lower, upper = batch.parameter("bounds", 0), batch.parameter("bounds", 1)
        margin = _ROUND_OFF * (abs(mean) + (high - low))
        return [
            _Constraint(mean, low, low < np.minimum(lower, mean), lower + margin),
            _Constraint(-mean, -high, high > np.maximum(upper, mean), margin - upper),
        ]
    constraints = []
    for n, mean in enumerate(bounded_values(scheme, average)):
        name, lowest = scheme.bounded_names[n], survey.minima[n]
        floor = floor_share_at(scheme, name, average) * mean
        # Aiming at twice the floor leaves room for round-off: a second pass changes nothing.
        constraints.append(
            _Constraint(mean, lowest, ~is_above(scheme, name, lowest, floor), 2 * floor)
        )
    return constraints + _speed_constraints(batch, average, survey)


def _scaling_factor(constraints: list[_Constraint], gives_up: Mask) -> Value:
    """θ for the first broken constraint, from Jensen's inequality; 1 if none is broken."""
    theta: Value = 1.0
    for at_average, lowest, is_broken, aim in reversed(constraints):
        ratio = (at_average - aim) / (at_average - lowest)
        theta = where(is_broken, where(gives_up | ~(ratio > 0), 0.0, np.minimum(ratio, 1.0)), theta)
    return theta


def _report(batch: Batch, average: Variables, survey: _Survey, is_on: Mask) -> Mask:
    """Raise the stage's peaks. Returns the lanes that the next stage cannot start from."""
    scheme, work, filled = batch.scheme, batch.work, batch.filled()
    # Every mode contributes to the first node, so a NaN anywhere shows there.
    is_sound = np.isfinite(sum(survey.state(0)))
    for n, name in enumerate(scheme.bounded_names):
        raise_peak(scheme, work, "negated_minima", n, -survey.minima[n], filled)
        raise_peak(scheme, work, "maxima", n, survey.maxima[n], filled)
        if not scheme.has_maximum_principle:
            is_sound &= is_above(scheme, name, survey.minima[n])
    survey.report_wave_speeds(batch)
    return filled & ~(is_sound & (is_admissible(batch, average) | ~is_on))


def _visit_and_scale(batch: Batch) -> Mask:
    """The nodes are evaluated anew after each scaling, exactly as the flux will evaluate them.

    If round-off keeps one outside, the cell falls back to its average.
    """
    scheme, work = batch.scheme, batch.work
    average, survey = batch.flow_average(), _Survey(scheme)
    is_on = batch.parameter("bound_limiter") > 0
    passes = 2 if scheme.has_maximum_principle else len(scheme.bounded_names)
    passes += scheme.dim * scheme.scales_speeds
    scaled = variables([0.0])
    for attempt in loop(passes + 2):
        survey.visit(batch)
        constraints = _constraints(batch, average, survey)
        broken = reduce(np.logical_or, [c.is_broken for c in constraints], as_mask(False))
        broken &= batch.filled() & is_on
        attempt.leave_if(~broken.any())
        batch.scale(_scaling_factor(constraints, gives_up=as_lanes(attempt) >= passes))
        scaled[0] = where(broken, 1.0, scaled[0])
    work.tallies.lane_sums[scheme.sums.start("scaled")] += scaled[0]
    if scheme.is_layer:
        with when(limit_velocity(batch, survey.nodes).any()):
            survey.visit(batch)
    return _report(batch, average, survey, is_on)


def _stays_within(batch: Batch, lowest: Value, highest: Value) -> Mask:
    """Whether a scalar surely does, as no mode exceeds ±1, nor its weighted mean ½."""
    mean, *shape = batch.series(0)
    reach = ((1.5 if batch.scheme.power else 1) + _ROUND_OFF) * sum(
        map(abs, shape)
    ) + _ROUND_OFF * abs(mean)
    return (mean - reach >= lowest) & (mean + reach <= highest)


def rough_lanes(scheme: Scheme, work: Work, state: Memory, number: Index) -> Index:
    """The lanes that may need limiting, as far as the sizes of their modes tell."""
    batch, is_calm = Batch(scheme, work, state, number), as_mask(False)
    if scheme.has_maximum_principle:
        is_calm = _stays_within(batch, batch.parameter("bounds"), batch.parameter("bounds", 1))
    elif scheme.has_frame:
        average, *changes = zip(*map(batch.series, range(scheme.flow_variables)), strict=True)
        is_calm = scheme.flow.admissible_frame(average).stays_admissible(changes)
    return (batch.filled() & ~is_calm).bits()


def _has_nothing_to_tell(batch: Batch) -> Mask:
    """A scalar that stays within the bounds and the extrema so far."""
    scheme, records = batch.scheme, batch.work.tallies.lane_peaks
    lowest = np.maximum(-records[scheme.peaks.start("negated_minima")], batch.parameter("bounds"))
    highest = np.minimum(records[scheme.peaks.start("maxima")], batch.parameter("bounds", 1))
    return _stays_within(batch, lowest, highest)


def scale_and_measure(batch: Batch) -> Mask:
    """Scale the flow into the admissible set. Returns the lanes where that is impossible."""
    scheme, work, average = batch.scheme, batch.work, batch.average()
    for variable, mean in enumerate(average):
        raise_peak(scheme, work, "averages", variable, abs(mean), batch.filled())
    if scheme.damps:
        flow, own = batch.flow(), batch.flow_average()
        speeds = [flow.wave_speed(own, axis) for axis in range(scheme.dim)]
        raise_peak(scheme, work, "fastest_average", 0, reduce(np.maximum, speeds), batch.filled())
    if scheme.bends or scheme.follows_range:
        for n, mean in enumerate(bounded_values(scheme, average) if scheme.bends else average):
            raise_peak(scheme, work, "negated_least_averages", n, -mean, batch.filled())
            raise_peak(scheme, work, "greatest_averages", n, mean, batch.filled())
    if not (scheme.has_maximum_principle and scheme.has_constant_speeds):
        return _visit_and_scale(batch)
    faulty = variables([0.0])
    with when((batch.filled() & ~_has_nothing_to_tell(batch)).any()):
        faulty[0] = _visit_and_scale(batch)
    return as_mask(faulty[0])
