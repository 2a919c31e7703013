"""A frame that turns about the z axis through the origin: the Coriolis and centrifugal forces."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables
from pbp.errors import InputError
from pbp.inputs.formula import Scope
from pbp.inputs.keys import known_keys, under
from pbp.inputs.values import Real, validate
from pbp.mesh.cells import Mesh
from pbp.simd.control import Index
from pbp.solver.component import Probe
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.forces import (
    BodyForce,
    PointForce,
    accelerated,
    momentum_start,
    require_momentum,
)

# Radians by which the Coriolis force may turn a velocity in one step. A third-order integrator then
# errs by 3·10⁻⁴ over an inertial period, however slow the waves are.
_LARGEST_TURN = 0.1


class RotationSection(NamedTuple):
    rate: float

    def resolved(self) -> dict[str, Any]:
        return self._asdict()

    def summary(self) -> tuple[float, str]:
        return self.rate, " radians per unit of time, about the z axis"


def _force(flow: Equation, u: Variables, position: Sequence[Value], rate: Value) -> list[Value]:
    """The centrifugal one acts as gravity does. The Coriolis force does no work."""
    outward = [rate * rate * x for x in position[:2]] + [0.0] * (contract.vector_length(flow) - 2)
    force, x = accelerated(flow, u, outward), momentum_start(flow)
    force[x], force[x + 1] = force[x] + 2 * rate * u[x + 1], force[x + 1] - 2 * rate * u[x]
    return force


class Rotation(BodyForce):
    section, keys, limits_as = "rotation", ("rate",), "the rotation"

    @classmethod
    def read(cls, table: Any, equation: Equation, mesh: Mesh, scope: Scope) -> RotationSection:
        if mesh.dim == 1 or mesh.power:
            raise InputError("needs a Cartesian mesh with the axes x and y")
        require_momentum(equation, "turns")
        table = known_keys(table, cls.keys)
        with under("rate"):
            return RotationSection(validate(Real, table["rate"], scope))  # type: ignore[arg-type]

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        self.given = problem.case.settings[self.section]
        scheme.parameters.add(rotation_rate=1)

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        parameters["rotation_rate"] = self.given.rate

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        yield _force(at.flow, at.u, at.vector, at.scalar)

    def varies_along(self, axis: int) -> bool:
        return axis < 2

    def longest_step(self) -> float:
        return _LARGEST_TURN / abs(2 * self.given.rate) if self.given.rate else math.inf

    def rates(self, flow: Any, coords: Sequence[NDArray], u: Variables) -> list[Variables]:
        own = u[: len(contract.conserved_components(flow))]
        return [_force(flow, own, coords, self.given.rate)]

    def force(self, batch: Batch) -> PointForce:
        position_of, rate = batch.point_positions(), batch.parameter("rotation_rate")

        def at(point: Index | int, flow: Any, u: Variables, so_far: Variables) -> Variables:
            pairs = zip(so_far, _force(flow, u, position_of(point), rate), strict=True)
            return [total + part for total, part in pairs]

        return at
