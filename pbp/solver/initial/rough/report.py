"""Telling of initial data that the finer rules could not integrate."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError
from pbp.solver.problem import Problem
from pbp.solver.sampling import describe_place

_WORTH_A_WARNING, _WORTH_A_REFUSAL = 1e-3, 1e-2  # of a total's size
_Index = tuple[int, ...]


class Failures:
    """Cells come as global indices [axis, cell]. Ties go to the last cell, on any ranks."""

    def __init__(self, problem: Problem, variables: list[int]) -> None:
        self._problem, self._variables = problem, variables
        self._doubts, self._noise = np.zeros((2, len(variables)))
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

    def add_noise(self, cells: NDArray, doubts: NDArray) -> None:
        """Data that wiggle all over a cell are sampled, which is all that the mesh can do."""
        self.add_doubts(cells, doubts)
        self._noise += doubts.sum(axis=1)

    def add_faults(self, cells: NDArray) -> None:
        if staircase := self._problem.staircase:  # the data need have no value inside a solid
            near = cells
            for axis in range(len(cells)):
                near = np.stack([staircase.beside(near, axis, sign) for sign in (-1, 0, 1)], 1)
            cells = cells[:, ~staircase.is_solid(list(near)).any(tuple(range(len(cells))))]
        if cells.size:
            self._fault_count += cells.shape[1]
            self._faulty = max(self._faulty, _last(cells))

    def warnings(self, sizes: NDArray, comm: MPI.Comm) -> list[str]:
        """Collective. `sizes` are the sums of each variable's magnitude over the whole mesh.

        Raises InputError on all ranks, for data that are inadmissible or leave a total in doubt.
        """
        if count := comm.allreduce(self._fault_count):
            others = f" and {count - 1:,} more" * (count > 1)
            raise InputError(
                "initial: the data are not finite or not admissible between the Gauss points of "
                f"the cell at {self._place(max(comm.allgather(self._faulty)))}{others}, as a "
                "negative pressure or a value outside equation.bounds is; correct them there"
            )
        doubts, noise = map(comm.allreduce, (self._doubts, self._noise))
        sizes = sizes[self._variables]
        if not (doubts > _WORTH_A_WARNING * sizes).any():
            return []
        is_refused = doubts - noise > np.maximum(_WORTH_A_REFUSAL * sizes, noise)
        with np.errstate(all="ignore"):
            row = int(np.nanargmax(doubts * (is_refused | ~is_refused.any()) / sizes))
        _, cell = max(comm.allgather(self._worst[row]))
        name = contract.conserved_components(self._problem.equation)[self._variables[row]]
        volume = self._problem.mesh.cell_volume
        text = (
            "the initial data are too fine or too singular to integrate, most of all in the "
            f"cell at {self._place(cell)}: the total of {name} may be off by "
            f"{doubts[row] * volume:.2g}, where its size is {sizes[row] * volume:.2g}; "
            "widen the feature, or refine the mesh"
        )
        if is_refused.any():
            raise InputError(text)
        return [text]

    def _place(self, cell: _Index) -> str:
        mesh = self._problem.mesh
        return describe_place([float(mesh.coordinate(axis, n)) for axis, n in enumerate(cell)])


def _last(cells: NDArray) -> _Index:
    return tuple(cells[:, np.lexsort(cells[::-1])[-1]].tolist())
