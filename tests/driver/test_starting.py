"""Starting from a saved state, and at another time."""

import pickle
import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from support import paths, solving
from support.runs import assert_same_run, contents, first_state, no_picture, small_jet  # noqa: F401

import pbp
from pbp.cli import main
from pbp.driver.restart import changed_physics

TOTALS = ["total_density", "total_momentum_x", "total_momentum_y", "total_energy"]


@pytest.fixture(scope="module")
def coarse(tmp_path_factory):
    case = small_jet("time.end=2e-4", "output.coefficients=last")
    return pbp.run(case, tmp_path_factory.mktemp("coarse"), quiet=True)


def going_on(origin, *overrides):
    case = small_jet("mesh.cells=[32,18]", "time.end=3e-4", *overrides)
    return case.replace({"initial.from": origin})


@pytest.mark.parametrize("cells", [[42, 26], [32, 18], [8, 5], [21, 13]])
def test_a_run_goes_on_with_the_same_totals_on_another_mesh(coarse, cells):
    case = small_jet("time.end=3e-4").replace({"initial": coarse.state, "mesh.cells": cells})
    result = pbp.run(case, output=False)
    history = result.history
    assert (history["step"][0], history["time"][0], history["time"][-1]) == (0, 2e-4, 3e-4)
    for name in TOTALS:
        assert history[name][0] == pytest.approx(coarse.history[name][-1], rel=1e-13, abs=1e-13)
    assert min(result.summary["minimum"].values()) > 0
    assert max(result.summary["conservation_error"].values()) < 1e-13
    assert result.summary["warnings"] == []


def test_a_folder_a_file_a_state_and_a_result_are_one(coarse):
    origins = [coarse.output, str(coarse.state.path), coarse.state, coarse]
    first, *others = [first_state(going_on(origin)).coefficients for origin in origins]
    assert all(np.array_equal(first, other) for other in others)
    assert pickle.loads(pickle.dumps(going_on(coarse.state))) == going_on(coarse)


def wave(cells, end, **time):
    state = solving.gas("1 + 0.2*sin(2*pi*(x - t))", [1], 1)
    return solving.case(solving.EULER, [cells], state, end, time=time, exact=state)


def density_error(case):
    return pbp.run(case, output=False).summary["errors"]["density"]["l1"]


def test_a_remapped_run_keeps_its_order():
    errors = []
    for cells in (16, 32):
        half = pbp.run(wave(cells, 0.3), output=False).state
        errors.append(density_error(wave(cells * 3 // 2, 0.6).replace({"initial": half})))
    assert np.log2(errors[0] / errors[1]) > 2.8


@pytest.mark.parametrize("start", [0.37, -0.1, 1000.0])
def test_time_start_shifts_all_that_depends_on_time(start):
    pulse = "1 + where(abs(t - start - 0.1) < 1e-3, 1, 0)"
    inflow = {"kind": "inflow", **solving.gas(pulse, [3], 1)}

    def run(start):
        case = solving.case(
            solving.EULER,
            [20],
            solving.gas("1 + 0.1*(t - start) + 0.1*x", [3], 1),
            start + 0.2,
            boundary={"x_lower": inflow, "x_upper": "outflow"},
            time={"start": start},
            constants={"start": start},
            output={"times": ["start + 0.05"]},
        )
        return pbp.run(case, output=False)

    shifted, plain = run(start), run(0.0)
    assert [state.time for state in shifted.states()] == [start, start + 0.05, start + 0.2]
    gains = [each.summary["totals"]["density"]["sides"]["x_lower"] for each in (shifted, plain)]
    assert gains == pytest.approx([3 * (0.2 + 2e-3)] * 2, abs=1e-4)
    assert shifted.state.average("density") == pytest.approx(plain.state.average("density"), 1e-3)


def test_time_start_overrides_that_of_the_state(coarse):
    assert first_state(going_on(coarse.output, "time.start=0")).time == 0
    assert going_on(coarse.state).time.start == 2e-4


def test_a_restart_needs_no_origin(coarse, tmp_path):
    origin = shutil.copytree(coarse.output, tmp_path / "origin")
    unbroken = pbp.run(going_on(origin), tmp_path / "unbroken").output
    pbp.run(going_on(origin, "time.max_steps=5"), tmp_path / "out")
    shutil.rmtree(origin)
    assert_same_run(pbp.run(going_on(origin), tmp_path / "out", restart=True).output, unbroken)
    for changes in ({"initial.from": "other"}, {"time.start": 1e-4}):
        with pytest.raises(pbp.InputError, match=f"{next(iter(changes))}: a restart cannot"):
            pbp.run(going_on(origin).replace(changes), tmp_path / "out", restart=True)


def test_a_run_may_start_from_its_own_folder(coarse, tmp_path):
    folder = shutil.copytree(coarse.output, tmp_path / "out")
    pbp.run(going_on(folder), folder)
    assert contents(folder / "previous-1") == contents(coarse.output)
    assert pbp.load(folder / "snapshot_0000.hdf").time == 2e-4


def test_a_light_snapshot_and_another_gamma_are_warned_of(coarse):
    light = pbp.load(coarse.output, time=1e-4)
    case = going_on(light, "mesh.cells=[21,13]", "equation.gamma=1.4", "time.max_steps=0")
    result = pbp.run(case, output=False)
    assert result.state.average("density") == pytest.approx(light.average("density"), rel=1e-15)
    gamma, rounding = result.summary["warnings"]
    assert "equation.gamma was 1.66" in gamma and "light snapshot" in rounding


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_stored_format_can_be_checked_as_an_origin(version, tmp_path, capsys):
    state = pbp.load(paths.TESTS / f"data/format-{version}/snapshot_0001.hdf")
    case = pbp.Case.from_toml(state.case_toml).replace({"initial.from": state.path})
    case = case.replace({"time.end": 2 * state.time, "time.max_steps": None})
    (tmp_path / "on.toml").write_text(case.to_toml())
    assert main(["check", str(tmp_path / "on.toml")]) == 0
    assert f"from {state.time:g} to" in capsys.readouterr().out


def damage(path):
    with h5py.File(path, "r+") as file:
        file["pbp/coefficients"][3, 3, 0, 1] += 1


WRONG = {
    "does not exist": {"initial.from": "nowhere"},
    "holds no snapshot": {"initial.from": paths.TESTS},
    "is no snapshot": {"initial.from": __file__},
    "does not cover the domain: its y goes from -0.25": {"mesh.lower": [0, -0.26]},
    "holds the variables density, .* needs .*dye_density": {
        "equation.scalars": ["dye"],
        "boundary.x_lower": "wall",
    },
    "is 2D and cartesian, and that of the case 1D": {
        "mesh": {"lower": 0, "upper": 1, "cells": 9},
        "boundary.x_lower": "wall",
        "output.probes": None,
    },
    "time.end: 0.0002 is not after the time of initial.from": {"time.end": 2e-4},
    "output.times: 0.0001 is before time.start": {"output.times": [1e-4]},
    "time.end: 0.0003 is not after time.start": {"time.start": 1},
    "initial.density: cannot stand beside initial.from": {"initial.density": 1},
    "initial.from: expected the path": {"initial.from": 3},
}


@pytest.mark.parametrize("message", [*WRONG, "fails its checksum"])
def test_a_wrong_origin_is_refused_and_touches_nothing(coarse, message, tmp_path):
    folder = shutil.copytree(coarse.output, tmp_path / "out")
    if message not in WRONG:
        damage(folder / coarse.state.path.name)
    before = contents(folder)
    with pytest.raises(pbp.InputError, match=message):
        pbp.run(going_on(folder).replace(WRONG.get(message, {})), folder)
    assert contents(folder) == before and len(list(folder.iterdir())) == len(before)


def test_a_relative_origin_is_found_beside_the_case_file(coarse, tmp_path):
    shutil.copytree(coarse.output, tmp_path / "rough")
    (tmp_path / "on.toml").write_text(going_on("rough").to_toml())
    assert first_state(pbp.Case.read(tmp_path / "on.toml")).time == 2e-4


def test_a_study_goes_on_only_from_the_same_origin(tmp_path, capsys):
    command = ["converge", "sod", "--output", str(tmp_path / "study"), "--restart", "--levels=2"]
    command += [f"--set=initial.from={tmp_path / 'origin'}", "--set=mesh.cells=8"]
    for end, kept in [(0.1, 0), (0.1, 2), (0.05, 0)]:
        pbp.run(wave(8, end).replace({"output.snapshots": 1}), tmp_path / "origin")
        assert main(command) == 0
        assert capsys.readouterr().out.count("already finished") == kept


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({}, []),
        ({"constants.a": 0.5}, ["constants.a was 0.2 in that run, and is 0.5 now"]),
        ({"mesh.cells": [8]}, ["equation.bed has other random values on this mesh"]),
    ],
)
def test_a_bed_that_differs_is_noticed(changes, found):
    water, bed = {"depth": 1, "velocity": 0}, {"system": "shallow-water", "bed": "a*random(1)"}
    case = solving.case(bed, [4], water, constants={"a": 0.2})
    header = SimpleNamespace(carry={}, finest=case.mesh.build())
    saved = SimpleNamespace(case_toml=case.to_toml(), header=header)
    assert changed_physics(case.replace(changes), saved) == found


@pytest.mark.exhaustive
def test_a_pulse_that_needs_the_state_is_seen_in_a_saved_one(tmp_path):
    tube = pbp.Case.read("sod").replace({"mesh.cells": 40, "time.end": 0.02})
    pulse = "where(density < 0.9 and abs(t - 0.0013) < 1e-5, 1e3, 0)"
    case = tube.replace({"initial": first_state(tube), "source.energy": pulse})
    pbp.run(case.replace({"time.max_steps": 0}), tmp_path)
    heat = pbp.run(case, tmp_path, restart=True).summary["totals"]["energy"]["sources"]
    assert heat == pytest.approx(1e3 * 2e-5 * 0.5, rel=0.06)  # give or take one cell in twenty
