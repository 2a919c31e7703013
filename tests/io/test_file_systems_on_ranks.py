"""File systems without locks, as support/without_locks.py mocks them."""

import errno

import pytest
from support import launch, paths
from support.runs import assert_same_run, no_picture, small_jet  # noqa: F401

import pbp

LONGER = pytest.mark.exhaustive
JOB = """
import sys, types, pbp
sys.modules["pbp.plotting"] = types.SimpleNamespace(final_picture=lambda _, path: path.touch())
case = pbp.Case.from_toml(sys.argv[1])
pbp.run(case.replace({"time.max_steps": 2}), "out", quiet=True)
pbp.run(case, "out", restart=True, quiet=True).state.read()
"""


@pytest.mark.parametrize(
    ("code", "kinds"),
    [
        pytest.param(errno.ENOLCK, "flock,fcntl", id="NFS without its lock daemon"),
        pytest.param(errno.ENOSYS, "flock,fcntl", id="Lustre without flock", marks=LONGER),
        pytest.param(524, "flock", id="Cray DVS", marks=LONGER),
    ],
)
def test_a_run_and_its_restart_need_no_locks(tmp_path, code, kinds):
    case = small_jet("time.end=0.0002", "output.snapshots=1")
    mock = [paths.TESTS / "support/without_locks.py", code, kinds]
    done = launch.run(*mock, "-c", JOB, case.to_toml(), ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    assert_same_run(tmp_path / "out", pbp.run(case, tmp_path / "with locks").output)
