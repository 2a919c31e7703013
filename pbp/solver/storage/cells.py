"""The polynomials of one cell per lane, and what is known of their places."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pbp.equations.contract import Value, Variables, choose, per_amount
from pbp.equations.parameters import Entry
from pbp.mesh import geometry
from pbp.method.tensor import rounded, to_face, to_modes_alike
from pbp.simd.control import Index, when
from pbp.simd.lanes import Lanes, as_mask
from pbp.simd.memory import Memory, variables
from pbp.solver.physics.shores import Water, is_shallow
from pbp.solver.scheme import Scheme


class Cells:
    """Mode 0 of a stored series is the conserved mean, in a round geometry too."""

    def __init__(self, scheme: Scheme, coefficients: Memory, sites: Memory) -> None:
        self.scheme, self.coefficients, self._sites = scheme, coefficients, sites

    def average(self) -> list[Lanes]:
        return self.coefficients.read(0, self.scheme.variables, stride=self.scheme.modes)

    def flow_average(self) -> list[Lanes]:
        return self.average()[: self.scheme.flow_variables]

    def ratio(self, variable: Index | int) -> Value:
        """The mean of a variable over that of the first: a fraction, or a velocity."""
        return per_amount(self.coefficients[variable * self.scheme.modes], self.coefficients[0])

    def series(self, variable: Index | int) -> list[Lanes]:
        return self.coefficients.read(variable * self.scheme.modes, self.scheme.modes)

    def site(self, name: str) -> Memory:
        return self._sites.at(self.scheme.sites.start(name))

    def site_values(self, name: str) -> list[Lanes]:
        span = self.scheme.sites[name]
        return self._sites.read(span.start, span.stop - span.start)

    def on_face(self, name: str, axis: int, end: int, row: int = 0) -> list[Lanes]:
        points = self.scheme.face_points
        return self.site(name).read((2 * (row * self.scheme.dim + axis) + end) * points, points)

    def volume(self) -> Value:
        """As a share of `Mesh.full_volume`."""
        return self.site("volume")[0] if self.scheme.power else 1.0

    def to_legendre(self, stored: Variables) -> list[Value]:
        return geometry.to_legendre(stored, self.site_values("mode_means"), self.scheme.dim)

    def legendre(self, variable: Index | int) -> list[Value]:
        return self.to_legendre(self.series(variable))

    def project(self, at_points: Variables) -> list[Value]:
        """The stored series of values at the volume Gauss points."""
        scheme = self.scheme
        series = to_modes_alike(at_points, scheme.degree, scheme.dim, scheme.degree + 1)
        return geometry.to_stored(series, self.site_values("mode_means"), scheme.dim)

    def face_mean(self, axis: int, end: int, face_modes: Variables) -> Value:
        """The integral over a face, in units of the cell's volume over its width."""
        scheme = self.scheme
        if not scheme.power:
            return face_modes[0]
        if axis < scheme.dim - 1:
            return face_modes[0] + self.site("mode_means")[0] * face_modes[1]
        return geometry.weights_at(scheme.power, self.site("taper")[0], 2 * end - 1) * face_modes[0]

    def field_series(self, entry: Entry) -> list[Value]:
        if self.scheme.has_relief and entry == Entry("bed"):
            return self._bed_and_sheet()[:-1]
        return self._projected(entry)

    def _projected(self, entry: Entry) -> list[Value]:
        first = list(self.scheme.fields).index(entry) * self.scheme.modes
        return list(self.site("field_modes").read(first, self.scheme.modes))

    def water(self) -> Water:
        bed, relief = self._projected(Entry("bed")), self.site_values("relief")
        return Water(self.series(0), bed, relief, self.scheme.mode_kinds)

    def _where_shallow(
        self, of_water: Callable[[Water], Variables], if_deep: Variables
    ) -> list[Value]:
        values = variables(list(if_deep))
        lanes = as_mask(is_shallow(self.site_values("relief"), self.coefficients[0]))
        with when(lanes.any()):
            values.write(0, choose(lanes, of_water(self.water()), if_deep))
        return list(values.read(0, len(if_deep)))

    def _bed_and_sheet(self) -> list[Value]:
        if_deep = [*self._projected(Entry("bed")), 0.0]
        return self._where_shallow(lambda water: [*water.bed(), water.thin_sheet], if_deep)

    def _bed_on_face(self, axis: int, end: int) -> tuple[list[Value], list[Value]]:
        """With `thin_sheet`. Such a one meets the true bed: the polynomials' jumps would dam it."""
        *bed, sheet = self._bed_and_sheet()
        trace = map(rounded, self.trace(bed, axis, end))
        pairs = zip(trace, self.on_face("face_fields", axis, end), strict=True)
        heights = [rounded(own + sheet * (true - own)) for own, true in pairs]
        return heights, [sheet] * len(heights)

    def flow(self) -> Any:
        """The equation without passive scalars, with the fields' means."""
        return self.scheme.flow_at([self.field_series(entry)[0] for entry in self.scheme.fields])

    def trace(self, stored: Variables, axis: int, end: int) -> Iterable[Value]:
        return to_face(self.to_legendre(stored), self.scheme.degree, self.scheme.dim, axis, end)

    def stretched(self, trace: Iterable[Value], axis: int, end: int) -> Iterable[Value]:
        """So that the traces of an equilibrium meet at one pressure (Wu and Xing)."""
        if not self.scheme.is_balanced:
            return trace
        return map(np.multiply, trace, self.on_face("stretches", axis, end))

    def place_traces(self, axis: int, end: int) -> list[list[Value]]:
        """The rows of a trace that follow the variables."""
        scheme = self.scheme
        rows: list[list[Value]] = [
            list(self.trace(self._projected(entry), axis, end))
            if scheme.is_two_sided
            else self.on_face("face_fields", axis, end, row)
            for row, entry in enumerate(scheme.fields)
        ]
        if scheme.has_relief:
            rows[list(scheme.fields).index(Entry("bed"))], sheet = self._bed_on_face(axis, end)
            rows.append(sheet)
        return [*rows, self.on_face("rest_pressures", axis, end)] if scheme.is_balanced else rows

    def rest_shapes(self, average: Variables) -> list[list[Value]]:
        """Each variable's stored series, less its mean, if gas or water of this average rests.

        There are none where the state at rest is constant.
        """
        scheme = self.scheme
        if scheme.has_relief:
            level = [-mode for mode in self._projected(Entry("bed"))]
            depth = self._where_shallow(Water.smoothest_depth, level)
            shapes, means = [depth] * scheme.variables, [average[0]] * scheme.variables
        elif scheme.is_balanced:
            density, energy = (self.site("rest_modes").read(n, scheme.modes, 2) for n in (0, 1))
            shapes = [density] * scheme.variables
            shapes[scheme.flow_variables - 1] = energy
            means = [shape[0] for shape in shapes]
        else:
            return []
        shares = map(per_amount, average, means)
        return [
            [0.0, *[+(share * mode) for mode in shape[1:]]]
            for share, shape in zip(shares, shapes, strict=True)
        ]
