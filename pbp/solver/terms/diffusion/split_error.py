"""The error of a long step, beside that of the mesh.

The halves of diffusion before and after the stages differ by a term of second order in the step,
which is about what splitting adds to a run's error. The mesh's follows from how its modes decay.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, whole_names
from pbp.method.basis import modes
from pbp.simd.control import repeat
from pbp.simd.lanes import where
from pbp.simd.memory import Memory
from pbp.solver.dg.traces import on_own_faces
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.diffusion.mechanisms import Mechanisms

# The shares of the mesh's error that splitting may add, in smooth flow and at fronts. That error is
# the worst place's, while splitting errs everywhere. A front keeps its speed, though the halves
# differ as it passes.
_OF_MESH = 0.06, 2.0
_OF_OTHERS = 0.01, 0.12  # of the relative error of the least resolved variable
_RESOLVED, _FAINT = 0.25, 1e-3  # the top modes, over the next ones and over the variable's size
_OF_RANGE = 3e-3
_IN_BALANCE = 0.5  # what the stages change, over what diffusion does
_ROUND_OFF = 2.0**-47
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
    names = whole_names(scheme.equation)
    return [[n for n, other in enumerate(names) if other == name] for name in names]


def _of_mesh(degree: int, sizes: Sizes, scale: float) -> tuple[float, float]:
    """The size of the first mode that is missing, and from 0 to 1 how far a front makes it."""
    below = sizes.next_modes if degree > 1 else (sizes.highest + sizes.negated_lowest) / 2
    decay = sizes.top_modes / max(sizes.top_modes, below) if sizes.top_modes else 0.0
    roughness = min(decay / _RESOLVED - 1, sizes.top_modes / (_FAINT * scale) - 1, 1.0)
    return decay * sizes.top_modes, max(roughness, 0.0)


def excess(scheme: Scheme, sizes: Sequence[Sizes], term: Mechanisms) -> Excess:
    largest = [max(each.highest, each.negated_lowest) for each in sizes]
    scales = [float(scale) or 1.0 for scale in scheme.equation.magnitudes(largest)]
    of_mesh = [_of_mesh(scheme.degree, *each) for each in zip(sizes, scales, strict=True)]
    carried, diffused = (
        max(getattr(each, name) / scale for each, scale in zip(sizes, scales, strict=True))
        for name in ("carried", "diffused")
    )
    shared = max(
        _between(_OF_OTHERS, roughness) * error / scale
        for (error, roughness), scale in zip(of_mesh, scales, strict=True)
    )
    groups, found = _groups(scheme), Excess(0.0, 0.0, 0.0)
    for row in term.rows:
        own, roughness = max(of_mesh[n] for n in groups[row])
        span = max(sizes[n].highest + sizes[n].negated_lowest for n in groups[row])
        share = min(_WITHOUT_FLOW + roughness + (carried / diffused if diffused else 0.0), 1.0)
        error, least = share * sizes[row].difference, _ROUND_OFF * scales[row]
        allowed = _between(_OF_MESH, roughness) * own + shared * scales[row] + least
        ratios = error / allowed, error / (_OF_RANGE * span + least), sizes[row].withheld / allowed
        found = Excess(*map(max, found, ratios))
    # A viscous layer that the flow keeps up is what a high degree is chosen for.
    is_layer = any(law.does_work for law in term.laws) and carried > _IN_BALANCE * diffused
    return (
        found._replace(beside_range=found.beside_mesh) if is_layer and scheme.degree > 2 else found
    )


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + share * (ends[1] - ends[0])
