"""A run's solution on all ranks: starting it, resuming it and advancing it."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.errors import NoRoomError
from pbp.mesh.tree import Tree
from pbp.method.integrators import INTEGRATORS, Integrator
from pbp.parallel.partition import Block, FirstCuts, Partition
from pbp.parallel.together import on_first_rank, together
from pbp.solver.balance.balancer import Balancer
from pbp.solver.component import Notices
from pbp.solver.diagnostics.integrals import Integrals
from pbp.solver.diagnostics.ledger import Ledger
from pbp.solver.diagnostics.norms import error_norms
from pbp.solver.initial.leaf_remapping import remap_leaves
from pbp.solver.initial.projection import initial_range, project_initial
from pbp.solver.initial.remapping import remap_initial
from pbp.solver.initial.stand_in import stand_in, take_samples
from pbp.solver.initial.steady_state import SavedLeaves
from pbp.solver.problem import Problem
from pbp.solver.refinement.adaptation import Adaptation
from pbp.solver.refinement.fixed_regions import FixedRegions
from pbp.solver.refinement.remeshing import Remesher
from pbp.solver.stepping.estimate import require_sound_start
from pbp.solver.stepping.idle_axes import find_idle_axes
from pbp.solver.stepping.records import Records, StepRecord
from pbp.solver.stepping.stages import ScalarBounds, Stages
from pbp.solver.stepping.stepper import Stepper
from pbp.solver.storage.layout import Region, in_runs, read_region, slabs, write_region
from pbp.solver.storage.room import forecast_cells
from pbp.solver.subdomain import Subdomain

_NO_ROOM = "memory"  # a warning that a restart does not keep
_FURTHER_FIRST_MESHES = 2  # after one for each level, to take back what the coarse data overdid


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
        self._balancer: Balancer | None = None
        if self._cuts.may_follow(problem.levels):
            self._balancer = Balancer(self.subdomain, self._cuts.largest_share)
        self.adaptation: Adaptation | None = None
        self._fixed = FixedRegions(self.subdomain)
        self.moves = 0
        self._seconds_worked = 0.0
        self._notices: Notices = {}
        self._ledger = Ledger(self.subdomain)
        self._samples: list[list[float]] = []
        self._hiding = np.empty(0, dtype=np.int64)  # tiles too coarse for a saved start's detail
        self._counted: tuple[Tree | None, int] = None, 0
        self._cell_steps = 0

    @property
    def block(self) -> Block:
        return self.subdomain.layout.block

    @property
    def tree(self) -> Tree:
        return self.subdomain.layout.tree

    @property
    def cell_count(self) -> int:
        """On all ranks together."""
        if self._counted[0] is not self.tree:
            self._counted = self.tree, self.tree.cell_count()
        return self._counted[1]

    @property
    def time(self) -> float:
        return self._stepper.clock.time

    @property
    def step(self) -> int:
        return self._stepper.count

    @property
    def warnings(self) -> list[str]:
        """The same on all ranks. The list only grows."""
        return list(self._notices.values())

    def start(self, saved: SavedLeaves | None = None) -> None:
        """`saved` is what initial.from names."""
        if self.problem.levels:
            self._start_on(self.tree.splitting(self._fixed.tiles()))
        warnings = self._fill(saved)
        wished: list[float] = []
        for count in range(self.problem.levels + _FURTHER_FIRST_MESHES):
            if not self.adaptation:
                break
            self._stepper.limit_first()
            tree = self.adaptation.first_tree(self.stages.named_peaks("averages"))
            if count < self.problem.levels:
                tree = tree.splitting(np.concatenate([tree.splits, self._hiding]))
            if tree == self.tree:
                break
            wished.append(self.adaptation.wished_cells())
            forecast = forecast_cells(wished, tree, self.subdomain.comm.size)
            self.problem.require_room(forecast, "the initial data")
            self._start_on(tree)
            warnings = self._fill(saved)
        for warning in warnings:
            self._notices.setdefault(warning, warning)
        self._stepper.start()
        self._settle()
        self._ledger.open(self.record.totals)

    def _start_on(self, tree: Tree) -> None:
        """With no state yet, and with as many batches on each rank if the cuts may move."""
        cuts = self._balancer.even_cuts(tree) if self._balancer else None
        if shortage := self._shortage(tree, cuts):
            raise NoRoomError(shortage)
        with together(self.subdomain.comm):
            self.subdomain.start_on(tree, cuts)

    def _shortage(self, tree: Tree, partition: Partition | None) -> str:
        """Of memory for this mesh, in words."""
        room, layout = self.problem.room, self.subdomain.layout
        cuts = partition or layout.partition
        return str(room.shortage(layout, tree, cuts, self.subdomain.comm)) if room else ""

    def _fill(self, saved: SavedLeaves | None) -> list[str]:
        """Put the initial data on the present mesh. Returns warnings."""
        data_range, warnings = self._project() if saved is None else self._remap(saved)
        self._prepare(self.problem.start, find_idle_axes(self.subdomain), data_range)
        for callback in self.callbacks:
            callback.prepare_state()
        self.subdomain.survey_surroundings()
        return warnings

    def _project(self) -> tuple[list[float], list[str]]:
        """Returns the range of a scalar law's data, and warnings."""
        subdomain = self.subdomain
        on_first_rank(subdomain.comm, lambda: require_sound_start(self.problem))
        projection = project_initial(
            self.problem, subdomain.layout, subdomain.state, subdomain.comm
        )
        return initial_range(self.problem, projection.extremes, subdomain.comm), projection.warnings

    def _remap(self, saved: SavedLeaves) -> tuple[list[float], list[str]]:
        subdomain, comm = self.subdomain, self.subdomain.comm
        given = self.problem, saved, subdomain.layout, subdomain.state, comm
        if self.problem.levels or saved.tree.levels:
            remapped, self._hiding = remap_leaves(*given)
        else:
            remapped = remap_initial(*given)
        self._samples = take_samples(subdomain, remapped.typical)
        self.problem.initial = stand_in(self.problem, self._samples)
        on_first_rank(comm, lambda: require_sound_start(self.problem))
        return remapped.data_range, [*saved.warnings, *remapped.warnings]

    def resume(self, read: Callable[[Region], NDArray], carry: dict[str, Any]) -> None:
        subdomain = self.subdomain
        with together(subdomain.comm):
            for region in self.slabs():
                if region[-1].stop > region[-1].start:
                    write_region(subdomain.layout, subdomain.state, region, read(region))
        self._go_on(carry)

    def resume_leaves(
        self, tree: Tree, read: Callable[[NDArray], NDArray], carry: dict[str, Any]
    ) -> None:
        """On a refined mesh. `read` takes the sorted keys of some cells."""
        subdomain = self.subdomain
        self._start_on(tree)
        with together(subdomain.comm):
            for keys in in_runs(subdomain.layout):
                subdomain.state[subdomain.layout.places_of(keys)] = read(keys)
        self._go_on(carry)

    def _go_on(self, carry: dict[str, Any]) -> None:
        subdomain = self.subdomain
        if samples := carry.get("initial_samples"):
            self._samples, self.problem.initial = samples, stand_in(self.problem, samples)
        self._notices.update(carry.get("warnings", {}))
        self._ledger.reopen(carry["ledger"])
        # A variation that has died away makes no axis idle, as it would not have without a stop.
        idle = find_idle_axes(subdomain)
        idle = [axis for axis in idle if axis in carry.get("idle_axes", idle)]
        self._prepare(carry["time"], idle, list(carry["data_range"]))
        subdomain.survey_surroundings(carry.get("surroundings", {}))
        self.records.extrema = list(carry["extrema"])
        for callback in self.callbacks:
            callback.resume(carry)
        if self.adaptation:
            self.adaptation.resume(carry)
        self._stepper.resume(carry)
        self._cell_steps = carry.get("cell_steps", self.step * self.cell_count)
        self._settle()

    def _prepare(self, time: float, idle_axes: list[int], data_range: list[float]) -> None:
        """Check the boundary, then compile or load the kernels."""
        subdomain = self.subdomain
        with together(subdomain.comm):
            subdomain.update_boundary(time)
        subdomain.specialise(tuple(a for a in range(self.scheme.dim) if a not in idle_axes))
        run = subdomain, self.integrator, self._notices
        self.callbacks = callbacks = [c for p in self.scheme.components if (c := p.callback(*run))]
        self.bounds = ScalarBounds(subdomain, data_range, callbacks)
        self.stages = Stages(subdomain, self.bounds)
        subdomain.store_averages()
        self.integrals = Integrals(subdomain) if self.problem.case.output.integrals else None
        self.records = Records(subdomain, self.stages, callbacks)
        self._stepper = Stepper(subdomain, self.stages, self.integrator, callbacks, self._notices)
        if self.problem.levels and not self.adaptation:
            self.adaptation, self._remesher = (
                Adaptation(
                    subdomain,
                    self._fixed,
                    lambda: [c.least_levels(self.time) for c in self.callbacks],
                ),
                Remesher(subdomain),
            )

    def _resting_batches(self) -> NDArray:
        """Those that only the flow could change."""
        resting = np.asarray(True)
        for callback in self.callbacks:
            resting = resting & np.asarray(callback.resting_batches(self.time))
        return resting

    def _settle(self) -> None:
        """Make a state that has been limited ready for steps."""
        self.subdomain.let_constant_regions_sleep(self._resting_batches())
        self.record = self.records.close(self._stepper.standstill())
        if self._balancer:
            self._balancer.begin(self.step, self.stages.count)

    def carry(self) -> dict[str, Any]:
        """All that `resume` needs besides the coefficients."""
        return {
            **self._stepper.carry(),
            **{key: value for each in self.callbacks for key, value in each.carry().items()},
            **(self.adaptation.carry() if self.adaptation else {}),
            **({"cell_steps": self._cell_steps} if self.problem.levels else {}),
            "extrema": self.records.extrema,
            "idle_axes": [a for a in range(self.scheme.dim) if a not in self.scheme.live_axes],
            "data_range": self.bounds.data_range,
            "warnings": {kind: text for kind, text in self._notices.items() if kind != _NO_ROOM},
            "ledger": self._ledger.carry(),
            "surroundings": self.subdomain.surroundings.carry(),
            **({"initial_samples": self._samples} if self._samples else {}),
        }

    def advance(self, until: float, request: int = 0) -> StepRecord:
        """One accepted step towards `until`. The largest request of any rank is in the record."""
        team = self.subdomain.team
        began = perf_counter() - team.seconds_waited
        self.adapt()
        self.balance()
        until = min(until, self._fixed.horizon)
        self.record = self.records.close(self._stepper.advance(until, request))
        self._cell_steps += self.cell_count
        if self.adaptation:
            rates = [*self.stages.wave_rates(), *(each.front_rate() for each in self.callbacks)]
            self.adaptation.note_step(self.record.step_size * max(rates))
        self._seconds_worked += perf_counter() - team.seconds_waited - began
        return self.record

    def adapt(self) -> None:
        """Change the mesh, if a look at it is due and finds the need. May raise NoRoomError."""
        if not self.adaptation:
            return
        began = perf_counter()
        before = self.adaptation.carry()
        try:
            has_moved = self._fixed.look_ahead(self.time, self._stepper.likely_step)
            if tree := self.adaptation.next_tree(has_moved, self.stages.named_peaks("averages")):
                self.refine_to(tree, self._better_cuts(is_rebuilt=True))
        except NoRoomError as error:
            self.adaptation.resume(before)  # so that a restart finds the same need
            self._notices[_NO_ROOM] = (
                f"at t = {self.time:.6g} the mesh has outgrown the memory: {error.args[0]}. Go on "
                "with --restart on more nodes, or with initial.from and fewer refinement.levels"
            )
            raise
        self.adaptation.seconds += perf_counter() - began

    def renew_mesh(self) -> None:
        """For a restart whose case asks for another one."""
        assert self.adaptation
        self.refine_to(self.adaptation.first_tree(self.stages.named_peaks("averages")))

    def refine_to(self, tree: Tree, partition: Partition | None = None) -> None:
        """Between steps. The tree is any whose levels differ by one at most on a face."""
        subdomain, shortage = self.subdomain, self._shortage(tree, partition)
        if shortage and self._balancer and self._balancer.may_move():
            partition = self._balancer.even_cuts(tree)
            shortage = self._shortage(tree, partition)
        if shortage:
            raise NoRoomError(shortage)
        self._remesher.move_to(tree, partition or subdomain.layout.partition)
        self.moves += partition is not None
        if self._balancer:
            self._balancer.note_new_mesh(self.stages.count)
        with together(subdomain.comm):
            subdomain.update_boundary(self.time)
        self.bounds.include_inflow()  # of the new faces
        self.stages.heed_trace_factors()
        self._stepper.limit_again()
        subdomain.store_averages()
        subdomain.let_constant_regions_sleep(self._resting_batches())

    def pin_blocks(self) -> None:
        """One rank may ask alone. A case that asks for the balance keeps it."""
        if self._balancer and not self.problem.case.mesh.balance:
            self._balancer.is_pinned = True

    def balance(self) -> None:
        """Move the cuts, if a check is due and finds that it pays."""
        partition = self._balancer and self._better_cuts(is_rebuilt=False)
        if partition and not self._shortage(self.tree, partition):
            self.move_to(partition)

    def _better_cuts(self, is_rebuilt: bool) -> Partition | None:
        balancer = self._balancer
        if balancer is None or not balancer.is_due(self.step, is_rebuilt):
            return None
        return balancer.check(self.step, self.stages.count, self._stepper.steps_left(), is_rebuilt)

    def move_to(self, partition: Partition) -> None:
        """Between steps. The cuts along x must lie between batches, before and after."""
        constants = self.subdomain.move_to(partition)
        self.subdomain.store_averages(constants)
        self.stages.renew_ghosts(self.time)
        self.subdomain.let_constant_regions_sleep(self._resting_batches(), constants)
        self.moves += 1

    def sharing(self) -> dict[str, Any]:
        """How evenly the ranks have worked since this solver began, and how often cells moved."""
        seconds = self.subdomain.comm.allgather(self._seconds_worked)
        imbalance = max(seconds) * len(seconds) / sum(seconds) if any(seconds) else 1.0
        return {"imbalance": imbalance, "rebalances": self.moves}

    def audit(self) -> None:
        """Warn of an error that has grown, or end the run."""
        for callback in self.callbacks:
            callback.audit()

    def statistics(self) -> dict[str, Any]:
        minimum, maximum = self.records.by_name(self.records.extrema)
        books = self._ledger.books(self.record.totals, self.record.drift)
        for callback in self.callbacks:
            books |= callback.statistics()
        mean_cells = self._cell_steps / self.step if self.step else float(self.cell_count)
        counts = {**self._stepper.counts, "mean_cells": mean_cells}
        return {**counts, "minimum": minimum, "maximum": maximum, **books}

    def errors(self) -> dict[str, dict[str, float]]:
        return error_norms(self.subdomain, self.time)

    def slabs(self) -> Iterator[Region]:
        return slabs(self.subdomain.layout)

    def coefficients(self, region: Region) -> NDArray:
        """A copy of a part of this rank's block, indexed [x, y, z, variable, mode].

        The series are the stored ones of `mesh.geometry`, and zero in solid cells.
        """
        subdomain, layout = self.subdomain, self.subdomain.layout
        series = read_region(layout, subdomain.state, region)
        if "is_fluid" in self.scheme.auxiliary:
            is_fluid = read_region(layout, subdomain.auxiliary["is_fluid"][:, None], region)
            series[is_fluid[..., 0, 0] == 0] = 0
        return series

    def leaf_coefficients(self, keys: NDArray) -> NDArray:
        """Likewise of some of this rank's cells, indexed [cell, variable, mode]."""
        subdomain = self.subdomain
        places = subdomain.layout.places_of(keys)
        series = subdomain.state[places]
        if "is_fluid" in self.scheme.auxiliary:
            series[subdomain.auxiliary["is_fluid"][places[0], 0, places[-1]] == 0] = 0
        return np.asarray(series)
