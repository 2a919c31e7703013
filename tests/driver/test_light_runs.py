"""Runs with output.coefficients = "last" and output.history_every, on one rank."""

import re
import shutil

import numpy as np
import pytest
from support import paths
from support.runs import (
    LIGHT,
    SMALL_JET,
    assert_same_run,
    contents,
    no_picture,  # noqa: F401
    rows_of,
    small_jet,
)

import pbp
from pbp.cli import main
from pbp.io.folder import CLAIM


def light_jet(*overrides):
    return small_jet(*LIGHT, *overrides)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pbp.plotting.final_picture", lambda state, picture: picture.touch())
        return [
            pbp.run(case, tmp_path_factory.mktemp("unbroken")).output
            for case in (small_jet(), light_jet())
        ]


@pytest.fixture
def full(runs):
    return runs[0]


@pytest.fixture
def light(runs):
    return runs[1]


def states_in(folder):
    return [pbp.load(path) for path in sorted(folder.glob("snapshot_*"))]


def kinds_in(folder):
    return "".join("F" if state.has_coefficients else "l" for state in states_in(folder))


def killed_at(step, folder, **options):
    """A copy of the folder as a kill at this step would leave it."""
    copy = folder.with_name("killed")

    def take_copy(live):
        if live.step == step:
            shutil.copytree(folder, copy, ignore=shutil.ignore_patterns(CLAIM))

    pbp.run(light_jet(), folder, callback=take_copy, **options)
    return copy


def test_the_snapshots_are_the_rounded_averages_but_for_the_last(full, light):
    assert kinds_in(light) == "llllF"
    *pairs, (last, reference) = zip(states_in(light), states_in(full), strict=True)
    for ours, theirs in pairs:
        assert (ours.time, ours.step, ours.bounds) == (theirs.time, theirs.step, theirs.bounds)
        for name in ("density", "velocity", "pressure"):
            assert np.array_equal(ours.average(name), theirs.average(name).astype(np.float32))
        assert ours.average("energy") == pytest.approx(theirs.average("energy"), rel=2e-7)
    assert np.array_equal(last.coefficients, reference.coefficients)


def assert_rows_cover_their_steps(folder, full, ends):
    each_step, rows = rows_of(full / "history.csv"), rows_of(folder / "history.csv")
    assert [row["step"] for row in rows] == ends
    for row, before, end in zip(rows, [-1, *ends], ends, strict=False):
        steps = {name: [each[name] for each in each_step[before + 1 : end + 1]] for name in row}
        assert row == {
            **each_step[end],
            **{name: min(steps[name]) for name in ("min_density", "min_pressure")},
            **{name: max(steps[name]) for name in ("max_density", "max_pressure")},
            **{name: max(steps[name]) for name in ("wave_speed_x", "wave_speed_y")},
            **{name: sum(steps[name]) for name in ("scaled_cells", "troubled_cells")},
        }
    probes = rows_of(full / "probes.csv")
    assert rows_of(folder / "probes.csv") == [probes[end] for end in ends]


def test_a_row_covers_the_steps_since_the_one_before(full, light):
    last = pbp.load(full).step
    assert last % 7
    assert_rows_cover_their_steps(light, full, [*range(0, last, 7), last])


def test_stops_anywhere_change_no_bit(full, light, tmp_path):
    output_step = pbp.load(light / "snapshot_0002.hdf").step
    for steps in sorted([0, 2, 2, 4, 7, output_step, output_step + 1]):
        result = pbp.run(light_jet(f"time.max_steps={steps}"), tmp_path, restart=True)
        assert (result.state.path.name, result.state.step) == ("checkpoint.hdf", steps)
        assert_rows_cover_their_steps(tmp_path, full, [*range(0, steps, 7), steps])
    for _ in range(2):  # the second finds nothing left to do
        pbp.run(light_jet(), tmp_path, restart=True)
        assert_same_run(tmp_path, light)
    assert {path.name for path in tmp_path.iterdir()} == contents(light).keys()
    assert result.state.read().shape[:2] == (21, 13)  # of the checkpoint that is gone


def test_a_failure_leaves_its_last_row_and_can_go_on(full, light, tmp_path):
    with pytest.raises(ZeroDivisionError):
        pbp.run(light_jet(), tmp_path, callback=lambda live: 0 / (live.step - 9))
    assert_rows_cover_their_steps(tmp_path, full, [0, 7, 9])
    pbp.run(light_jet(), tmp_path, restart=True)
    assert_same_run(tmp_path, light)


def test_a_kill_goes_back_to_the_checkpoint_past_later_snapshots(light, tmp_path, capsys):
    pbp.run(light_jet("time.max_steps=2"), tmp_path / "out")
    step = pbp.load(light / "snapshot_0002.hdf").step + 1
    folder = killed_at(step, tmp_path / "out", restart=True)
    later = contents(folder)["snapshot_0002.hdf"]
    capsys.readouterr()
    pbp.run(light_jet(), folder, restart=True)
    assert re.search(r"checkpoint.hdf, at t = \S+ and step 2;", capsys.readouterr().out)
    assert_same_run(folder, light)
    assert contents(folder / "previous-1")["snapshot_0002.hdf"] == later


def test_a_kill_before_any_checkpoint_begins_anew(light, tmp_path, capsys):
    folder = killed_at(pbp.load(light / "snapshot_0001.hdf").step + 1, tmp_path / "out")
    with pytest.raises(pbp.InputError, match=r"no checkpoint.*only cell averages"):
        pbp.run(light_jet(), tmp_path / "other", restart=folder)
    pbp.run(light_jet(), folder, restart=True)
    assert "the run begins anew" in capsys.readouterr().err
    assert_same_run(folder, light)
    assert kinds_in(folder / "previous-1") == "ll"


def test_light_snapshots_do_not_put_the_checkpoint_off(tmp_path, monkeypatch):
    """Every step ends at a snapshot, and takes a minute on a made-up clock."""
    minutes, saved = [0], set()
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: 60.0 * minutes[0])})
    monkeypatch.setattr("pbp.driver.requests.time", clock)
    monkeypatch.setattr("pbp.driver.recorder.time", clock)

    def tick(live):
        minutes[0] = live.step
        if (tmp_path / "checkpoint.hdf").exists():
            saved.add(pbp.load(tmp_path / "checkpoint.hdf").step)

    case = light_jet("time.end=1e-6", "output.snapshots=10", "output.checkpoint_minutes=2.5")
    assert pbp.run(case, tmp_path, callback=tick).summary["steps"] == 10
    assert saved == {4, 8}


def test_a_restart_from_a_light_snapshot_is_refused_and_touches_nothing(light, tmp_path):
    folder = shutil.copytree(light, tmp_path / "out")
    with pytest.raises(pbp.InputError, match=r"only cell averages.*Use .*snapshot_0004.hdf"):
        pbp.run(light_jet(), folder, restart=folder / "snapshot_0002.hdf")
    assert contents(folder) == contents(light)


def test_a_finished_run_goes_on_to_a_later_end(light, tmp_path):
    half = ["time.end=0.0005", "output.snapshots=2"]
    pbp.run(light_jet(*half), tmp_path)
    result = pbp.run(light_jet(), tmp_path, restart=True)
    assert kinds_in(tmp_path) == "llFlF"
    assert np.array_equal(result.state.coefficients, pbp.load(light).coefficients)
    for name in ("history.csv", "probes.csv"):
        assert contents(tmp_path)[name] == contents(light)[name]


def test_a_restart_may_switch_the_keys_either_way(full, tmp_path):
    first, _, third, last = (state.step for state in states_in(full)[1:])
    assert third % 7
    pbp.run(small_jet(f"time.max_steps={first}"), tmp_path)
    pbp.run(light_jet(f"time.max_steps={third}"), tmp_path, restart=True)
    result = pbp.run(small_jet(), tmp_path, restart=True)
    assert kinds_in(tmp_path) == "FFllF"
    assert np.array_equal(result.state.coefficients, pbp.load(full).coefficients)
    ends = [step for step in range(last + 1) if not (first < step < third and step % 7)]
    assert_rows_cover_their_steps(tmp_path, full, ends)


def test_a_state_from_before_the_keys_has_their_defaults(tmp_path, capsys):
    folder = shutil.copytree(paths.DATA / "format-1", tmp_path / "out")
    case = pbp.Case.from_toml(pbp.load(folder).case_toml)
    pbp.run(case.replace({"output.history_every": 2}), folder, restart=True)
    assert "; changed: output.history_every\n" in capsys.readouterr().out


def test_check_follows_both_keys(capsys):
    def kilobytes(*overrides):
        settings = [f"--set={text}" for text in (*SMALL_JET, "time.step=1e-6", *overrides)]
        assert main(["check", "mach2000", *settings]) == 0
        line = re.search(r"disk .*", capsys.readouterr().out)[0]
        return [float(size) for size in re.findall(r"(\S+) kB", line)]

    averages, state = 21 * 13 * 5 * 4e-3, 21 * 13 * (5 + 4 * 6) * 8e-3
    tables = 1000 / 7 * (15 + 10) * 20e-3
    expected = [averages, state, 4 * averages + 2 * state + tables]
    assert kilobytes(*LIGHT) == pytest.approx(expected, rel=0.01)
