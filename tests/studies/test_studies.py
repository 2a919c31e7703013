"""The commands decompose, converge, compare and paper."""

import json
import signal

import numpy as np
import pytest
from mpi4py import MPI
from support.runs import no_picture  # noqa: F401

import pbp
from pbp.cli import main
from pbp.studies.comparison import distance, error, refined
from pbp.studies.paper_examples import bow_shock_position

# A density wave, with the equation and the scheme of `sod`, so that the kernels are shared.
WAVE = """
equation = {system = "euler", gamma = 1.4}
mesh = {lower = [0], upper = [1], cells = [20]}
time = {end = 0.1}
initial = {density = "2 + sin(2*pi*x)", velocity = [1], pressure = 1}
boundary = {default = "periodic"}
"""
EXACT = 'exact = {density = "2 + sin(2*pi*(x - t))", velocity = [1], pressure = 1}'


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wave.toml").write_text(WAVE + EXACT)
    (tmp_path / "unknown.toml").write_text(WAVE)


def status(command):
    return main(command.split())


def read(path):
    with open(path, encoding="utf-8") as file:
        return json.load(file)


def test_decompose_prints_and_writes_the_papers_table(tmp_path, capsys):
    assert status("decompose --degree 3 --speeds 2 1 --spacing 2 1 --c0 0.5") == 0
    found = read("out/decompose/decompositions.json")["decompositions"]
    assert [1 / each["step_limit"] for each in found.values()] == pytest.approx([16, 24, 24])
    assert [len(each["nodes"]) for each in found.values()] == [1, 8, 8]
    assert "0.0625" in capsys.readouterr().out
    assert (tmp_path / "out/decompose/nodes.png").read_bytes().startswith(b"\x89PNG")


def test_decompose_at_rest_writes_valid_json():
    assert status("decompose --speeds 0 0 0") == 0
    found = read("out/decompose/decompositions.json")["decompositions"]
    assert found["optimal"]["step_limit"] is None


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("decompose --speeds 1 1 --spacing 1", "one entry each"),
        ("decompose --c0 0", "c0"),
        ("decompose --output wave.toml", "it is a file"),
        ("converge wave.toml --levels 1", "--levels"),
        ("converge wave.toml --set mesh.cells=[1]", "at least 2 cells"),
        ("converge mach2000 --levels 12", "memory"),
        ("compare wave.toml --set time.max_steps=3", "time.end"),
        ("paper limits mach200", "mach2000"),
        ("paper --set time.end=-1", "time.end"),
    ],
)
def test_bad_input_is_refused_before_any_run(command, cause, tmp_path, capsys):
    assert status(command) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["wave", "unknown"])
def test_converge_finds_third_order_with_or_without_an_exact_solution(name, capsys):
    assert main(["converge", f"{name}.toml"]) == 0
    levels = read(f"out/{name}-converge/convergence.json")["levels"]
    assert [level["cells"] for level in levels] == [[20], [40], [80]]
    order = levels[1]["orders"]["density"]["l2"]
    assert order == pytest.approx(3, abs=0.2)
    assert f"{order:.2f}" in capsys.readouterr().out


@pytest.mark.parametrize("step", [0.004, "0.08*dx"])
def test_a_fixed_step_shrinks_with_the_cells(step):
    case = pbp.Case.read("wave.toml").replace({"time.step": step})
    assert refined(case, 4).time.step == pytest.approx(0.001)


def test_distances_agree_with_dense_sampling():
    case = pbp.Case.read("wave.toml")
    coarse, fine = (pbp.run(refined(case, n), f"{n}", quiet=True).state for n in (1, 2))
    x = (np.arange(20_000) + 0.5) / 20_000
    exact = 2 + np.sin(2 * np.pi * (x - 0.1))
    for norms, other in (
        (distance(coarse, fine, MPI.COMM_SELF), fine.evaluate("density", x)),
        (error(coarse, case.exact, MPI.COMM_SELF), exact),
    ):
        root_mean_square = np.sqrt(np.mean((coarse.evaluate("density", x) - other) ** 2))
        assert norms["density"]["l2"] == pytest.approx(root_mean_square, rel=1e-3)


def test_restart_keeps_finished_runs_but_not_those_of_another_case(tmp_path, capsys):
    command = ["converge", "wave.toml", "--levels", "2", "--output", "study"]
    assert main(command) == 0
    first = read("study/convergence.json")
    assert main([*command, "--restart"]) == 0
    assert capsys.readouterr().out.count("already finished") == 2
    assert read("study/convergence.json") == read("study/previous-1/convergence.json") == first
    assert main([*command, "--restart", "--set", "time.cfl=0.5"]) == 0
    steps = read("study/convergence.json")["levels"][0]["steps"]
    assert steps == pytest.approx(2 * first["levels"][0]["steps"], abs=2)


def test_a_signal_after_a_runs_last_step_still_stops_the_study(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "pbp.plotting.final_picture", lambda *_: signal.raise_signal(signal.SIGUSR1)
    )
    assert status("converge wave.toml --output study") == 0
    assert "stopped by SIGUSR1 after 20" in capsys.readouterr().out
    assert [path.name for path in (tmp_path / "study").iterdir()] == ["20"]
    assert read("study/20/summary.json")["status"] == "finished"


def test_paper_limits_are_the_papers_tables(tmp_path):
    assert main(["paper", "limits"]) == 0
    flat, standard, cuboid = (
        t["rows"] for t in read("out/paper-quick/results.json")["limits"]["tables"]
    )
    assert [row[1] for row in flat + cuboid] == ["1/8", "1/12", "1/12", "1/10", "1/18", "1/18"]
    assert [row[3:] for row in flat[:2]] == [["1 to 2", "1 to 2"], ["5", "8"]]
    assert [row[3:] for row in cuboid[:2]] == [["1 to 4", "1 to 4"], ["19", "48"]]
    assert standard[1] == ["P3", "1/14", "1/8", "1/12", "1/16", "1/24"]
    assert (
        "![Step limits and nodes](nodes-3d.png)"
        in (tmp_path / "out/paper-quick/results.md").read_text()
    )


@pytest.mark.exhaustive
def test_paper_goes_on_within_an_interrupted_run(tmp_path, capsys):
    command = "paper ambient --set mesh.cells=[24,12] --set time.end=2e-4 --output"
    assert status(f"{command} whole") == 0
    assert status(f"{command} broken --set time.max_wall_seconds=1e-9") == 0
    assert "stopped by max_wall_seconds" in capsys.readouterr().out
    assert not (tmp_path / "broken/results.md").exists()
    assert status("paper limits --output broken") == 0
    assert status(f"{command} broken") == 0
    printed = capsys.readouterr().out
    assert "mach80-P2-optimal: already finished" in printed  # it needs only one step
    assert "mach2000-P2-optimal: going on" in printed
    whole, broken = read("whole/results.json"), read("broken/results.json")
    assert list(broken) == ["limits", "ambient"]
    assert broken["ambient"]["tables"] == whole["ambient"]["tables"]
    assert broken["ambient"]["bow_shock"] == whole["ambient"]["bow_shock"]


def test_the_bow_shock_is_the_last_cell_above_ten_times_the_ambient_pressure():
    pressure = "where(x < 0.5 and abs(y) < 0.125, 22, where(x < 0.75, 18, 2))"
    changes = {"mesh.cells": [8, 4], "initial.pressure": pressure, "time.max_steps": 0}
    state = pbp.run(pbp.Case.read("mach2000").replace(changes), quiet=True).state
    assert bow_shock_position(state) == 0.4375


LIGHT = "--set output.coefficients=last --set output.history_every=7"


def test_converge_and_compare_work_with_light_output():
    assert status(f"converge unknown.toml --output study {LIGHT}") == 0
    orders = read("study/convergence.json")["levels"][1]["orders"]
    assert orders["density"]["l2"] == pytest.approx(3, abs=0.2)
    assert status(f"compare wave.toml --output study {LIGHT}") == 0
    assert not pbp.load("study/optimal/snapshot_0001.hdf").has_coefficients


@pytest.mark.exhaustive
def test_paper_keeps_the_coefficients_that_it_needs():
    small = "--set mesh.cells=[8,8] --set time.end=0.1"
    assert status(f"paper instability {small} {LIGHT}") == 0
    errors = read("out/paper-quick/results.json")["instability"]["errors"]
    assert len(errors["P3-auto"]["l1"]) == 26
    assert max(errors["P3-auto"]["l1"]) < 1e-3
