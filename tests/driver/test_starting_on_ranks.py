"""Remapping, noise, arrays, fields and integrals have the same bits on any ranks."""

import pickle

import numpy as np
import pytest
from support import launch, paths
from support.runs import assert_same_run, no_picture, small_jet  # noqa: F401

import pbp

REQUESTS = {
    "output.times": [2.5e-4],
    "output.fields": {"noise": "random(3)", "heat": "log(pressure/density) + schlieren"},
    "output.integrals": {
        "mass": "density",
        "min_kinetic": "density * velocity_y^2 / 2",
        "enstrophy": "vorticity^2",
        "noise": "random(3)",
        "root": "sqrt(x - 0.5)",
    },
}
SCRIPT = """
import os, pickle, sys, pbp, pbp.plotting
from mpi4py import MPI
pbp.plotting.final_picture = lambda state, picture: picture.touch()
folder = sys.argv[1]
first, second = pickle.load(open(f"{folder}/cases.pickle", "rb"))
start = pbp.run(first, output=False)
MPI.COMM_WORLD.Barrier()
assert not os.path.exists(start.state.path) and start.history["time"][-1] == 2e-4
pbp.run(second.replace({"initial": start.state}), f"{folder}/of-state")
pbp.run(second.replace({"initial.from": f"{folder}/first"}), f"{folder}/of-folder")
own = [[1.0 + (MPI.COMM_WORLD.rank == 2)] * 17] * 50
for wrong in ({"initial.from": f"{folder}/none"}, {"initial.density": own}):
    try:
        pbp.run(second.replace(wrong), f"{folder}/of-folder")
    except pbp.InputError as error:
        assert len(set(MPI.COMM_WORLD.allgather(str(error)))) == 1
        print("refused")
"""


@pytest.mark.exhaustive
def test_three_ranks_give_the_bits_of_one(tmp_path):
    pressure = np.random.default_rng(0).uniform(0.4, 0.5, (21, 13))
    rough = {"initial.density": "5 + random(1)*x", "initial.pressure": pressure}
    first = small_jet("time.end=2e-4").replace(rough)
    second = small_jet("mesh.cells=[50,17]", "time.end=3e-4").replace(REQUESTS)
    state = pbp.run(first, tmp_path / "first").state
    alone = pbp.run(second.replace({"initial": state}), tmp_path / "alone").output
    (tmp_path / "cases.pickle").write_bytes(pickle.dumps([first, second]))
    done = launch.run("-m", "mpi4py", "-c", SCRIPT, tmp_path, ranks=3, cwd=paths.TESTS)
    assert done.returncode == 0 and done.stdout.count("refused") == 6, done.stderr
    for name in ("of-state", "of-folder"):
        assert_same_run(tmp_path / name, alone)
