"""The totals of the cell averages."""

from numpy.typing import NDArray

from pbp.method.tensor import rounded
from pbp.simd.control import Index
from pbp.simd.lanes import where
from pbp.simd.memory import Memory
from pbp.solver.block.batch import Batch, Routines, Work
from pbp.solver.block.workspace import Workspace
from pbp.solver.diagnostics.tallies import (
    fold_sums,
    post_to_ledger,
)
from pbp.solver.scheme import Scheme


def add_to_totals(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    """Sum the stored averages in two parts, each rounded to a grid on which sums are exact.

    The totals then have the same bits in any order (pre-rounding, after Demmel and Nguyen).
    """
    batch = Batch(scheme, work, state, number)
    headroom = 4 * batch.parameter("cell_count")
    for variable in range(scheme.variables):
        rest = where(batch.filled(), batch.volume() * batch.stored_average(variable)[0], 0.0)
        largest = work.tallies.peaks.element(scheme.peaks.start("averages") + variable)
        for part in ("coarse_totals", "fine_totals"):
            shift = rounded(headroom * largest)
            on_grid = (rest + shift) - shift
            work.tallies.lane_sums[scheme.sums.start(part) + variable] += on_grid
            rest, largest = rest - on_grid, shift * 2.0**-52


def sum_up(cell: Routines, work: Workspace, u: NDArray) -> None:
    """Close an accepted step: its sums, and its entries in the ledger."""
    for batch in range(len(u)):
        cell.add_to_totals(work, u, batch)
    fold_sums(work.tallies)
    post_to_ledger(work.tallies)
