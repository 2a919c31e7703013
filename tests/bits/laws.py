"""Equations as a user would write them, for the pinned runs."""

import numpy as np

from pbp import Equation, Euler, Field, Nonconservative


class Ageing(Euler):
    conserved = (*Euler.conserved, "age_density", "charge")
    primitive = (*Euler.primitive, "age")
    non_negative = ("age",)

    def source(self, u):
        return [0.0] * (len(u) - 2) + [u[0], -1e4 * u[-1] * u[-2]]


class Roadworks(Equation):
    conserved = ("cars",)

    limit: Field = 1.0

    def flux(self, u, axis):
        return [self.limit * u[0] * (1 - u[0])]

    def wave_speed(self, u, axis):
        return self.limit * abs(1 - 2 * u[0])


class Porous(Equation):
    def flux(self, u, axis):
        return [u[0]]

    def wave_speed(self, u, axis):
        return 1.0

    def diffusive_flux(self, u, gradient, axis):
        return [-u[0] * gradient[0][axis]]

    def greatest_diffusivity(self, u):
        return u[0]


class Transport(Nonconservative):
    speed: Field

    def flux(self, u, axis):
        return [0.0]

    def wave_speed(self, u, axis):
        return abs(self.speed)

    def volume_terms(self, u, slope, field_slopes, axis):
        return [self.speed * slope[0]]

    def face_terms(self, left, right, above, axis):
        half = (self.speed + above.speed) / 4 * (right[0] - left[0])
        return [half], [-half]


class Isothermal(Equation):
    """In 1D, with a drag of its own."""

    conserved = ("density", "momentum")
    primitive = ("density", "velocity")
    vectors = ("momentum", "velocity")
    positive = ("density",)

    sound_speed: float = 1.0
    drag: float = 1.0

    def to_primitive(self, u):
        return [u[0], u[1] / u[0]]

    def to_conserved(self, primitive):
        return [primitive[0], primitive[0] * primitive[1]]

    def flux(self, u, axis):
        return [u[1], u[1] ** 2 / u[0] + self.isotropic_stress(u)]

    def wave_speed(self, u, axis):
        return abs(u[1] / u[0]) + self.sound_speed

    def isotropic_stress(self, u):
        return self.sound_speed**2 * u[0]

    def gravity_source(self, u, acceleration):
        return [0.0, u[0] * acceleration[0]]

    def source(self, u, x):
        return [0.0, -self.drag * np.sqrt(1 + x) * u[1]]
