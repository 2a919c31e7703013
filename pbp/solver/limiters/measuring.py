"""The last pass over a batch in a stage: all bounds, and what the next step needs to know."""

from collections.abc import Iterator

from pbp.equations.contract import Value, Variables
from pbp.mesh.geometry import mean_weight
from pbp.simd.control import Index, repeat
from pbp.simd.lanes import as_lanes
from pbp.simd.memory import Memory, scratch
from pbp.solver.dg.centre import centre_drag
from pbp.solver.dg.forces import force_modes
from pbp.solver.dg.volume import volume_flow, volume_values
from pbp.solver.limiters.films import stop_dry_cells
from pbp.solver.limiters.fractions import limit_fractions
from pbp.solver.limiters.scaling import scale_and_measure
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Work, raise_peak
from pbp.solver.terms.sources.pointwise import crossing_rate
from pbp.solver.terms.sources.regimes import drain_rate

_HORIZON = 64  # in crossing times: a force that is harmless for so long costs the step little
_FALL_MARGIN = 4.0  # each stage of a free fall borrows heat, so one may take only 1/16 of it


def _pressure_on_flanks(batch: Batch, values: Memory) -> Value:
    """The mean of n·p/r: the part of a round cell's residual that is no flux."""
    scheme, taper = batch.scheme, batch.site("taper")[0]
    stresses = scratch(scheme.points)
    for point in repeat(scheme.points, scheme.unrolled):
        u = values.read(point * scheme.variables, scheme.flow_variables)
        stresses[point] = volume_flow(scheme, values, point).isotropic_stress(u)
    series = batch.to_legendre(batch.project(stresses.read(0, scheme.points)))
    mean = series[0] + (taper * series[1] * (1 / 3) if scheme.power == 2 else 0.0)
    per_radius = 2 * taper * batch.parameter("inverse_spacing", scheme.dim - 1)
    return scheme.power * per_radius * mean / mean_weight(scheme.power, taper)


def _mean_forces(batch: Batch) -> Iterator[Variables]:
    scheme, values = batch.scheme, volume_values(batch)
    if scheme.has_gravity:
        weight = force_modes(batch, values).read(0, scheme.flow_variables, scheme.modes)
        yield [_FALL_MARGIN * component for component in weight]
    if scheme.radial_component is not None:
        push = _pressure_on_flanks(batch, values)
        yield [push if n == scheme.radial_component else 0.0 for n in range(scheme.flow_variables)]


def _drain_rate(batch: Batch, mean_force: Variables) -> Value:
    """One over an Euler step of the force alone that keeps the average admissible."""
    scheme, force = batch.scheme, list(map(as_lanes, mean_force))
    if not scheme.has_frame:
        return drain_rate(batch, force, as_lanes(_HORIZON / crossing_rate(batch)), batch.filled())
    frame = scheme.flow.admissible_frame(batch.flow_average())
    return frame.gauge([0.0] * len(scheme.bounded_names), float("inf"), 2.0)(frame.relative(force))


def limit_and_measure(scheme: Scheme, work: Work, state: Memory, number: Index) -> Index:
    """Bring a batch into the admissible set. Returns the lanes where that is impossible."""
    batch = Batch(scheme, work, state, number)
    if scheme.is_layer:
        stop_dry_cells(batch)
    faulty = scale_and_measure(batch)
    if scheme.fractions:
        faulty |= limit_fractions(batch, measures=True)
    if scheme.drains:
        rate = sum(_drain_rate(batch, force) for force in _mean_forces(batch))
        if scheme.has_centre_drag:
            rate += centre_drag(batch)[1]
        raise_peak(scheme, work, "drain_rate", 0, rate, batch.filled())
    return faulty.bits()
