"""A rank needs less than 300 MB plus five copies of its block's coefficients."""

import math
from pathlib import Path

import pytest
from support import launch, solving

import pbp

# Peak memory of a whole run, output included. getrusage would count the parent's peak too.
MEASURED_RUN = """
import pathlib, re, sys, pbp
from mpi4py import MPI
pbp.run(pbp.Case.from_toml(sys.argv[1]), sys.argv[2], quiet=True)
peak = re.search(r"VmHWM:\\s*(\\d+) kB", pathlib.Path("/proc/self/status").read_text())[1]
peaks = MPI.COMM_WORLD.gather(1024 * int(peak))
if peaks:
    print(max(peaks))
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads Linux's /proc")
@pytest.mark.parametrize(
    ("name", "cells", "degree", "ranks"),
    [
        ("mach2000", [480, 240], 2, 1),
        pytest.param("mach2000", [2400, 1200], 2, 2, marks=pytest.mark.exhaustive),
        pytest.param("mach2000", [1200, 600], 3, 1, marks=pytest.mark.exhaustive),
        pytest.param("sedov3d", [96, 96, 96], 2, 2, marks=pytest.mark.exhaustive),
    ],
)
def test_peak_memory_of_a_run(name, cells, degree, ranks, tmp_path):
    case = pbp.Case.read(name).replace({"scheme.degree": degree, "time.max_steps": 2})
    one_cell = solving.coefficients(solving.started(case.replace({"mesh.cells": [1] * len(cells)})))
    text = case.replace({"mesh.cells": cells}).to_toml()
    done = launch.run("-c", MEASURED_RUN, text, tmp_path, ranks=ranks if ranks > 1 else None)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) < 300e6 + 5 * one_cell.nbytes * math.prod(cells) / ranks
