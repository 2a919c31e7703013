"""When the Python of a user's equation runs, how it is named and refused, and edits to it."""

import hashlib
import importlib
import os
import pickle
import shutil
import sys
import warnings
from dataclasses import replace

import pytest
from support import launch
from support.noisy_equation import CASE, RAN, SOURCE, edit, write_belt
from support.runs import no_picture  # noqa: F401

import pbp
from pbp.cli import main
from pbp.output.plots import pictures, sampling
from pbp.output.plots.view import choose_views

FORMS = {"file": "belt.py:Belt", "module": "conveyors.belt:Belt"}


def forget_modules():
    for name in [name for name in sys.modules if name.startswith(("conveyors", "pbp_user_"))]:
        del sys.modules[name]
    importlib.invalidate_caches()


@pytest.fixture(params=FORMS)
def project(request, tmp_path, monkeypatch):
    """The current folder has belt.toml. Returns the equation's file, which has not been run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.setattr("pbp.case.permission._named", set())
    file = tmp_path / "belt.py"
    if request.param == "module":
        file = tmp_path / "conveyors" / "belt.py"
        file.parent.mkdir()
        file.with_name("__init__.py").write_text(f"import sys; sys.stderr.write('{RAN}\\n')")
    file.write_text(SOURCE)
    (tmp_path / "belt.toml").write_text(CASE.replace(FORMS["file"], FORMS[request.param]))
    yield file
    forget_modules()


@pytest.fixture
def saved(project, monkeypatch, capsys):
    """As `project`, with a stopped run in out/belt that another process might have made."""
    pbp.run("belt.toml", quiet=True)
    forget_modules()
    monkeypatch.setattr("pbp.case.permission._named", set())
    capsys.readouterr()
    return project


def said(capsys):
    return capsys.readouterr().err.splitlines()


def command(line):
    return lambda: main(line.split())


def test_loading_and_plotting_averages_run_nothing(saved, capsys):
    state = pickle.loads(pickle.dumps(pbp.load("out/belt")))
    assert "step 2" in repr(state)
    assert state.average("height") == pytest.approx([3] * 8)
    assert state.average("load") == pytest.approx(state.coefficients[:, 0, 0])
    assert state.evaluate("load", [0.5]) == pytest.approx([6])
    for flags in ("", "--field load", "--time 0", "--history", "--animate"):
        assert main(["plot", "out/belt", *flags.split()]) == 0
    assert said(capsys) == []


def test_the_last_picture_does_not_run_a_file_that_was_edited_meanwhile(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("pbp.output.plots.final_picture", pictures.final_picture)
    case = pbp.Case.read(write_belt(tmp_path))
    capsys.readouterr()
    pbp.run(case, tmp_path / "out", callback=lambda live: edit(tmp_path / "belt.py"))
    assert said(capsys) == []
    assert (tmp_path / "out" / "final.png").stat().st_size > 0


def test_the_exact_solution_is_known_without_the_equation(saved):
    state = pbp.load("out/belt", run_code=False)
    line = sampling.sample_averages(state, choose_views(state.mesh, {}, {})[0], "height")
    exact = sampling.sample_exact(state, line, "height", sampling.exact_solution(state))
    assert exact.values == pytest.approx(3 + state.time + exact.positions[0])


@pytest.mark.parametrize(
    "action",
    [
        lambda: pbp.load("out/belt").evaluate("height", [0.5]),
        lambda: pbp.Case.from_toml(pbp.load("out/belt").case_toml).replace({"time.end": 2}),
        lambda: pbp.Case.read("belt.toml"),
        lambda: pbp.run("belt.toml", restart=True, quiet=True),
        command("plot out/belt --polynomial --animate"),
        command("check belt.toml"),
        command("belt.toml --quiet"),
    ],
)
def test_the_file_is_named_once_before_it_runs(saved, capsys, action):
    action()
    first, *others = said(capsys)
    assert first.startswith("pbp: ")
    assert str(saved) in first
    assert set(others) == {RAN}


def test_a_keyword_refuses_it(saved, capsys):
    state = pbp.load("out/belt", run_code=False)
    built_in = pbp.Case.read("sod", run_code=False)
    for action in (
        lambda: state.equation,
        lambda: pickle.loads(pickle.dumps(state)).evaluate("height", [0.5]),
        lambda: pbp.Case.from_toml(state.case_toml, run_code=False),
        lambda: pbp.Case.read("belt.toml", run_code=False),
        lambda: built_in.replace({"equation.system": FORMS["file"]}),
        lambda: pbp.run("belt.toml", run_code=False),
    ):
        with pytest.raises(pbp.InputError, match=r"belt.* run_code=False forbids it"):
            action()
    assert said(capsys) == []


@pytest.mark.parametrize("means", ["--no-code", "PBP_NO_CODE"])
def test_a_flag_or_a_variable_refuses_it(saved, capsys, monkeypatch, means):
    flag = [means] if means.startswith("--") else []
    monkeypatch.setenv("PBP_NO_CODE", "0" if flag else "1")
    for line in ("belt", "check belt", "converge belt", "plot out/belt --polynomial"):
        assert main([*line.split(), *flag]) == 2
        (message,) = said(capsys)
        assert f"{means} forbids it" in message
    assert main(["check", "sod", *flag]) == 0


def test_a_snapshot_records_the_hash_and_a_load_names_an_edit(saved, capsys):
    digest = hashlib.sha256(saved.read_bytes()).hexdigest()
    with warnings.catch_warnings(action="error"):
        early = pbp.load("out/belt")
    assert early.header.carry["equation_file"] == {"file": str(saved), "sha256": digest}
    edit(saved)
    with pytest.warns(UserWarning, match=r"belt\.py has been edited") as caught:
        late = pbp.load("out/belt")
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        with pytest.raises(UserWarning, match="has been edited"):
            early.evaluate("height", [0.5])
        assert said(capsys) == []  # so the warning came first
        assert late.evaluate("height", [0.5]) == pytest.approx([3])


def test_a_plot_names_an_edit_once(saved, capsys):
    edit(saved)
    assert main(["plot", "out/belt", "--polynomial", "--animate"]) == 0
    first, *others = said(capsys)
    assert first.startswith(f"pbp: warning: the equation's file {saved} has been edited")
    assert not any("edited" in line for line in others)


@pytest.mark.parametrize("origin", [[], ["out/belt"], ["out/belt/checkpoint.hdf"]])
def test_a_restart_names_an_edit_before_it_runs_the_file_and_goes_on(saved, capsys, origin):
    edit(saved)
    assert main(["belt.toml", "--set=time.max_steps=3", "--restart", *origin]) == 0
    warning, naming, *others = said(capsys)
    assert f"{saved} has been edited" in warning
    assert str(saved) in naming
    assert set(others) == {RAN}
    with warnings.catch_warnings(action="error"):
        assert pbp.load("out/belt").step == 3


def test_a_restart_of_a_case_that_is_already_read_names_an_edit(saved, capsys):
    edit(saved)
    pbp.run(pbp.Case.read("belt.toml"), restart=True, quiet=True)
    assert sum("has been edited" in line for line in said(capsys)) == 1


def test_a_project_that_has_moved_is_judged_by_its_contents(tmp_path, capsys):
    (tmp_path / "old").mkdir()
    pbp.run(write_belt(tmp_path / "old"), tmp_path / "old" / "out")
    new = shutil.move(tmp_path / "old", tmp_path / "new")
    pbp.run(new / "belt.toml", new / "same", restart=new / "out")
    assert not any("warning" in line for line in said(capsys))
    edit(new / "belt.py")
    pbp.run(new / "belt.toml", new / "other", restart=new / "out")
    assert f"differs from {tmp_path / 'old' / 'belt.py'}" in said(capsys)[0]


def test_a_result_keeps_its_equation_when_the_file_is_edited(tmp_path):
    result = pbp.run(write_belt(tmp_path), tmp_path / "out")
    (tmp_path / "belt.py").write_text(SOURCE.replace("u[0] / 2", "u[0] / 6"))
    assert replace(result).state.evaluate("height", [0.5]) == pytest.approx([3])


def test_a_load_does_not_wait_on_a_pipe_in_place_of_the_file(saved):
    saved.unlink()
    os.mkfifo(saved)
    assert pbp.load("out/belt").step == 2


@pytest.mark.exhaustive
def test_an_edit_to_a_script_with_a_class_is_named(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"{SOURCE}\nimport pbp, tomllib\ntables = tomllib.loads({CASE!r})\n"
        "case = pbp.Case(**{**tables, 'equation': {'system': Belt}})\n"
        "pbp.run(case, 'out', restart=True, quiet=True)\n"
    )
    done = launch.run(script, cwd=tmp_path, env={"PBP_NO_CODE": 1})
    assert (done.returncode, done.stderr.splitlines()) == (0, [RAN])
    edit(script)
    with pytest.warns(UserWarning, match=r"script\.py has been edited"):
        pbp.load(tmp_path / "out")
    done = launch.run(script, cwd=tmp_path)
    assert done.returncode == 0
    assert f"{script} has been edited" in done.stderr


def test_a_plot_of_averages_shows_the_exact_solution(saved):
    figure = pictures.draw_state(pbp.load("out/belt", run_code=False), pictures.Options())
    exact, _ = figure.axes[0].lines
    assert exact.get_ydata() == pytest.approx(3 + pbp.load("out/belt").time + exact.get_xdata())


def test_a_study_names_an_edit_to_the_equation_of_its_finished_runs(tmp_path, capsys):
    case = pbp.Case.read(write_belt(tmp_path)).replace({"time.max_steps": None, "time.end": 0.01})
    (tmp_path / "belt.toml").write_text(case.to_toml())
    study = ["converge", str(tmp_path / "belt.toml"), "--levels=2", f"--output={tmp_path / 'out'}"]
    assert main(study) == 0
    edit(tmp_path / "belt.py")
    assert main([*study, "--restart"]) == 0
    assert sum("the finished run is kept" in line for line in said(capsys)) == 2
