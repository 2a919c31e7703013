"""An inlet delivers what its formulas give, however small it is, or is refused."""

import numpy as np
import pytest
from support import solving
from support.solving import BURGERS, EULER, gas, rarely

import pbp
from pbp.cli import main

STILL, JET, END = gas(1, [0, 0], 1), gas(1, [10, 0], 1), 0.05
SLIT = "abs(y - 0.52) < 0.005"


def inlet_case(where, jet=JET, still=STILL, equation=EULER, side="x_lower", rest="wall", **keys):
    patch = {"kind": "inflow", **jet}
    sides = {"default": rest, side: [patch | {"where": where}] if where else patch}
    cells, end = keys.pop("cells", [16, 16]), keys.pop("end", END)
    return solving.case(equation, cells, still, end, boundary=sides, **keys)


def delivered(case, variable="density"):
    books = solving.solved(case).statistics()
    assert max(books["conservation_error"].values()) < 1e-13
    return books["totals"][variable]["final"] - books["totals"][variable]["initial"]


@pytest.mark.parametrize("seed", range(12))
def test_a_slit_of_any_width_on_any_side_brings_its_mass_and_energy(seed):
    chance = np.random.default_rng(seed)
    axis, end = divmod(seed % 4, 2)
    width, middle = 10 ** chance.uniform(-5, -0.7), chance.uniform(0.2, 0.8)
    density, speed = 10 ** chance.uniform(-0.5, 1), chance.uniform(5, 20)
    jet = gas(density, np.roll([speed * (1 - 2 * end), 0], axis).tolist(), 1)
    side = f"{'xy'[axis]}_{('lower', 'upper')[end]}"
    case = inlet_case(f"abs({'yx'[axis]} - {middle}) < {width / 2}", jet, side=side)
    swept = width * speed * END
    assert delivered(case) == pytest.approx(swept * density, rel=0.005)
    assert delivered(case, "energy") == pytest.approx(swept * (3.5 + density * speed**2 / 2), 0.005)


PARABOLA = "(4 - 3 * ((y - 0.52) / 0.005)^2)"


@pytest.mark.parametrize(
    ("where", "density", "mass"),
    [
        (SLIT, PARABOLA, 0.015),
        (SLIT, "1 + 20*t", 0.0075),
        (f"{SLIT} and abs(t - 0.03) < 0.001", 1, 0.0002),
        (None, f"where({SLIT}, 101, 1)", 1),
        (None, "1 + 100 * exp(-((y - 0.52) / 0.003)^2)", 0.5 + 0.15 * np.pi**0.5),
        rarely("abs(y - 0.5 - 0.1 * sin(30*t)) < 0.005", 1, 0.005),
        rarely(SLIT, f"{PARABOLA} * (1 + 20*t)", 0.0225),
    ],
)
def test_a_profile_brings_its_integral(where, density, mass):
    assert delivered(inlet_case(where, gas(density, [10, 0], 1))) == pytest.approx(mass, rel=0.005)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("where", "area"),
    [
        ("hypot(y - 0.52, z - 0.3) < 0.01", np.pi * 1e-4),
        ("abs(y - 0.52) < 0.013 and abs(z - 0.3) < 0.0021", 0.026 * 0.0042),
        ("abs(y - 0.3 - 0.2*z) < 0.001", 0.002),
    ],
)
def test_a_hole_in_3d_brings_its_mass(where, area):
    case = inlet_case(where, gas(1, [10, 0, 0], 1), gas(1, [0, 0, 0], 1), cells=[4, 4, 4])
    assert delivered(case) == pytest.approx(10 * area * END, rel=0.005)


@pytest.mark.exhaustive
def test_a_hole_in_3d_brings_the_mass_of_its_profile():
    radius = "hypot(y - 0.52, z - 0.3) / 0.01"
    jet = gas(f"10 - 9 * ({radius})^2", [10, 0, 0], 1)
    case = inlet_case(f"{radius} < 1", jet, gas(1, [0, 0, 0], 1), cells=[4, 4, 4])
    assert delivered(case) == pytest.approx(55 * np.pi * 1e-4 * END, rel=0.005)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("where", "area"), [("y < 0.01", 1e-4), (SLIT, 0.0104)])
def test_a_round_nozzle_brings_its_mass(where, area):
    case = inlet_case(where, mesh={"geometry": "axisymmetric"})
    assert delivered(case) == pytest.approx(10 * np.pi * area * END, rel=0.005)


@pytest.mark.exhaustive
def test_a_plasmas_slit_brings_its_mass():
    jet, still = ({**gas(1, [v, 0, 0], 1), "magnetic_field": [0, 0, 1]} for v in (4, 0))
    case = inlet_case(SLIT, jet, still, {"system": "mhd"})
    assert delivered(case) == pytest.approx(0.04 * END, rel=0.005)


@pytest.mark.exhaustive
def test_a_spout_brings_its_water():
    jet, still = ({"depth": 1, "velocity": [v, 0]} for v in (10, 0))
    case = inlet_case(SLIT, jet, still, {"system": "shallow-water"})
    assert delivered(case, "depth") == pytest.approx(0.1 * END, rel=0.005)


@pytest.mark.exhaustive
def test_a_scalar_laws_slit_brings_its_flux():
    case = inlet_case(SLIT, {"u": 2}, {"u": 0}, BURGERS, rest="outflow")
    assert delivered(case, "u") == pytest.approx(0.02 * END, rel=0.005)


@pytest.mark.parametrize("width", [0.125, 0.14])
def test_a_jet_does_not_widen_into_the_outflow_beside_it(width):
    solver = solving.solved(inlet_case(f"abs(y - 0.5) < {width / 2}", rest="outflow", end=3))
    entered = solver.statistics()["totals"]["density"]["sides"]["x_lower"]
    assert entered == pytest.approx(30 * width, rel=0.1)


def test_a_supersonic_inflow_stops_once_a_shock_has_left_against_it():
    stream = gas(1.4, [3], 1)
    sides = {"x_lower": {"kind": "inflow", **stream}, "x_upper": "wall"}
    case = solving.case(EULER, [20], stream, 10, boundary=sides)
    assert abs(solving.gas_averages(solving.solved(case))[1]).max() < 1e-3


def test_a_restart_keeps_the_bits_of_a_moving_slit():
    solving.assert_resuming_changes_no_bit(inlet_case("abs(y - 0.5 - 9*t) < 0.01"), 4)


@pytest.mark.parametrize(
    ("where", "solid", "cause"),
    [
        (
            "abs(y - 5) < 0.1",
            None,
            r"matches no part of x_lower \(x = 0, 0 < y < 1\)",
        ),
        ("x > 0.5", None, "matches no part"),
        ("y == 0.5", None, "matches no part"),
        ("y > 0.6 and y < 0.4", None, "matches no part"),
        ("y > 2 and t > 1", None, "matches no part"),
        (SLIT, "x < 0.1", "wholly inside mesh.solid"),
        (SLIT, "x < 0.1 and y > 0.4", "wholly inside mesh.solid"),
        (None, "x < 0.1", "wholly inside mesh.solid"),
    ],
)
def test_a_patch_that_cannot_act_is_refused(where, solid, cause, tmp_path, capsys):
    case = inlet_case(where, mesh={"solid": solid} if solid else {})
    with pytest.raises(pbp.InputError, match=cause):
        solving.started(case)
    (tmp_path / "case.toml").write_text(case.to_toml())
    assert main(["check", str(tmp_path / "case.toml")]) != 0
    assert "boundary.x_lower" in capsys.readouterr().err


def test_a_patch_that_an_earlier_one_covers_is_refused():
    patches = [{"kind": "wall", "where": "y < 0.7"}, {"kind": "inflow", "where": SLIT, **JET}]
    with pytest.raises(pbp.InputError, match="that the patches before it leave"):
        solving.started(inlet_case(SLIT).replace({"boundary.x_lower": patches}))


def test_a_patch_may_wait_beyond_the_end():
    assert delivered(inlet_case(f"{SLIT} and t > 7")) == 0
