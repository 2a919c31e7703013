"""When the mesh is to change, and to what. Every rank comes to the same tree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from pbp.mesh.tree import Tree, distinct, is_among
from pbp.simd import WIDTH
from pbp.simd.cache import cache_key
from pbp.solver.compilation import Calls, load_kernels
from pbp.solver.refinement import error_estimate
from pbp.solver.refinement.demands import MOST_TILES, list_demands, surroundings_of
from pbp.solver.refinement.error_estimate import GRADES, allowed_depths, grade_cells, yardsticks
from pbp.solver.refinement.fixed_regions import FixedRegions
from pbp.solver.subdomain import Subdomain

# By which the estimated error may exceed the finest mesh's: at first, and until a change.
_AIM, _TOLERANCE = 0.12, 0.2
# In cells of the level below: how far the mesh must be fine around a cell that asks for it. A new
# one has a cell more for each of these counts of Gauss points that it is under, and lasts longer.
_MARGIN, _SMALL_MESHES = 1, (10_000, 50_000, 400_000)
_TRAVEL = 1.5  # in cells, of the fastest wave between two looks at the mesh
_MOST_STEPS = 24  # between them, as a source needs no wave to change the solution
_LOOKS_PER_REVIEW = 8  # which asks whether the mesh could be coarser
_WORTH_COARSENING = 0.9  # of the cells
# The opening has a step for each level and so many more, each this much longer than the last.
_OPENING_STEPS, _OPENING_GROWTH = 4, 4.0


class _Survey(NamedTuple):
    graded: list[tuple[NDArray, NDArray]]  # the grades and their volumes, by each yardstick
    least_levels: NDArray  # that the components need, even on a mesh that is not adaptive


class Adaptation:
    """Every method but `carry`, `resume`, `note_step` and `step_share` is collective."""

    def __init__(
        self, subdomain: Subdomain, fixed: FixedRegions, needs: Callable[[], list[ArrayLike]]
    ) -> None:
        """`needs` gives the callbacks' `least_levels`."""
        self._subdomain, scheme = subdomain, subdomain.scheme
        self._is_adaptive = subdomain.problem.case.refinement.adaptive
        self._travel, self._looks, self._opening, self._has_front = 0.0, 0, 0, False
        self._fixed, self._needs = fixed, needs
        #: That this rank has spent on the mesh.
        self.seconds = 0.0
        keys, table = subdomain.layout.keys, np.zeros((1, WIDTH), dtype=np.int8)
        self._errors = np.zeros((2, WIDTH))
        samples = np.zeros(1), table, self._errors, self._errors
        calls: Calls = {grade_cells: (subdomain.arguments, subdomain.state, *samples)}
        (self._grade,) = subdomain.compiler.load(
            "errors", error_estimate.ROUTINES, calls, order=scheme.degree + 1, dim=scheme.dim
        )
        others: Calls = {
            list_demands: (subdomain.links.sizes, keys, subdomain.work.batches, table, 0, keys)
        }
        (self._list_demands,) = load_kernels(cache_key("demands"), others, subdomain.comm)

    def carry(self) -> dict[str, Any]:
        progress = {"adaptation": [self._travel, self._looks], "opening": self._opening}
        return {**progress, "fixed_span": self._fixed.span}

    def resume(self, carry: dict[str, Any]) -> None:
        self._travel, self._looks = carry.get("adaptation", (_TRAVEL, 0))
        self._opening = carry.get("opening", 0)
        self._fixed.span = carry.get("fixed_span", self._fixed.span)

    def plan_opening(self) -> None:
        """Short first steps, each with a look, for a flow that the initial data do not show.

        A force may stir gas at rest, or polynomial data may bend. A front outweighs either.
        """
        subdomain, tree = self._subdomain, self._subdomain.layout.tree
        is_driven = any(term.drives for term in subdomain.scheme.terms)
        is_forced = is_driven or subdomain.scheme.fields or subdomain.problem.mesh.power
        has_finest = len(tree.splits) and tree.place(tree.splits[-1:])[0][0] == tree.levels - 1
        may_change = is_forced or (not has_finest and subdomain.state[:, :, 1:].any())
        here = np.array([bool(may_change), self._has_front], dtype=float)
        subdomain.team.reduce(here, MPI.MAX)
        may_grow = self._is_adaptive and tree.cell_count() < subdomain.problem.mesh.cell_count
        if may_grow and here[0] and not here[1]:
            self._opening = tree.levels + _OPENING_STEPS

    def step_share(self) -> float:
        """Of its usual length, that the next step may have."""
        return float(_OPENING_GROWTH**-self._opening)

    def note_step(self, crossed: float) -> None:
        """In which the fastest wave crossed so many cells."""
        self._travel += max(crossed, _TRAVEL / _MOST_STEPS)
        if self._opening:
            self._travel, self._opening = _TRAVEL, self._opening - 1

    def next_tree(self, has_moved: bool, largest: list[float]) -> Tree | None:
        """If the mesh is to change before a step. `largest` has the greatest averages."""
        if has_moved:  # the fixed regions may have
            tree = self._subdomain.layout.tree
            lags = not is_among(self._fixed.tiles(), tree.splits).all()
            if lags or (self._fixed.moves and not self._is_adaptive):
                wanted = self.first_tree(largest)
                return None if wanted == tree else wanted
        if self._travel < _TRAVEL or not self._is_adaptive:
            return None
        self._travel, self._looks = 0.0, self._looks + 1
        tree, survey = self._subdomain.layout.tree, self._graded(largest)
        needed = self._demands(survey, _TOLERANCE, _MARGIN)
        lacks = np.array([float(not is_among(needed, tree.splits).all())])
        self._subdomain.team.reduce(lacks, MPI.MAX)
        if not lacks[0] and self._looks < _LOOKS_PER_REVIEW:
            return None
        self._looks = 0
        wanted = self._tree(survey)
        is_worth_it = wanted.cell_count() < _WORTH_COARSENING * tree.cell_count()
        return wanted if lacks[0] or is_worth_it else None

    def first_tree(self, largest: list[float]) -> Tree:
        """For initial data that are to be projected anew."""
        survey = self._graded(largest)
        self._has_front = any((grades == 0).any() for grades, _ in survey.graded)
        return self._tree(survey)

    def wished_cells(self) -> float:
        """Those of the finest level that `first_tree` has just asked for, without any buffer."""
        layout = self._subdomain.layout
        counts = (self._wishes == layout.tree.levels).sum(axis=1)
        return float(self._subdomain.comm.allreduce(counts @ layout.widths() ** layout.tree.dim))

    def _tree(self, survey: _Survey) -> Tree:
        subdomain = self._subdomain
        count = subdomain.layout.tree.cell_count() * subdomain.scheme.points
        # Only in 3D do the spare cells cost more than a change at every look.
        spare = max(sum(count < n for n in _SMALL_MESHES), int(subdomain.scheme.dim < 3))
        demands = self._demands(survey, _AIM, _MARGIN + spare)
        tiles = np.concatenate([self._fixed.tiles(), *subdomain.comm.allgather(distinct(demands))])
        return subdomain.layout.tree.splitting(tiles)

    def _graded(self, largest: list[float]) -> _Survey:
        subdomain = self._subdomain
        graded, least = [], np.zeros((len(subdomain.state), WIDTH), np.int8)
        for per_sizes in yardsticks(subdomain.scheme, largest) if self._is_adaptive else ():
            grades, volumes = np.full_like(least, GRADES - 1), np.zeros((2, GRADES))
            self._grade(
                subdomain.arguments, subdomain.state, per_sizes, grades, volumes, self._errors
            )
            subdomain.team.reduce(volumes, MPI.SUM)
            graded.append((grades, volumes))
        given = subdomain.auxiliary, subdomain.state, largest
        needs = [part.least_levels(*given) for part in subdomain.scheme.components]
        for levels in [*needs, *self._needs()]:
            if np.any(levels):
                least = np.maximum(least, subdomain.fluid_lanes() * levels).astype(np.int8)
        return _Survey(graded, least)

    def _demands(self, survey: _Survey, share: float, reach: int) -> NDArray:
        subdomain, layout = self._subdomain, self._subdomain.layout
        levels, self._wishes = layout.tree.levels, survey.least_levels
        for grades, volumes in survey.graded:
            wishes = levels - allowed_depths(subdomain.scheme, levels, volumes, share)
            self._wishes = np.maximum(wishes.astype(np.int8)[grades], self._wishes)
        arguments = subdomain.links.sizes, layout.keys, subdomain.work.batches, self._wishes
        room = np.empty((2, MOST_TILES * min(levels, WIDTH) * layout.batch_count), dtype=np.int64)
        near, far = (
            tiles[: self._list_demands(*arguments, along_x, tiles)]
            for tiles, along_x in zip(room, (reach - 1, reach), strict=True)
        )
        return surroundings_of(layout.tree, near, far, reach)
