"""The main command, `pbp check`, and the guards around MPI."""

import os
import re

import pytest
from support import launch
from support.runs import SMALL_JET, no_picture, rows_of, small_jet  # noqa: F401

import pbp
from pbp.cli import main


def test_a_shipped_case_runs_by_name_into_its_default_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["sod", "--set", "output.snapshots=2"]) == 0
    assert pbp.load("out/sod").time == 0.2
    progress = r" 50%  t 1.000e-01  step \d+  dt \S+  min density \S+, pressure .* steps/s .* left"
    said = capsys.readouterr().out
    assert re.search(progress, said)
    assert "min density 0.125, pressure 0.1 at the nodes" in said


def test_a_failed_run_has_status_1_and_saves_the_last_good_state(tmp_path, capsys):
    inflow = "{kind='inflow', density=1, velocity=[0], pressure='where(t < 0.01, 1, -1)'}"
    assert main(["sod", "--output", str(tmp_path), "--set", f"boundary.x_lower={inflow}"]) == 1
    message = capsys.readouterr().err
    assert "boundary.x_lower" in message
    assert str(tmp_path / "checkpoint.hdf") in message
    assert 0.009 < pbp.load(tmp_path).time < 0.011


def test_check_foretells_the_run(tmp_path, capsys):
    assert main(["check", "mach2000", "-n", "6", *(f"--set={text}" for text in SMALL_JET)]) == 0
    report = capsys.readouterr().out
    assert pbp.Case.from_toml(report) == small_jet()
    assert "6, as 3 x 2 blocks of up to 8 x 7 cells at first; the cuts follow the work" in report
    pbp.run(small_jet("time.max_steps=1"), tmp_path)
    step = float(re.search(r"first step +(\S+),", report)[1])
    assert step == pytest.approx(rows_of(tmp_path / "history.csv")[1]["step_size"], rel=0.01)
    size = 1e3 * float(re.search(r"(\S+) kB per snapshot", report)[1])
    assert size == pytest.approx((tmp_path / "checkpoint.hdf").stat().st_size, abs=10_000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name a case"),
        (["check", "sod", "--ranks", "201"], "use fewer ranks"),
        (["check", "sod", "--ranks", "0"], "--ranks"),
        (["check", "sod", "--set", "initial.density=x - 0.5"], "initial"),
        (["sod", "--restart", "absent.hdf"], "absent.hdf: No such file"),
    ],
)
def test_a_mistake_has_status_2(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("plto", "did you mean `pbp plot`?"),
        ("plto out/sod --field density", "did you mean `pbp plot`?"),
        ("plto --help", "did you mean `pbp plot`?"),
        ("Chekc sod", "did you mean `pbp check`?"),
        ("help", "did you mean `pbp --help`?"),
        ("draw out/sod", "the commands are run, check"),
        ("sodd", "did you mean 'sod'?"),
        ("plot.toml", "is not a file"),
        ("sod --field density", "unrecognized arguments: --field"),
    ],
)
def test_a_misspelt_command_is_told_from_a_case(tmp_path, monkeypatch, capsys, arguments, advice):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    assert advice in capsys.readouterr().err


@pytest.mark.parametrize("file", ["plto", "plto.toml"])
def test_a_case_that_is_named_nearly_like_a_command_runs(tmp_path, monkeypatch, capsys, file):
    monkeypatch.chdir(tmp_path)
    (tmp_path / file).write_text(small_jet("time.max_steps=1").to_toml())
    assert main(["plto"]) == 0
    assert pbp.load("out/plto").step == 1
    assert main(["plto", "--set", "scheme.degree=99"]) == 2
    assert "scheme.degree" in capsys.readouterr().err


def test_a_launcher_that_does_not_match_is_refused_with_the_cure(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert main(["sod", "--output", str(tmp_path)]) == 2
    assert "srun --mpi=pmi2" in capsys.readouterr().err


def test_the_mpich_package_is_refused_under_a_pmix_launcher(tmp_path, monkeypatch, capsys):
    (tmp_path / "mpich-5.0.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PMIX_NAMESPACE", "job")
    assert main(["sod", "--output", str(tmp_path)]) == 2
    assert "pip uninstall mpich" in capsys.readouterr().err


def test_a_run_outlives_the_reader_of_its_output(tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as stream:  # closing it fails if any text is left over
        monkeypatch.setattr("sys.stdout", stream)
        assert main(["sod", "--output", str(tmp_path)]) == 0
    assert pbp.load(tmp_path).time == 0.2


def test_without_an_mpi_library_check_works_and_a_run_names_the_cure(tmp_path):
    missing = {"MPI4PY_LIBMPI": tmp_path / "libmpi.so"}
    assert launch.run("-m", "pbp", "check", "sod", env=missing).returncode == 0
    done = launch.run("-m", "pbp", "sod", cwd=tmp_path, env=missing)
    assert done.returncode == 2
    assert "pip install mpich" in done.stderr
