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
from pbp.solver.component import Notices
from pbp.solver.diagnostics.integrals import Integrals
from pbp.solver.diagnostics.ledger import Ledger
from pbp.solver.diagnostics.norms import error_norms
from pbp.solver.initial.leaf_remapping import remap_leaves
from pbp.solver.initial.projection import initial_range, project_initial
from pbp.solver.initial.remapping import remap_initial
from pbp.solver.initial.stand_in import stand_in, take_samples
from pbp.solver.initial.steady_state import SavedLeaves
from pbp.solver.meshing import Mesher
from pbp.solver.problem import Problem
from pbp.solver.refinement.adaptation import Adaptation
from pbp.solver.stepping.estimate import require_sound_start
from pbp.solver.stepping.idle_axes import find_idle_axes
from pbp.solver.stepping.records import Records, StepRecord
from pbp.solver.stepping.stages import ScalarBounds, Stages
from pbp.solver.stepping.stepper import Stepper
from pbp.solver.storage.layout import Region, in_runs, read_region, slabs, write_region
from pbp.solver.subdomain import Subdomain

_NO_ROOM = "memory"  # a warning that a restart does not keep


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
        self.mesher = Mesher(self.subdomain, self._cuts)
        self._seconds_worked = 0.0
        self._notices: Notices = {}
        self._ledger = Ledger(self.subdomain)
        self._samples: list[list[float]] = []
        self._counted: tuple[Tree | None, int] = None, 0
        self._cell_steps = 0

    @property
    def block(self) -> Block:
        return self.subdomain.layout.block

    @property
    def tree(self) -> Tree:
        return self.subdomain.layout.tree

    @property
    def adaptation(self) -> Adaptation | None:
        return self.mesher.adaptation

    @property
    def moves(self) -> int:
        return self.mesher.moves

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
        for _ in self.mesher.first_meshes():
            warnings = self._fill(saved)
        for warning in warnings:
            self._notices.setdefault(warning, warning)
        self._stepper.start()
        self._settle()
        self._ledger.open(self.record.totals)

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
            remapped, self.mesher.hiding = remap_leaves(*given)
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
        self.mesher.start_on(tree)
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
        self.mesher.resume(carry)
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
        self.mesher.attach(self._stepper, self.stages, self.bounds, callbacks)

    def _settle(self) -> None:
        """Make a state that has been limited ready for steps."""
        self.mesher.settle()
        self.record = self.records.close(self._stepper.standstill())

    def carry(self) -> dict[str, Any]:
        """All that `resume` needs besides the coefficients."""
        return {
            **self._stepper.carry(),
            **{key: value for each in self.callbacks for key, value in each.carry().items()},
            **self.mesher.carry(),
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
        self.prepare_step()
        until = min(until, self.mesher.horizon())
        self.record = self.records.close(self._stepper.advance(until, request))
        self._cell_steps += self.cell_count
        self.mesher.note_step(self.record.step_size)
        self._seconds_worked += perf_counter() - team.seconds_waited - began
        return self.record

    def prepare_step(self) -> None:
        """Change the mesh or the cuts, if that is due. May raise NoRoomError."""
        try:
            self.mesher.adapt()
        except NoRoomError as error:
            self._notices[_NO_ROOM] = (
                f"at t = {self.time:.6g} the mesh has outgrown the memory: {error.args[0]}. Go on "
                "with --restart on more nodes, or with initial.from and fewer refinement.levels"
            )
            raise
        self.mesher.balance()

    def refine_to(self, tree: Tree, partition: Partition | None = None) -> None:
        self.mesher.refine_to(tree, partition)

    def move_to(self, partition: Partition) -> None:
        self.mesher.move_to(partition)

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
