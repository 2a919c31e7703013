"""A run's solution on all ranks: starting it, advancing it, and the record of it."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.method.integrators import INTEGRATORS, Integrator
from pbp.parallel.blocks import Block, choose_ranks
from pbp.parallel.together import together
from pbp.solver import access
from pbp.solver.clock import Clock
from pbp.solver.idle_axes import find_idle_axes
from pbp.solver.ledger import Ledger
from pbp.solver.norms import error_norms
from pbp.solver.notices import Notices
from pbp.solver.projection import project_initial
from pbp.solver.stages import Stages
from pbp.solver.stepper import Step, Stepper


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
    """Every method but `slabs` and `coefficients` is collective."""

    def __init__(
        self, problem: Problem, comm: MPI.Comm, integrator: Integrator | None = None
    ) -> None:
        case, mesh = problem.case, problem.mesh
        self.problem = problem
        self.ranks = choose_ranks(mesh.cells, comm.size, case.mesh.ranks)
        self.block = Block.of(mesh.cells, self.ranks, comm.rank)
        self.integrator = integrator = integrator or INTEGRATORS[case.time.integrator]
        self.stages = Stages(problem, self.block, integrator.register_count, comm)
        self._notices = Notices()
        self._stepper = Stepper(problem, self.stages, integrator, self._notices)
        self._ledger = Ledger(problem, self.stages)
        self._extrema = [-math.inf] * 2 * len(self.stages.scheme.bounded_names)

    @property
    def time(self) -> float:
        return self._stepper.clock.time

    @property
    def step(self) -> int:
        return self._stepper.count

    @property
    def warnings(self) -> list[str]:
        """The same on all ranks. The list only grows."""
        return list(self._notices.by_kind.values())

    def start(self) -> None:
        stages, stepper = self.stages, self._stepper
        projection = project_initial(self.problem, stages.layout, stages.registers[0], stages.comm)
        for warning in projection.warnings:
            self._notices.add(warning, warning)
        stages.bounds.include_initial(projection.extremes)
        self._idle_axes = self._find_idle_axes()
        stages.prepare(self.time, self._idle_axes)
        stepper.limit_at((1.0,) * self.problem.mesh.dim, limit_shocks=True)
        stepper.limit_at(stepper.rates())
        self._settle()
        self._ledger.open(self.record.totals)

    def resume(self, read: Callable[[access.Region], NDArray], carry: dict[str, Any]) -> None:
        stages, stepper = self.stages, self._stepper
        with together(stages.comm):
            for region in self.slabs():
                if region[-1].stop > region[-1].start:
                    access.write_region(stages.layout, stages.registers[0], region, read(region))
        stepper.count, stepper.clock = carry["step"], Clock(carry["time"], carry["time_residue"])
        stepper.counts, self._extrema = dict(carry["counts"]), list(carry["extrema"])
        self._notices.by_kind.update(carry.get("warnings", {}))
        self._ledger.reopen(carry["ledger"], self.time)
        stages.bounds.data_range = list(carry["data_range"])
        # A variation that has died away makes no axis idle, as it would not have without a stop.
        idle = self._find_idle_axes()
        self._idle_axes = tuple(axis for axis in idle if axis in carry.get("idle_axes", idle))
        stages.prepare(self.time, self._idle_axes)
        stepper.limit_at(tuple(carry["node_rates"]))
        self._settle()

    def _find_idle_axes(self) -> tuple[int, ...]:
        stages = self.stages
        return find_idle_axes(
            self.problem, stages.layout, stages.work, stages.registers[0], stages.comm
        )

    def _settle(self) -> None:
        """Make a state that has been limited ready for steps."""
        splitting = self._stepper.splitting
        self.stages.let_constant_regions_sleep(
            splitting.resting_batches(self.time) if splitting else True
        )
        self._note_state(Step(0.0, self._stepper.extrema()))

    def carry(self) -> dict[str, Any]:
        """All that `resume` needs besides the coefficients."""
        return {
            "step": self.step,
            "time": self.time,
            "time_residue": self._stepper.clock.residue,
            "node_rates": list(self._stepper.node_rates),
            "idle_axes": list(self._idle_axes),
            "data_range": self.stages.bounds.data_range,
            "counts": dict(self._stepper.counts),
            "extrema": self._extrema,
            "warnings": dict(self._notices.by_kind),
            "ledger": self._ledger.carry(),
        }

    def advance(self, until: float, request: int = 0) -> StepRecord:
        """One accepted step towards `until`. The largest request of any rank is in the record."""
        self._note_state(self._stepper.advance(until, request))
        self._ledger.note_step(self.time)
        return self.record

    def _by_name(self, extrema: list[float]) -> tuple[dict[str, float], dict[str, float]]:
        names = self.stages.scheme.bounded_names
        minimum = {name: 0.0 - value for name, value in zip(names, extrema, strict=False)}
        return minimum, dict(zip(names, extrema[len(names) :], strict=True))

    def _note_state(self, step: Step) -> None:
        scheme, peaks, volume = self.stages.scheme, self.stages.peaks, self.problem.mesh.cell_volume
        scaled, troubled, *parts = self.stages.reduce_sums()
        totals = zip(scheme.names, parts, parts[scheme.variables :], strict=False)
        self._extrema = list(map(max, self._extrema, step.extrema))
        self.record = StepRecord(
            self.step,
            self.time,
            step.size,
            tuple(peaks[scheme.peaks["wave_speeds"]]),
            *self._by_name(step.extrema),
            {name: (coarse + fine) * volume for name, coarse, fine in totals},
            int(scaled),
            int(troubled),
            int(peaks[scheme.peaks.start("request")]),
        )

    def audit(self) -> None:
        """Warn, once for each, of outflow sides that feed the domain."""
        for side, warning in self._ledger.feeding_sides(self.time).items():
            self._notices.add(f"outflow {side}", warning)

    def statistics(self) -> dict[str, Any]:
        minimum, maximum = self._by_name(self._extrema)
        books = self._ledger.books(self.record.totals)
        return {**self._stepper.counts, "minimum": minimum, "maximum": maximum, **books}

    def errors(self) -> dict[str, dict[str, float]]:
        return error_norms(self.problem, self.stages, self.time)

    def slabs(self) -> Iterator[access.Region]:
        return access.slabs(self.problem.mesh, self.stages.layout)

    def coefficients(self, region: access.Region) -> NDArray:
        """A copy of a part of this rank's block, indexed [x, y, z, variable, mode]."""
        return access.read_region(self.stages.layout, self.stages.registers[0], region)
