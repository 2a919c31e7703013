"""Run Python in a child process, alone or on MPI ranks, under MPICH or Open MPI.

done = launch.run("-m", "pbp", "sod", ranks=3, cwd=tmp_path)
assert done.returncode == 0, done.stderr
"""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil

# MPICH ignores these. Open MPI needs them to run as root and on more ranks than cores.
OPEN_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# Ranks that wait then sleep, and leave the few cores to those that work or compile.
MPICH_SETTINGS = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}


def environment(extra=None):
    """The environment of a child, with this interpreter's `python` and `mpirun` first on PATH.

    It is passed explicitly, since MPI_Init leaves variables in the process's own environment
    that would make a child think that it belongs to the parent's job.
    """
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    extra = {name: str(value) for name, value in (extra or {}).items()}
    own = dict(os.environ)
    own.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of hundreds of children parses all of pbp
    return {**own, **OPEN_MPI_SETTINGS, **MPICH_SETTINGS, "PATH": path, **extra}


def command(*arguments, ranks=None):
    """`python ARGUMENTS`, behind `mpirun -n RANKS` unless `ranks` is None."""
    python = [sys.executable, *map(str, arguments)]
    if ranks is None:
        return python
    mpirun = shutil.which("mpirun", path=environment()["PATH"])
    assert mpirun, 'no mpirun: install one with pip install ".[mpich]"'
    return [mpirun, "-n", str(ranks), *python]


@contextlib.contextmanager
def spawned(words, *, cwd=None, env=None):
    """A running command, its output captured as text. It does not outlive the block."""
    with subprocess.Popen(
        words,
        cwd=cwd,
        env=environment(env),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
    ) as process:
        try:
            yield process
        finally:
            kill(process)


def started(*arguments, ranks=None, cwd=None, env=None):
    """`spawned` for `python ARGUMENTS`: for tests that signal or kill a job."""
    return spawned(command(*arguments, ranks=ranks), cwd=cwd, env=env)


def kill(process):
    """SIGKILL a process and its descendants: ranks leave their launcher's process group."""
    if process.poll() is not None:
        return
    parent = psutil.Process(process.pid)
    for member in [*parent.children(recursive=True), parent]:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


def finish(process, timeout=300):
    """Wait for a started job. One that hangs fails the test, with what it had printed."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        printed = "\n".join(process.communicate(timeout=10))
        raise AssertionError(f"{process.args} still ran after {timeout} s:\n{printed}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run(*arguments, ranks=None, cwd=None, env=None, timeout=300):
    """Run `python ARGUMENTS` to its end; `env` adds to the environment."""
    with started(*arguments, ranks=ranks, cwd=cwd, env=env) as process:
        return finish(process, timeout)
