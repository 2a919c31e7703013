"""`pbp --version` names what this environment really uses."""

import h5py
import pytest
from mpi4py import MPI
from support import launch

import pbp


@pytest.mark.multirank
def test_the_version_and_the_libraries_are_printed_once():
    done = launch.run("-m", "pbp", "--version", ranks=2)
    assert done.returncode == 0, done.stderr
    rows = [line.split(maxsplit=1) for line in done.stdout.splitlines()]
    assert [name for name, _ in rows] == ["pbp", "Python", "MPI", "HDF5", "vectors"]
    told = dict(rows)
    assert told["pbp"] == pbp.__version__
    assert told["MPI"].startswith(MPI.get_vendor()[0])
    assert ("mpio driver" if h5py.get_config().mpi else "MPI-IO") in told["HDF5"]


def test_a_missing_mpi_library_is_named_with_the_cure(tmp_path):
    done = launch.run("-m", "pbp", "--version", env={"MPI4PY_LIBMPI": tmp_path / "libmpi.so"})
    assert done.returncode == 0, done.stderr
    assert "pip install mpich" in done.stdout
