"""A rank's part of a running refined solution, seen as a snapshot's cells are."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from pbp.driver.live_leaves import LeafReader
from pbp.io.evaluation import DerivedFields, cells_in
from pbp.io.snapshot import Header, Region, VariableNames, blanked
from pbp.io.stored_cells import LeafList, StoredCells, Where
from pbp.mesh.leaf_order import leaves_over
from pbp.mesh.tree import Tree

if TYPE_CHECKING:
    from pbp.solver.solver import Solver


def first_level_region(solver: Solver) -> Region:
    """The cells of level 0 that begin in the rank's block. There may be none."""
    levels = solver.problem.levels
    return tuple(slice(-(-s.start >> levels), -(-s.stop >> levels)) for s in solver.block.slices)


class LiveCells(StoredCells):
    """It holds until the mesh or the cuts change. Call `fetch` after each step."""

    def __init__(self, solver: Solver, fields: Callable[[Sequence[str]], DerivedFields]) -> None:
        """Collective."""
        problem, case = solver.problem, solver.problem.case
        self._solver, self._fields, self.layout = solver, fields, solver.subdomain.layout
        ends = [*(problem.bounds or ()), *solver.bounds.data_range]
        header = Header(
            time=solver.time,
            step=solver.step,
            case_toml="",
            mesh=case.mesh.build(),
            degree=case.scheme.degree,
            variables=VariableNames.of(problem.equation),
            bounds={},
            carry={"solver": {"data_range": ends}},
            has_solid=problem.has_solid,
            levels=problem.levels,
        )
        self._describe(header)
        vars(self).update(tree=self.layout.tree, equation=problem.equation)
        self._reader = LeafReader(solver, self._keys_in_region())

    def _keys_in_region(self) -> Iterator[NDArray]:
        cells = cells_in(self.header.mesh, first_level_region(self._solver))
        for level, found in enumerate(leaves_over(self.tree, 0, [i.ravel() for i in cells])):
            yield _keys(self.tree, LeafList(level, found))

    def fetch(self) -> None:
        """Collective."""
        self._reader.fetch()

    def require_coefficients(self) -> None:
        pass

    def derived(self, name: str) -> DerivedFields:
        return self._fields([name])

    def series_in(self, where: Where) -> NDArray:
        assert isinstance(where, LeafList)
        return self._reader.series(_keys(self.tree, where))

    def solid_in(self, where: Where) -> NDArray:
        assert isinstance(where, LeafList)
        return self._reader.is_solid(_keys(self.tree, where))

    def conserved_in(self, where: Where) -> NDArray:
        return blanked(self.series_in(where)[..., 0], self.solid_in(where))

    def average_in(self, name: str, where: Where) -> NDArray:
        return self.of_conserved(name, self.conserved_in(where))


def _keys(tree: Tree, leaves: LeafList) -> NDArray:
    return tree.key(leaves.level, list(leaves.cells.T))
