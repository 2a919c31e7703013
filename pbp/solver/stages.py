"""One rank's registers, and the recipe of a stage."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from pbp.case.problem import Problem
from pbp.errors import InputError
from pbp.method.decomposition import Rates
from pbp.method.integrators import Stage
from pbp.parallel.blocks import Block
from pbp.parallel.halo import Exchange, Link, message
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.solver.activity import find_activity
from pbp.solver.boundary import Boundary
from pbp.solver.bounds import ScalarBounds
from pbp.solver.cell.damping import thin_density
from pbp.solver.cell.update import StageWeights
from pbp.solver.compilation import build_kernels
from pbp.solver.ghost_averages import GhostAverages
from pbp.solver.scheme import Scheme
from pbp.solver.workspace import ASLEEP, INADMISSIBLE_INFLOW, Layout


def _release(comm: MPI.Comm, exchanges: list[Exchange]) -> None:
    if not MPI.Is_finalized():
        for exchange in exchanges:
            exchange.free()
        comm.free()


def _require_one_width(comm: MPI.Comm) -> None:
    """Halo messages are laid out in lanes."""
    if comm.allreduce(WIDTH, MPI.MIN) != comm.allreduce(WIDTH, MPI.MAX):
        raise InputError(
            "the ranks differ in their vector width, as when only some nodes have AVX-512; "
            "set PBP_SIMD_WIDTH=4 for all of them"
        )


class Stages:
    """After `run` or `measure`, ghost traces and `peaks` belong to the state that it left."""

    def __init__(self, problem: Problem, block: Block, register_count: int, comm: MPI.Comm) -> None:
        _require_one_width(comm)
        self.comm = comm = comm.Dup()  # so that no message of the caller's can match a halo's
        self.scheme = scheme = Scheme(problem)
        with together(comm):
            self.layout = layout = Layout(scheme, block)
            self.work = work = layout.new_workspace(problem.periodic)
            self.registers = [layout.new_state() for _ in range(register_count)]
        self.bounds = ScalarBounds(problem, scheme, work, comm)
        self.peaks: list[float] = []
        self.inflow_error: InputError | None = None
        self.boundary = Boundary(problem, layout, work)
        self._ghost_averages = GhostAverages(problem, layout, work, self.boundary, comm)
        self._traces = Exchange(comm, self._trace_links(problem))
        self._fault = scheme.peaks.start("fault")
        self._peak_message, self._sum_message = message(work.peaks), message(work.sums)
        self.node_rows = work.parameters[scheme.parameters["node_rows"]].reshape(
            scheme.nodes.pattern.shape
        )
        self._set_parameters(problem)
        weakref.finalize(self, _release, comm, [self._traces, *self._ghost_averages.exchanges])

    def _trace_links(self, problem: Problem) -> list[Link]:
        layout, traces, links = self.layout, self.work.traces, []
        for side in range(2 * self.scheme.dim):
            rank = layout.block.neighbour(*divmod(side, 2), problem.periodic[side // 2])
            if rank is not None and rank != self.comm.rank:
                ranges = layout.send_range(side), layout.ghost_range(side)
                links.append(Link(side, rank, traces[ranges[0]], traces[ranges[1]]))
        return links

    def _set_parameters(self, problem: Problem) -> None:
        mesh = problem.mesh
        values: dict[str, Any] = {
            "lower": mesh.lower,
            "spacing": mesh.spacing,
            "inverse_spacing": 1 / np.array(mesh.spacing),
            "cell_count": mesh.cell_count,
            "bound_limiter": problem.case.scheme.bound_limiter,
        }
        for name, value in values.items():
            self._set(name, value)
        self.work.lane_peaks[:] = -np.inf

    def prepare(self, time: float, idle_axes: tuple[int, ...]) -> None:
        """Check the boundary, then compile or load the kernels."""
        with together(self.comm):
            self.boundary.update(time)
        self.bounds.include_inflow(self.boundary.inflow_range)
        self.scheme.live_axes = tuple(a for a in range(self.scheme.dim) if a not in idle_axes)
        self.kernels = build_kernels(self.scheme, self.work, self.registers[0], self.comm)
        self._ghost_calls: list[Callable[[], Any]] = self._ghost_averages.plan(
            self.kernels.fill_ghosts
        )
        self.store_averages()

    def store_averages(self) -> None:
        layout, depth = self.layout, self.scheme.depth
        padded = self.work.averages.reshape(-1, *layout.average_shape[::-1])
        inner = padded[:, *(slice(depth, n - depth) for n in padded.shape[1:])]
        for variable, averages in enumerate(inner):
            averages[...] = self.registers[0][:, variable, 0].reshape(averages.shape)

    def let_constant_regions_sleep(self, may_rest: ArrayLike) -> None:
        """A sleeping batch is never written, so every register must hold its state."""
        self.work.activity[:] = find_activity(self.layout, self.work, self.registers[0], may_rest)
        for register in self.registers[1:]:
            register[...] = self.registers[0]

    @property
    def limits(self) -> list[float]:
        """The bounds of a scalar law."""
        return list(self.work.parameters[self.scheme.parameters["bounds"]])

    def use_nodes_for(self, rates: Rates) -> tuple[float, ...]:
        """Limit at the decomposition's nodes for these rates. Returns its face weights."""
        face_weights, self.node_rows[...] = self.scheme.nodes.at(rates)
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
        u, has_stencil = self.registers, self.scheme.depth > 0
        base = stage.base if stage.base_weight else stage.target  # or it would be prefetched
        registers = u[stage.source], u[base], u[stage.target], u[stage.stash or stage.target]
        if self.boundary.moves:
            self._move_boundary(times[1])
        pending = self.sweep(registers, weights, step_size, times[0], is_last, measures)
        if measures or has_stencil:
            self._finish(u[stage.target], pending, has_stencil, request)
        self._traces.start()
        if measures:
            return self._gather_peaks(u[stage.target], is_last)
        self.await_traces()
        return True

    def measure(
        self, time: float, limit_shocks: bool = False, register: int = 0, request: int = 0
    ) -> bool:
        """Limit a register's state at the current nodes, without a step."""
        awake = np.flatnonzero(self.work.activity != ASLEEP)
        self.work.pending[: len(awake)] = awake
        if self.boundary.moves:
            self._move_boundary(time)
        self._set("fastest_average", np.inf)  # a state that a step has left must stay as it is
        self._finish(self.registers[register], len(awake), limit_shocks, request)
        self._traces.start()
        return self._gather_peaks(self.registers[register], starts_a_step=True)

    def _finish(self, u: np.ndarray, pending: int, limit_shocks: bool, request: int) -> None:
        if limit_shocks:
            self.exchange_averages()
        self.limit_and_pack(u, pending, limit_shocks, request)

    def _gather_peaks(self, u: np.ndarray, starts_a_step: bool) -> bool:
        if starts_a_step and self.scheme.has_face_speeds:
            self.await_traces()
            self.find_face_speeds(u)
            self.reduce_peaks()
        else:
            self.reduce_peaks()
            self.await_traces()
        if starts_a_step:
            self._set_limiter_scales()
        return not self.peaks[self._fault]

    def _set_limiter_scales(self) -> None:
        """They follow from a step's first state alone, so a restart finds the same."""
        self._set("fastest_average", self._peak("fastest_average"))
        thinnest, densest = -self._peak("negated_thinnest"), self._peak("averages")
        self._set("thin_density", thin_density(thinnest, densest))

    def _peak(self, name: str) -> float:
        return self.peaks[self.scheme.peaks.start(name)]

    def _set(self, parameter: str, value: Any) -> None:
        self.work.parameters[self.scheme.parameters[parameter]] = value

    def _move_boundary(self, time: float) -> None:
        try:
            self.boundary.update(time)
        except InputError as error:  # the other ranks hear of it with the peaks
            self.inflow_error = self.inflow_error or error
        self.bounds.include_inflow(self.boundary.inflow_range)

    def sweep(
        self,
        registers: tuple[np.ndarray, ...],
        weights: StageWeights,
        step_size: float,
        time: float,
        is_last: bool,
        measures: bool,
    ) -> int:
        cell, work = self.kernels.cell, self.work
        return self.kernels.sweep(
            cell, work, registers, weights, step_size, time, is_last, measures
        )

    def exchange_averages(self) -> None:
        for call in self._ghost_calls:
            call()

    def limit_and_pack(self, u: np.ndarray, pending: int, limit_shocks: bool, request: int) -> None:
        self.kernels.finish(self.kernels.cell, self.work, u, pending, limit_shocks, request)

    def find_face_speeds(self, u: np.ndarray) -> None:
        self.kernels.find_face_speeds(self.kernels.cell, self.work, u)

    def reduce_peaks(self) -> None:
        if self.inflow_error:
            self.work.peaks[self._fault] = INADMISSIBLE_INFLOW
        self.comm.Allreduce(MPI.IN_PLACE, self._peak_message, MPI.MAX)
        self.peaks = self.work.peaks.tolist()

    def await_traces(self) -> None:
        self._traces.wait()

    def reduce_sums(self) -> list[float]:
        """The totals of the stored averages, and the counts since the last call."""
        self.kernels.sum_up(self.kernels.cell, self.work, self.registers[0])
        self.comm.Allreduce(MPI.IN_PLACE, self._sum_message, MPI.SUM)
        return self.work.sums.tolist()

    def begin_attempts(self) -> None:
        """Cells that were scaled at renewed nodes count for the step, even if it is redone."""
        self._sums_before = self.work.lane_sums.copy()

    def forget_attempt(self) -> None:
        self.inflow_error = None
        self.work.faulty_cell[0] = -1
        self.work.lane_sums[:], self.work.lane_ledger[:] = self._sums_before, 0.0
