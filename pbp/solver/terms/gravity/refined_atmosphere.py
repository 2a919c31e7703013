"""An equilibrium that stays at rest across seams, and through changes of the mesh."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables
from pbp.simd.control import repeat
from pbp.simd.lanes import where
from pbp.solver.dg.seam_sides import at_seam
from pbp.solver.dg.traces import Face
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Cells, scaled
from pbp.solver.storage.nesting import AtRest, least_level
from pbp.solver.terms.gravity import BalancedGravity, at_rest
from pbp.solver.terms.gravity.atmosphere import bearing_row

_MOST_STRETCH = 2.0  # of a coarse trace: the step allows for the fine cells, which are half as wide


def _parts_at_rest(parent: Cells) -> list[AtRest]:
    """Each variable has its shape at rest as many times as it has its mean."""
    shares: list[dict[int, Value]] = [{}, {}]
    for variable, mean in enumerate(parent.average()):
        which = int(variable == bearing_row(parent.scheme.flow))
        shares[which][variable] = mean / at_rest(parent, which)[0]
    return [(partial(at_rest, which=which), own) for which, own in enumerate(shares)]


class RefinedAtmosphere(BalancedGravity):
    is_refined = True

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        scheme.trace.add(background_density=1)
        scheme.auxiliary.add(too_coarse=3)

    def least_levels(self, auxiliary: AuxiliaryData, state: NDArray, _: list[float]) -> NDArray:
        return least_level(auxiliary.layout.levels, auxiliary["too_coarse"] > 0)

    def trace_rows(self, cells: Cells, axis: int, end: int, rows: dict[str, Variables]) -> None:
        super().trace_rows(cells, axis, end, rows)
        trace = cells.trace(at_rest(cells, 0), axis, end)
        rows["background_density"] = list(scaled(trace, cells.trace_factors(axis, end)))

    def change_traces(self, face: Face) -> None:
        """At a seam, the coarse state is scaled to the fine side's pressure at rest."""
        scheme, points = face.scheme, face.scheme.face_points
        pressure, density = map(scheme.trace.start, ("background_pressure", "background_density"))
        for coarse, fine, lanes in at_seam(face):
            for point in repeat(points, unrolled=False):
                own, wanted = (side[point + pressure * points] for side in (coarse, fine))
                stretch = where(wanted < _MOST_STRETCH * own, wanted / own, _MOST_STRETCH)
                for row in (*range(scheme.variables), pressure, density):
                    coarse[point + row * points] *= where(lanes, stretch, 1.0)

    def before_estimate(self, face: Face) -> None:
        """The pressures at rest meet already. This makes the densities meet."""
        scheme, points = face.scheme, face.scheme.face_points
        rows = [row for row in range(scheme.variables) if row != bearing_row(scheme.flow)]
        for point in repeat(points, unrolled=False):
            (below,), (above,) = face.rows(point, scheme.trace.start("background_density"), 1)
            for side, own in zip(face.traces, (below, above), strict=True):
                share = np.minimum(below, above) / own
                for row in rows:
                    side[point + row * points] *= share

    def after_refining(self, family: Any) -> None:
        family.refine_departures(*_parts_at_rest(family.parent))

    def after_coarsening(self, family: Any) -> None:
        family.coarsen_departures(*_parts_at_rest(family.parent))
