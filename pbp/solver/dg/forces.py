"""What acts inside a cell and is no flux: gravity, and an equation's `volume_terms`."""

from collections.abc import Sequence

from pbp.equations.contract import Value, Variables, vector_length
from pbp.equations.parameters import Entry, field_slopes
from pbp.method.tensor import derivative, unordered_sum
from pbp.simd.control import Index, repeat
from pbp.simd.memory import Memory, scratch
from pbp.solver.dg.volume import at_points, volume_flow
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.pointwise import braked_axes, relaxed_share


def acceleration_at(batch: Batch, point: Index | int) -> list[Value]:
    scheme, stored = batch.scheme, batch.site("accelerations")
    varying = scheme.varying_accelerations
    return [
        stored[point + varying.index(n) * scheme.points]
        if n in varying
        else batch.parameter("acceleration", n)
        for n in range(vector_length(scheme.flow))
    ]


def _slopes(batch: Batch) -> Memory:
    """The derivatives of the flow's variables and then of the fields: [point, axis, those]."""
    scheme = batch.scheme
    count = scheme.flow_variables + len(scheme.fields)
    slopes = scratch(scheme.points * scheme.dim * count)

    def store(row: Index | int, stored: Variables, braked: Sequence[int] = ()) -> None:
        for axis in scheme.live_axes:
            per_length = 2 * batch.parameter("inverse_spacing", axis)
            if axis in braked:
                per_length *= 1 - relaxed_share(batch)
            series = [per_length * c for c in derivative(stored, scheme.degree, scheme.dim, axis)]
            slopes.write(row + axis * count, at_points(scheme, series), scheme.dim * count)

    for variable in repeat(scheme.flow_variables, scheme.unrolled):
        store(variable, batch.series(variable))
    for row, entry in enumerate(scheme.fields, start=scheme.flow_variables):
        store(row, batch.field_series(entry), braked_axes(batch) if entry == Entry("bed") else ())
    return slopes


def _at_points(batch: Batch, values: Memory) -> Memory:
    """Indexed [variable, point]."""
    scheme, count = batch.scheme, batch.scheme.flow_variables
    rates, rows = scratch(count * scheme.points), count + len(scheme.fields)
    slopes = _slopes(batch) if scheme.is_two_sided else rates
    for point in repeat(scheme.points, scheme.unrolled):
        flow, u = volume_flow(scheme, values, point), values.read(point * scheme.variables, count)
        terms = []
        for axis in scheme.live_axes if scheme.is_two_sided else ():
            slope = slopes.read((point * scheme.dim + axis) * rows, rows)
            of_fields = field_slopes(flow, dict(zip(scheme.fields, slope[count:], strict=True)))
            terms.append(flow.volume_terms(u, slope[:count], of_fields, axis))
        gains = [0.0] * count
        if scheme.has_gravity:
            gains = flow.gravity_source(u, acceleration_at(batch, point))
        net = [gain - unordered_sum([term[n] for term in terms]) for n, gain in enumerate(gains)]
        rates.write(point, net, scheme.points)
    return rates


def force_modes(batch: Batch, values: Memory) -> Memory:
    """The rate of change of the stored series: [variable, mode]."""
    scheme, count = batch.scheme, batch.scheme.flow_variables
    rates = scratch(scheme.variables * scheme.modes)
    rates.write(count * scheme.modes, [0.0] * (len(scheme.fractions) * scheme.modes))
    if scheme.is_two_sided or scheme.varying_accelerations or scheme.fields:
        forces = _at_points(batch, values)
        for variable in repeat(count, scheme.unrolled):
            series = batch.project(forces.read(variable * scheme.points, scheme.points))
            rates.write(variable * scheme.modes, series)
        return rates
    for mode in repeat(scheme.modes, scheme.unrolled):  # uniform gravity is linear in the state
        u = batch.coefficients.read(mode, count, scheme.modes)
        rates.write(mode, scheme.flow.gravity_source(u, acceleration_at(batch, 0)), scheme.modes)
    return rates
