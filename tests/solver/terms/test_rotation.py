"""A rotating frame, against flows that are known in the frame at rest."""

import numpy as np
import pytest
from support import solving
from support.cutting import Job
from support.on_ranks import outcome

import pbp

WATER = {"system": "shallow-water", "gravity": 2}
RATE = 0.8
# Uniform motion along x in the frame at rest, seen from the turning one.
ACROSS = [f"0.3*cos({RATE}*t) + {RATE}*y", f"-0.3*sin({RATE}*t) - {RATE}*x"]
# The place in that frame, less the distance travelled.
CARRIED = f"x*cos({RATE}*t) - y*sin({RATE}*t) - 0.3*t"


def turning(equation, cells, state, end, rate=RATE, **sections):
    sections = {"box": (-1, 1), "boundary": "exact", "exact": state} | sections
    return solving.case(equation, cells, state, end, rotation={"rate": rate}, **sections)


def contact_wave(cells, dim=2):
    state = solving.gas(f"1 + 0.3*sin(2*({CARRIED}))", [*ACROSS, 0.2][:dim], 1)
    return turning(solving.EULER, [cells, cells, 2][:dim], state, 0.5)


def paraboloid(cells):
    """Water that turns with the frame."""
    state = {"depth": f"1 + {RATE}^2*(x^2 + y^2)/4", "velocity": [0, 0]}
    return turning(WATER, [cells] * 2, state, 0.5, boundary="wall")


def test_a_wave_that_travels_straight_has_the_full_order():
    assert solving.order(contact_wave, "density", 12) > 2.8


def test_still_water_stays_still_in_the_frame_at_rest():
    solver = solving.solved(turning(WATER, [6, 6], {"depth": 1, "velocity": ACROSS}, 2))
    assert solver.errors()["velocity"]["linf"] < 1e-4
    assert solver.errors()["depth"]["linf"] < 1e-4


def test_the_surface_of_water_that_turns_along_is_a_paraboloid():
    assert solving.solved(paraboloid(6)).errors()["velocity"]["linf"] < 1e-12


@pytest.mark.exhaustive
def test_the_axis_is_z():
    errors = solving.solved(contact_wave(8, dim=3)).errors()
    assert max(errors["density"]["l1"], errors["velocity"]["l1"]) < 1e-3


@pytest.mark.exhaustive
def test_a_plasma_turns_too():
    field = [f"0.5*cos({RATE}*t)", f"-0.5*sin({RATE}*t)", 0.4]
    state = solving.gas(1, [*ACROSS, 0], 1) | {"magnetic_field": field}
    errors = solving.solved(turning({"system": "mhd"}, [6, 6], state, 1)).errors()
    assert max(errors["magnetic_field"]["linf"], errors["velocity"]["linf"]) < 1e-3


def test_slow_waves_do_not_let_a_step_skip_the_turning():
    shallow = {"depth": 1e-8, "velocity": ["1e-4", 0]}
    case = turning(WATER, [2, 2], shallow, 100, rate=-20, boundary="periodic")
    assert solving.started(case).advance(100).step_size == pytest.approx(0.1 / 40)
    fixed = solving.started(case.replace({"time.step": 0.01}))
    fixed.advance(100)
    assert "exceeds the limit 0.0025 that the rotation sets" in fixed.warnings[0]


def cold_blobs(seed):
    a, b, c = np.random.default_rng(seed).uniform(-0.4, 0.4, 3)
    inside = f"hypot(x - {a}, y - {b}) < 0.4"
    state = solving.gas(f"where({inside}, 1, 1e-6)", [c, f"{a}*x"], f"where({inside}, 1e-5, 1e-9)")
    return turning(solving.EULER, [16, 16], state, 0.2, 3, boundary="wall", exact=None)


@pytest.mark.parametrize("seed", range(2))
def test_cold_gas_stays_positive_and_in_the_books(seed):
    found = solving.solved(cold_blobs(seed)).statistics()
    assert min(found["minimum"].values()) > 0
    assert max(found["conservation_error"].values()) < 1e-12
    assert found["totals"]["density"]["sources"] == 0 < found["totals"]["energy"]["sources"]


def test_the_bits_are_the_same_on_any_ranks_and_across_restarts():
    case = cold_blobs(5)
    Job(case, 3).steps(4).outcome().assert_same_bits(outcome(case, 4))
    solving.assert_resuming_changes_no_bit(case, 2)


def test_the_section_is_written_back_and_can_be_removed():
    case = pbp.Case.read("vortex", ["rotation.rate=pi/4"])
    assert pbp.Case.from_toml(case.to_toml()).to_dict()["rotation"] == {"rate": np.pi / 4}
    assert case.replace({"rotation": None}) == pbp.Case.read("vortex")


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("sod", "rotation.rate=1", "rotation: needs a Cartesian mesh with the axes x and y"),
        ("round_jet", "rotation.rate=1", "rotation: needs a Cartesian mesh"),
        ("burgers", "rotation.rate=1", "Burgers has 0"),
        ("vortex", "rotation.rat=1", "rotation.rat: unknown key; did you mean 'rate'"),
        ("vortex", "rotation.rate=x", "rotation.rate: "),
        ("vortex", "rotation.rate=[0,0,1]", "rotation.rate: "),
        ("vortex", "rotation=1", "rotation: expected a table"),
        ("vortex", "mesh.rate=1", r"it belongs in \[rotation\]"),
    ],
)
def test_what_cannot_turn_is_refused(name, change, cause):
    with pytest.raises(pbp.InputError, match=cause):
        pbp.Case.read(name, [change])
