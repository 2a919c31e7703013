"""The faces on a block's sides behind which a batch sleeps."""

from functools import reduce

import numpy as np

from pbp.simd import WIDTH
from pbp.simd.control import Index, cases, repeat
from pbp.simd.lanes import from_bits, where
from pbp.simd.memory import variables
from pbp.solver.boundaries.sides import sites_behind
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Work


def disturbed_lanes(scheme: Scheme, work: Work, number: Index) -> Index:
    """The resting lanes of a face batch that are cut, or whose ghosts differ from their state."""
    points = scheme.face_points
    ghosts = work.traces.at(number * (scheme.trace_rows * points))
    first, count = (work.patches.ghost_slots.integer_element(2 * number + n) for n in (0, 1))
    slot, size = count.equals(0).choose(0, first), scheme.trace_rows * points + 1
    is_calm = variables([where(work.patches.piece_ghosts[(slot + 1) * size - 1] > 0, 0.0, 1.0)])
    for variable in repeat(scheme.variables, scheme.unrolled):
        state = work.activity.rest_states[number * scheme.variables + variable]
        tests = [ghost == state for ghost in ghosts.read(variable * points, points)]
        is_calm[0] = where(reduce(np.logical_and, tests), is_calm[0], 0.0)
    resting = from_bits(work.activity.resting.integer_element(number))
    return (resting & (is_calm[0] == 0)).bits()


def add_resting_flux(scheme: Scheme, work: Work, number: Index) -> None:
    """A constant state still carries its flux through the domain's boundary."""
    if scheme.fields:  # only dry land sleeps then
        return
    count, sums = scheme.variables, work.activity.resting_fluxes
    state = work.activity.rest_states.read(number * count, count)
    resting = from_bits(work.activity.resting.integer_element(number))
    for side in cases(work.face_batches[number].side, 2 * scheme.dim):
        fluxes = scheme.equation.flux(state, side // 2) if side // 2 in scheme.live_axes else []
        if scheme.power and side // 2 < scheme.dim - 1:
            volumes = sites_behind(work, number).from_element(scheme.sites.start("volume") * WIDTH)
            fluxes = [volumes.load() * flux for flux in fluxes]
        for slot, flux in enumerate(fluxes, scheme.ledger.start("sides") + side * count):
            sums[slot] += where(resting, flux, 0.0)
