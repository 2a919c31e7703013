"""Axes of one cell along which nothing can vary. They carry no flux, and do not limit the step."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.extensions import Layer, Nonconservative
from pbp.equations.parameters import Varying, entries, with_values
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import modes
from pbp.simd.expressions import constant_results
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain

_ROUND_OFF = 2.0**-42  # of a variable's size


def _normal_components(problem: Problem, axis: int) -> list[int]:
    return [n for n, sign in enumerate(contract.mirror_signs(problem.equation, axis)) if sign < 0]


def _has_wall(problem: Problem, axis: int) -> bool:
    return any(patch.reflects for end in (0, 1) for patch in problem.patches(axis, end))


def _starts_no_motion(problem: Problem, axis: int) -> bool:
    """Whether the formulas show that a state without motion along the axis never gains any."""
    equation, dim, normal = problem.equation, problem.mesh.dim, _normal_components(problem, axis)

    flow = contract.flow_of(equation)
    if isinstance(flow, Nonconservative) and not isinstance(flow, Layer):
        return False

    def rates(inputs: list[Any]) -> list[Any]:
        somewhere = with_values(equation, dict.fromkeys(entries(equation, Varying), inputs[0]))
        u = [0.0 if n in normal else value for n, value in enumerate(inputs[dim + 1 :])]
        terms = [somewhere.flux(u, other) for other in range(dim) if other != axis]
        if problem.source:
            terms.append(problem.source(inputs[:dim], inputs[dim], u))
        return [term[n] for term in terms for n in normal]

    count = dim + 1 + len(contract.conserved_components(equation))
    inflows = [
        patch.state for side in range(2 * dim) for patch in problem.patches(*divmod(side, 2))
    ]
    return all(rate == 0 for rate in constant_results(rates, count)) and all(
        state.has_no_component(axis) for state in inflows if state is not None
    )


def possibly_idle(problem: Problem, scheme: Scheme) -> list[int]:
    """The axes that are idle if the state is even along them, and at rest across their walls."""

    def may_be_idle(axis: int) -> bool:
        name = AXIS_NAMES[axis]
        for side in range(2 * problem.mesh.dim):
            for patch in problem.patches(*divmod(side, 2)):
                if name in patch.variables or (side // 2 == axis and patch.state is not None):
                    return False
        if any(part.varies_along(axis) for part in scheme.components):
            return False
        return not _has_wall(problem, axis) or _starts_no_motion(problem, axis)

    return [
        axis for axis, count in enumerate(problem.mesh.cells) if count == 1 and may_be_idle(axis)
    ]


def is_idle_in(problem: Problem, axis: int, coefficients: NDArray) -> bool:
    """For a possibly idle axis, and coefficients that are indexed [variable, mode, cell]."""
    varying = [mode[axis] > 0 for mode in modes(problem.case.scheme.degree, problem.mesh.dim)]
    sizes = np.maximum(
        np.broadcast_arrays(*problem.equation.magnitudes(list(coefficients[:, 0]))),
        abs(coefficients).max(axis=1),
    )
    is_even = (abs(coefficients[:, varying]) <= _ROUND_OFF * sizes[:, None]).all()
    moves = _has_wall(problem, axis) and coefficients[_normal_components(problem, axis)].any()
    return bool(is_even and not moves)


def find_idle_axes(subdomain: Subdomain) -> list[int]:
    """Collective."""
    problem, comm = subdomain.problem, subdomain.comm
    axes = possibly_idle(problem, subdomain.scheme)
    if not axes:
        return []
    coefficients = subdomain.state.transpose(1, 2, 0, 3)[:, :, subdomain.fluid_lanes()]
    return [a for a in axes if all(comm.allgather(is_idle_in(problem, a, coefficients)))]
