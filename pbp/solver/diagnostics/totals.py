"""The totals of the cell averages."""

from numpy.typing import NDArray

from pbp.simd.control import Index
from pbp.simd.memory import Memory
from pbp.solver.diagnostics.divergence import add_to_divergence
from pbp.solver.diagnostics.tallies import (
    fold_sums,
    post_to_ledger,
)
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Routines, Work
from pbp.solver.storage.workspace import Workspace


def add_to_totals(scheme: Scheme, work: Work, state: Memory, number: Index) -> None:
    batch = Batch(scheme, work, state, number)
    for variable in range(scheme.variables):
        largest = work.tallies.peaks.element(scheme.peaks.start("averages") + variable)
        amount = batch.volume() * batch.stored_average(variable)[0]
        batch.add_exactly("totals", variable, amount, largest)
    if scheme.is_solenoidal:
        add_to_divergence(batch)


def sum_up(cell: Routines, work: Workspace, u: NDArray) -> None:
    """Close an accepted step: its sums, and its entries in the ledger."""
    for batch in range(len(u)):
        cell.add_to_totals(work, u, batch)
    fold_sums(work.tallies)
    post_to_ledger(work.tallies)
