"""Restarts on one rank. test_faults_on_ranks.py and mpi/test_driver.py change the rank count."""

import os
import shutil

import numpy as np
import pytest
from support import paths
from support.runs import assert_same_run, contents, no_picture, rows_of, small_jet  # noqa: F401

import pbp


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return pbp.run(small_jet(), tmp_path_factory.mktemp("unbroken")).output


@pytest.fixture
def folder(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "out")


def test_stops_anywhere_change_no_bit(unbroken, tmp_path, capsys):
    output_step = pbp.load(unbroken / "snapshot_0002.hdf").step
    for steps in (0, 1, 1, output_step - 1, output_step, output_step + 1):
        pbp.run(small_jet(f"time.max_steps={steps}"), tmp_path, restart=True)
    assert capsys.readouterr().out.count("starting from t = 0") == 1
    for _ in range(2):  # the second finds nothing left to do
        pbp.run(small_jet(), tmp_path, restart=True)
        assert_same_run(tmp_path, unbroken)
    assert not list(tmp_path.glob("previous-*"))


def test_a_failure_just_before_a_snapshot_leaves_no_gap(unbroken, tmp_path):
    with pytest.raises(ZeroDivisionError):
        pbp.run(small_jet(), tmp_path, callback=lambda live: 0 / (live.time - 0.0005))
    pbp.run(small_jet(), tmp_path, restart=True)
    assert_same_run(tmp_path, unbroken)


def test_a_restart_from_an_earlier_snapshot_keeps_the_later_ones_aside(unbroken, folder):
    pbp.run(small_jet(), folder, restart=folder / "snapshot_0002.hdf")
    assert_same_run(folder, unbroken)
    aside = contents(folder / "previous-1")
    assert aside.items() <= contents(unbroken).items()
    assert aside.keys() >= {"snapshot_0003.hdf", "snapshot_0004.hdf", "history.csv"}


def test_a_restart_into_another_folder_brings_the_history_along(unbroken, tmp_path):
    before = contents(unbroken)
    result = pbp.run(small_jet(), tmp_path, restart=unbroken / "snapshot_0002.hdf")
    assert contents(unbroken) == before
    assert result.state.path.name == "snapshot_0004.hdf"
    assert np.array_equal(result.state.coefficients, pbp.load(unbroken).coefficients)
    assert (tmp_path / "history.csv").read_bytes() == before["history.csv"]


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: os.truncate(path, 5000)])
def test_a_damaged_file_is_named_and_passed_over(unbroken, folder, capsys, damage):
    damage(folder / "snapshot_0004.hdf")
    with pytest.raises(pbp.InputError, match="is damaged"):
        pbp.run(small_jet(), folder, restart=folder / "snapshot_0004.hdf")
    pbp.run(small_jet(), folder, restart=True)
    assert "snapshot_0004.hdf is damaged" in capsys.readouterr().err
    assert_same_run(folder, unbroken)


def test_a_later_end_and_new_output_settings_go_on_with_the_numbering(folder, capsys):
    case = small_jet("time.end=0.0015", "output.snapshots=5", "output.probes={c=[0.5,0]}")
    steps = pbp.run(case, folder, restart=True).summary["steps"]
    times = [pbp.load(path).time for path in sorted(folder.glob("snapshot_*"))]
    assert times == pytest.approx([0, 0.00025, 0.0005, 0.00075, 0.001, 0.0012, 0.0015])
    assert [row["step"] for row in rows_of(folder / "history.csv")] == list(range(steps + 1))
    assert "c.density" in rows_of(folder / "probes.csv")[0]
    assert "a.density" in rows_of(folder / "previous-1" / "probes.csv")[0]
    assert "probes.csv begins at the restart" in capsys.readouterr().err


@pytest.mark.parametrize(
    "override",
    [
        "mesh.cells=[21,14]",
        "mesh.upper=[2,0.25]",
        "scheme.degree=3",
        "equation.gamma=1.4",
        "initial.pressure=1",
        "constants.ambient_density=0.5",
        "time.end=0.0001",
    ],
)
def test_a_change_that_makes_the_state_meaningless_is_refused(unbroken, folder, override):
    with pytest.raises(pbp.InputError, match=f"^{override.partition('=')[0]}: "):
        pbp.run(small_jet(override), folder, restart=True)
    assert contents(folder) == contents(unbroken)


def test_a_state_of_format_version_1_loads_and_goes_on(tmp_path):
    """pbp 0.1.0 wrote this folder, half-way through a density wave. Never write it anew."""
    kept = paths.DATA / "format-1"
    state = pbp.load(kept)
    assert (state.time, state.degree, state.mesh.cells) == (0.05, 2, (10, 8))
    x, y = np.meshgrid(*state.centers, indexing="ij")
    centers = np.column_stack([x.ravel(), y.ravel()])
    wave = 1 + 0.2 * np.sin(np.pi * (centers.sum(axis=1) - 1.5 * state.time))
    assert state.evaluate("density", centers) == pytest.approx(wave, abs=5e-3)
    assert state.average("velocity") == pytest.approx(np.broadcast_to([1, 0.5], (10, 8, 2)))

    case = pbp.Case.from_toml(state.case_toml).replace({"time.end": 0.1, "output.snapshots": 2})
    fresh = pbp.run(case, tmp_path / "fresh")
    resumed = pbp.run(case, shutil.copytree(kept, tmp_path / "resumed"), restart=True)
    assert resumed.state.path.name == "snapshot_0002.hdf"
    assert resumed.state.coefficients == pytest.approx(fresh.state.coefficients, abs=1e-11)
    assert max(resumed.summary["conservation_error"].values()) < 1e-13
    times = [[row["time"] for row in rows_of(r.output / "history.csv")] for r in (resumed, fresh)]
    assert times[0] == pytest.approx(times[1], rel=1e-11)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("burgers", ["mesh.cells=[13,9]"]),
        ("double_mach", ["mesh.cells=[21,7]"]),
        ("leblanc", ["mesh.cells=[45]"]),
        ("mach2000", ["mesh.cells=[21,13]", "scheme.degree=3"]),
        ("rayleigh_taylor", ["mesh.cells=[5,19]"]),
        ("sedov3d", ["mesh.cells=[7,6,5]"]),
        ("shallow_water", ["mesh.cells=[45]"]),
    ],
)
def test_a_restart_after_every_step_changes_no_bit(tmp_path, name, overrides):
    case = pbp.Case.read(name, overrides)
    unbroken = pbp.run(case.replace({"time.max_steps": 25}), tmp_path / "unbroken")
    for steps in range(26):
        pbp.run(case.replace({"time.max_steps": steps}), tmp_path / "out", restart=True)
    assert pbp.load(tmp_path / "out").read().tobytes() == unbroken.state.read().tobytes()
    assert contents(tmp_path / "out")["history.csv"] == contents(unbroken.output)["history.csv"]
