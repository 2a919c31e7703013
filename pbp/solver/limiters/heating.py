"""Keeping the averages of a `Solenoidal` equation admissible after a conservative Euler step.

The same step with the reference fluxes is admissible by proof. A cell that is left with less than
half of that reference's heat gets some back, as does a hypersonic one that is left with less than
all. The ledger shows that as the energy's drift.
"""

from pbp.equations.contract import Value
from pbp.simd.control import when
from pbp.simd.lanes import Lanes, where
from pbp.solver.dg.powell import to_reference
from pbp.solver.diagnostics.divergence import enter_drift
from pbp.solver.storage.batch import Batch


def restore_heat(batch: Batch, step: Lanes, weight: Value) -> None:
    """The batch holds a whole Euler step, whose result has this weight in the time step's."""
    scheme = batch.scheme
    energy = scheme.names.index(scheme.solenoidal.takes_heat)
    heat = scheme.solenoidal.missing_heat(batch.flow_average(), to_reference(batch, step))
    lacks = batch.filled() & (heat > 0)
    with when(lacks.any(), likely=False):
        added = where(lacks, heat, 0.0)
        batch.coefficients[energy * scheme.modes] += added
        enter_drift(batch, energy, weight * added)
