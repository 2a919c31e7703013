"""Sides that hold a pressure, and sides that let waves leave."""

import numpy as np
import pytest
from support import riemann, solving
from support.solving import EULER, gas, rarely

from pbp.equations.euler import Euler


def along(axis, dim, value):
    return [value if each == axis else 0 for each in range(dim)]


def ends(axis, direction):
    """The names of the upstream and of the downstream side."""
    return [f"{'xyz'[axis]}_{end}" for end in ("lower", "upper")][::direction]


AXES = [(1, 0), rarely(2, 1)]


@pytest.mark.parametrize(("dim", "axis"), AXES)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_duct_settles_at_its_outlets_pressure(dim, axis, direction):
    stream = gas(1, along(axis, dim, 0.3 * direction), 1)
    inlet, outlet = ends(axis, direction)
    sides = {inlet: {"kind": "inflow", **stream}, outlet: {"kind": "pressure", "pressure": 0.9}}
    cells = [count or 2 for count in along(axis, dim, 20)]
    case = solving.case(EULER, cells, stream, 20, boundary={"default": "wall", **sides})
    pressure = np.moveaxis(solving.gas_averages(solving.solved(case))[2], axis, 0)[::direction]
    np.testing.assert_allclose(pressure[2:], 0.9, rtol=1e-9)  # the inlet's state is a jump away


def test_gas_that_is_drawn_in_comes_from_rest_at_the_sides_pressure():
    """So the flow between two pressures has Bernoulli's speed, and gains no more."""
    held = [{"kind": "pressure", "pressure": pressure} for pressure in (1, 0.9)]
    sides = dict(zip(ends(0, 1), held, strict=True))
    case = solving.case(EULER, [10], gas(1, [0], 1), 60, boundary=sides)
    solver = solving.solved(case)
    density, velocity, pressure = solving.gas_averages(solver)
    mach_squared = velocity[:, 0] ** 2 * density / (1.4 * pressure)
    np.testing.assert_allclose(pressure, 0.9, rtol=1e-6)
    np.testing.assert_allclose(pressure * (1 + mach_squared / 5) ** 3.5, 1, rtol=1e-6)
    np.testing.assert_allclose(pressure / density**1.4, 1, rtol=1e-5)


@pytest.mark.exhaustive
def test_gas_that_a_choked_diffuser_draws_in_keeps_the_entropy_of_the_start():
    held = [{"kind": "pressure", "pressure": pressure} for pressure in (1, 0.2)]
    keys = {"box": (1, 3), "mesh": {"geometry": "spherical"}}
    sides = dict(zip(ends(0, 1), held, strict=True))
    solver = solving.solved(solving.case(EULER, [20], gas(1, [0], 1), 50, boundary=sides, **keys))
    density, _, pressure = solving.gas_averages(solver)
    np.testing.assert_allclose((pressure / density**1.4)[:6], 1, rtol=0.01)


def test_gas_that_flows_back_is_that_of_the_start_and_not_the_hot_gas_that_left():
    sides = {"x_lower": "wall", "x_upper": {"kind": "pressure", "pressure": "where(t < 2, 1, 3)"}}
    initial = gas("where(x < 0.9, 0.1, 1)", [0], "where(x < 0.9, 2, 1)")
    density, _, pressure = solving.gas_averages(
        solving.solved(solving.case(EULER, [40], initial, 2.3, boundary=sides))
    )
    assert pressure[-1] / density[-1] ** 1.4 == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(("dim", "axis"), AXES)
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("speed", [3, 3000])
def test_gas_that_recedes_faster_than_sound_draws_a_choked_stream(dim, axis, direction, speed):
    inlet, outlet = ends(axis, direction)
    sides = {"default": "wall", inlet: {"kind": "pressure", "pressure": 1}, outlet: "outflow"}
    cells = [count or 2 for count in along(axis, dim, 10)]
    stream = gas(1, along(axis, dim, speed * direction), 1)
    solver = solving.started(solving.case(EULER, cells, stream, 1e9, boundary=sides))
    solving.steps(solver, 1500)
    density, velocity, pressure = solving.gas_averages(solver)
    mach = direction * velocity[..., axis] * np.sqrt(density / (1.4 * pressure))
    np.testing.assert_allclose(mach, 1, rtol=0.02)
    np.testing.assert_allclose(pressure * (1 + mach**2 / 5) ** 3.5, 1, rtol=1e-3)


def test_a_supersonic_stream_ignores_a_lower_pressure():
    stream = gas(1.4, [2], 1)
    sides = {
        "x_lower": {"kind": "inflow", **stream},
        "x_upper": {"kind": "pressure", "pressure": 0.1},
    }
    solver = solving.solved(solving.case(EULER, [10], stream, 1, boundary=sides))
    np.testing.assert_allclose(solving.gas_averages(solver)[2], 1, rtol=1e-14)


@pytest.mark.parametrize(("dim", "axis"), AXES)
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("amplitude", "wind"), [(1e-4, 0), (0.01, 0.3), (0.01, -0.3), (0.1, 0)])
def test_a_sound_pulse_leaves_a_far_field(dim, axis, direction, amplitude, wind):
    pressure = f"(1 + {amplitude} * exp(-200 * ({'xyz'[axis]} - 0.5)^2))"
    speed = f"{wind} + {direction} * 5 * sqrt(1.4) * ({pressure}^(1/7) - 1)"
    pulse = gas(f"{pressure}^(1/1.4)", along(axis, dim, speed), pressure)
    far = {"kind": "far-field", **gas(1, along(axis, dim, wind), 1)}
    sides = {"default": "periodic", **dict.fromkeys(ends(axis, 1), far)}
    cells = [count or 2 for count in along(axis, dim, 60)]
    leaves = 0.8 / (1.4**0.5 + direction * wind)
    solver = solving.solved(solving.case(EULER, cells, pulse, leaves, boundary=sides))
    assert abs(solving.gas_averages(solver)[2] - 1).max() < 1e-4 * amplitude


@pytest.mark.parametrize("mach", [0.99, 1.01, 3])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_shock_leaves_upstream_through_a_far_field(mach, direction):
    stream = gas(1.4, [mach * direction], 1)
    sides = {"default": "wall", ends(0, direction)[0]: {"kind": "far-field", **stream}}
    solver = solving.solved(solving.case(EULER, [20], stream, 10, boundary=sides))
    behind = riemann.solution([1.4, mach, 1], [1.4, -mach, 1], np.zeros(1))[2]
    np.testing.assert_allclose(solving.gas_averages(solver)[2], behind.item(), rtol=1e-4)


def test_the_far_fields_state_solves_the_riemann_problem():
    chance, euler = np.random.default_rng(0), Euler(1)
    for _ in range(100):
        inner = [10 ** chance.uniform(-2, 0), chance.uniform(-1, 1), 10 ** chance.uniform(0, 2)]
        far = [10 ** chance.uniform(-2, 2), chance.uniform(-20, 1), 10 ** chance.uniform(-2, 2)]
        states = [euler.to_conserved(state) for state in (inner, far)]
        found = euler.to_primitive(euler.state_towards_far_field(*states, 0, 1.0))
        np.testing.assert_allclose(found, np.ravel(riemann.solution(inner, far, np.zeros(1))), 1e-9)


@pytest.mark.parametrize("method", ["state_at_pressure", "state_towards_far_field"])
@pytest.mark.parametrize("gamma", [1.1, 1.4, 3.0])
def test_the_outer_state_of_any_two_states_is_admissible(method, gamma):
    chance, euler = np.random.default_rng(0), Euler(2, gamma=gamma)

    def states():
        density, pressure = 10 ** chance.uniform(-4, 4, (2, 20_000))
        mach = chance.normal(size=(2, 20_000)) * 10 ** chance.uniform(-2, 6, (2, 20_000))
        return euler.to_conserved([density, *mach * np.sqrt(pressure / density), pressure])

    for outward in (-1.0, 1.0):
        given = [states() for _ in range(3 if method == "state_at_pressure" else 2)]
        outer = getattr(euler, method)(*given, 1, outward)
        density, *_, pressure = euler.to_primitive(outer)
        assert min(density.min(), pressure.min()) > 0
