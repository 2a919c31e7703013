"""What [diffusion] refuses."""

import math

import pytest
from support.solving import BURGERS, EULER, case, gas

from pbp import Equation, Euler, InputError, PbpError, run

AIR = gas(1, [0], 1)
COLD = {"system": "isothermal", "sound_speed": 1}, {"density": 1, "velocity": [0]}
WATER = {**EULER, "eos": "3.4 * density * internal_energy - 26"}
DENSE = {**EULER, "eos": "0.4 * density * internal_energy / (1 - 0.1 * density)"}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"viscosity": -1}, "viscosity: must not be negative"),
        ({"conductivity": "1 - 2"}, "conductivity: must not be negative"),
        ({"viscosity": math.nan}, "viscosity: must be finite"),
        ({"viscosity": "1/0"}, "viscosity: must be finite"),
        ({"viscosity": [1, 2]}, "viscosity: expected a number or a formula"),
        ({"viscosity": True}, "viscosity: expected a number or a formula"),
        ({"viscosity": "random(1)"}, "viscosity: cannot use random"),
        ({"viscosity": "pressure"}, "viscosity: 'pressure' .* choose from x, density, temperature"),
        ({"viscosity": "1 + t"}, "viscosity: 't' .* is not a name that is known here"),
        ({"viscosity": 1, "prandtl": 0}, "prandtl: must be positive"),
        ({"viscosity": 1, "prandtl": 1, "conductivity": 1}, "prandtl: .* cannot go with conduct"),
        ({"prandtl": 1}, "prandtl: .* there is none"),
        ({"viscocity": 1}, "did you mean 'viscosity'"),
        ({"viscosity": 1, "steps": "long"}, "steps: unknown name"),
        ({"resistivity": 1}, "needs a magnetic field, .* it takes viscosity, conductivity"),
        ({"scalars": 1}, "needs passive scalars"),
        ({"diffusivity": 1}, "needs a scalar law"),
        (0.1, "diffusion: is a section"),
    ],
)
def test_a_bad_key_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        case(EULER, [8], AIR, diffusion=table)


class OwnGas(Equation):
    """Nothing says that its last variable should take the viscous work."""

    conserved, vectors, positive = ("density", "momentum", "total"), ("momentum",), ("density",)

    def flux(self, u, axis):
        return u

    def wave_speed(self, u, axis):
        return 1.0


class Tense(Euler):
    def to_primitive(self, u):
        return [*super().to_primitive(u)[:2], super().to_primitive(u)[2] - 1e-3]

    def to_conserved(self, primitive):
        return super().to_conserved([*primitive[:2], primitive[2] + 1e-3])

    def wave_speed(self, u, axis):
        return 2 * super().wave_speed(u, axis) + 1


class Kelvin(Euler):
    def temperature(self, u):
        return self.to_primitive(u)[-1] / (287 * u[0])


@pytest.mark.parametrize(
    ("equation", "state", "table", "cause"),
    [
        (BURGERS, {"u": 1}, {"viscosity": 1}, "does not suit Burgers; it takes diffusivity"),
        (*COLD, {"viscosity": 1, "prandtl": 1}, "prandtl: needs a gas with an energy"),
        ({"system": OwnGas}, {}, {"viscosity": 1}, "may define a diffusive_flux"),
        (WATER, AIR, {"conductivity": 1}, "not this gas's temperature.* equation.temperature"),
        (DENSE, AIR, {"viscosity": "temperature"}, "not this gas's temperature"),
        ({"system": Tense}, AIR, {"conductivity": 1}, r"give Tense a method temperature\(self"),
        ({"system": Kelvin}, AIR, {"conductivity": 1}, "Kelvin.temperature is not pressure /"),
    ],
)
def test_a_key_that_does_not_suit_the_equation_is_refused(equation, state, table, cause):
    with pytest.raises(InputError, match=cause):
        case(equation, [8], state, diffusion=table)


def test_a_constant_cannot_pass_for_the_temperature():
    keys = {"constants": {"temperature": 300}, "diffusion": {"viscosity": "sqrt(temperature)"}}
    with pytest.raises(InputError, match="'temperature' is the state's here, and also a constant"):
        case(EULER, [8], AIR, **keys)


FALLING = {**WATER, "temperature": "100 - internal_energy"}
CURVE = {"curve": {"points": [2, 3], "values": [1, 2]}}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("equation", "table", "cause"),
    [
        (EULER, {"viscosity": "x - 0.5"}, "viscosity: must not be negative, but is -0.47"),
        (EULER, {"viscosity": "sqrt(x - 0.5)"}, "viscosity: is negative or not finite in some"),
        (EULER, {"viscosity": "curve(temperature)"}, r"tables\.curve"),
        (FALLING, {"conductivity": 1}, "conductivity: .* does not rise with the internal energy"),
    ],
)
def test_a_formula_that_is_unfit_for_the_state_ends_the_run(equation, table, cause, tmp_path):
    tables = {"tables": CURVE} if "curve" in str(table) else {}
    with pytest.raises(PbpError, match=cause):
        run(case(equation, [8], AIR, 0.1, diffusion=table, **tables), output=tmp_path)
