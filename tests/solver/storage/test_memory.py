"""A rank needs less than 300 MB plus five copies of its largest block's coefficients."""

import math
from pathlib import Path

import pytest
from support import launch, schemes, solving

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
        solving.rarely("mach2000", [1600, 800], 3, 1),
        solving.rarely("sedov3d", [80, 80, 80], 2, 2),
    ],
)
def test_peak_memory_of_a_run(name, cells, degree, ranks, tmp_path):
    case = pbp.Case.read(name).replace({"scheme.degree": degree, "time.max_steps": 1})
    one_cell = solving.coefficients(solving.started(case.replace({"mesh.cells": [1] * len(cells)})))
    text = case.replace({"mesh.cells": cells, "mesh.balance": False}).to_toml()
    done = launch.run("-c", MEASURED_RUN, text, tmp_path, ranks=ranks if ranks > 1 else None)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) < 300e6 + 5 * one_cell.nbytes * math.prod(cells) / ranks


# The two ranks swap their halves of a gas that is all awake.
MEASURED_MOVE = """
import sys, tracemalloc, pbp
from mpi4py import MPI
from pbp.solver.problem import Problem
from pbp.parallel.partition import Partition
from pbp.solver.solver import Solver
problem = Problem(pbp.Case.from_toml(sys.argv[1]))
Solver(problem, MPI.COMM_WORLD).start()  # so that the kernels are loaded
tracemalloc.start()
solver = Solver(problem, MPI.COMM_WORLD)
solver.start()
halves, at_rest = solver.subdomain.layout.partition, tracemalloc.get_traced_memory()[0]
tracemalloc.reset_peak()
solver.move_to(Partition(halves.lower[::-1], halves.upper[::-1]))
if MPI.COMM_WORLD.rank == 0:
    print(solver.subdomain.state.nbytes, at_rest, *tracemalloc.get_traced_memory())
"""


@pytest.mark.exhaustive
def test_a_move_adds_at_most_two_copies_of_the_larger_block():
    case = schemes.SHARP_2D.case([800, 200], solving.gas("2 + x*y", [0, 0], 1))
    done = launch.run("-c", MEASURED_MOVE, case.to_toml(), ranks=2)
    assert done.returncode == 0, done.stderr
    state, at_rest, after, peak = map(int, done.stdout.split())
    assert 3 * state < after < 1.02 * at_rest
    assert at_rest + state < peak < at_rest + 2 * state
