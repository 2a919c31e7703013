"""Viscous and conducting gas against exact solutions, in plain steps and in long ones."""

import numpy as np
import pytest
from support import solving
from support.diffusing import box_wave, damped_sound, heat_front, ring_wave, spherical_wave
from support.exact import orders

import pbp
from pbp.method.basis import modes
from pbp.simd.cache import cache_key
from pbp.solver import compilation
from pbp.solver.component import Term
from pbp.solver.terms.diffusion import Diffusion

GAMMA = 1.4


def becker_velocity(x, viscosity):
    """Becker's (1922) shock of Mach 3 at the Prandtl number 3/4, by bisection."""
    width, ahead, behind = 8 * GAMMA * viscosity / (3 * (GAMMA + 1)), 1.0, 7 / 27
    low, high = np.full(x.shape, behind), np.full(x.shape, ahead)
    with np.errstate(divide="ignore"):
        for _ in range(52):
            v = (low + high) / 2
            place = width * (np.log(ahead - v) - behind * np.log(v - behind)) / (ahead - behind)
            low, high = np.where(place > x, v, low), np.where(place > x, high, v)
    return v


def becker(degree, cells, direction=(1,), **diffusion):
    def state(x, y=0.0):
        v = becker_velocity(direction[0] * x + direction[-1] * y, 0.1)
        energy = (1 / (9 * (GAMMA - 1)) + 0.5 - v * v / 2) / GAMMA
        return solving.gas(1 / v, [n * v for n in direction], (GAMMA - 1) * energy / v)

    return solving.case(
        solving.EULER,
        [cells] * len(direction),
        state,
        0.5,
        box=(-1.5, 1) if len(direction) == 1 else (-0.6, 0.4),
        boundary="exact",
        exact=state,
        scheme={"degree": degree},
        diffusion={"viscosity": 0.1, "prandtl": 0.75, **diffusion},
    )


def errors_of(cases, field):
    return [solving.solved(case).errors()[field]["l1"] for case in cases]


@pytest.mark.parametrize("degree", [2, solving.rarely(1), solving.rarely(3)])
@pytest.mark.parametrize("steps", ["auto", "plain"])
def test_beckers_shock_has_the_full_order(degree, steps):
    errors = errors_of([becker(degree, cells, steps=steps) for cells in (40, 80)], "density")
    assert orders(errors)[0] > degree + 0.8


@pytest.mark.exhaustive
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_it_has_that_order_across_the_mesh_too(degree):
    errors = errors_of([becker(degree, cells, (0.8, 0.6)) for cells in (12, 24)], "density")
    assert orders(errors)[0] > degree + 0.75


@pytest.mark.exhaustive
def test_degree_three_keeps_its_order_where_the_shock_is_very_stiff():
    assert orders(errors_of([becker(3, cells) for cells in (100, 200)], "density"))[0] > 3.8


def test_the_limiters_leave_a_resolved_shock_alone():
    records = solving.steps(solving.started(becker(2, 40)))
    assert {(record.troubled_cells, record.scaled_cells) for record in records} == {(0, 0)}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("wave", "geometry", "dim", "degree", "cells"),
    [
        *[(spherical_wave, "spherical", 1, degree, 6) for degree in (1, 2, 3)],
        *[(ring_wave, "axisymmetric", 2, degree, 7) for degree in (1, 2, 3)],
        (box_wave, "cartesian", 3, 2, 5),
    ],
)
def test_sound_decays_at_the_full_order_in_any_geometry(wave, geometry, dim, degree, cells):
    cases = [damped_sound(wave, geometry, dim, degree, n) for n in (cells, 2 * cells)]
    assert orders(errors_of(cases, "velocity"))[0] > degree + 0.75


def test_a_heat_front_moves_at_its_speed_into_cold_gas_in_few_stages():
    solvers = [solving.solved(heat_front(100, steps=steps)) for steps in ("auto", "plain")]
    for solver in solvers:
        temperature = 1e12 * solving.gas_averages(solver)[2]
        assert solver.errors()["pressure"]["l1"] < 0.01 * 1e-12 * temperature.mean()
        assert temperature.min() > 0.5e-9
    long, plain = (solver.statistics() for solver in solvers)
    assert plain["long_steps"] == long["rejected_steps"] == 0
    assert long["stages"] + long["super_stages"] < plain["stages"] / 4


@pytest.mark.parametrize("steps", ["auto", "plain"])
def test_gas_at_rest_sleeps_until_the_heat_comes(steps):
    state = solving.gas(1, [0], "1 + (x < 0.02)")
    case = solving.case(solving.EULER, [2000], state, boundary="wall")
    solver = solving.started(
        case.replace({"diffusion": {"viscosity": 3e-3, "prandtl": 0.75, "steps": steps}})
    )
    solving.steps(solver, 10)
    assert solving.skipped_share(solver) > 0.8
    assert (solver.statistics()["long_steps"] > 0) == (steps == "auto")


def test_a_fixed_step_beyond_the_explicit_limit_is_taken_as_a_long_one():
    solver = solving.solved(becker(2, 80).replace({"time.step": 0.005}))
    assert solver.step == solver.statistics()["long_steps"] == 100
    assert solver.errors()["density"]["l1"] < 2e-5
    assert not solver.warnings


def test_a_diffusion_of_zero_leaves_the_inviscid_scheme():
    case = solving.case(
        solving.EULER, [20], solving.gas("1 + (x < 0.5)", [0], "1 + (x < 0.5)"), 0.1
    )
    with_zero = solving.solved(case.replace({"diffusion": {"viscosity": 0, "prandtl": 0.7}}))
    assert np.array_equal(
        solving.coefficients(with_zero), solving.coefficients(solving.solved(case))
    )


@pytest.mark.parametrize("viscosity", [1e-3, 0.3])
@pytest.mark.parametrize(
    ("dim", "axis", "degree"),
    [(2, 0, 2), (2, 1, 2), *[solving.rarely(*each) for each in [(2, 0, 3), (3, 1, 1), (3, 2, 1)]]],
)
@pytest.mark.parametrize("coldest", [0.1, 1e-7])
def test_a_plane_flow_stays_plane(viscosity, dim, axis, degree, coldest):
    is_left = f"({'xyz'[axis]} < 0.5)"
    state = solving.gas(
        f"1 + {is_left}", [f"{n + 1} * {is_left}" for n in range(dim)], f"{coldest} + {is_left}"
    )
    cells = [30 if d == axis else 3 for d in range(dim)]
    sides = {"default": "periodic"} | {
        f"{'xyz'[axis]}_{end}": "outflow" for end in ("lower", "upper")
    }
    sections = {"scheme": {"degree": degree}, "diffusion": {"viscosity": viscosity, "prandtl": 1}}
    solver = solving.solved(
        solving.case(solving.EULER, cells, state, 0.1, boundary=sides, **sections)
    )
    across = [sum(mode) > mode[axis] for mode in modes(degree, dim)]
    assert abs(solving.coefficients(solver)[..., across]).max() < 1e-12


@pytest.mark.parametrize("steps", ["auto", "plain"])
def test_no_heat_passes_an_outflow(steps):
    state, diffusion = {"u": "x"}, {"diffusivity": 1, "steps": steps}
    equation = {"system": "advection", "velocity": [0]}
    solver = solving.solved(
        solving.case(equation, [16], state, 0.1, boundary="outflow", diffusion=diffusion)
    )
    odd, x = np.pi * np.arange(1, 20, 2)[:, None], np.linspace(0, 1, 17)
    integral = x / 2 - (4 * np.exp(-0.1 * odd**2) * np.sin(odd * x) / odd**3).sum(axis=0)
    np.testing.assert_allclose(
        solving.coefficients(solver)[:, 0, 0], 16 * np.diff(integral), atol=1e-4
    )


@pytest.mark.exhaustive
def test_the_damping_leaves_a_contact_to_conduction_but_not_a_shock(monkeypatch):
    def damped_by(state):
        case = solving.case(solving.EULER, [50], state, 0.1, diffusion={"conductivity": 1e-3})
        with_limiter, without = (
            solving.coefficients(solving.solved(case.replace({"scheme.shock_limiter": name})))
            for name in ("damping", "none")
        )
        return abs(with_limiter - without)[:, 0, 0].max()

    contact = solving.gas("1.5 + 0.5 * tanh(sin(2*pi*x) / 0.08)", [0.5], 1)
    shock = solving.gas(1, ["where(x < 0.5, 0.5, -0.5)"], 1)
    found = damped_by(contact), damped_by(shock)
    monkeypatch.setattr(Diffusion, "smoothing_speed", Term.smoothing_speed)
    monkeypatch.setattr(compilation, "cache_key", lambda text: cache_key(f"unaided {text}"))
    assert found[0] < damped_by(contact) / 4
    assert found[1] > damped_by(shock) / 2


def hot_spot(**time):
    state, diffusion = (
        solving.gas(1, [0], "1 + 1e9 * (x < 0.1)"),
        {"conductivity": "temperature^2.5"},
    )
    return solving.case(solving.EULER, [20], state, boundary="wall", diffusion=diffusion, time=time)


def test_a_run_that_conduction_makes_hopeless_says_so_at_once():
    solver = solving.started(hot_spot())
    solving.steps(solver, 40)
    assert "limited by diffusion.conductivity" in solver.warnings[0]
    assert solver.statistics()["super_stages"] < 40 * 4000


def test_a_fixed_step_that_would_take_endless_stages_is_refused():
    with pytest.raises(pbp.RunError, match=r"time\.step = 1e-09 .*diffusion\.conductivity"):
        solving.steps(solving.started(hot_spot(step=1e-9, end=1e-6)), 1)
