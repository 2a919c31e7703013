"""How a case begins, estimated from its data without a mesh-sized array or a kernel."""

import numpy as np
from numpy.typing import NDArray

from pbp.equations.parameters import located
from pbp.method.basis import tensor_gauss_rule
from pbp.method.integrators import INTEGRATORS, Integrator
from pbp.method.step_rules import SourceRates, StepRule
from pbp.method.tensor import to_modes
from pbp.solver.boundaries.side_points import (
    evaluate_patches,
    face_counts,
    have_trait,
    side_positions,
)
from pbp.solver.boundaries.unused_patches import require_patches_to_act
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.stepping.idle_axes import is_idle_in, possibly_idle
from pbp.solver.storage.auxiliary import cell_data
from pbp.solver.storage.sampling import (
    Sampler,
    conserved_state,
    first_samples,
    fluid_among,
    positions,
    sampled_cells,
)

_MOST_CELLS = 1 << 18  # a larger mesh is sampled evenly


def require_sound_start(problem: Problem) -> None:
    """What is refused before a new run. A restart goes on with what its run began with."""
    for term in problem.case.parts.terms:
        term.check_start(problem)
    require_patches_to_act(problem)


def step_rule(problem: Problem, scheme: Scheme, integrator: Integrator) -> StepRule:
    mesh, time, c0 = problem.mesh, problem.case.time, scheme.flux.c0
    return StepRule(time.step, time.cfl, scheme.degree, mesh.dim, integrator, c0, mesh.power)


def _is_idle_at_first(problem: Problem, axis: int, cells: list[NDArray]) -> bool:
    mesh, degree = problem.mesh, problem.case.scheme.degree
    offsets = tensor_gauss_rule(degree + 1, mesh.dim)[0]
    cells = [
        index[:: len(offsets)] if len(index) * len(offsets) > _MOST_CELLS else index
        for index in cells
    ]
    u = conserved_state(problem, problem.initial, positions(mesh, cells, offsets), problem.start)
    series = [to_modes(list(values), degree, mesh.dim, degree + 1) for values in u]
    return is_idle_in(problem, axis, np.array(series))


def first_step(problem: Problem) -> float:
    return first_steps(problem)[1]


def first_steps(problem: Problem) -> tuple[float, float]:
    """A plain step, and the longest that long steps could make of it.

    Raises InputError for initial or inflow data that are not admissible at a sample.
    """
    mesh, scheme = problem.mesh, Scheme(problem)
    cells, speeds = (
        fluid_among(problem, sampled_cells(list(mesh.cells), _MOST_CELLS)),
        np.zeros((2, mesh.dim)),
    )
    if scheme.auxiliary.size:
        few = sampled_cells(list(mesh.cells), _MOST_CELLS // 64)
        with np.errstate(all="ignore"):
            cell_data(Sampler(problem, scheme, [index.astype(int) for index in few]))

    def include(u: list[NDArray], coords: list[NDArray], axis: int) -> None:
        flow, u = located(scheme.flow, coords), u[: scheme.flow_variables]
        proved, waves = scheme.flux.speed_of(flow, u, axis), flow.wave_speed(u, axis)
        for row, values in zip(speeds, (proved, waves), strict=True):
            row[axis] = np.max(values, initial=row[axis])

    for offset in tensor_gauss_rule(2, mesh.dim)[0]:
        coords = positions(mesh, cells, offset[None])
        u = conserved_state(problem, problem.initial, coords, problem.start)
        for axis in range(mesh.dim):
            include(u, coords, axis)
    for side in range(2 * mesh.dim):
        if problem.periodic[side // 2]:
            continue
        counts = face_counts(problem, side)
        coords = side_positions(
            problem, side, sampled_cells(counts, _MOST_CELLS), scheme.degree + 1
        )
        kinds, states = evaluate_patches(problem, side, coords, problem.start)
        if states is not None:
            given = have_trait(problem, "gives_flow", kinds) | have_trait(
                problem, "makes_jets", kinds
            )
            include(list(states[:, given]), [x[given] for x in coords], side // 2)
    idle = [d for d in possibly_idle(problem, scheme) if _is_idle_at_first(problem, d, cells)]
    speeds[:, idle], scheme.live_axes = 0.0, tuple(d for d in scheme.live_axes if d not in idle)
    rates, wave_rates = map(tuple, (speeds / mesh.spacing).tolist())
    face_weights, _ = scheme.geometry.nodes.at(rates)
    rule = step_rule(problem, scheme, INTEGRATORS[problem.case.time.integrator])
    time, decays = problem.case.time, [term.first_decay(problem, scheme) for term in scheme.terms]

    def step_with(decay: float) -> float:
        step = rule.choose(rates, face_weights, SourceRates(decay / 2, decay), wave_rates)
        is_ruled = isinstance(time.step, str)
        return min(step, time.cfl * scheme.longest_step()[0]) if is_ruled else step

    binding = sum(decay for decay, may_pass in decays if not may_pass)
    return step_with(sum(decay for decay, _ in decays)), step_with(binding)


def starts_undisturbed(problem: Problem) -> bool:
    """Whether most cells are constant at first, and no term can stir them."""
    if any(term.drives for term in problem.case.parts.terms):
        return False
    u = np.array(first_samples(problem)[1])
    return bool(u.size and (u == u[:, :1]).all(axis=(0, 1)).mean() > 0.5)
