"""A vessel of gas at rest, against isentropic flow and exact waves."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import riemann, solving
from support.solving import EULER, gas, rarely

import pbp
from pbp.equations.euler import Euler

VESSEL = {"kind": "reservoir", "density": 1, "pressure": 1}
CHOKED = 1.4**0.5 * 1.2**-3  # the mass flux out of that vessel
DYED = {**EULER, "scalars": ["dye"]}


def outlet(pressure):
    return {"kind": "pressure", "pressure": pressure}


def pipe(inside, end, far_end, cells=40, **sections):
    sides = {"x_lower": VESSEL, "x_upper": far_end}
    return solving.case(EULER, [cells], inside, end, boundary=sides, **sections)


def entered(solver, side, name="density"):
    return solver.statistics()["totals"][name]["sides"][side]


def final_inflow(case, side):
    """The rate of mass over the last tenth of the run."""
    solver, end = solving.started(case), case.time.end
    while solver.time < 0.9 * end:
        solver.advance(0.9 * end)
    before = entered(solver, side)
    solving.steps(solver)
    return (entered(solver, side) - before) / (0.1 * end)


def test_a_pipe_to_a_lower_pressure_has_the_isentropic_flow():
    inside = gas("0.8^(1/1.4)", [0], 0.8)
    density, velocity, _ = solving.gas_averages(solving.solved(pipe(inside, 30, outlet(0.8))))
    np.testing.assert_allclose(density, 0.8 ** (1 / 1.4), rtol=1e-6)
    np.testing.assert_allclose(velocity, (7 * (1 - 0.8 ** (1 / 3.5))) ** 0.5, rtol=1e-6)


@pytest.mark.parametrize("thin", [1e-2, 1e-12])
def test_a_pipe_into_a_vacuum_is_choked_from_the_start(thin):
    solver = solving.solved(pipe(gas(thin, [0], thin), 0.5, outlet(thin)))
    assert entered(solver, "x_lower") == pytest.approx(0.5 * CHOKED, rel=1e-9)
    assert entered(solver, "x_lower", "energy") == pytest.approx(3.5 * 0.5 * CHOKED, rel=1e-9)


@pytest.mark.exhaustive
def test_a_laval_nozzle_chokes_at_its_throat():
    """The area is 1 + 8(x − 1/2)², so the inlet has three times the throat's."""
    spread = "16 * (x - 0.5) / (1 + 8 * (x - 0.5)^2) * velocity_x"
    source = {
        "density": f"-{spread} * density",
        "momentum": [f"-{spread} * momentum_x"],
        "energy": f"-{spread} * (energy + pressure)",
    }
    case = pipe(gas(0.1, [0], 0.1), 20, outlet(0.01), source=source)
    assert 3 * final_inflow(case, "x_lower") == pytest.approx(CHOKED, rel=1e-4)


@pytest.mark.exhaustive
def test_a_flow_towards_a_centre_chokes_at_the_least_radius():
    """The profile has a square root's edge there, so the error falls slowly."""
    sides = {"x_lower": outlet(0.01), "x_upper": VESSEL}
    keys = {"box": (1, 2), "mesh": {"geometry": "spherical"}, "boundary": sides}
    cases = [solving.case(EULER, [cells], gas(1, [0], 1), 30, **keys) for cells in (40, 160)]
    coarse, fine = (abs(final_inflow(c, "x_upper") / (4 * np.pi * CHOKED) - 1) for c in cases)
    assert fine < min(1e-3, coarse / 2)


def test_gas_at_a_higher_pressure_flows_back_into_the_vessel():
    solver = solving.solved(pipe(gas(1, [0], 1.5), 0.4, outlet(1.5), cells=80))
    density, speed, _ = riemann._behind_left_wave(1.0, (1, 0, 1.5), 1.4)
    assert entered(solver, "x_lower") == pytest.approx(-0.4 * density * speed, rel=2e-3)


def test_gas_at_the_vessels_pressure_stays_at_rest():
    solver = solving.solved(pipe(gas(3, [0], 1), 1, outlet(1)))
    assert (solving.gas_averages(solver)[0] == 3).all()
    assert entered(solver, "x_lower") == 0


@pytest.mark.exhaustive
def test_an_atmosphere_rests_on_a_vessel():
    air = {"density": "exp(-x)", "pressure": "exp(-x)"}
    gravity = {"acceleration": [-1], "equilibrium": air}
    solver = solving.solved(pipe({**air, "velocity": [0]}, 5, "wall", gravity=gravity))
    assert abs(solving.gas_averages(solver)[1]).max() < 1e-13


@pytest.mark.parametrize("dim", [rarely(2), rarely(3)])
def test_a_hole_in_any_wall_passes_its_area_times_the_choked_flux(dim):
    """It is narrower than a cell."""
    for axis, end in np.ndindex(dim, 2):
        side = f"{'xyz'[axis]}_{('lower', 'upper')[end]}"
        where = " and ".join(f"0.4 < {x} < 0.5" for x in "xyz"[:dim] if x != "xyz"[axis])
        sides = {"default": "wall", side: [{**VESSEL, "dye": 0.25, "where": where}]}
        inside = {**gas(1e-4, [0] * dim, 1e-4), "dye": 0}
        solver = solving.solved(solving.case(DYED, [6] * dim, inside, 0.05, boundary=sides))
        mass = 0.05 * CHOKED * 0.1 ** (dim - 1)
        assert entered(solver, side) == pytest.approx(mass, rel=5e-3)
        assert entered(solver, side, "dye_density") == pytest.approx(entered(solver, side) / 4)


def exact_side(inside, gamma):
    """At an upper side, for the vessel of density and pressure 1."""

    def from_vessel(pressure):
        speed = np.sqrt(2 * gamma / (gamma - 1) * (1 - pressure ** (1 - 1 / gamma)))
        return pressure ** (1 / gamma), -speed, pressure

    def gap(pressure):
        return riemann._behind_left_wave(pressure, inside, gamma)[1] - from_vessel(pressure)[1]

    sonic = (2 / (gamma + 1)) ** (gamma / (gamma - 1))
    if gap(1.0) >= 0:
        return None
    return from_vessel(sonic if gap(sonic) <= 0 else brentq(gap, sonic, 1, xtol=1e-16))


@pytest.mark.parametrize("gamma", [1.05, 1.4, 3])
def test_the_outer_state_is_admissible_and_solves_the_riemann_problem(gamma):
    random, euler = np.random.default_rng(5), Euler(1, gamma=gamma)
    reach = random.choice([1, 8], 600)
    density, pressure = 10 ** (reach * random.uniform(-1, 1, (2, 600)))
    inside = density, random.normal(0, reach) * np.sqrt(pressure / density), pressure
    u, vessel = euler.to_conserved(inside), euler.to_conserved([1.0, 0.0, 1.0])
    outer = np.array(euler.to_primitive(euler.state_from_vessel(u, vessel, 0, 1.0)))
    assert (outer[[0, 2]] > 0).all()
    for state, found in zip(np.transpose(inside), outer.T, strict=True):
        if exact := exact_side(state, gamma):
            np.testing.assert_allclose(found, exact, atol=1e-6)
        else:
            assert found[1] >= 0


@pytest.mark.parametrize(
    ("system", "side", "message"),
    [
        ("euler", {"kind": "reservoir", "pressure": 1}, "density: is missing; a reservoir gives"),
        ("euler", {**VESSEL, "velocity": [1]}, "velocity: this kind takes only the density and"),
        ("euler", {**VESSEL, "pressure": 0}, "pressure = 0 at x = 0 is not positive"),
        ("mhd", VESSEL, "holds a plain gas, and this is .*; try far-field"),
        ("shallow-water", VESSEL, "holds a plain gas, and this is ShallowWater; try flow-rate"),
    ],
)
def test_an_unfit_vessel_is_refused(system, side, message):
    inside = {
        "euler": gas(1, [0], 1),
        "mhd": {**gas(1, [0, 0, 0], 1), "magnetic_field": [0, 0, 0]},
        "shallow-water": {"depth": 1, "velocity": [0]},
    }[system]
    sides = {"x_lower": side, "x_upper": "wall"}
    with pytest.raises(pbp.InputError, match=message):
        solving.started(solving.case({"system": system}, [4], inside, boundary=sides))
