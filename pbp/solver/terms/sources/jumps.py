"""The change of the state across a cell, as a reaction sees it."""

import numpy as np

from pbp.equations.contract import Value, Variables, per_amount
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import combine
from pbp.simd import WIDTH
from pbp.simd.control import loop, repeat
from pbp.simd.lanes import Lanes, Mask, as_lanes, as_mask, where, window
from pbp.simd.memory import Memory, scratch
from pbp.solver.dg.traces import face_traces
from pbp.solver.limiters.floors import is_admissible
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.points import any_of, source_of

LEAST_JUMP = 0.1  # of a variable's size, across one cell
_SLIP = 0.25  # of a jump's speed: the flow beside it is that close to it, if it carries it
_TINY = 2.0**-400


def _sides(batch: Batch, state: Memory, axis: int) -> tuple[Variables, Variables]:
    """The mean states beyond each cell's lower and upper face."""
    scheme, count = batch.scheme, batch.scheme.variables
    weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim - 1)[1]
    means = scratch(4 * count)
    for end in loop(2):
        for side, trace in enumerate(face_traces(batch, state, axis, end)):
            for n in repeat(count, scheme.unrolled):
                mean = combine(weights, trace.read(n * scheme.face_points, scheme.face_points))
                means[n + (2 * end + side) * count] = mean
    lower, _, own, upper = (means.read(row * count, count) for row in range(4))
    if axis == 0:
        lower = [window(a, b, WIDTH - 1) for a, b in zip(lower, own, strict=True)]
    return lower, upper


def _flux(batch: Batch, u: Variables, axis: int) -> list[Value]:
    flux = list(batch.flow().flux(u[: batch.scheme.flow_variables], axis))
    return [*flux, *(flux[0] * per_amount(u[n], u[0]) for n in batch.scheme.fractions)]


class Jump:
    """Vectors are over the reacting variables, each in units of its size."""

    def __init__(self, batch: Batch, state: Memory, axis: int) -> None:
        self.batch, self.axis = batch, axis
        self.sides = lower, upper = _sides(batch, state, axis)
        sizes = map(np.maximum, *map(batch.scheme.equation.magnitudes, self.sides))
        if batch.scheme.has_maximum_principle:
            spread = batch.parameter("data_range")
            size = np.maximum(spread, abs(upper[0] - lower[0]))
            sizes = map(as_lanes, [where(spread > 0, size, *sizes)])
        self._per_size = [1 / (size + _TINY) for size in sizes]
        self.height = self.change(lower, upper)
        self.is_high = any_of([abs(height) > LEAST_JUMP for height in self.height])

    def scaled(self, vector: Variables) -> list[Lanes]:
        return [as_lanes(vector[n] * self._per_size[n]) for n in source_of(self.batch).reacting]

    def change(self, first: Variables, second: Variables) -> list[Lanes]:
        return self.scaled([b - a for a, b in zip(first, second, strict=True)])

    def state_at(self, share: Value) -> list[Value]:
        """0 gives the lower side, and 1 the upper."""
        return between(*self.sides, share)

    def way_back(self, rates: Variables, share: Value) -> Value:
        """The time that these rates take to bring the state at `share` from the side behind it."""
        now = self.scaled(rates)
        along = dot(self.height, now)
        return where(along > 0, share, share - 1) * along / dot(now, now)

    def earlier(self, u: Variables, rates: Variables, span: Value) -> list[Value]:
        reacting = source_of(self.batch).reacting
        return [x - span * rates[n] if n in reacting else x for n, x in enumerate(u)]

    def is_state(self, u: Variables) -> Mask:
        """Whether the source means anything there."""
        scheme = self.batch.scheme
        is_flow = is_admissible(self.batch, u[: scheme.flow_variables])
        return is_flow | as_mask(scheme.has_maximum_principle)

    def speed(self) -> Value:
        """By Rankine and Hugoniot."""
        change = self.change(*(_flux(self.batch, u, self.axis) for u in self.sides))
        return norm(change) / norm(self.height)

    def crossings(self, speed: Value) -> Value:
        """Of cells, per unit of time."""
        return speed * self.batch.parameter("inverse_spacing", self.axis)

    def is_carried(self, speed: Value) -> Mask:
        """Whether no mass passes through it. Conservation holds a detonation to its speed."""
        if not self.batch.scheme.flow.vectors:
            return as_mask(True)
        flows = [per_amount(_flux(self.batch, u, self.axis)[0], u[0]) for u in self.sides]
        return ~any_of([abs(abs(flow) - speed) > _SLIP * speed for flow in flows])


def norm(vector: Variables) -> Value:
    return np.sqrt(dot(vector, vector))


def dot(first: Variables, second: Variables) -> Lanes:
    return as_lanes(sum(a * b for a, b in zip(first, second, strict=True)))


def between(first: Variables, second: Variables, share: Value) -> list[Value]:
    return [a + share * (b - a) for a, b in zip(first, second, strict=True)]
