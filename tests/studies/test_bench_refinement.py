"""Studies and refinement: the part `refinement`, and those that stay on uniform meshes."""

import json

import numpy as np
import pytest

import pbp
from pbp import Case, shipped
from pbp.cli import main
from pbp.studies import paper
from pbp.studies.bench import timing
from pbp.studies.bench.leaf_errors import leaf_averages
from pbp.studies.bench.lone_run import run_alone
from pbp.studies.meshes import with_finest
from pbp.studies.references import FineMesh

# With the equation and the scheme of `sod`, so that the kernels are shared.
WAVE = """
equation = {system = "euler", gamma = 1.4}
mesh = {lower = [0], upper = [1], cells = [16]}
refinement = {levels = 1, where = "x < 0.3", adaptive = false}
time = {end = 0.1}
initial = {density = "2 + sin(2*pi*x)", velocity = [1], pressure = 1}
boundary = {default = "periodic"}
"""
EXACT = 'exact = {density = "2 + sin(2*pi*(x - t))", velocity = [1], pressure = 1}'


def findings(folder, *arguments):
    assert main(["bench", "refinement", "--rounds=1", *arguments, f"--output={folder}"]) == 0
    return json.loads((folder / "refinement.json").read_text())


@pytest.mark.parametrize(("cells", "coarsest", "levels"), [(64, 8, 3), (12, 3, 2), (7, 7, 0)])
def test_a_mesh_gets_the_levels_that_halve_it(cells, coarsest, levels):
    case = with_finest(Case.from_toml(WAVE), [cells], 3)
    assert (case.mesh.cells, case.refinement.levels) == ((coarsest,), levels)


@pytest.mark.parametrize(("size", "cells"), [("quick", (120, 60)), ("full", (480, 240))])
def test_the_paper_stays_uniform_if_a_shipped_case_refines(tmp_path, monkeypatch, size, cells):
    path = tmp_path / "mach2000.toml"
    path.write_text(with_finest(Case.read("mach2000"), [480, 240], 2).to_toml())
    monkeypatch.setattr(shipped, "cases", lambda: {"mach2000": path})
    for variant in paper.PARTS["mach2000"].runs.values():
        case = variant.case(size, [])
        assert (case.mesh.cells, case.refinement.levels) == (cells, 0)


def test_converge_begins_with_the_finest_cells_everywhere(tmp_path, capsys):
    (tmp_path / "wave.toml").write_text(WAVE)
    assert main(["converge", str(tmp_path / "wave.toml"), f"--output={tmp_path / 'out'}"]) == 0
    levels = json.loads((tmp_path / "out/convergence.json").read_text())["levels"]
    assert [level["cells"] for level in levels] == [[32], [64], [128]]
    assert "Without refinement, on the 32 cells" in capsys.readouterr().out


def test_the_leaves_of_all_levels_give_a_polynomial_back():
    changes = {
        "refinement": {"levels": 2, "where": "x + y < 0.3", "adaptive": False},
        "mesh.cells": [20, 6],
        "initial.density": "2 + x*y + x**2/2",
        "initial.pressure": 1,
    }
    case = Case.read("sedov2d").replace(changes)
    solver, mesh = timing.started(case), with_finest(case, [50, 70]).mesh.build()
    assert set(solver.subdomain.layout.levels) == {0, 1, 2}
    x, y = np.ix_(*mesh.centers())
    expected = 2 + x * y + (x**2 + mesh.spacing[0] ** 2 / 12) / 2
    assert leaf_averages(solver, mesh)[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.exhaustive
def test_a_refined_run_is_measured_beside_the_uniform_one(tmp_path):
    early = Case.read("sedov2d").replace({"time.end": 0.1, "output.snapshots": 1})
    arguments = "--case=sedov2d", "--cells=48", "--set=time.end=0.1"
    (found,) = findings(tmp_path / "out", *arguments)["meshes"]
    assert (found["cells"], found["levels"]) == ([48, 48], 2)
    for kind, levels in [("uniform", 0), ("refined", 2)]:
        case = with_finest(early, [48, 48], levels)
        result, fine = pbp.run(case, output=tmp_path / kind, quiet=True), FineMesh(case)
        points = np.stack(np.meshgrid(*fine.mesh.centers(), indexing="ij"), axis=-1)
        density = result.state.evaluate("density", points.reshape(-1, 2))
        error = fine.error(density.reshape(1, *fine.mesh.cells))
        assert found[kind]["error"] == pytest.approx(error, rel=1e-2)
        for key in ("steps", "mean_cells"):
            assert found[kind][key] == result.summary[key]
    assert found["ratios"]["mean_cells"] == found["refined"]["mean_cells"] / 48**2 < 1
    assert found["uniform"]["adapting"]["median"] == 0 < found["refined"]["adapting"]["median"] < 1


@pytest.mark.exhaustive
def test_a_finer_run_stands_in_for_an_exact_solution(tmp_path):
    errors = {}
    for text in (WAVE, WAVE + EXACT):
        (tmp_path / "wave.toml").write_text(text)
        found = findings(tmp_path / "out", f"--case={tmp_path / 'wave.toml'}")
        errors[found["reference"]] = found["meshes"][0]["refined"]["error"]
    assert 0 < errors["the exact solution"] < 1e-3
    assert errors["a uniform run on those"] == pytest.approx(errors["the exact solution"], rel=0.15)


@pytest.mark.exhaustive
def test_the_peak_of_the_memory_is_the_runs_own(tmp_path):
    small, large = (with_finest(Case.read("sod"), [count]) for count in (100, 1_000_000))
    run_alone(tmp_path, small, steps=1)
    ballast = np.ones(2**27)
    peaks = [run_alone(tmp_path, case, steps=1).peak_bytes for case in (small, large)]
    assert peaks[0] < ballast.nbytes
    assert peaks[1] - peaks[0] > 1_000_000 * 3 * 3 * 8  # one copy of the coefficients


def test_a_mesh_that_cannot_be_halved_is_refused(tmp_path, capsys):
    assert main(["bench", "refinement", "--cells=90", f"--output={tmp_path / 'out'}"]) == 2
    assert "even counts of cells, not 90 x 45" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
