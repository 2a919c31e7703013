"""A file or folder per limiter. Shock limiters are listed here by their names in a case."""

from pbp.equations.contract import Equation, defines, flow_of, has_maximum_principle
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.solver.limiters.bending import Bending
from pbp.solver.limiters.damping.cold_shocks import IsothermalDamping
from pbp.solver.limiters.damping.decay import Damping
from pbp.solver.limiters.damping.gas import GasDamping
from pbp.solver.limiters.maximum_principle import MaximumPrinciple
from pbp.solver.limiters.neighbour_range import AfterRange
from pbp.solver.limiters.positivity import Positivity, SeparateScaling, SpeedScaling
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
    if SeparateScaling.suits(equation):
        return shocks, SeparateScaling
    if isinstance(flow_of(equation), FixedSound):
        return (IsothermalDamping, AfterRange) if shocks is Damping else (shocks, SpeedScaling)
    if shocks is Damping and defines(equation, "admissible_frame"):
        return GasDamping, Bending
    return shocks, SpeedScaling if shocks.is_gentle and equation.positive else Positivity
