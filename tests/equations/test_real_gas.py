"""Any equation of state, against exact solutions and against the built-in ideal gas."""

import numpy as np
import pytest
from support import solving
from support.cutting import Job
from support.on_ranks import outcome
from support.real_gases import (
    COVOLUME,
    IDEAL,
    JWL,
    RADIATING,
    VAN_DER_WAALS,
    WATER,
    Material,
    Tube,
    random_tubes,
)
from support.solving import coefficients, gas, rarely, solved

import pbp
from pbp import InputError, RunError
from pbp.driver.saved_start import open_origin
from pbp.equations.real_gas.eos import Limits
from pbp.solver.boundaries.side_points import evaluate_patches
from pbp.solver.dg.numerical_fluxes import FLUXES, face_speed
from pbp.solver.problem import Problem

MATERIALS = {
    "water": WATER,
    "covolume": COVOLUME,
    "radiating": RADIATING,
    "jwl": JWL,
    "van-der-waals": VAN_DER_WAALS,
}
each_material = pytest.mark.parametrize("material", MATERIALS.values(), ids=MATERIALS)
COPPER = Material(
    "8930 * 3940^2 * chi * where(chi > 0, (1 - chi) / (1 - 1.49 * chi)^2, 1)"
    " + 2 * 8930 * internal_energy",
    None,
    {"chi": "1 - 8930 / density"},
)
POLYTROPE = Material("density^2 + 0.5 * density * (internal_energy - density)", None)


def tube(material, left, right, end, cells=100, **sections):
    density, velocity, pressure = (
        f"where(x < 0.5, {a}, {b})" for a, b in zip(left, right, strict=True)
    )
    sections = {"boundary": "outflow"} | sections
    return material.case([cells], gas(density, [velocity], pressure), end, **sections)


def flow_of(material):
    return material.case([4], gas(1, [0], 1), 1).flow


def some_states(material, count, seed=0):
    """Admissible ones, as [variable, state], from cold and fast to hot and slow."""
    random = np.random.default_rng(seed)
    top = {WATER.eos: 2000, JWL.eos: 3}.get(material.eos, min(material.densest, 1e3))
    density = top * random.uniform(0, 1, count) ** random.choice([0.1, 1, 5], count)
    unit = 1e6 if top > 100 else 1
    heat = density * unit * 10 ** random.uniform(-3, 3, count)
    velocity = np.sqrt(unit) * random.normal(size=count) * 10 ** random.uniform(-2, 2, count)
    return np.array(flow_of(material).with_heat(density, [velocity], heat))


@pytest.mark.parametrize(
    ("eos", "limits", "is_proportional"),
    [
        (IDEAL.eos, (0, 0, 0), True),
        ("density * internal_energy / 1.5", (0, 0, 0), True),
        (WATER.eos, (6e8, 0, 0), True),
        (COVOLUME.eos, (0, 0, 1e-3), True),
        ("0.4 * internal_energy / (1 / density - 1e21)", (0, 0, 1e21), True),
        ("1500^2 * (density - 1000) + 3 * density * internal_energy", (5.625e8, -7.5e5, 0), True),
        (  # Noble–Abel and stiffened: ρ(e − q) > p∞(1 − bρ)
            "0.19 * density * (internal_energy + 1e6) / (1 - 6e-4 * density) - 1.19 * 7e8",
            (7e8, -1e6 - 6e-4 * 7e8, 6e-4),
            True,
        ),
        (VAN_DER_WAALS.eos, (0, 0, 1 / 3), False),
        ("density * internal_energy / (1 - density / 7)^2", (0, 0, 1 / 7), True),
        ("internal_energy / (1 - density / 7)", (0, 0, 1 / 7), True),
        ("internal_energy", (0, 0, 0), True),
        ("0 * internal_energy + density", (0, 0, 0), False),
        (
            "density * internal_energy * where(abs(internal_energy - 3) < 1e-9, 1, 2)",
            (0,) * 3,
            False,
        ),
        ("density * internal_energy^1.1 / (1 - 2 * density)", (0, 0, 2), False),
    ],
)
def test_the_bounds_follow_from_the_formula(eos, limits, is_proportional):
    found = flow_of(Material(eos, None)).eos
    assert found.limits == pytest.approx(Limits(*limits), rel=1e-12, abs=0)
    assert found.is_proportional == is_proportional


@each_material
def test_pressure_energy_and_sound_are_the_formulas(material):
    flow, u = flow_of(material), some_states(material, 300)
    energy = u[2] / u[0] - 0.5 * (u[1] / u[0]) ** 2
    with np.errstate(invalid="ignore"):
        pressure, sound = material.pressure(u[0], energy), material.sound(u[0], energy)
    is_clear = u[0] * sound**2 > 1e-4 * u[2]  # or else the differences are round-off
    assert is_clear.mean() > 0.5
    miss = abs(flow.to_primitive(u)[2] - pressure)[is_clear]
    assert (miss < 1e-9 * (u[0] * sound**2)[is_clear]).all()
    assert np.sqrt(flow.squared_sound(u)[is_clear]) == pytest.approx(sound[is_clear], rel=1e-5)
    assert np.array(flow.to_conserved(flow.to_primitive(u))) == pytest.approx(u, rel=1e-9)


@each_material
@pytest.mark.parametrize("flux", ["local-lax-friedrichs", "hll", "hllc"])
def test_the_first_order_scheme_keeps_the_bounds_at_the_proved_step(material, flux):
    flow = flow_of(material)
    left, u, right = (some_states(material, 20_000, seed) for seed in range(3))
    fluxes = [np.array(FLUXES[flux].evaluate(flow, *f, 0, None)) for f in ((left, u), (u, right))]
    if FLUXES[flux].has_fan:  # each face may drain half of the cell
        speed = 2 * np.maximum(*(face_speed(flow, *f, 0, False) for f in ((left, u), (u, right))))
    else:
        speed = np.max([flow.wave_speed(each, 0) for each in (left, u, right)], axis=0)
    new = u - 0.999 / speed * (fluxes[1] - fluxes[0])
    named = {"density": new[0], **flow.further_variables(new)}
    assert all((named[name] > 0).all() for name in flow.positive)


@each_material
def test_the_characteristic_variables_part_the_waves(material):
    flow, (first,) = flow_of(material), random_tubes(material, 0, 1)
    u = np.array(flow.to_conserved(np.array(first.states[0])))
    to_waves, from_waves = flow.characteristics(u, 0)
    sound = np.sqrt(flow.squared_sound(u))
    for wave, speed in zip(np.eye(3), u[1] / u[0] + sound * np.array([0, -1, 1]), strict=True):
        change = 1e-6 * u[0] * np.array(from_waves(wave))
        assert to_waves(change / (1e-6 * u[0])) == pytest.approx(wave, abs=1e-9)
        of_flux = np.subtract(flow.flux(u + change, 0), flow.flux(u - change, 0)) / 2
        sizes = 1e-10 * u[0] * (sound + abs(speed)) ** np.arange(1, 4)
        assert (abs(of_flux - speed * change) < sizes).all()


@pytest.mark.parametrize(
    ("left", "right", "end"),
    [
        ((1, 0, 1), (0.125, 0, 0.1), 0.2),
        ((1, 0, 1e3), (1, 0, 0.01), 0.01),
        ((1, -4, 0.4), (1, 4, 0.4), 0.05),
    ],
)
def test_the_ideal_gas_as_a_formula_is_the_built_in_one(left, right, end):
    case = tube(IDEAL, left, right, end)
    own, built_in = (coefficients(solved(c)) for c in (case, case.replace({"equation.eos": None})))
    assert abs(own - built_in).max() < 1e-9 * abs(built_in).max()


@pytest.mark.parametrize(
    ("material", "left", "right", "most"),
    [
        (WATER, (1000, 0, 1e9), (1000, 0, 1e5), 1e-3),
        (WATER, (1000, -350, 1e5), (1000, 350, 1e5), 2e-3),  # into tension
        rarely(COVOLUME, (100, 0, 1e8), (1, 0, 1e5), 1.6e-3),
        rarely(COVOLUME, (300, 1000, 1e7), (300, -1000, 1e7), 1.4e-2),
        (RADIATING, (1, 0, 10), (0.125, 0, 0.01), 2e-3),
        rarely(JWL, (1.7, 0, 10), (1, 0, 0.5), 3.5e-3),
    ],
)
def test_a_tube_has_its_exact_solution(material, left, right, most):
    assert Tube(material, left, right).error() < most


def test_the_exact_solver_has_the_ideal_gas_in_a_stiffened_one():
    """Toro's first test: the star pressure is 0.30313, and the contact's speed 0.92745."""
    stiff = Material("", lambda density, energy: 0.4 * density * energy - 1.4 * 0.05)
    found = Tube(stiff, (1, 0, 0.95), (0.125, 0, 0.05))
    assert (found.pressure + 0.05, found.contact) == pytest.approx((0.30313, 0.92745), rel=1e-4)


@pytest.mark.exhaustive
@each_material
def test_random_tubes(material):
    with solving.one_fingerprint():
        errors = {each: each.error() for each in random_tubes(material, 5, 8)}
        assert np.median(list(errors.values())) < 0.005
        for each in (each for each, error in errors.items() if error > 0.02):
            assert each.error(solved(each.case(800))) < 0.7 * errors[each]  # a contact's mixing


@pytest.mark.parametrize(
    ("material", "left", "right", "end"),
    [
        (WATER, (1000, -3e4, 1e5), (1000, 3e4, 1e5), 1e-5),
        (WATER, (1000, 3e5, 1e5), (1000, -3e5, 1e5), 1e-6),
        (RADIATING, (1, 0, 1e6), (1e-3, 0, 1e-9), 1e-4),
        (RADIATING, (1, -30, 1), (1, 30, 1), 1e-2),
        rarely(COVOLUME, (990, 300, 1e5), (999, -300, 1e5), 1e-6),
        rarely(COVOLUME, (900, 0, 1e10), (1e-3, 0, 1), 1e-5),
        rarely(JWL, (1.63, 0, 0.084), (1e-3, 0, 1e-6), 0.3),
    ],
)
def test_extreme_tubes_keep_their_bounds_without_a_redo(material, left, right, end):
    solver = solved(case := tube(material, left, right, end))
    found = solver.statistics()
    assert min(found["minimum"][name] for name in case.flow.positive) > 0
    assert max(found["conservation_error"].values()) < 1e-12
    assert solver.carry()["counts"]["rejected_steps"] == 0


def test_a_contact_wave_has_the_full_order_where_the_energy_is_not_linear_in_it():
    def wave(cells):
        state = gas("1 + 0.5 * sin(2*pi*(x - t))", [1], 2)
        return RADIATING.case([cells], state, 0.5, exact=state)

    assert solving.order(wave, "density", 32) > 2.85


@pytest.mark.exhaustive
def test_a_solid_whose_energy_starts_at_zero_needs_a_lower_bound():
    plates = tube(COPPER, (8930, 1000, 0), (8930, -1000, 0), 5e-5)
    with pytest.raises(InputError, match=r"set equation\.least_energy"):
        solving.started(plates)
    u = coefficients(solved(plates.replace({"equation.least_energy": -1e6})))[35:45, :, 0].mean(0)
    shock = 3940 + 1.49 * 1000
    assert u[0] == pytest.approx(8930 * shock / (shock - 1000), rel=1e-3)
    assert u[2] / u[0] == pytest.approx(1000**2 / 2, rel=1e-2)


@pytest.mark.parametrize(
    ("material", "state", "message"),
    [
        (WATER, (1000, 0, -7e8), r"pressure = -7e\+08 at x = .* has no real speed of sound"),
        (Material("internal_energy / density", None), (2, 0, 1), "has no real speed of sound"),
        (Material("-density * internal_energy", None), (2, 0, 1), "has no speed of sound"),
        (VAN_DER_WAALS, (0.5, 0, 0.01), "has no real speed of sound"),
        (Material("density * floor(internal_energy)", None), (1, 0, 2.5), "jumps past"),
        (COVOLUME, (1100, 0, 1e5), r"density = 1100 at x = .* is not below 1000"),
    ],
)
def test_a_state_that_the_gas_cannot_have_is_refused(material, state, message):
    with pytest.raises(InputError, match=message):
        solving.started(tube(material, state, state, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equation.gamma": 1.4}, "equation.gamma: eos takes its place"),
        ({"equation.eos": "2 * density"}, "must depend on internal_energy"),
        ({"equation.eos": "x * internal_energy"}, "'x' .* is not a name that is known here"),
        ({"equation.eos": None, "equation.least_energy": -1}, "belongs to equation.eos"),
        ({"equation.system": "mhd"}, 'only system = "euler" takes'),
        ({"constants.density": 2}, "density is one of its arguments"),
        (
            {"gravity": {"acceleration": [0], "equilibrium": {"density": 1, "pressure": 1}}},
            "gravity.equilibrium: .*equation.eos",
        ),
    ],
)
def test_keys_that_do_not_fit_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        tube(IDEAL, (1, 0, 1), (1, 0, 2), 1).replace(changes)


@pytest.mark.exhaustive
def test_a_run_ends_where_the_gas_loses_its_sound():
    softening = Material("0.4 * density * internal_energy - 0.1 * density^3", None)
    with pytest.raises(RunError, match=r"at t = .* no real speed of sound: in cell \[\d+\] at x"):
        solved(tube(softening, (1, 0, 1), (1, 0, 1), 5, source={"energy": -1}))


@pytest.mark.exhaustive
def test_a_run_whose_energy_must_turn_negative_says_what_to_set():
    cold = Tube(JWL, (1.7, 0, 0.077), (0.043, 0, 1.5e-4))
    with pytest.raises(RunError, match=r"set a lower equation\.least_energy: in cell"):
        solved(cold.case())
    assert cold.error(solved(cold.case(equation={"least_energy": -0.1}))) < 0.01


def tabulated(folder):
    density, energy = np.meshgrid(np.logspace(-2, 1, 31), np.logspace(-2, 3, 51))
    rows = np.c_[density.ravel(), energy.ravel(), RADIATING.pressure(density, energy).ravel()]
    np.savetxt(folder / "gas.csv", rows, delimiter=",", header="density,energy,pressure")
    material = Material("measured(density, internal_energy)", RADIATING.pressure)
    return material, {"measured": {"file": str(folder / "gas.csv"), "scale": "log"}}


def test_a_table_gives_the_tube_of_its_formula_and_lasts_without_its_file(tmp_path):
    material, tables = tabulated(tmp_path)
    exact = Tube(material, (1, 0, 10), (0.125, 0, 0.01))
    case = exact.case(tables=tables)
    assert exact.error(solved(case)) < 2e-3
    half = case.replace({"time.max_steps": 20, "output.fields": {"mach": "mach"}})
    pbp.run(half, output=tmp_path / "run", quiet=True)
    (tmp_path / "gas.csv").unlink()
    state = pbp.load(tmp_path / "run")
    assert state.evaluate("pressure", [[0.001], [0.99]]) == pytest.approx([10, 0.01], rel=1e-9)
    assert 0 < state.average("mach").max() < 5
    assert state.average("internal_energy")[0] == pytest.approx(RADIATING.energy(1, 10), rel=1e-2)


def test_a_state_beyond_the_table_is_named(tmp_path):
    material, tables = tabulated(tmp_path)
    with pytest.raises(InputError, match=r"at x = .* is beyond the data of tables\.measured"):
        solved(tube(material, (20, 0, 1), (1, 0, 1), 1, tables=tables))
    with pytest.raises(
        RunError, match=r"left the data of tables\.measured .* in cell \[\d+\] at x"
    ):
        solved(tube(material, (5, 5, 1), (5, -5, 1), 1, tables=tables))


@pytest.mark.parametrize(
    ("material", "vessel", "outlet"),
    [
        rarely(RADIATING, (1, 2), 1.6),
        rarely(RADIATING, (1, 2), 0.01),
        rarely(COVOLUME, (500, 1e8), 1e5),
        rarely(WATER, (1000, 1e9), 1e8),
    ],
)
def test_a_pipe_from_a_vessel_carries_the_isentropic_flow(material, vessel, outlet):
    density, speed, pressure = material.stream_from(*vessel)
    expected = (density * speed)[pressure >= outlet].max()  # it chokes at the greatest
    sides = {
        "x_lower": {"kind": "reservoir", "density": vessel[0], "pressure": vessel[1]},
        "x_upper": {"kind": "pressure", "pressure": outlet},
    }
    sound = material.sound(vessel[0], material.energy(*vessel))
    pipe = material.case([16], gas(vessel[0], [0], vessel[1]), 100 / sound, boundary=sides)
    assert coefficients(solved(pipe))[:, 1, 0] == pytest.approx(expected, rel=3e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("material", [WATER, RADIATING])
def test_sound_leaves_through_a_far_field(material):
    density, pressure = (1000, 1e5) if material is WATER else (1, 2)
    sound = material.sound(density, material.energy(density, pressure))
    pulse = f"1e-3 * {density} * exp(-((x - 0.5) / 0.1)^2)"
    state = gas(f"{density} + {pulse}", [0], f"{pressure} + {sound**2} * {pulse}")
    far = {"default": {"kind": "far-field", **gas(density, [0], pressure)}}
    u = coefficients(solved(material.case([50], state, 1 / sound, boundary=far)))[..., 0]
    assert abs(u[:, 1]).max() < 1e-6 * density * sound


def struck_copper(side, end):
    bar = COPPER.case(
        [40],
        gas(8930, [0], 0),
        end,
        equation={"least_energy": -1e6},
        boundary={"x_lower": "outflow", "x_upper": side},
    )
    solver = solved(bar)
    assert solver.carry()["counts"]["rejected_steps"] == 0
    return bar.flow.to_primitive(coefficients(solver)[-4, :, 0])


@pytest.mark.exhaustive
@pytest.mark.parametrize("held", [2e10, "2e10 * min(t / 2e-5, 1)"])
def test_a_held_pressure_drives_its_shock_into_a_cold_solid(held):
    density, velocity, pressure = struck_copper({"kind": "pressure", "pressure": held}, 1.5e-4)
    assert pressure + density * velocity**2 / 2 == pytest.approx(2e10, rel=1e-2)
    assert pressure == pytest.approx(-8930 * velocity * (3940 - 1.49 * velocity), rel=2e-2)


@pytest.mark.exhaustive
def test_a_far_field_strikes_a_cold_solid_as_a_plate_does():
    _, velocity, pressure = struck_copper({"kind": "far-field", **gas(8930, [-2000], 0)}, 1e-4)
    assert (velocity, pressure) == pytest.approx((-1000, 8930e3 * (3940 + 1490)), rel=1e-2)


def test_a_held_pressure_needs_no_density_that_suits_it_at_all_times():
    density, energy = np.linspace(13_500, 13_600, 3), np.linspace(1e3, 1.1e3, 3)
    values = 2e6 * (density[:, None] - 13_520) + 3e4 * (energy - 1e3)
    liquid = Material("mercury(density, internal_energy)", None).case(
        [4],
        gas(13_520, [0], 1e6),
        1,
        tables={"mercury": {"values": values, "points": [density, energy]}},
        boundary={"default": {"kind": "pressure", "pressure": "1e6 + 1e8 * t"}},
    )
    _, states = evaluate_patches(Problem(liquid), 0, [np.zeros(1)], 1.0)
    assert states[-1] == 1.01e8
    with pytest.raises(InputError, match=r"pressure = -5e\+07 .* is not above -4e\+07"):
        side = {"default": {"kind": "pressure", "pressure": -5e7}}
        evaluate_patches(Problem(liquid.replace({"boundary": side})), 0, [np.zeros(1)], 0.0)


def test_a_state_at_the_end_of_a_flat_part_has_the_energy_there():
    capped = Material("density^2 + 0.5 * density * max(internal_energy - density, 0)", None)
    flow = capped.case([4], gas(1, [0], 1), 1, equation={"least_energy": -1}).flow
    state = [density := np.linspace(0.1, 2, 50), 0.0, (density**0.5) ** 4]
    assert all(np.all(each.is_fine) for each in flow.state_requirements(state))
    assert flow.to_conserved(state)[2] == pytest.approx(density**2, rel=1e-12)


@pytest.mark.exhaustive
def test_a_cold_polytrope_expands_into_a_vacuum():
    def error(cells):
        case = tube(POLYTROPE, (1, 0, 1), (1e-10, 0, 1e-20), 0.1, cells)
        x = (np.arange(cells) + 0.5) / cells
        exact = np.clip(2 / 3 - (x - 0.5) / (0.3 * 2**0.5), 0, 1) ** 2  # as in a dam break
        return abs(coefficients(solved(case))[:, 0, 0] - exact).mean()

    assert error(400) < min(1.4e-3, error(100) / 2)  # an ideal gas with γ = 2 has 1.4e-3


def test_a_saved_state_does_not_go_on_as_another_gas_unnoticed(tmp_path):
    named = Material("g * density * internal_energy", None, {"g": 0.4})  # IDEAL's kernels
    case = tube(named, (1, 0, 1), (0.125, 0, 0.1), 0.2, time={"max_steps": 1})
    pbp.run(case, output=tmp_path, quiet=True)
    with pytest.raises(InputError, match=r"constants\.g: a restart cannot change"):
        pbp.run(case.replace({"constants.g": 0.6}), output=tmp_path, restart=True, quiet=True)
    later = case.replace({"initial.from": str(tmp_path)})
    assert "constants.g was 0.4" in open_origin(later.replace({"constants.g": 0.6}))[1].warnings[0]
    ideal = later.replace({"equation.eos": None, "constants": None})
    with pytest.raises(InputError, match=r"equation\.eos: is .* but this case leaves it out"):
        open_origin(ideal)
    assert "not set now" in open_origin(ideal.replace({"equation.gamma": 1.4}))[1].warnings[0]


def with_everything():
    """A blast in a dyed, cooling, dense gas that falls past a plate."""
    inside = "hypot(x - 0.4, y) < 0.2"
    state = gas(f"where({inside}, 600, 20)", [0, 0], f"where({inside}, 1e9, 1e5)") | {"dye": inside}
    return COVOLUME.case(
        [20, 12],
        state,
        1e-3,
        equation={"scalars": ["dye"]},
        mesh={"geometry": "axisymmetric", "solid": "0.7 < x < 0.8 and y < 0.5"},
        gravity={"acceleration": [-1e5, 0]},
        source={"energy": "-1e3 * density * internal_energy"},
        boundary={"default": "outflow", "x_lower": "wall"},
    )


@pytest.mark.exhaustive
def test_the_other_features_go_with_it_and_keep_their_bits():
    case = with_everything()
    found = solved(case).statistics()
    assert min(found["minimum"][name] for name in case.flow.positive) > 0
    assert max(found["conservation_error"].values()) < 1e-12
    Job(case, 3).steps(5).outcome().assert_same_bits(outcome(case, 5))
    solving.assert_resuming_changes_no_bit(case, 2)


@pytest.mark.exhaustive
def test_a_tube_along_z_is_the_one_along_x():
    exact = Tube(RADIATING, (1, 0, 10), (0.125, 0, 0.01))
    along_x = exact.case(40, scheme={"degree": 1})
    state = {
        k: v.replace("x", "z") for k, v in along_x.to_dict()["initial"].items() if k != "velocity"
    }
    along_z = RADIATING.case(
        [1, 1, 40],
        state | {"velocity": [0] * 3},
        exact.end,
        boundary="outflow",
        scheme={"degree": 1},
    )
    first, second = coefficients(solved(along_x)), coefficients(solved(along_z))
    assert second[0, 0, :, 0, 0] == pytest.approx(first[:, 0, 0], rel=2e-3)


def test_a_spot_smaller_than_a_cell_has_its_energy():
    spot = RADIATING.case([8], gas(1, [0], "where(abs(x - 0.3) < 1e-5, 1e7, 1)"), 1)
    expected = 2e-5 * RADIATING.energy(1, 1e7) + (1 - 2e-5) * RADIATING.energy(1, 1)
    assert solving.started(spot).record.totals["energy"] == pytest.approx(expected, rel=1e-6)
