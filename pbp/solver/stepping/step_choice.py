"""The size of the next step, and what limits it."""

import math

from pbp.mesh.cells import AXIS_NAMES
from pbp.method.decomposition import Rates
from pbp.method.integrators import Integrator
from pbp.method.step_rules import NO_SOURCE, SourceRates
from pbp.solver.diagnostics.diagnosis import fastest_cell
from pbp.solver.diagnostics.notices import Notices
from pbp.solver.stepping.estimate import step_rule
from pbp.solver.stepping.pace import Pace
from pbp.solver.stepping.pulses import PulseSchedule
from pbp.solver.storage.subdomain import Subdomain

_SOURCE_HORIZON = 256  # in flux steps: a source that is harmless for so long costs 1/256 of one
_FEWEST_FORCED_STEPS = 100  # or slow waves would let a step pass over what a side or a source does
_FORCE_DOMINATES = 20  # its drain rate over the waves' rates, which a face weight makes 2 to 20


class StepChoice:
    def __init__(self, subdomain: Subdomain, integrator: Integrator) -> None:
        self._subdomain = subdomain
        self._problem = problem = subdomain.problem
        self._time = problem.case.time
        self._rule = step_rule(problem, integrator)
        self._may_be_unsafe = self._time.step != "auto" or self._time.cfl > 1
        self._pulses = PulseSchedule(problem)
        self.is_fixed = not isinstance(self._time.step, str)

    def size(self, pace: Pace, source: SourceRates = NO_SOURCE) -> float:
        if pace.drain:
            source = SourceRates(source.drain + pace.drain, source.decay)
        size = self._rule.choose(pace.rates, pace.face_weights, source, pace.wave_rates)
        may_miss_something = self._subdomain.boundary.moves or (
            (self._problem.source or self._problem.gravity) and not any(pace.rates)
        )
        if may_miss_something and not self.is_fixed:
            return min(size, self._time.duration / _FEWEST_FORCED_STEPS)
        return size

    def heeding_pulses(self, size: float, time: float) -> float:
        return min(size, self._pulses.longest_step(time))

    def lost_pulses(self, pace: Pace) -> dict[str, str]:
        """Data that change too often for automatic steps at this pace."""
        lost = {} if self.is_fixed else self._pulses.missed_by(self.size(pace))
        return {f"pulse {key}": text for key, text in lost.items()}

    def source_horizon(self, pace: Pace) -> float:
        limit = self._rule.bound_preserving_limit(pace.rates, pace.face_weights)
        return _SOURCE_HORIZON * min(limit, self._time.duration)

    def warn_if_too_long(
        self, size: float, pace: Pace, source: SourceRates, notices: Notices
    ) -> None:
        """For the data, or for the scheme."""
        for key, text in self._pulses.missed_by(size).items() if self.is_fixed else ():
            notices.add(f"pulse {key}", text)
        if not self._may_be_unsafe:
            return
        kind = f"step {self._time.step} times {self._time.cfl}"
        if kind not in notices:
            rates, face_weights, wave_rates, drain = pace
            source = SourceRates(source.drain + drain, source.decay)
            if warning := self._rule.warning(size, rates, face_weights, source, wave_rates):
                notices.add(kind, warning)

    def cause(self, wave_rates: Rates, drain: float) -> str:
        """Collective. What makes the step as short as it is."""
        if self.is_fixed:
            return f"time.step = {self._time.step:g} sets it"
        if drain > _FORCE_DOMINATES * sum(wave_rates):
            force = "gravity" if self._problem.gravity else "the radial expansion"
            return f"a longer one could let {force} take all the internal energy of the coldest gas"
        axis = wave_rates.index(max(wave_rates))
        width = self._problem.mesh.spacing[axis]
        in_cells, cell = fastest_cell(self._subdomain, axis)
        speed = wave_rates[axis] * width
        where = f"in {cell}"
        if speed > in_cells and not math.isclose(speed, in_cells):
            where = f"in the state beyond a side; inside, the fastest is {in_cells:.4g}, {where}"
        cfl = f" and time.cfl = {self._time.cfl:g}" * (self._time.cfl < 1)
        return (
            f"it is limited by the cells' width {width:.4g} along {AXIS_NAMES[axis]}{cfl}, with "
            f"the wave speed {speed:.4g} {where}"
        )
