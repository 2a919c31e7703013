"""Keeping the nodes of an isothermal gas within the range of the neighbours' averages.

A positive density does not bound the velocity m/ρ, and there is no energy that would. A thin node
could then speed up the next cell, and that one the next. These bounds are linear in the state.
"""

from functools import partial, reduce
from typing import Any

import numpy as np

from pbp.equations.contract import Gauge, Value, Variables, vector_length
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.method.tensor import rounded
from pbp.simd.control import loop, when
from pbp.simd.lanes import Mask, as_mask, where
from pbp.simd.memory import scratch
from pbp.solver.component import Callback, Notices
from pbp.solver.dg.boundary_faces import lanes_on_side, on_boundary
from pbp.solver.dg.traces import Face, mean_state, on_own_faces
from pbp.solver.limiters.admissible import floor_share
from pbp.solver.limiters.bending import bend, node_gauges, write_relative
from pbp.solver.limiters.positivity import SpeedScaling
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Cells

# Resolved flow stays well within these, so it keeps its order.
_THINNEST, _DENSEST = 0.5, 1.5  # as shares of the least and of the greatest density
_SURELY_WITHIN = 0.3  # a relative change of the density that is so, with room for round-off
_COST = 0.7  # in plain stages of a batch


def isothermal(scheme: Scheme) -> FixedSound:
    assert isinstance(scheme.flow, FixedSound)
    return scheme.flow


def add_slots(scheme: Scheme) -> None:
    scheme.trace.add(motion=-(-scheme.flow_variables // scheme.face_points))
    scheme.packed_rows.append("motion")
    scheme.face.add(motions=2 * scheme.flow_variables)


def shown_motion(cells: Cells, axis: int, end: int) -> Variables:
    """For a trace. Its normal velocity points outwards, so that a copy is a mirror image."""
    scheme, count = cells.scheme, cells.scheme.flow_variables
    motion = list(scheme.flow.to_primitive(cells.flow_average()))
    motion[1 + axis] = motion[1 + axis] if end else -motion[1 + axis]
    return motion + [0.0] * (-count % scheme.face_points)


def note_motions(face: Face) -> None:
    """Beyond the domain there is no cell, so the outer state's mean stands in."""
    scheme, count, slot = face.scheme, face.scheme.flow_variables, face.slot("motions")
    start = scheme.trace.start("motion") * scheme.face_points
    below, above = (list(trace.read(start, count)) for trace in face.traces)
    above[1 + face.axis] = -above[1 + face.axis]
    slot.write(0, below + above)
    with on_boundary(face.batch, face.axis, face.end):
        means = [scheme.flow.to_primitive(mean_state(scheme, t)) for t in face.traces]
        lanes = lanes_on_side(face.batch, face.axis, face.end)
        slot.write(0, list(map(partial(where, lanes), [*means[0], *means[1]], below + above)))


def neighbours(batch: Batch, axis: int) -> tuple[Variables, Variables]:
    """The primitive variables below and above each cell, at the start of the stage."""
    count = batch.scheme.flow_variables
    lower, upper = on_own_faces(batch, axis, "motions", 0, 2 * count)
    return lower[:count], upper[count:]


class _Range:
    """A relative change is [r, s, b]: the density ρ·(1 + r), the velocity v + s/(1 + r), and any
    magnetic field B + b.
    """

    def __init__(self, batch: Batch) -> None:
        gas, average = isothermal(batch.scheme), batch.flow_average()
        self._batch, self._volume, self._own = batch, 1 / average[0], gas.to_primitive(average)
        self._end = 1 + vector_length(gas)  # of the velocity
        self._margins = gas.margins(average)

    def _apart_from_mass(self, change: Variables) -> Variables:
        pairs = zip(change[1 : self._end], self._own[1:], strict=False)
        return [change[0], *[m - v * change[0] for m, v in pairs], *change[self._end :]]

    def relative(self, change: Variables) -> Variables:
        parts = self._apart_from_mass(change)
        return [*[rounded(self._volume * p) for p in parts[: self._end]], *parts[self._end :]]

    def surely_holds(self) -> Mask:
        """By the sizes of the modes, whatever the neighbours are."""
        _, *changes = zip(*map(self._batch.series, range(len(self._own))), strict=True)
        sums = [
            sum(map(abs, row)) for row in zip(*map(self._apart_from_mass, changes), strict=True)
        ]
        density, per_mode = self._own[0], 1 / self._batch.scheme.geometry.largest_mode
        rooms = [_SURELY_WITHIN * density]
        rooms += [(1 - _SURELY_WITHIN) * density * m for m in self._margins[: self._end - 1]]
        rooms += self._margins[self._end - 1 :]
        tests = [total < per_mode * room for total, room in zip(sums, rooms, strict=True)]
        return as_mask(reduce(np.logical_and, tests))

    def gauge(self) -> Gauge:
        """From a relative change to the least x for which the average plus change/x is in range."""
        scheme = self._batch.scheme
        around = [side for axis in scheme.live_axes for side in neighbours(self._batch, axis)]
        densities, *others = zip(self._own, *around, strict=True)
        per_rooms = [
            (
                1 / (reduce(np.maximum, c) - c[0] + margin),
                1 / (reduce(np.minimum, c) - c[0] - margin),
            )
            for c, margin in zip(others, self._margins, strict=True)
        ]
        floor: Value = 2 * floor_share(scheme, "density")
        per_gain: Value = 0.0
        if not scheme.is_well_balanced:  # an atmosphere may have any shape
            floor = np.maximum(_THINNEST * reduce(np.minimum, densities) * self._volume, floor)
            per_gain = 1 / (_DENSEST * reduce(np.maximum, densities) * self._volume - 1)
        per_loss = 1 / (floor - 1)

        def of(relative: Variables) -> Value:
            r, *parts = relative
            pairs = zip(parts, per_rooms, strict=True)
            uses = [np.maximum(part * above, part * below) for part, (above, below) in pairs]
            slip = reduce(np.maximum, uses[: self._end - 1]) - r
            return reduce(np.maximum, [r * per_loss, r * per_gain, slip, *uses[self._end - 1 :]])

        return of


def keep_in_range(batch: Batch) -> None:
    """As in `Bending`, the higher modes give way first, and scaling does what is left."""
    scheme, bounds = batch.scheme, _Range(batch)
    applies = batch.filled() & (batch.coefficients[0] > 0) & ~bounds.surely_holds()
    applies &= batch.parameter("bound_limiter") > 0
    with when(applies.any()):
        batch.charge(_COST)
        relative, worst = scratch(scheme.flow_variables * scheme.modes), scratch(1)
        write_relative(batch, bounds.relative, relative)
        gauge = bounds.gauge()
        for attempt in loop(min(scheme.degree, 2)):
            gauges = node_gauges(batch, relative, gauge)
            worst[0] = reduce(np.maximum, gauges)
            broken = applies & (worst[0] > 1)
            attempt.leave_if(~broken.any())
            with when(attempt.equals(0)):
                batch.count("scaled", broken)
                if scheme.degree > 1:
                    bend(batch, bounds.relative, relative, gauges, broken)
        broken = applies & (worst[0] > 1)
        with when(broken.any()):
            batch.scale(where(broken, 1 / worst[0], 1.0))


class _Underflow(Callback):
    def advice(self) -> str:
        return (
            "An isothermal gas can thin out without limit, and numbers end near 1e-308. If the "
            "density is that low, leave that region out of the domain, or feed it with a source."
        )


class AfterRange(SpeedScaling):
    """Within a step `keep_in_range` has seen to the nodes, unless the average is at fault."""

    def callback(self, subdomain: Any, integrator: Any, notices: Notices) -> Callback:
        return _Underflow()

    def near_bounds(self, batch: Batch) -> Mask:
        return batch.filled() & ~(batch.coefficients[0] > 0)
