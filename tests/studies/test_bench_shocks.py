"""The part `shocks`, with a mock in place of Athena++. Nothing here asserts a measured time."""

import json
import math

import numpy as np
import pytest
from PIL import Image
from support import mock_athena
from support.exact import density_error

import pbp
from pbp import Case, InputError, RunError
from pbp.cli import flags, main
from pbp.studies.bench import athena_inputs, shock_report, shocks, timing
from pbp.studies.bench.athena import Athena
from pbp.studies.bench.shocks import time_ratio
from pbp.studies.meshes import in_proportion, with_finest
from pbp.studies.references import (
    FINE_CELLS,
    FineMesh,
    reference_averages,
    require_reference,
)

MAGNETIC = {"Magnetic fields": "ON", "Riemann solver": "hlld"}
TUBE = ["--problems=leblanc", "--cells", "90", "45", "--rounds=2"]
BLAST = ["--problems=sedov2d", "--cells=12", "--rounds=1", "--set=time.end=0.01"]


def case_on(name, *cells):
    return with_finest(Case.read(name), cells)


def findings(folder, *arguments):
    assert main(["bench", *arguments, f"--output={folder}"]) == 0
    return json.loads((folder / "shocks.json").read_text())["problems"]


def leave_density(programs, case, density):
    """In one block with two ghost cells."""
    sides = zip(case.mesh.lower, case.mesh.upper, density.shape, strict=True)
    faces = [lower + (upper - lower) * np.arange(-2, n + 3) / n for lower, upper, n in sides]
    mock_athena.leave_block(programs, case.mesh.cells[0], faces, rho=np.pad(density, 2, "edge"))


def leave_error(programs, name, count, error):
    """For a fine mesh of one cell, on which a constant has a known error."""
    dim = len(FINE_CELLS[name])
    case, mean = case_on(name, *[count] * dim), reference_averages(case_on(name, *[1] * dim)).item()
    leave_density(programs, case, np.full(case.mesh.cells, mean + error))


def leave_wave_error(programs, count, error):
    (programs / f"error-{count}").write_text(f"# Nx1  RMS-Error  d\n{count}  {error:e}  0\n")


def calls(programs):
    return list(map(json.loads, (programs / "calls").read_text().splitlines()))


@pytest.fixture
def programs(tmp_path):
    folder = tmp_path / "programs"
    folder.mkdir()
    for generator in ("cpaw", "orszag_tang", "shock_tube"):
        mock_athena.install(folder, generator, configuration=MAGNETIC)
    (folder / "shock_tube").rename(folder / "shock_tube_mhd")
    for generator in ("shock_tube", "blast", "jet", "dmr", "kh"):
        mock_athena.install(folder, generator)
    return folder


@pytest.fixture
def known_errors(programs, monkeypatch):
    """On n cells, Athena++ has the error 20/n² in the time n²/10⁶, and pbp has the error 2/n²."""
    monkeypatch.setitem(FINE_CELLS, "leblanc", (1,))
    monkeypatch.setitem(FINE_CELLS, "sedov2d", (1, 1))

    def averages(solver, mesh, _):
        case, count = solver.problem.case, solver.problem.mesh.cells[0]
        return reference_averages(with_finest(case, mesh.cells)) + 2 / count**2

    monkeypatch.setattr(shocks, "leaf_averages", averages)
    monkeypatch.setitem(athena_inputs.ATHENA_MESHES, "sedov2d", (32, 48))
    for name in ("leblanc", "sedov2d"):
        for count in athena_inputs.ATHENA_MESHES[name][:5]:
            leave_error(programs, name, count, 20 / count**2)


def test_alone_it_measures_a_run_on_the_fine_mesh(tmp_path, capsys):
    found = findings(tmp_path, "shocks", *TUBE, "--set=time.end=3")["leblanc"]
    assert [mesh["cells"] for mesh in found["pbp"]] == [[45], [90]]
    case = case_on("leblanc", 90).replace({"time.end": 3, "output.snapshots": 1})
    result = pbp.run(case, output=tmp_path / "run", quiet=True)
    fine, fine_case = found["pbp"][1], case.replace({"mesh.cells": found["fine_cells"]})
    density = result.state.evaluate("density", np.transpose(fine_case.mesh.build().centers()))
    assert fine["error"] == pytest.approx(density_error(fine_case, density), rel=1e-3)
    assert fine["stages"] == result.summary["stages"]
    assert len(fine["seconds"]["samples"]) == 2
    assert (found["athena"], fine["time_ratio"], fine["refined_time_ratio"]) == ([], None, None)
    assert "Athena++" not in capsys.readouterr().out
    assert Image.open(tmp_path / "shocks.png").format == "PNG"


def test_earlier_findings_move_aside_with_their_picture(tmp_path):
    for _ in range(2):
        findings(tmp_path, "shocks", *TUBE)
    assert {path.name for path in tmp_path.glob("previous-1/*")} == {"shocks.json", "shocks.png"}


@pytest.mark.usefixtures("known_errors")
def test_athena_brackets_the_errors_and_gives_the_ratio(programs, tmp_path, capsys):
    found = findings(tmp_path / "out", *TUBE, f"--athena={programs}")["leblanc"]
    ours, theirs = ([mesh["error"] for mesh in found[code]] for code in ("pbp", "athena"))
    assert theirs[-1] <= min(ours) < theirs[-2]
    assert theirs[1] < max(ours)
    fine = found["pbp"][1]
    expected = np.array(fine["seconds"]["samples"]) / (20e-6 / fine["error"])
    assert fine["time_ratio"]["samples"] == pytest.approx(expected, rel=1e-3)
    printed = capsys.readouterr().out
    assert "interpolated" in printed
    assert "not available: the stock generator has no criterion" in printed
    assert all(mesh["stages"] == 2 * mesh["cells"][0] for mesh in found["athena"])
    # Only the first round writes the density, and the second goes backwards.
    again = [int(call["mesh"]["nx1"]) for call in calls(programs) if "output2" not in call]
    assert again == [mesh["cells"][0] for mesh in reversed(found["athena"])]
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"shocks.json", "shocks.png"}


@pytest.mark.usefixtures("known_errors")
def test_beyond_its_patience_the_ratio_is_marked(programs, tmp_path, capsys):
    found = findings(tmp_path / "out", *TUBE, f"--athena={programs}", "--patience=0.01")["leblanc"]
    assert [mesh["cells"] for mesh in found["athena"]] == [[54], [108]]
    assert capsys.readouterr().out.count("extrapolated") == 2


@pytest.mark.usefixtures("known_errors")
def test_refinement_gives_a_second_ratio(programs, tmp_path, capsys):
    found = findings(tmp_path / "out", *BLAST, f"--athena={programs}")["sedov2d"]
    assert [(mesh["cells"][0], mesh["levels"]) for mesh in found["athena_refined"]] == [
        (32, 2),
        (48, 2),
    ]
    uniform, refined = (found["pbp"][0][key] for key in ("time_ratio", "refined_time_ratio"))
    assert refined["median"] == pytest.approx(4 * uniform["median"])
    assert "helps: 4 times as fast" in capsys.readouterr().out
    (ours,) = found["pbp_refined"]
    assert (ours["cells"], ours["levels"]) == ([12, 12], 2)
    assert 9 < ours["mean_cells"] <= 144
    share = ours["seconds"]["median"] / found["pbp"][0]["seconds"]["median"]
    assert ours["refined_time_ratio"]["median"] == pytest.approx(share * refined["median"])
    last = calls(programs)[-1]
    assert (last["mesh"]["nx2"], last["mesh"]["refinement"]) == ("24", "adaptive")
    assert float(last["problem"]["x1_0"]) == pytest.approx(1.2 / 48 / 2)  # of the finest cell


@pytest.mark.usefixtures("known_errors")
def test_a_program_that_refines_nothing_is_found_out(programs, tmp_path, capsys):
    mock_athena.install(programs, "blast", "no criterion")
    found = findings(tmp_path / "out", *BLAST, f"--athena={programs}")["sedov2d"]
    assert (found["athena_refined"], found["pbp"][0]["refined_time_ratio"]) == ([], None)
    assert "the program refined no block" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("basis", "verdict"), [("interpolated", "does not help: 0.5 times"), ("lower bound", "unknown")]
)
def test_refinement_that_does_not_help_is_called_so(basis, verdict):
    uniform, refined = {"median": 2, "basis": "interpolated"}, {"median": 1, "basis": basis}
    found = {"pbp": [{"time_ratio": uniform, "refined_time_ratio": refined}], "athena_refined": [1]}
    assert shock_report.refinement_verdict("sedov3d", found).startswith(verdict)


@pytest.mark.parametrize("name", athena_inputs.REFINED_MESHES)
def test_refined_meshes_hold_whole_blocks_and_start_fine_at_the_source(name):
    for count, refinement in athena_inputs.REFINED_MESHES[name].items():
        case = case_on(name, *in_proportion(Case.read(name), count))
        blocks = athena_inputs.blocks(case, refinement)
        level = blocks["mesh"]["numlevel"] - 1
        if name != "double_mach":  # whose shock shows on any level
            assert blocks["refinement1"]["level"] == level
        for axis, cells in enumerate(case.mesh.cells, 1):
            coarsest, block = (blocks[part][f"nx{axis}"] for part in ("mesh", "meshblock"))
            assert (coarsest * 2**level, coarsest % block, block % 2) == (cells, 0, 0)


def with_reference(monkeypatch, case, density):
    monkeypatch.setitem(FINE_CELLS, case.name, density.shape)
    monkeypatch.setattr("pbp.studies.references.reference_averages", lambda case: density[None])
    return FineMesh(case)


def test_athena_gets_its_slopes_on_every_level(programs, tmp_path, monkeypatch):
    def plane(x, y):
        return 1 + (x[1:, None] + x[:-1, None]) / 2 + 3 * (y[1:] + y[:-1]) / 2

    cells = np.arange(-2, 7)  # the faces of a block of 4 x 4, with its ghost cells
    coarse = [(0.15, i, j) for i, j in [(4, 0), (0, 4), (4, 4)]]
    fine = [(0.075, i, j) for i in (0, 4) for j in (0, 4)]
    for number, (width, i, j) in enumerate(coarse + fine):
        faces = [width * (i + cells), width * (j + cells)]
        mock_athena.leave_block(programs, 16, faces, number, rho=plane(*faces))
    case = case_on("sedov2d", 16, 16)
    fine = with_reference(monkeypatch, case, plane(*[np.linspace(0, 1.2, 65)] * 2))
    peer = Athena(programs, case)
    assert peer.run(tmp_path, case, fine).error < 1e-6
    (programs / "output-16/run.block0.out2.00001.vtk").unlink()
    with pytest.raises(RunError, match="no density for this mesh"):
        peer.run(tmp_path, case, fine)


@pytest.mark.parametrize(
    "truth",
    [[1, 1, 2, 2, 5, 5, 0, 0], [1, 1, 2 - 3 / 8, 2 + 3 / 8, 5, 5, 0, 0]],
    ids=["flat", "van Leer"],
)
def test_athena_gets_the_better_of_flat_and_sloped_cells(programs, tmp_path, monkeypatch, truth):
    case = case_on("leblanc", 4)
    leave_density(programs, case, np.array([1, 2, 5, 0]))
    fine = with_reference(monkeypatch, case, np.array(truth))
    assert Athena(programs, case).run(tmp_path, case, fine).error < 1e-12


@pytest.mark.parametrize("count", [6, 40])
def test_athena_gets_a_fourier_series_on_smooth_flow(programs, tmp_path, monkeypatch, count):
    def waves(case):
        mesh = case.mesh.build()
        (x, y), (dx, dy) = np.ix_(*mesh.centers()), mesh.spacing
        return 2 + np.sin(2 * np.pi * (2 * x + 1.5 * y) + 1) * np.sinc(2 * dx) * np.sinc(1.5 * dy)

    case = case_on("kelvin_helmholtz", count, 2 * count)
    leave_density(programs, case, waves(case))
    fine = with_reference(monkeypatch, case, waves(case_on(case.name, 16, 32)))
    outcome = Athena(programs, case).run(tmp_path, case, fine)
    assert outcome.error < 1e-6
    assert outcome.stages == 3 * count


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


@pytest.mark.parametrize("name", flags.PROBLEMS)
def test_every_problem_has_a_program_and_meshes_within_its_reference(programs, name):
    solver = Athena(programs, Case.read(name)).configuration["Riemann solver"]
    assert (solver == "hlld") == (name in flags.MHD_PROBLEMS)
    shipped = Case.read(name).mesh.cells
    for counts in (shocks.MESHES[name], athena_inputs.ATHENA_MESHES[name]):
        assert all(count * n % shipped[0] == 0 for count in counts for n in shipped)
        require_reference(case_on(name, *(counts[-1] * n // shipped[0] for n in shipped)))


@pytest.mark.parametrize(
    ("name", "cells", "energy"), [("sedov2d", (6, 4), 0.244816), ("sedov3d", (6, 4, 5), 0.106384)]
)
def test_the_blast_starts_in_the_corner_cell(programs, tmp_path, monkeypatch, name, cells, energy):
    case = case_on(name, *cells)
    density = np.arange(math.prod(cells)).reshape(cells)
    leave_density(programs, case, density)
    fine = with_reference(monkeypatch, case, density)
    assert Athena(programs, case).run(tmp_path, case, fine).error < 1e-12
    blocks, mesh = athena_inputs.blocks(case), case.mesh.build()
    blast = blocks["problem"]
    squares = sum((x - blast[f"x{d + 1}_0"]) ** 2 for d, x in enumerate(np.ix_(*mesh.centers())))
    assert np.flatnonzero(squares < blast["radius"] ** 2).tolist() == [0]
    assert blast["pamb"] * blast["prat"] / 0.4 * mesh.cell_volume == pytest.approx(energy)
    assert list(blocks["mesh"].values()).count("reflecting") == 2 * len(cells)


def test_the_jet_starts_with_a_step_that_suits_the_inflow(programs, tmp_path):
    case = case_on("mach2000", 40, 20)
    Athena(programs, case).run(tmp_path, case, None)
    first, rest = calls(programs)
    assert first["time"]["nlim"] == "1"
    assert 0.39 < float(first["time"]["cfl_number"]) * 800 / math.sqrt(0.4127 / 3) < 0.4
    assert rest["restart"] is not None
    assert (rest["time"]["cfl_number"], rest["mesh"]["ix1_bc"]) == ("0.4", "user")
    y, nozzle = np.linspace(-0.25, 0.25, 1000), case.boundary.sides["x_lower"][0].where
    assert (nozzle([0.0, y]) == (np.abs(y) < float(rest["problem"]["rjet"]))).all()


def test_the_reflection_leaves_its_wall_and_its_inflows_to_the_generator():
    mesh = athena_inputs.blocks(case_on("double_mach", 96, 24))["mesh"]
    sides = {key: kind for key, kind in mesh.items() if key.endswith("_bc")}
    assert sides == {"ix1_bc": "user", "ox1_bc": "outflow", "ix2_bc": "user", "ox2_bc": "user"}


@pytest.mark.parametrize("name", ["leblanc", "shu_osher"])
def test_the_diaphragm_is_where_the_case_has_it(name):
    case = Case.read(name)
    tube = athena_inputs.blocks(case)["problem"]
    for side, offset in [("l", -1e-9), ("r", 1e-9)]:
        _, velocity, pressure = case.initial([tube["xshock"] + offset])
        assert (velocity, pressure) == (tube[f"u{side}"], tube[f"p{side}"])


def test_the_density_waves_enter_through_the_restart_file(programs, tmp_path):
    case = case_on("shu_osher", 50)
    Athena(programs, case).run(tmp_path, case, None)
    x = np.linspace(-4.9, 4.9, 50)
    density = np.where(x < -4, 3.857143, 1 + 0.2 * np.sin(5 * x))
    assert calls(programs)[1]["restart"] == pytest.approx([-1, *density, -1])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("fatal", "FATAL ERROR in the mock"), ("status", "status 3"), ("mute", "wrote no density")],
)
def test_a_failed_run_is_reported(programs, tmp_path, capsys, fault, cause):
    mock_athena.install(programs, "shock_tube", fault)
    leave_density(programs, case_on("leblanc", 54), np.ones(54))
    assert main(["bench", *TUBE, f"--athena={programs}", f"--output={tmp_path / 'out'}"]) == 1
    message = capsys.readouterr().err
    assert "leblanc on 54 cells" in message
    assert cause in message


def test_a_density_that_is_not_finite_is_a_failure(programs, tmp_path):
    case = case_on("leblanc", 9)
    leave_density(programs, case, np.full(9, np.nan))
    with pytest.raises(RunError, match="not finite"):
        Athena(programs, case).run(tmp_path, case, FineMesh(case))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--athena absent", "no program"),
        ("--athena programs --problems leblanc", "`Riemann solver: roe`, and must have `hllc`"),
        ("--athena programs --problems sedov2d", "does not answer as Athena++"),
        ("--athena programs --problems mach2000", "cannot start"),
        ("--athena absent --problems brio_wu", "shock_tube_mhd"),
        ("--problems alfven_wave --set time.end=0.5", "t = 1 only"),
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


@pytest.mark.exhaustive
def test_the_wave_is_compared_around_an_error_of_1e_4(programs, tmp_path, capsys):
    for count in athena_inputs.ATHENA_MESHES["alfven_wave"]:
        leave_wave_error(programs, count, 2 / count**2)
    found = findings(
        tmp_path / "out", "--rounds=2", "--problems=alfven_wave", f"--athena={programs}"
    )
    ours = found["alfven_wave"]["pbp"]
    assert ours[-1]["error"] < 1e-4 < ours[0]["error"]
    expected = np.array(ours[0]["seconds"]["samples"]) / (2e-6 / ours[0]["error"])
    assert ours[0]["time_ratio"]["samples"] == pytest.approx(expected, rel=1e-3)
    assert "(VL2, PLM, HLLD)" in capsys.readouterr().out


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "cells", "limit"), [("brio_wu", 200, 5e-3), ("orszag_tang", 64, 7.5e-3)]
)
def test_the_shipped_cases_come_near_their_references(tmp_path, name, cells, limit):
    found = findings(tmp_path, "shocks", f"--problems={name}", f"--cells={cells}", "--rounds=1")
    assert found[name]["pbp"][0]["error"] < limit


def test_the_error_of_a_wave_joins_those_of_its_exact_averages(monkeypatch):
    case = case_on("alfven_wave", 8, 16)
    x, y = np.ix_(*case.mesh.build().centers())
    field_z = 0.1 * np.cos(2 * np.pi * (x * math.sqrt(0.75) + y / 2))
    averages = np.moveaxis(reference_averages(case), 0, -1)
    assert averages[..., 7] == pytest.approx(field_z * np.sinc(1 / 8) * np.sinc(1 / 16), abs=1e-13)
    averages[..., 0] += 0.3
    averages[::2, :, 6] -= 0.8
    monkeypatch.setitem(FINE_CELLS, case.name, case.mesh.cells)
    assert FineMesh(case).error(np.moveaxis(averages, -1, 0)) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="shape"):
        FineMesh(case).error(averages)


def test_athena_computes_the_error_of_its_wave_only_on_request(programs, tmp_path):
    case = case_on("alfven_wave", 8, 16)
    leave_wave_error(programs, 8, 0.25)
    peer = Athena(programs, case)
    assert peer.run(tmp_path, case, FineMesh(case)).error == 0.25
    assert math.isnan(peer.run(tmp_path, case, None).error)
    first, second = map(json.loads, (programs / "calls").read_text().splitlines())
    assert "output2" not in first
    wave = {key: float(value) for key, value in second["problem"].items()}
    expected = {"b_par": 1, "b_perp": 0.1, "pres": 0.1, "v_par": 0, "ang_2": 0, "dir": 2}
    assert wave == pytest.approx(expected)
    assert list(second["mesh"].values()).count("periodic") == 4


@pytest.mark.parametrize(("fault", "cause"), [("mute", "wrote no error"), (None, "not finite")])
def test_a_wave_without_a_finite_error_is_a_failure(programs, tmp_path, fault, cause):
    case = case_on("alfven_wave", 8, 16)
    mock_athena.install(programs, "cpaw", fault, MAGNETIC)
    leave_wave_error(programs, 8, math.nan)
    with pytest.raises(RunError, match=cause):
        Athena(programs, case).run(tmp_path, case, FineMesh(case))


def test_the_tube_has_the_states_of_brio_and_wu():
    tube = athena_inputs.blocks(Case.read("brio_wu"))["problem"]
    left = {"dl": 1, "pl": 1, "bxl": 0.75, "byl": 1}
    right = {"dr": 0.125, "pr": 0.1, "bxr": 0.75, "byr": -1}
    assert {key: value for key, value in tube.items() if value} == {"shock_dir": 1, **left, **right}


def test_a_program_without_magnetic_fields_is_refused(programs):
    mock_athena.install(programs, "cpaw", configuration={"Riemann solver": "hlld"})
    with pytest.raises(InputError, match="`Magnetic fields: OFF`, and must have `ON`"):
        Athena(programs, Case.read("alfven_wave"))
