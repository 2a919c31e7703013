"""The shallow water equations over a bed, with dry land."""

from types import SimpleNamespace
from typing import Self

import numpy as np

from pbp.equations.contract import Value, Variables, per_amount
from pbp.equations.extensions import Layer
from pbp.equations.parameters import Field
from pbp.method.tensor import rounded

_MARGIN = 1 + 2.0**-40  # or round-off could let a fast film draw water from dry land


class ShallowWater(Layer):
    """h_t + ∇·q = 0,  q_t + ∇·(q ⊗ v + g h²/2) + g h ∇b = 0,  with the discharge q = h v.

    Inside a cell, the pressure and the bed act together as g h ∇(h + b), which a lake at rest
    makes zero at every point. Faces have the hydrostatic reconstruction of Chen and Noelle.
    """

    conserved = ("depth", "discharge")
    primitive = ("depth", "velocity")
    vectors = ("discharge", "velocity")
    non_negative = ("depth",)

    gravity: float = 9.81
    bed: Field = 0.0
    manning: Field = 0.0

    def check(self) -> None:
        if not self.gravity > 0:
            raise ValueError(f"gravity must be positive, not {self.gravity:g}")
        if self.manning < 0:
            raise ValueError(f"manning cannot be negative, and reaches {self.manning:g}")

    def to_primitive(self, u: Variables) -> Variables:
        depth, *discharge = u
        return [depth, *[per_amount(component, depth) for component in discharge]]

    def to_conserved(self, primitive: Variables) -> Variables:
        depth, *velocity = primitive
        return [depth, *[component * depth for component in velocity]]

    def _pressure(self, depth: Value) -> Value:
        return rounded(0.5 * self.gravity * depth * depth)

    def _celerity(self, depth: Value) -> Value:
        return np.sqrt(self.gravity * np.maximum(depth, 0.0))

    def volume_flux(self, u: Variables, axis: int) -> Variables:
        velocity = self.to_primitive(u)[1 + axis]
        return [u[1 + axis], *[component * velocity for component in u[1:]]]

    def flux(self, u: Variables, axis: int) -> Variables:
        flux = list(self.volume_flux(u, axis))
        flux[1 + axis] = flux[1 + axis] + self._pressure(u[0])
        return flux

    def isotropic_stress(self, u: Variables) -> Value:
        return 0.0  # `volume_flux` has none

    def wave_speed(self, u: Variables, axis: int) -> Value:
        return _MARGIN * abs(self.to_primitive(u)[1 + axis]) + self._celerity(u[0])

    def signal_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        velocity, celerity = self.to_primitive(u)[1 + axis], self._celerity(u[0])
        return velocity - celerity, velocity + celerity

    def magnitudes(self, u: Variables) -> Variables:
        return [u[0], *[u[0] * self._celerity(u[0])] * self.dim]

    def velocity_spread(self, u: Variables) -> Value:
        return self._celerity(u[0])

    def _along(self, axis: int, force: Value) -> Variables:
        return [0.0, *[force if d == axis else 0.0 for d in range(self.dim)]]

    def volume_terms(
        self, u: Variables, slope: Variables, field_slopes: SimpleNamespace, axis: int
    ) -> Variables:
        return self._along(axis, self.gravity * u[0] * (slope[0] + field_slopes.bed))

    def face_states(
        self, left: Variables, right: Variables, above: Self, axis: int
    ) -> tuple[Variables, Variables]:
        """The water that stands above the higher of the two beds."""

        def over(u: Variables, rise: Value) -> Variables:
            depth, *velocity = self.to_primitive(u)
            upper = self.to_conserved([np.maximum(depth - rise, 0.0), *velocity])
            return [np.where(rise > 0, *pair) for pair in zip(upper, u, strict=True)]

        return over(left, above.bed - self.bed), over(right, self.bed - above.bed)

    def face_terms(
        self, left: Variables, right: Variables, above: Self, axis: int
    ) -> tuple[Variables, Variables]:
        """Less each side's own pressure. Water on a ledge is also drawn to the surface below."""

        def term(u: Variables, seen: Variables, other: Variables, rise: Value) -> Variables:
            fall = np.maximum(-rise - other[0], 0.0)
            return self._along(axis, -self._pressure(seen[0]) - self.gravity * u[0] * fall)

        seen, rise = self.face_states(left, right, above, axis), above.bed - self.bed
        return term(left, seen[0], right, rise), term(right, seen[1], left, -rise)
