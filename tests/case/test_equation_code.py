"""When the Python of a user's equation runs, how it is named and refused, and edits to it."""

import hashlib
import importlib
import os
import pickle
import py_compile
import shutil
import sys
import tomllib
import warnings
from dataclasses import replace

import pytest
from support import launch
from support.noisy_equation import CASE, RAN, SOURCE, edit, write_belt

import pbp
from pbp.cli import main
from pbp.plotting import pictures
from pbp.plotting.samples import sample_averages, sample_exact
from pbp.plotting.views import choose_views

FORMS = {"file": "belt.py:Belt", "module": "conveyors.belt:Belt"}


def forget_modules():
    ours = ("conveyors", "pbp_user_", "belt", "rollers")
    for name in [name for name in sys.modules if name.startswith(ours)]:
        del sys.modules[name]
    importlib.invalidate_caches()


def become_another_user(home, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(home))
    start_another_process(monkeypatch)


def start_another_process(monkeypatch):
    forget_modules()
    monkeypatch.setattr("pbp.case.trust._named", set())
    monkeypatch.setattr("pbp.case.trust._run_here", set())


@pytest.fixture(params=FORMS)
def project(request, tmp_path, monkeypatch):
    """The current folder has belt.toml. Returns the equation's file, which has not been run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    become_another_user(tmp_path / "author", monkeypatch)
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
    start_another_process(monkeypatch)
    capsys.readouterr()
    return project


def said(capsys):
    return capsys.readouterr().err.splitlines()


def command(line):
    return lambda: main(line.split())


def test_loading_and_plotting_averages_run_nothing(saved, capsys, tmp_path, monkeypatch):
    become_another_user(tmp_path / "reader", monkeypatch)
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
    monkeypatch.setattr("pbp.plotting.final_picture", pictures.final_picture)
    case = pbp.Case.read(write_belt(tmp_path))
    capsys.readouterr()
    pbp.run(case, tmp_path / "out", callback=lambda live: edit(tmp_path / "belt.py"))
    assert said(capsys) == []
    assert (tmp_path / "out" / "final.png").stat().st_size > 0


def test_the_exact_solution_is_known_without_the_equation(saved):
    state = pbp.load("out/belt", run_code=False)
    line = sample_averages(state, choose_views(state.mesh, {}, {})[0], "height")
    exact = sample_exact(state, line, "height")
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


LOOKS = {
    "equation": lambda **ask: pbp.load("out/belt", **ask).equation,
    "time": lambda **ask: pbp.load("out/belt", time=0, **ask).evaluate("height", [0.5]),
    "states": lambda **ask: pbp.states("out/belt", **ask)[0].evaluate("height", [0.5]),
    "pickle": lambda **ask: pickle.loads(pickle.dumps(pbp.load("out/belt", **ask))).equation,
    "plot": lambda **ask: pbp.plot("out/belt", polynomial=True, **ask),
    "plot a state": lambda **ask: pbp.plot(pbp.load("out/belt"), polynomial=True, **ask),
}


def assert_needs_trust(file, look=LOOKS["equation"]):
    with pytest.raises(pbp.InputError, match="run_code=True or --run-code") as refusal:
        look()
    assert str(file) in str(refusal.value)


@pytest.mark.parametrize("look", LOOKS.values(), ids=LOOKS)
def test_looking_runs_anothers_file_only_if_asked(saved, capsys, tmp_path, monkeypatch, look):
    become_another_user(tmp_path / "reader", monkeypatch)
    assert_needs_trust(saved, look)
    assert said(capsys) == []
    look(run_code=True)
    assert RAN in said(capsys)


@pytest.mark.parametrize(
    "line", ["plot out/belt --polynomial", "check out/belt", "check out/belt/checkpoint.hdf"]
)
def test_a_command_runs_anothers_file_only_if_asked(saved, capsys, tmp_path, monkeypatch, line):
    become_another_user(tmp_path / "reader", monkeypatch)
    assert main(line.split()) == 2
    (message,) = said(capsys)
    assert str(saved) in message and "--run-code" in message
    assert main([*line.split(), "--run-code"]) == 0
    assert RAN in said(capsys)


def test_starting_from_anothers_state_runs_nothing(saved, capsys, tmp_path, monkeypatch):
    become_another_user(tmp_path / "reader", monkeypatch)
    (tmp_path / "mine.py").write_text(SOURCE.replace(RAN, "mine"))
    changes = ["--set=equation.system=mine.py:Belt", "--set=initial.from=out/belt"]
    assert main(["check", "belt.toml", *changes]) == 0
    assert main(["belt.toml", *changes, "--output=next"]) == 0
    assert RAN not in said(capsys)


def test_an_edited_file_is_trusted_only_once_it_has_been_run(saved, capsys, monkeypatch):
    digest = hashlib.sha256(saved.read_bytes()).hexdigest()
    state = pbp.load("out/belt")
    assert state.header.carry["equation_file"] == {"file": str(saved), "sha256": digest}
    edit(saved)
    assert_needs_trust(saved)
    assert said(capsys) == []
    pbp.Case.read("belt.toml")
    start_another_process(monkeypatch)
    with warnings.catch_warnings(action="error"):
        assert state.evaluate("height", [0.5]) == pytest.approx([3])


def test_a_record_that_others_can_write_counts_for_nothing(saved, tmp_path):
    (tmp_path / "author" / "pbp" / "trusted").chmod(0o777)
    assert_needs_trust(saved)


def test_a_file_whose_variables_have_changed_does_not_read_an_old_state(saved):
    saved.write_text(SOURCE.replace("u[0] / 2", "u[0] / 6").replace("2 * prim", "6 * prim"))
    pbp.Case.read("belt.toml")
    with pytest.raises(pbp.InputError, match="has other variables than when the state was saved"):
        pbp.load("out/belt").evaluate("height", [0.5])
    with pytest.warns(UserWarning, match="has other variables"):
        assert pbp.load("out/belt", run_code=True).evaluate("height", [0.5]) == pytest.approx([1])


@pytest.mark.parametrize("is_on_path", [True, False])
@pytest.mark.parametrize("name", ["rollers.py", "rollers/__init__.py", "rollers/steel.py"])
def test_what_the_file_imports_from_beside_it_needs_trust_too(
    tmp_path, monkeypatch, capsys, name, is_on_path
):
    monkeypatch.chdir(tmp_path)
    become_another_user(tmp_path / "author", monkeypatch)
    if is_on_path:
        monkeypatch.syspath_prepend(tmp_path)
    helper, case = tmp_path / name, write_belt(tmp_path)
    helper.parent.mkdir(exist_ok=True)
    helper.write_text("")
    module = name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    (tmp_path / "belt.py").write_text(f"import {module}\n{SOURCE}")
    pbp.run(case, quiet=True)

    helper.write_text("raise SystemExit('it ran')")
    py_compile.compile(helper, invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)
    start_another_process(monkeypatch)
    assert_needs_trust(helper)
    helper.write_text("")  # the bytecode beside it is still the other's
    assert pbp.load("out/belt").evaluate("height", [0.5]) == pytest.approx([3])
    forget_modules()


def test_two_projects_do_not_share_a_helper_of_one_name(tmp_path):
    for speed in (2, 5):
        (folder := tmp_path / str(speed)).mkdir()
        case = write_belt(folder)
        (folder / "rollers.py").write_text(f"SPEED = {speed}")
        source = SOURCE.replace("= 1.0", "= rollers.SPEED")
        (folder / "belt.py").write_text(f"import rollers\n{source}")
        assert pbp.Case.read(case).equation.instance.speed == speed
    forget_modules()


def test_a_class_that_a_script_has_imported_is_trusted(project, monkeypatch):
    (project.parent / "rollers.py").write_text("")
    is_package = project.parent.name == "conveyors"
    project.write_text(f"{'from . ' * is_package}import rollers\n{SOURCE}")
    belt = importlib.import_module("conveyors.belt" if is_package else "belt").Belt
    tables = tomllib.loads(CASE) | {"equation": {"system": belt}}
    pbp.run(pbp.Case(**tables), "out/belt", quiet=True)
    start_another_process(monkeypatch)
    assert pbp.load("out/belt").evaluate("height", [0.5]) == pytest.approx([3])


@pytest.mark.parametrize(
    ("before", "after", "method"),
    [
        ("[self.speed * u[0]]", "[self.speed * u[0] / 2]", "flux"),
        (
            "    def flux",
            "    def source(self, u):\n        return [1.0]\n\n    def flux",
            "source",
        ),
    ],
)
def test_a_restart_refuses_an_edit_that_changes_the_law(saved, before, after, method):
    saved.write_text(SOURCE.replace(before, after))
    with pytest.raises(pbp.InputError, match=f"its {method} gives other values"):
        pbp.run("belt.toml", restart=True)
    assert pbp.load("out/belt").step == 2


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
    with pytest.raises(pbp.InputError, match="not a regular file"):
        pbp.Case.read("belt.toml", [f"equation.system={saved}:Belt"])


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
    done = launch.run(script, cwd=tmp_path)
    assert done.returncode == 0
    assert f"{script} has been edited" in done.stderr


def test_a_plot_of_averages_shows_the_exact_solution(saved):
    figure = pictures.draw_state(pbp.load("out/belt", run_code=False), pictures.Options())
    exact, _ = figure.axes[0].lines
    assert exact.get_ydata() == pytest.approx(3 + pbp.load("out/belt").time + exact.get_xdata())


def test_a_study_runs_again_after_an_edit_to_its_equation(tmp_path, capsys):
    case = pbp.Case.read(write_belt(tmp_path)).replace({"time.max_steps": None, "time.end": 0.01})
    (tmp_path / "belt.toml").write_text(case.to_toml())
    study = ["converge", str(tmp_path / "belt.toml"), "--levels=2", f"--output={tmp_path / 'out'}"]
    assert main(study) == 0
    edit(tmp_path / "belt.py")
    assert main([*study, "--restart"]) == 0
    assert "already finished" not in capsys.readouterr().out
    assert main([*study, "--restart"]) == 0
    assert capsys.readouterr().out.count("already finished") == 2
