"""The limiters of passive scalars. They act after the flow's, and change nothing of the flow."""

import math

import numpy as np

from pbp.equations.contract import Value, per_amount
from pbp.method.tensor import moment_scale, unordered_sum
from pbp.simd.control import Index, loop, when
from pbp.simd.lanes import Lanes, Mask, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.faces import on_own_faces
from pbp.solver.limiters.damping import RATE
from pbp.solver.limiters.floors import holds_fractions
from pbp.solver.limiters.jumps import JUMP_TOLERANCE
from pbp.solver.limiters.nodes import node_count, node_values
from pbp.solver.limiters.ratios import limit_ratios, shrink
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work, raise_peak

_WET_NODE = 5e-4  # of the cell's mean depth: below it, a node's fraction is mostly round-off


def damp_fractions(batch: Batch, step: Lanes) -> None:
    """Their variation decays with their jumps, at the pace at which mass crosses those faces."""
    scheme, terms = batch.scheme, []
    scale = RATE * moment_scale(scheme.degree, [0] * (scheme.dim - 1))
    for axis in scheme.live_axes:
        jumps, masses = (
            on_own_faces(batch, axis, name, 0, 1) for name in ("fraction_jump", "flux")
        )
        ends = [
            +(np.maximum(jump - JUMP_TOLERANCE, 0.0) * abs(mass))
            for (jump,), (mass,) in zip(jumps, masses, strict=True)
        ]
        terms.append(scale * batch.parameter("inverse_spacing", axis) * sum(ends))
    exposure = step * per_amount(unordered_sum(terms), batch.coefficients[0])
    applies = batch.filled() & (exposure > 0)
    with when(applies.any()):
        shrink(batch, scheme.fractions, 1 / (1 + exposure), applies)


def _unit_span(_: Value) -> tuple[float, float]:
    return 0.0, 1.0


def limit_fractions(batch: Batch, measures: bool) -> Mask:
    """Bring the nodes into [0, 1]. Returns the lanes whose average is not."""
    scheme, count = batch.scheme, node_count(batch.scheme)
    densities = scratch(count)
    densities.write(0, node_values(batch, batch.series(0)))
    _, amounts = limit_ratios(batch, scheme.fractions, densities, _unit_span)
    for row in range(len(scheme.fractions) if measures else 0):
        least, greatest = variables([math.inf]), variables([-math.inf])
        for node in loop(count):
            fraction = amounts[node + row * count] / densities[node]
            counts = densities[node] > _WET_NODE * batch.coefficients[0]
            least[0] = where(counts, np.minimum(fraction, least[0]), least[0])
            greatest[0] = where(counts, np.maximum(fraction, greatest[0]), greatest[0])
        is_wet = batch.filled() & ~(batch.coefficients[0] < batch.parameter("dry_depth"))
        for name, value in (("negated_minima", -least[0]), ("maxima", greatest[0])):
            raise_peak(scheme, batch.work, name, len(scheme.bounded_names) + row, value, is_wet)
    is_finite = np.isfinite(sum(amounts.read(0, len(scheme.fractions), count)))
    is_off = batch.parameter("bound_limiter") == 0
    return batch.filled() & ~(is_finite & (holds_fractions(batch, batch.average()) | is_off))


def bound_fractions(scheme: Scheme, work: Work, state: Memory, number: Index) -> Index:
    return limit_fractions(Batch(scheme, work, state, number), measures=False).bits()
