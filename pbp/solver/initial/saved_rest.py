"""Keeping a saved lake or atmosphere at rest on another mesh or degree.

The polynomials at rest on one mesh do not project onto those of another. So some more variables
are remapped beside the saved ones, and tell how to mend the result.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.mesh.cells import Mesh, containing_cells
from pbp.solver.initial.lakes import RIPPLE, ROUND_OFF, Lake, depth_under, replace_first
from pbp.solver.physics.atmosphere import rest_state
from pbp.solver.physics.crests import Deepest, deepest_points, highest_between
from pbp.solver.physics.fields import bed_and_relief
from pbp.solver.physics.sampler import Sampler
from pbp.solver.physics.shores import bed_of_pool
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.access import Region

_DRIFT = 16 * ROUND_OFF  # of a height: what a long run may add up to
_STEEPEST = 16  # the sum of a projection's modes, over the variation that it comes from
_FREEBOARD = 2.0**-30  # of that relief: so little keeps two sides of a dike apart
_FILM = 2.0**-14  # of the bed's relief in a cell: so little may cling to a slope


class SavedSolution(Protocol):
    mesh: Mesh
    #: Of what was saved, which is 0 for averages alone; and of the run that saved it.
    degree: int
    run_degree: int
    has_solid: bool
    #: The bounds that a scalar law's run has kept; empty if they are not known.
    data_range: list[float]
    warnings: list[str]

    def read_stored(self, region: Region) -> NDArray:
        """Indexed [x, y, z, variable, mode], with the variables of the new run."""

    def read_solid(self, region: Region) -> NDArray: ...


class SavedRest:
    """For a state at rest that is constant, which needs nothing. Series are [variable, mode, …]."""

    def __init__(self, problem: Problem, scheme: Scheme, saved: SavedSolution) -> None:
        self._problem, self._scheme, self._saved = problem, scheme, saved

    def read(self, box: Region) -> NDArray:
        """The saved variables, and then any others. All are zero in a solid."""
        return np.moveaxis(self._saved.read_stored(box), (-2, -1), (0, 1))

    def mend(self, stored: NDArray, cells: Sequence[NDArray], box: Region) -> None:
        """`stored` has what `read` gave in the box, projected onto these new cells."""

    def _on_saved_mesh(self, box: Region) -> Sampler:
        """It asks nothing of its values: these cells may reach beyond the new domain."""
        saved, cells = self._saved, list(np.mgrid[box])
        nowhere = Sampler(self._problem, self._scheme, [np.zeros(0, int)] * len(box))
        return nowhere.on_other(saved.mesh, saved.run_degree, cells, np.asarray(False))

    def _is_solid(self, box: Region) -> NDArray:
        if self._saved.has_solid:
            return self._saved.read_solid(box)
        return np.zeros([span.stop - span.start for span in box], dtype=bool)


class _Atmosphere(SavedRest):
    """The departure from the equilibrium carries over, wherever the gas is not far thinner."""

    def _equilibrium(self, sampler: Sampler) -> NDArray:
        assert self._problem.equilibrium is not None
        at_points = rest_state(sampler, self._problem.equilibrium, sampler.for_projection())
        return np.array([sampler.project(values) for values in at_points])

    def read(self, box: Region) -> NDArray:
        stored = super().read(box)
        at_rest = self._equilibrium(self._on_saved_mesh(box))[:, : stored.shape[1]]
        return np.concatenate([stored, np.where(self._is_solid(box), 0.0, at_rest)])

    def mend(self, stored: NDArray, cells: Sequence[NDArray], box: Region) -> None:
        scheme = self._scheme
        flow, rows = stored[: scheme.flow_variables], [0, scheme.flow_variables - 1]
        changes = self._equilibrium(Sampler(self._problem, scheme, cells)) - stored[-2:]
        mended = flow.copy()
        mended[rows] += changes
        is_slight = (2 * abs(changes).sum(axis=1) < flow[rows, 0]).all(axis=0)
        before, after = (contract.fields(scheme.flow, list(u[:, 0])) for u in (flow, mended))
        for name in scheme.bounded_names:
            is_slight &= 2 * after[name] > before[name]
        replace_first(stored, mended[0], is_slight, scheme.fractions)
        flow[-1] = np.where(is_slight, mended[-1], flow[-1])


class _Pools(NamedTuple):
    """The water in a box of saved cells."""

    stored: NDArray
    surface: NDArray  # its stored series; that of a dry cell lies at its deepest point
    is_wet: NDArray
    is_stirred: NDArray
    deepest: Deepest


class _Lake(SavedRest):
    """Where the water is calm, its level carries over in place of its volume."""

    def _widened(self, box: Region) -> Region:
        spans = zip(box, self._saved.mesh.cells, strict=True)
        return tuple(slice(max(s.start - 1, 0), min(s.stop + 1, count)) for s, count in spans)

    def _pools(self, box: Region) -> _Pools:
        stored, sampler, flow = super().read(box), self._on_saved_mesh(box), self._scheme.flow
        (bed, relief), deepest, depth = bed_and_relief(sampler), deepest_points(sampler), stored[0]
        surface = depth + np.array(bed_of_pool(bed, relief, depth[0]))[: len(depth)]
        surface[0] = np.where(self._is_solid(box), np.inf, surface[0])
        noise = _DRIFT * (abs(bed[0]) + deepest.relief)
        is_wet = depth[0] > _DRIFT * noise
        current = abs(stored[1 : self._scheme.flow_variables]).sum(axis=(0, 1))
        celerity = flow.wave_speed([depth[0] + deepest.relief, *[0.0] * len(box)], 0)
        swell = np.maximum(abs(surface[1:]).sum(axis=0), current / celerity)
        is_stirred = is_wet & (swell > RIPPLE * depth[0] + noise)
        is_film = (depth[0] > noise) & (depth[0] < _FILM * deepest.relief)
        is_stirred |= is_film & (_least_beside(surface[0]) < surface[0] - RIPPLE * deepest.relief)
        return _Pools(stored, surface, is_wet, is_stirred, deepest)

    def read(self, box: Region) -> NDArray:
        wider = self._widened(box)
        pools = self._pools(wider)
        marks = np.zeros((3, *pools.surface.shape))
        marks[:, 0] = abs(pools.surface[1:]).sum(axis=0), ~pools.is_wet, pools.is_stirred
        extra = np.concatenate([np.where(pools.is_wet, pools.surface, 0.0)[None], marks])
        stored = np.concatenate([pools.stored, np.where(self._is_solid(wider), 0.0, extra)])
        inner = (
            slice(s.start - w.start, s.stop - w.start) for s, w in zip(box, wider, strict=True)
        )
        return stored[:, :, *inner]

    def mend(self, stored: NDArray, cells: Sequence[NDArray], box: Region) -> None:
        surface, (swell, dry_share, stirred_share) = stored[-4], stored[-3:, 0]
        if stirred_share.all():
            return
        sampler, wider = Sampler(self._problem, self._scheme, cells), self._widened(box)
        lake = Lake(sampler, partial(self._state_at, sampler, self._pools(wider), wider))
        ripple = 4 * RIPPLE * (lake.relief + lake.amounts[0].max(axis=0)) + lake.round_off
        rests = (stirred_share == 0) & ((lake.misfit <= ripple) | lake.is_parted)
        has_waves = lake.is_covered & ~lake.is_parted & (dry_share == 0)
        # More than that comes from a saved cell that belongs to the other side of a dike.
        has_waves &= abs(surface[0] - lake.level) <= 2 * (swell + lake.misfit)
        has_waves &= abs(surface[1:]).sum(axis=0) <= _STEEPEST * (swell + lake.misfit)
        series = depth_under(sampler, np.where(has_waves, surface[0], lake.level))
        series[1:] += np.where(has_waves, surface[1:], 0.0)
        replace_first(stored, series, rests, range(1, self._scheme.variables), lake.amounts)

    def _state_at(
        self, sampler: Sampler, pools: _Pools, box: Region, coords: list[NDArray]
    ) -> list[NDArray]:
        """The water of the saved cell at each point, if no dike is between; or of one beside it."""
        places, levels = np.reshape(coords, (len(coords), -1)), pools.surface[0]
        heights, last = sampler.bed_at(places), np.reshape(levels.shape, (-1, 1)) - 1
        own = np.array(containing_cells(self._saved.mesh, list(places)), dtype=int)
        own = (own - [[span.start] for span in box]).clip(0, last)

        def barrier(points: NDArray, cells: NDArray) -> NDArray:
            """The highest ground on the way to the cells' water, or its level if that is more."""
            floor = np.maximum(levels[*cells], heights[points])
            ends, relief = pools.deepest.place[:, *cells], pools.deepest.relief[*cells]
            return highest_between(sampler, places[:, points], ends, floor, _FREEBOARD * relief)[0]

        to_own, sources = np.full(len(heights), np.inf), own.copy()
        points = np.flatnonzero(heights < levels.max(where=pools.is_wet, initial=-np.inf))
        to_own[points] = barrier(points, own[:, points])
        is_wet = pools.is_wet[*own] & (to_own <= levels[*own])
        shifts = itertools.product((0, -1, 1), repeat=len(box))
        for shift in sorted(shifts, key=np.count_nonzero)[1:]:
            cells = (own + np.reshape(shift, (-1, 1))).clip(0, last)
            # Water that could reach the cell's own basin, and has not, is not at rest.
            fits = pools.is_wet[*cells] & (heights < levels[*cells]) & (levels[*cells] <= to_own)
            points = np.flatnonzero(fits & ~is_wet)
            points = points[barrier(points, cells[:, points]) <= levels[*cells[:, points]]]
            sources[:, points], is_wet[points] = cells[:, points], True
        depth = np.where(is_wet, levels[*sources] - heights, 0.0)
        means = pools.stored[:, 0][:, *sources]
        return [(depth * contract.per_amount(m, means[0])).reshape(coords[0].shape) for m in means]


def _least_beside(values: NDArray) -> NDArray:
    """Across the faces of each cell."""
    padded, inner = np.pad(values, 1, mode="edge"), (slice(1, -1),) * values.ndim
    shifts = itertools.product((-1, 1), range(values.ndim))
    return np.asarray(np.min([np.roll(padded, *shift)[inner] for shift in shifts], axis=0))


def saved_rest(problem: Problem, scheme: Scheme, saved: SavedSolution) -> SavedRest:
    if (saved.mesh, saved.degree) == (problem.mesh, scheme.degree):
        return SavedRest(problem, scheme, saved)
    kind = _Atmosphere if scheme.is_balanced else _Lake if scheme.has_relief else SavedRest
    return kind(problem, scheme, saved)
