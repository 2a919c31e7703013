"""Each law of diffusion, in each kind of equation, against exact solutions."""

import numpy as np
import pytest
from support.diffusing import alfven_wave
from support.plasma import extreme_problem, mhd, plasma, shipped
from support.solving import (
    BURGERS,
    EULER,
    advection,
    assert_resuming_changes_no_bit,
    case,
    coefficients,
    gas,
    order,
    rarely,
    solved,
    started,
    steps,
)

from pbp import Euler

DECAY = "exp(-0.02 * (2*pi)^2 * t)"


@pytest.mark.exhaustive
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("velocity", "cells"), [(0, 80), (1, 20)])
def test_advection_and_diffusion_have_full_order(degree, velocity, cells):
    """Without a flow, the long steps' share of the error settles only on finer meshes."""
    wave = {"u": f"{DECAY} * sin(2*pi*(x - {velocity}*t))"}
    keys = {"exact": wave, "diffusion": {"diffusivity": 0.02}, "scheme": {"degree": degree}}
    law = advection(1, velocity=[velocity])
    assert order(lambda n: case(law, [n], wave, 0.3, **keys), "u", cells) > degree + 0.8


def rod(end, **time):
    ends = {"x_lower": {"kind": "inflow", "u": 1}, "x_upper": {"kind": "inflow", "u": 0}}
    keys = {"boundary": ends, "time": time, "diffusion": {"diffusivity": 0.05}}
    return case(advection(1, velocity=[0]), [20], {"u": 0}, end, **keys)


@pytest.mark.exhaustive
@pytest.mark.parametrize("time", [{}, {"step": 1.0}])
def test_long_steps_carry_a_steady_flux_past_cells_at_their_bounds(time):
    solver = solved(rod(30, **time))
    (x,) = solver.problem.mesh.centers()
    assert coefficients(solver)[:, 0, 0] == pytest.approx(1 - x, abs=1e-5)
    assert solver.statistics()["long_steps"] > 0
    assert_resuming_changes_no_bit(rod(30, **time), 40)


@pytest.mark.exhaustive
def test_burgers_has_its_travelling_wave_within_the_bounds():
    wave = {"u": "0.5 - 0.5 * tanh((x - 0.5*t) / 0.08)"}

    def front(cells, diffusivity=0.02):
        keys = {"exact": wave, "diffusion": {"diffusivity": diffusivity}, "boundary": "exact"}
        return case({**BURGERS, "bounds": [0, 1]}, [cells], wave, 0.5, box=(-1, 1), **keys)

    assert order(front, "u", 80) > 2.8
    records = steps(started(front(40, 1e-3)))
    assert all(-1e-14 <= each.minimum["u"] <= each.maximum["u"] <= 1 + 1e-14 for each in records)


@pytest.mark.exhaustive
def test_a_round_porous_medium_follows_barenblatt():
    mound = {"u": "max(t^(-3/5) * (1 - x^2 / (20 * t^(2/5))), 0)"}
    keys = {"mesh": {"geometry": "spherical"}, "time": {"start": 1}, "boundary": "outflow"}
    keys |= {"exact": mound, "diffusion": {"diffusivity": "2*u"}, "box": (0, 7)}
    solver = started(case(advection(1, velocity=[0]), [80], mound, 2, **keys))
    total = solver.record.totals["u"]
    assert min(record.minimum["u"] for record in steps(solver)) >= 0
    assert solver.record.totals["u"] == pytest.approx(total, rel=1e-13)
    assert solver.errors()["u"]["l1"] < 5e-4


@pytest.mark.parametrize(
    ("dim", "degree"), [rarely(1, 1), (1, 2), rarely(1, 3), *(rarely(2, k) for k in (1, 2, 3))]
)
def test_a_decaying_alfven_wave_has_full_order(dim, degree):
    field = "magnetic_field_y"
    assert order(lambda n: alfven_wave(n, degree, dim), field, 16) > degree + 0.85


@pytest.mark.exhaustive
def test_so_has_that_of_an_isothermal_plasma():
    cold = {"system": "isothermal-mhd", "sound_speed": 0.5}
    assert order(lambda n: alfven_wave(n, 2, 1, cold), "magnetic_field_z", 16) > 2.85


def test_what_the_field_loses_heats_the_plasma():
    """A helical field exerts no force. Its pressure is 500 times the gas's at the start."""
    field = [0, f"{DECAY} * sin(2*pi*x)", f"{DECAY} * cos(2*pi*x)"]
    state = plasma(1, [0, 0, 0], f"1e-3 + (1 - {DECAY}^2) / 3", field)
    keys = {"viscosity": 1e-9, "resistivity": 0.02}
    errors = solved(case(mhd(), [64], state, 0.5, exact=state, diffusion=keys)).errors()
    assert errors["pressure"]["l1"] < 1e-5


@pytest.mark.exhaustive
def test_resistivity_conserves_and_adds_no_divergence():
    vortex, errors = shipped("orszag_tang", [24, 24]).replace({"time.end": 0.5}), []
    for resistivity in (1e-12, 0.03):
        solver = started(vortex.replace({"diffusion.resistivity": resistivity}))
        before, records = solver.record.totals, steps(solver)
        assert records[-1].totals == pytest.approx(before, rel=1e-13, abs=1e-13)
        errors.append(max(record.divergence_error for record in records))
    assert errors[1] < errors[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(100, 106))
def test_a_resistive_plasma_stays_positive_at_low_beta(seed):
    resistivity = 10 ** np.random.default_rng(seed).uniform(-4, 1)
    problem = extreme_problem(seed, 2).replace({"diffusion.resistivity": resistivity})
    assert all(min(record.minimum.values()) > 0 for record in steps(started(problem), 40))


DYED = {**EULER, "scalars": ["dye"]}


@pytest.mark.exhaustive
def test_a_passive_scalar_has_full_order():
    state = {**gas(2, [1], 1), "dye": f"0.5 + 0.5 * {DECAY} * sin(2*pi*(x - t))"}
    keys = {"exact": state, "diffusion": {"scalars": 0.02}}
    assert order(lambda n: case(DYED, [n], state, 0.3, **keys), "dye", 20) > 2.8


def assert_keeps_its_dye(problem, amount):
    solver = started(problem)
    total, records = solver.record.totals[amount], steps(solver)
    assert records[-1].totals[amount] == pytest.approx(total, rel=1e-12)
    assert all(each.minimum["dye"] >= -1e-14 for each in records)
    assert all(each.maximum["dye"] <= 1 + 1e-14 for each in records)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(100, 104))
def test_a_sharp_scalar_stays_a_fraction_across_any_contact(seed):
    random = np.random.default_rng(seed)

    def patch(inside, outside):
        return f"where(abs(x - {random.uniform(0.3, 0.7)}) < 0.2, {inside}, {outside})"

    state = gas(patch(1, 10 ** random.uniform(-6, -2)), [random.normal()], 1e-5)
    state["dye"] = patch(*random.permutation([0, 1]))
    keys = {"scalars": 10 ** random.uniform(-4, 0)}
    assert_keeps_its_dye(case(DYED, [40], state, 0.03, diffusion=keys), "dye_density")


@pytest.mark.exhaustive
def test_shallow_water_mixes_its_velocity_and_its_dye():
    water = {"system": "shallow-water", "scalars": ["dye"]}
    keys = {"diffusion": {"viscosity": 0.02, "scalars": 0.02}}
    wave = f"0.4 * {DECAY} * sin(2*pi*x)"
    state = {"depth": 2, "velocity": [0, wave], "dye": f"0.5 + {wave}"}
    for field in ("velocity_y", "dye"):
        assert (
            order(lambda n: case(water, [n, 2], state, 0.3, exact=state, **keys), field, 40) > 2.8
        )
    flood = {"depth": "0.3 * (hypot(x - 0.4, y - 0.5) < 0.2)", "velocity": [1, 0], "dye": "x < 0.4"}
    assert_keeps_its_dye(case(water, [16, 12], flood, 0.2, boundary="wall", **keys), "dye_depth")


class Fuelled(Euler):
    conserved = (*Euler.conserved, "fuel")


class Stiffened(Euler):
    def to_primitive(self, u):
        density, velocity, pressure = super().to_primitive(u)
        return [density, velocity, pressure - 0.7]

    def to_conserved(self, primitive):
        return super().to_conserved([*primitive[:2], primitive[2] + 0.7])

    def wave_speed(self, u, axis):
        density, velocity, pressure = self.to_primitive(u)
        return abs(velocity) + np.sqrt(1.4 * (pressure + 0.5) / density)

    def temperature(self, u):
        return (self.to_primitive(u)[2] + 0.5) / (3 * u[0])


IDEAL = "0.4 * density * internal_energy", "0.4 * internal_energy / 3"
STIFF = f"{IDEAL[0]} - 0.7", "(0.4 * internal_energy - 0.2 / density) / 3"
SQUARE = "0.1 * density * internal_energy^2", "0.1 * internal_energy^2 / 3"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("equation", "laws", "takes_prandtl"),
    [
        ({"system": Fuelled, "gas_constant": 3}, IDEAL, True),
        ({**EULER, "eos": SQUARE[0], "gas_constant": 3}, SQUARE, True),
        ({**EULER, "eos": STIFF[0], "temperature": STIFF[1]}, STIFF, True),
        ({"system": Stiffened}, STIFF, False),
    ],
)
def test_a_small_wave_decays_as_the_linear_theory_says(equation, laws, takes_prandtl):
    """The derivatives of the pressure and the temperature are taken by complex steps."""
    density, energy, k, viscosity, conductivity, size = 2.0, 3.0, 2 * np.pi, 0.02, 0.3, 1e-6

    def with_slopes(law):
        nudged = {"density": density + np.array([1e-20j, 0])}
        nudged["internal_energy"] = energy + np.array([0, 1e-20j])
        values = eval(law.replace("^", "**"), nudged)
        return values[0].real, *values.imag * 1e20

    (p, p_d, p_e), (_, t_d, t_e) = map(with_slopes, laws)
    matrix = [
        [0, 1j * k * density**2, 0],
        [1j * k * p_d, 4 / 3 * viscosity * k**2, 1j * k * p_e],
        [conductivity * k**2 * t_d, 1j * k * p, conductivity * k**2 * t_e],
    ]
    rates, waves = np.linalg.eig(-np.array(matrix) / density)
    exact = (waves @ (np.exp(rates * 0.5) * np.linalg.solve(waves, [1, 0, -p_d / p_e])))[0]
    along_isobar = -p_e / p_d  # the density's change per change of the energy
    capacity = (1 - p / density**2 * along_isobar) / (t_e + t_d * along_isobar)
    keys = {"prandtl": viscosity * capacity / conductivity} if takes_prandtl else {}
    keys = {"viscosity": viscosity, **(keys or {"conductivity": conductivity})}
    state = gas(f"{density} + {size} * cos(2*pi*x)", [0], p)
    state |= {"fuel": 1} if equation["system"] is Fuelled else {}
    solver = solved(case(equation, [32], state, 0.5, diffusion=keys))
    means = np.sinc(1 / 32) * np.exp(1j * k * solver.problem.mesh.centers()[0])
    found = (coefficients(solver)[:, 0, 0] - density) / size
    assert abs(exact) < 0.95
    assert found == pytest.approx((exact * means).real, abs=2e-4)


@pytest.mark.exhaustive
def test_an_isothermal_gas_has_a_viscosity():
    cold = {"system": "isothermal", "sound_speed": 2, "gas_constant": 2}
    state = {"density": 2, "velocity": [1, f"{DECAY} * sin(2*pi*(x - t))"]}
    keys = {"exact": state, "diffusion": {"viscosity": "0.02 * temperature"}}
    assert order(lambda n: case(cold, [n, 1], state, 0.3, **keys), "velocity_y", 20) > 2.8
