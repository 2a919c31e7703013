"""The pull of the slope on running water, in a cell whose friction is stiff.

The two balance. Split from each other, the stages would let the water fall freely, and the source
then stop it. So the pull leaves the stages, and counts as a part of the source.
"""

import copy

from pbp.equations.contract import Value, Variables
from pbp.equations.parameters import Entry, field_slopes
from pbp.method.tensor import derivative
from pbp.simd.control import Index
from pbp.simd.lanes import where
from pbp.simd.memory import variables
from pbp.solver.dg.volume import at_points
from pbp.solver.limiters.films import is_film
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.cells import STIFF, source_entry
from pbp.solver.terms.sources.points import driven_variables, source_of


def braked_axes(batch: Batch) -> list[int]:
    """Those along which a source acts on the discharge over a bed."""
    if not (batch.scheme.source and batch.scheme.has_relief):
        return []
    return [axis for axis in batch.scheme.live_axes if 1 + axis in driven_variables(batch)]


def relaxed_share(batch: Batch) -> Value:
    """Of the bed's slope. In a lake, the pressure balances it, and it stays in the stages."""
    is_stiff = source_entry(batch, "regime")[0] == STIFF
    return where(is_stiff & ~is_film(batch), batch.water().driving_share(), 0.0)


def _slope(batch: Batch, axis: int) -> list[Value]:
    """The series of its relaxed share."""
    scheme, bed = batch.scheme, batch.field_series(Entry("bed"))
    factor = 2 * batch.parameter("inverse_spacing", axis) * relaxed_share(batch)
    return [factor * mode for mode in derivative(bed, scheme.degree, scheme.dim, axis)]


def _pulled(batch: Batch, slopes: dict[int, Value]) -> Batch:
    if not slopes:
        return batch
    flow = batch.flow()

    def pull(u: Variables) -> dict[int, Value]:
        rates, uniform = {}, [0.0] * len(u)
        for axis, slope in slopes.items():
            of_fields = field_slopes(flow, {Entry("bed"): slope})
            rates[1 + axis] = -flow.volume_terms(u, uniform, of_fields, axis)[1 + axis]
        return rates

    pulled, scheme, source = copy.copy(batch), copy.copy(batch.scheme), copy.copy(source_of(batch))
    pulled.scheme, scheme.source, source.force = scheme, source, pull
    return pulled


def with_mean_pull(batch: Batch) -> Batch:
    """The batch, with a source that includes the pull of its cells' mean slopes."""
    return _pulled(batch, {axis: _slope(batch, axis)[0] for axis in braked_axes(batch)})


class Runoff:
    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._slopes = {
            axis: variables(list(at_points(batch.scheme, _slope(batch, axis))))
            for axis in braked_axes(batch)
        }

    def at(self, point: Index) -> Batch:
        """The batch, with a source that includes the pull at this volume point."""
        return _pulled(self._batch, {axis: slopes[point] for axis, slopes in self._slopes.items()})
