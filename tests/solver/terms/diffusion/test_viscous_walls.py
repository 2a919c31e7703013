"""Diffusion at sides and solids, against exact flows."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfc
from support import on_ranks, solving
from support.exact import mean_error, orders
from support.plasma import mhd, plasma
from support.solving import EULER, gas, rarely

import pbp

AIR = {"viscosity": 0.02, "prandtl": 0.72}
WARMING = {"viscosity": "0.3 * temperature^0.7", "prandtl": 0.72}  # which takes long steps
RING = {"x_lower": "periodic", "x_upper": "periodic"}
EDDIES = gas(
    "1 + 0.5 * exp(-20 * ((x - 0.4)^2 + y^2))",
    ["0.3 * cos(3 * y) * sin(2 * pi * x)", "0.4 * sin(pi * y) * cos(2 * pi * x)"],
    "1 + 0.3 * x * cos(2 * y)",
)


def wall(**keys):
    return {"kind": "no-slip", **keys}


def assert_order(case_with, cells, fields, degree=2):
    """Of the L1 errors, from so many cells to twice as many. Returns the finer run."""
    runs = [solving.solved(case_with(count)) for count in (cells, 2 * cells)]
    for field in fields:
        assert orders([run.errors()[field]["l1"] for run in runs]) > degree + 0.8
    assert max(runs[1].statistics()["conservation_error"].values()) < 1e-13
    return runs[1]


def couette(cells, dim=2, axis=1, **sections):
    """The upper wall is the hotter, and moves at twice the isothermal speed of sound."""
    s, along = "xyz"[axis], (axis + 1) % dim

    def vector(speed):
        return [speed if d == along else 0 for d in range(dim)]

    state = gas(f"1 / (1 + {s} / 2 + 0.72 * 4 * {s} * (1 - {s}) / 7)", vector(f"2 * {s}"), 1)
    upper = wall(velocity=vector(2), temperature=1.5)
    sides = {"default": "periodic", f"{s}_lower": wall(temperature=1), f"{s}_upper": upper}
    counts = [cells if d == axis else 2 for d in range(dim)]
    return solving.case(
        EULER, counts, state, boundary=sides, diffusion=AIR, exact=state, **sections
    )


@pytest.mark.parametrize(
    ("dim", "axis", "scheme"),
    [
        (2, 1, {}),
        (2, 0, {}),
        *(rarely(2, 1, {"degree": degree}) for degree in (1, 3)),
        *(rarely(3, axis, {}) for axis in range(3)),
        rarely(2, 1, {"shock_limiter": "weno"}),
    ],
)
def test_couette_flow_with_heating_has_the_full_order(dim, axis, scheme):
    fields = ["density", f"velocity_{'xyz'[(axis + 1) % dim]}", "pressure"]
    assert_order(lambda n: couette(n, dim, axis, scheme=scheme), 8, fields, scheme.get("degree", 2))


def test_the_ledger_has_the_walls_friction_work_and_heat():
    totals = solving.solved(couette(16)).statistics()["totals"]
    stress, conductivity = 0.02 * 2, 0.02 * 3.5 / 0.72
    lost_below = conductivity * (0.5 + 0.72 * 4 / 7)
    for name, amount in (("momentum_x", stress), ("energy", lost_below)):
        sides = totals[name]["sides"]
        assert (sides["y_lower"], sides["y_upper"]) == pytest.approx((-amount, amount), rel=1e-4)
    assert totals["density"]["sides"]["y_upper"] == pytest.approx(0, abs=1e-15)


def test_the_vorticity_is_right_up_to_the_walls():
    case = couette(8, output={"fields": {"shear": "ddy(velocity_x)"}})
    np.testing.assert_allclose(pbp.run(case, output=False).state.average("shear"), 2, rtol=2e-3)


def layer(cells, start, end, lower, upper="wall", viscosity=0.02, **sections):
    sides, diffusion = {**RING, "y_lower": lower, "y_upper": upper}, AIR | {"viscosity": viscosity}
    state = gas(1, [start, 0], 1)
    return solving.case(
        EULER, [2, cells], state, end, boundary=sides, diffusion=diffusion, **sections
    )


def test_a_wall_that_starts_to_slide_drags_stokess_layer():
    solver = solving.solved(layer(16, 0, 0.5, wall(velocity=[1e-4, 0])))
    assert mean_error(solver, lambda x, y: 1e-4 * erfc(5 * y), variable=1) < 1e-4 * 2e-5


def test_long_steps_follow_an_oscillating_wall():
    wave = "1e-4 * exp(-5 * y) * cos(50 * t - 5 * y)"
    sides = [wall(velocity=[wave, 0])] * 2
    solver = solving.solved(layer(16, wave, 0.12, *sides, 1, exact=gas(1, [wave, 0], 1)))
    assert solver.statistics()["long_steps"]
    assert solver.errors()["velocity_x"]["l1"] < 1e-4 * 5e-5


def test_a_walls_data_need_not_serve_beyond_the_end():
    solver = solving.solved(layer(16, 0, 0.1, wall(velocity=["0.1 * (0.1 - t)^1.5", 0]), "wall", 1))
    assert solver.statistics()["long_steps"]
    assert solver.statistics()["totals"]["momentum_x"]["sides"]["y_lower"] > 0


@pytest.mark.parametrize(
    ("lower", "is_still"),
    [
        ("no-slip", True),
        (wall(temperature=1), True),
        (wall(temperature=2), False),
        (wall(velocity=[0.3, 0]), False),
        ([wall(where="abs(x - 0.2) < 0.004", temperature=2), "no-slip"], False),
    ],
)
def test_gas_sleeps_until_a_wall_stirs_it(lower, is_still):
    case = layer(100, 0, 1, lower, viscosity=1e-4)
    with solving.every_cell_computed():
        awake = solving.started(case)
    solver = solving.started(case)
    assert solving.steps(solver, 3) == solving.steps(awake, 3)
    found = solving.coefficients(solver)
    np.testing.assert_array_equal(found, solving.coefficients(awake))
    assert (found == found[-1, -1]).all() == is_still
    assert solving.skipped_share(solver) > (0.95 if is_still else 0.5)


def test_an_adiabatic_part_of_a_face_has_no_temperature_to_average():
    lower = [wall(where="x < 0.3", temperature=1, velocity=["1e-9 * x", 0]), "no-slip"]
    solver = solving.solved(layer(8, 0, 0.2, lower))
    np.testing.assert_allclose(solving.gas_averages(solver)[2], 1, atol=1e-9)


@pytest.mark.exhaustive
def test_a_pipe_flow_with_its_heating_has_the_full_order():
    state = gas("1 / (1 + (1 - y^4) / 32)", ["0.5 * (1 - y^2)", 0], 1)
    sections = {
        "boundary": {**RING, "default": wall(temperature=1)},
        "mesh": {"geometry": "axisymmetric"},
        "diffusion": {"viscosity": 0.05, "conductivity": 0.1, "steps": "plain"},
        "source": {"momentum": [0.1, 0], "energy": "0.1 * velocity_x"},
        "exact": state,
    }
    assert_order(lambda n: solving.case(EULER, [1, n], state, 2, **sections), 8, ["velocity_x"])


def spitzer(cells, state, end, sides, strength, **sections):
    law = {"conductivity": f"{strength} * temperature^2.5"}
    return solving.case(EULER, [cells], state, end, boundary=sides, diffusion=law, **sections)


@pytest.mark.exhaustive
def test_spitzers_conduction_between_two_walls_has_the_full_order():
    state = gas("(1 + (2^3.5 - 1) * x)^(-1 / 3.5)", [0], 1)
    sides = {"x_lower": wall(temperature=1), "x_upper": wall(temperature=2)}
    solver = assert_order(lambda n: spitzer(n, state, 1, sides, 0.05, exact=state), 16, ["density"])
    assert not solver.warnings


def marshaks_heat():
    """Of T_t = (T^2.5 T_x)_x with T = 1 on the wall, over √t, integrated from a front at 1."""

    def rates(place, values):
        kirchhoff, slope, _ = values
        temperature = (3.5 * kirchhoff) ** (1 / 3.5)
        return [slope, -0.5 * place * slope / temperature**2.5, -temperature]

    first = (1.25e-6) ** 0.4
    start = [first**3.5 / 3.5, -first / 2, 0]
    kirchhoff, _, heat = solve_ivp(rates, (1 - 1e-6, 0), start, rtol=1e-9, atol=1e-30).y[:, -1]
    return heat / (3.5 * kirchhoff) ** (2.25 / 3.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mesh", [{}, {"solid": "x < 0"}])
def test_a_hot_wall_drives_marshaks_wave_into_gas_that_conducts_nothing(mesh):
    sides = {"default": "wall", "solid" if mesh else "x_lower": wall(temperature=1)}
    cells, box = (160, (-0.25, 1)) if mesh else (128, (0, 1))
    case = spitzer(cells, gas(1, [0], 1e-10), 0.25 / 400, sides, 1000, box=box, mesh=mesh)
    density, _, energy = solving.coefficients(solving.solved(case))[-128:, :, 0].T
    assert 0.4 * energy.mean() == pytest.approx(0.5 * marshaks_heat(), rel=0.01)
    assert (0.4 * energy / density).max() < 1


def box_of_eddies(cells, sides, diffusion=AIR, **sections):
    return solving.case(EULER, cells, EDDIES, 0.3, boundary=sides, diffusion=diffusion, **sections)


PAINTED = wall(temperature="1 + x * y", velocity=["y * sin(pi * x)", 0])


def test_a_slip_wall_is_a_mirror():
    half = box_of_eddies([8, 8], {"default": wall(temperature=1.2), "y_lower": "wall"})
    whole = box_of_eddies([8, 16], {"default": wall(temperature=1.2)}, box=([0, -1], 1))
    half, whole = (solving.coefficients(solving.solved(case)) for case in (half, whole))
    np.testing.assert_allclose(half, whole[:, 8:], atol=1e-12)


@pytest.mark.exhaustive
def test_a_solids_faces_act_as_sides_do():
    sides = solving.solved(box_of_eddies([8, 8], {"default": PAINTED}, WARMING))
    around = {"box": (-0.25, 1.25), "mesh": {"solid": "x < 0 or x > 1 or y < 0 or y > 1"}}
    boundary = {"default": "no-slip", "solid": PAINTED}
    solid = solving.solved(box_of_eddies([12, 12], boundary, WARMING, **around))
    inside = solving.coefficients(solid)[2:10, 2:10]
    np.testing.assert_allclose(inside, solving.coefficients(sides), atol=1e-11)
    assert max(solid.statistics()["conservation_error"].values()) < 1e-13


@pytest.mark.exhaustive
def test_a_plate_that_begins_on_a_patch_grows_blasiuss_layer():
    stream, outlet = gas(1, [0.3, 0], 1), {"kind": "pressure", "pressure": 1}
    sides = {"default": outlet, "x_lower": {"kind": "far-field", **stream}}
    sides["y_lower"] = [wall(where="x > 0"), "wall"]
    sections = {"box": ([-0.26, 0], [1.24, 0.3]), "diffusion": AIR | {"viscosity": 1.5e-4}}
    solver = solving.solved(solving.case(EULER, [16, 8], stream, 15, boundary=sides, **sections))
    thickness = np.sqrt(solver.problem.mesh.coordinate(0, 12) / 2000)
    edges = np.linspace(0, 0.3, 9) / thickness
    blasius = solve_ivp(
        lambda _, f: [f[1], f[2], -f[0] * f[2] / 2],
        edges[[0, -1]],
        [0, 0, 0.332057],
        t_eval=edges,
        rtol=1e-8,
    )
    exact = np.diff(blasius.y[0]) / np.diff(edges)
    np.testing.assert_allclose(solving.gas_averages(solver)[1][12, :, 0] / 0.3, exact, rtol=0.025)


def test_couette_flow_passes_through_open_sides():
    def case_with(cells):
        return couette(cells).replace({"boundary.x_lower": "exact", "boundary.x_upper": "outflow"})

    assert_order(case_with, 8, ["density", "velocity_x"])


@pytest.mark.exhaustive
def test_hartmanns_flow_between_conducting_walls_has_the_full_order():
    field = "0.01 * (sinh(4 * x) / cosh(4) - 4 * x)"
    state = {
        "density": f"1 - ({field})^2 / 2",
        "velocity": [0, "0.01 * (1 - cosh(4 * x) / cosh(4))", 0],
        "magnetic_field": [0.4, field, 0],
    }
    equation = {"system": "isothermal-mhd", "sound_speed": 1}
    sections = {"box": (-1, 1), "boundary": "no-slip", "exact": state}
    sections["diffusion"] = {"viscosity": 0.1, "resistivity": 0.1}
    sections["source"] = {"momentum": [0, 0.016, 0]}
    fields = ["velocity_y", "magnetic_field_y"]
    assert_order(lambda n: solving.case(equation, [n], state, 10, **sections), 8, fields)


def currentless(cells, field, boundary):
    state, diffusion = plasma(1, [0, 0, 0], 1, field), {"resistivity": 0.05}
    return solving.case(
        mhd(), [cells] * 2, state, boundary=boundary, diffusion=diffusion, exact=state
    )


@pytest.mark.exhaustive
def test_resistivity_leaves_a_field_without_current_alone_at_walls_and_outflows():
    arcade = ["cos(2 * x) * exp(-2 * y)", "-sin(2 * x) * exp(-2 * y)", 0]
    solver = assert_order(lambda n: currentless(n, arcade, "no-slip"), 6, ["magnetic_field_x"])
    assert solver.statistics()["totals"]["energy"]["sides"]["y_lower"] == pytest.approx(
        0, abs=1e-14
    )
    sides = {"default": "outflow", "y_lower": "no-slip"}
    solver = solving.solved(currentless(6, ["y - 0.5", "x - 0.5", 0], sides))
    assert solver.errors()["magnetic_field_x"]["l1"] < 1e-13


SHAKEN = {
    "default": wall(temperature="1.2 + 0.1 * sin(9 * t)"),
    "y_lower": [wall(where="x > 0.33 + t", velocity=["x * cos(20 * t)", 0]), "wall"],
}


@pytest.mark.parametrize("viscosity", [1e-3, 0.5])
def test_a_restart_changes_no_bit(viscosity):
    case = box_of_eddies([9, 6], SHAKEN, AIR | {"viscosity": viscosity})
    solver = solving.assert_resuming_changes_no_bit(case, 3)
    assert bool(solver.statistics()["long_steps"]) == (viscosity > 0.1)


@pytest.mark.exhaustive
def test_the_ranks_change_no_bit(tmp_path):
    block = {"solid": "abs(y - 0.5) < 0.1"}
    cases = [
        box_of_eddies([18, 10], SHAKEN | {"solid": PAINTED}, WARMING, mesh=block),
        box_of_eddies([18, 10], SHAKEN, scheme={"shock_limiter": "weno"}),
    ]
    alone = [on_ranks.outcome(case, 6) for case in cases]
    found = on_ranks.launched([[(case, 6, 4)] for case in cases], tmp_path)
    for shared, single in zip(found, alone, strict=True):
        shared.assert_same_bits(single)
