"""Manning's friction, −g·n²·|q|·q / h^(7/3), within each Euler step.

Where it is mild it is explicit, and so has the integrator's order. The share that is too fast for
that is implicit, and solved in closed form. Both act on the step's whole change at once, so a
balance of slope and friction stands at any step.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.equations.contract import Value, Variables, per_amount
from pbp.equations.parameters import Entry, Varying
from pbp.equations.shallow_water import ShallowWater
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import modes
from pbp.method.tensor import dot, moment_scale, rounded, to_moments
from pbp.simd.control import repeat, when
from pbp.simd.lanes import Mask, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.simd.roots import inverse_cube_root
from pbp.solver.component import Entries, Term
from pbp.solver.dg.residual import EulerStep
from pbp.solver.dg.volume import at_points
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Batch
from pbp.solver.storage.sampling import Sampler

# The share of the discharge that an Euler step may take explicitly. That shifts the spectrum by
# less than the margin which the automatic step leaves.
_EXPLICIT = 2.0**-5
_DRY = 1e-90  # friction holds such a depth still, and its power does not yet overflow


def _length(vector: Variables) -> Value:
    return abs(vector[0]) if len(vector) == 1 else np.sqrt(dot(vector, vector))


def _projected(batch: Batch, values: Variables, axis: int) -> Variables:
    """Of a vector's component. Its own axis is summed first, which keeps x and y alike."""
    degree, dim = batch.scheme.degree, batch.scheme.dim
    pairs = zip(modes(degree, dim), to_moments(values, degree, dim, degree, axis), strict=True)
    series = [moment_scale(degree, mode) * moment for mode, moment in pairs]
    return batch.scheme.geometry.to_stored(batch, series)


class _Braking:
    """What friction adds to the discharge in an Euler step.

    Each loop over the points is a short chain of operations, so that the processor overlaps them.
    """

    def __init__(self, euler: EulerStep) -> None:
        self._batch, self._scheme = batch, scheme = euler.target, euler.target.scheme
        self._added = scratch(scheme.dim * scheme.points)
        #: The share of the discharge that it would take, per unit of that; and 1 over the depth.
        self._drags, self._per_depth = scratch(scheme.points), scratch(scheme.points)
        self._greatest, varies = variables([0.0]), "manning" in scheme.auxiliary
        water: Any = scheme.flow
        roots, lengths = scratch(scheme.points), scratch(scheme.points)
        for point in repeat(scheme.points, scheme.unrolled):
            depth, *discharge = euler.values.read(point * scheme.variables, scheme.flow_variables)
            lengths[point] = _length(discharge)
            roots[point] = inverse_cube_root(as_lanes(np.maximum(depth, _DRY)))
        for point in repeat(scheme.points, scheme.unrolled):
            discharge = euler.values.read(point * scheme.variables + 1, scheme.dim)
            n = batch.auxiliary("manning")[point] if varies else water.manning
            root = roots[point]
            self._per_depth[point] = cube = root * root * root
            drag = rounded(euler.step * water.gravity * (n * n) * root * (cube * cube))
            share = np.minimum(drag * lengths[point], _EXPLICIT)
            self._added.write(point, [-share * q for q in discharge], scheme.points)
            self._drags[point], self._greatest[0] = drag, np.maximum(drag, self._greatest[0])

    def added(self) -> Memory:
        """[axis, point], once the step has been taken without it."""
        batch, axes = self._batch, range(self._scheme.dim)
        reach = _length([sum(map(abs, batch.legendre(1 + axis))) for axis in axes])
        is_stiff = batch.filled() & (self._greatest[0] * reach > _EXPLICIT)
        with when(is_stiff.any()):
            self._add_implicit_part(is_stiff)
        return self._added

    def _add_implicit_part(self, lanes: Mask) -> None:
        """Solve q + max(drag·|q| − `_EXPLICIT`, 0)·q = p, given p after the explicit part.

        A sheet's discharge goes with its depth to the power 5/3. Both the drag and the slope's pull
        in p are those of the old depth, and that lag would let waves grow. So the drag is eased by
        the depth's growth to about the power 10/3.
        """
        scheme, points, half = self._scheme, self._scheme.points, 0.5 * (1 - _EXPLICIT)
        stepped = scratch(scheme.flow_variables * points)
        shares, eases = scratch(points), scratch(points)
        for variable in range(scheme.flow_variables):
            stepped.write(variable * points, at_points(scheme, self._batch.legendre(variable)))
        for point in repeat(points, scheme.unrolled):
            depth, *discharge = stepped.read(point, scheme.flow_variables, points)
            slowed = list(map(np.add, discharge, self._added.read(point, scheme.dim, points)))
            stepped.write(point + points, slowed, points)
            growth = np.clip(depth * self._per_depth[point], 0.5, 2.0)
            eases[point] = growth * growth * (growth * (2 / 3 + growth * (1 / 3)))
            shares[point] = self._drags[point] * _length(slowed)
        for point in repeat(points, scheme.unrolled):
            share, ease = shares[point], eases[point]
            per_share, root = 1 / share, np.sqrt(ease * (share + half * half * ease))
            lost = rounded(1 + half * ease * per_share) - root * per_share
            lost = where(lanes & (share > _EXPLICIT * ease), lost, 0.0)
            explicit = self._added.read(point, scheme.dim, points)
            slowed = stepped.read(point + points, scheme.dim, points)
            added = [first - lost * p for first, p in zip(explicit, slowed, strict=True)]
            self._added.write(point, added, points)


class Manning(Term):
    held_fields = (Entry("manning"),)
    brakes = reads_volume_points = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        flow = case.flow
        return isinstance(flow, ShallowWater) and (
            isinstance(flow.manning, Varying) or flow.manning > 0
        )

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        flow: Any = scheme.flow
        self.given = flow.manning
        if isinstance(self.given, Varying):
            scheme.auxiliary.add(manning=scheme.points)

    def cell_data(self, sampler: Sampler, known: Entries) -> Entries:
        if not isinstance(self.given, Varying):
            return {}
        coords = sampler.in_volume()
        values = sampler.values(self.given, coords)
        sampler.require(
            values >= 0,
            coords,
            lambda n, place: (
                f"{self.given.key} is {values[n]:g} at {place}, and cannot be negative"
            ),
        )
        return {"manning": list(values)}

    def keeps_constants(self, auxiliary: AuxiliaryData, state: NDArray) -> ArrayLike:
        return ~state[:, 1 : auxiliary.scheme.flow_variables, 0, 0].any(axis=1)

    def varies_along(self, axis: int) -> bool:
        return isinstance(self.given, Varying) and AXIS_NAMES[axis] in self.given.variables

    def rates(self, flow: Any, coords: Sequence[NDArray], u: Variables) -> list[Variables]:
        depth, *discharge = u[: 1 + flow.dim]
        drag = flow.gravity * flow.manning**2 * np.maximum(depth, _DRY) ** (-7 / 3)
        return [[0.0, *[-drag * _length(discharge) * q for q in discharge]]]

    def front_speeds(self, batch: Batch, average: Variables, speeds: Variables) -> Variables:
        """A bore that friction would end within its cell leaves only the kinematic wave.

        Damping at the bore's pace would carry water that the discharge does not show.
        """
        scheme, (depth, *discharge) = batch.scheme, average
        water: Any = scheme.flow
        varies = "manning" in scheme.auxiliary
        n = reduce(np.minimum, batch.auxiliary_values("manning")) if varies else water.manning
        root = inverse_cube_root(as_lanes(np.maximum(depth, _DRY)))
        rate = water.gravity * (n * n) * root**7 * _length(discharge)

        def along(axis: int) -> Value:
            flow = rounded(abs(discharge[axis]) * root**3)
            loss = per_amount(rate, speeds[axis] * batch.parameter("inverse_spacing", axis))
            return flow + (speeds[axis] - flow) / (1 + loss * loss)

        return list(map(along, range(scheme.dim)))

    def after_euler_step(self, euler: EulerStep) -> None:
        batch, scheme, points = euler.target, euler.target.scheme, euler.target.scheme.points
        added = _Braking(euler).added()
        for axis in range(scheme.dim):
            change = _projected(batch, added.read(axis * points, points), axis)
            series = map(np.add, batch.series(axis + 1), change)
            batch.coefficients.write((axis + 1) * scheme.modes, list(series))
            batch.enter("sources", axis + 1, where(batch.filled(), euler.share * change[0], 0.0))
