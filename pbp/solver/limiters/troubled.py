"""Finding troubled cells, from the averages of their neighbours."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.method.basis import modes
from pbp.simd.control import when
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import variables
from pbp.solver.component import Probe
from pbp.solver.limiters.admissible import indicator_sizes
from pbp.solver.roles import ShockLimiter
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

_TOLERANCE = 0.01  # an overshoot below this share of a variable's size is left alone
_SMOOTH_MISFIT = 0.25  # and so is a cell that predicts its neighbours' averages this well


def _indicators(batch: Batch) -> list[tuple[int, Value]]:
    """The variables that the detector reads, each with the overshoot that it tolerates."""
    sizes = indicator_sizes(batch, batch.average())
    return [(v, _TOLERANCE * size) for v, size in zip(batch.scheme.indicators, sizes, strict=True)]


def axial_series(batch: Batch, variable: int, axis: int) -> list[Value]:
    """The modes of degree 1 to k that vary along this axis alone."""
    pairs = zip(modes(batch.scheme.degree, batch.scheme.dim), batch.series(variable), strict=True)
    return [value for mode, value in pairs if 0 < mode[axis] == sum(mode)]


def neighbour_differences(batch: Batch, variable: int, axis: int) -> tuple[Value, Value]:
    """The backward and the forward difference of the cell averages."""
    stride = batch.work.averages.strides.integer_element(axis)
    below, mean, above = (batch.stored_average(variable, stride * n)[0] for n in (-1, 0, 1))
    return mean - below, above - mean


def minmod(*values: Value) -> Value:
    return np.maximum(reduce(np.minimum, values), 0.0) + np.minimum(reduce(np.maximum, values), 0.0)


def _is_steep(series: list[Value], tolerance: Value) -> Mask:
    return sum(map(abs, series)) > tolerance


def _overshoots(series: list[Value], backward: Value, forward: Value, tolerance: Value) -> Mask:
    """Minmod would change a face mean by more than the tolerance."""
    odd, even = sum(series[0::2]), sum(series[1::2])
    limit, spread = minmod(backward, forward), abs(even)
    above, below = odd + spread - np.maximum(limit, 0.0), np.minimum(limit, 0.0) - (odd - spread)
    return np.maximum(above, below) > tolerance


def _is_unresolved(series: list[Value], backward: Value, forward: Value) -> Mask:
    """Unlike a smooth extremum, the cell does not predict its neighbours' averages."""
    # Continued into the next cells, P_1 has the averages ∓2 there, and P_2 has 6.
    slope, curve = 2 * series[0], 6 * sum(series[1:2])
    misfit = abs(slope - curve - backward) + abs(slope + curve - forward)
    return misfit > _SMOOTH_MISFIT * (abs(backward) + abs(forward))


def _troubled_lanes(batch: Batch) -> Mask:
    found = variables([0.0])
    for variable, tolerance in _indicators(batch):
        for axis in range(batch.scheme.dim):
            series = axial_series(batch, variable, axis)
            differences = neighbour_differences(batch, variable, axis)
            suspect = _overshoots(series, *differences, tolerance)
            with when(suspect.any()):
                suspect &= _is_steep(series, tolerance) & _is_unresolved(series, *differences)
                found[0] = where(suspect, 1.0, found[0])
    return (found[0] > 0) & batch.filled()


def _prefetch_with_stencil(batch: Batch) -> None:
    """Of the stencil, only the topmost layer is new: earlier batches have read the others."""
    scheme = batch.scheme
    batch.prefetch(0, part=0, parts=1)
    above = batch.work.averages.strides.integer_element(scheme.dim - 1)
    for variable in range(scheme.variables):
        batch.stored_average(variable, above * scheme.shocks.depth).prefetch(1)


class TroubledCells(ShockLimiter):
    """A subclass limits the cells that `find` gives it, in characteristic variables."""

    has_stencil = True

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        for axis in range(scheme.dim):
            yield from (convert(at.other) for convert in scheme.flow.characteristics(at.u, axis))

    def steep_lanes(self, batch: Batch) -> Mask:
        """Those that vary enough to be troubled. This test needs no neighbours."""
        tests = [
            _is_steep(axial_series(batch, variable, axis), tolerance)
            for variable, tolerance in _indicators(batch)
            for axis in range(batch.scheme.dim)
        ]
        return reduce(np.logical_or, tests) & batch.filled()

    def find(self, batch: Batch, upcoming: Batch) -> Mask:
        _prefetch_with_stencil(upcoming)
        troubled = _troubled_lanes(batch)
        batch.count("troubled", troubled)
        return troubled
