"""A scalar law whose flux depends on position, and so may gather or spread the scalar.

It keeps its maximum principle if every constant is steady: if, for each constant, as much leaves a
cell as enters it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import Nonconservative
from pbp.equations.parameters import Varying, entries
from pbp.equations.user.mistakes import blame_user
from pbp.mesh.geometry import weights_at
from pbp.method.basis import tensor_gauss_rule
from pbp.method.tensor import to_moments
from pbp.simd.control import Index
from pbp.simd.lanes import where
from pbp.simd.memory import Memory
from pbp.solver.component import Callback, Increments, Notices, Term
from pbp.solver.dg.residual import EulerStep
from pbp.solver.dg.volume import volume_flow
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain

_ROUND_OFF = 1e-13  # of the largest flux through a face


def _imbalance(subdomain: Subdomain, constant: float) -> float:
    """Collective."""
    scheme, auxiliary, mesh = subdomain.scheme, subdomain.auxiliary, subdomain.problem.mesh
    points, weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim - 1)
    batches, _, lanes = auxiliary.values.shape
    shape = batches, len(scheme.fields), 2 * scheme.dim, len(weights), lanes
    fields = auxiliary["face_fields"].reshape(shape) if scheme.fields else np.empty(shape)
    net, largest = np.zeros((batches, lanes)), 0.0
    for side in range(2 * scheme.dim):
        axis, outward = side // 2, 2 * (side % 2) - 1
        for point, weight in enumerate(weights):
            flow = scheme.flow_at(list(fields[:, :, side, point].swapaxes(0, 1)))
            with blame_user(type(flow)):
                flux = flow.flux([np.full(net.shape, constant)], axis)[0] / mesh.spacing[axis]
            if mesh.power:
                offset = outward if axis == scheme.dim - 1 else points[point, 0]
                flux = flux * weights_at(mesh.power, auxiliary["taper"][:, 0], offset)
            net += outward * weight * flux
            largest = max(largest, float(np.max(np.abs(flux), initial=0.0)))
    own = abs(net).max(initial=0.0), largest
    worst, largest = (max(subdomain.comm.allgather(x)) for x in own)
    return float(worst / largest) if largest else 0.0


class _Bounds(Callback):
    def __init__(self, subdomain: Subdomain) -> None:
        self._subdomain, self._is_surveyed = subdomain, False
        self._keeps_constants = self._keeps_sign = True

    def _survey(self, lowest: float, highest: float) -> None:
        subdomain, mesh = self._subdomain, self._subdomain.problem.mesh
        between = lowest + 0.618 * (highest - lowest or 1.0)
        size = max(_imbalance(subdomain, constant) for constant in (lowest, between, highest))
        # Far from the origin, the coordinates themselves are less precise than that.
        grain = np.max(np.spacing(np.abs([mesh.lower, mesh.upper])) / mesh.spacing)
        noise = max(_ROUND_OFF, grain)
        subdomain.parameters["keeps_constants"] = self._keeps_constants = size <= noise
        self._keeps_sign = self._keeps_constants or _imbalance(subdomain, 0.0) <= noise
        self._is_surveyed = True

    def scalar_bounds(self, data_range: Sequence[float], bounds: list[float]) -> list[float]:
        lowest, highest = data_range
        if not self._is_surveyed:
            self._survey(lowest, highest)
        if self._keeps_constants:
            return bounds
        if not self._keeps_sign:
            return [-math.inf, math.inf]
        return [0.0 if lowest >= 0 else -math.inf, 0.0 if lowest < 0 >= highest else math.inf]

    def advice(self) -> str:
        if self._keeps_constants or not self._subdomain.problem.bounds:
            return ""
        return (
            "The flow is not free of divergence, so it gathers and spreads the scalar: "
            "widen or remove equation.bounds."
        )


def _increment_of_average(batch: Batch, values: Memory, ratios: Variables) -> list[Value]:
    """If the cell and all around it held its average."""
    scheme, average = batch.scheme, batch.average()
    degree, dim, faces, inside = scheme.degree, scheme.dim, dict[int, Any](), {}
    for axis in scheme.live_axes:
        faces[axis] = []
        for end in (0, 1):
            fields, points = batch.further_traces(axis, end), scheme.face_points
            flows = [scheme.flow_at(fields[n::points]) for n in range(points)]
            fluxes = [+flow.flux(average, axis)[0] for flow in flows]
            faces[axis].append(to_moments(fluxes, degree, dim - 1, degree))
        flows = [volume_flow(scheme, values, point) for point in range(scheme.points)]
        fluxes = [+flow.flux(average, axis)[0] for flow in flows]
        inside[axis] = to_moments(fluxes, degree, dim, degree, axis if dim == 2 else 0)
    return scheme.geometry.increment(batch, faces, inside, ratios, ())


class Compression(Term):
    leaves_range = True
    is_passive = True  # the fields and the geometry answer for themselves

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        is_scalar = contract.has_maximum_principle(case.equation.instance)
        varies = bool(entries(case.flow, Varying)) or case.mesh.geometry != "cartesian"
        return is_scalar and varies and not isinstance(case.flow, Nonconservative)

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        scheme.parameters.add(keeps_constants=1)

    def callback(self, subdomain: Subdomain, integrator: Any, notices: Notices) -> Callback:
        return _Bounds(subdomain)

    def add_increments(self, euler: EulerStep, increments: Increments) -> Increments:
        """In a flow that keeps constants, the change of the average alone is an error."""

        def of(variable: Index | int) -> list[Value]:
            changes, applies = increments(variable), euler.source.parameter("keeps_constants") > 0
            errors = _increment_of_average(euler.source, euler.values, euler.ratios)
            return [+d - where(applies, e, 0.0) for d, e in zip(changes, errors, strict=True)]

        return of
