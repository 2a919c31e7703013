"""What a script reads from a finished run, with and without files."""

import pickle
import shutil
import tempfile

import numpy as np
import psutil
import pytest
from support.runs import no_picture, rows_of, small_jet  # noqa: F401

import pbp
from pbp.io import saved_file

CASE = small_jet("time.end=2e-4")


@pytest.fixture
def nothing_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lambda: not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    return pbp.run(CASE, tmp_path_factory.mktemp("written"), quiet=True)


def test_the_tables_are_columns(written):
    for name, columns in (("history.csv", written.history), ("probes.csv", written.probes)):
        rows = rows_of(written.output / name)
        assert list(columns) == list(rows[0])
        assert all(column.tolist() == [row[key] for row in rows] for key, column in columns.items())
        assert columns["step"].dtype.kind == "i"


def test_no_output_gives_the_same_run_and_leaves_no_files(written, nothing_written, capsys):
    result = pbp.run(CASE, output=False)
    assert nothing_written() and ".hdf" not in capsys.readouterr().out
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert each.output is None and each.states() == [each.state]
        assert np.array_equal(each.state.coefficients, written.state.coefficients)
        assert np.array_equal(each.history["total_energy"], written.history["total_energy"])
        assert np.array_equal(each.probes["a.density"], written.probes["a.density"])
    assert repr(result).startswith("<Result of Mach 2000 jet: finished at t = 0.0002 after")
    assert repr(result.state).endswith("21 x 13 cells of degree 2, in memory>")


def test_a_stop_and_a_failure_leave_no_files(written, nothing_written):
    stopped = pbp.run(CASE, output=False, callback=lambda block: block.step == 2)
    assert (stopped.summary["reason"], stopped.state.step) == ("callback", 3)
    assert stopped.state.average("density").max() > 5 and stopped.probes["step"][-1] == 3
    with pytest.raises(ZeroDivisionError):
        pbp.run(CASE, output=False, callback=lambda block: 0 / (3 - block.step))
    resumed = pbp.run(CASE, output=False, restart=written.states()[1].path)
    assert np.array_equal(resumed.history["time"], written.history["time"])
    for arguments in (
        {"output": False, "restart": True},
        {"output": True},
        {"restart": written.state},
    ):
        with pytest.raises(pbp.InputError, match=r"^(output|restart): "):
            pbp.run(CASE, **arguments)
    assert nothing_written()


@pytest.mark.parametrize("kept_bytes", [saved_file.MOST_KEPT_BYTES, 0])
def test_a_result_stays_its_own_when_the_folder_is_used_again(kept_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(saved_file, "MOST_KEPT_BYTES", kept_bytes)
    first = pbp.run(CASE, tmp_path)
    pbp.run(CASE.replace({"time.end": 1e-4}), tmp_path)
    assert first.history["time"][-1] == 2e-4
    assert [state.time for state in first.states()] == pytest.approx(np.arange(5) * 5e-5)
    shutil.rmtree(tmp_path / "previous-1")
    with pytest.raises(pbp.InputError, match="in no previous-N"):
        first.states()
    if not kept_bytes:
        with pytest.raises(pbp.InputError, match="has been removed or replaced"):
            assert first.probes


def test_a_result_finds_its_states_after_a_rewind(tmp_path):
    first = pbp.run(CASE, tmp_path)
    pbp.run(CASE.replace({"time.end": 3e-4}), tmp_path, restart=first.states()[2].path)
    assert [state.time for state in first.states()] == pytest.approx(np.arange(5) * 5e-5)


def test_kept_files_never_use_up_the_descriptors(written, monkeypatch):
    monkeypatch.setattr(saved_file, "MOST_DESCRIPTORS", 3)
    before = psutil.Process().num_fds()
    kept = [saved_file.DetachedFile(written.state.path, into_memory=False) for _ in range(9)]
    assert psutil.Process().num_fds() <= before + 3
    assert {each.reader().read() for each in kept} == {written.state.path.read_bytes()}


def test_states_are_found_by_time(written, tmp_path):
    assert [state.step for state in pbp.states(written.output)][::4] == [0, written.state.step]
    assert pbp.load(written.output, time=1.1e-4).time == 1e-4
    assert pbp.load(written.output, time=0).step == 0
    with pytest.warns(UserWarning, match="t = 1e\\+30 lies outside this run"):
        assert pbp.load(written.output, time=1e30).time == 2e-4
    for path, time, message in [
        (written.output, float("nan"), "expected a finite number"),
        (written.output, "1e-4", "expected a finite number"),
        (written.state.path, 0, "holds one time only"),
        (tmp_path / "none", 0, "does not exist"),
        (written, None, "a Result has .state"),
        (tmp_path, 0, "holds no snapshot"),
    ]:
        with pytest.raises(pbp.InputError, match=message):
            pbp.load(path, time=time)


def test_a_damaged_snapshot_is_named_and_left_out(written, tmp_path):
    folder = shutil.copytree(written.output, tmp_path / "out")
    (folder / "snapshot_0002.hdf").write_bytes(b"torn")
    with pytest.warns(UserWarning, match=r"snapshot_0002\.hdf is damaged"):
        assert len(pbp.states(folder)) == 4
