"""Starting water over a bed, with shores and dikes, at a level that the scheme keeps exactly."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.intervals import as_interval
from pbp.mesh.cells import Mesh, containing_cells
from pbp.solver.initial.steady_state import (
    ROUND_OFF,
    SavedSolution,
    SteadyState,
    has_plain_mean,
    hides_no_spot,
    initial_state,
    replace_first,
    solid_in,
    widened,
)
from pbp.solver.storage.layout import Region
from pbp.solver.storage.sampling import Sampler
from pbp.solver.terms.water.crests import (
    Deepest,
    bed_range,
    deepest_points,
    highest_between,
    highest_sills,
)
from pbp.solver.terms.water.shores import (
    NO_SILL,
    bed_and_relief,
    bed_at,
    bed_of,
    bed_of_pool,
    depth_at_level,
    plain_bed,
)

StateAt = Callable[[list[NDArray]], Sequence[NDArray]]  # the conserved variables at points

_RIPPLE = 1e-3  # of the bed's relief in a cell: less than a shore's volume shifts its level by
_DRY_CREST = 2.0**-30  # of that relief
_SWELL = 0.25  # of its depth: water whose surface varies more is no lake, even beside a dike
_FAR_LARGER = 3  # than the waves that were given
_DRIFT = 16 * ROUND_OFF  # of a height: what a long run may add up to
_STEEPEST = 16  # the sum of a projection's modes, over the variation that it comes from
_FREEBOARD = 2.0**-30  # of the bed's relief in a cell: so little keeps a dike's sides apart
_FILM = 2.0**-14  # of that relief: so little may cling to a slope


class _Water:
    """Given water, at the points `up_to_corners`. Only that in a cell's own basin counts."""

    def __init__(self, sampler: Sampler, state_at: StateAt) -> None:
        coords = sampler.up_to_corners()
        self.amounts = state_at(coords)
        depth, heights = self.amounts[0], sampler.values(bed_of(sampler), coords)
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
        is_beyond &= misfits > self.round_off + _RIPPLE * self.relief * np.isfinite(self.level)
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
        floor = bed_at(sampler, ends)
        scale = np.where(depth[lines] > 0, np.minimum(depth[lines], relief), relief)
        crests, places = highest_between(sampler, starts, ends, floor, scale)
        is_beyond[lines] = (crests > floor) & (state_at(list(places))[0] <= _DRY_CREST * relief)
    return is_beyond


def _depth_under(level: NDArray, bed: list[NDArray], relief: list[NDArray]) -> NDArray:
    """The stored series of water that rests at this level."""
    mean = depth_at_level(level, bed[0], relief)
    # A negative zero would keep dry land awake.
    return np.array([mean, *[0.0 - mode for mode in bed_of_pool(bed, relief, mean)[1:]]])


def _follows_the_bed(sampler: Sampler, lake: _Water) -> NDArray:
    """Whether the bed explains the depth's whole range, as over a ditch between the samples."""
    problem = sampler.problem
    if not (bed_of(sampler).is_formula and getattr(problem.initial, "is_formula", False)):
        return np.asarray(False)
    depth = as_interval(problem.initial(sampler.boxes(), problem.start)[0])
    at_level = as_interval(np.maximum(lake.level - bed_range(sampler), 0.0))
    misfits = abs(depth.high - at_level.high), abs(depth.low - at_level.low)
    return np.asarray(np.maximum(*misfits) <= 2 * lake.misfit + lake.round_off)


def _is_beside_a_dike(sampler: Sampler, cells: NDArray, levels: NDArray) -> NDArray:
    """One that holds water. Then it may lie between the samples, or a sliver of its other side."""
    shifts = np.array(list(itertools.product((-1, 0, 1), repeat=sampler.mesh.dim))).T
    axes = zip(np.broadcast_arrays(*sampler.cells), shifts, sampler.mesh.cells, strict=True)
    indices = [np.add.outer(shift, index[cells]).clip(0, count - 1) for index, shift, count in axes]
    around = Sampler(sampler.problem, sampler.scheme, indices)
    has_water = (initial_state(around, around.up_to_corners())[0] > 0).any(axis=(0, 1))
    return np.asarray(has_water & (highest_sills(around).max(axis=0) > levels.clip(NO_SILL)))


def _least_beside(values: NDArray) -> NDArray:
    """Across the faces of each cell."""
    padded, inner = np.pad(values, 1, mode="edge"), (slice(1, -1),) * values.ndim
    shifts = itertools.product((-1, 1), range(values.ndim))
    return np.asarray(np.min([np.roll(padded, *shift)[inner] for shift in shifts], axis=0))


class _Pools(NamedTuple):
    """The water in a box of saved cells."""

    mesh: Mesh
    box: Region
    stored: NDArray
    surface: NDArray  # its stored series; that of a dry cell lies at its deepest point
    is_leaf: NDArray  # the others show the water of another level, and count as dry
    is_wet: NDArray
    is_moving: NDArray
    deepest: Deepest


def _water_at(sampler: Sampler, by_level: list[_Pools], coords: list[NDArray]) -> list[NDArray]:
    """The water of the saved cell at each point, if no dike is between; or of one beside it."""
    places = np.reshape(coords, (len(coords), -1))
    heights = bed_at(sampler, places)
    highest = max(each.surface[0].max(where=each.is_wet, initial=-np.inf) for each in by_level)
    to_own, is_wet = np.full(len(heights), np.inf), np.zeros(len(heights), dtype=bool)
    depth, means = np.zeros(len(heights)), np.zeros((len(by_level[0].stored), len(heights)))

    def near(pools: _Pools, shift: Sequence[int]) -> NDArray:
        own = np.array(containing_cells(pools.mesh, list(places)), dtype=int)
        last = np.reshape(pools.is_wet.shape, (-1, 1)) - 1
        own = (own - [[span.start] for span in pools.box]).clip(0, last)
        return np.asarray((own + np.reshape(shift, (-1, 1))).clip(0, last))

    def barrier(pools: _Pools, points: NDArray, cells: NDArray) -> NDArray:
        """The highest ground on the way to the cells' water, or its level if that is more."""
        floor = np.maximum(pools.surface[0][*cells], heights[points])
        ends, relief = pools.deepest.place[:, *cells], pools.deepest.relief[*cells]
        return highest_between(sampler, places[:, points], ends, floor, _FREEBOARD * relief)[0]

    shifts = sorted(itertools.product((0, -1, 1), repeat=len(coords)), key=np.count_nonzero)
    for shift, pools in itertools.product(shifts, by_level):
        cells = near(pools, shift)
        levels = pools.surface[0][*cells]
        if any(shift):
            # Water that could reach the cell's own basin, and has not, is not at rest.
            fits = pools.is_wet[*cells] & (heights < levels) & (levels <= to_own)
            points = np.flatnonzero(fits & ~is_wet)
            points = points[barrier(pools, points, cells[:, points]) <= levels[points]]
        else:
            points = np.flatnonzero((heights < highest) & pools.is_leaf[*cells])
            to_own[points] = barrier(pools, points, cells[:, points])
            points = points[pools.is_wet[*cells[:, points]] & (to_own[points] <= levels[points])]
        depth[points], is_wet[points] = levels[points] - heights[points], True
        means[:, points] = pools.stored[:, 0][:, *cells[:, points]]
    return [(depth * contract.per_amount(m, means[0])).reshape(coords[0].shape) for m in means]


class LakeAtRest(SteadyState):
    """Between meshes, the level of still water carries over in place of its volume."""

    def settle(self, stored: NDArray, cells: Sequence[NDArray]) -> None:
        """On a shore or a dike, this trades the exact volume of the cell's water for its level."""
        sampler = self.sampler(cells)
        lake = _Water(sampler, partial(initial_state, sampler))
        bed, relief = bed_and_relief(sampler)
        series = _depth_under(lake.level, bed, relief)
        if sampler.levels_left:  # the depth under gentle waves shares the rule's error in the bed
            given = initial_state(sampler, sampler.for_projection())[0]
            follows = has_plain_mean(sampler, stored[0, 0], given) & (2 * lake.misfit < lake.relief)
            mended = stored[0].copy()
            mended[0] += plain_bed(sampler)[0] - bed[0]
            follows &= lake.is_covered & (2 * mended[0] > stored[0, 0])
            replace_first(stored, mended, follows, range(1, sampler.scheme.variables))
        rests = (
            lake.misfit <= np.where(lake.is_covered, 0.0, _RIPPLE * lake.relief) + lake.round_off
        )
        # Under waves too, if the volume over a coarse bed would make far larger ones.
        level = stored[0, 0] + bed_of_pool(bed, relief, stored[0, 0])[0]
        shift = abs(level - lake.level)
        shift += np.where(lake.is_covered, abs(stored[0, 1:] - series[1:]).max(axis=0), 0.0)
        rests |= np.isfinite(lake.level) & (_FAR_LARGER * lake.misfit < shift)
        misfit = sampler.misfit(list(series), lake.amounts[0])
        is_plain = hides_no_spot(stored[0, 0], series[0], misfit) | _follows_the_bed(sampler, lake)
        if (unsure := rests & ~is_plain & sampler.is_fluid).any():
            is_plain[unsure] = _is_beside_a_dike(sampler, unsure, lake.level[unsure])
        rests &= is_plain
        carried = range(1, sampler.scheme.variables)
        replace_first(stored, series, rests | lake.is_parted, carried, lake.amounts)

    def _pools(self, saved: SavedSolution, box: Region) -> _Pools:
        stored, sampler = super().read(saved, box), self.saved_sampler(saved, box)
        (bed, relief), deepest, depth = bed_and_relief(sampler), deepest_points(sampler), stored[0]
        surface = depth + np.array(bed_of_pool(bed, relief, depth[0]))[: len(depth)]
        is_leaf = saved.are_leaves(box)
        surface[0] = np.where(solid_in(saved, box) | ~is_leaf, np.inf, surface[0])
        noise = _DRIFT * (abs(bed[0]) + deepest.relief)
        is_wet = (depth[0] > _DRIFT * noise) & is_leaf
        current = abs(stored[1 : self.scheme.flow_variables]).sum(axis=(0, 1))
        celerity = self.scheme.flow.wave_speed([depth[0] + deepest.relief, *[0.0] * len(box)], 0)
        swell = np.maximum(abs(surface[1:]).sum(axis=0), current / celerity)
        is_moving = is_wet & (swell > _RIPPLE * depth[0] + noise)
        is_film = (depth[0] > noise) & (depth[0] < _FILM * deepest.relief)
        is_moving |= is_film & (_least_beside(surface[0]) < surface[0] - _RIPPLE * deepest.relief)
        return _Pools(saved.mesh, box, stored, surface, is_leaf, is_wet, is_moving, deepest)

    def read(self, saved: SavedSolution, box: Region) -> NDArray:
        wider = widened(box, saved.mesh)
        pools = self._pools(saved, wider)
        marks = np.zeros((3, *pools.surface.shape))
        marks[:, 0] = abs(pools.surface[1:]).sum(axis=0), ~pools.is_wet, pools.is_moving
        extra = np.concatenate([np.where(pools.is_wet, pools.surface, 0.0)[None], marks])
        stored = np.concatenate([pools.stored, np.where(solid_in(saved, wider), 0.0, extra)])
        inner = (
            slice(s.start - w.start, s.stop - w.start) for s, w in zip(box, wider, strict=True)
        )
        return stored[:, :, *inner]

    def mend(
        self, saved: SavedSolution, box: Region, stored: NDArray, cells: Sequence[NDArray]
    ) -> None:
        surface, (swell, dry_share, moving_share) = stored[-4], stored[-3:, 0]
        if moving_share.all():
            return
        sampler, around = self.sampler(cells), saved.levels_in(widened(box, saved.mesh))
        lake = _Water(sampler, partial(_water_at, sampler, [self._pools(*each) for each in around]))
        ripple = 4 * _RIPPLE * (lake.relief + lake.amounts[0].max(axis=0)) + lake.round_off
        rests = (moving_share == 0) & ((lake.misfit <= ripple) | lake.is_parted)
        has_waves = lake.is_covered & ~lake.is_parted & (dry_share == 0)
        # More than that comes from a saved cell that belongs to the other side of a dike.
        has_waves &= abs(surface[0] - lake.level) <= 2 * (swell + lake.misfit)
        has_waves &= abs(surface[1:]).sum(axis=0) <= _STEEPEST * (swell + lake.misfit)
        series = _depth_under(np.where(has_waves, surface[0], lake.level), *bed_and_relief(sampler))
        series[1:] += np.where(has_waves, surface[1:], 0.0)
        replace_first(stored, series, rests, range(1, self.scheme.variables), lake.amounts)
