"""Every shipped case runs, at a small size, and can be printed to start from."""

import numpy as np
import pytest
from support import launch
from support.solving import rarely

import pbp
from pbp import shipped
from pbp.cli import main

#: Other tests of the default set share the kernels of these.
QUICK = ("sod", "mach2000", "double_mach", "forward_step", "thacker", "orszag_tang", "advection")


@pytest.mark.parametrize("name", [n if n in QUICK else rarely(n) for n in shipped.cases()])
def test_case_runs_to_an_admissible_state(name, tmp_path):
    case = pbp.Case.read(name)
    most = {1: 48, 2: 24, 3: 8}[len(case.mesh.cells)]
    cells = [most * count // max(case.mesh.cells) for count in case.mesh.cells]
    end = min(case.time.end / 5, 1)
    small = {"mesh.cells": cells, "time.end": end, "time.max_steps": 8, "output.snapshots": 1}
    summary = pbp.run(case.replace(small), output=tmp_path, quiet=True).summary

    assert summary["status"] == "finished" or summary["reason"] == "max_steps"
    assert all(summary["minimum"][variable] > 0 for variable in case.equation.instance.positive)
    assert max(summary["conservation_error"].values()) < 1e-12
    first, last = pbp.load(tmp_path / "snapshot_0000.hdf"), pbp.load(tmp_path)
    assert np.isfinite(last.coefficients).all()
    assert not np.allclose(first.coefficients, last.coefficients)
    assert (tmp_path / "final.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", shipped.cases())
def test_printed_case_says_how_to_run_it_and_works_elsewhere(name, tmp_path, capsysbinary):
    assert main(["cases", name]) == 0
    printed = capsysbinary.readouterr().out
    header = printed.partition(b"\n\n")[0].decode()
    assert "\n# Cost: " in header
    assert header.endswith(f"python -m pbp {name}")
    (tmp_path / "mine.toml").write_bytes(printed)
    assert pbp.Case.read(tmp_path / "mine.toml") == pbp.Case.read(name)


def test_listing_names_every_case_and_loads_no_heavy_library():
    script = "import sys, pbp.cli; pbp.cli.main(['cases']); print(*sys.modules)"
    *listing, modules = launch.run("-c", script).stdout.splitlines()
    assert {line.partition(" ")[0] for line in listing} >= set(shipped.cases())
    assert not {"numpy", "pydantic", "numba", "mpi4py"} & set(modules.split())


def test_unknown_name_gets_the_nearest(capsys):
    assert main(["cases", "sedov2"]) == 2
    assert "did you mean 'sedov2d'" in capsys.readouterr().err
