"""A fast thermostat leaves the balance between the flux and the rest of the source."""

import numpy as np
import pytest
from support import solving
from support.solving import gas

THERMOSTAT = "-k * (pressure - density) / (gamma - 1)"
RATES = [100, 1e3, 1e8]
PULL = {"acceleration": [-3]}


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(
    ("gravity", "fastest"),
    [
        (None, 1e-6),
        solving.rarely(PULL, 1e-6),
        solving.rarely(
            PULL | {"equilibrium": dict.fromkeys(["density", "pressure"], "exp(-3*x)")}, 1e-14
        ),
    ],
)
def test_an_atmosphere_stays_at_rest(gravity, fastest, rate):
    sections = {
        "source": {"momentum": ["-3 * density"], "energy": f"{THERMOSTAT} - 3 * momentum_x"}
    }
    if gravity:
        sections = {"source": {"energy": THERMOSTAT}, "gravity": gravity}
    air = gas("exp(-3*x)", [0], "exp(-3*x)")
    case = solving.case(
        solving.EULER, [20], air, 2, boundary="wall", constants={"k": rate}, **sections
    )
    assert abs(solving.gas_averages(solving.solved(case))[1]).max() < fastest


@pytest.mark.exhaustive
@pytest.mark.parametrize("rate", [1e6, 1e9])
def test_a_steady_isothermal_wind_balances_the_terms_of_a_sphere(rate):
    """At the constant speed 2, which the pull 2/r keeps up against the pressure's slope."""
    source = {
        "density": "-2/x * momentum_x",
        "momentum": ["-2/x * momentum_x * velocity_x - 2/x * density"],
        "energy": f"{THERMOSTAT} - 2/x * (energy + 2 * pressure) * velocity_x",
    }
    wind = gas("1/x^2", [2], "1/x^2")
    sides = {"x_lower": {"kind": "inflow", **wind}, "x_upper": "outflow"}
    case = solving.case(
        solving.EULER,
        [20],
        wind,
        2,
        box=(1, 3),
        boundary=sides,
        source=source,
        constants={"k": rate},
    )
    density, velocity, _ = solving.gas_averages(solving.solved(case))
    faces = np.linspace(1, 3, 21)
    assert velocity == pytest.approx(2, rel=2e-4)
    exact = 1 / (faces[1:] * faces[:-1])
    assert density[:-1] == pytest.approx(exact[:-1], rel=2e-4)  # the last cell feels the side
