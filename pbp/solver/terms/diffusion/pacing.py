"""Chooses for each step whether diffusion acts within the stages, or in long steps beside them."""

import math
from typing import Any, NamedTuple

from pbp.errors import RunError
from pbp.method.integrators import Integrator
from pbp.method.step_rules import NO_SOURCE, SourceRates
from pbp.solver.component import Callback, Notices
from pbp.solver.subdomain import Subdomain
from pbp.solver.terms.diffusion.long_steps import HalfSteps
from pbp.solver.terms.diffusion.mechanisms import Mechanisms
from pbp.solver.terms.diffusion.split_error import Excess, excess
from pbp.solver.terms.diffusion.stiffness import Stiffness

# Costs, in stages with diffusion: a stage without, a super-stage, and all else in a long step.
_BARE_STAGE, _SUPER_STAGE, _OVERHEAD = 0.7, 0.5, 5.0
_WORTHWHILE = 4 / 3
# Once a step of the waves takes so many plain ones, this gain matters more than the last digits.
_STIFF_RATIO, _STIFF_GAIN = 90.0, 9.0
# Of a step times the fastest rate: what takes thousands of stages, and what takes hours.
_GREATEST_DECAY, _HOPELESS_DECAY = 2e5, 1e9
_MOST_GROWTH, _RECOVERY, _RETREAT = 3.0, 1.02, 0.45


def _recovered(step: float) -> float:
    """So that longer steps are tried again some time. It stays finite, as a snapshot keeps it."""
    return min(_RECOVERY * step, 1e300)


class _Costs(NamedTuple):
    """At the start of a step."""

    stages: int
    rate: float  # of the fastest mode
    plain_step: float
    bare_step: float  # that the waves allow

    def step_for(self, gain: float) -> float:
        """The long step that gains so much over plain ones. A half has √(rate·step) stages."""
        unit = gain * self.plain_step / self.stages
        half_slope = unit * _SUPER_STAGE * math.sqrt(self.rate)
        fixed = unit * (_BARE_STAGE * self.stages + _OVERHEAD)
        return (half_slope + math.sqrt(half_slope**2 + fixed)) ** 2

    def fitting_step(self, size: float, found: Excess, has_vacuum: bool, ratio: float) -> float:
        """After one of this size, in a run so stiff. The error goes with the square of the step."""
        fine, coarse = (
            0.9 * size / math.sqrt(each) if each > 0 else math.inf
            for each in (found.beside_mesh, found.beside_range)
        )
        if has_vacuum:  # whose front leaves no last digits to keep
            return max(fine, coarse)
        stiffness = min(ratio / _STIFF_RATIO, 1.0)
        return max(fine, min(coarse, self.step_for(_STIFF_GAIN * stiffness**4)))


class Pacing(Callback):
    """Its own `Splitting`."""

    is_like_a_stage, feeds_flow = True, False

    def __init__(
        self, subdomain: Subdomain, term: Mechanisms, integrator: Integrator, notices: Notices
    ) -> None:
        self.splitting, self.has_stiff_cells, self.obstacle = self, False, ""
        self._subdomain, self._term, self._integrator = subdomain, term, integrator
        self._stiffness, self._halves = Stiffness(subdomain, term, notices), HalfSteps(subdomain)
        self._is_fixed = not isinstance(subdomain.problem.case.time.step, str)
        #: The longest step whose splitting is expected to be accurate enough, once that is known.
        self._accurate = 0.0
        #: The longest that the limit on the faces is expected not to hold back, or 0 for any.
        self._unhindered = 0.0
        #: The most plain steps that one of the waves would have taken, so far.
        self._ratio = 0.0
        self._counts = self._earlier_counts = {"long_steps": 0, "super_stages": 0}
        self._time, self._costs = math.nan, _Costs(0, 0.0, math.inf, math.inf)

    def state_faults(self, step: int, time: float) -> dict[str, str]:
        pairs = zip(self._term.laws, self._stiffness.peaks("unfit_coefficient"), strict=True)
        for law in (law for law, is_unfit in pairs if is_unfit > 0):
            return {"coefficient": self._term.given.fault_of(law, time)}
        return {}

    def _wants_long_steps(self, size: float, rate: float) -> bool:
        drain = rate / (2 * self._integrator.ssp_coefficient)
        if not self._is_fixed:
            self._costs = _Costs(len(self._integrator.stages), rate, 1 / (1 / size + drain), size)
        if self._term.given.steps == "plain":
            return False
        if self._is_fixed:
            return min(size, self._unhindered or size) * drain > 0.5
        shortest = self._costs.step_for(_WORTHWHILE)
        if rate and size >= shortest:
            self._accurate = self._accurate or shortest
        return rate > 0 and min(size, self._accurate) >= shortest

    def classify(self, time: float, size: float, longest: float) -> SourceRates:
        rate, parameters = self._stiffness.fix_rate(), self._subdomain.parameters
        if time != self._time:
            self._earlier_counts = self._counts
        if time != self._time or self.obstacle:  # no other redo changes the kind of step
            self.has_stiff_cells = self._wants_long_steps(size, rate)
        self._counts, self._time, self.obstacle = dict(self._earlier_counts), time, ""
        self._halves.forget()
        self._stiffness.note_matter()
        parameters["diffusion_in_stages"] = not self.has_stiff_cells
        parameters["diffusion_span"] = 2 / rate if rate else 0.0
        return NO_SOURCE if self.has_stiff_cells else SourceRates(rate / 2, rate)

    def longest_step(self) -> float:
        if not self.has_stiff_cells:
            return math.inf
        if self._is_fixed:
            return self._unhindered or math.inf
        return min(self._accurate, _GREATEST_DECAY / self._costs.rate)

    def front_rate(self) -> float:
        return self._stiffness.front_rate()

    def short_step(self) -> str:
        costs = self._costs
        step = self.longest_step() if self.has_stiff_cells else costs.plain_step
        return f"it is limited by {self._stiffness.cause()}" if step < costs.bare_step / 2 else ""

    def _is_too_long(self, size: float, rate: float) -> bool:
        """The stages before a half may have made the gas far stiffer."""
        if self._is_fixed and size * rate > _HOPELESS_DECAY:
            raise RunError(
                f"time.step = {size:g} is {size * rate / 2:.1e} explicit steps of "
                f'{self._stiffness.cause()}; choose a shorter one, or "auto"'
            )
        if not self._is_fixed and size * rate > _MOST_GROWTH * _GREATEST_DECAY:
            self._accurate = max(_GREATEST_DECAY / rate, size / _MOST_GROWTH**4)
            self.obstacle = "the diffusivity grows too fast"
        return bool(self.obstacle)

    def relax(self, register: int, time: float, size: float, is_after: bool) -> bool:
        if not self.has_stiff_cells:
            self._accurate, self._unhindered = map(_recovered, (self._accurate, self._unhindered))
            return False
        first, rate = time - is_after * size / 2, self._stiffness.fix_rate()
        if self._is_too_long(size, rate):
            return True
        self._counts["super_stages"] += self._halves.take(register, first, size / 2, rate, is_after)
        self._counts["long_steps"] += is_after
        if is_after:
            found = excess(self._subdomain.scheme, self._halves.sizes(), self._term)
            vacuum = self._stiffness.holds_gas_back
            fitting = math.inf
            if not self._is_fixed:
                self._ratio = max(self._ratio, self._costs.bare_step / self._costs.plain_step)
                fitting = self._costs.fitting_step(size, found, vacuum, self._ratio)
            self._unhindered = _recovered(self._unhindered)
            if size * found.withheld > 1:
                self._unhindered = _RETREAT * size
            fitting = min(fitting, self._unhindered or math.inf)
            self._accurate = min(fitting, max(_MOST_GROWTH * size, self._accurate))
            if fitting < size / 2:
                self.obstacle = "the error of splitting off the diffusion is too large"
        return True

    def undo(self) -> None:
        self._halves.undo()

    def statistics(self) -> dict[str, Any]:
        return dict(self._counts)

    def carry(self) -> dict[str, Any]:
        steps = {"accurate_step": self._accurate, "unhindered_step": self._unhindered}
        thresholds = {"per_near_vacuum": self._stiffness.per_near_vacuum, "ratio": self._ratio}
        return {"diffusion": {**steps, **thresholds, **self._counts}}

    def resume(self, carry: dict[str, Any]) -> None:
        carried = dict(carry.get("diffusion", {}))
        self._accurate = carried.pop("accurate_step", 0.0)
        self._unhindered = carried.pop("unhindered_step", 0.0)
        self._stiffness.per_near_vacuum = carried.pop("per_near_vacuum", [0.0, 0.0])
        self._ratio = carried.pop("ratio", 0.0)
        self._counts = self._counts | carried
