"""The scaling limiter: u ← ū + θ(u − ū), with θ such that every node is admissible.

The nodes are the Gauss points of each face, then the decomposition's internal nodes, and then the
volume Gauss points if a component evaluates the state there. The visit to them also yields the
extrema and the wave speeds.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables, defines, fields
from pbp.method.tensor import to_face, to_points
from pbp.simd.control import Index, loop, repeat, when
from pbp.simd.lanes import Mask, as_lanes, as_mask, where
from pbp.simd.memory import scratch, variables
from pbp.solver.component import Probe
from pbp.solver.limiters.admissible import any_of, is_admissible
from pbp.solver.problem import Problem
from pbp.solver.roles import BoundLimiter
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch


def has_volume_nodes(scheme: Scheme) -> bool:
    return any(part.reads_volume_points for part in scheme.components)


def node_count(scheme: Scheme) -> int:
    on_faces = 2 * scheme.dim * scheme.face_points
    return on_faces + len(scheme.geometry.nodes.pattern) + has_volume_nodes(scheme) * scheme.points


def node_values(batch: Batch, stored: Variables) -> list[Value]:
    scheme, series = batch.scheme, batch.to_legendre(stored)
    degree, dim = scheme.degree, scheme.dim
    sides = [(axis, end) for axis in range(dim) for end in (0, 1)]
    values = [value for side in sides for value in to_face(series, degree, dim, *side)]
    values += scheme.geometry.internal_nodes(batch, stored)
    if has_volume_nodes(scheme):
        values += to_points(series, degree, dim, degree + 1)
    return values


class NodeSurvey:
    """The state at every node, the extrema of the bounded variables, and bounds on the speeds."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.face_nodes = 2 * scheme.dim * scheme.face_points
        self.count = node_count(scheme)
        self.nodes = scratch(scheme.flow_variables * self.count)
        self.fields = scratch(len(scheme.fields) * self.face_nodes)
        self.names = (*scheme.bounded_names, *scheme.flow.also_reported)
        self.minima, self.maxima = (scratch(len(self.names)) for _ in range(2))
        self.has_terms = defines(scheme.equation, "wave_speed_terms")
        self.speed_terms = scratch(2 * scheme.dim)

    def state(self, node: Index | int) -> Variables:
        return self.nodes.read(node, self.scheme.flow_variables, self.count)

    def flow(self, face_node: Index | int) -> Any:
        scheme = self.scheme
        return scheme.flow_at(self.fields.read(face_node, len(scheme.fields), self.face_nodes))

    def _note_extrema(self, u: Variables) -> None:
        named = fields(self.scheme.flow, u)
        for n, value in enumerate(named[name] for name in self.names):
            self.minima[n] = np.minimum(value, self.minima[n])
            self.maxima[n] = np.maximum(value, self.maxima[n])

    def visit(self, batch: Batch) -> None:
        scheme = self.scheme
        for variable in repeat(scheme.flow_variables, scheme.unrolled):
            self.nodes.write(variable * self.count, node_values(batch, batch.series(variable)))
        for side in range(2 * scheme.dim):
            rows, points = batch.further_traces(*divmod(side, 2)), scheme.face_points
            for row in range(len(scheme.fields)):
                values = rows[row * points :][:points]
                self.fields.write(row * self.face_nodes + side * points, values)
        self.minima.write(0, [math.inf] * len(self.names))
        self.maxima.write(0, [-math.inf] * len(self.names))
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
                batch.raise_wave_speed(axis, drift)
                continue
            record = work.tallies.lane_peaks[scheme.peaks.start("wave_speeds") + axis]
            if scheme.is_refined:
                of_level = work.tallies.lane_peaks[scheme.peaks.start("level_speeds") + axis]
                record = np.minimum(record, of_level * batch.width)
            with when((filled & (drift + np.sqrt(squared) > record)).any()):
                for node in loop(2 * scheme.face_points):
                    number = node + 2 * axis * scheme.face_points
                    terms = self.flow(number).wave_speed_terms(self.state(number), axis)
                    drift, squared = map(as_lanes, terms)
                    batch.raise_wave_speed(axis, drift + np.sqrt(squared))


class Constraint(NamedTuple):
    """A concave function of the state that is to stay above a floor."""

    at_average: Value
    lowest: Value
    is_broken: Mask
    aim: Value


def scaling_factor(constraints: list[Constraint], gives_up: Mask) -> Value:
    """θ for the first broken constraint, from Jensen's inequality; 1 if none is broken."""
    theta: Value = 1.0
    for at_average, lowest, is_broken, aim in reversed(constraints):
        ratio = (at_average - aim) / (at_average - lowest)
        theta = where(is_broken, where(gives_up | ~(ratio > 0), 0.0, np.minimum(ratio, 1.0)), theta)
    return theta


class Scaling(BoundLimiter):
    """A subclass says what the bounds are."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.given = problem.case.scheme.bound_limiter
        scheme.parameters.add(bound_limiter=1)

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        parameters["bound_limiter"] = self.given

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        if defines(at.flow, "wave_speed_terms"):
            yield from (at.flow.wave_speed_terms(at.u, axis) for axis in range(scheme.dim))

    def constraint_count(self, scheme: Scheme) -> int:
        raise NotImplementedError

    def constraints(self, batch: Batch, average: Variables, survey: NodeSurvey) -> list[Constraint]:
        raise NotImplementedError

    def scale(self, batch: Batch, constraints: list[Constraint], gives_up: Mask) -> None:
        batch.scale(scaling_factor(constraints, gives_up))

    def is_sound(self, batch: Batch, survey: NodeSurvey) -> Mask:
        """Whether a flux can be given the nodes."""
        # Every mode contributes to the first node, so a NaN anywhere shows there.
        return as_mask(np.isfinite(sum(survey.state(0))))

    def limit_and_measure(self, batch: Batch) -> Mask:
        """The nodes are evaluated anew after each scaling, exactly as the flux will evaluate them.

        If round-off keeps one outside, the cell falls back to its average.
        """
        scheme, filled = batch.scheme, batch.filled()
        average, survey = batch.flow_average(), NodeSurvey(scheme)
        is_on, was_scaled = batch.parameter("bound_limiter") > 0, variables([0.0])
        passes = self.constraint_count(scheme)
        for attempt in loop(passes + 2):
            survey.visit(batch)
            constraints = self.constraints(batch, average, survey)
            broken = any_of([each.is_broken for each in constraints]) & filled & is_on
            attempt.leave_if(~broken.any())
            self.scale(batch, constraints, gives_up=as_lanes(attempt) >= passes)
            was_scaled[0] = where(broken, 1.0, was_scaled[0])
        batch.count("scaled", was_scaled[0])
        for part in scheme.components:
            if (changed := part.bound_nodes(batch, survey.nodes)) is not None:
                with when(changed.any()):
                    survey.visit(batch)
        for n, place in enumerate(map(scheme.reported_names.index, survey.names)):
            batch.raise_peak("negated_minima", place, -survey.minima[n], filled)
            batch.raise_peak("maxima", place, survey.maxima[n], filled)
        is_sound = self.is_sound(batch, survey)
        survey.report_wave_speeds(batch)
        return filled & ~(is_sound & (is_admissible(batch, average) | ~is_on))
