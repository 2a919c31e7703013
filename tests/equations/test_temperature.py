"""The gas constant, and the temperature in formulas and in states."""

import numpy as np
import pytest

from pbp import Case, Euler, InputError
from pbp.equations.contract import flow_of

STATE = {"density": 2, "velocity": [0.5], "pressure": 6}
PLASMA = {**STATE, "velocity": [0.5, 0, 1], "magnetic_field": [1, 2, 3]}
IDEAL_EOS = "0.4 * density * internal_energy"


def gas_case(equation, initial=STATE, **sections):
    return Case(
        equation={"system": "euler", **equation},
        mesh={"lower": [0], "upper": [1], "cells": [8]},
        time={"end": 0.01},
        initial=initial,
        **{"boundary": {"default": "periodic"}, **sections},
    )


class Fuelled(Euler):
    conserved = (*Euler.conserved, "fuel")


class Air(Euler):
    gas_constant: float = 1.5
    heat_capacity: float = 7.0

    def temperature(self, density, pressure):
        return pressure / (density * self.gas_constant)


@pytest.mark.parametrize(
    ("equation", "initial"),
    [
        ({"gas_constant": 1.5}, STATE),
        ({"gas_constant": 1.5, "eos": IDEAL_EOS}, STATE),
        ({"gas_constant": 1.5, "system": "mhd", "gamma": 1.4}, PLASMA),
        ({"gas_constant": 1.5, "system": Fuelled}, {**STATE, "fuel": 1}),
        ({"system": Air}, STATE),
    ],
)
def test_a_gas_knows_its_temperature_and_heat_capacities(equation, initial):
    case = gas_case(equation, initial)
    gas = flow_of(case.equation.instance)
    u = gas.to_conserved(list(np.array(case.initial([0.0])))[: 8 if initial is PLASMA else 3])
    assert gas.temperature(u) == pytest.approx(2)
    assert gas.warming(u) == pytest.approx(0.4 / 3)
    assert gas.heat_capacity(u) == pytest.approx(5.25)
    u[gas.pressure_row] -= 30
    assert gas.temperature(u) == pytest.approx(-2)


@pytest.mark.parametrize("value", [0, -1, "x"])
def test_the_gas_constant_is_a_positive_number(value):
    with pytest.raises(InputError, match=r"equation\.gas_constant"):
        gas_case({"gas_constant": value})
