"""The part `pyfr`, with a mock in place of PyFR. Nothing here asserts a measured time."""

import configparser
import json
import subprocess

import h5py
import numpy as np
import pytest

from pbp.cli import main
from pbp.mesh.cells import Mesh
from pbp.studies.bench.pyfr import write_mesh


def section(path, name):
    count, *rows = path.read_text().split(f"${name}\n")[1].split("$End")[0].splitlines()
    assert int(count) == len(rows)
    return [row.split() for row in rows]


@pytest.mark.parametrize("cells", [(4, 3), (4, 3, 2)])
def test_the_mesh_fills_the_box_and_opposite_sides_match(tmp_path, cells):
    dim, path = len(cells), tmp_path / "box.msh"
    write_mesh(Mesh((-1,) * dim, (1,) * dim, cells), path)
    nodes = {number: np.array(xyz[:dim], float) for number, *xyz in section(path, "Nodes")}
    rows = section(path, "Elements")
    parts = {
        name.strip('"'): np.array([[nodes[n] for n in row[5:]] for row in rows if row[3] == tag])
        for _, tag, name in section(path, "PhysicalNames")
    }
    boxes = parts["fluid"]
    assert len(np.unique(boxes[:, 0], axis=0)) == len(boxes) == np.prod(cells)
    # In Gmsh's order, corners 1, 3 and 4 lie along x, y and z from corner 0.
    edges = boxes[:, [1, 3, 4][:dim]] - boxes[:, :1]
    np.testing.assert_allclose(np.linalg.det(edges), 2**dim / len(boxes))
    for axis in range(dim):
        lower, upper = parts[f"periodic_{axis}_l"], parts[f"periodic_{axis}_r"]
        assert len(lower) == len(boxes) // cells[axis]
        np.testing.assert_allclose(lower + 2 * np.eye(dim)[axis], upper)


def mock_pyfr(command, folder):
    """A step takes it a second, and its plugins as long again. Its error is 0.001."""
    if command[1] == "import":
        (folder / command[2]).rename(folder / command[3])
    elif command[1] == "run":
        assert (folder / command[-2]).exists()
        case = configparser.ConfigParser()
        case.read(folder / command[-1])
        for steps in (0, 3, 6):
            clocks = f"nsteps = {steps}\nwall-time = {9 + 2 * steps}\nplugin-wall-time-a = {steps}"
            with h5py.File(folder / f"stamp-{steps:03d}.pyfrs", "w") as file:
                file["stats"] = f"[solver-time-integrator]\n{clocks}"
        if "soln-plugin-integrate" in case:
            assert "e-tol" in case["solver-entropy-filter"]
            (folder / "error.csv").write_text("t,int-squared\n0,0\n0.5,4e-6\n")
    return subprocess.CompletedProcess(command, 0, "pyfr 3.1", "")


def bench(folder, program):
    given = "--meshes=16x8 --degrees=2 --rounds=2 --seconds=0.001"
    return main(["bench", f"--pyfr={program}", *given.split(), f"--output={folder}"])


@pytest.mark.exhaustive
def test_pbp_refines_until_it_is_as_accurate(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pbp.studies.bench.timing.run_program", mock_pyfr)
    assert bench(tmp_path, "true") == 0
    (flow,) = json.loads((tmp_path / "pyfr.json").read_text())["flows"].values()
    assert flow["ns_per_cell_stage"]["pyfr"]["median"] == pytest.approx(1e9 / (3 * 16 * 8))
    assert flow["pbp"]["error"] <= flow["pyfr"]["error"] == pytest.approx(0.001)
    work = flow["pyfr"]["cell_stages"] / flow["pbp"]["cell_stages"]
    assert flow["time_ratio"]["median"] == pytest.approx(work * flow["cost_ratio"]["median"])
    assert "beside PyFR 3.1" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["pyfr.json"]


@pytest.mark.exhaustive
def test_a_pyfr_that_fails_is_named(tmp_path, capsys):
    assert bench(tmp_path, "false") == 1
    assert "false failed, with status 1" in capsys.readouterr().err
