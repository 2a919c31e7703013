"""The recipe of a Runge–Kutta stage."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.method.decomposition import Rates
from pbp.method.integrators import Stage
from pbp.parallel.halo import message
from pbp.solver.block.activity import ASLEEP
from pbp.solver.block.subdomain import Subdomain
from pbp.solver.compilation import Kernels
from pbp.solver.diagnostics.tallies import INADMISSIBLE_INFLOW
from pbp.solver.limiters.bounds import ScalarBounds
from pbp.solver.limiters.damping import thin_density
from pbp.solver.stepping.update import StageWeights


class Stages:
    """After `run` or `measure`, ghost traces and `peaks` belong to the state that it left."""

    def __init__(self, subdomain: Subdomain, kernels: Kernels, bounds: ScalarBounds) -> None:
        self.kernels = kernels
        self.peaks: list[float] = []
        self.inflow_error: InputError | None = None
        self._subdomain, self._bounds = subdomain, bounds
        self._scheme, self._tallies = subdomain.scheme, subdomain.tallies
        self._parameters = subdomain.parameters
        self._peak_message = message(self._tallies.peaks)

    def peak(self, name: str) -> float:
        return self.peaks[self._scheme.peaks.start(name)]

    def use_nodes_for(self, rates: Rates) -> tuple[float, ...]:
        """Limit at the decomposition's nodes for these rates. Returns its face weights."""
        face_weights, rows = self._scheme.nodes.at(rates)
        self._parameters.node_rows[...] = rows
        return face_weights

    def run(
        self,
        stage: Stage,
        weights: StageWeights,
        step_size: float,
        times: tuple[float, float],
        is_last: bool,
        measures: bool,
        request: int,
    ) -> bool:
        """One stage, from the first time to the second. False if its result is not admissible.

        A stage that does not measure makes no allreduce: the next that does reports its faults.
        """
        result, has_stencil = self._subdomain.registers[stage.target], self._scheme.depth > 0
        self._move_boundary(times[1])
        pending = self.sweep(stage, weights, step_size, times[0], is_last, measures)
        if has_stencil:
            self.exchange_averages()
        if measures or has_stencil:
            self.limit_and_pack(result, pending, has_stencil, request)
        self._subdomain.traces.start()
        if measures:
            return self._gather_peaks(result, is_last)
        self.await_traces()
        return True

    def measure(
        self, time: float, limit_shocks: bool = False, register: int = 0, request: int = 0
    ) -> bool:
        """Limit a register's state at the current nodes, without a step."""
        state, activity = self._subdomain.registers[register], self._subdomain.work.activity
        awake = np.flatnonzero(activity.levels != ASLEEP)
        activity.pending[: len(awake)] = awake
        self._move_boundary(time)
        self._parameters["fastest_average"] = np.inf  # what a step has left must stay as it is
        if limit_shocks:
            self.exchange_averages()
        self.limit_and_pack(state, len(awake), limit_shocks, request)
        self._subdomain.traces.start()
        return self._gather_peaks(state, starts_a_step=True)

    def _gather_peaks(self, u: NDArray, starts_a_step: bool) -> bool:
        if starts_a_step and self._scheme.has_face_speeds:
            self.await_traces()
            self.find_face_speeds(u)
            self.reduce_peaks()
        else:
            self.reduce_peaks()
            self.await_traces()
        if starts_a_step:
            self._set_limiter_scales()
        return not self.peak("fault")

    def _set_limiter_scales(self) -> None:
        """They follow from a step's first state alone, so a restart finds the same."""
        thinnest, densest = -self.peak("negated_thinnest"), self.peak("averages")
        self._parameters["fastest_average"] = self.peak("fastest_average")
        self._parameters["thin_density"] = thin_density(thinnest, densest)

    def _move_boundary(self, time: float) -> None:
        boundary = self._subdomain.boundary
        if not boundary.moves:
            return
        try:
            boundary.update(time)
        except InputError as error:  # the other ranks hear of it with the peaks
            self.inflow_error = self.inflow_error or error
        self._bounds.include_inflow(boundary.inflow_range)

    def sweep(
        self,
        stage: Stage,
        weights: StageWeights,
        step_size: float,
        time: float,
        is_last: bool,
        measures: bool,
    ) -> int:
        u, work = self._subdomain.registers, self._subdomain.work
        base = stage.base if stage.base_weight else stage.target  # or it would be prefetched
        registers = u[stage.source], u[base], u[stage.target], u[stage.stash or stage.target]
        return self.kernels.sweep(work, registers, weights, step_size, time, is_last, measures)

    def exchange_averages(self) -> None:
        self._subdomain.ghost_averages.fill(self.kernels.fill_ghosts)

    def limit_and_pack(self, u: NDArray, pending: int, limit_shocks: bool, request: int) -> None:
        self.kernels.finish(self._subdomain.work, u, pending, limit_shocks, request)

    def find_face_speeds(self, u: NDArray) -> None:
        self.kernels.find_face_speeds(self._subdomain.work, u)

    def reduce_peaks(self) -> None:
        if self.inflow_error:
            self._tallies.peaks[self._scheme.peaks.start("fault")] = INADMISSIBLE_INFLOW
        self._subdomain.comm.Allreduce(MPI.IN_PLACE, self._peak_message, MPI.MAX)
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
