"""The kernel cache never gives a stale kernel or a crash, whatever state it is in."""

import json
import os
import platform
import re
import shutil
import zipfile
from contextlib import ExitStack

import pytest
from support import launch, paths

DRIFT = """
from pbp import Equation

class Drift(Equation):
    def flux(self, u, axis):
        return [speed() * u[0]]

    def wave_speed(self, u, axis):
        return 3.0

def speed():
    return {}
"""
# The scheme is exact for u = x − speed·t, so an inner cell tells the speed in the kernel.
JOB = """
import json, sys
from numba.core import event
from support import solving

case = solving.case(
    {"system": sys.argv[1]}, [16], {"u": "x"}, 1e-3, boundary="outflow",
    scheme={"degree": 1, "shock_limiter": "none", "bound_limiter": False},
)
with event.install_recorder("numba:compile") as compilations:
    solver = solving.solved(case)
middle = solving.coefficients(solver)[8, 0, 0]
print(json.dumps([(8.5 / 16 - middle) / 1e-3, bool(compilations.buffer)]))
"""


def start_job(folder, speed, cache, name="drift", **env):
    (folder / f"{name}.py").write_text(DRIFT.format(speed))
    env |= {"PBP_CACHE_DIR": cache}
    return launch.started("-c", JOB, f"{folder / name}.py:Drift", cwd=paths.TESTS, env=env)


def compiled(job, speed):
    """Whether the job had to compile. It must have used the right kernel either way."""
    done = launch.finish(job)
    assert done.returncode == 0
    assert re.fullmatch(r"pbp: running the equation's file \S+\.py\n", done.stderr)
    found, had_to_compile = json.loads(done.stdout)
    assert found == pytest.approx(speed, rel=1e-9)
    return had_to_compile


def run_compiled(folder, speed, cache, **env):
    with start_job(folder, speed, cache, **env) as job:
        return compiled(job, speed)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that three jobs filled at once, two of them with one equation, and what they did."""
    folder, speeds = tmp_path_factory.mktemp("jobs"), [1.0, 1.0, -2.0]
    with ExitStack() as stack:
        jobs = [
            stack.enter_context(start_job(folder, speed, folder / "cache", f"job{n}"))
            for n, speed in enumerate(speeds)
        ]
        return folder / "cache", list(map(compiled, jobs, speeds))


@pytest.fixture
def cache(filled, tmp_path):
    return shutil.copytree(filled[0], tmp_path / "cache")


@pytest.mark.exhaustive
def test_jobs_that_start_at_once_compile_each_kernel_once(filled, tmp_path):
    cache, had_to_compile = filled
    assert (sorted(had_to_compile[:2]), had_to_compile[2]) == ([False, True], True)
    assert not run_compiled(tmp_path, -2.0, cache)
    assert not list(cache.glob("*.partial"))


@pytest.mark.exhaustive
def test_an_edit_to_a_function_that_the_equation_calls_is_seen(cache, tmp_path):
    assert not run_compiled(tmp_path, 1.0, cache)
    assert run_compiled(tmp_path, 1.5, cache)


def flip_a_bit(archives):
    for archive in archives:
        contents = bytearray(archive.read_bytes())
        contents[len(contents) // 2] ^= 1
        archive.write_bytes(contents)


def cut_short(archives):
    for archive in archives:
        os.truncate(archive, archive.stat().st_size // 2)


def swap(archives):
    contents = [archive.read_bytes() for archive in archives]
    for archive, other in zip(archives, contents[::-1], strict=True):
        archive.write_bytes(other)


def empty_out(archives):
    for archive in archives:
        with zipfile.ZipFile(archive, "w") as contents:
            contents.comment = archive.stem.encode()


@pytest.mark.exhaustive
@pytest.mark.parametrize("damage", [flip_a_bit, cut_short, swap, empty_out])
def test_a_damaged_cache_is_mended(cache, tmp_path, damage):
    archives = list(cache.glob("*.zip"))
    assert len(archives) == 3  # one for each equation, and one that they share
    damage(archives)
    assert run_compiled(tmp_path, 1.0, cache)
    assert not run_compiled(tmp_path, 1.0, cache)


@pytest.mark.exhaustive
def test_a_read_only_cache_is_read_and_not_written(cache, tmp_path):
    for lock in cache.glob("*.lock"):
        lock.unlink()
    before = {path: path.stat().st_mtime_ns for path in [cache, *cache.iterdir()]}
    cache.chmod(0o555)
    assert not run_compiled(tmp_path, 1.0, cache)
    assert {path: path.stat().st_mtime_ns for path in [cache, *cache.iterdir()]} == before
    cache.chmod(0o755)


@pytest.mark.exhaustive
def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()  # unlike permissions, this stops root too
    assert run_compiled(tmp_path, 1.0, tmp_path / "file" / "cache")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 CPU")
@pytest.mark.exhaustive
def test_kernels_for_another_cpu_are_kept_apart(cache, tmp_path):
    assert run_compiled(tmp_path, 1.0, cache, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="+sse2")
    assert not run_compiled(tmp_path, 1.0, cache)


@pytest.mark.exhaustive
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 CPU")
def test_the_oldest_x86_cpu_computes_the_same_scheme():
    tests = [
        paths.TESTS / "simd/test_simd.py",
        paths.TESTS / "solver/dg/test_stage_formulas.py",
    ]
    done = launch.run(
        *("-m", "pytest", "-q", "-k", "test_simd or euler-2d-p2-global", *tests),
        env={"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"},
    )
    assert done.returncode == 0, done.stdout
