"""How a well-balanced term makes its steady state exact at the start of a run.

The projection of data at rest is not quite the polynomial that the scheme keeps at rest. Nor do the
polynomials at rest on one mesh project onto those of another: some more variables are remapped
beside the saved ones, and tell how to mend the result. Series are indexed [variable, mode, *cell].
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import per_amount
from pbp.mesh.cells import Mesh
from pbp.mesh.tree import Tree
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Region
from pbp.solver.storage.sampling import Sampler, conserved_state

ROUND_OFF = 2.0**-48
_SPOT = 1e-6  # of a mean: finer rules are not tried for less


class SavedSolution(Protocol):
    mesh: Mesh
    #: Of what was saved, which is 0 for averages alone; and of the run that saved it.
    degree: int
    run_degree: int
    has_solid: bool
    #: How often that run could halve these cells.
    levels_left: int
    #: The bounds that a scalar law's run has kept; empty if they are not known.
    data_range: list[float]
    warnings: list[str]

    def read_stored(self, region: Region) -> NDArray:
        """Indexed [x, y, z, variable, mode], with the variables of the new run."""

    def read_solid(self, region: Region) -> NDArray: ...

    def are_leaves(self, region: Region) -> NDArray:
        """Which of these cells the saved run had."""

    def levels_in(self, region: Region) -> Iterator[tuple["SavedSolution", Region]]:
        """Itself on each level, up to the next, that has leaves near a region; and that there."""


class SavedLeaves(SavedSolution, Protocol):
    """Its mesh is that of level 0."""

    tree: Tree

    def on_level(self, level: int) -> SavedSolution: ...

    def read_leaves(self, level: int, cells: NDArray) -> NDArray:
        """From [leaf, axis] to [leaf, variable, mode]."""


class _SavedSampler(Sampler):
    """Of a saved run's cells. It asks nothing of its values: they may lie beyond the new domain."""

    def of_cells(self, cells: Sequence[NDArray], finer: int = 0) -> Sampler:
        other = copy.copy(self)
        other.mesh, other.levels_left = self.mesh.halved(finer), self.levels_left - finer
        other.cells, other.is_fluid = cells, np.asarray(False)
        return other


class SteadyState:
    """A constant one, which needs nothing. A term with another overrides the three hooks."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.problem, self.scheme = problem, scheme

    def settle(self, stored: NDArray, cells: Sequence[NDArray]) -> None:
        """Gives the cells whose initial data are at rest the very polynomials that stay so."""

    def read(self, saved: SavedSolution, box: Region) -> NDArray:
        """The saved variables, and then any others to be remapped. All are zero in a solid."""
        return np.moveaxis(saved.read_stored(box), (-2, -1), (0, 1))

    def mend(
        self, saved: SavedSolution, box: Region, stored: NDArray, cells: Sequence[NDArray]
    ) -> None:
        """`stored` has what `read` gave in the box, projected onto these new cells."""

    def sampler(self, cells: Sequence[NDArray]) -> Sampler:
        return Sampler(self.problem, self.scheme, cells)

    def saved_sampler(self, saved: SavedSolution, box: Region) -> Sampler:
        sampler = _SavedSampler(self.problem, self.scheme, [np.zeros(0, int)] * len(box))
        sampler.mesh, sampler.degree = saved.mesh, saved.run_degree
        sampler.levels_left = saved.levels_left
        return sampler.of_cells(list(np.mgrid[box]))


def solid_in(saved: SavedSolution, box: Region) -> NDArray:
    return saved.read_solid(box) if saved.has_solid else np.asarray(False)


def widened(box: Region, mesh: Mesh) -> Region:
    """By a cell on each side, within the mesh."""
    spans = zip(box, mesh.cells, strict=True)
    return tuple(slice(max(s.start - 1, 0), min(s.stop + 1, count)) for s, count in spans)


def initial_state(sampler: Sampler, coords: list[NDArray]) -> list[NDArray]:
    problem = sampler.problem
    return conserved_state(problem, problem.initial, coords, problem.start, applies=False)


def hides_no_spot(mean: NDArray, at_rest: NDArray, misfit: NDArray) -> NDArray:
    """The mean comes from finer rules if need be, so it shows what lies between the samples."""
    return np.asarray(abs(mean - at_rest) <= 2 * misfit + _SPOT * at_rest)


def has_plain_mean(sampler: Sampler, mean: NDArray, values: NDArray) -> NDArray:
    """Whether it is that of the values `for_projection`, and so has the error of their rule."""
    return np.asarray(abs(mean - sampler.project(values)[0]) <= ROUND_OFF * mean)


def replace_first(
    stored: NDArray, series: NDArray, cells: Any, carried: range, amounts: Sequence[NDArray] = ()
) -> None:
    """Gives these cells another density or depth.

    What that carries keeps its mean ratio, and the variation that the ratio does not explain.
    A cell that was empty takes its ratios from the `amounts` at its points.
    """
    for n in carried:
        mean = per_amount(stored[n, 0], stored[0, 0])
        if amounts:
            mean = np.where(stored[0, 0] == 0, per_amount(sum(amounts[n]), sum(amounts[0])), mean)
        unexplained = np.where(series[0] > 0, stored[n] - mean * stored[0], 0.0)
        stored[n] = np.where(cells, mean * series + unexplained, stored[n])
        stored[n, 0] = np.where(cells, mean * series[0], stored[n, 0])
    stored[0] = np.where(cells, series, stored[0])
