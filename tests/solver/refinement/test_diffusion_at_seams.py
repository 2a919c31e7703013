"""Diffusion and driving on refined meshes. Each scheme serves as many tests as it can."""

import numpy as np
import pytest
from support import diffusing, solving
from support.exact import orders
from support.refining import RefinedJob, fixed, leaves, refined
from support.runs import assert_same_run, no_picture  # noqa: F401
from support.solving import EULER, gas, rarely

import pbp

AIR = {"viscosity": 0.02, "prandtl": 0.72}
CHANNEL = {"default": "periodic", "y_lower": "no-slip", "y_upper": "no-slip"}
PATCH = "x < 0.49 and 0.26 < y < 0.74"
STEPS = pytest.mark.parametrize("steps", ["plain", "auto"])


def blast(geometry, dim, steps, finer=1):
    """Into cold gas, with a hollow and a shear at its edge."""
    distance = " + ".join(f"({x} - 0.3)^2" for x in "xyz"[:dim])
    velocity = [f"3 * ({distance} < 0.05)"] * dim
    state = gas(f"where({distance} < 0.03, 0.01, 1)", velocity, f"1e-6 + 10 * ({distance} < 0.04)")
    cells = [finer * n for n in ([21], [13, 6], [10, 3, 4])[dim - 1]]
    laws, sides = {"viscosity": 0.3}, "wall"
    if (geometry, dim) == ("cartesian", 1):
        laws = {"conductivity": "1e-6 * temperature^2.5"}
    if (geometry, dim) == ("cartesian", 2):
        laws, sides = laws | {"prandtl": 0.7}, CHANNEL
    sections = {"mesh": {"geometry": geometry}, "diffusion": laws | {"steps": steps}}
    return solving.case(EULER, cells, state, boundary=sides, **sections)


EACH_SHAPE = pytest.mark.parametrize(
    "shape",
    [
        ("cartesian", 1),
        ("cartesian", 2),
        *(rarely(each) for each in [("cartesian", 3), ("spherical", 1), ("axisymmetric", 2)]),
    ],
    ids=str,
)


@STEPS
@EACH_SHAPE
def test_a_blast_is_conserved_and_positive_with_the_same_bits_on_any_ranks(shape, steps):
    case = fixed(blast(*shape, steps))
    alone, shared = (RefinedJob(case, ranks).remeshed_at_random(7) for ranks in (1, 3))
    found = alone.statistics()
    assert alone.conservation_error() < 1e-14
    assert min(found["minimum"].values()) > 0 == found["rejected_steps"]
    assert (found["long_steps"] > 0) == (steps == "auto")
    assert (shared.digest(), shared.records) == (alone.digest(), alone.records)


@STEPS
@EACH_SHAPE
def test_sleeping_changes_no_bit(shape, steps):
    case = fixed(blast(*shape, steps, finer=4 if shape[1] < 3 else 2))
    skipping = RefinedJob(case, 1).remeshed_at_random(4, changes=1, steps=0)
    assert solving.skipped_share(skipping.solvers[0]) > 0
    skipping.remeshed_at_random(5, changes=2)
    with solving.every_cell_computed():
        plain = RefinedJob(case, 1).remeshed_at_random(4, changes=1, steps=0)
        plain.remeshed_at_random(5, changes=2)
    assert (skipping.digest(), skipping.records) == (plain.digest(), plain.records)


@STEPS
def test_coarse_cells_take_the_steps_of_their_own_width(steps):
    case = diffusing.heat_front(20, steps=steps)
    uniform, coarse = (RefinedJob(each, 1).steps(8) for each in (case, fixed(case, 3)))
    assert np.array_equal(leaves(*coarse.solvers)[1], leaves(*uniform.solvers)[1])


@pytest.mark.parametrize("length", [0.3, 1, 4])
@pytest.mark.parametrize(
    ("cells", "inside"), [([2, 3], "1/3 < y < 2/3"), rarely([9, 2], "x > 8/9 * {}")]
)
def test_no_mode_grows_or_is_too_fast_where_both_levels_set_the_step(cells, inside, length):
    inside = inside.format(length)
    sections = {"boundary": CHANNEL, "box": (0, [length, 1])}
    case = diffusing.at_rest(cells, 2, AIR | {"prandtl": 3}, f"1 + 3 * ({inside})", **sections)
    case = fixed(case, 1, "0.4 < y < 0.6" if cells[0] == 2 else f"x > 0.95 * {length}")
    diffusing.assert_stable(diffusing.spectrum(case), 0.8)


def assert_order(cases, fields, degree=2, where=PATCH):
    """From a mesh with seams to one that is twice as fine."""
    runs = [solving.solved(fixed(case, 1, where)) for case in cases]
    for field in fields:
        assert orders([run.errors()[field]["l1"] for run in runs]) > degree + 0.75
    assert {*runs[0].subdomain.layout.levels} == {0, 1}
    assert max(runs[1].statistics()["conservation_error"].values()) < 1e-13


def test_couette_flow_with_heating_has_the_full_order():
    state = gas("1 / (1 + y / 2 + 0.72 * 4 * y * (1 - y) / 7)", ["2 * y", 0], 1)
    lower = {"kind": "no-slip", "temperature": 1}
    sides = CHANNEL | {
        "y_lower": lower,
        "y_upper": lower | {"temperature": 1.5, "velocity": [2, 0]},
    }
    sections = {"boundary": sides, "diffusion": AIR, "exact": state, "box": (0, [4, 1])}
    cases = [solving.case(EULER, [4 * n, n], state, 0.3, **sections) for n in (4, 8)]
    assert_order(cases, ["density", "velocity", "pressure"], where="x < 1.9 and 0.26 < y < 0.74")


@STEPS
def test_viscous_vortices_have_the_full_order(steps):
    """Taylor and Green's, so slow that they are linear. The walls move as the gas there would."""
    size = "1e-7 * exp(-8 * pi^2 * 0.1 * t)"
    velocity = [f"{size} * sin(2*pi*x) * cos(2*pi*y)", f"-{size} * cos(2*pi*x) * sin(2*pi*y)"]
    wall, state = {"kind": "no-slip", "velocity": [velocity[0], 0]}, gas(1, velocity, 0.01)
    sections = {"boundary": CHANNEL | {"y_lower": wall, "y_upper": wall}, "exact": state}
    sections["diffusion"] = AIR | {"viscosity": 0.1, "steps": steps}
    cases = [
        solving.case(EULER, [4 * n, n], state, 0.02, box=(0, [2, 1]), **sections) for n in (4, 8)
    ]
    assert_order(cases, ["velocity"], where="x < 0.99 and 0.26 < y < 0.74")


@pytest.mark.exhaustive
@STEPS
@pytest.mark.parametrize("degree", [1, 3])
def test_the_heat_equation_has_the_full_order(degree, steps):
    still = {"system": "advection", "velocity": [0, 0], "bounds": [-2, 2]}
    state = {"u": "sin(2*pi*(x + y)) * exp(-8 * pi^2 * t)"}
    sections = {"scheme": {"degree": degree}, "diffusion": {"diffusivity": 1, "steps": steps}}
    cases = [solving.case(still, [n, n], state, 0.002, exact=state, **sections) for n in (16, 32)]
    assert_order(cases, ["u"], degree)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("wave", "geometry", "cells", "where"),
    [
        (diffusing.spherical_wave, "spherical", [16], "x > 0.51"),
        (diffusing.ring_wave, "axisymmetric", [16, 4], "x < 0.49 and y < 0.49"),
        (diffusing.box_wave, "cartesian", [4, 4, 4], "y < 0.49 and z < 0.49"),
    ],
)
def test_sound_decays_at_the_full_order_in_any_geometry(wave, geometry, cells, where):
    case = diffusing.damped_sound(wave, geometry, len(cells), 2, 1)
    changes = [{"mesh.cells": [finer * n for n in cells], "time.end": 0.1} for finer in (1, 2)]
    assert_order(map(case.replace, changes), ["velocity"], where=where)


@pytest.mark.exhaustive
def test_a_resistive_alfven_wave_has_the_full_order():
    cases = [diffusing.alfven_wave(cells, 2, 2) for cells in (8, 16)]
    assert_order(cases, ["magnetic_field"], where="x < 0.49 and 0.13 < y < 0.37")


@STEPS
def test_the_mesh_follows_a_heat_front_that_outruns_sound(steps):
    fine, case = (diffusing.heat_front(cells, steps=steps) for cells in (160, 40))
    uniform, adaptive = (solving.solved(each) for each in (fine, refined(case)))
    assert adaptive.errors()["pressure"]["l1"] < 1.3 * uniform.errors()["pressure"]["l1"]
    assert adaptive.tree.cell_count() < 100


def test_long_steps_restart_with_the_same_bits_while_the_mesh_changes(tmp_path):
    case = refined(diffusing.heat_front(40))
    unbroken = pbp.run(case, tmp_path / "unbroken", quiet=True)
    assert unbroken.summary["long_steps"] > 30
    for steps in (3, 14, 15, 29, None):
        pbp.run(case.replace({"time.max_steps": steps}), tmp_path / "out", restart=True, quiet=True)
    assert_same_run(tmp_path / "out", unbroken.output)


def stirred(cells, end):
    driving = {"power": 0.5, "correlation_time": 0.3, "solenoidal": 0.6, "wavenumbers": [1, 2]}
    return solving.case(EULER, cells, gas(1, [0, 0], 1), end, box=(0, [1.3, 1]), driving=driving)


@pytest.mark.exhaustive
def test_every_level_gets_the_force_of_its_uniform_mesh():
    """From rest, in a step too short for any flow. The power sets the sizes nearly alike."""
    solver = solving.solved(fixed(stirred([20, 12], 1e-10), 2, "x < 0.1 and 0.4 < y < 0.6"))
    layout = solver.subdomain.layout
    for level in range(3):
        uniform = solving.solved(stirred([20 << level, 12 << level], 1e-10))
        batches = layout.levels == level
        expected = solving.coefficients(uniform)[*layout.cells_of(batches), 1:3]
        found = solver.subdomain.state[batches, 1:3].transpose(0, 3, 1, 2)
        is_cell = solver.subdomain.fluid_lanes()[batches]
        assert abs(found - expected)[is_cell].max() < 1e-5 * abs(expected).max()


@pytest.mark.exhaustive
def test_the_driving_has_its_power_on_a_changing_mesh_and_on_any_ranks():
    case = fixed(stirred([13, 9], 1))
    alone, shared = (RefinedJob(case, ranks).remeshed_at_random(2) for ranks in (1, 3))
    first, last = alone.records[0].totals, alone.records[-1]
    assert last.totals["energy"] - first["energy"] == pytest.approx(0.5 * last.time, rel=1e-9)
    assert abs(last.totals["momentum_x"]) + abs(last.totals["momentum_y"]) < 1e-14
    assert (shared.digest(), shared.records) == (alone.digest(), alone.records)
