"""One accepted step on all ranks: choosing it, and redoing it if need be."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pbp.errors import InputError, PbpError, RunError
from pbp.method.decomposition import Rates, limiting_rate
from pbp.method.integrators import Integrator
from pbp.method.step_rules import NO_SOURCE, SourceRates
from pbp.solver.component import Callback, Notices
from pbp.solver.diagnostics.diagnosis import Fault, describe_fault, failure, faulty_cell
from pbp.solver.stepping.attempt import Attempts, Plan, Setback
from pbp.solver.stepping.clock import Clock, StepsLeft
from pbp.solver.stepping.stages import Stages
from pbp.solver.stepping.step_size import StepChoice, StepRates
from pbp.solver.storage.workspace import INADMISSIBLE_INFLOW
from pbp.solver.subdomain import Subdomain

_MOST_HALVINGS = 40
_MOST_SOURCE_HALVINGS = 20  # these only find the time at which a source cannot go on
_STALE_NODES = 1.1  # limiting anew pays once the nodes shorten the step by this factor
_RELAXED_SPEEDUP = 1.05  # a step is redone if a stiff source's first half speeds waves up by more
_ROUND_OFF = 1e-6
_HARMLESS_REACH = 0.05  # of a cell, by waves where there were none


class Step(NamedTuple):
    number: int
    time: float  # that it has reached
    size: float
    extrema: list[float]  # over its stages: the negated minima, then the maxima


class _Rejection(NamedTuple):
    obstacle: str  # of a source
    was_inadmissible: bool  # on any rank
    fault: Fault | None  # on this one


class Stepper:
    """Every method but `carry` is collective.

    The last stage of a step limits at the nodes for the latest wave speeds, and the next step
    is the longest that Theorem 1 allows for those nodes' weights and the state's own speeds.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        stages: Stages,
        integrator: Integrator,
        callbacks: Sequence[Callback],
        notices: Notices,
    ) -> None:
        self._subdomain, self._stages, self._notices = subdomain, stages, notices
        self._case, self._scheme = subdomain.problem.case, subdomain.scheme
        self._callbacks, self._checks_stages = callbacks, subdomain.scheme.flux.measures_every_stage
        self._choice = StepChoice(subdomain, integrator)
        span = self._case.time
        self._steps_left = StepsLeft(span.end, self._choice.is_fixed, span.start)
        self._splittings = [each.splitting for each in callbacks if each.splitting]
        self._attempts = Attempts(subdomain, stages, integrator, self._splittings)
        self.clock = Clock(span.start)
        self.count = self._rejected = 0
        self._allowed = math.inf
        self._node_rates: Rates = ()
        self._face_weights: tuple[float, ...] = ()
        #: A run that was begun without the checks of its sources and sides must still go on.
        self._refuses = True

    @property
    def counts(self) -> dict[str, int]:
        return {"rejected_steps": self._rejected, "stages": self._stages.count}

    def limit_first(self) -> None:
        """For a state whose speeds are not yet known."""
        self._limit_at((1.0,) * self._scheme.dim, limit_shocks=self._scheme.shocks.has_stencil)

    def limit_again(self) -> None:
        """For one that is on a new mesh."""
        self._stages.use_nodes_for(self._node_rates)
        self._stages.limit_new_mesh()
        self._limit_at(self._node_rates)

    def start(self) -> None:
        self.limit_first()
        self._limit_at(self._stages.rates())
        self._check_data()
        self._check_state(InputError)

    def carry(self) -> dict[str, Any]:
        return {
            "step": self.count,
            "time": self.clock.time,
            "time_residue": self.clock.residue,
            "node_rates": list(self._node_rates),
            "counts": self.counts,
            "refuses_unresolved_data": self._refuses,
        }

    def resume(self, carry: dict[str, Any]) -> None:
        self.count = carry["step"]
        self.clock = Clock(carry["time"], carry["time_residue"])
        self._refuses = carry.get("refuses_unresolved_data", False)
        self._rejected = carry["counts"]["rejected_steps"]
        self._stages.count = carry["counts"]["stages"]
        self._limit_at(tuple(carry["node_rates"]))
        self._check_data()

    def standstill(self) -> Step:
        """The present state, as a step of no length."""
        return Step(self.count, self.clock.time, 0.0, self._stages.extrema())

    def steps_left(self) -> float:
        """If they were all as long as the last that was allowed."""
        span = self._case.time
        count = (span.end - self.clock.time) / self._allowed
        return count if span.max_steps is None else min(count, span.max_steps - self.count)

    def likely_step(self) -> float:
        """What the state's waves and forces allow. Stale nodes may allow no step at all."""
        return self._choice.size(self._step_rates(self._renew_stale_nodes()))

    def advance(self, until: float, request: int) -> Step:
        now, always_checks = self.clock.time, self._checks_stages
        self._stages.request = request
        self._check_state(RunError)
        state = self._step_rates(self._renew_stale_nodes())
        allowed = self._allowed_step(state, until)
        reach = self._reach(state, allowed)
        size, arrival = self.clock.plan(self._choice.heeding_pulses(allowed, now), until)
        self._stages.begin_attempts()
        halvings, rejection, checks_stages = 0, None, always_checks
        while True:
            plan = Plan(now, size, arrival.time, reach)
            outcome = self._attempts.make(plan, checks_stages)
            if not isinstance(outcome, Setback):
                break
            if min(outcome.fitting, self._callbacks_limit()) < size * (1 - _ROUND_OFF):
                self._go_back()
                allowed = min(allowed, outcome.fitting, self._allowed_step(state, until))
                size, arrival = self.clock.plan(min(allowed, size), until)
                continue
            if checks_stages:
                rejection = self._reject(outcome, halvings)
                halvings += 1
                allowed = size / 2
                size, arrival = self.clock.plan(allowed, until)
                checks_stages = always_checks
            else:  # once more, to find the stage at fault
                checks_stages = True
                self._go_back()
            self._classify(size, size)
        self._subdomain.accept(self._attempts.result)
        self._node_rates, self._face_weights = outcome.node_rates, outcome.face_weights
        self.count += 1
        self.clock = arrival
        self._allowed = allowed
        if concern := self._steps_left.concern(arrival.time, allowed):
            self._notices.setdefault(
                f"step of {allowed:.0e}", f"{concern}: {self._cause(rejection)}"
            )
        return Step(self.count, arrival.time, size, outcome.extrema)

    def _check_data(self) -> None:
        """What the steps or the Gauss points would miss."""
        self._refuse(self._choice.lost_pulses(self._step_rates(self._stages.rates())), InputError)
        for callback in self._callbacks:
            self._refuse(callback.data_faults(), InputError)

    def _check_state(self, error: type[PbpError]) -> None:
        for callback in self._callbacks:
            self._refuse(callback.state_faults(self.count, self.clock.time), error)

    def _refuse(self, faults: Mapping[str, str], error: type[PbpError]) -> None:
        for kind, fault in faults.items():
            if fault and self._refuses:
                raise error(fault)
            if fault:
                self._notices.setdefault(kind, fault)

    def _step_rates(self, rates: Rates) -> StepRates:
        return StepRates(
            rates, self._face_weights, self._stages.wave_rates(), self._stages.drain_rate()
        )

    def _limit_at(self, rates: Rates, limit_shocks: bool = False) -> None:
        self._node_rates = rates
        self._face_weights = self._stages.use_nodes_for(rates)
        if not self._stages.measure(self.clock.time, limit_shocks):
            raise self._failure(register=0)

    def _failure(self, register: int) -> RunError:
        subdomain, inflow_error = self._subdomain, self._stages.inflow_error
        state = subdomain.registers[register]
        advice = next(filter(None, [callback.advice() for callback in self._callbacks]), "")
        return failure(subdomain, state, inflow_error, self.clock.time, self.count + 1, advice)

    def _limit_of_state(self) -> str:
        own = max((callback.short_step() for callback in self._callbacks), default="")
        return own or self._choice.cause(self._step_rates(self._stages.rates()))

    def _cause(self, rejection: _Rejection | None) -> str:
        """Of a short step."""
        of_waves = self._limit_of_state()
        if rejection is None:
            return of_waves
        if rejection.obstacle:
            return f"a longer one fails, as {rejection.obstacle}"
        if rejection.was_inadmissible:
            return f"after a longer one, {describe_fault(self._subdomain, rejection.fault)}"
        return f"the wave speeds grow too fast for a longer one; {of_waves}"

    def _renew_stale_nodes(self) -> Rates:
        """Returns the rates of the state that it leaves."""
        # Limiting changes the speeds again, so the last try gives every axis some weight.
        for floor in (0.0, 0.0, 1e-3):
            rates, old = self._stages.rates(), self._node_rates
            allowance = _STALE_NODES * sum(rates) / (sum(old) or math.inf)
            if limiting_rate(rates, old) <= allowance:
                return rates
            self._limit_at(tuple(max(rate, floor * max(rates)) for rate in rates))
        return self._stages.rates()

    def _allowed_step(self, state: StepRates, until: float) -> float:
        size, source = self._choice.size(state), NO_SOURCE
        if self._splittings and self.clock.can_tell(size):
            span, _ = self.clock.plan(self._choice.heeding_pulses(size, self.clock.time), until)
            source = self._classify(span, self._choice.source_horizon(state))
            size = min(self._choice.size(state, source), self._callbacks_limit())
        if self.count == 0 and self._case.time.step == "auto":
            size *= self._scheme.shocks.first_step_share(self._subdomain.parameters)
        self._choice.warn_if_too_long(size, state, source, self._notices)
        if not self.clock.can_tell(size):
            raise RunError(
                f"the step has shrunk to {size:.4g}, which is lost in the round-off of "
                f"t = {self.clock.time:.6g}: {self._limit_of_state()}"
            )
        return size

    def _callbacks_limit(self) -> float:
        return min((callback.longest_step() for callback in self._callbacks), default=math.inf)

    def _classify(self, size: float, longest: float) -> SourceRates:
        rates = [each.classify(self.clock.time, size, longest) for each in self._splittings]
        return SourceRates(*map(sum, zip(NO_SOURCE, *rates, strict=True)))

    def _reach(self, state: StepRates, allowed: float) -> float:
        if not self._splittings or self._choice.is_fixed:
            return math.inf
        planned = sum(state.wave_rates) * allowed if any(state.wave_rates) else 0.0
        return max(_RELAXED_SPEEDUP * planned, _HARMLESS_REACH)

    def _reject(self, setback: Setback, halvings: int) -> _Rejection:
        """Go back to the step's start, and fail if a shorter step is no cure."""
        fault = self._stages.peak("fault")
        obstacle = max((each.obstacle for each in self._splittings), default="")
        cell = faulty_cell(self._subdomain, self._subdomain.registers[setback.register])
        can_redo = halvings < (_MOST_SOURCE_HALVINGS if obstacle else _MOST_HALVINGS)
        has_cure = can_redo and self._case.scheme.bound_limiter
        error = None
        if fault == INADMISSIBLE_INFLOW or (fault and not has_cure):
            error = self._failure(setback.register)
        elif not can_redo:
            cause = obstacle or "the wave speeds grow without bound"
            error = RunError(f"in step {self.count + 1}, from t = {self.clock.time:.6g}, {cause}")
        self._go_back()
        if error:
            raise error
        self._rejected += 1
        return _Rejection(obstacle, bool(fault), cell)

    def _go_back(self) -> None:
        self._stages.forget_attempt()
        for splitting in reversed(self._splittings):
            splitting.undo()
        self._limit_at(self._node_rates)
