"""Running a block's stages: the kernels, the messages between them, and the peaks they leave."""

import operator
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from pbp.errors import InputError
from pbp.method.decomposition import Rates
from pbp.method.integrators import Stage
from pbp.parallel.halo import as_buffer
from pbp.solver.compilation import Kernel
from pbp.solver.component import Callback, Component
from pbp.solver.dg.residual import StageWeights
from pbp.solver.stepping.kernels import BOUNDARY_MOVES, MEASURES, build_kernels
from pbp.solver.storage.connectivity import INNER, RIM
from pbp.solver.storage.workspace import INADMISSIBLE_INFLOW
from pbp.solver.subdomain import Subdomain


class ScalarBounds:
    """Those of a scalar law: the case's own, or else the range of its data so far."""

    def __init__(
        self, subdomain: Subdomain, data_range: list[float], callbacks: Sequence[Callback]
    ) -> None:
        """The range is empty for a system."""
        self._subdomain, self.data_range, self._callbacks = subdomain, data_range, callbacks
        self.include_inflow()

    def include_inflow(self) -> None:
        """Collective. Widen the range, and hand the bounds to the kernels."""
        if not self.data_range:
            return
        subdomain, (low, high) = self._subdomain, self._subdomain.boundary.inflow_range
        extremes = np.maximum([-low, high], np.array([-1, 1]) * self.data_range)
        subdomain.team.reduce(extremes, MPI.MAX)
        lowest, highest = bounds = self.data_range = [-float(extremes[0]), float(extremes[1])]
        for callback in self._callbacks:
            bounds = callback.scalar_bounds(self.data_range, bounds)
        subdomain.parameters["bounds"] = subdomain.problem.bounds or bounds
        subdomain.parameters["data_range"] = highest - lowest


class Stages:
    """After `gather_peaks` or `measure`, ghost traces and `peaks` belong to the newest state."""

    def __init__(self, subdomain: Subdomain, bounds: ScalarBounds) -> None:
        self.kernels = kernels = build_kernels(subdomain)
        self.sweep: Kernel = kernels.sweep
        self.limit_and_pack = kernels.limit_and_pack
        self._limit_new_mesh = kernels.limit_new_mesh
        self.find_face_speeds = kernels.find_face_speeds
        #: What this rank wishes of the run. The largest wish of any rank is among the peaks.
        self.request = 0
        self.count = 0
        self.peaks: list[float] = []
        self.inflow_error: InputError | None = None
        self._subdomain, self._bounds = subdomain, bounds
        self._scheme, self._tallies = subdomain.scheme, subdomain.tallies
        self._parameters = subdomain.parameters
        # On a small mesh, looking these up anew would show in the time of a step.
        self._components, flux, slots = (
            self._scheme.components,
            self._scheme.flux,
            self._scheme.peaks,
        )
        self._starters = [p for p in self._components if type(p).start_step != Component.start_step]
        self._slots = {name: slots[name] for name in slots.sizes}
        # A global flux takes the fastest wave of any level to the finest.
        is_by_level = self._scheme.is_refined and not flux.is_global
        self._wave_slots = slots["level_speeds" if is_by_level else "wave_speeds"]
        self._rate_slots = slots["face_speeds"] if flux.has_face_speeds else self._wave_slots
        self._adds_waves = flux.has_face_speeds and flux.is_global
        self._boundary_moves = subdomain.boundary.moves
        self._has_stencil = self._scheme.shocks.has_stencil
        self._peak_message = as_buffer(self._tallies.peaks)
        self._spacing = subdomain.problem.mesh.spacing
        self.heed_trace_factors()

    def heed_trace_factors(self) -> None:
        """Collective. Those of the present mesh."""
        factor = self._subdomain.largest_trace_factor()
        self._proved_spacing = tuple(width / factor for width in self._spacing)

    def peak(self, name: str) -> float:
        return self.peaks[self._slots[name].start]

    def named_peaks(self, name: str) -> list[float]:
        return self.peaks[self._slots[name]]

    def rates(self) -> Rates:
        """φ_d = a_d/Δx_d, as Theorem 1 takes them."""
        rates = self._per_width(self.peaks[self._rate_slots], self._proved_spacing)
        return tuple(map(operator.add, rates, self.wave_rates())) if self._adds_waves else rates

    def wave_rates(self) -> Rates:
        return self._per_width(self.peaks[self._wave_slots], self._spacing)

    def _per_width(self, speeds: list[float], spacing: tuple[float, ...]) -> Rates:
        live = self._scheme.live_axes
        return tuple([speeds[d] / dx if d in live else 0.0 for d, dx in enumerate(spacing)])

    def drain_rate(self) -> float:
        return max(0.0, self.peak("drain_rate")) if "drain_rate" in self._slots else 0.0

    def extrema(self) -> list[float]:
        return self.peaks[self._slots["negated_minima"].start : self._slots["maxima"].stop]

    def use_nodes_for(self, rates: Rates) -> tuple[float, ...]:
        """Limit at the decomposition's nodes for these rates. Returns its face weights."""
        face_weights, rows = self._scheme.geometry.nodes.at(rates)
        self._parameters["node_rows"] = rows.ravel()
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

    def measure(
        self, time: float, limit_shocks: bool = False, register: int = 0, holds: bool = True
    ) -> bool:
        """Limit a register's state at the current nodes, without a step.

        If it `holds`, a state that a step has left stays as it is.
        """
        subdomain = self._subdomain
        subdomain.work.activity.put_off_all_awake()
        if self._boundary_moves:
            self._move_boundary(time)
        for part in self._components if holds else ():
            part.hold_state(self._parameters)
        if limit_shocks:
            self.exchange_averages()
        self.limit_and_pack(
            subdomain.arguments, subdomain.registers[register], limit_shocks, self.request
        )
        subdomain.traces.start()
        return self.gather_peaks(register, starts_a_step=True)

    def limit_new_mesh(self) -> None:
        """At the current nodes. `measure` must follow."""
        if self._limit_new_mesh:
            self._scheme.bounds.hold_state(self._parameters)
            self._limit_new_mesh(self._subdomain.arguments, self._subdomain.state)

    def renew_ghosts(self, time: float) -> None:
        """For a block that has moved. The state and its peaks are as they were."""
        subdomain = self._subdomain
        subdomain.update_boundary(time)
        if any(part.derives_data for part in self._components):
            self.measure(time)
            return
        self.limit_and_pack(subdomain.arguments, subdomain.state, False, 0)
        self._tallies.peaks[:] = self.peaks
        subdomain.traces.start()
        self.await_traces()

    def gather_peaks(self, register: int, starts_a_step: bool) -> bool:
        """False if this state, or one since the last call, is not admissible on some rank."""
        if starts_a_step and self.find_face_speeds:
            self.await_traces()
            self.find_face_speeds(self._subdomain.arguments, self._subdomain.registers[register])
            self.reduce_peaks()
        else:
            self.reduce_peaks()
            self.await_traces()
        if starts_a_step:
            for part in self._starters:
                part.start_step(self._scheme, self._parameters, self.named_peaks)
        return not self.peak("fault")

    def _move_boundary(self, time: float) -> None:
        try:
            self._subdomain.update_boundary(time)
        except InputError as error:  # the other ranks hear of it with the peaks
            self.inflow_error = self.inflow_error or error
        self._bounds.include_inflow()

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
