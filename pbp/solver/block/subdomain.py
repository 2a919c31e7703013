"""The owner of everything that depends on which cells a rank holds."""

import weakref

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from pbp.case.problem import Problem
from pbp.errors import InputError
from pbp.parallel.blocks import Block
from pbp.parallel.halo import Exchange, Link
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.solver.block.activity import Activity, find_activity
from pbp.solver.block.aligned import aligned_zeros
from pbp.solver.block.averages import Averages
from pbp.solver.block.layout import Layout
from pbp.solver.block.parameters import Parameters
from pbp.solver.block.tables import batch_table, face_table
from pbp.solver.block.workspace import Workspace
from pbp.solver.boundaries.ghost_averages import GhostAverages
from pbp.solver.boundaries.patches import Boundary
from pbp.solver.diagnostics.tallies import Tallies
from pbp.solver.scheme import Scheme
from pbp.solver.sources.cells import SourceCells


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


class Subdomain:
    def __init__(self, problem: Problem, block: Block, register_count: int, comm: MPI.Comm) -> None:
        """Collective."""
        _require_one_width(comm)
        self.problem = problem
        self.comm = comm.Dup()  # so that no message of the caller's can match a halo's
        self.scheme = Scheme(problem)
        self.parameters = Parameters(problem, self.scheme)
        self.tallies = Tallies.of(self.scheme)
        with together(self.comm):
            self.layout = Layout(self.scheme, block)
            self.boundary = Boundary(problem, self.layout)
            self.work = self._new_workspace()
            self.registers = [self.layout.new_state() for _ in range(register_count)]
        self.ghost_averages = GhostAverages(
            problem, self.layout, self.work.averages.values, self.boundary, self.comm
        )
        self.traces = Exchange(self.comm, self._trace_links())
        weakref.finalize(self, _release, self.comm, [self.traces, *self.ghost_averages.exchanges])

    @property
    def state(self) -> NDArray:
        """The register that a step starts from, and that no stage writes."""
        return self.registers[0]

    def accept(self, register: int) -> None:
        """Make a register's content the state."""
        self.registers[0], self.registers[register] = self.registers[register], self.registers[0]

    def _new_workspace(self) -> Workspace:
        layout = self.layout
        return Workspace(
            batches=batch_table(layout),
            face_batches=face_table(layout, self.problem.periodic),
            batch_strides=np.array(layout.strides),
            face_fluxes=aligned_zeros(sum(layout.ring_sizes), layout.flux_size),
            traces=aligned_zeros(2 * layout.face_batch_count * layout.trace_size),
            parameters=self.parameters.values,
            activity=Activity.of(layout),
            averages=Averages.of(layout),
            patches=self.boundary.values,
            sources=SourceCells.of(layout),
            tallies=self.tallies,
        )

    def _trace_links(self) -> list[Link]:
        layout, traces, links = self.layout, self.work.traces, []
        for side in range(2 * self.scheme.dim):
            rank = layout.block.neighbour(*divmod(side, 2), self.problem.periodic[side // 2])
            if rank is not None and rank != self.comm.rank:
                ranges = layout.send_range(side), layout.ghost_range(side)
                links.append(Link(side, rank, traces[ranges[0]], traces[ranges[1]]))
        return links

    def store_averages(self) -> None:
        depth = self.scheme.depth
        padded = self.work.averages.values.reshape(-1, *self.layout.average_shape[::-1])
        inner = padded[:, *(slice(depth, n - depth) for n in padded.shape[1:])]
        for variable, averages in enumerate(inner):
            averages[...] = self.state[:, variable, 0].reshape(averages.shape)

    def let_constant_regions_sleep(self, may_rest: ArrayLike) -> None:
        """A sleeping batch is never written, so every register must hold its state."""
        levels = find_activity(self.layout, self.work.batches, self.state, may_rest)
        self.work.activity.levels[:] = levels
        for register in self.registers[1:]:
            register[...] = self.state
