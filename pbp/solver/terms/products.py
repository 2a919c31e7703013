"""An equation's nonconservative products: its terms in the volume and on each side of a face."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import Layer, Nonconservative
from pbp.equations.parameters import Entry, field_slopes
from pbp.method.tensor import derivative, unordered_sum
from pbp.simd.control import Index, loop, repeat
from pbp.simd.lanes import where
from pbp.simd.memory import Memory, scratch
from pbp.solver.component import Increments, Probe
from pbp.solver.dg.residual import EulerStep, moments_on_faces, net_inflow
from pbp.solver.dg.traces import Face, face_modes
from pbp.solver.dg.volume import at_points
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.equation_fields import CellFields
from pbp.solver.terms.forces import Force, PointForce


def _own_terms(batch: Batch, axis: int, variable: Index | int) -> list[Iterator[Value]]:
    """A cell is above its lower face, and below its upper one."""
    names = enumerate(("terms_above", "terms_below"))
    return [moments_on_faces(batch, axis, variable, name)[end] for end, name in names]


class Products(CellFields, Force):
    reads_volume_points = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return isinstance(case.flow, Nonconservative) and not isinstance(case.flow, Layer)

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        size = scheme.variables * scheme.face_modes
        scheme.face.add(terms_below=size, terms_above=size)
        scheme.face_moments += ["terms_below", "terms_above"]

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        flow, u, other, above = at[:4]
        slopes = field_slopes(flow, dict(zip(scheme.fields, at.field_values, strict=True)))
        for axis in range(scheme.dim):
            yield from (flow.volume_flux(u, axis), flow.volume_terms(u, other, slopes, axis))
            yield from flow.face_states(u, other, above, axis)
            yield from flow.face_terms(u, other, above, axis)

    def reconstruct(self, face: Face) -> list[Memory]:
        """Replace the traces by the `face_states`. Returns the `face_terms` of each side."""
        scheme, points = face.scheme, face.scheme.face_points
        terms = [scratch(scheme.variables * points) for _ in face.traces]
        for point in face:
            below, above = map(scheme.flow_at, face.fields(point))
            arguments = *face.states(point), above, face.axis
            for memory, values in zip(terms, below.face_terms(*arguments), strict=True):
                memory.write(point, [*values, *[0.0] * len(scheme.fractions)], points)
            for memory, values in zip(face.traces, below.face_states(*arguments), strict=True):
                memory.write(point, values, points)
        return terms

    def before_flux(self, face: Face) -> None:
        for name, terms in zip(("terms_below", "terms_above"), self.reconstruct(face), strict=True):
            face.store_moments(name, terms)

    def own_fluxes(
        self, batch: Batch, axis: int, variable: Index | int, shared: list[Iterator[Value]]
    ) -> list[Iterator[Value]]:
        pairs = zip(shared, _own_terms(batch, axis, variable), strict=True)
        return [map(np.add, flux, terms) for flux, terms in pairs]

    def add_increments(self, euler: EulerStep, increments: Increments) -> Increments:
        """What the two sides of a face do not share counts as a source."""
        batch, scheme = euler.source, euler.source.scheme
        for variable in loop(scheme.flow_variables):
            for axis in scheme.live_axes:
                ends = [face_modes(scheme, end) for end in _own_terms(batch, axis, variable)]
                rate = batch.parameter("inverse_spacing", axis) * net_inflow(batch, axis, ends)
                batch.enter("sources", variable, where(batch.filled(), euler.duration * rate, 0.0))
        return increments

    def _slopes(self, batch: Batch) -> Memory:
        """The derivatives of the flow's variables and then of the fields: [point, axis, those]."""
        scheme = batch.scheme
        count = scheme.flow_variables + len(scheme.fields)
        slopes = scratch(scheme.points * scheme.dim * count)

        def store(row: Index | int, stored: Variables, entry: Entry | None = None) -> None:
            for axis in scheme.live_axes:
                per_length = 2 * batch.parameter("inverse_spacing", axis)
                for term in scheme.terms if entry else ():
                    if (share := term.takes_slope(batch, entry, axis)) is not None:
                        per_length *= 1 - share
                slope = derivative(stored, scheme.degree, scheme.dim, axis)
                values = at_points(scheme, [per_length * mode for mode in slope])
                slopes.write(row + axis * count, values, scheme.dim * count)

        for variable in repeat(scheme.flow_variables, scheme.unrolled):
            store(variable, batch.series(variable))
        for row, entry in enumerate(scheme.fields, start=scheme.flow_variables):
            store(row, batch.field_series(entry), entry)
        return slopes

    def force(self, batch: Batch) -> PointForce:
        scheme, slopes = batch.scheme, self._slopes(batch)
        count, rows = scheme.flow_variables, scheme.flow_variables + len(scheme.fields)

        def at(point: Index | int, flow: Any, u: Variables, so_far: Variables) -> Variables:
            terms = []
            for axis in scheme.live_axes:
                slope = slopes.read((point * scheme.dim + axis) * rows, rows)
                of_fields = field_slopes(flow, dict(zip(scheme.fields, slope[count:], strict=True)))
                terms.append(flow.volume_terms(u, slope[:count], of_fields, axis))
            return [x - unordered_sum([term[n] for term in terms]) for n, x in enumerate(so_far)]

        return at
