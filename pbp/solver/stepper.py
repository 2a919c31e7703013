"""One accepted step on all ranks: choosing it, taking its stages, and redoing it if need be."""

import math
from typing import NamedTuple

from pbp.case.problem import Problem
from pbp.errors import RunError
from pbp.method.decomposition import Rates, limiting_rate
from pbp.method.integrators import Integrator
from pbp.method.step_rules import NO_SOURCE
from pbp.solver.cell.update import StageWeights
from pbp.solver.clock import Clock
from pbp.solver.diagnosis import Fault, describe_fault, failure, faulty_cell
from pbp.solver.notices import Notices
from pbp.solver.outlook import Outlook
from pbp.solver.splitting import Splitting
from pbp.solver.stages import Stages
from pbp.solver.step_choice import Pace, StepChoice
from pbp.solver.workspace import INADMISSIBLE_INFLOW

_MOST_HALVINGS = 40
_MOST_SOURCE_HALVINGS = 20  # these only find the time at which a source cannot go on
_STALE_NODES = 1.1  # limiting anew pays once the nodes shorten the step by this factor
_FORCED_SPEEDUP = 2.0  # a step is redone if a side or a source raises the wave speeds by more
_RELAXED_SPEEDUP = 1.05  # the same for a stiff source's first half, which all stages start from
_HARMLESS_REACH = 0.05  # of a cell, by waves where there were none


class Step(NamedTuple):
    size: float
    extrema: list[float]  # over its stages: the negated minima, then the maxima


class Stepper:
    """Every method is collective.

    The last stage of a step limits at the nodes for the latest wave speeds, and the next step
    is the longest that Theorem 1 allows for those nodes' weights and the state's own speeds.
    """

    def __init__(
        self, problem: Problem, stages: Stages, integrator: Integrator, notices: Notices
    ) -> None:
        self._problem, self._stages, self._notices = problem, stages, notices
        self._schedule = [
            (stage, StageWeights.of(stage, share), fraction, stage is integrator.stages[-1])
            for stage, share, fraction in integrator.schedule
        ]
        self._result = integrator.stages[-1].target
        self._choice = StepChoice(problem, stages, integrator)
        self._outlook = Outlook(problem.case.time.end, self._choice.is_fixed)
        self.splitting = Splitting(problem, stages, integrator, notices) if problem.source else None
        self._is_forced = stages.boundary.moves or problem.source is not None
        self._spacing = problem.mesh.spacing
        slots = stages.scheme.peaks
        self._speed_slots = slots["wave_speeds"]
        self._rate_slots = slots["face_speeds" if stages.scheme.has_face_speeds else "wave_speeds"]
        self._extrema_slots = slice(slots.start("negated_minima"), slots["maxima"].stop)
        self.clock, self.count = Clock(), 0
        self.counts = {"rejected_steps": 0, "stages": 0}
        self._reach = 0.0  # how many cells the waves may cross in the step under way
        self._newest = 0  # the register that was written last
        # Why the latest attempt was rejected.
        self._obstacle, self._was_inadmissible = "", False
        self._fault: Fault | None = None

    def rates(self) -> Rates:
        """φ_d = a_d/Δx_d for the state that was last measured, as Theorem 1 takes them."""
        return self._per_width(self._stages.peaks[self._rate_slots])

    def extrema(self) -> list[float]:
        return self._stages.peaks[self._extrema_slots]

    def _wave_rates(self) -> Rates:
        return self._per_width(self._stages.peaks[self._speed_slots])

    def _per_width(self, speeds: list[float]) -> Rates:
        live = self._stages.scheme.live_axes
        return tuple([speeds[d] / dx if d in live else 0.0 for d, dx in enumerate(self._spacing)])

    def limit_at(self, rates: Rates, limit_shocks: bool = False) -> None:
        stages = self._stages
        self.node_rates, self._face_weights = rates, stages.use_nodes_for(rates)
        if not stages.measure(self.clock.time, limit_shocks and stages.scheme.depth > 0):
            raise failure(
                self._problem, stages, stages.registers[0], self.clock.time, self.count + 1
            )

    def advance(self, until: float, request: int) -> Step:
        stages = self._stages
        rates = self._renew_stale_nodes()
        pace = Pace(rates, self._face_weights, self._wave_rates())
        allowed = self._allowed_step(pace, until)
        self._reach = sum(pace.wave_rates) * allowed if any(pace.wave_rates) else 0.0
        size, arrival = self.clock.plan(
            self._choice.heeding_pulses(allowed, self.clock.time), until
        )
        stages.begin_attempts()
        halvings, checks_stages = 0, stages.scheme.measures_every_stage
        while (extrema := self._attempt(size, arrival.time, request, checks_stages)) is None:
            if checks_stages:
                self._reject(halvings)
                allowed, halvings = size / 2, halvings + 1
                size, arrival = self.clock.plan(allowed, until)
                checks_stages = stages.scheme.measures_every_stage
            else:  # once more, to find the stage at fault
                checks_stages = True
                self._go_back()
            if self.splitting:
                self.splitting.classify(self.clock.time, size, size)
        registers = stages.registers
        registers[0], registers[self._result] = registers[self._result], registers[0]
        self.count, self.clock = self.count + 1, arrival
        if concern := self._outlook.concern(arrival.time, allowed):
            self._notices.add(f"step of {allowed:.0e}", f"{concern}: {self._cause(halvings)}")
        return Step(size, extrema)

    def _cause(self, halvings: int) -> str:
        """Of a short step."""
        of_waves = self._choice.cause(self._wave_rates())
        if not halvings:
            return of_waves
        if self._obstacle:
            return f"a longer one fails, as {self._obstacle}"
        if self._was_inadmissible:
            return f"after a longer one, {describe_fault(self._stages, self._fault)}"
        return f"the wave speeds grow too fast for a longer one; {of_waves}"

    def _renew_stale_nodes(self) -> Rates:
        """Returns the rates of the state that it leaves."""
        # Limiting changes the speeds again, so the last try gives every axis some weight.
        for floor in (0.0, 0.0, 1e-3):
            rates, old = self.rates(), self.node_rates
            allowance = _STALE_NODES * sum(rates) / (sum(old) or math.inf)
            if limiting_rate(rates, old) <= allowance:
                return rates
            self.limit_at(tuple(max(rate, floor * max(rates)) for rate in rates))
        return self.rates()

    def _allowed_step(self, pace: Pace, until: float) -> float:
        size, source = self._choice.size(pace), NO_SOURCE
        if self.splitting and self.clock.can_tell(size):
            span, _ = self.clock.plan(self._choice.heeding_pulses(size, self.clock.time), until)
            source = self.splitting.classify(
                self.clock.time, span, self._choice.source_horizon(pace)
            )
            size = self._choice.size(pace, source)
        self._choice.warn_if_too_long(size, pace, source, self._notices)
        if not self.clock.can_tell(size):
            raise RunError(
                f"the step has shrunk to {size:.4g}, which is lost in the round-off of "
                f"t = {self.clock.time:.6g}: {self._choice.cause(pace.wave_rates)}"
            )
        return size

    def _attempt(
        self, size: float, end: float, request: int, checks_stages: bool
    ) -> list[float] | None:
        """The extrema over the step's stages, or None if it must be redone."""
        stages = self._stages
        node_rates, face_weights = self.node_rates, self._face_weights
        if not self._relax_before(size):
            return None
        fastest = max(sum(self._wave_rates()), 1 / size) * _FORCED_SPEEDUP
        peaks, start = [], self.clock.time
        times, first_rates = (start, start), self.rates()
        for stage, weights, fraction, is_last in self._schedule:
            if is_last:
                node_rates = first_rates if stages.scheme.has_face_speeds else self.rates()
                face_weights = stages.use_nodes_for(node_rates)
            times = times[1], end if is_last or fraction == 1 else start + fraction * size
            self.counts["stages"] += 1
            measures = is_last or checks_stages
            self._newest = stage.target
            if not stages.run(stage, weights, size, times, is_last, measures, request):
                return None
            if measures:
                if self._is_forced and sum(self._wave_rates()) > fastest:
                    return None
                peaks.append(self.extrema())
        if self.splitting and self.splitting.relax(self._result, end, size, is_after=True):
            if not self._is_sound_after_relaxing(end, request) or sum(self._wave_rates()) > fastest:
                return None
            peaks = [self.extrema()]  # the stages were short of their source
        self.node_rates, self._face_weights = node_rates, face_weights
        return list(map(max, zip(*peaks, strict=True)))

    def _relax_before(self, size: float) -> bool:
        """Whether the stages can start from what the stiff cells' first half step leaves."""
        splitting, start = self.splitting, self.clock.time
        self._newest = 0
        if not (splitting and splitting.has_stiff_cells):
            return True
        if not splitting.relax(0, start, size, is_after=False):
            return True
        if not self._is_sound_after_relaxing(start, request=0):
            return False
        allowed = max(_RELAXED_SPEEDUP * self._reach, _HARMLESS_REACH)
        return self._choice.is_fixed or sum(self._wave_rates()) * size <= allowed

    def _is_sound_after_relaxing(self, time: float, request: int) -> bool:
        if self.splitting and self.splitting.obstacle:
            return False
        return self._stages.measure(time, register=self._newest, request=request)

    def _reject(self, halvings: int) -> None:
        """Go back to the step's start, and fail if a shorter step is no cure."""
        problem, stages, time, error = self._problem, self._stages, self.clock.time, None
        fault, state = (
            stages.peaks[stages.scheme.peaks.start("fault")],
            stages.registers[self._newest],
        )
        self._obstacle = self.splitting.obstacle if self.splitting else ""
        self._was_inadmissible, self._fault = bool(fault), faulty_cell(problem, stages, state)
        can_redo = halvings < (_MOST_SOURCE_HALVINGS if self._obstacle else _MOST_HALVINGS)
        has_cure = can_redo and problem.case.scheme.bound_limiter
        if fault == INADMISSIBLE_INFLOW or (fault and not has_cure):
            error = failure(problem, stages, state, time, self.count + 1)
        elif not can_redo:
            cause = self._obstacle or "the wave speeds grow without bound"
            error = RunError(f"in step {self.count + 1}, from t = {time:.6g}, {cause}")
        self._go_back()
        if error:
            raise error
        self.counts["rejected_steps"] += 1

    def _go_back(self) -> None:
        self._stages.forget_attempt()
        if self.splitting:
            self.splitting.undo()
        self.limit_at(self.node_rates)
