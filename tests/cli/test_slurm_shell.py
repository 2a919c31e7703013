"""Commands under `srun --pty`, with the terminal and the variables that Slurm 22.05 gives them."""

import os

import pytest
from support import launch

STEP = {"SLURM_PTY_PORT": 1, "SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0}
PMI2 = {"PMI_SIZE": 4, "PMI_RANK": 0, "PMI_FD": 99}
PMIX = {"PMIX_NAMESPACE": "slurm.pmix.1.0", "PMIX_RANK": 0, "SLURM_MPI_TYPE": "pmix"}

# The task leads a session. As a shell, it gives its command a process group.
TASK = """
import os, subprocess, sys
terminal, group, *command = sys.argv[1:]
os.setsid()
if terminal:
    os.open(terminal, os.O_RDWR)
sys.exit(subprocess.call(command, process_group=0 if group else None))
"""
START = """
import os
from pbp.parallel.launcher import launched_as, world
os.write(1, f"{world().size} {launched_as()[1]} {os.environ['SLURM_STEP_NUM_TASKS']} ".encode())
"""


@pytest.fixture
def terminal():
    ends = os.openpty()
    yield os.ttyname(ends[1])
    for end in ends:
        os.close(end)


def start_mpi(terminal, group, env, ranks=None):
    return launch.run(
        "-c", TASK, terminal, group, *launch.command("-c", START, ranks=ranks), env=env
    )


@pytest.mark.parametrize("plugin", [{}, PMI2, PMIX], ids=["none", "pmi2", "pmix"])
def test_a_command_typed_in_the_shell_is_one_rank(terminal, plugin):
    done = start_mpi(terminal, "own group", STEP | plugin)
    assert done.stdout == "1 1 4 ", done.stderr


@pytest.mark.multirank
def test_mpirun_typed_in_the_shell_keeps_its_ranks(terminal):
    done = start_mpi(terminal, "own group", STEP, ranks=2)
    assert done.stdout.split() == ["2", "2", "4"] * 2, done.stderr


# Jupyter starts each kernel in a session of its own, which has no terminal.
SERVER = """
import os, subprocess, sys
env = os.environ | {"JPY_PARENT_PID": str(os.getpid())}
sys.exit(subprocess.call([sys.executable, "-c", sys.argv[1]], start_new_session=True, env=env))
"""


@pytest.mark.parametrize("has_terminal", [True, False])
def test_a_notebooks_kernel_is_one_rank(terminal, has_terminal):
    server = launch.command("-c", SERVER, START)
    done = launch.run("-c", TASK, terminal * has_terminal, "", *server, env=STEP | PMI2)
    assert done.stdout == "1 1 4 ", done.stderr


def test_pythons_own_prompt_is_one_rank(terminal):
    done = launch.run("-c", TASK, terminal, "", *launch.command("-i", "-c", START), env=STEP)
    assert done.stdout == "1 1 4 ", done.stderr


def test_a_further_srun_from_a_notebook_is_still_judged():
    done = start_mpi("", "own group", STEP | {"JPY_PARENT_PID": os.getpid()})
    assert "started 4 processes, but each is alone" in done.stderr


def test_tasks_that_are_each_alone_are_still_refused(terminal):
    in_a_script, under_another_srun = (
        start_mpi(terminal, "", STEP),
        start_mpi("", "own group", STEP),
    )
    for done in (in_a_script, under_another_srun):
        assert "started 4 processes, but each is alone" in done.stderr
