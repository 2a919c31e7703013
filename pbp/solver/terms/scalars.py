"""What the mass carries along: passive scalars, and the quantities that a class adds to a gas.

Only a source lets them change the flow. A scalar is a fraction. A quantity has units of its own,
so it is judged by the range that its averages per mass had when the step began.
"""

import math
from functools import partial

import numpy as np

from pbp.equations import contract
from pbp.equations.contract import Value, per_amount
from pbp.simd.control import Index, loop
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.component import Peaks, Term
from pbp.solver.dg.traces import Face
from pbp.solver.dg.volume import VolumePoint
from pbp.solver.limiters.admissible import FRACTION_SLACK, holds_fractions
from pbp.solver.limiters.ratios import limit_ratios
from pbp.solver.limiters.scaling import node_count, node_values
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch

_WET_NODE = 5e-4  # of the cell's mean depth: below it, a node's fraction is mostly round-off

_FASTEST_CARRIER = 2.0  # at a volume point, over the wave speed of the cell's average

_LEAST_SPREAD = 1 / 16  # of a quantity's size, so that a uniform one's round-off is no jump
_TINY = 2.0**-900  # below this, products with a quantity would lose their digits


def _unit_span(_: Index, __: Value) -> tuple[float, float]:
    return 0.0, 1.0


def _quantity_span(batch: Batch, variable: Index, mean: Value) -> tuple[Value, Value]:
    """Smooth flow never reaches these bounds, but a node with little mass would have any value."""
    reach = np.maximum(batch.of_quantity("spread", variable), abs(mean))
    return np.maximum(mean - reach, batch.of_quantity("bound", variable)), mean + reach


class PassiveScalars(Term):
    is_passive = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return bool(contract.carried_by(case.equation.instance))

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        scheme.parameters.add(dry_depth=1)  # which stays zero but for water
        if count := len(scheme.quantities):
            scheme.peaks.add(negated_least_ratios=count, greatest_ratios=count)
            # The least is that of an admissible average, and the bound that of a node.
            scheme.parameters.add(
                quantity_size=count,
                quantity_spread=count,
                quantity_least=count,
                quantity_bound=count,
            )
        self.has_quantities = count > 0

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        if self.has_quantities:
            parameters["quantity_bound"] = [scheme.carried[n].lower for n in scheme.quantities]
            self.hold_state(parameters)

    def hold_state(self, parameters: Parameters) -> None:
        if self.has_quantities:
            parameters["quantity_spread"], parameters["quantity_least"] = math.inf, -math.inf

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        if not self.has_quantities:
            return
        ends = list(zip(peaks("negated_least_ratios"), peaks("greatest_ratios"), strict=True))
        parameters["quantity_size"] = list(map(max, ends))
        # What is zero everywhere has no scale yet.
        parameters["quantity_spread"] = [
            max(sum(pair), _LEAST_SPREAD * max(pair)) if max(pair) > _TINY else math.inf
            for pair in ends
        ]
        # Round-off that was let pass stays so, even if the quantity is used up everywhere else.
        parameters["quantity_least"] = [
            -max(pair[0], 0.0) - FRACTION_SLACK * max(pair) - _TINY for pair in ends
        ]

    def on_averages(self, batch: Batch) -> None:
        for row, variable in enumerate(batch.scheme.quantities):
            batch.raise_peak("negated_least_ratios", row, -batch.ratio(variable))
            batch.raise_peak("greatest_ratios", row, batch.ratio(variable))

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
        """Bring the nodes within their bounds. Returns the lanes whose average is not."""
        scheme, count = batch.scheme, node_count(batch.scheme)
        densities = scratch(count)
        densities.write(0, node_values(batch, batch.series(0)))
        scalars, amounts = scheme.fractions[len(scheme.quantities) :], []
        for which, span in (
            (scheme.quantities, partial(_quantity_span, batch)),
            (scalars, _unit_span),
        ):
            if which:
                _, nodes = limit_ratios(batch, which, densities, span)
                amounts += [nodes.at(row * count) for row in range(len(which))]
        for row, each in enumerate(scheme.carried.values() if measures else ()):
            least, greatest = variables([math.inf]), variables([-math.inf])
            for node in loop(count):
                fraction = amounts[row][node]
                if each.is_per_mass and each.name != each.stored:
                    fraction = fraction / densities[node]
                counts = densities[node] > _WET_NODE * batch.coefficients[0]
                least[0] = where(counts, np.minimum(fraction, least[0]), least[0])
                greatest[0] = where(counts, np.maximum(fraction, greatest[0]), greatest[0])
            is_wet = batch.filled() & ~(batch.coefficients[0] < batch.parameter("dry_depth"))
            for name, value in (("negated_minima", -least[0]), ("maxima", greatest[0])):
                batch.raise_peak(name, len(scheme.bounded_names) + row, value, is_wet)
        is_finite = np.isfinite(sum(nodes[0] for nodes in amounts))
        is_off = batch.parameter("bound_limiter") == 0
        return batch.filled() & ~(is_finite & (holds_fractions(batch, batch.average()) | is_off))
