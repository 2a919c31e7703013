"""A file or folder per limiter. Shock limiters are listed here by their names in a case."""

from pbp.equations.contract import Equation, defines, has_maximum_principle
from pbp.solver.limiters.bending import Bending
from pbp.solver.limiters.damping.decay import Damping
from pbp.solver.limiters.damping.gas import GasDamping
from pbp.solver.limiters.maximum_principle import MaximumPrinciple
from pbp.solver.limiters.positivity import Positivity, SpeedScaling
from pbp.solver.limiters.tvb import Tvb
from pbp.solver.limiters.weno import Weno
from pbp.solver.roles import BoundLimiter, ShockLimiter

SHOCK_LIMITERS: dict[str, type[ShockLimiter]] = {
    "damping": Damping,
    "weno": Weno,
    "tvb": Tvb,
    "none": ShockLimiter,
}


def limiters_for(equation: Equation, name: str) -> tuple[type[ShockLimiter], type[BoundLimiter]]:
    shocks = SHOCK_LIMITERS[name]
    if has_maximum_principle(equation):
        return shocks, MaximumPrinciple
    if shocks is Damping and defines(equation, "admissible_frame"):
        return GasDamping, Bending
    return shocks, SpeedScaling if shocks.is_gentle and equation.positive else Positivity
