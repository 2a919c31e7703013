"""Bounding quotients a/ρ at the nodes, with a ← r̄ρ + θ·(a − r̄ρ) and r̄ = ā/ρ̄.

This keeps every average, leaves ρ alone, and keeps a uniform quotient uniform (Du, Wang, Qian and
Yang). ρ is the first variable, and must not be negative at any node.
"""

from collections.abc import Callable

import numpy as np

from pbp.equations.contract import Value
from pbp.simd.control import Index, loop, when
from pbp.simd.lanes import Mask, as_lanes, as_mask, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.limiters.scaling import node_count, node_values
from pbp.solver.storage.batch import Batch

_MARGIN = 2.0**-46  # scaling aims this far inside the bounds, so that a second pass does nothing
_PASSES = 3  # the last makes the quotient uniform

#: From a variable and its mean quotient to the bounds on the nodes'.
Span = Callable[[Index, Value], tuple[Value, Value]]


def shrink(batch: Batch, which: range, theta: Value, lanes: Mask) -> None:
    for variable in loop(which.stop, which.start):
        mean, shape = batch.ratio(variable), []
        for density, amount in zip(batch.series(0)[1:], batch.series(variable)[1:], strict=True):
            even = +(mean * density)
            shape.append(
                where(lanes, where(theta > 0, even + theta * (amount - even), even), amount)
            )
        batch.coefficients.write(variable * batch.scheme.modes + 1, shape)


def _find_theta(
    batch: Batch, variable: Index, densities: Memory, amounts: Memory, span: Span, theta: Memory
) -> None:
    """Lower θ to what the nodes beyond the bounds need, which is less than 1."""
    count, mean = node_count(batch.scheme), batch.ratio(variable)
    bounds, is_broken = span(variable, mean), variables([0.0])

    def beyond(node: Index) -> list[Mask]:
        low, high = (+(bound * densities[node]) for bound in bounds)
        return [amounts[node] < low, amounts[node] > high]

    for node in loop(count):
        is_broken[0] = where(np.logical_or(*beyond(node)), 1.0, is_broken[0])
    with when((batch.filled() & (is_broken[0] > 0)).any()):
        for node in loop(count):
            below, above = beyond(node)
            bound = where(below, *bounds)
            margin = _MARGIN * (abs(bound) + abs(mean)) * batch.coefficients[0]
            room = where(below, mean - bound, bound - mean) * densities[node] - margin
            excess = abs(amounts[node] - mean * densities[node])
            needed = where(room > 0, np.minimum(room / excess, 1 - _MARGIN), 0.0)
            theta[0] = where(below | above, np.minimum(needed, theta[0]), theta[0])


def limit_ratios(batch: Batch, which: range, densities: Memory, span: Span) -> tuple[Mask, Memory]:
    """The variables share one θ. Returns the lanes scaled, and the amounts as [variable, node]."""
    count, applies = (
        node_count(batch.scheme),
        batch.filled() & (batch.parameter("bound_limiter") > 0),
    )
    nodes, scaled, is_even = scratch(len(which) * count), variables([0.0]), variables([0.0])
    for attempt in loop(_PASSES + 1):
        theta = variables([1.0])
        for variable in loop(which.stop, which.start):
            amounts = nodes.at((variable - which.start) * count)
            amounts.write(0, node_values(batch, batch.series(variable)))
            _find_theta(batch, variable, densities, amounts, span, theta)
        broken = applies & (theta[0] < 1) & (is_even[0] == 0)
        attempt.leave_if(~broken.any())
        theta[0] = where(as_lanes(attempt) < _PASSES - 1, theta[0], 0.0)
        shrink(batch, which, theta[0], broken)
        scaled[0] = where(broken, 1.0, scaled[0])
        is_even[0] = where(broken & (theta[0] == 0), 1.0, is_even[0])
    return as_mask(scaled[0]), nodes
