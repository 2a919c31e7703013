"""Keeping the nodes of an isothermal gas within the range of the neighbours' averages.

A positive density does not bound the velocity m/ρ, and there is no energy that would. A thin node
could then speed up the next cell, and that one the next. These bounds are linear in the state.
"""

from functools import partial, reduce

import numpy as np

from pbp.equations.contract import Gauge, Value, Variables, vector_length
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.method.tensor import rounded
from pbp.simd.control import loop, when
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import scratch
from pbp.solver.dg.boundary_faces import lanes_on_side, on_boundary
from pbp.solver.dg.traces import Face, mean_state, on_own_faces
from pbp.solver.limiters.admissible import floor_share
from pbp.solver.limiters.bending import bend, node_gauges, write_relative
from pbp.solver.limiters.positivity import SpeedScaling
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Cells

# Resolved flow stays well within these, so it keeps its order.
_MARGIN = 0.5  # beyond the range of each velocity component, as a share of the signal speed
_THINNEST, _DENSEST = 0.5, 1.5  # as shares of the least and of the greatest density
_SURELY_WITHIN = 0.3  # a relative change of the density that is so, with room for round-off
_COST = 0.7  # in plain stages of a batch


def isothermal(scheme: Scheme) -> FixedSound:
    assert isinstance(scheme.flow, FixedSound)
    return scheme.flow


def _count(scheme: Scheme) -> int:
    """Of the density and the velocity's components."""
    return 1 + vector_length(scheme.flow)


def add_slots(scheme: Scheme) -> None:
    scheme.trace.add(motion=-(-_count(scheme) // scheme.face_points))
    scheme.face.add(motions=2 * _count(scheme))


def shown_motion(cells: Cells, axis: int, end: int) -> Variables:
    """For a trace. Its normal velocity points outwards, so that a copy is a mirror image."""
    scheme, count = cells.scheme, _count(cells.scheme)
    motion = list(scheme.flow.to_primitive(cells.flow_average())[:count])
    motion[1 + axis] = motion[1 + axis] if end else -motion[1 + axis]
    return motion + [0.0] * (-count % scheme.face_points)


def note_motions(face: Face) -> None:
    """Beyond the domain there is no cell, so the outer state's mean stands in."""
    scheme, count, slot = face.scheme, _count(face.scheme), face.slot("motions")
    start = scheme.trace.start("motion") * scheme.face_points
    below, above = (list(trace.read(start, count)) for trace in face.traces)
    above[1 + face.axis] = -above[1 + face.axis]
    slot.write(0, below + above)
    with on_boundary(face.batch, face.axis, face.end):
        means = [scheme.flow.to_primitive(mean_state(scheme, t))[:count] for t in face.traces]
        lanes = lanes_on_side(face.batch, face.axis, face.end)
        slot.write(0, list(map(partial(where, lanes), [*means[0], *means[1]], below + above)))


def neighbours(batch: Batch, axis: int) -> tuple[Variables, Variables]:
    """The density and the velocity below and above each cell, at the start of the stage."""
    count = _count(batch.scheme)
    lower, upper = on_own_faces(batch, axis, "motions", 0, 2 * count)
    return lower[:count], upper[count:]


class _Range:
    """A relative change is [r, s]: the density ρ·(1 + r) and the velocity v + s/(1 + r)."""

    def __init__(self, batch: Batch) -> None:
        scheme, average = batch.scheme, batch.flow_average()
        self._batch, self._volume = batch, 1 / average[0]
        self._own = scheme.flow.to_primitive(average)[: _count(scheme)]
        self._margin = rounded(_MARGIN * isothermal(scheme).signal_speed(average))

    def _slips(self, change: Variables) -> Variables:
        return [m - v * change[0] for m, v in zip(change[1:], self._own[1:], strict=False)]

    def relative(self, change: Variables) -> Variables:
        shares = [rounded(self._volume * part) for part in (change[0], *self._slips(change))]
        return [*shares, *change[len(shares) :]]

    def surely_holds(self) -> Mask:
        """By the sizes of the modes, whatever the neighbours are."""
        _, *changes = zip(*map(self._batch.series, range(len(self._own))), strict=True)
        rows = zip(*([change[0], *self._slips(change)] for change in changes), strict=True)
        mass, *slips = (sum(map(abs, row)) for row in rows)
        density = self._own[0] * (1 / self._batch.scheme.geometry.largest_mode)
        room = (1 - _SURELY_WITHIN) * self._margin * density
        holds: Mask = (mass < _SURELY_WITHIN * density) & (reduce(np.maximum, slips) < room)
        return holds

    def gauge(self) -> Gauge:
        scheme, (_, *velocity) = self._batch.scheme, self._own
        around = [side for axis in scheme.live_axes for side in neighbours(self._batch, axis)]
        least, most = (
            [reduce(pick, column) for column in zip(self._own, *around, strict=True)]
            for pick in (np.minimum, np.maximum)
        )
        per_rises = [
            1 / (high - v + self._margin) for high, v in zip(most[1:], velocity, strict=True)
        ]
        per_falls = [
            1 / (low - v - self._margin) for low, v in zip(least[1:], velocity, strict=True)
        ]
        floor: Value = 2 * floor_share(scheme, "density")
        per_gain: Value = 0.0
        if not scheme.is_well_balanced:  # an atmosphere may have any shape
            floor = np.maximum(_THINNEST * least[0] * self._volume, floor)
            per_gain = 1 / (_DENSEST * most[0] * self._volume - 1)
        per_loss = 1 / (floor - 1)

        def of(relative: Variables) -> Value:
            r, *slips = relative
            triples = zip(slips, per_rises, per_falls, strict=False)
            slip = reduce(np.maximum, [np.maximum(s * up, s * down) for s, up, down in triples])
            return np.maximum(np.maximum(r * per_loss, r * per_gain), slip - r)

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


class AfterRange(SpeedScaling):
    """Within a step `keep_in_range` has seen to the nodes, unless the average is at fault."""

    def near_bounds(self, batch: Batch) -> Mask:
        return batch.filled() & ~(batch.coefficients[0] > 0)
