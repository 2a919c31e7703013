"""The size of the next step, and what limits it."""

import math
from typing import NamedTuple

from pbp.mesh.cells import AXIS_NAMES
from pbp.method.decomposition import Rates
from pbp.method.integrators import Integrator
from pbp.method.step_rules import NO_SOURCE, SourceRates
from pbp.solver.component import Notices
from pbp.solver.diagnostics.diagnosis import fastest_cell
from pbp.solver.stepping.estimate import step_rule
from pbp.solver.stepping.pulses import PulseSchedule
from pbp.solver.subdomain import Subdomain

_SOURCE_HORIZON = 256  # in flux steps: a source that is harmless for so long costs 1/256 of one
_FEWEST_FORCED_STEPS = 100  # or slow waves would let a step pass over what a side or a source does
_FORCE_DOMINATES = 20  # its drain rate over the waves' rates, which a face weight makes 2 to 20


class StepRates(NamedTuple):
    """What the state at a step's start allows."""

    rates: Rates  # as Theorem 1 takes them
    face_weights: tuple[float, ...]
    wave_rates: Rates
    drain: float  # the rate at which forces could empty a cell


class StepChoice:
    def __init__(self, subdomain: Subdomain, integrator: Integrator) -> None:
        self._subdomain = subdomain
        self._problem = problem = subdomain.problem
        self._time = problem.case.time
        self._rule = step_rule(problem, subdomain.scheme, integrator)
        self._may_be_unsafe = self._time.step != "auto" or self._time.cfl > 1
        self._pulses = PulseSchedule(problem)
        self._is_driven = any(term.drives for term in subdomain.scheme.terms)
        self._longest, self._limited_by = subdomain.scheme.longest_step()
        self._longest_allowed = self._time.cfl * self._longest
        self.is_fixed = not isinstance(self._time.step, str)

    def size(self, state: StepRates, source: SourceRates = NO_SOURCE) -> float:
        if state.drain:
            source = SourceRates(source.drain + state.drain, source.decay)
        size = self._rule.choose(state.rates, state.face_weights, source, state.wave_rates)
        if self.is_fixed:
            return size
        if self._subdomain.boundary.moves or (self._is_driven and not any(state.rates)):
            size = min(size, self._time.duration / _FEWEST_FORCED_STEPS)
        return min(size, self._longest_allowed)

    def heeding_pulses(self, size: float, time: float) -> float:
        return min(size, self._pulses.longest_step(time))

    def lost_pulses(self, state: StepRates) -> dict[str, str]:
        """Data that change too often for automatic steps at these rates."""
        lost = {} if self.is_fixed else self._pulses.missed_by(self.size(state))
        return {f"pulse {key}": text for key, text in lost.items()}

    def source_horizon(self, state: StepRates) -> float:
        limit = self._rule.bound_preserving_limit(state.rates, state.face_weights)
        return _SOURCE_HORIZON * min(limit, self._time.duration)

    def warn_if_too_long(
        self, size: float, state: StepRates, source: SourceRates, notices: Notices
    ) -> None:
        """For the data, or for the scheme."""
        for key, text in self._pulses.missed_by(size).items() if self.is_fixed else ():
            notices.setdefault(f"pulse {key}", text)
        if not self._may_be_unsafe:
            return
        if size > self._longest:
            excess = f"the step {size:.4g} exceeds the limit {self._longest:.4g}"
            notices.setdefault(
                "own limit", f"{excess} that {self._limited_by} sets, so errors may grow"
            )
        kind = f"step {self._time.step} times {self._time.cfl}"
        if kind not in notices:
            rates, face_weights, wave_rates, drain = state
            source = SourceRates(source.drain + drain, source.decay)
            if warning := self._rule.warning(size, rates, face_weights, source, wave_rates):
                notices.setdefault(kind, warning)

    def cause(self, state: StepRates) -> str:
        """Collective. What makes the step as short as it is."""
        if self.is_fixed:
            return f"time.step = {self._time.step:g} sets it"
        wave_rates = state.wave_rates
        if self.size(state) == self._longest_allowed:
            return f"{self._limited_by} sets it"
        if state.drain > _FORCE_DOMINATES * sum(wave_rates):
            parts = self._subdomain.scheme.components
            force = " or ".join(part.limits_as for part in parts if part.limits_as)
            return f"a longer one could let {force} take all the internal energy of the coldest gas"
        axis = wave_rates.index(max(wave_rates))
        in_cells, width, cell = fastest_cell(self._subdomain, axis)
        speed = wave_rates[axis] * width
        where = f"in {cell}"
        if speed > in_cells and not math.isclose(speed, in_cells):
            border = "a side" + " or a seam" * bool(self._problem.levels)
            where = f"in the state beyond {border}; inside, the fastest is {in_cells:.4g}, {where}"
        cfl = f" and time.cfl = {self._time.cfl:g}" * (self._time.cfl < 1)
        return (
            f"it is limited by the cells' width {width:.4g} along {AXIS_NAMES[axis]}{cfl}, with "
            f"the wave speed {speed:.4g} {where}"
        )
