"""Scaling the parts of a cell or a face about their mean, until each is admissible.

The mean is kept. So is the proof of the step, which reads no more of a face than that.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables, per_amount
from pbp.simd.control import loop, repeat, when
from pbp.simd.lanes import Mask, as_lanes, as_mask, where
from pbp.simd.memory import Memory, variables
from pbp.solver.limiters.admissible import any_of, floor_share_at, is_above
from pbp.solver.limiters.scaling import Constraint, scaling_factor
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Work, bounded_values, parameter

_FLOOR = 1 / 8  # of the mean: a much thinner part would be fast enough to shorten the step
_MARGIN = 2.0**-46  # scaling aims this far inside a sharp bound


class Subcells(NamedTuple):
    """Values that are indexed [part, row, entry]. The first rows are the variables."""

    values: Memory
    part_count: int
    size: int  # of a part
    rows: int  # that are scaled
    entries: int
    nodes: int  # the leading entries, which are states. The others are modes.

    def parts(self) -> Iterator[Memory]:
        return (
            self.values.at(part * self.size) for part in repeat(self.part_count, unrolled=False)
        )

    def states(self, length: int) -> Iterator[Variables]:
        for part in self.parts():
            for node in repeat(self.nodes, unrolled=False):
                yield part.read(node, length, self.entries)


def _floor_and_aim(
    scheme: Scheme, subcells: Subcells, name: str, mean: Variables
) -> tuple[Value, Value]:
    """As shares of the mean's value.

    The pressure of a cold gas's mean is mostly that of its shear. A child has a quarter of that,
    but a point has none, and so gets the floor of a node.
    """
    if name in scheme.names or subcells.nodes < subcells.entries:
        return _FLOOR, 1.01 * _FLOOR
    floor = floor_share_at(scheme, name, mean)
    return floor, 2 * floor


def _constraints(
    scheme: Scheme, work: Work, subcells: Subcells, mean: Variables
) -> list[Constraint]:
    def concave(u: Variables) -> list[Value]:
        return [u[0], -u[0]] if scheme.has_maximum_principle else bounded_values(scheme, u)

    at_mean = concave(mean)
    least = variables([math.inf] * len(at_mean))
    for u in subcells.states(scheme.flow_variables):
        for n, value in enumerate(concave(u)):
            least[n] = np.minimum(least[n], value)
    pairs = list(zip(at_mean, least.read(0, len(at_mean)), strict=True))
    if scheme.has_maximum_principle:
        bounds = parameter(scheme, work, "bounds", 0), -parameter(scheme, work, "bounds", 1)
        margin = _MARGIN * (abs(least[0]) + abs(least[1]))
        return [
            Constraint(own, low, low < np.minimum(bound, own), bound + margin)
            for (own, low), bound in zip(pairs, bounds, strict=True)
        ]
    shares = [_floor_and_aim(scheme, subcells, name, mean) for name in scheme.bounded_names]
    return [
        Constraint(own, low, ~is_above(scheme, name, low, floor * own), aim * own)
        for (own, low), name, (floor, aim) in zip(pairs, scheme.bounded_names, shares, strict=True)
    ]


def _scale(subcells: Subcells, means: Memory, theta: Value, lanes: Mask) -> None:
    for part in subcells.parts():
        for row in loop(subcells.rows):
            values = part.at(row * subcells.entries)
            for entry in range(subcells.entries):
                centre = means[row] if entry < subcells.nodes else 0.0
                scaled = where(theta > 0, centre + theta * (values[entry] - centre), centre)
                values[entry] = where(lanes, scaled, values[entry])


def _bound_carried(scheme: Scheme, subcells: Subcells, mean: Variables, lanes: Mask) -> None:
    """As `limit_ratios` does, so that a passive scalar has no say in the flow."""
    for which in filter(None, (scheme.quantities, scheme.fractions[len(scheme.quantities) :])):
        ratios, theta = {n: per_amount(mean[n], mean[0]) for n in which}, variables([1.0])
        for u in subcells.states(scheme.variables):
            for n, ratio in ratios.items():
                each, excess = scheme.carried[n], u[n] - ratio * u[0]
                room = where(
                    excess < 0, ratio - each.lower, 1 - ratio if each.is_fraction else math.inf
                )
                room = np.maximum(room - _MARGIN * abs(ratio), 0.0) * u[0]
                theta[0] = where(
                    abs(excess) > room, np.minimum(room / abs(excess), theta[0]), theta[0]
                )
        is_broken = lanes & (theta[0] < 1)
        with when(is_broken.any(), likely=False):
            for part in subcells.parts():
                for entry in repeat(subcells.entries, unrolled=False):
                    for n, ratio in ratios.items():
                        place, even = entry + n * subcells.entries, +(ratio * part[entry])
                        shrunk = even + theta[0] * (part[place] - even)
                        part[place] = where(is_broken, shrunk, part[place])


def scale_into_bounds(scheme: Scheme, work: Work, subcells: Subcells, means: Memory) -> None:
    """`means` has one for each row. If round-off keeps a part outside, all fall back to them."""
    mean = means.read(0, scheme.variables)
    is_on = as_mask(parameter(scheme, work, "bound_limiter") > 0)
    passes = 2 if scheme.has_maximum_principle else len(scheme.bounded_names)
    for attempt in loop(passes + 1) if passes else ():
        constraints = _constraints(scheme, work, subcells, mean)
        is_broken = any_of([each.is_broken for each in constraints]) & is_on
        attempt.leave_if(~is_broken.any())
        theta = scaling_factor(constraints, gives_up=as_lanes(attempt) >= passes)
        _scale(subcells, means, theta, is_broken)
    _bound_carried(scheme, subcells, mean, is_on)
