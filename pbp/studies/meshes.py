"""A case on other meshes. A study names a refined mesh by the cells of its finest level."""

from collections.abc import Sequence

from pbp import shipped
from pbp.case import Case


def finest_cells(case: Case) -> list[int]:
    return [count << case.refinement.levels for count in case.mesh.cells]


def in_proportion(case: Case, count: int) -> list[int]:
    """So many cells along x."""
    return [max(1, round(count * n / case.mesh.cells[0])) for n in case.mesh.cells]


def with_finest(case: Case, cells: Sequence[int], levels: int = 0) -> Case:
    """With as many of these levels as the cells can be halved."""
    while any(count % 2**levels for count in cells):
        levels -= 1
    refinement = {"refinement.levels": levels} if levels else {"refinement": None}
    return case.replace({"mesh.cells": [count >> levels for count in cells], **refinement})


def uniform(case: Case) -> Case:
    """With all its cells on the finest level."""
    return with_finest(case, finest_cells(case)) if case.refinement.levels else case


def read_uniform(name: str, overrides: Sequence[str]) -> Case:
    """A shipped case, whose own refinement is gone before the overrides apply."""
    path = shipped.cases()[name]
    cells = finest_cells(Case.read(path))
    return Case.read(path, [f"mesh.cells={cells}", "refinement=none", *overrides])
