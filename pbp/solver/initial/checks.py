"""What is refused before a new run. A restart goes on with what its run began with."""

from pbp.solver.boundaries.reach import require_patches_to_act
from pbp.solver.initial.divergence import require_no_divergence
from pbp.solver.physics.solids import require_fluid
from pbp.solver.problem import Problem


def require_sound_start(problem: Problem) -> None:
    if problem.has_solid:
        from pbp.solver.initial.solids import require_faithful_staircase  # SciPy is slow to load

        require_fluid(problem)
        require_faithful_staircase(problem)
    require_patches_to_act(problem)
    require_no_divergence(problem)
