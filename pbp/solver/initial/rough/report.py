"""Warning of initial data that the finer rules could not integrate."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.case.problem import Problem
from pbp.equations import contract
from pbp.solver.sampling import describe_place

_WORTH_A_WARNING = 1e-3  # of a total's size
_Index = tuple[int, ...]


class Failures:
    """Cells come as global indices [axis, cell]. Ties go to the last cell, on any ranks."""

    def __init__(self, problem: Problem, variables: list[int]) -> None:
        self._problem, self._variables = problem, variables
        self._doubts = np.zeros(len(variables))
        self._worst: list[tuple[float, _Index]] = [(0.0, ())] * len(variables)
        self._faulty: _Index = ()
        self._fault_count = 0

    def add_doubts(self, cells: NDArray, doubts: NDArray) -> None:
        """How wrong the averages [variable, cell] may be."""
        self._doubts += doubts.sum(axis=1)
        for row, values in enumerate(doubts):
            if values.any():
                worst = float(values.max()), _last(cells[:, values == values.max()])
                self._worst[row] = max(self._worst[row], worst)

    def add_faults(self, cells: NDArray) -> None:
        if cells.size:
            self._fault_count += cells.shape[1]
            self._faulty = max(self._faulty, _last(cells))

    def warnings(self, sizes: NDArray, comm: MPI.Comm) -> list[str]:
        """Collective. `sizes` are the sums of each variable's magnitude over the whole mesh."""
        found = []
        doubts, sizes = comm.allreduce(self._doubts), sizes[self._variables]
        if (doubts > _WORTH_A_WARNING * sizes).any():
            with np.errstate(all="ignore"):
                row = int(np.nanargmax(doubts / sizes))
            _, cell = max(comm.allgather(self._worst[row]))
            name = contract.conserved_components(self._problem.equation)[self._variables[row]]
            volume = self._problem.mesh.cell_volume
            found.append(
                f"the initial data are too fine or too singular to integrate, most of all in the "
                f"cell at {self._place(cell)}: the total of {name} may be off by "
                f"{doubts[row] * volume:.2g}, where its size is {sizes[row] * volume:.2g}; "
                "widen the feature, or refine the mesh"
            )
        if count := comm.allreduce(self._fault_count):
            others = f" and {count - 1:,} more" * (count > 1)
            found.append(
                "the initial data are not finite or not admissible between the Gauss points of "
                f"the cell at {self._place(max(comm.allgather(self._faulty)))}{others}; the totals "
                "leave out whatever lies between those points"
            )
        return found

    def _place(self, cell: _Index) -> str:
        mesh = self._problem.mesh
        return describe_place([float(mesh.coordinate(axis, n)) for axis, n in enumerate(cell)])


def _last(cells: NDArray) -> _Index:
    return tuple(cells[:, np.lexsort(cells[::-1])[-1]].tolist())
