"""Settings for every test, and for the processes that tests start."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

# Kernels persist between test runs, apart from the user's own cache.
os.environ["PBP_CACHE_DIR"] = os.environ.get(
    "PBP_TEST_CACHE_DIR", str(Path(__file__).parents[1] / ".kernel_cache")
)
# So does the record of the equations' files that have been run.
os.environ["XDG_STATE_HOME"] = os.path.join(os.environ["PBP_CACHE_DIR"], "state")

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def pytest_ignore_collect(collection_path, config):
    """tests/mpi needs several ranks: plain pytest reaches it through test_on_four_ranks.py."""
    if collection_path == Path(__file__).parent / "mpi" and not config.getoption("with_mpi"):
        return True
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "ranks" in item.path.stem:
            item.add_marker("multirank")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A machine without a working MPI must not pass for one with it."""
    report = yield
    if report.skipped and item.get_closest_marker("multirank"):
        report.outcome = "failed"
        report.longrepr = f"a multi-rank test may not be skipped: {report.longrepr}"
    return report
