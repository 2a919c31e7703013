"""Which cells there are and which rank holds them, from the first mesh on."""

from collections.abc import Iterator, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.errors import NoRoomError
from pbp.mesh.tree import Tree
from pbp.parallel.partition import FirstCuts, Partition
from pbp.parallel.together import together
from pbp.solver.balance.balancer import Balancer
from pbp.solver.component import Callback
from pbp.solver.refinement.adaptation import Adaptation
from pbp.solver.refinement.fixed_regions import FixedRegions
from pbp.solver.refinement.remeshing import Remesher
from pbp.solver.stepping.stages import ScalarBounds, Stages
from pbp.solver.stepping.stepper import Stepper
from pbp.solver.storage.room import forecast_cells
from pbp.solver.subdomain import Subdomain

_FURTHER_FIRST_MESHES = 2  # after one for each level, to take back what the coarse data overdid


class Mesher:
    """It acts between steps. Every method but `carry`, `resume` and `pin_blocks` is collective."""

    def __init__(self, subdomain: Subdomain, cuts: FirstCuts) -> None:
        self._subdomain, self._problem = subdomain, subdomain.problem
        self.balancer: Balancer | None = None
        if cuts.may_follow(self._problem.levels):
            self.balancer = Balancer(subdomain, cuts.largest_share)
        self.fixed = FixedRegions(subdomain)
        self.adaptation: Adaptation | None = None
        self.moves = 0
        #: Tiles that are too coarse for the detail of a saved start.
        self.hiding = np.empty(0, dtype=np.int64)

    @property
    def _tree(self) -> Tree:
        return self._subdomain.layout.tree

    @property
    def _time(self) -> float:
        return self._stepper.clock.time

    def attach(
        self, stepper: Stepper, stages: Stages, bounds: ScalarBounds, callbacks: Sequence[Callback]
    ) -> None:
        """Those of the present state, which only `start_on` and `first_meshes` can do without."""
        self._stepper, self._stages = stepper, stages
        self._bounds, self._callbacks = bounds, callbacks
        if self._problem.levels and not self.adaptation:
            self.adaptation = Adaptation(
                self._subdomain,
                self.fixed,
                lambda: [callback.least_levels(self._time) for callback in self._callbacks],
            )
            self._remesher = Remesher(self._subdomain)

    def carry(self) -> dict[str, Any]:
        return self.adaptation.carry() if self.adaptation else {}

    def resume(self, carry: dict[str, Any]) -> None:
        if self.adaptation:
            self.adaptation.resume(carry)

    def first_meshes(self) -> Iterator[Tree]:
        """The caller puts the initial data on each. The last is the one to start on."""
        problem = self._problem
        if problem.levels:
            self.start_on(self._tree.splitting(self.fixed.tiles()))
        yield self._tree
        if not self.adaptation:
            return
        wished: list[float] = []
        for count in range(problem.levels + _FURTHER_FIRST_MESHES):
            self._stepper.limit_first()
            tree = self._wanted_tree()
            if count < problem.levels:
                tree = tree.splitting(np.concatenate([tree.splits, self.hiding]))
            if tree == self._tree:
                break
            wished.append(self.adaptation.wished_cells())
            forecast = forecast_cells(wished, tree, self._subdomain.comm.size)
            problem.require_room(forecast, "the initial data")
            self.start_on(tree)
            yield tree
        self.adaptation.plan_opening()

    def horizon(self) -> float:
        """The time that the next step must not pass."""
        share = self.adaptation.step_share() if self.adaptation else 1.0
        if share < 1 and isinstance(self._problem.case.time.step, str):
            size = share * min(self._stepper.likely_step(), self._problem.case.time.duration)
            if self._stepper.clock.can_tell(size):
                return min(self.fixed.horizon, self._time + size)
        return self.fixed.horizon

    def start_on(self, tree: Tree) -> None:
        """With no state yet, and with as many batches on each rank if the cuts may move."""
        cuts = self.balancer.even_cuts(tree) if self.balancer else None
        if shortage := self._shortage(tree, cuts):
            raise NoRoomError(shortage)
        with together(self._subdomain.comm):
            self._subdomain.start_on(tree, cuts)

    def settle(self) -> None:
        """For a state that is about to take its first step."""
        self._let_sleep()
        if self.balancer:
            self.balancer.begin(self._stepper.count, self._stages.count)

    def note_step(self, size: float) -> None:
        if self.adaptation:
            rates = [*self._stages.wave_rates(), *(each.front_rate() for each in self._callbacks)]
            self.adaptation.note_step(size * max(rates))

    def adapt(self) -> None:
        """Change the mesh, if a look at it is due and finds the need. May raise NoRoomError."""
        if not self.adaptation:
            return
        began, before = perf_counter(), self.carry()
        try:
            has_moved = self.fixed.look_ahead(self._time, self._stepper.likely_step)
            if tree := self.adaptation.next_tree(has_moved, self._stages.named_peaks("averages")):
                self.refine_to(tree, self._better_cuts(is_rebuilt=True))
        except NoRoomError:
            self.resume(before)  # so that a restart finds the same need
            raise
        self.adaptation.seconds += perf_counter() - began

    def renew(self) -> None:
        """For a restart whose case asks for another mesh."""
        self.refine_to(self._wanted_tree())

    def refine_to(self, tree: Tree, partition: Partition | None = None) -> None:
        """The tree is any whose levels differ by one at most on a face."""
        subdomain, shortage = self._subdomain, self._shortage(tree, partition)
        if shortage and self.balancer and self.balancer.may_move():
            partition = self.balancer.even_cuts(tree)
            shortage = self._shortage(tree, partition)
        if shortage:
            raise NoRoomError(shortage)
        self._remesher.move_to(tree, partition or subdomain.layout.partition)
        self.moves += partition is not None
        if self.balancer:
            self.balancer.note_new_mesh(self._stages.count)
        with together(subdomain.comm):
            subdomain.update_boundary(self._time)
        self._bounds.include_inflow()  # of the new faces
        self._stages.heed_trace_factors()
        self._stepper.limit_again()
        subdomain.store_averages()
        self._let_sleep()

    def pin_blocks(self) -> None:
        """One rank may ask alone. A case that asks for the balance keeps it."""
        if self.balancer and not self._problem.case.mesh.balance:
            self.balancer.is_pinned = True

    def balance(self) -> None:
        """Move the cuts, if a check is due and finds that it pays."""
        partition = self.balancer and self._better_cuts(is_rebuilt=False)
        if partition and not self._shortage(self._tree, partition):
            self.move_to(partition)

    def move_to(self, partition: Partition) -> None:
        """The cuts along x must lie between batches, before and after."""
        constants = self._subdomain.move_to(partition)
        self._subdomain.store_averages(constants)
        self._stages.renew_ghosts(self._time)
        self._let_sleep(constants)
        self.moves += 1

    def _wanted_tree(self) -> Tree:
        assert self.adaptation
        return self.adaptation.first_tree(self._stages.named_peaks("averages"))

    def _better_cuts(self, is_rebuilt: bool) -> Partition | None:
        balancer, stepper = self.balancer, self._stepper
        if balancer is None or not balancer.is_due(stepper.count, is_rebuilt):
            return None
        return balancer.check(stepper.count, self._stages.count, stepper.steps_left(), is_rebuilt)

    def _shortage(self, tree: Tree, partition: Partition | None) -> str:
        """Of memory for this mesh, in words."""
        room, layout = self._problem.room, self._subdomain.layout
        cuts = partition or layout.partition
        return str(room.shortage(layout, tree, cuts, self._subdomain.comm)) if room else ""

    def _let_sleep(self, constants: NDArray | None = None) -> None:
        """Of the batches that only the flow could change, those that are constant."""
        resting = np.asarray(True)
        for callback in self._callbacks:
            resting = resting & np.asarray(callback.resting_batches(self._time))
        self._subdomain.let_constant_regions_sleep(resting, constants)
