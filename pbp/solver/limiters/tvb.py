"""Cockburn and Shu's TVB limiter."""

from pbp.simd.control import when
from pbp.simd.lanes import Mask
from pbp.solver.limiters.troubled import TroubledCells, axial_series, minmod, neighbour_differences
from pbp.solver.storage.batch import Batch, constrain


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
    constrain(scheme, batch.work, batch.coefficients, lanes=troubled)


class Tvb(TroubledCells):
    depth = 1

    def detect(self, batch: Batch, upcoming: Batch) -> None:
        troubled = self.find(batch, upcoming)
        with when(troubled.any()):
            _limit_slopes(batch, troubled)
