"""Settings for every test, and for the processes that tests start."""

import gc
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

gc.set_threshold(100_000)  # a compilation makes objects fast, and frees few

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture
def gauss_points_only(monkeypatch):
    """For tests of the steps: integrating a front in the initial data takes longer than they do."""
    monkeypatch.setattr("pbp.solver.initial.under_resolved.Correction.apply", lambda self: [])


def pytest_runtest_logfinish():
    """Numba keeps millions of objects, and each full collection would take seconds on them."""
    gc.collect()
    gc.freeze()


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
