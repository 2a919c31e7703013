"""The loops over a block that a source adds to a step."""

from numpy.typing import NDArray

from pbp.solver.storage.activity import ASLEEP
from pbp.solver.storage.batch import Routines
from pbp.solver.storage.workspace import Workspace
from pbp.solver.terms.sources.regimes import Spans


def classify(cell: Routines, work: Workspace, u: NDArray, time: float, spans: Spans) -> None:
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            cell.classify(work, u, batch, time, spans)


def find_fronts(
    cell: Routines, work: Workspace, u: NDArray, time: float, duration: float, end: float
) -> None:
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            cell.find_fronts(work, u, batch, time, duration, end)


def relax(
    cell: Routines, work: Workspace, u: NDArray, time: float, half_step: float, is_after: bool
) -> None:
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            cell.relax(work, u, batch, time, half_step, is_after)
