"""The owner of everything that depends on which cells a rank holds."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from pbp.errors import InputError
from pbp.mesh.tree import Tree
from pbp.parallel.halo import Team
from pbp.parallel.partition import FirstCuts, Partition, in_batches
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.simd.argument_table import ArgumentTable
from pbp.solver.boundaries.ghost_averages import GhostAverages
from pbp.solver.boundaries.kinds.outflow.surroundings import Surroundings
from pbp.solver.boundaries.patches import BlockBoundary
from pbp.solver.boundaries.side_values import Side
from pbp.solver.common_kernels import load_common_kernels
from pbp.solver.compilation import Compiler
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.activity import Activity
from pbp.solver.storage.batch import ASLEEP
from pbp.solver.storage.connectivity import (
    filled_lanes,
)
from pbp.solver.storage.footprint import reserve_for
from pbp.solver.storage.kept_rows import KeptRows
from pbp.solver.storage.layout import Layout, aligned_zeros, holders
from pbp.solver.storage.linking import Links
from pbp.solver.storage.migration import Store, is_asleep, transfer, unpack
from pbp.solver.storage.trace_exchange import TraceExchange
from pbp.solver.storage.workspace import Averages, Tallies, Workspace


def _require_one_width(comm: MPI.Comm) -> None:
    """Halo messages are laid out in lanes."""
    if comm.allreduce(WIDTH, MPI.MIN) != comm.allreduce(WIDTH, MPI.MAX):
        raise InputError(
            "the ranks differ in their vector width, as when only some nodes have AVX-512; "
            "set PBP_SIMD_WIDTH=4 for all of them"
        )


def _first_parameters(problem: Problem, scheme: Scheme) -> Parameters:
    parameters, mesh = Parameters(scheme.parameters), problem.mesh
    parameters["lower"], parameters["spacing"] = mesh.lower, mesh.spacing
    parameters["inverse_spacing"] = 1 / np.array(mesh.spacing)
    parameters["cell_count"] = mesh.cell_count
    parameters["equation"] = list(scheme.numbers.values())
    return parameters


class Subdomain:
    """`parameters`, `tallies` and `surroundings` last for the run. A move replaces the rest."""

    def __init__(
        self, problem: Problem, cuts: FirstCuts, register_count: int, comm: MPI.Comm
    ) -> None:
        """Collective."""
        _require_one_width(comm)
        self.problem = problem
        self.team = Team(comm)
        self.comm = self.team.comm
        self.scheme = Scheme(problem)
        self.parameters = _first_parameters(problem, self.scheme)
        self.tallies = Tallies.of(self.scheme)
        self.surroundings = Surroundings(problem)
        self._sides = [Side(problem, side) for side in range(2 * self.scheme.dim)]
        self.kept_rows = KeptRows(problem, self.scheme)
        self._kernels = load_common_kernels(self.scheme, self.comm)
        with together(self.comm):
            first = cuts.partition()
            first = Partition(first.lower << problem.levels, first.upper << problem.levels)
            self.layout = Layout(self.scheme, first, comm.rank, problem.tree())
            size = self.layout.batch_count * self.layout.batch_size
            most = (
                min(cuts.most_batches, math.prod(in_batches(cuts.cells))) * self.layout.batch_size
            )
            if problem.levels:
                most = 0
            elif cuts.may_move:
                size = max(size, reserve_for(size, most))
            self._stores = [Store(size, most) for _ in range(register_count)]
            self.registers = [store.state_for(self.layout) for store in self._stores]
            self._build_arrays()

    @property
    def state(self) -> NDArray:
        """The register that a step starts from, and that no stage writes."""
        return self.registers[0]

    def specialise(self, live_axes: tuple[int, ...]) -> None:
        """Collective. Settle the scheme, so that its kernels can be loaded."""
        self.scheme.live_axes = live_axes
        for part in self.scheme.components:
            part.set_parameters(self.scheme, self.parameters)
        self.compiler = Compiler(self.scheme, self.comm)

    def largest_trace_factor(self) -> float:
        """Collective. The most by which the scheme scales traces up."""
        if "trace_factors" not in self.scheme.auxiliary:
            return 1.0
        factors = self.auxiliary["trace_factors"].max(axis=1)
        return self.comm.allreduce(
            float(factors.max(where=self.fluid_lanes(), initial=1.0)), MPI.MAX
        )

    def accept(self, register: int) -> None:
        """Make a register's content the state."""
        both: tuple[list[Any], ...] = self.registers, self._stores
        for each in both:
            each[0], each[register] = each[register], each[0]

    def move_to(self, partition: Partition) -> NDArray:
        """Collective. Every batch is then awake, and has no ghosts yet.

        Returns the constants of the batches that were asleep, as a `MigrationBuffer` has them.
        """
        old, constants = self.layout, self.state[:, :, 0, 0].copy()
        constants[self.work.activity.levels != ASLEEP] = np.nan
        self._release_arrays()
        self.layout = new = Layout(self.scheme, partition, old.rank, old.tree)
        routes = holders(partition, old.tree, old.keys), holders(old.partition, old.tree, new.keys)
        buffer = transfer(self.state, constants, *routes, self.team)
        constants[old.filled < WIDTH] = np.nan  # spare lanes may hold anything
        suits = all(store.suits(new) for store in self._stores)
        self._renew_registers()
        unpack(buffer, self.registers, constants if suits else constants[:0])
        self._build_arrays()
        return buffer.constants

    def start_on(self, tree: Tree, partition: Partition | None = None) -> None:
        """Give up the state, for an empty one on another mesh."""
        if self.auxiliary.faults:  # they must be those of the new mesh's own cells
            self.kept_rows = KeptRows(self.problem, self.scheme)
        self._release_arrays()
        self.layout = Layout(self.scheme, partition or self.layout.partition, self.comm.rank, tree)
        self._renew_registers()
        self._build_arrays()

    def spare_state(self, layout: Layout) -> NDArray:
        """Room for the state on another mesh, which `adopt` is to follow."""
        del self.registers[1:]
        self.registers.append(self._stores[1].state_for(layout))
        return self.registers[1]

    def adopt(
        self, made: Layout, generations: Callable[[NDArray], NDArray], partition: Partition
    ) -> None:
        """Collective. Take the spare state, and send its batches to their ranks in the partition.

        `generations` tells from a batch's key how many levels down it was made.
        """
        self.accept(1)
        self.layout = made
        if not self.team.is_alone:
            tree = made.tree
            self.layout = new = Layout(self.scheme, partition, made.rank, tree)
            origins = holders(made.partition, tree, new.keys, generations(new.keys))
            unknown = np.full(self.state.shape[:2], np.nan)
            routes = holders(partition, tree, made.keys), origins
            buffer = transfer(self.state, unknown, *routes, self.team)
            self.registers[:] = [self._stores[0].state_for(new)]
            unpack(buffer, self.registers, unknown[:0])

    def complete_mesh(self) -> None:
        """After the last `adopt`. Every batch is then awake, and has no ghosts yet."""
        self._release_arrays()
        del self.registers[1:]
        self.registers += [store.state_for(self.layout) for store in self._stores[1:]]
        self._build_arrays()

    def _renew_registers(self) -> None:
        self.registers.clear()
        self.registers += [store.state_for(self.layout) for store in self._stores]

    def _release_arrays(self) -> None:
        self.traces.free()
        self.boundary.forget_listeners()
        del self.work, self.arguments, self.boundary, self.auxiliary, self._ghost_averages
        del self.traces, self.links

    def _build_arrays(self) -> None:
        layout = self.layout
        self.links = links = Links(layout, self._kernels.find_open_faces, self._kernels.fill_tables)
        batches, faces, is_rim = links.batches, links.faces, links.is_rim
        self.boundary = BlockBoundary(self.problem, layout, links, self._sides)
        self.boundary.surround(self.surroundings)
        self.auxiliary = self.kept_rows.data_for(layout)
        batches["is_solid"] = ~self.auxiliary.is_fluid().any(axis=1)
        batch, lane = np.divmod(faces["cells"], layout.batch_size)
        self.work = Workspace(
            batches=batches,
            face_batches=faces,
            order=is_rim.argsort(kind="stable"),
            inner_count=layout.batch_count - int(np.count_nonzero(is_rim)),
            face_fluxes=aligned_zeros(links.slot_count, layout.flux_size),
            traces=aligned_zeros(2 * len(faces) * layout.trace_size),
            parameters=self.parameters.values,
            auxiliary=self.auxiliary.values,
            auxiliary_behind=batch * (self.scheme.auxiliary.size * WIDTH) + lane,
            activity=Activity.of(layout, batches, len(faces)),
            averages=Averages.of(layout),
            patches=self.boundary.values,
            tallies=self.tallies,
            own={
                name: a
                for part in self.scheme.components
                for name, a in part.arrays(layout).items()
            },
        )
        #: The workspace, as kernels take it.
        self.arguments = ArgumentTable(self.work)
        kernels = self._kernels.gather_traces, self._kernels.scatter_traces
        self.traces = TraceExchange(self.team, links, self.work.traces, *kernels)
        self._ghost_averages = None
        if self.scheme.shocks.depth:
            averages = self.work.averages.values
            self._ghost_averages = GhostAverages(
                self.problem, layout, averages, self.boundary, self.team
            )

    def survey_surroundings(self, carried: dict[str, Any] | None = None) -> None:
        """Collective. For a run that starts or resumes from the present state."""
        for side in self._sides:
            side.share_pieces(self.comm)
        self.surroundings.survey(self.layout, self.state, carried, self.comm)
        self.boundary.surround(self.surroundings)

    def update_boundary(self, time: float) -> None:
        """This may replace the workspace."""
        self.boundary.update(time)
        if self.boundary.values is not self.work.patches:
            self.work = self.work._replace(patches=self.boundary.values)
            self.arguments = ArgumentTable(self.work)

    def exchange_averages(self) -> None:
        """Collective."""
        if self._ghost_averages:
            self._ghost_averages.fill(self._kernels.fill_ghosts)

    def fluid_lanes(self) -> NDArray:
        """Which [batch, lane] hold cells that are not solid."""
        return np.asarray(filled_lanes(self.work.batches) & self.auxiliary.is_fluid())

    def awake_side_batches(self) -> int:
        """The faces of awake batches that have no link."""
        links = self.work.batches["links"][self.work.activity.levels != ASLEEP]
        return int(np.count_nonzero(links < 0))

    def store_averages(self, constants: NDArray | None = None) -> None:
        """A move's `constants` save a look at the batches that were asleep."""
        depth = self.scheme.shocks.depth
        padded = self.work.averages.values.reshape(
            self.scheme.variables, *self.layout.average_shape[::-1]
        )
        inner = padded[:, *(slice(depth, n - depth) for n in padded.shape[1:])]
        shape = (*inner.shape[1:-1], inner.shape[-1] // WIDTH)
        by_batch = np.moveaxis(inner.reshape(len(inner), *shape, WIDTH), 0, -2)
        if constants is None:
            by_batch[...] = self.state[:, :, 0].reshape(by_batch.shape)
            return
        by_batch[...] = constants.reshape(*shape, len(inner), 1)
        is_awake = ~is_asleep(constants)
        by_batch[is_awake.reshape(shape)] = self.state[is_awake, :, 0]

    def let_constant_regions_sleep(
        self, may_rest: ArrayLike, constants: NDArray | None = None
    ) -> None:
        """A sleeping batch is never written, so every register must hold its state.

        They do after a move, whose `constants` save a look at the batches that were asleep.
        """
        is_still = np.full(self.layout.batch_count, may_rest, dtype=np.int8)
        for part in self.scheme.components:
            is_still &= np.asarray(part.keeps_constants(self.auxiliary, self.state))
        if constants is None:
            constants = np.full(self.state.shape[:2], np.nan)
            for register in self.registers[1:]:
                register[...] = self.state
        work, bits = self.work, (self.state.view(np.int64), constants.view(np.int64))
        self._kernels.fall_asleep(self.links.sizes, work.activity, work.batches, *bits, is_still)
        self.traces.leave_out(work.activity.resting)
