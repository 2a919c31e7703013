"""What `pbp check` says of a number of ranks."""

import math

from pbp.io.units import format_count
from pbp.solver.balance.first_cuts import FirstCuts
from pbp.solver.balance.speed_up import USUAL_AWAKE_SHARE, SpeedUp
from pbp.solver.problem import Problem
from pbp.solver.stepping.estimate import starts_undisturbed


def _roughly(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):,g}"


def describe_scaling(problem: Problem, cuts: FirstCuts) -> tuple[str, str]:
    """The speed-up over one rank, and a warning if far fewer ranks would do as well."""
    ranks = math.prod(cuts.ranks)
    usual = filled = SpeedUp(problem, 1.0, cuts.may_move)
    estimate = f"about {_roughly(filled.on(ranks))}"
    if starts_undisturbed(problem):
        usual = SpeedUp(problem, USUAL_AWAKE_SHARE, cuts.may_move)
        estimate = (
            f"about {_roughly(usual.on(ranks))} while most of the mesh is undisturbed, "
            f"and {_roughly(filled.on(ranks))} once the flow fills it"
        )
    most = format_count(usual.most_useful_ranks(), "rank")
    warning = f"more than {most} will hardly speed this mesh up, so most of {ranks:,} would wait"
    is_wasteful = ranks >= 2 * filled.most_useful_ranks()
    return f"{estimate}; more than {most} will hardly help", warning * is_wasteful
