"""One try at a step of a given size: its stages, between the halves of any splittings."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pbp.method.decomposition import Rates
from pbp.method.integrators import Integrator
from pbp.solver.component import Splitting
from pbp.solver.dg.residual import StageWeights
from pbp.solver.stepping.kernels import ENDS_STEP, MEASURES
from pbp.solver.stepping.stages import Stages
from pbp.solver.subdomain import Subdomain

_FORCED_SPEEDUP = 2.0  # a step is redone if a side or a source raises the wave speeds by more
_NODE_NOISE = 1.2  # by which a change like a stage's may speed up a few nodes in thin gas


class Plan(NamedTuple):
    start: float
    size: float
    end: float
    reach: float  # how many cells the waves may cross, once a stiff source has acted


class Success(NamedTuple):
    extrema: list[float]  # over the stages: the negated minima, then the maxima
    node_rates: Rates  # for which the result was limited
    face_weights: tuple[float, ...]


class Setback(NamedTuple):
    register: int  # that was written last
    fitting: float = math.inf  # the size of a step that would do, if nothing has gone wrong


class Attempts:
    """Every method is collective."""

    def __init__(
        self,
        subdomain: Subdomain,
        stages: Stages,
        integrator: Integrator,
        splittings: Sequence[Splitting],
    ) -> None:
        self._stages, self._splittings = stages, splittings
        self._subdomain, self._boundary_moves = subdomain, subdomain.boundary.moves
        self._has_face_speeds = subdomain.scheme.flux.has_face_speeds
        self._is_forced = self._boundary_moves or any(s.feeds_flow for s in splittings)
        *self._leading, self._last = [
            (stage, StageWeights.of(stage, share), fraction)
            for stage, share, fraction in integrator.schedule
        ]
        #: The register that a success leaves its result in.
        self.result = integrator.stages[-1].target

    def make(self, plan: Plan, checks_stages: bool) -> Success | Setback:
        for splitting in self._splittings:
            if setback := self._relax_before(splitting, plan):
                return setback
        stages = self._stages
        start, size, end, _ = plan
        fastest = math.inf
        if self._is_forced:
            fastest = max(sum(stages.wave_rates()), 1 / size) * _FORCED_SPEEDUP
        extrema, node_rates = [], stages.rates()
        time, task = start, MEASURES * checks_stages
        times = [
            end if fraction == 1 else start + fraction * size for *_, fraction in self._leading
        ]
        if self._boundary_moves:
            self._subdomain.boundary.expect(start, [*times, end])
        for (stage, weights, _), reached in zip(self._leading, times, strict=True):
            stages.run(stage, weights, size, time, reached, task)
            time = reached
            if checks_stages:
                if not self._is_sound(stage.target, fastest, starts_a_step=False):
                    return Setback(stage.target)
                extrema.append(stages.extrema())
        if not self._has_face_speeds:
            node_rates = stages.rates()
        face_weights = stages.use_nodes_for(node_rates)
        stage, weights, _ = self._last
        stages.run(stage, weights, size, time, end, ENDS_STEP | MEASURES)
        if not self._is_sound(self.result, fastest, starts_a_step=True):
            return Setback(self.result)
        extrema.append(stages.extrema())
        for splitting in reversed(self._splittings):
            if splitting.relax(self.result, plan.end, plan.size, True):
                is_sound = self._is_sound_after_relaxing(splitting, self.result, plan.end)
                if not is_sound or sum(stages.wave_rates()) > fastest:
                    return Setback(self.result)
                extrema = [stages.extrema()]  # the stages were short of their source
        overall = list(map(max, *extrema)) if len(extrema) > 1 else extrema[0]
        return Success(overall, node_rates, face_weights)

    def _is_sound(self, register: int, fastest: float, starts_a_step: bool) -> bool:
        if not self._stages.gather_peaks(register, starts_a_step):
            return False
        return not (self._is_forced and sum(self._stages.wave_rates()) > fastest)

    def _relax_before(self, splitting: Splitting, plan: Plan) -> Setback | None:
        """Nothing if the stages can start from what the stiff cells' first half step leaves."""
        if not splitting.has_stiff_cells:
            return None
        if not splitting.relax(0, plan.start, plan.size, is_after=False):
            return None
        if not self._is_sound_after_relaxing(splitting, 0, plan.start):
            return Setback(0)
        crossed = sum(self._stages.wave_rates()) * plan.size
        if crossed <= plan.reach * (_NODE_NOISE if splitting.is_like_a_stage else 1.0):
            return None
        return Setback(0, math.inf if splitting.feeds_flow else plan.size * plan.reach / crossed)

    def _is_sound_after_relaxing(self, splitting: Splitting, register: int, time: float) -> bool:
        if splitting.obstacle:
            return False
        return self._stages.measure(time, register=register, holds=not splitting.is_like_a_stage)
