"""The recipe of a Runge–Kutta stage."""

import numpy as np
from mpi4py import MPI

from pbp.errors import InputError
from pbp.method.decomposition import Rates
from pbp.method.integrators import Stage
from pbp.parallel.halo import as_buffer
from pbp.solver.compilation import Kernels
from pbp.solver.diagnostics.tallies import INADMISSIBLE_INFLOW
from pbp.solver.limiters.bounds import ScalarBounds
from pbp.solver.limiters.films import DRY_SHARE
from pbp.solver.limiters.fronts import vacuum_depth
from pbp.solver.stepping.sweep import BOUNDARY_MOVES, INNER, MEASURES, RIM
from pbp.solver.stepping.update import StageWeights
from pbp.solver.storage.subdomain import Subdomain


class Stages:
    """After `gather_peaks` or `measure`, ghost traces and `peaks` belong to the newest state."""

    def __init__(self, subdomain: Subdomain, kernels: Kernels, bounds: ScalarBounds) -> None:
        self.kernels = kernels
        self.sweep = kernels.sweep
        self.limit_and_pack = kernels.limit_and_pack
        self.find_face_speeds = kernels.find_face_speeds
        #: What this rank wishes of the run. The largest wish of any rank is among the peaks.
        self.request = 0
        self.count = 0
        self.peaks: list[float] = []
        self.inflow_error: InputError | None = None
        self._subdomain, self._bounds = subdomain, bounds
        self._scheme, self._tallies = subdomain.scheme, subdomain.tallies
        self._parameters = subdomain.parameters
        self._boundary_moves = subdomain.boundary.moves
        self._has_stencil = self._scheme.depth > 0
        self._peak_message = as_buffer(self._tallies.peaks)

    def peak(self, name: str) -> float:
        return self.peaks[self._scheme.peaks.start(name)]

    def use_nodes_for(self, rates: Rates) -> tuple[float, ...]:
        """Limit at the decomposition's nodes for these rates. Returns its face weights."""
        face_weights, rows = self._scheme.nodes.at(rates)
        self._parameters.node_rows[...] = rows
        return face_weights

    def run(
        self, stage: Stage, weights: StageWeights, size: float, start: float, end: float, task: int
    ) -> None:
        """One stage, between two times. Its traces are still on their way when it returns.

        `task` may say that it ENDS_STEP and that it MEASURES, and then `gather_peaks` must follow.
        """
        subdomain = self._subdomain
        if self._boundary_moves:
            self._move_boundary(end)
            task |= BOUNDARY_MOVES
        u, work, traces = subdomain.registers, subdomain.arguments, subdomain.traces
        base = stage.base if stage.base_weight else stage.target  # or it would be prefetched
        registers = u[stage.source], u[base], u[stage.target], u[stage.stash or stage.target]
        if traces.is_under_way:
            self.sweep(work, registers, weights, size, start, task | INNER)
            self.await_traces()
            self.sweep(work, registers, weights, size, start, task | RIM)
        else:
            self.sweep(work, registers, weights, size, start, task | INNER | RIM)
        if self._has_stencil:
            self.exchange_averages()
        if self._has_stencil or task & MEASURES:
            self.limit_and_pack(work, u[stage.target], self._has_stencil, self.request)
        traces.start()
        self.count += 1

    def measure(self, time: float, limit_shocks: bool = False, register: int = 0) -> bool:
        """Limit a register's state at the current nodes, without a step."""
        subdomain = self._subdomain
        subdomain.work.activity.put_off_all_awake()
        if self._boundary_moves:
            self._move_boundary(time)
        # What a step has left must stay as it is.
        self._parameters["fastest_average"], self._parameters["dry_depth"] = np.inf, 0.0
        if limit_shocks:
            self.exchange_averages()
        self.limit_and_pack(
            subdomain.arguments, subdomain.registers[register], limit_shocks, self.request
        )
        subdomain.traces.start()
        return self.gather_peaks(register, starts_a_step=True)

    def renew_ghosts(self, time: float) -> None:
        """For a block that has moved. The state and its peaks are as they were."""
        subdomain = self._subdomain
        subdomain.update_boundary(time)
        self.limit_and_pack(subdomain.arguments, subdomain.state, False, 0)
        self._tallies.peaks[:] = self.peaks
        subdomain.traces.start()
        self.await_traces()

    def gather_peaks(self, register: int, starts_a_step: bool) -> bool:
        """False if this state, or one since the last call, is not admissible on some rank."""
        if starts_a_step and self._scheme.has_face_speeds:
            self.await_traces()
            self.find_face_speeds(self._subdomain.arguments, self._subdomain.registers[register])
            self.reduce_peaks()
        else:
            self.reduce_peaks()
            self.await_traces()
        if starts_a_step:
            self._set_limiter_scales()
        return not self.peak("fault")

    def _set_limiter_scales(self) -> None:
        """They follow from a step's first state alone, so a restart finds the same."""
        slots = self._scheme.peaks
        self._parameters["fastest_average"] = self.peak("fastest_average")
        if self._scheme.bends:
            least = [-peak for peak in self.peaks[slots["negated_least_averages"]]]
            greatest = self.peaks[slots["greatest_averages"]]
            self._parameters["vacuum_depth"] = vacuum_depth(self._scheme.gas.gamma, least, greatest)
        if self._scheme.follows_range:
            spread = self.peak("greatest_averages") + self.peak("negated_least_averages")
            self._parameters["range_of_averages"] = spread
        if self._scheme.is_layer:
            self._parameters["dry_depth"] = DRY_SHARE * self.peak("averages")
        if self._scheme.is_solenoidal:
            peaks = zip(
                self.peaks[slots["averages"]], self.peaks[slots["outer_states"]], strict=True
            )
            largest = [max(0.0, *pair) for pair in peaks]
            self._parameters["largest_sizes"] = self._scheme.equation.magnitudes(largest)

    def _move_boundary(self, time: float) -> None:
        try:
            self._subdomain.update_boundary(time)
        except InputError as error:  # the other ranks hear of it with the peaks
            self.inflow_error = self.inflow_error or error
        self._bounds.include_inflow(self._subdomain.boundary.inflow_range)

    def exchange_averages(self) -> None:
        self._subdomain.exchange_averages()

    def reduce_peaks(self) -> None:
        if self.inflow_error:
            self._tallies.peaks[self._scheme.peaks.start("fault")] = INADMISSIBLE_INFLOW
        self._subdomain.team.reduce(self._peak_message, MPI.MAX)
        self.peaks = self._tallies.peaks.tolist()

    def await_traces(self) -> None:
        self._subdomain.traces.wait()

    def begin_attempts(self) -> None:
        """Cells that were scaled at renewed nodes count for the step, even if it is redone."""
        self._sums_before = self._tallies.lane_sums.copy()

    def forget_attempt(self) -> None:
        self.inflow_error = None
        self._tallies.faulty_cell[0] = -1
        self._tallies.lane_sums[:] = self._sums_before
        self._tallies.lane_ledger[:] = 0.0
