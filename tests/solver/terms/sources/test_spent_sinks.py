"""Sinks that use a variable up, and switches that hold a state."""

import numpy as np
import pytest
from support import solving
from support.solving import gas
from support.stiff import DriftingSpecies

import pbp

exhaustive = pytest.mark.exhaustive
SOAKING = "where(depth > 0, -2e-4, 0)"


def water(depth, end, sink=SOAKING, velocity=0, boundary="wall", **equation):
    state, equation = (
        {"depth": depth, "velocity": [velocity]},
        {"system": "shallow-water", **equation},
    )
    case = solving.case(
        equation, [40], state, end, box=(0, 80), boundary=boundary, source={"depth": sink}
    )
    solver = solving.solved(case)
    assert max(solver.statistics()["conservation_error"].values()) < 1e-13
    assert solver.statistics()["minimum"]["depth"] >= 0
    assert solver.step < 1000
    assert not solver.warnings
    return solver.statistics()["totals"]["depth"]


@pytest.mark.parametrize(
    ("depth", "velocity", "boundary"),
    [(0.02, 0, "wall"), ("0.04 * (x < 40)", 0, "wall"), (0.02, 0.2, "periodic")],
)
def test_flat_ground_dries(depth, velocity, boundary):
    books = water(depth, 250, velocity=velocity, boundary=boundary)
    assert books["final"] == 0
    assert books["sources"] == pytest.approx(-1.6, rel=1e-12)


@exhaustive
@pytest.mark.parametrize("end", [100, 300])
def test_a_lakes_level_falls_down_its_beach(end):
    books = water("max(0.051 - x/1000, 0)", end, bed="x/1000")
    assert books["final"] == pytest.approx(500 * max(0.051 - 2e-4 * end, 0) ** 2, rel=0.02, abs=0)


@exhaustive
@pytest.mark.parametrize("end", [150, 300])
def test_ground_that_takes_more_than_the_rain_stays_dry(end):
    books = water(0.02, end, f"1e-4 + {SOAKING}")
    assert books["final"] == pytest.approx(80 * max(0.02 - 1e-4 * end, 0), rel=1e-9, abs=0)


@exhaustive
def test_a_sink_that_does_not_vanish_ends_the_run():
    with pytest.raises(pbp.RunError, match=r"must vanish .* where\(u > 0"):
        water(0.02, 250, -2e-4)


@exhaustive
@pytest.mark.parametrize("supply", [0, 1])
def test_a_spent_scalar_passes_its_supply_on_and_stops_nothing_else(supply):
    """Fuel is burnt to ash at the rate 5, for as long as there is any."""
    burning = "where(fuel > 0, 5, 0)"
    source = {
        "fuel_density": f"s + 1e-30 - {burning}",
        "ash_density": burning,
        "energy": "-pressure",
    }
    case = solving.case(
        solving.EULER | {"scalars": ["fuel", "ash"]},
        [4],
        gas(1, [0], 1) | {"fuel": 0.3, "ash": 0},
        0.5,
        source=source,
        constants={"s": supply},
    )
    totals = solving.solved(case).record.totals
    assert totals["fuel_density"] == pytest.approx(0, abs=1e-12)
    assert totals["ash_density"] == pytest.approx(0.3 + 0.5 * supply, rel=1e-5)
    assert totals["energy"] == pytest.approx(2.5 * np.exp(-0.2), rel=1e-4)


class Chain(DriftingSpecies):
    def source(self, u):
        used = np.where(u[0] > 0, 4.0, 0.0)
        return [-used, used, -u[2]]


@exhaustive
def test_a_spent_species_stops_no_other():
    solver = solving.solved(solving.case({"system": Chain}, [4], dict.fromkeys("abc", 1), 2))
    assert list(solver.record.totals.values()) == pytest.approx(
        [0, 2, np.exp(-2)], rel=1e-4, abs=1e-9
    )


@exhaustive
@pytest.mark.parametrize("cooling", ["where(pressure > 0, 50, 0)", "100 * sqrt(pressure)"])
def test_gas_that_has_no_heat_left_still_feels_drag(cooling):
    source = {"momentum": ["-momentum_x"], "energy": f"-momentum_x * velocity_x - {cooling}"}
    solver = solving.solved(solving.case(solving.EULER, [4], gas(1, [1], 1), 1, source=source))
    _, velocity, pressure = solving.gas_averages(solver)
    assert velocity == pytest.approx(np.exp(-1), rel=1e-3)
    assert ((pressure > 0) & (pressure < 1e-4)).all()
    assert not solver.warnings


@exhaustive
@pytest.mark.parametrize(("heating", "cooling"), [(1e4, 1e4), (1, 1e8), (1e8, 30)])
def test_a_thermostat_that_switches_holds_its_temperature(heating, cooling):
    source = {"energy": f"where(pressure < density, {heating}, -{cooling})"}
    wave = gas("1 + 0.001 * sin(2*pi*x)", [0], 1.2)
    density, _, pressure = solving.gas_averages(
        solving.solved(solving.case(solving.EULER, [16], wave, 0.3, source=source))
    )
    assert pressure == pytest.approx(density, rel=3e-4)
