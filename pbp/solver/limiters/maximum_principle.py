"""Keeping a scalar between two bounds, which `stepping.stages.ScalarBounds` sets."""

from typing import Any

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.user.mistakes import blame_user
from pbp.simd.control import when
from pbp.simd.expressions import constant_results
from pbp.simd.lanes import Mask, as_mask
from pbp.simd.memory import variables
from pbp.solver.limiters.scaling import Constraint, NodeSurvey, Scaling
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

_ROUND_OFF = 2.0**-48  # of a node's value; scaling aims this far inside a scalar's bounds


def _stays_within(batch: Batch, lowest: Value, highest: Value) -> Mask:
    """Whether the scalar surely does."""
    mean, *shape = batch.series(0)
    gain = batch.scheme.geometry.largest_mode + _ROUND_OFF
    reach = gain * sum(map(abs, shape)) + _ROUND_OFF * abs(mean)
    return (mean - reach >= lowest) & (mean + reach <= highest)


def _has_nothing_to_tell(batch: Batch) -> Mask:
    """A scalar that stays within the bounds and the extrema so far."""
    scheme, records = batch.scheme, batch.work.tallies.lane_peaks
    lowest = np.maximum(-records[scheme.peaks.start("negated_minima")], batch.parameter("bounds"))
    highest = np.minimum(records[scheme.peaks.start("maxima")], batch.parameter("bounds", 1))
    return _stays_within(batch, lowest, highest)


def _has_constant_speeds(scheme: Scheme) -> bool:
    def speeds(u: list[Any]) -> list[Any]:
        return [scheme.equation.wave_speed(u, axis) for axis in range(scheme.dim)]

    with blame_user(type(scheme.flow)):
        return not scheme.fields and None not in constant_results(speeds, scheme.variables)


class MaximumPrinciple(Scaling):
    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        self.has_constant_speeds = _has_constant_speeds(scheme)
        scheme.parameters.add(bounds=2, data_range=1)

    def near_bounds(self, batch: Batch) -> Mask:
        lower, upper = batch.parameter("bounds"), batch.parameter("bounds", 1)
        return batch.filled() & ~_stays_within(batch, lower, upper)

    def constraint_count(self, scheme: Scheme) -> int:
        return 2

    def constraints(self, batch: Batch, average: Variables, survey: NodeSurvey) -> list[Constraint]:
        (mean,), low, high = average, survey.minima[0], survey.maxima[0]
        lower, upper = batch.parameter("bounds", 0), batch.parameter("bounds", 1)
        margin = _ROUND_OFF * (abs(mean) + (high - low))
        return [
            Constraint(mean, low, low < np.minimum(lower, mean), lower + margin),
            Constraint(-mean, -high, high > np.maximum(upper, mean), margin - upper),
        ]

    def limit_and_measure(self, batch: Batch) -> Mask:
        if not self.has_constant_speeds:
            return super().limit_and_measure(batch)
        for axis in range(batch.scheme.dim * batch.scheme.is_refined):  # each level has its rates
            batch.raise_wave_speed(axis, batch.flow().wave_speed(batch.flow_average(), axis))
        faulty = variables([0.0])
        with when((batch.filled() & ~_has_nothing_to_tell(batch)).any()):
            faulty[0] = super().limit_and_measure(batch)
        return as_mask(faulty[0])
