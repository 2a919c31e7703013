"""Giving cells whose initial data are at rest the very polynomials that stay at rest."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pbp.intervals import as_interval
from pbp.solver.initial.lakes import RIPPLE, ROUND_OFF, Lake, depth_under, level_of, replace_first
from pbp.solver.physics.atmosphere import rest_state
from pbp.solver.physics.crests import bed_range, highest_sills
from pbp.solver.physics.sampler import Sampler
from pbp.solver.physics.shores import NO_SILL
from pbp.solver.problem import Problem
from pbp.solver.sampling import conserved_state
from pbp.solver.scheme import Scheme

_SPOT = 1e-6  # of a mean: finer rules are not tried for less
_FAR_LARGER = 3


def _initial_state(sampler: Sampler, coords: list[NDArray]) -> list[NDArray]:
    problem = sampler.problem
    return conserved_state(problem, problem.initial, coords, problem.start, applies=False)


def _hides_no_spot(mean: NDArray, at_rest: NDArray, roughness: NDArray) -> NDArray:
    """The mean comes from finer rules if need be, so it shows what lies between the samples."""
    return np.asarray(abs(mean - at_rest) <= 2 * roughness + _SPOT * at_rest)


def _settle_atmosphere(sampler: Sampler, stored: NDArray) -> None:
    assert sampler.problem.equilibrium is not None
    coords, last = sampler.for_projection(), sampler.scheme.flow_variables - 1
    u, at_rest = (
        _initial_state(sampler, coords),
        rest_state(sampler, sampler.problem.equilibrium, coords),
    )
    misfits = [
        abs(given / wanted - 1) for given, wanted in zip((u[0], u[last]), at_rest, strict=True)
    ]
    rests = (np.array(misfits) <= ROUND_OFF).all(axis=(0, 1)) & ~stored[1:last].any(axis=(0, 1))
    density, energy = (np.array(sampler.project(values)) for values in at_rest)
    finer = rest_state(sampler, sampler.problem.equilibrium, sampler.up_to_corners())
    for variable, series, values in zip((0, last), (density, energy), finer, strict=True):
        rests &= _hides_no_spot(
            stored[variable, 0], series[0], sampler.misfit(list(series), values)
        )
    replace_first(stored, density, rests, sampler.scheme.fractions)
    stored[last] = np.where(rests, energy, stored[last])


def _follows_the_bed(sampler: Sampler, lake: Lake) -> NDArray:
    """Whether the bed explains the depth's whole range, as over a ditch between the samples."""
    problem = sampler.problem
    if not (sampler.bed.is_formula and getattr(problem.initial, "is_formula", False)):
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
    has_water = (_initial_state(around, around.up_to_corners())[0] > 0).any(axis=(0, 1))
    return np.asarray(has_water & (highest_sills(around).max(axis=0) > levels.clip(NO_SILL)))


def _settle_lake(sampler: Sampler, stored: NDArray) -> None:
    """On a shore or a dike, this trades the exact volume of the cell's water for its level."""
    lake = Lake(sampler, partial(_initial_state, sampler))
    series = depth_under(sampler, lake.level)
    rests = lake.misfit <= np.where(lake.is_covered, 0.0, RIPPLE * lake.relief) + lake.round_off
    # Under waves too, if the volume over a coarse bed would make far larger ones.
    shift = abs(level_of(sampler, stored[0, 0]) - lake.level)
    shift += np.where(lake.is_covered, abs(stored[0, 1:] - series[1:]).max(axis=0), 0.0)
    rests |= np.isfinite(lake.level) & (_FAR_LARGER * lake.misfit < shift)
    roughness = sampler.misfit(list(series), lake.amounts[0])
    is_plain = _hides_no_spot(stored[0, 0], series[0], roughness) | _follows_the_bed(sampler, lake)
    if (doubtful := rests & ~is_plain & sampler.is_fluid).any():
        is_plain[doubtful] = _is_beside_a_dike(sampler, doubtful, lake.level[doubtful])
    rests &= is_plain
    carried = range(1, sampler.scheme.variables)
    replace_first(stored, series, rests | lake.is_parted, carried, lake.amounts)


def settle(problem: Problem, scheme: Scheme, cells: Sequence[NDArray], stored: NDArray) -> None:
    """`stored` is indexed [variable, mode, *cell]."""
    if scheme.is_balanced:
        _settle_atmosphere(Sampler(problem, scheme, cells), stored)
    if scheme.has_relief:
        _settle_lake(Sampler(problem, scheme, cells), stored)
