"""Time stepping on all ranks: choosing a step, taking its stages, and redoing it if need be."""

import math
from collections.abc import Callable, Iterator
from operator import truediv
from typing import Any, NamedTuple

from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.errors import RunError
from pbp.method.decomposition import Rates, limiting_rate
from pbp.method.integrators import INTEGRATORS, Integrator
from pbp.parallel.blocks import Block, choose_ranks
from pbp.parallel.together import together
from pbp.solver import access
from pbp.solver.cell.update import StageWeights
from pbp.solver.clock import Clock
from pbp.solver.diagnosis import failure
from pbp.solver.estimate import step_rule
from pbp.solver.ledger import Ledger
from pbp.solver.norms import error_norms
from pbp.solver.projection import project_initial
from pbp.solver.stages import Stages
from pbp.solver.workspace import INADMISSIBLE_INFLOW

_MOST_HALVINGS = 40
_STALE_NODES = 1.1  # limiting anew pays once the nodes shorten the step by this factor
_SOURCE_HORIZON = 256  # in flux steps: a source that is harmless for so long costs 1/256 of one
_FEWEST_FORCED_STEPS = 100  # or slow waves would let a step pass over what a side or a source does
_FORCED_SPEEDUP = 2.0  # a step is redone if those raise a wave speed by more than this allows


class StepRecord(NamedTuple):
    """The same bits on any ranks. Extrema are over the limiter's nodes in the step's stages."""

    step: int
    time: float
    step_size: float
    wave_speeds: tuple[float, ...]
    minimum: dict[str, float]
    maximum: dict[str, float]
    totals: dict[str, float]
    scaled_cells: int
    troubled_cells: int
    request: int


class Solver:
    """Every method but `slabs` and `coefficients` is collective.

    The last stage of a step limits at the nodes for the latest wave speeds, and the next step
    is the longest that Theorem 1 allows for those nodes' weights and the state's own speeds.
    """

    def __init__(
        self, problem: Problem, comm: MPI.Comm, integrator: Integrator | None = None
    ) -> None:
        case, mesh = problem.case, problem.mesh
        self.problem = problem
        self.ranks = choose_ranks(mesh.cells, comm.size, case.mesh.ranks)
        self.block = Block.of(mesh.cells, self.ranks, comm.rank)
        self.integrator = integrator = integrator or INTEGRATORS[case.time.integrator]
        self.stages = Stages(problem, self.block, integrator.register_count, comm)
        self._schedule = [
            (stage, StageWeights.of(stage, share), fraction, stage is integrator.stages[-1])
            for stage, share, fraction in integrator.schedule
        ]
        self.warnings: list[str] = []
        self.step = 0
        self._clock = Clock()
        self._ledger = Ledger(problem, self.stages)
        self._rule = step_rule(problem, integrator)
        self._may_warn_of_step = case.time.step != "auto" or case.time.cfl > 1
        self._is_forced = self.stages.boundary.moves or problem.source is not None
        self._spacing, slots = mesh.spacing, self.stages.scheme.peaks
        self._speed_slots, self._request_slot = slots["wave_speeds"], slots.start("request")
        has_face_speeds = self.stages.scheme.has_face_speeds
        self._rate_slots = slots["face_speeds" if has_face_speeds else "wave_speeds"]
        self._extrema_slots = slice(slots.start("negated_minima"), slots["maxima"].stop)
        self._extrema = [-math.inf] * 2 * len(self.stages.scheme.bounded_names)
        self._counts = {"rejected_steps": 0, "stages": 0}

    @property
    def time(self) -> float:
        return self._clock.time

    def start(self) -> None:
        stages = self.stages
        projection = project_initial(self.problem, stages.layout, stages.registers[0], stages.comm)
        self.warnings += projection.warnings
        stages.bounds.include_initial(projection.extremes)
        stages.prepare(self.time)
        self._limit_at((1.0,) * len(self._spacing), limit_shocks=True)
        self._limit_at(self._rates())
        stages.let_constant_regions_sleep()
        self._note_state(0.0, stages.peaks[self._extrema_slots])
        self._ledger.open(self.record.totals)

    def resume(self, read: Callable[[access.Region], NDArray], carry: dict[str, Any]) -> None:
        stages = self.stages
        with together(stages.comm):
            for region in self.slabs():
                if region[-1].stop > region[-1].start:
                    access.write_region(stages.layout, stages.registers[0], region, read(region))
        self.step, self._clock = carry["step"], Clock(carry["time"], carry["time_residue"])
        self._counts, self._extrema = dict(carry["counts"]), list(carry["extrema"])
        self._ledger.reopen(carry["ledger"])
        stages.bounds.data_range = list(carry["data_range"])
        stages.prepare(self.time)
        self._limit_at(tuple(carry["node_rates"]))
        stages.let_constant_regions_sleep()
        self._note_state(0.0, stages.peaks[self._extrema_slots])

    def carry(self) -> dict[str, Any]:
        """All that `resume` needs besides the coefficients."""
        return {
            "step": self.step,
            "time": self.time,
            "time_residue": self._clock.residue,
            "node_rates": list(self._node_rates),
            "data_range": self.stages.bounds.data_range,
            "counts": dict(self._counts),
            "extrema": self._extrema,
            "ledger": self._ledger.carry(),
        }

    def advance(self, until: float, request: int = 0) -> StepRecord:
        """One accepted step towards `until`. The largest request of any rank is in the record."""
        size = self._allowed_step(self._renew_stale_nodes())
        size, arrival = self._clock.plan(size, until)
        self.stages.begin_attempts()
        halvings, checks_stages = 0, self.stages.scheme.measures_every_stage
        while (extrema := self._attempt(size, arrival.time, request, checks_stages)) is None:
            if not checks_stages:  # once more, to find the stage at fault
                checks_stages = True
                self._go_back()
                continue
            self._reject(can_redo=halvings < _MOST_HALVINGS)
            size, arrival = self._clock.plan(size / 2, until)
            halvings, checks_stages = halvings + 1, self.stages.scheme.measures_every_stage
        registers, result = self.stages.registers, self.integrator.stages[-1].target
        registers[0], registers[result] = registers[result], registers[0]
        self.step, self._clock = self.step + 1, arrival
        self._note_state(size, extrema)
        return self.record

    def _rates(self) -> Rates:
        """φ_d = a_d/Δx_d for the state at the step's start, as Theorem 1 takes them."""
        return tuple(map(truediv, self.stages.peaks[self._rate_slots], self._spacing))

    def _wave_rates(self) -> Rates:
        return tuple(map(truediv, self.stages.peaks[self._speed_slots], self._spacing))

    def _limit_at(self, rates: Rates, limit_shocks: bool = False) -> None:
        stages = self.stages
        self._node_rates, self._face_weights = rates, stages.use_nodes_for(rates)
        if not stages.measure(self.time, limit_shocks and stages.scheme.depth > 0):
            raise failure(self.problem, stages, stages.registers[0], self.time, self.step + 1)

    def _renew_stale_nodes(self) -> Rates:
        """Returns the rates of the state that it leaves."""
        # Limiting changes the speeds again, so the last try gives every axis some weight.
        for floor in (0.0, 0.0, 1e-3):
            rates, old = self._rates(), self._node_rates
            allowance = _STALE_NODES * sum(rates) / (sum(old) or math.inf)
            if limiting_rate(rates, old) <= allowance:
                return rates
            self._limit_at(tuple(max(rate, floor * max(rates)) for rate in rates))
        return self._rates()

    def _allowed_step(self, rates: Rates) -> float:
        rule, weights = self._rule, self._face_weights
        source_rate, end = 0.0, self.problem.case.time.end
        if self.problem.source:
            horizon = _SOURCE_HORIZON * min(rule.bound_preserving_limit(rates, weights), end)
            source_rate = self.stages.source_rate(self.time, horizon)
        size = rule.choose(rates, weights, source_rate, self._wave_rates())
        may_miss_something = self.stages.boundary.moves or (self._is_forced and not any(rates))
        if may_miss_something and isinstance(self.problem.case.time.step, str):
            size = min(size, end / _FEWEST_FORCED_STEPS)
        if self._may_warn_of_step and (
            warning := rule.warning(size, rates, weights, source_rate, self._wave_rates())
        ):
            self.warnings.append(warning)
            self._may_warn_of_step = False
        if not self._clock.can_tell(size):
            speeds = ", ".join(f"{speed:.4g}" for speed in self.record.wave_speeds)
            cause = "; the source leaves no room for a longer one" * (source_rate > sum(rates))
            raise RunError(
                f"the step has shrunk to {size:.4g} at t = {self.time:.6g}, "
                f"with wave speeds {speeds}{cause}"
            )
        return size

    def _attempt(
        self, size: float, end: float, request: int, checks_stages: bool
    ) -> list[float] | None:
        """The extrema over the step's stages, or None if it must be redone."""
        stages, node_rates, face_weights = self.stages, self._node_rates, self._face_weights
        allowed = (
            max(sum(self._wave_rates()), 1 / size) * _FORCED_SPEEDUP if self._is_forced else 0.0
        )
        peaks, start = [], self._clock.time
        times, first_rates = (start, start), self._rates()
        for stage, weights, fraction, is_last in self._schedule:
            if is_last:
                node_rates = first_rates if stages.scheme.has_face_speeds else self._rates()
                face_weights = stages.use_nodes_for(node_rates)
            times = times[1], end if is_last or fraction == 1 else start + fraction * size
            self._counts["stages"] += 1
            measures = is_last or checks_stages
            if not stages.run(stage, weights, size, times, is_last, measures, request):
                self._faulty_state = stages.registers[stage.target]
                return None
            if measures:
                if allowed and sum(self._wave_rates()) > allowed:
                    return None
                peaks.append(stages.peaks[self._extrema_slots])
        self._node_rates, self._face_weights = node_rates, face_weights
        return list(map(max, zip(*peaks, strict=True)))

    def _reject(self, can_redo: bool) -> None:
        """Go back to the step's start, and fail if a shorter step is no cure."""
        stages, error = self.stages, None
        fault = stages.peaks[stages.scheme.peaks.start("fault")]
        has_cure = can_redo and self.problem.case.scheme.bound_limiter
        if fault == INADMISSIBLE_INFLOW or (fault and not has_cure):
            error = failure(self.problem, stages, self._faulty_state, self.time, self.step + 1)
        elif not can_redo:
            error = RunError(f"the wave speeds grow without bound at t = {self.time:.6g}")
        self._go_back()
        if error:
            raise error
        self._counts["rejected_steps"] += 1

    def _go_back(self) -> None:
        self.stages.forget_attempt()
        self._limit_at(self._node_rates)

    def _by_name(self, extrema: list[float]) -> tuple[dict[str, float], dict[str, float]]:
        names = self.stages.scheme.bounded_names
        minimum = {name: 0.0 - value for name, value in zip(names, extrema, strict=False)}
        return minimum, dict(zip(names, extrema[len(names) :], strict=True))

    def _note_state(self, size: float, extrema: list[float]) -> None:
        scheme, peaks, volume = self.stages.scheme, self.stages.peaks, self.problem.mesh.cell_volume
        scaled, troubled, *parts = self.stages.reduce_sums()
        totals = zip(scheme.names, parts, parts[scheme.variables :], strict=False)
        self._extrema = list(map(max, self._extrema, extrema))
        self.record = StepRecord(
            self.step,
            self.time,
            size,
            tuple(peaks[self._speed_slots]),
            *self._by_name(extrema),
            {name: (coarse + fine) * volume for name, coarse, fine in totals},
            int(scaled),
            int(troubled),
            int(peaks[self._request_slot]),
        )

    def statistics(self) -> dict[str, Any]:
        minimum, maximum = self._by_name(self._extrema)
        errors = self._ledger.conservation_errors(self.record.totals)
        return {
            **self._counts,
            "minimum": minimum,
            "maximum": maximum,
            "conservation_error": errors,
        }

    def errors(self) -> dict[str, dict[str, float]]:
        return error_norms(self.problem, self.stages, self.time)

    def slabs(self) -> Iterator[access.Region]:
        return access.slabs(self.problem.mesh, self.stages.layout)

    def coefficients(self, region: access.Region) -> NDArray:
        """A copy of a part of this rank's block, indexed [x, y, z, variable, mode]."""
        return access.read_region(self.stages.layout, self.stages.registers[0], region)
