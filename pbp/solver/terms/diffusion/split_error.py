"""The error of a long step, beside that of the mesh.

The halves of diffusion before and after the stages differ by a term of second order in the step,
which is about what splitting adds to a run's error. The mesh's follows from how its modes decay.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value
from pbp.method.basis import modes
from pbp.simd.control import repeat
from pbp.simd.lanes import where
from pbp.simd.memory import Memory
from pbp.solver.dg.traces import on_own_faces
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

_OF_MESH = 0.5
_OF_OTHERS = 0.03  # of the relative error in the least resolved variable, which all others share
_OF_RANGE = 1e-3
_ROUND_OFF = 1e-12
_WITHOUT_FLOW = 1 / 16  # what is left of the estimate where only the super-stages err


class Sizes(NamedTuple):
    """Of one variable: the greatest in any cell."""

    difference: Value  # between the two halves' changes of the average
    diffused: Value
    carried: Value  # the change by the stages
    top_modes: Value
    next_modes: Value
    highest: Value
    negated_lowest: Value
    withheld: Value = 0.0  # a flux that an earlier stage passed on in vain, over the cell's width


def note_sizes(batch: Batch, start: Memory) -> None:
    """At the end of a half that began with this state. Only the second half's sizes count."""
    scheme, own = batch.scheme, batch.work.own
    degrees = [sum(mode) for mode in modes(scheme.degree, scheme.dim)]
    for variable in repeat(scheme.variables, unrolled=False):
        series, place = batch.series(variable), batch.number * scheme.variables + variable
        first, before = (batch.within(u)[variable * scheme.modes] for u in (own.undiffused, start))
        earlier, change = own.half_changes[place], series[0] - before
        own.half_changes[place] = change
        top, below = (
            reduce(np.maximum, [abs(c) for c, n in zip(series, degrees, strict=True) if n == order])
            for order in (scheme.degree, scheme.degree - 1)
        )
        changes = abs(change - earlier), abs(change), abs(before - first - earlier)
        ends = np.maximum(series[0], before), -np.minimum(series[0], before)
        peaks = own.split_sizes.at(variable * len(Sizes._fields))
        for n, size in enumerate(Sizes(*changes, top, below, *ends)):
            peaks[n] = where(batch.filled() & (size > peaks[n]), size, peaks[n])


def note_withheld(batch: Batch, rows: Sequence[int]) -> None:
    """Late stages carry many times the true flux, and the limit on a face may cut that short."""
    for row in rows:
        peak = batch.work.own.split_sizes.at((row + 1) * len(Sizes._fields) - 1)
        for axis in batch.scheme.live_axes:
            (lower,), (upper,) = on_own_faces(batch, axis, "withheld_flux", row, 1)
            size = np.maximum(abs(lower), abs(upper)) * batch.parameter("inverse_spacing", axis)
            peak[0] = where(batch.filled() & (size > peak[0]), size, peak[0])


class Excess(NamedTuple):
    """The estimated error, over what two standards allow."""

    beside_mesh: float
    beside_range: float
    withheld: float  # per unit of time, beside the mesh


def _groups(scheme: Scheme) -> list[list[int]]:
    """For each variable, the components of its vector."""
    names = [name[:-2] if name[:-2] in scheme.equation.vectors else name for name in scheme.names]
    return [[n for n, other in enumerate(names) if other == name] for name in names]


def excess(scheme: Scheme, sizes: Sequence[Sizes], rows: Sequence[int]) -> Excess:
    largest = [max(each.highest, each.negated_lowest) for each in sizes]
    scales = [float(scale) or 1.0 for scale in scheme.equation.magnitudes(largest)]
    ranges = [each.highest + each.negated_lowest for each in sizes]
    of_mesh = [
        each.top_modes**2 / max(each.top_modes, each.next_modes if scheme.degree > 1 else span / 2)
        if each.top_modes
        else 0.0
        for each, span in zip(sizes, ranges, strict=True)
    ]
    worst, carried, diffused = (
        max(value / scale for value, scale in zip(values, scales, strict=True))
        for values in (of_mesh, [s.carried for s in sizes], [s.diffused for s in sizes])
    )
    share = min(_WITHOUT_FLOW + carried / diffused, 1.0) if diffused else 0.0
    groups, found = _groups(scheme), Excess(0.0, 0.0, 0.0)
    for row in rows:
        error, least = share * sizes[row].difference, _ROUND_OFF * scales[row]
        own, span = (max(values[n] for n in groups[row]) for values in (of_mesh, ranges))
        allowed = _OF_MESH * own + _OF_OTHERS * worst * scales[row], _OF_RANGE * span
        ratios = [error / (each + least) for each in allowed]
        found = Excess(*map(max, found, [*ratios, sizes[row].withheld / (allowed[0] + least)]))
    return found
