"""The contract for an equation with terms that are no divergence."""

from types import SimpleNamespace
from typing import Self

from pbp.equations.contract import Equation, Value, Variables


class Nonconservative(Equation):
    """u_t + Σ_d (f_d(u)_{x_d} + n_d) = 0, where n_d is linear in the derivatives along axis d.

    On a face each cell has its own trace of a field: `self` has the values below the face, and
    `above` is the equation with those above it.
    """

    def volume_flux(self, u: Variables, axis: int) -> Variables:
        """The flux inside a cell, if `volume_terms` and `face_terms` stand in for a part of it."""
        return self.flux(u, axis)

    def volume_terms(
        self, u: Variables, slope: Variables, field_slopes: SimpleNamespace, axis: int
    ) -> Variables:
        """n_axis, from the derivatives of u and, by name, those of the fields."""
        return [0.0] * len(u)

    def face_states(
        self, left: Variables, right: Variables, above: Self, axis: int
    ) -> tuple[Variables, Variables]:
        """What the numerical flux is given in place of a face's two traces."""
        return left, right

    def face_terms(
        self, left: Variables, right: Variables, above: Self, axis: int
    ) -> tuple[Variables, Variables]:
        """What is added to the numerical flux for the cell below the face, and for that above."""
        return [0.0] * len(left), [0.0] * len(right)


class Layer(Nonconservative):
    """A depth over the field `bed`, and then its discharge. At rest, depth + bed is level.

    It serves the built-in equations, and may change between releases.
    """

    def velocity_spread(self, u: Variables) -> Value:
        """How far the velocity may differ within a cell of this average."""
        raise NotImplementedError
