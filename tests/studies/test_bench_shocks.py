"""The part `shocks`, with a mock in place of Athena++. Nothing here asserts a measured time."""

import json
import math

import numpy as np
import pytest
from PIL import Image
from support import mock_athena

import pbp
from pbp import Case, RunError
from pbp.cli import bench, main
from pbp.studies.bench import athena_inputs, shocks, timing
from pbp.studies.bench.athena_peer import AthenaPeer
from pbp.studies.bench.same_error import time_ratio
from pbp.studies.references import density_error, reference_density, require_reference

TUBE = ["--problems=leblanc", "--cells", "90", "45", "--rounds=2"]


def case_on(name, *cells):
    return Case.read(name).replace({"mesh.cells": cells})


def findings(folder, *arguments):
    assert main(["bench", *arguments, f"--output={folder}"]) == 0
    return json.loads((folder / "shocks.json").read_text())["problems"]


def leave_density(programs, density):
    faces = [np.arange(count + 1) for count in density.shape]
    mock_athena.leave_block(programs, len(density), faces, rho=density)


def calls(programs):
    return list(map(json.loads, (programs / "calls").read_text().splitlines()))


@pytest.fixture
def programs(tmp_path):
    """On `leblanc` with n cells the error is 20/n², and the time is n²/10⁶."""
    folder = tmp_path / "programs"
    folder.mkdir()
    for generator in ("shock_tube", "blast", "jet"):
        mock_athena.install(folder, generator)
    for count in shocks.ATHENA_MESHES["leblanc"][:5]:
        leave_density(folder, reference_density(case_on("leblanc", count)) + 20 / count**2)
    return folder


def test_alone_it_measures_what_a_run_gives(tmp_path, capsys):
    found = findings(tmp_path, "shocks", *TUBE, "--set=time.end=3")["leblanc"]
    assert [mesh["cells"] for mesh in found["pbp"]] == [[45], [90]]
    case = case_on("leblanc", 90).replace({"time.end": 3, "output.snapshots": 1})
    result = pbp.run(case, output=tmp_path / "run", quiet=True)
    fine = found["pbp"][1]
    assert fine["error"] == pytest.approx(density_error(case, result.state.average("density")))
    assert fine["stages"] == result.summary["stages"]
    assert len(fine["seconds"]["samples"]) == 2
    assert (found["athena"], fine["time_ratio"]) == ([], None)
    assert "Athena++" not in capsys.readouterr().out
    assert Image.open(tmp_path / "shocks.png").format == "PNG"


def test_earlier_findings_move_aside_with_their_picture(tmp_path):
    for _ in range(2):
        findings(tmp_path, "shocks", *TUBE)
    assert {path.name for path in tmp_path.glob("previous-1/*")} == {"shocks.json", "shocks.png"}


def test_athena_brackets_the_errors_and_gives_the_ratio(programs, tmp_path, capsys):
    found = findings(tmp_path / "out", *TUBE, f"--athena={programs}")["leblanc"]
    ours, theirs = ([mesh["error"] for mesh in found[code]] for code in ("pbp", "athena"))
    assert theirs[-1] <= min(ours) < theirs[-2]
    assert theirs[1] < max(ours)
    fine = found["pbp"][1]
    expected = np.array(fine["seconds"]["samples"]) / (20e-6 / fine["error"])
    assert fine["time_ratio"]["samples"] == pytest.approx(expected, rel=1e-3)
    assert "interpolated" in capsys.readouterr().out
    assert all(mesh["stages"] == 2 * mesh["cells"][0] for mesh in found["athena"])
    # Only the first round writes the density, and the second goes backwards.
    again = [int(call["mesh"]["nx1"]) for call in calls(programs) if "output2" not in call]
    assert again == [mesh["cells"][0] for mesh in reversed(found["athena"])]
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"shocks.json", "shocks.png"}


def test_beyond_its_patience_the_ratio_is_marked(programs, tmp_path, capsys):
    for count in (54, 108):
        leave_density(programs, reference_density(case_on("leblanc", count)) + 20 / count)
    found = findings(tmp_path / "out", *TUBE, f"--athena={programs}", "--patience=0.01")["leblanc"]
    assert [mesh["cells"] for mesh in found["athena"]] == [[54], [108]]
    assert capsys.readouterr().out.count("extrapolated") == 2


def record(error, *seconds):
    return {"error": error, "seconds": timing.spread(seconds)}


@pytest.mark.parametrize(
    ("error", "basis", "peer_seconds"),
    [
        (32, "lower bound", [1, 2]),
        (8, "interpolated", [10, 4]),
        (2, "interpolated", [200, 16]),
        (1, "interpolated", [400, 32]),
        (0.5, "extrapolated", [800, 64]),
    ],
)
def test_the_time_to_an_error_follows_the_meshes_that_pay(error, basis, peer_seconds):
    peer = [record(16, 1, 2), record(4, 100, 8), record(5, 300, 9), record(1, 400, 32)]
    found = time_ratio(record(error, 1, 1), peer)
    assert found["basis"] == basis
    assert found["samples"] == pytest.approx(1 / np.array(peer_seconds))


@pytest.mark.parametrize("finer_error", [2, 3, 1.99999])
def test_a_peer_that_does_not_converge_gives_no_ratio(finer_error):
    assert time_ratio(record(1, 1), [record(2, 1), record(finer_error, 8)]) is None


@pytest.mark.parametrize("name", bench.PROBLEMS)
def test_every_problem_has_meshes_within_its_reference(name):
    shipped = Case.read(name).mesh.cells
    for counts in (shocks.MESHES[name], shocks.ATHENA_MESHES[name]):
        assert all(count * n % shipped[0] == 0 for count in counts for n in shipped)
        require_reference(case_on(name, *(counts[-1] * n // shipped[0] for n in shipped)))


@pytest.mark.parametrize(
    ("name", "cells", "energy"), [("sedov2d", (6, 4), 0.244816), ("sedov3d", (6, 4, 5), 0.106384)]
)
def test_the_blast_starts_in_the_corner_cell(programs, tmp_path, name, cells, energy):
    case = case_on(name, *cells)
    density = np.arange(math.prod(cells)).reshape(cells)
    leave_density(programs, density)
    assert (AthenaPeer(programs, case).run(tmp_path, case, True).density == density).all()
    blocks, mesh = athena_inputs.blocks(case), case.mesh.build()
    blast = blocks["problem"]
    squares = sum((x - blast[f"x{d + 1}_0"]) ** 2 for d, x in enumerate(np.ix_(*mesh.centers())))
    assert np.flatnonzero(squares < blast["radius"] ** 2).tolist() == [0]
    assert blast["pamb"] * blast["prat"] / 0.4 * mesh.cell_volume == pytest.approx(energy)
    assert list(blocks["mesh"].values()).count("reflecting") == 2 * len(cells)


def test_the_jet_starts_with_a_step_that_suits_the_inflow(programs, tmp_path):
    case = case_on("mach2000", 40, 20)
    AthenaPeer(programs, case).run(tmp_path, case, False)
    first, rest = calls(programs)
    assert first["time"]["nlim"] == "1"
    assert 0.39 < float(first["time"]["cfl_number"]) * 800 / math.sqrt(0.4127 / 3) < 0.4
    assert rest["restart"] is not None
    assert (rest["time"]["cfl_number"], rest["mesh"]["ix1_bc"]) == ("0.4", "user")
    y, nozzle = np.linspace(-0.25, 0.25, 1000), case.boundary.sides["x_lower"][0].where
    assert (nozzle([0.0, y]) == (np.abs(y) < float(rest["problem"]["rjet"]))).all()


@pytest.mark.parametrize("name", ["leblanc", "shu_osher"])
def test_the_diaphragm_is_where_the_case_has_it(name):
    case = Case.read(name)
    tube = athena_inputs.blocks(case)["problem"]
    for side, offset in [("l", -1e-9), ("r", 1e-9)]:
        _, velocity, pressure = case.initial([tube["xshock"] + offset])
        assert (velocity, pressure) == (tube[f"u{side}"], tube[f"p{side}"])


def test_the_density_waves_enter_through_the_restart_file(programs, tmp_path):
    case = case_on("shu_osher", 50)
    AthenaPeer(programs, case).run(tmp_path, case, False)
    x = np.linspace(-4.9, 4.9, 50)
    density = np.where(x < -4, 3.857143, 1 + 0.2 * np.sin(5 * x))
    assert calls(programs)[1]["restart"] == pytest.approx([-1, *density, -1])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("fatal", "FATAL ERROR in the mock"), ("status", "status 3"), ("mute", "wrote no density")],
)
def test_a_failed_run_is_reported(programs, tmp_path, capsys, fault, cause):
    mock_athena.install(programs, "shock_tube", fault)
    assert main(["bench", *TUBE, f"--athena={programs}", f"--output={tmp_path / 'out'}"]) == 1
    message = capsys.readouterr().err
    assert "leblanc on 54 cells" in message
    assert cause in message


def test_a_density_that_is_not_finite_is_a_failure(programs, tmp_path):
    case = case_on("leblanc", 9)
    leave_density(programs, np.full(9, np.nan))
    with pytest.raises(RunError, match="not finite"):
        AthenaPeer(programs, case).run(tmp_path, case, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--athena absent", "no program"),
        ("--athena programs --problems leblanc", "`Riemann solver: roe`, and must have `hllc`"),
        ("--athena programs --problems sedov2d", "does not answer as Athena++"),
        ("--athena programs --problems mach2000", "cannot start"),
        ("--problems sod", "--problems"),
        ("--levels 4", "--levels"),
        ("--levels 3 --cells 40", "not allowed with"),
        ("--cells 960", "only 480 x 240"),
        ("--problems leblanc --set mesh.cells=[90]", "--cells"),
        ("--set time.max_steps=3", "time.end"),
        ("--set equation.gamma=1.3", "reference"),
    ],
)
def test_bad_input_is_refused(programs, tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    mock_athena.install(programs, "shock_tube", configuration={"Riemann solver": "roe"})
    (programs / "blast").write_text("#!/bin/sh\necho hello\n")
    (programs / "jet").chmod(0o644)
    assert main(["bench", "shocks", *arguments.split(), "--output=out"]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
