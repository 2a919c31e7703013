"""A run's solution on all ranks: starting it, resuming it and advancing it."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from pbp.method.integrators import INTEGRATORS, Integrator
from pbp.parallel.partition import Block, FirstCuts, Partition
from pbp.parallel.together import on_first_rank, together
from pbp.solver.balance.balancer import Balancer
from pbp.solver.compilation import build_kernels
from pbp.solver.diagnostics.divergence import audit_divergence
from pbp.solver.diagnostics.integrals import Integrals
from pbp.solver.diagnostics.ledger import Ledger
from pbp.solver.diagnostics.norms import error_norms
from pbp.solver.diagnostics.notices import Notices
from pbp.solver.diagnostics.records import Records, StepRecord
from pbp.solver.initial.checks import require_sound_start
from pbp.solver.initial.projection import initial_range, project_initial
from pbp.solver.initial.remapping import remap_initial, stand_in, take_samples
from pbp.solver.initial.solenoidal import remove_initial_divergence, set_divergence_factors
from pbp.solver.initial.steady_state import SavedSolution
from pbp.solver.limiters.bounds import ScalarBounds
from pbp.solver.problem import Problem
from pbp.solver.stepping.idle_axes import find_idle_axes
from pbp.solver.stepping.stages import Stages
from pbp.solver.stepping.stepper import Stepper
from pbp.solver.storage import access
from pbp.solver.storage.subdomain import Subdomain


class Solver:
    """Call `start` or `resume` first. Every method but `slabs` and `coefficients` is collective."""

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Comm,
        integrator: Integrator | None = None,
        cuts: FirstCuts | None = None,
    ) -> None:
        self.problem = problem
        self.integrator = integrator or INTEGRATORS[problem.case.time.integrator]
        self._cuts = cuts or FirstCuts.of(problem.case.mesh, comm.size)
        registers = self.integrator.register_count
        self.subdomain = Subdomain(problem, self._cuts, registers, comm)
        self.scheme = self.subdomain.scheme
        self.bounds = ScalarBounds(self.subdomain)
        self._balancer: Balancer | None = None
        self.moves = 0
        self._seconds_worked = 0.0
        self._notices = Notices()
        self._ledger = Ledger(self.subdomain)
        self._samples: list[list[float]] = []

    @property
    def block(self) -> Block:
        return self.subdomain.layout.block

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

    def start(self, saved: SavedSolution | None = None) -> None:
        """`saved` is what initial.from names."""
        for warning in self._project() if saved is None else self._remap(saved):
            self._notices.add(warning, warning)
        self._prepare(self.problem.start, find_idle_axes(self.subdomain))
        remove_initial_divergence(self.subdomain)
        self.subdomain.survey_surroundings()
        self._stepper.start()
        self._settle()
        self._ledger.open(self.record.totals)

    def _project(self) -> list[str]:
        subdomain = self.subdomain
        on_first_rank(subdomain.comm, lambda: require_sound_start(self.problem))
        projection = project_initial(
            self.problem, subdomain.layout, subdomain.state, subdomain.comm
        )
        self.bounds.data_range = initial_range(self.problem, projection.extremes, subdomain.comm)
        return projection.warnings

    def _remap(self, saved: SavedSolution) -> list[str]:
        subdomain, comm = self.subdomain, self.subdomain.comm
        remapped = remap_initial(self.problem, saved, subdomain.layout, subdomain.state, comm)
        self.bounds.data_range = remapped.data_range
        self._samples = take_samples(subdomain, remapped.typical)
        self.problem.initial = stand_in(self.problem, self._samples)
        on_first_rank(comm, lambda: require_sound_start(self.problem))
        return [*saved.warnings, *remapped.warnings]

    def resume(self, read: Callable[[access.Region], NDArray], carry: dict[str, Any]) -> None:
        subdomain = self.subdomain
        with together(subdomain.comm):
            for region in self.slabs():
                if region[-1].stop > region[-1].start:
                    access.write_region(subdomain.layout, subdomain.state, region, read(region))
        if samples := carry.get("initial_samples"):
            self._samples, self.problem.initial = samples, stand_in(self.problem, samples)
        self._notices.by_kind.update(carry.get("warnings", {}))
        self._ledger.reopen(carry["ledger"])
        self.bounds.data_range = list(carry["data_range"])
        # A variation that has died away makes no axis idle, as it would not have without a stop.
        idle = find_idle_axes(subdomain)
        self._prepare(carry["time"], [a for a in idle if a in carry.get("idle_axes", idle)])
        subdomain.survey_surroundings(carry.get("surroundings", {}))
        self.records.resume(carry)
        self._stepper.resume(carry)
        self._settle()

    def _prepare(self, time: float, idle_axes: list[int]) -> None:
        """Check the boundary, then compile or load the kernels."""
        subdomain = self.subdomain
        with together(subdomain.comm):
            subdomain.update_boundary(time)
        self.bounds.survey_flux(subdomain.boundary.inflow_range)
        self.bounds.include_inflow(subdomain.boundary.inflow_range)
        self.scheme.live_axes = tuple(a for a in range(self.scheme.dim) if a not in idle_axes)
        set_divergence_factors(subdomain)
        kernels = build_kernels(self.scheme, subdomain.arguments, subdomain.state, subdomain.comm)
        subdomain.store_averages()
        self.stages = Stages(subdomain, kernels, self.bounds)
        has_integrals = bool(self.problem.case.output.integrals)
        self.integrals = Integrals(subdomain, kernels.cell.key) if has_integrals else None
        self.records = Records(subdomain, self.stages)
        self._stepper = Stepper(subdomain, self.stages, self.integrator, self._notices)

    def _settle(self) -> None:
        """Make a state that has been limited ready for steps."""
        self.subdomain.let_constant_regions_sleep(self._stepper.resting_batches())
        self.record = self.records.close(self._stepper.standstill())
        if self._cuts.may_move:
            counts = self.step, self.stages.count
            self._balancer = Balancer(self.subdomain, self._cuts.most_batches, *counts)

    def carry(self) -> dict[str, Any]:
        """All that `resume` needs besides the coefficients."""
        return {
            **self._stepper.carry(),
            **self.records.carry(),
            "idle_axes": [a for a in range(self.scheme.dim) if a not in self.scheme.live_axes],
            "data_range": self.bounds.data_range,
            "warnings": dict(self._notices.by_kind),
            "ledger": self._ledger.carry(),
            "surroundings": self.subdomain.surroundings.carry(),
            **({"initial_samples": self._samples} if self._samples else {}),
        }

    def advance(self, until: float, request: int = 0) -> StepRecord:
        """One accepted step towards `until`. The largest request of any rank is in the record."""
        team = self.subdomain.team
        began = perf_counter() - team.seconds_waited
        self.balance()
        self.record = self.records.close(self._stepper.advance(until, request))
        self._seconds_worked += perf_counter() - team.seconds_waited - began
        return self.record

    def pin_blocks(self) -> None:
        """One rank may ask alone. A case that asks for the balance keeps it."""
        if self._balancer and not self.problem.case.mesh.balance:
            self._balancer.is_pinned = True

    def balance(self) -> None:
        """Move the cuts, if a check is due and finds that it pays."""
        balancer = self._balancer
        if balancer is None or self.step < balancer.next_check:
            return
        if partition := balancer.check(self.step, self.stages.count, self._stepper.steps_left()):
            self.move_to(partition)

    def move_to(self, partition: Partition) -> None:
        """Between steps. The cuts along x must lie between batches, before and after."""
        constants = self.subdomain.move_to(partition)
        self.subdomain.store_averages()
        self.stages.renew_ghosts(self.time)
        self.subdomain.let_constant_regions_sleep(self._stepper.resting_batches(), constants)
        self.moves += 1

    def sharing(self) -> dict[str, Any]:
        """How evenly the ranks have worked since this solver began, and how often cells moved."""
        seconds = self.subdomain.comm.allgather(self._seconds_worked)
        imbalance = max(seconds) * len(seconds) / sum(seconds) if any(seconds) else 1.0
        return {"imbalance": imbalance, "rebalances": self.moves}

    def audit(self) -> None:
        """Warn of a divergence that has grown, or end the run."""
        error = self.records.largest_divergence_error
        audit_divergence(self.problem, self.scheme, error, self._notices)

    def statistics(self) -> dict[str, Any]:
        minimum, maximum = self.records.by_name(self.records.extrema)
        books = self._ledger.books(self.record.totals, self.record.drift)
        if self.scheme.is_solenoidal:
            final, largest = self.record.divergence_error, self.records.largest_divergence_error
            books["divergence_error"] = {"final": final, "largest": largest}
        return {**self._stepper.counts, "minimum": minimum, "maximum": maximum, **books}

    def errors(self) -> dict[str, dict[str, float]]:
        return error_norms(self.subdomain, self.time)

    def slabs(self) -> Iterator[access.Region]:
        return access.slabs(self.subdomain.layout)

    def coefficients(self, region: access.Region) -> NDArray:
        """A copy of a part of this rank's block, indexed [x, y, z, variable, mode].

        The series are the stored ones of `method.geometry`, and zero in solid cells.
        """
        layout, sites = self.subdomain.layout, self.subdomain.sites
        series = access.read_region(layout, self.subdomain.state, region)
        if self.problem.has_solid:
            series[
                access.read_region(layout, sites["is_fluid"][:, None], region)[..., 0, 0] == 0
            ] = 0
        return series
