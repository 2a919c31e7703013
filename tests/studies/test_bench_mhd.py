"""MHD in the benchmark, with a mock in place of Athena++. Nothing here asserts a measured time."""

import json
import math

import numpy as np
import pytest
from mpi4py import MPI
from support import mock_athena

from pbp import Case, InputError, RunError
from pbp.cli import flags, main
from pbp.studies.bench import athena_inputs, shocks
from pbp.studies.bench.athena import Athena
from pbp.studies.bench.flows import Flow
from pbp.studies.bench.timing import started
from pbp.studies.references import (
    FINE_CELLS,
    FineMesh,
    reference_averages,
    require_reference,
)

MAGNETIC = {"Magnetic fields": "ON", "Riemann solver": "hlld"}
MESHES = [(32,), (32, 16), (16, 12, 12)]


def case_on(name, *cells):
    return Case.read(name).replace({"mesh.cells": cells})


def findings(part, folder, *arguments):
    assert main(["bench", part, "--rounds=2", *arguments, f"--output={folder}"]) == 0
    return json.loads((folder / f"{part}.json").read_text())


def leave_error(programs, count, error):
    (programs / f"error-{count}").write_text(f"# Nx1  RMS-Error  d\n{count}  {error:e}  0\n")


@pytest.fixture
def programs(tmp_path):
    folder = tmp_path / "programs"
    folder.mkdir()
    for generator in ("cpaw", "orszag_tang", "shock_tube"):
        mock_athena.install(folder, generator, configuration=MAGNETIC)
    (folder / "shock_tube").rename(folder / "shock_tube_mhd")
    return folder


@pytest.mark.parametrize("cells", MESHES)
def test_the_flow_has_a_varying_field_without_divergence(cells):
    dim, initial = len(cells), Flow("mhd", cells, 2).case().initial
    x = np.random.default_rng(0).uniform(-1, 1, (dim, 20))
    shifts = 1e-5 * np.eye(dim)[..., None]
    slopes = [np.subtract(initial(x + h)[5:], initial(x - h)[5:]) / 2e-5 for h in shifts]
    assert np.abs(sum(slopes[d][d] for d in range(dim))).max() < 1e-9
    assert all(np.abs(slope).max() > 0.3 for slope in slopes)


@pytest.mark.exhaustive
@pytest.mark.parametrize("cells", MESHES)
def test_the_flow_stays_exact_and_untroubled(cells):
    solver = started(Flow("mhd", cells, 2).case(), MPI.COMM_SELF)
    while solver.time < 0.5:
        record = solver.advance(0.5)
        assert (record.troubled_cells, record.scaled_cells) == (0, 0)
    assert solver.subdomain.work.activity.levels.all()  # no batch sleeps
    assert solver.errors()["magnetic_field"]["linf"] < 0.01


@pytest.mark.exhaustive
def test_cost_compares_the_equations_round_by_round(tmp_path, capsys):
    given = "--equations euler mhd --meshes 32x16 --degrees 2 --seconds 0.001"
    euler, mhd = findings("cost", tmp_path, *given.split())["flows"].values()
    expected = np.divide(*(flow["ns_per_cell_stage"]["samples"] for flow in (mhd, euler)))
    assert mhd["cost_ratio"]["samples"] == pytest.approx(expected)
    assert mhd["bytes_moved_per_cell_stage"] == 2 * euler["bytes_moved_per_cell_stage"]
    assert "over that of euler" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_the_wave_is_compared_around_an_error_of_1e_4(programs, tmp_path, capsys):
    for count in athena_inputs.ATHENA_MESHES["alfven_wave"]:
        leave_error(programs, count, 2 / count**2)
    found = findings("shocks", tmp_path / "out", "--problems=alfven_wave", f"--athena={programs}")
    ours = found["problems"]["alfven_wave"]["pbp"]
    assert ours[-1]["error"] < 1e-4 < ours[0]["error"]
    expected = np.array(ours[0]["seconds"]["samples"]) / (2e-6 / ours[0]["error"])
    assert ours[0]["time_ratio"]["samples"] == pytest.approx(expected, rel=1e-3)
    assert "(VL2, PLM, HLLD)" in capsys.readouterr().out


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "cells", "limit"), [("brio_wu", 200, 5e-3), ("orszag_tang", 64, 7.5e-3)]
)
def test_the_shipped_cases_come_near_their_references(tmp_path, name, cells, limit):
    found = findings("shocks", tmp_path, f"--problems={name}", f"--cells={cells}", "--rounds=1")
    assert found["problems"][name]["pbp"][0]["error"] < limit


@pytest.mark.parametrize("name", flags.MHD_PROBLEMS)
def test_every_problem_has_a_program_and_meshes_within_its_reference(programs, name):
    case = Case.read(name)
    assert Athena(programs, case).configuration["Riemann solver"] == "hlld"
    finest = max(*shocks.MESHES[name], *athena_inputs.ATHENA_MESHES[name])
    require_reference(case_on(name, *(finest * n // case.mesh.cells[0] for n in case.mesh.cells)))


def test_the_error_of_a_wave_joins_those_of_its_exact_averages(monkeypatch):
    case = case_on("alfven_wave", 8, 16)
    x, y = np.ix_(*case.mesh.build().centers())
    field_z = 0.1 * np.cos(2 * np.pi * (x * math.sqrt(0.75) + y / 2))
    averages = np.moveaxis(reference_averages(case), 0, -1)
    assert averages[..., 7] == pytest.approx(field_z * np.sinc(1 / 8) * np.sinc(1 / 16), abs=1e-13)
    averages[..., 0] += 0.3
    averages[::2, :, 6] -= 0.8
    monkeypatch.setitem(FINE_CELLS, case.name, case.mesh.cells)
    assert FineMesh(case).polynomial_error(averages[..., None], 0) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="shape"):
        FineMesh(case).error(averages)


def test_athena_computes_the_error_of_its_wave_only_on_request(programs, tmp_path):
    case = case_on("alfven_wave", 8, 16)
    leave_error(programs, 8, 0.25)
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
    leave_error(programs, 8, math.nan)
    with pytest.raises(RunError, match=cause):
        Athena(programs, case).run(tmp_path, case, FineMesh(case))


def test_the_tube_has_the_states_of_brio_and_wu():
    tube = athena_inputs.blocks(Case.read("brio_wu"))["problem"]
    left = {"dl": 1, "pl": 1, "bxl": 0.75, "byl": 1}
    right = {"dr": 0.125, "pr": 0.1, "bxr": 0.75, "byr": -1}
    assert {key: value for key, value in tube.items() if value} == {"shock_dir": 1, **left, **right}


@pytest.mark.parametrize(
    ("name", "cells", "mass"),
    [("brio_wu", [3200], 0.5625), ("orszag_tang", [512, 512], 25 / (36 * math.pi))],
)
def test_the_stored_densities_hold_the_initial_mass(name, cells, mass):
    assert reference_averages(case_on(name, *cells)).mean() == pytest.approx(mass, rel=1e-6)


def test_the_halves_of_the_vortex_join_smoothly():
    density = reference_averages(case_on("orszag_tang", 512, 512))[0]
    jumps = np.abs(density - np.roll(density, 1, axis=0)).mean(axis=1)
    assert max(jumps[0], jumps[256]) < 2 * max(jumps[1], jumps[255])


def test_a_program_without_magnetic_fields_is_refused(programs):
    mock_athena.install(programs, "cpaw", configuration={"Riemann solver": "hlld"})
    with pytest.raises(InputError, match="`Magnetic fields: OFF`, and must have `ON`"):
        Athena(programs, Case.read("alfven_wave"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("pyfr --equations mhd", "Euler's equations only"),
        ("shocks --problems alfven_wave --set time.end=0.5", "t = 1 only"),
        ("shocks --problems orszag_tang --cells 1024", "only 512 x 512"),
        ("shocks --problems brio_wu --athena absent", "shock_tube_mhd"),
    ],
)
def test_bad_input_is_refused(tmp_path, capsys, arguments, cause):
    assert main(["bench", *arguments.split(), f"--output={tmp_path / 'out'}"]) == 2
    assert cause in capsys.readouterr().err
