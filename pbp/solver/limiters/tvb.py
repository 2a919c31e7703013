"""Cockburn and Shu's TVB limiter."""

from pbp.simd.control import Index, when
from pbp.simd.lanes import Mask
from pbp.simd.memory import Memory
from pbp.solver.limiters.divergence import remove_divergence
from pbp.solver.limiters.troubled import axial_series, find_troubled, minmod, neighbour_differences
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work


def _limit_slopes(batch: Batch, troubled: Mask) -> None:
    """Minmod slopes in characteristic variables, and no higher modes."""
    scheme, every_variable = batch.scheme, range(batch.scheme.variables)
    slopes = []
    for axis in range(scheme.dim):
        to_waves, from_waves = scheme.equation.characteristics(batch.average(), axis)
        own = [axial_series(batch, variable, axis)[0] for variable in every_variable]
        differences = zip(
            *(neighbour_differences(batch, v, axis) for v in every_variable), strict=True
        )
        waves = zip(to_waves(own), *map(to_waves, differences), strict=True)
        slopes.append(from_waves([minmod(*wave) for wave in waves]))
    batch.keep_only_slopes(slopes, troubled)
    remove_divergence(scheme, batch.work, batch.coefficients, troubled)


def detect(scheme: Scheme, work: Work, state: Memory, number: Index, upcoming: Index) -> None:
    batch = Batch(scheme, work, state, number)
    troubled = find_troubled(batch, Batch(scheme, work, state, upcoming))
    with when(troubled.any()):
        _limit_slopes(batch, troubled)
