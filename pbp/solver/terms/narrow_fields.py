"""Refines where a coefficient of position has detail that a coarse cell would miss.

The error estimate sees only the solution, which such detail would never get to disturb.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pbp.equations.extensions import BED
from pbp.equations.parameters import Varying, entries
from pbp.mesh.tree import TILE
from pbp.solver.component import Term, TileFinder
from pbp.solver.problem import Problem, Sections
from pbp.solver.storage.layout import Layout, first_level_keys
from pbp.solver.terms.diffusion import Diffusion
from pbp.solver.terms.gravity import Gravity
from pbp.solver.terms.sources.source_tiles import feature_finders
from pbp.solver.terms.sources.symbolic import Expr, as_number, inputs
from pbp.solver.terms.sources.traced import features


def _fields(case: Sections) -> list[Varying]:
    """A bed and an equilibrium see to their own cells."""
    own = [field for entry, field in entries(case.flow, Varying).items() if entry != BED]
    pulls = case.settings[Gravity.section].acceleration if Gravity.is_used(case) else ()
    return own + [pull for pull in pulls if isinstance(pull, Varying)]


def _diffusivities(case: Sections) -> list[Expr]:
    coefficients = Diffusion.section_of(case).coefficients(case.equation.instance).values()
    return [each for each in coefficients if isinstance(each, Expr)]


def _every_tile(key: str, problem: Problem, layout: Layout, *_: float) -> Iterator[NDArray]:
    problem.require_room(problem.mesh.cell_count, key)
    tiles = first_level_keys(layout.tree, layout.block, TILE)
    for _level in range(1, problem.levels):
        children, exist = layout.tree.children(tiles)
        tiles = children[exist]
    yield tiles


class NarrowFields(Term):
    is_passive = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        is_adaptive = case.refinement.levels and case.refinement.adaptive
        return bool(is_adaptive and (_fields(case) or _diffusivities(case)))

    def tile_finders(self, problem: Problem) -> list[TileFinder]:
        parts = features(problem, _diffusivities(problem.case))
        finders = feature_finders(problem, [*parts[0], *parts[1]], Diffusion.section)
        coords, _ = inputs(problem.mesh.dim)
        for field in _fields(problem.case):
            if field.is_formula:
                with np.errstate(all="ignore"):
                    finders += feature_finders(problem, [as_number(field.at(coords))], field.key)
            else:  # nothing bounds a Python function between its samples
                finders.append(TileFinder(partial(_every_tile, field.key), False))
        return finders
