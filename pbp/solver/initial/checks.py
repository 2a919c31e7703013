"""What is refused before a new run. A restart goes on with what its run began with."""

from pbp.mesh.staircase import require_faithful
from pbp.solver.boundaries.unused_patches import require_patches_to_act
from pbp.solver.initial.divergence_check import require_no_divergence
from pbp.solver.physics.solids import require_fluid
from pbp.solver.problem import Problem


def require_sound_start(problem: Problem) -> None:
    require_fluid(problem)
    if problem.staircase and not isinstance(problem.case.solid, float):
        require_faithful(problem.staircase)
    require_patches_to_act(problem)
    require_no_divergence(problem)
