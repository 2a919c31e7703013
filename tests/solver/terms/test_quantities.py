"""Variables that a subclass of `pbp.Euler` adds, and that the flow carries."""

import numpy as np
import pytest
from support.solving import (
    EULER,
    assert_resuming_changes_no_bit,
    case,
    coefficients,
    gas,
    order,
    rarely,
    skipped_share,
    solved,
    started,
    steps,
)

import pbp
from pbp import Euler, InputError, RunError


class Charged(Euler):
    conserved = (*Euler.conserved, "charge_density")
    primitive = (*Euler.primitive, "charge")


class Burning(Euler):
    conserved = (*Euler.conserved, "fuel_density")
    primitive = (*Euler.primitive, "fuel")
    non_negative = ("fuel",)

    rate: float = 1.0
    heat: float = 0.0
    ignition: float = 0.0

    def source(self, u):
        density, *_, pressure, _ = self.to_primitive(u)
        burnt = np.where(pressure > self.ignition * density, self.rate * u[-1], 0.0)
        return [0.0] * (len(u) - 2) + [self.heat * burnt, -burnt]


def halves(left, right):
    return f"where(x < 0.5, {left}, {right})"


WAVE = "(1 + 0.5*sin(2*pi*(x - t)))"
STRIPES = "where(sin(40*x) > 0, 1, 0)"
TUBES = {
    "sod": (gas(halves(1, 0.125), [0], halves(1, 0.1)), 0.2, "outflow"),
    "vacuum": (gas(1, [halves(-10, 10)], 0.4), 0.04, "outflow"),
    "blast": (gas(halves(1, 1e-6), [0], halves(1e5, 1e-5)), 0.002, "outflow"),
}


def tube(name, equation, **variables):
    state, end, boundary = TUBES[name]
    return case(equation, [80], state | variables, end, boundary=boundary)


def ratios(solver):
    averages = coefficients(solver)[..., 0]
    return averages[..., -1] / averages[..., 0]


@pytest.mark.parametrize("name", TUBES)
def test_the_gas_keeps_its_bits_and_the_units_change_nothing(name):
    plain = coefficients(solved(tube(name, EULER)))
    results = []
    for unit in (1.0, 1e20, -1e-20):
        solver = solved(tube(name, {"system": Charged}, charge=f"{unit} * {halves(1, 0)}"))
        assert coefficients(solver)[:, :3].tobytes() == plain.tobytes()
        results.append(ratios(solver) / unit)
    assert results[1:] == [pytest.approx(results[0], abs=1e-11)] * 2
    assert abs(results[0] - 0.5).max() < 0.51


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-20, -0.5), (1e20, 5)])
def test_its_jumps_are_damped(unit, offset):
    state = gas(1, [1], 1) | {"charge": f"{unit} * ({offset} + (abs(x - 0.5) < 0.2))"}
    given = case({"system": Charged}, [80], state, 0.5, boundary="outflow", box=(0, 2))
    assert abs(ratios(solved(given)) / unit - offset - 0.5).max() < 0.515


def test_gas_that_it_has_not_reached_sleeps():
    state = gas(1, [1], 1) | {"charge": "-1e20 * (x < 0.05)"}
    solver = started(case({"system": Charged}, [800], state, boundary="outflow"))
    steps(solver, 200)
    assert skipped_share(solver) > 0.7


def decaying(cells, rate=1.0, unit=1.0):
    """Its heat is uniform, so the flow stays a contact."""
    state = gas(WAVE, [1], f"1 + 0.4 * 2 * (1 - exp(-{rate}*t))")
    state["fuel"] = f"{unit} * exp(-{rate}*t) / {WAVE}"
    return case({"system": Burning, "rate": rate, "heat": 2 / unit}, [cells], state, exact=state)


def test_decay_along_a_contact_has_the_full_order():
    assert order(decaying, "fuel", 30) > 2.8


@pytest.mark.parametrize("unit", [1.0, 1e20, 1e-20])
def test_a_stiff_source_does_not_shorten_the_step(unit):
    solver = solved(decaying(40, 1e6, unit))
    assert solver.step < 200
    assert solver.errors()["pressure"]["linf"] < 1e-10
    assert solver.errors()["fuel"]["linf"] < 1e-14 * unit


@pytest.mark.exhaustive
def test_a_detonation_keeps_the_profile_of_zeldovich_von_neumann_and_doering():
    gamma, heat, rate, speed, end = 1.4, 10.0, 4.0, 6.0, 1.0
    fuel = np.geomspace(1, 1e-12, 20_000)
    # The volume behind the shock, from the fluxes of mass, momentum and energy in its frame.
    ratio, push = gamma / (gamma - 1), 1 + speed**2
    a, b, c = (ratio - 0.5) * speed**2, ratio * push, ratio + speed**2 / 2 + heat * (1 - fuel)
    volume = (b - np.sqrt(b * b - 4 * a * c)) / (2 * a)
    depth = np.cumsum(np.r_[0, speed * (volume[1:] + volume[:-1]) / 2 * -np.diff(np.log(fuel))])

    def wave(x, t):
        behind = 5 + speed * t - x
        v, y = (np.interp(behind * rate, depth, each, left=1) for each in (volume, fuel))
        return gas(1 / v, [speed * (1 - v)], push - speed**2 * v) | {"fuel": y}

    equation = {"system": Burning, "heat": heat, "rate": rate, "ignition": 2.0}
    given = case(equation, [480], lambda x: wave(x, 0), end, box=(0, 12), boundary="outflow")
    solver, x = solved(given), (np.arange(480) + 0.5) / 40
    away, exact = abs(x - 11) > 0.1, wave(x, end)
    assert ratios(solver)[away] == pytest.approx(exact["fuel"][away], abs=0.02)
    assert coefficients(solver)[away, 0, 0] == pytest.approx(exact["density"][away], rel=0.02)


def test_a_listed_variable_is_never_negative():
    solver = solved(tube("vacuum", {"system": Burning, "heat": 1e19}, fuel=f"1e-20 * {STRIPES}"))
    assert solver.statistics()["minimum"]["fuel"] >= 0
    with pytest.raises(InputError, match=r"fuel = -1 at .* is negative"):
        solved(tube("vacuum", {"system": Burning, "heat": 2}, fuel=-1))


def test_a_restart_changes_no_bit():
    given = tube("sod", {"system": Burning, "rate": 300, "heat": 1e-9}, fuel=f"1e9 * {STRIPES}")
    assert_resuming_changes_no_bit(given, 12)


@pytest.mark.exhaustive
def test_a_sink_that_passes_the_bound_is_an_error():
    given = tube("sod", {"system": Burning}, fuel=1e-20).replace({"source.fuel_density": -1e-18})
    with pytest.raises(RunError, match="out of its bounds"):
        solved(given)


@pytest.mark.exhaustive
def test_a_variable_that_starts_from_nothing_has_the_full_order():
    def fed(cells):
        state = gas(WAVE, [1], 1) | {"charge": "t * sin(2*pi*(x - t))"}
        source = {"charge_density": "density * sin(2*pi*(x - t))"}
        return case({"system": Charged}, [cells], state, exact=state, source=source)

    assert order(fed, "charge", 20) > 2.8


BLOB = "where(hypot(x - 0.5, y - 0.4) < 0.25, 3, 1)"
STREAM = gas(1, [0.3, 0], 1)
AT_REST = {"density": "exp(-y)", "pressure": "exp(-y)"}
SETTINGS = {
    "atmosphere": {
        "boundary": "wall",
        "gravity": {"acceleration": [0, -1], "equilibrium": AT_REST},
    },
    "ring": {"boundary": "outflow", "mesh": {"geometry": "axisymmetric", "solid": "x > 0.9"}},
    "open": {
        "boundary": {
            "x_lower": {"kind": "inflow", **STREAM},
            "x_upper": {"kind": "pressure", "pressure": 1},
            "default": {"kind": "far-field", **STREAM},
        },
        "scheme": {"shock_limiter": "weno", "degree": 1},
    },
}


@pytest.mark.parametrize("name", [rarely(name) for name in SETTINGS])
def test_a_uniform_one_stays_so_in_any_setting_and_leaves_the_rest_alone(name):
    def run(system, **added):
        setting = dict(SETTINGS[name])
        if isinstance(sides := setting["boundary"], dict):
            setting["boundary"] = {
                side: kind | added | {"dye": 0.5} if "density" in kind else kind
                for side, kind in sides.items()
            }
        state = gas(1, [0.3, 0], BLOB) | added | {"dye": "x < 0.5"}
        return coefficients(
            solved(case({"system": system, "scalars": ["dye"]}, [12, 10], state, 0.2, **setting))
        )

    own, plain = run(Charged, charge=-3e20), run("euler")
    assert np.array_equal(own[:, :, :4], plain[:, :, :4], equal_nan=True)
    assert own[:, :, 5] == pytest.approx(plain[:, :, 4], abs=1e-12, nan_ok=True)
    assert own[:, :, 4] / -3e20 == pytest.approx(own[:, :, 0], abs=1e-12, nan_ok=True)


class Drifting(Charged):
    """Its charge moves through the gas."""

    def flux(self, u, axis):
        *flux, carried = super().flux(u, axis)
        return [*flux, carried - 0.5 * u[-1]]

    def wave_speed(self, u, axis):
        return super().wave_speed(u, axis) + 0.5


@pytest.mark.exhaustive
def test_one_that_is_not_just_carried_has_the_full_order_too():
    def drifting(cells):
        state = gas(WAVE, [1], 1) | {"charge": f"(3 + cos(2*pi*(x - t/2))) / {WAVE}"}
        return case({"system": Drifting}, [cells], state, exact=state)

    assert order(drifting, "charge", 40) > 2.7


def test_a_picture_shows_it_in_any_units(tmp_path):
    given = tube("sod", {"system": Charged}, charge=halves(1e-20, -1e-20))
    pbp.run(given, tmp_path, quiet=True)
    assert "charge" in [axes.get_ylabel() for axes in pbp.plot(tmp_path).axes]


def test_a_snapshot_holds_it_and_knows_the_class(tmp_path):
    given = decaying(20, unit=1e20).replace({"output.fields": {"mach": "mach"}, "time.end": 0.1})
    pbp.run(given, tmp_path, quiet=True)
    state = pbp.load(tmp_path, run_code=True)
    assert state.average("fuel_density") == pytest.approx(1e20 * np.exp(-0.1), rel=1e-3)
    assert state.bounds["fuel"][1] > 1e20
    assert state.equation.heat == 2e-20
