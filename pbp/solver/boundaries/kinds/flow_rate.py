"""A side through which water enters at a given discharge, or is pumped out.

The kernels get the stream that would enter a steep channel: at the critical depth, or at a lower
one that the patch gives. Its discharge into the domain is in the row of x, whatever the side.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables, choose, per_amount
from pbp.equations.shallow_water import ShallowWater
from pbp.errors import InputError
from pbp.inputs.fields import Coordinates, StateField
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, current_key
from pbp.solver.boundaries.kinds.base import BoundaryKind, BoundaryPoint, with_scalars_of
from pbp.solver.boundaries.metered_sides import MeteredSides
from pbp.solver.problem import Problem
from pbp.solver.storage.sampling import conserved_state

_NEWTON_STEPS = 6


def _critical_depth(gravity: Value, discharge: Value) -> Value:
    return np.cbrt(discharge) ** 2 / np.cbrt(gravity)


def _depth_behind_wave(gravity: Value, depth: Value, speed: Value, discharge: Value) -> Value:
    """Behind the bore or rarefaction that brings water to this discharge; at least critical.

    The speed and the discharge count inwards. The discharge is convex in that depth, so Newton's
    steps fall from any bound above it. The tangent gives one, and a strong bore another.
    """
    celerity, least = np.sqrt(gravity * depth), _critical_depth(gravity, discharge)
    slowness = np.sqrt(2 * depth / gravity)
    half = 0.5 * (depth - speed * slowness)
    behind = np.maximum(half + np.sqrt(np.maximum(half * half + discharge * slowness, 0.0)), depth)
    tangent = depth + per_amount(discharge - depth * speed, speed + celerity)
    behind = np.maximum(np.where(speed > -celerity, np.minimum(tangent, behind), behind), least)
    for _ in range(_NEWTON_STEPS):
        own, rise = np.sqrt(gravity * behind), behind - depth
        per_rise = np.sqrt(0.5 * gravity * (per_amount(1.0, behind) + per_amount(1.0, depth)))
        growth = behind - 0.5 * rise * per_amount(depth, behind + depth)
        bore = rise * per_rise, growth * per_rise
        gain, steepness = choose(rise > 0, bore, (2 * (own - celerity), own))
        step = per_amount(behind * (speed + gain) - discharge, speed + gain + steepness)
        behind = np.maximum(behind - step, least)
    return np.where(depth > 0, behind, least)


def at_discharge(
    water: Any, u: Variables, stream: Variables, axis: int, outward: float
) -> Variables:
    """The state on the side, whose own flux passes it. What enters has no motion along the side."""
    gravity, depth, (_, *velocity) = water.gravity, np.maximum(u[0], 0.0), water.to_primitive(u)
    speed, celerity = -outward * velocity[axis], np.sqrt(gravity * depth)
    # No pump draws more than a free fall does.
    is_swept, at_brink = speed < -celerity, np.maximum(2 * celerity - speed, 0.0) * (1 / 3)
    most = np.where(is_swept, -depth * speed, at_brink**3 / gravity)
    discharge = np.maximum(stream[1], -most)
    behind = _depth_behind_wave(gravity, depth, speed, discharge)

    def thrust(h: Value) -> Value:
        return discharge * per_amount(discharge, h) + 0.5 * gravity * h * h

    # A supercritical stream holds its depth until the water inside pushes a jump out through it.
    behind = np.where((discharge > 0) & (thrust(stream[0]) > thrust(behind)), stream[0], behind)
    behind = np.where(stream[1] > -most, behind, np.where(is_swept, depth, at_brink**2 / gravity))
    state = [behind, *[np.where(discharge < 0, behind * v, 0.0) for v in velocity]]
    state[1 + axis] = -outward * discharge
    return state


class _Known(NamedTuple):
    """Values that have been worked out, as a `PrimitiveState`."""

    key: str
    depends_on_time: bool
    values: list[Value]

    def __call__(self, coords: Coordinates, t: float = 0.0) -> list[Value]:
        return self.values


class FlowRate(BoundaryKind):
    """Its `state` has the discharge, the depth if that is given, and the scalars."""

    name = "flow-rate"
    gives_state = makes_jets = True
    terms = (MeteredSides,)

    @classmethod
    def check(cls, equation: Equation) -> None:
        if not isinstance(flow := contract.flow_of(equation), ShallowWater):
            is_gas = contract.defines(equation, "state_from_vessel")
            raise InputError(
                f"only shallow water has a discharge, and this is {type(flow).__name__}; try "
                + ("reservoir or inflow" if is_gas else "inflow")
            )

    @classmethod
    def keys(cls, equation: Equation) -> Sequence[str]:
        return ["discharge", "depth", *contract.scalar_names(equation)]

    @classmethod
    def read(
        cls, table: dict[str, Any], equation: Equation, scope: Scope, exact: StateField | None
    ) -> StateField:
        names = tuple(name for name in cls.keys(equation) if name != "depth" or name in table)
        if isinstance(table.get("discharge"), list | tuple):
            cause = "is no vector here: give the flow into the domain, per unit of width"
            raise CaseError(("discharge",), cause)
        return StateField(table, Equation(equation.dim, conserved=names), scope, current_key())

    def given_state(
        self, problem: Problem, coords: Sequence[NDArray], time: float, applies: NDArray
    ) -> list[NDArray]:
        assert self.state
        water: Any = contract.flow_of(problem.equation)
        names, scalars = tuple(self.written()), contract.scalar_names(problem.equation)

        def checked(places: NDArray, *positive: str) -> list[NDArray]:
            assert self.state
            as_written = copy.copy(problem)  # so that errors name the patch's own keys
            as_written.equation = Equation(water.dim, conserved=names, positive=positive)
            return conserved_state(as_written, self.state, coords, time, places)

        given = dict(zip(names, checked(applies), strict=True))
        enters = given["discharge"] > 0  # elsewhere, as on a bank, the depth means nothing
        if "depth" in given:
            checked(applies & enters, "depth")
        with np.errstate(all="ignore"):
            depth = _critical_depth(water.gravity, given["discharge"])
            depth = np.minimum(depth, np.where(enters, given.get("depth", np.inf), np.inf))
            velocity = [per_amount(given["discharge"], depth), *[0.0] * (water.dim - 1)]
        stream = [depth, *velocity, *(given[name] for name in scalars)]
        known = _Known(self.state.key, self.state.depends_on_time, stream)
        return conserved_state(problem, known, coords, time, applies)

    @staticmethod
    def outer_state(point: BoundaryPoint) -> Variables:
        count, stream = point.scheme.flow_variables, point.given
        u = at_discharge(point.flow, point.inner[:count], stream, point.axis, point.outward)
        return with_scalars_of(stream, u)
