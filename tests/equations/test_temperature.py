"""The gas constant, and the temperature in formulas and in states."""

import numpy as np
import pytest

from pbp import Case, Euler, InputError, run
from pbp.equations.contract import flow_of
from pbp.inputs.derived import PointValues
from pbp.plotting.samples import sample_averages, sample_exact
from pbp.plotting.views import choose_views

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


@pytest.mark.parametrize("equation", [{}, {"eos": IDEAL_EOS}, {"system": Fuelled}])
@pytest.mark.parametrize("left_out", ["density", "pressure"])
def test_any_two_of_the_gas_law_give_a_state(equation, left_out):
    state = {**STATE, "temperature": 2, **({"fuel": 1} if "system" in equation else {})}
    del state[left_out]
    vessel = {name: value for name, value in state.items() if name != "velocity"}
    sides = {"x_lower": {"kind": "reservoir", **vessel}, "x_upper": {"kind": "inflow", **state}}
    case = gas_case({"gas_constant": 1.5, **equation}, state, exact=state, boundary=sides)
    states = [case.initial, case.exact, *(side[0].state for side in case.boundary.sides.values())]
    for each in states:
        assert each([0.0])[:3:2] == pytest.approx([2, 6])
    if "system" not in equation:
        assert Case.from_toml(case.to_toml()) == case


@pytest.mark.parametrize(
    ("equation", "initial", "cause"),
    [
        ({}, {**STATE, "temperature": 3}, r"initial\.temperature: give two of"),
        ({}, {"velocity": [0], "temperature": 3}, r"initial\.temperature: give two of"),
        ({"temperature": "internal_energy"}, STATE, r"temperature: belongs to equation\.eos"),
        ({"eos": IDEAL_EOS, "temperature": 3}, STATE, "must depend on internal_energy"),
        (
            {"eos": IDEAL_EOS, "temperature": "internal_energy"},
            {"density": 1, "velocity": [0], "temperature": 3},
            "has its own formula for it",
        ),
    ],
)
def test_a_temperature_that_does_not_fit_is_refused(equation, initial, cause):
    with pytest.raises(InputError, match=cause):
        gas_case(equation, initial)


def test_a_stiffened_gas_has_its_tabulated_heat_capacity():
    """With T = (e − p∞/ρ)/c_v, c_p is γc_v in every state."""
    keys = {"eos": "3.4*density*internal_energy - 4.4*6"}
    keys["temperature"] = "(internal_energy - 6/density) / 5"
    gas = gas_case(keys).equation.instance
    u = gas.to_conserved(list(np.array([2, 0.5, 6.0])))
    assert gas.temperature(u) == pytest.approx((6 + 6) / (3.4 * 2 * 5))
    assert gas.heat_capacity(u) == pytest.approx(4.4 * 5)


def test_sources_and_output_read_the_temperature(tmp_path):
    """Newton's cooling at the rate 3, and a gradient."""
    start = {"density": 2, "velocity": [0], "temperature": 5}
    cooling = {"energy": "-3 * density * gas_constant / (gamma - 1) * (temperature - 1)"}
    output = {"fields": {"temperature": "temperature"}, "integrals": {"mean": "temperature"}}
    case = gas_case({"gas_constant": 7}, start, source=cooling, output=output)
    result = run(case, output=tmp_path / "cooled")
    exact = pytest.approx(1 + 4 * np.exp(-0.03), rel=1e-7)
    assert result.state.average("temperature") == exact
    assert result.state.evaluate("temperature", [[0.3]]) == exact
    assert result.history["mean"][-1] == exact
    sloped = {"pressure": 1, "velocity": [0], "temperature": "1 + 0.1*x"}
    output = {"fields": {"q": "gas_constant * ddx(temperature)"}}
    case = gas_case({}, sloped, exact=sloped, boundary={"default": "wall"}, output=output)
    state = run(case, output=tmp_path / "sloped").state
    assert state.average("q") == pytest.approx(0.1, rel=1e-4)
    assert state.average("temperature") == pytest.approx(1 + 0.1 * state.centers[0], rel=1e-4)
    line = sample_exact(
        state, sample_averages(state, choose_views(state.mesh, {}, {})[0], "density"), "density"
    )
    assert line.values == pytest.approx(1 / (1 + 0.1 * line.positions[0]))


def value_of(case, name):
    """In the initial state."""
    u = case.equation.instance.to_conserved(case.initial([0.0]))
    place = PointValues(case.derived, [0.0], 0.0, u, None)
    return case.derived.field_values(place, [name])[name]


class Bath(Euler):
    temperature: float = 9.0


CURVE = {"points": [0, 4], "values": [0, 18]}
ISOTHERMAL = {"system": "isothermal", "sound_speed": 6, "gas_constant": 4}


@pytest.mark.parametrize(
    ("equation", "sections", "fields"),
    [
        ({}, {"constants": {"temperature": 9}}, {"temperature": "temperature", "f": "temperature"}),
        ({}, {"constants": {"gas_constant": "1/3"}}, {"f": "temperature * gas_constant * 3"}),
        ({}, {"tables": {"temperature": CURVE}}, {"f": "temperature(density)"}),
        ({}, {}, {"Temperature": 9, "f": "temperature"}),
        ({}, {}, {"gas_constant": "density + 7", "f": "gas_constant"}),
        ({"system": Bath}, {}, {"f": "temperature"}),
        (
            {"scalars": ["temperature"]},
            {"initial": {**STATE, "temperature": 0.5}},
            {"f": "18 * temperature"},
        ),
        (ISOTHERMAL, {"initial": {"density": 2, "velocity": [0]}}, {"f": "temperature"}),
    ],
)
def test_names_of_the_case_come_before_the_built_in_ones(equation, sections, fields):
    case = gas_case(equation, output={"fields": fields}, **sections)
    assert value_of(case, "f") == pytest.approx(9)
