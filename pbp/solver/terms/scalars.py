"""Passive scalars: mass carries their fractions along. They change nothing of the flow."""

import math

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Value, per_amount
from pbp.simd.control import loop
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.component import Term
from pbp.solver.dg.traces import Face
from pbp.solver.dg.volume import VolumePoint
from pbp.solver.limiters.admissible import holds_fractions
from pbp.solver.limiters.ratios import limit_ratios
from pbp.solver.limiters.scaling import node_count, node_values
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

_WET_NODE = 5e-4  # of the cell's mean depth: below it, a node's fraction is mostly round-off

_FASTEST_CARRIER = 2.0  # at a volume point, over the wave speed of the cell's average


def _unit_span(_: Value) -> tuple[float, float]:
    return 0.0, 1.0


class PassiveScalars(Term):
    is_passive = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return bool(contract.scalar_names(case.equation.instance))

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        scheme.parameters.add(dry_depth=1)  # which stays zero but for water

    def before_flux(self, face: Face) -> None:
        """In the traces, replace each carried amount by its fraction."""
        points = face.scheme.face_points
        for point in face:
            for side in face.traces:
                for row in face.scheme.fractions:
                    side[point + row * points] = per_amount(side[point + row * points], side[point])

    def after_flux(self, face: Face, fluxes: Memory) -> None:
        """The mass takes along the fractions of the side that it leaves."""
        scheme, points = face.scheme, face.scheme.face_points
        for point in face:
            mass = fluxes[point]
            sides = face.rows(point, scheme.flow_variables, len(scheme.fractions))
            carried = [mass * where(mass > 0, *pair) for pair in zip(*sides, strict=True)]
            fluxes.write(point + scheme.flow_variables * points, carried, points)

    def volume_fluxes(self, point: VolumePoint, fluxes: list[list[Value]]) -> None:
        """A uniform fraction stays so even where the density was floored."""
        batch, flow, u, unchanged = point
        for axis, flux in enumerate(fluxes):
            fastest = _FASTEST_CARRIER * flow.wave_speed(batch.flow_average(), axis)
            velocity = np.clip(per_amount(flux[0], u[0]), -fastest, fastest)
            for variable in batch.scheme.fractions:
                mean = batch.ratio(variable)
                flux.append(mean * flux[0] + velocity * (u[variable] - mean * unchanged[0]))

    def bound_last(self, batch: Batch, measures: bool) -> Mask:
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
                batch.raise_peak(name, len(scheme.bounded_names) + row, value, is_wet)
        is_finite = np.isfinite(sum(amounts.read(0, len(scheme.fractions), count)))
        is_off = batch.parameter("bound_limiter") == 0
        return batch.filled() & ~(is_finite & (holds_fractions(batch, batch.average()) | is_off))
