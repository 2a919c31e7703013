"""Plain `pytest` covers tests/mpi too, by starting it under mpirun."""

from pathlib import Path
from xml.etree import ElementTree

import pytest
from support import launch
from support.solving import rarely

TESTS = Path(__file__).parent

# Each rank writes a report of its own, since a test may skip on some ranks only.
PYTEST_ON_A_RANK = """
import sys, pytest
from mpi4py import MPI
sys.exit(pytest.main([*sys.argv[2:], f"--junitxml={sys.argv[1]}/{MPI.COMM_WORLD.rank}.xml"]))
"""


@pytest.mark.parametrize("marks", ["not exhaustive", rarely("exhaustive")])
def test_mpi_tests_pass_and_none_is_skipped(tmp_path, marks):
    options = ["-xq", "-rs", "-m", marks, "--with-mpi", "-p", "no:cacheprovider", TESTS / "mpi"]
    done = launch.run(
        "-m", "mpi4py", "-c", PYTEST_ON_A_RANK, tmp_path, *options, ranks=4, timeout=900
    )
    printed = done.stdout + done.stderr
    assert done.returncode == 0, printed
    for rank in range(4):
        suite = ElementTree.parse(tmp_path / f"{rank}.xml").find("testsuite")
        assert int(suite.get("tests")) > 0, printed
        assert int(suite.get("skipped")) == 0, printed
