"""A lake that stays at rest across seams, and through changes of the mesh.

A partly dry cell cannot be split with both its volume and its level. So a mesh that changes keeps
shallow water on the finest level. One that does not may have shores and dikes on its seams.
"""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value
from pbp.equations.extensions import BED
from pbp.intervals import Interval, as_interval
from pbp.simd.control import repeat
from pbp.simd.lanes import as_lanes, where
from pbp.simd.memory import Memory, variables
from pbp.solver.component import Entries
from pbp.solver.dg.seam_sides import at_seam
from pbp.solver.dg.seams import faces_finer
from pbp.solver.dg.traces import Face
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Cells
from pbp.solver.storage.nesting import AtRest, in_ancestors, least_level
from pbp.solver.storage.sampling import Sampler, corner_offsets
from pbp.solver.terms.water.bed import Bed
from pbp.solver.terms.water.crests import sill_data, ways_to_children
from pbp.solver.terms.water.depth import film_depth
from pbp.solver.terms.water.shores import NO_SILL, bed_at, bed_of, is_shallow

_CLEARANCE = 2.0  # of the bed's relief: under so much water, no part of a cell `is_shallow`
_NOISE = 2.0**-44  # of the bed's height


def _heights(sampler: Sampler, widths: int) -> Interval:
    """Of the bed, in boxes so many times as wide as the cells."""
    mesh, bed = sampler.mesh, bed_of(sampler)
    offsets = np.outer([-1, 1], [1] * mesh.dim)
    if not bed.is_formula:
        offsets = corner_offsets(widths * sampler.degree, mesh.dim)
    coords = list(map(np.clip, sampler.at(widths * offsets), mesh.lower, mesh.upper))
    if bed.is_formula:
        return as_interval(bed.at([Interval(*ends) for ends in coords]))
    return Interval(*np.sort(bed_at(sampler, np.array(coords)), axis=0)[[0, -1]])


def _deep_level(sampler: Sampler) -> NDArray:
    """Above this, water covers all parts of the cells well, and any dike in their neighbours."""
    own = _heights(sampler, 1)
    level = np.maximum(own.high + _CLEARANCE * (own.high - own.low), _heights(sampler, 3).high)
    return np.broadcast_to(np.where(np.isnan(level), np.inf, level), sampler.is_fluid.shape)


def _sills(sampler: Sampler) -> Entries:
    """The coarse cells of an adaptive mesh need none: they are dry, or far under water."""
    dim, is_adaptive = sampler.mesh.dim, sampler.problem.case.refinement.adaptive
    found: Entries = {"sills": [NO_SILL] * 2 * dim, "ways_to_children": [NO_SILL] * 2**dim}
    if sampler.levels_left and not is_adaptive:
        found["ways_to_children"] = list(ways_to_children(sampler))
    return found if sampler.levels_left and is_adaptive else found | sill_data(sampler)


def _level_in_parent(parent: Cells) -> AtRest:
    """What the depth carries keeps its ratio."""
    depth = parent.coefficients[0]
    is_deep = (depth > 0) & ~is_shallow(parent.auxiliary_values("relief"), depth)
    ratios = [1.0, *map(parent.ratio, range(1, parent.scheme.variables))]
    shares = {n: where(is_deep, -ratio, 0.0) for n, ratio in enumerate(ratios)}
    return lambda cells: cells.projected_field(BED), shares


def _mesh_changes(problem: Problem) -> bool:
    region = problem.case.refined_region
    return problem.case.refinement.adaptive or bool(region and "t" in region.formula.variables)


class RefinedBed(Bed):
    is_refined = True

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        scheme.auxiliary.add_leading(own_sills=2 * scheme.dim, ways_to_children=2**scheme.dim)
        scheme.auxiliary.add(deep_levels=3)
        scheme.halo.add(sill=1)

    def cell_data(self, sampler: Sampler, known: Entries) -> Entries:
        levels: Entries = {"deep_levels": in_ancestors(sampler, _deep_level)}
        return super().cell_data(sampler, known) | levels

    def fill_block(self, auxiliary: AuxiliaryData) -> None:
        auxiliary.fill(_sills)
        sills, own = auxiliary["sills"], auxiliary["own_sills"]
        own[...] = sills
        own[:, 0] = np.hstack([sills[:, 0, -1:], sills[:, 1, :-1]])

    def least_levels(
        self, auxiliary: AuxiliaryData, state: NDArray, largest: list[float]
    ) -> NDArray:
        scheme, depth = auxiliary.scheme, state[:, 0, :1]
        bed = auxiliary["field_modes"][:, list(scheme.fields).index(BED) * scheme.modes, None]
        is_unfit = (depth > film_depth(largest)) & (depth + bed < auxiliary["deep_levels"])
        return least_level(auxiliary.layout.levels, is_unfit & _mesh_changes(auxiliary.problem))

    def fill_halo(self, cells: Cells, axis: int, end: int, halo: Memory) -> None:
        halo[cells.scheme.halo.start("sill")] = cells.auxiliary("own_sills")[2 * axis + end]

    def split_halo(self, cells: Cells, axis: int, end: int, halos: list[Memory]) -> None:
        """The way on from a child to its fine neighbour is that neighbour's sill."""
        children = [n for n in range(2**cells.scheme.dim) if n >> axis & 1 == end]
        for halo, child in zip(halos, children, strict=True):
            halo[cells.scheme.halo.start("sill")] = cells.auxiliary("ways_to_children")[child]

    def sill(self, face: Face) -> Value:
        """At a seam it is the higher of those that the two sides show."""
        scheme, points, sill = face.scheme, face.scheme.face_points, variables([super().sill(face)])
        place = scheme.face_rows * points + scheme.halo.start("sill")
        row = scheme.variables + list(scheme.fields).index(BED)
        for _, _, lanes in at_seam(face):
            assert face.piece.shown
            shown = [halo.at(place) for halo in (face.piece.shown, face.piece.ghosts)]
            own, other = (halo[0] if face.axis else halo.element(0) for halo in shown)
            is_coarse = as_lanes(faces_finer(face.batch, face.axis, face.end).choose(1, 0)) > 0
            highest = np.maximum(where(is_coarse, own, sill[0]), other)
            tops = map(np.maximum, *(side.read(row * points, points) for side in face.traces))
            highest = where(highest > reduce(np.minimum, tops), highest, NO_SILL)
            sill[0] = where(lanes, highest, sill[0])
        return sill[0]

    def before_estimate(self, face: Face) -> None:
        """Only the water that can pass counts, and not the round-off of a high bed."""
        scheme, points, (below, above) = face.scheme, face.scheme.face_points, face.traces
        row = scheme.variables + list(scheme.fields).index(BED)
        self.reconstruct(face)
        for point in repeat(points, unrolled=False):
            noise = _NOISE * abs(below[point + row * points])
            speed = face.flow(point).velocity_spread(face.states(point)[0])
            for variable in range(scheme.flow_variables):
                n = point + variable * points
                is_noise = abs(above[n] - below[n]) < (noise * speed if variable else noise)
                above[n] = where(is_noise, below[n], above[n])

    def after_refining(self, family: Any) -> None:
        family.refine_departures(_level_in_parent(family.parent))

    def after_coarsening(self, family: Any) -> None:
        family.coarsen_departures(_level_in_parent(family.parent))
