"""Sources that are far faster than the flow, against exact solutions."""

import numpy as np
import pytest
from support import schemes, solving
from support.solving import gas
from support.stiff import THERMOSTAT, DriftingSpecies, cloud

import pbp

SHARP = schemes.SHARP_1D
exhaustive = pytest.mark.exhaustive


def each(*chosen):
    """The first runs by default, and the others in the exhaustive set."""
    params = [pytest.param(s, marks=[exhaustive] * (n > 0)) for n, s in enumerate(chosen)]
    return pytest.mark.parametrize("scheme", params, ids=str)


each_preset = each(SHARP, schemes.EULER_1D)


def pressures(case):
    """The times and the pressures of a uniform gas, from its totals."""
    solver = solving.started(case)
    records = [solver.record, *solving.steps(solver)]
    assert max(solver.statistics()["conservation_error"].values()) < 1e-14
    totals = np.array([list(record.totals.values()) for record in records])
    kinetic = (totals[:, 1:-1] ** 2).sum(axis=1) / totals[:, 0] / 2
    return np.array([r.time for r in records]), 0.4 * (totals[:, -1] - kinetic), solver


@pytest.mark.parametrize("rate", [3, 30, 100, 300, 1e4, 1e8, 1e14])
@pytest.mark.parametrize("first", [2, 0.01])
@each(SHARP, schemes.EULER_1D, schemes.SHARP_2D, schemes.SHARP_3D, schemes.SHARP_P5)
def test_cooling_and_heating_follow_the_exponential_steadily(scheme, rate, first):
    initial = gas(rate, [1, -2, 3][: scheme.dim], first * rate)
    case = scheme.case([20] + [2] * (scheme.dim - 1), initial, 0.1, source=THERMOSTAT)
    times, found, solver = pressures(case)
    assert found / rate == pytest.approx(1 + (first - 1) * np.exp(-rate * times), abs=2e-4)
    assert (np.diff(found / rate) * (first - 1) < 1e-14).all()
    hottest = case.replace({"source": None, "initial.pressure": max(first, 1) * rate})
    assert solver.step <= 1.5 * solving.solved(hottest).step + 1
    assert not solver.warnings


@pytest.mark.exhaustive
@pytest.mark.parametrize("rate", [10, 1e3, 1e6])
def test_a_power_law_is_followed_over_many_decades(rate):
    case = SHARP.case([8], gas(rate, [0], rate), 0.1, source={"energy": "-pressure^2 / 0.4"})
    times, found, _ = pressures(case)
    assert found == pytest.approx(rate / (1 + rate * times), rel=1e-4)


def sound_wave_error(scheme, rate, cells):
    """After about a period, over the amplitude, against the linearised equations' eigenmode."""
    k = 2j * np.pi
    frequencies, shapes = np.linalg.eig([[0, -k, 0], [0, 0, -k], [rate, -1.4 * k, -rate]])
    mode = frequencies.imag.argmin()
    waves = [
        f"{1e-7 * abs(z)} * cos(2*pi*x + {np.angle(z)})" for z in shapes[:, mode] / shapes[0, mode]
    ]
    initial = gas(f"{rate} * (1 + {waves[0]})", [waves[1]], f"{rate} * (1 + {waves[2]})")
    solver = solving.solved(scheme.case([cells], initial, source=THERMOSTAT))
    assert not solver.warnings
    exact = np.exp(frequencies[mode] + k * (np.arange(cells) + 0.5) / cells).real
    found = (solving.gas_averages(solver)[0] / rate - 1) / 1e-7
    return abs(found - exact * np.sinc(1 / cells)).max()


@each_preset
def test_isothermal_sound_keeps_a_high_order(scheme):
    """Plain splitting would be of first order."""
    coarse, fine = (sound_wave_error(scheme, 1e10, cells) for cells in (8, 16))
    assert fine < 1e-4
    assert coarse / fine > 2**2.7


@each_preset
def test_sound_is_accurate_at_every_rate_of_relaxation(scheme):
    assert max(sound_wave_error(scheme, rate, 32) for rate in np.geomspace(1, 1e6, 13)) < 2e-3


@each_preset
def test_an_isothermal_shock_has_its_jump_and_speed(scheme):
    """Streams meet at the speed of sound, which compresses them by the golden ratio squared."""
    streams = gas(1e8, ["where(x < 0.5, 1, -1)"], 1e8)
    ends = {"x_lower": "outflow", "x_upper": "outflow"}
    solver = solving.solved(scheme.case([100], streams, 0.4, boundary=ends, source=THERMOSTAT))
    density, golden = solving.gas_averages(solver)[0] / 1e8, (1 + 5**0.5) / 2
    assert density[32:68] == pytest.approx(golden**2, rel=0.02)
    assert (density > (1 + golden**2) / 2).sum() == pytest.approx(2 * 0.4 / golden * 100, abs=1)


@pytest.mark.exhaustive
def test_gas_that_expands_falls_below_the_floor_of_its_cooling():
    initial = gas(1, ["0.2 * (x - 0.5)"], 1.0001)
    source = {"energy": "-1e6 * max(pressure - density, 0)"}
    solver = solving.solved(SHARP.case([50], initial, 0.1, boundary="outflow", source=source))
    density, _, pressure = solving.gas_averages(solver)
    assert (pressure / density)[25] == pytest.approx(1.02**-0.4, rel=1e-5)


@exhaustive
@each_preset
def test_a_heater_stops_at_its_threshold(scheme):
    source = {"energy": "where(pressure < 50, 1e9, 0)"}
    _, found, solver = pressures(scheme.case([8], gas(1, [0], 1), 0.05, source=source))
    assert found[1:] == pytest.approx(50, rel=1e-3)
    assert solver.step < 40


def drag(dim, rate):
    axes = "xyz"[:dim]
    work = "+".join(f"momentum_{axis} * velocity_{axis}" for axis in axes)
    return {"momentum": [f"-{rate} * momentum_{a}" for a in axes], "energy": f"-{rate} * ({work})"}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("scheme", "axis"),
    [
        (SHARP, 0),
        pytest.param(schemes.EULER_1D, 0, marks=exhaustive),
        pytest.param(schemes.SHARP_2D, 1, marks=exhaustive),
        pytest.param(schemes.SHARP_3D, 2, marks=exhaustive),
    ],
    ids=str,
)
def test_a_plug_of_strong_drag_acts_as_a_wall(scheme, axis):
    x, rest = "xyz"[axis], [0] * scheme.dim
    tube = gas(f"where({x} < 0.5, 1, 0.125)", rest, f"where({x} < 0.5, 1, 0.1)")

    def density(count, **sections):
        cells, upper = [2] * axis + [count], [1] * axis + [count / 100]
        solver = solving.solved(
            scheme.case(cells, tube, 0.3, box=(0, upper), boundary="wall", **sections)
        )
        return solving.gas_averages(solver)[0][(0,) * axis], solver.step

    plugged, steps = density(100, source=drag(scheme.dim, f"where({x} > 0.7, 1e7, 0)"))
    walled, steps_without = density(70)
    assert abs(plugged[:68] - walled[:68]).mean() < 0.02
    assert plugged[76:] == pytest.approx(0.125, abs=1e-3)
    assert steps < 1.2 * steps_without


@exhaustive
def test_drag_takes_the_motion_and_leaves_the_heat():
    case = SHARP.case([8], gas(1, [30], 1), 0.01, source=drag(1, 1e6))
    _, found, solver = pressures(case)
    assert abs(solver.record.totals["momentum_x"]) < 1e-12
    assert found == pytest.approx(1, rel=2e-3)


class Robertson(DriftingSpecies):
    def source(self, u):
        a, b, c = u
        slow, fast = 0.04 * a - 1e4 * b * c, 3e7 * b * b
        return [-slow, slow - fast, fast]


@pytest.mark.exhaustive
def test_robertsons_reactions_reach_the_published_values():
    """At t = 40, as stiff ODE solvers give them."""
    solver = solving.solved(
        solving.case({"system": Robertson}, [4], {"a": 1, "b": 1e-30, "c": 1e-30}, 40)
    )
    found = list(solver.record.totals.values())
    assert found == pytest.approx([0.715827, 9.1855e-6, 0.284164], rel=1e-4)
    assert sum(found) == pytest.approx(1, abs=1e-9)
    assert solver.step < 20


def scalar(source, initial, end, cells=50, **sections):
    equation = solving.advection(1, bounds=[0, 1])
    return solving.case(equation, [cells], {"u": initial}, end, source={"u": source}, **sections)


@exhaustive
def test_a_scalar_follows_a_moving_equilibrium_within_its_bounds():
    target = "(0.5 + 0.4 * sin(2*pi*(x + t)))"
    solver = solving.solved(scalar(f"-1e7 * (u - {target})", "x < 0.3", 0.2, exact={"u": target}))
    assert solver.errors()["u"]["linf"] < 1e-4
    assert solver.statistics()["minimum"]["u"] >= 0
    assert solver.step <= 61


@pytest.mark.exhaustive
@pytest.mark.parametrize("velocity", [0, 1])
@each_preset
def test_cooling_that_reaches_zero_in_a_finite_time_ends_there(scheme, velocity):
    source = {"energy": "-100 * density^2 * sqrt(pressure / density)"}
    times, found, solver = pressures(scheme.case([20], gas(1, [velocity], 1), 0.1, source=source))
    assert found == pytest.approx(np.maximum(1 - 20 * times, 0) ** 2, abs=1e-4)
    assert solver.statistics()["minimum"]["pressure"] > 0
    assert solver.step < 150
    assert not solver.warnings


@pytest.mark.exhaustive
def test_a_source_that_is_not_finite_ends_the_run_and_names_the_cell():
    case = SHARP.case(
        [8], gas(1, [0], "where(x < 0.5, 2, 0.5)"), source={"energy": "log(pressure - 1)"}
    )
    with pytest.raises(
        pbp.RunError, match=r"source cannot be followed .* cell \[4\] .* pressure = 0.5"
    ):
        solving.solved(case)


@pytest.mark.exhaustive
@each_preset
def test_the_terms_of_a_sphere_are_not_split_from_the_flux(scheme):
    """Beside the centre they are as fast as the flow, and a split blast would blow up there."""
    source = {
        "density": "-2/x * momentum_x",
        "momentum": ["-2/x * momentum_x * velocity_x"],
        "energy": "-2/x * (energy + pressure) * velocity_x",
    }
    blast = gas(1, [0], "where(x < 0.08, 0.4 * 0.851072 / (4/3 * pi * 0.08^3), 1e-6)")
    solver = solving.solved(
        scheme.case([60], blast, 0.3, box=(0, 1.2), boundary="wall", source=source)
    )
    assert (solving.gas_averages(solver)[0].argmax() + 0.5) / 50 == pytest.approx(0.3**0.4, rel=0.2)
    assert not solver.warnings


@each(SHARP, schemes.EULER_1D, schemes.SHARP_2D)
def test_gas_at_its_equilibrium_is_skipped_and_no_bit_changes(scheme):
    case = cloud(scheme, [160] if scheme.dim == 1 else [64, 30])
    solver = solving.started(case)
    with solving.every_cell_computed():
        thorough = solving.started(case)
    assert solving.steps(solver, 2) == solving.steps(thorough, 2)
    assert solving.skipped_share(solver) > 0.1
    assert solving.steps(solver, 8) == solving.steps(thorough, 8)
    assert solving.coefficients(solver).tobytes() == solving.coefficients(thorough).tobytes()


@each(SHARP, schemes.EULER_1D, schemes.SHARP_2D)
def test_resuming_after_any_step_changes_no_bit(scheme):
    case = cloud(scheme, [37, 9][: scheme.dim])
    solving.assert_resuming_changes_no_bit(case, 10)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=exhaustive) for n in range(3, 60))]
)
def test_random_stiff_shock_tubes_stay_admissible_and_keep_their_mass(seed):
    rng = np.random.default_rng(seed)
    rate, contrast = 10 ** rng.uniform(1, 10), 10 ** rng.uniform(-5, 0)
    speeds, heats = rng.uniform(-20, 20, 2), 10 ** rng.uniform(-4, 4, 2)
    density = f"{rate} * where(x < 0.43, 1, {contrast})"
    initial = gas(
        density,
        ["where(x < 0.43, {}, {})".format(*speeds)],
        "{} * where(x < 0.43, {}, {})".format(density, *heats),
    )
    solver = solving.started(SHARP.case([40], initial, source=THERMOSTAT))
    mass = solver.record.totals["density"]
    records = solving.steps(solver, 60)
    assert min(min(record.minimum.values()) for record in records) > 0
    assert records[-1].totals["density"] == pytest.approx(mass, rel=1e-13)
    assert solver.statistics()["rejected_steps"] < 20
    assert max(solver.statistics()["conservation_error"].values()) < 1e-13
