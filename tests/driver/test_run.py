"""pbp.run on one rank: the output folder, stops, callbacks and failures."""

import os
import shutil
import signal

import numpy as np
import pytest
from support.runs import contents, no_picture, rows_of, small_jet, summary_of  # noqa: F401

import pbp
from pbp import plotting
from pbp.io.folder import claimed


def test_a_run_leaves_snapshots_a_history_and_a_summary_that_agree(tmp_path, capsys):
    result = pbp.run(small_jet(), tmp_path)
    summary, history = summary_of(tmp_path), rows_of(tmp_path / "history.csv")
    assert summary == result.summary
    assert (summary["status"], summary["time"], summary["ranks"]) == ("finished", 0.001, 1)
    assert 0 < summary["loop_seconds"] < summary["wall_seconds"]
    assert [row["step"] for row in history] == list(range(summary["steps"] + 1))
    assert sum(row["step_size"] for row in history) == pytest.approx(0.001, rel=1e-12)
    assert min(row["min_pressure"] for row in history) == summary["minimum"]["pressure"] > 0
    states = [pbp.load(tmp_path / f"snapshot_{number:04d}.hdf") for number in range(5)]
    assert [state.time for state in states] == pytest.approx(np.linspace(0, 0.001, 5), rel=1e-15)
    probes = rows_of(tmp_path / "probes.csv")
    for state in states:
        mass = state.average("density").mean() * 0.5
        assert history[state.step]["total_density"] == pytest.approx(mass, rel=1e-12)
        probed = [probes[state.step][f"{name}.pressure"] for name in "ab"]
        assert probed == pytest.approx(state.evaluate("pressure", [[0.02, 0], [0.3, 0.1]]))
    assert pbp.Case.from_toml(result.state.case_toml) == small_jet()
    assert capsys.readouterr().out.rstrip().endswith(str(tmp_path / "final.png"))
    assert not list(tmp_path.glob(".*"))


def test_a_fresh_run_moves_earlier_results_and_nothing_else(tmp_path, capsys):
    pbp.run(small_jet("time.max_steps=2"), tmp_path)
    earlier = contents(tmp_path)
    own = {"notes.txt": b"mine", "snapshot_best.hdf": b"mine", ".mine.partial": b"mine"}
    for name, data in own.items():
        (tmp_path / name).write_bytes(data)
    for _ in range(2):
        pbp.run(small_jet("time.max_steps=1"), tmp_path)
    assert contents(tmp_path / "previous-1") == earlier
    assert contents(tmp_path).items() >= own.items()
    assert f"earlier results to {tmp_path / 'previous-2'}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("initial.pressure=where(x > 0.9, -1, 1)", "initial"),
        ("mesh.cells=[1000000,1000000]", r"mesh.cells: .* need [\d.]+ [TP]B of memory"),
        ("mesh.ranks=[2,2]", "mesh.ranks"),
    ],
)
def test_bad_input_touches_nothing(tmp_path, override, message):
    (tmp_path / "history.csv").write_bytes(b"earlier")
    for folder in (tmp_path, tmp_path / "new" / "folder"):
        with pytest.raises(pbp.InputError, match=message):
            pbp.run(small_jet(override), folder)
    assert os.listdir(tmp_path) == ["history.csv"]


def test_the_memory_limit_of_a_job_counts(tmp_path, monkeypatch):
    monkeypatch.setattr("pbp.driver.resources._cgroup_limits", lambda: [10**12, 100 * 10**6])
    with pytest.raises(pbp.InputError, match=r"need \S+ MB .* and 20 MB are available"):
        pbp.run("mach2000", tmp_path)


def test_a_folder_that_is_in_use_or_cannot_be_made_is_refused(tmp_path):
    with claimed(tmp_path), pytest.raises(pbp.InputError, match="another run is writing"):
        pbp.run(small_jet(), tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(pbp.InputError, match=r"cannot write to .*: Not a directory"):
        pbp.run(small_jet(), tmp_path / "file" / "out")


def test_a_callback_sees_every_step_and_can_stop_the_run(tmp_path):
    seen = {}

    def watch(live):
        seen[live.step] = live.time, live.average("velocity"), live.coefficients
        return live.step == 4

    result = pbp.run(small_jet(), tmp_path, callback=watch)
    assert (result.summary["status"], result.summary["reason"]) == ("stopped", "callback")
    assert list(seen) == [0, 1, 2, 3, 4, 5]
    time, velocity, coefficients = seen[5]
    assert time == result.state.time
    assert np.array_equal(velocity, result.state.average("velocity"))
    assert np.array_equal(coefficients, result.state.coefficients)
    assert not np.array_equal(coefficients, seen[4][2])


def test_a_path_from_the_home_folder_means_the_same_to_run_restart_and_load(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    case = small_jet().replace({"time.max_steps": 1})
    pbp.run(case, "~/first", quiet=True)
    pbp.run(case.replace({"time.max_steps": 2}), "~/second", restart="~/first", quiet=True)
    assert pbp.load("~/second").path.parent == tmp_path / "second"
    assert pbp.load("~/second/checkpoint.hdf").step == 2


def test_a_mistake_in_an_exact_solution_shows_before_the_run(tmp_path):
    case = small_jet().replace({"exact": lambda x, y, t: {"density": x}})
    with pytest.raises(pbp.InputError, match=r"exact\.velocity: is missing"):
        pbp.run(case, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGTERM", "SIGINT"])
def test_a_signal_stops_the_run_with_a_checkpoint(tmp_path, name):
    number = signal.Signals[name]
    handler = signal.getsignal(number)
    pbp.run(small_jet(), tmp_path, callback=lambda s: s.step == 3 and signal.raise_signal(number))
    assert (summary_of(tmp_path)["status"], summary_of(tmp_path)["reason"]) == ("stopped", name)
    assert pbp.load(tmp_path / "checkpoint.hdf").step == 4
    assert signal.getsignal(number) == handler


@pytest.mark.parametrize(
    ("key", "value", "steps"),
    [("max_steps", 0, 0), ("max_steps", 6, 6), ("max_wall_seconds", 1e-6, 1)],
)
def test_limits_stop_the_run_with_a_checkpoint(tmp_path, capsys, key, value, steps):
    summary = pbp.run(small_jet(f"time.{key}={value}"), tmp_path).summary
    assert (summary["status"], summary["reason"], summary["steps"]) == ("stopped", key, steps)
    assert pbp.load(tmp_path / "checkpoint.hdf").step == steps
    assert ("raise time.max_steps" in capsys.readouterr().out) == (key == "max_steps")


def test_checkpoints_come_on_a_timer(tmp_path):
    saved = []

    def watch(live):
        saved.append(pbp.load(tmp_path).step if live.step else None)

    case = small_jet("output.checkpoint_minutes=1e-12", "time.max_steps=4")
    pbp.run(case, tmp_path, callback=watch)
    assert saved == [None, 0, 1, 2, 3]


def test_an_exception_in_a_callback_saves_the_state_and_is_passed_on(tmp_path):
    with pytest.raises(ZeroDivisionError):
        pbp.run(small_jet(), tmp_path, callback=lambda live: 0 / (live.step - 3))
    assert summary_of(tmp_path)["status"] == "failed"
    assert pbp.load(tmp_path).step == 3


def test_a_full_disk_fails_the_run_and_leaves_earlier_files_whole(tmp_path, monkeypatch):
    full = shutil.disk_usage(tmp_path)._replace(free=1000)

    def fill(live):
        if live.time > 0.0003:
            monkeypatch.setattr(shutil, "disk_usage", lambda path: full)

    message = r"snapshot_0002.hdf: No space left(.|\n)*last good state.*snapshot_0001.hdf"
    with pytest.raises(pbp.RunError, match=message):
        pbp.run(small_jet(), tmp_path, callback=fill)
    assert summary_of(tmp_path)["status"] == "failed"
    assert pbp.load(tmp_path).average("density").min() > 0
    assert not list(tmp_path.glob(".*"))


def test_a_picture_that_fails_costs_no_result(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(plotting, "final_picture", lambda state, picture: 1 / 0)
    assert pbp.run(small_jet(), tmp_path, quiet=True).summary["status"] == "finished"
    out, err = capsys.readouterr()
    assert (out, err) == ("", "pbp: warning: final.png could not be drawn: division by zero\n")


def test_titles_and_probe_names_stay_plain_text(tmp_path, capsys):
    text = 'a [bold]$\\x$, "é"'
    case = small_jet("time.max_steps=1").replace({"title": text, "output.probes": {text: [0, 0]}})
    folder = tmp_path / "run: 1 [é]"
    pbp.run(case, folder)
    assert text in capsys.readouterr().out
    assert rows_of(folder / "probes.csv")[0][f"{text}.density"] == pytest.approx(5)
