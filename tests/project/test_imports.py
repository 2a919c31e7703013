"""Imports point one way, and the quick commands stay clear of the slow libraries."""

from collections import Counter

import pytest
from importlinter.cli import lint_imports
from support import launch, paths

LIST_MODULES_AT_EXIT = """
import atexit, runpy, sys
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
runpy.run_module("pbp", run_name="__main__")
"""


def test_imports_point_down_the_layers_in_pyproject():
    assert lint_imports(str(paths.ROOT / "pyproject.toml"), no_cache=True) == 0


def test_no_two_modules_share_a_name():
    names = Counter(path.stem for path in (paths.ROOT / "pbp").rglob("[!_]*.py"))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("arguments", ["--help", "cases", "cases sod", "plot --help"])
def test_a_quick_command_loads_no_slow_library(arguments):
    done = launch.run("-c", LIST_MODULES_AT_EXIT, *arguments.split())
    loaded = {name.partition(".")[0] for name in done.stderr.split()}
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert "pbp" in loaded
    assert not loaded & {"mpi4py", "numba", "llvmlite", "h5py", "matplotlib", "scipy"}
