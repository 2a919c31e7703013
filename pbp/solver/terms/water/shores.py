"""The bed that water sees in a cell which it does not fill, on arrays and SIMD lanes alike.

A polynomial depth cannot be level and dry in one cell. So the bed there is flattened until level
water just covers it, and lowered until that water stands as high as it would in the true bed.
A sheet that runs down the slope has not gathered at the cell's low end, and sees the true bed.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables, choose, per_amount
from pbp.equations.extensions import BED
from pbp.equations.parameters import Varying
from pbp.inputs.fields import values_at
from pbp.method.tensor import dot, rounded
from pbp.solver.limiters.admissible import DEPTH_FLOOR
from pbp.solver.storage.nesting import nested_mean, typical_size
from pbp.solver.storage.sampling import Sampler

#: The height of a face's sill where the bed has no crest.
NO_SILL = -(2.0**1000)

# Water is a pool, or a sheet, if it lacks less, or more, than so much of the slope that makes it
# level. Rain just below a watershed lacks 0.2. Other departures from level must not count, or a
# shore would pump waves up.
_POOL, _SHEET = 0.03, 0.1
_LEAST_SLOPE = 0.25  # of a plane's that has this relief
_OVERSHOOT = 1.02
_STEP = 0.2  # of the bed's relief in a cell: the series misses a kink by less
_THINNEST_SHEET = 2.0**-20  # of the crest's height: less is a film, which must not creep uphill


def _down_to(height: Value, relief: Variables) -> Value:
    """The factor that keeps the bed's nodes within this height of its mean."""
    return np.where(height < relief[0], per_amount(height, relief[0]), 1.0)


def _true_top(relief: Variables, depth: Value) -> Value:
    """A polynomial overshoots a step or a thin wall, which must not dam shallow water."""
    highest_node, crest, _ = relief
    return np.where(highest_node > _OVERSHOOT * crest, np.maximum(crest, 0.5 * depth), highest_node)


def _flattening(relief: Variables, depth: Value) -> Value:
    covering = (1 - 4 * DEPTH_FLOOR) * np.maximum(depth, 0.0)
    return _down_to(np.minimum(covering, _true_top(relief, depth)), relief)


def bed_of_pool(bed: Variables, relief: Variables, depth: Value) -> list[Value]:
    """The stored series under a mean depth. It is `bed` itself where that covers the crest.

    `relief` has the heights over the mean bed of the highest node and of the true crest, and the
    true trough's depth under it. The level is exact for a straight bed in 1D.
    """
    _, crest, trough = relief
    depth, flattening = np.maximum(depth, 0.0), _flattening(relief, depth)
    dry_share = np.where(depth < crest, 1 - np.sqrt(per_amount(depth, crest)), 0.0)
    return [bed[0] - trough * dry_share * dry_share, *[+(flattening * mode) for mode in bed[1:]]]


def bed_of(sampler: Sampler) -> Varying:
    return sampler.scheme.fields[BED]


def bed_at(sampler: Sampler, places: NDArray) -> NDArray:
    """Indexed [axis, …], and unchecked."""
    return values_at(bed_of(sampler), list(places))


def plain_bed(sampler: Sampler) -> list[NDArray]:
    return sampler.project(sampler.values(bed_of(sampler), sampler.for_projection()))


def bed_and_relief(sampler: Sampler) -> tuple[list[NDArray], list[NDArray]]:
    """As `bed_of_pool` takes them.

    Over a step or a wall the series is a plane: its curvature would mean nothing, and waves grow
    over it.
    """
    series = plain_bed(sampler)
    if sampler.levels_left:
        size = typical_size(bed_of(sampler), sampler.mesh)
        series[0] = nested_mean(sampler, bed_of(sampler), size)
    heights = sampler.values(bed_of(sampler), sampler.up_to_corners())
    has_step = sampler.misfit(series, heights) > _STEP * np.ptp(heights, axis=0)
    plane = 1 + sampler.mesh.dim
    series[plane:] = [np.where(has_step, 0.0, mode) for mode in series[plane:]]
    nodes, rises = sampler.at_nodes([0 * series[0], *series[1:]]), heights - series[0]
    return series, [values.max(axis=0, initial=0.0) for values in (nodes, rises, -rises)]


def depth_at_level(level: Any, mean_bed: Any, relief: Variables) -> Any:
    """The mean depth whose surface over the `bed_of_pool` is at this level."""
    _, crest, trough = relief
    deepest = np.clip(level - (mean_bed - trough), 0.0, crest + trough)
    root = trough + np.sqrt(np.maximum(trough * trough + (crest - trough) * deepest, 0.0))
    partial = crest * per_amount(deepest, root) ** 2
    return np.where(level - mean_bed >= crest, level - mean_bed, partial)


def is_shallow(relief: Variables, depth: Value) -> Value:
    """Deeper water sees the projected bed as it is, and rests level over it."""
    return depth < 2 * np.maximum(relief[0], relief[1])


class Water:
    """That of a cell, between a pool and a sheet. Depth and bed are stored series."""

    def __init__(
        self, depth: Variables, bed: Variables, relief: Variables, kinds: list[list[int]]
    ) -> None:
        self._depth, self._kinds = depth, kinds
        # The series over a crest or a trough may be flat, and then shows no way down.
        self._least_slope = _LEAST_SLOPE * np.minimum(depth[0], relief[1])
        share = _down_to(_true_top(relief, depth[0]), relief)
        self._true_bed = [bed[0], *[rounded(share * mode) for mode in bed[1:]]]
        self._pool_bed = pool = bed_of_pool(bed, relief, depth[0])
        self._lack = self._unbalanced(pool)
        spread = np.clip((self._lack - _POOL) * (1 / (_SHEET - _POOL)), 0.0, 1.0)
        is_wet = depth[0] > _THINNEST_SHEET * relief[1]
        #: From 0 for a pool to 1 for a sheet.
        self._sheet = np.where(is_wet, spread * spread * (3 - 2 * spread), 0.0)
        #: The same, but fading as the water comes to cover the bed.
        self.thin_sheet = self._sheet * np.minimum(4 * (1 - _flattening(relief, depth[0])), 1.0)

    def _product(self, a: Variables, b: Variables) -> Value:
        """Of two series less their means."""
        parts = [([a[n] for n in kind], [b[n] for n in kind]) for kind in self._kinds]
        return sum(rounded(dot(*part)) for part in parts)

    def _unbalanced(self, bed: Variables) -> Value:
        """Of this bed's slope, by that of the depth: 0 if the surface is level, 1 if parallel."""
        surface = [h + b for h, b in zip(self._depth, bed, strict=True)]
        size = np.maximum(self._product(bed, bed), self._least_slope * self._least_slope)
        return np.maximum(per_amount(self._product(surface, bed), size), 0.0)

    def bed(self) -> list[Value]:
        """The stored series of the bed that it sees."""
        pairs = zip(self._pool_bed, self._true_bed, strict=True)
        return [rounded(pool + self._sheet * (true - pool)) for pool, true in pairs]

    def driving_share(self) -> Value:
        """Of that bed's slope: what the pressure does not bear."""
        return np.minimum(self._unbalanced(self.bed()), 1.0)

    def smoothest_depth(self) -> list[Value]:
        """The shape towards which a limiter may take it: level, but a sheet keeps its own slope."""
        share = 1 - self.thin_sheet * self._lack
        return [0.0, *[rounded(-share * mode) for mode in self._pool_bed[1:]]]


def over_sill(
    states: list[Variables], beds: Variables, sill: Value
) -> list[tuple[Variables, Value]]:
    """The state and the bed on each side of a face, with a sill of this height between them.

    The sill sinks away as the lower surface stands from two to four times its rise above it. So
    it leaves deep flow over a smooth hill, where the rise is O(Δx²), at its full order.
    """
    top = np.maximum(*beds)
    head = np.minimum(*(u[0] + bed for u, bed in zip(states, beds, strict=True))) - sill
    crest = np.maximum(np.minimum(sill, top + 2 * (sill - top) - 0.5 * head), top)
    has_sill, lifted = sill > NO_SILL, []
    for u, bed in zip(states, beds, strict=True):
        share = per_amount(np.maximum(u[0] - (crest - bed), 0.0), u[0])
        above = choose(has_sill, [share * value for value in u], u)
        lifted.append((above, np.where(has_sill, crest, bed)))
    return lifted


class Bank:
    """A face that lets only the depth `passing` of a trace by. It takes up momentum."""

    def __init__(self, u: Variables, passing: Value, axis: int, outward: float) -> None:
        self._depth, self._discharge, self._outward = u[0], u[1 + axis], outward
        self._blocked = per_amount(u[0] - passing, u[0])

    def impact(self) -> Value:
        """Without this flux, a thin sheet that cannot leave its cell would gain speed for ever."""
        velocity = per_amount(self._discharge, self._depth)
        speed = self._blocked * np.maximum(self._outward * velocity, 0.0)
        return rounded(self._depth * speed * speed)

    def reflection(self, celerity: Value, overflow: Value) -> Value:
        """The upwind flux of a wall, if it is mostly one. The step is not stable without it."""
        share = np.maximum(2 * self._blocked - 1, 0.0)
        return rounded(self._outward * share * celerity * (self._discharge - overflow))
