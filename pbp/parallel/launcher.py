"""Starting MPI, and noticing a launcher or a library that does not fit."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from pbp.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

# What MPICH's, Open MPI's and Slurm's launchers tell each process: (count, rank).
LAUNCHER_VARIABLES = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# With one of these, MPICH's launcher is the nearest, or the user has chosen mpi4py's library.
OVERRIDING_VARIABLES = ("PMI_SIZE", "MPI4PY_LIBMPI", "MPI4PY_MPIABI")
# What Open MPI's and MPICH's own mpirun set, and srun does not.
MPIRUN_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
# What the processes of one `srun --pty` have in common.
PTY_VARIABLES = ("SLURM_PTY_PORT", "SLURM_STEP_ID")
# The beginnings of the names by which an MPI library finds the other tasks of Slurm's job step.
STEP_PREFIXES = ("PMI_", "PMIX_", "SLURM_STEP", "SLURM_PMI", "SLURM_MPI_TYPE")


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of processes, by the launcher's own account."""
    if _typed_in_slurm_shell():
        return 0, 1
    for count_name, rank_name in LAUNCHER_VARIABLES:
        count, rank = os.environ.get(count_name, ""), os.environ.get(rank_name, "")
        if count.isdecimal():
            return int(rank) if rank.isdecimal() else 0, int(count)
    return 0, 1


def _typed_in_slurm_shell() -> bool:
    """The program of `srun --pty` is a task of a job step. What a user starts from it is none."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.keys() & MPIRUN_VARIABLES:
        return False
    import psutil

    # The tasks of a further srun inherit the variables, but Slurm's daemon starts them.
    lineage = [psutil.Process()]
    with suppress(psutil.Error):  # the daemon's environment cannot be read
        for parent in lineage[0].parents():
            if any(parent.environ().get(name) != os.environ.get(name) for name in PTY_VARIABLES):
                break
            lineage.append(parent)
    with suppress(psutil.Error, OSError):
        if os.environ.get("JPY_PARENT_PID") in [str(process.pid) for process in lineage]:
            return True  # a notebook's kernel, whose server need not have the terminal
        if task := next((process for process in lineage[::-1] if process.terminal()), None):
            is_at_prompt = hasattr(sys, "ps1") or bool(sys.flags.interactive)
            # Only an interactive shell gives its commands process groups of their own.
            return is_at_prompt or os.getpgrp() != os.getsid(task.pid)
    return False


@contextmanager
def _outside_the_shells_step() -> Iterator[None]:
    """Or MPI would wait for the step's other tasks, or abort."""
    is_typed = _typed_in_slurm_shell()
    names = [name for name in os.environ if is_typed and name.startswith(STEP_PREFIXES)]
    hidden = {name: os.environ.pop(name) for name in names if "_MCA_" not in name}
    try:
        yield
    finally:
        os.environ.update(hidden)


@_outside_the_shells_step()
def world() -> MPI.Intracomm:
    """Start MPI and return the communicator of all ranks."""
    if _mpich_package_meets_pmix():  # it would abort as it starts, and name no cure
        raise _mismatch("the launcher speaks PMIx", "the mpich package")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). Install one with "
            "`pip install mpich`, or on a cluster load the site's MPI module."
        ) from None
    _, count = launched_as()
    if MPI.COMM_WORLD.size == 1 and count > 1:
        library, _ = MPI.get_vendor()
        raise _mismatch(f"the launcher started {count} processes, but each is alone", library)
    return MPI.COMM_WORLD


def _mpich_package_meets_pmix() -> bool:
    """As under Open MPI's mpirun or `srun --mpi=pmix`. mpi4py prefers that package's library."""
    if "PMIX_NAMESPACE" not in os.environ or os.environ.keys() & OVERRIDING_VARIABLES:
        return False
    from importlib.metadata import distributions

    return any(distributions(name="mpich"))


def _mismatch(symptom: str, library: str) -> InputError:
    return InputError(
        f"{symptom}: it does not match the MPI library of mpi4py ({library}). Use that library's "
        f"own mpirun (for the mpich package, {os.path.join(sys.prefix, 'bin', 'mpirun')}), or "
        "under Slurm `srun --mpi=pmi2` for MPICH and `srun --mpi=pmix` for Open MPI. To use a "
        "site's MPI, `pip uninstall mpich` and load the site's module."
    )
