"""Finding the level at which given water stands in each cell, and filling cells to a level."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import per_amount
from pbp.solver.physics.crests import bed_range, deepest_points, highest_between
from pbp.solver.physics.fields import bed_and_relief
from pbp.solver.physics.sampler import Sampler
from pbp.solver.physics.shores import bed_of_pool, depth_at_level

StateAt = Callable[[list[NDArray]], Sequence[NDArray]]  # the conserved variables at points

ROUND_OFF = 2.0**-48
RIPPLE = 1e-3  # of the bed's relief in a cell: less than a shore's volume shifts its level by
_DRY_CREST = 2.0**-30  # of that relief
_SWELL = 0.25  # of its depth: water whose surface varies more is no lake, even beside a dike


class Lake:
    """Given water, at the points `up_to_corners`. Only that in a cell's own basin counts."""

    def __init__(self, sampler: Sampler, state_at: StateAt) -> None:
        coords = sampler.up_to_corners()
        self.amounts = state_at(coords)
        depth, heights = self.amounts[0], sampler.values(sampler.bed, coords)
        surface, self.round_off = depth + heights, ROUND_OFF * (abs(heights) + depth).max(axis=0)
        may_be_parted = depth.any(axis=0) & (np.ptp(surface, axis=0) > self.round_off)
        may_be_parted &= bed_range(sampler).high >= surface.min(axis=0) - self.round_off
        is_beyond = _beyond_dry_crests(sampler, state_at, depth, may_be_parted & sampler.is_fluid)
        near = _surface(depth, heights, ~is_beyond)
        #: −∞ on dry land.
        self.level = near.highest
        self.relief, self.is_covered = np.ptp(heights, axis=0), depth.min(axis=0) > 0
        misfits = abs(np.maximum(self.level - heights, 0.0) - depth)
        #: The most by which a depth differs from that at the level.
        self.misfit = misfits.max(axis=0)
        is_beyond &= misfits > self.round_off + RIPPLE * self.relief * np.isfinite(self.level)
        #: Whether a dike parts the cell, with dry land or another lake beyond it.
        self.is_parted = is_beyond.any(axis=0) & near.is_lake
        self.is_parted &= _surface(depth, heights, is_beyond).is_lake


class _Surface(NamedTuple):
    highest: NDArray
    is_lake: NDArray


def _surface(depth: NDArray, heights: NDArray, points: NDArray) -> _Surface:
    is_wet, levels = points & (depth > 0), depth + heights
    highest = levels.max(axis=0, where=is_wet, initial=-np.inf)
    swell = highest - levels.min(axis=0, where=is_wet, initial=np.inf)
    return _Surface(highest, swell <= _SWELL * depth.max(axis=0, where=is_wet, initial=0.0))


def _beyond_dry_crests(
    sampler: Sampler, state_at: StateAt, depth: NDArray, cells: NDArray
) -> NDArray:
    """The points of these cells that one hides from their deepest, as [point, *cell]."""
    coords, deepest = np.array(sampler.up_to_corners()), deepest_points(sampler)
    is_beyond = np.zeros(coords.shape[1:], dtype=bool)
    lines = np.nonzero(np.broadcast_to(cells, is_beyond.shape))
    if len(lines[0]):
        starts = np.array([x[lines[1:]] for x in deepest.place])
        ends, relief = np.array([x[lines] for x in coords]), deepest.relief[lines[1:]]
        floor = sampler.bed_at(ends)
        scale = np.where(depth[lines] > 0, np.minimum(depth[lines], relief), relief)
        crests, places = highest_between(sampler, starts, ends, floor, scale)
        is_beyond[lines] = (crests > floor) & (state_at(list(places))[0] <= _DRY_CREST * relief)
    return is_beyond


def depth_under(sampler: Sampler, level: NDArray) -> NDArray:
    """The stored series of water that rests at this level."""
    bed, relief = bed_and_relief(sampler)
    mean = depth_at_level(level, bed[0], relief)
    # A negative zero would keep dry land awake.
    return np.array([mean, *[0.0 - mode for mode in bed_of_pool(bed, relief, mean)[1:]]])


def level_of(sampler: Sampler, depth: NDArray) -> NDArray:
    """That at which this mean depth rests."""
    return np.asarray(depth + bed_of_pool(*bed_and_relief(sampler), depth)[0])


def replace_first(
    stored: NDArray, series: NDArray, cells: Any, carried: range, amounts: Sequence[NDArray] = ()
) -> None:
    """What it carries keeps its mean, and the variation that this variable does not explain.

    A cell that was empty takes its ratios from the `amounts` at its points.
    """
    for n in carried:
        mean = per_amount(stored[n, 0], stored[0, 0])
        if amounts:
            mean = np.where(stored[0, 0] == 0, per_amount(sum(amounts[n]), sum(amounts[0])), mean)
        unexplained = np.where(series[0] > 0, stored[n] - mean * stored[0], 0.0)
        stored[n] = np.where(cells, mean * series + unexplained, stored[n])
        stored[n, 0] = np.where(cells, mean * series[0], stored[n, 0])
    stored[0] = np.where(cells, series, stored[0])
