"""The scripts in launch/, with a stand-in for the scheduler that only notes submissions."""

import os
import re
import signal

import pytest
from support import launch, paths
from support.runs import rows_of, summary_of, wait_for

LAUNCH = paths.ROOT / "launch"
IN_OWN_GROUP = launch.command("-c", "import os, sys; os.setsid(); os.execvp('bash', sys.argv[1:])")


def adapted(name, folder, **lines):
    """The command that runs a job script with its marked lines changed, as a user would."""
    text = (LAUNCH / name).read_text().replace('source "$HOME', "# ")
    for key, value in {"case": "sod", "output": "'my results'", "launcher": "()", **lines}.items():
        text, count = re.subn(rf"^{key}=.*# ADAPT.*$", f"{key}={value}", text, flags=re.M)
        assert count == 1
    scheduler = 'sbatch() { touch submitted; }; qsub() { sbatch; }; PBS_O_WORKDIR="$PWD"\n'
    (folder / "job script.sh").write_text(scheduler + text)
    return ["bash", folder / "job script.sh"]


# Like Intel's mpirun, a script that would die of a signal and pass on none.
SCRIPT_AS_LAUNCHER = """(sh -c 'touch launched; "$@"; exit $?' mpirun)"""
STARTING, RUNNING = "launched", "my results/snapshot_0000.hdf"
LONGER = pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("name", "number", "moment", "send", "submits"),
    [
        ("slurm.sh", "SIGUSR1", RUNNING, os.kill, True),
        ("pbs.sh", "SIGTERM", STARTING, os.killpg, False),
        pytest.param("slurm.sh", "SIGUSR1", STARTING, os.kill, True, marks=LONGER),
        pytest.param("slurm.sh", "SIGUSR1", STARTING, os.killpg, True, marks=LONGER),
        pytest.param("slurm.sh", "SIGTERM", RUNNING, os.killpg, False, marks=LONGER),
        pytest.param("pbs.sh", "SIGUSR1", RUNNING, os.killpg, False, marks=LONGER),
    ],
)
@pytest.mark.exhaustive
def test_a_signal_to_a_job_ends_in_a_checkpoint(tmp_path, name, number, moment, send, submits):
    endless = "(--set time.end=1e6 --set time.max_steps=1000000)"
    script = adapted(name, tmp_path, options=endless, launcher=SCRIPT_AS_LAUNCHER)
    with launch.spawned([*IN_OWN_GROUP, *script], cwd=tmp_path) as job:
        wait_for(tmp_path / moment, job)
        send(job.pid, signal.Signals[number])
        assert launch.finish(job).returncode == 0
    assert summary_of(tmp_path / "my results")["reason"] == number
    assert (tmp_path / "my results" / "checkpoint.hdf").exists()
    assert (tmp_path / "submitted").exists() == submits
    assert not list((tmp_path / "my results").glob(".*"))


@pytest.mark.parametrize(
    ("name", "lines", "status", "submits"),
    [
        ("slurm.sh", {}, 0, False),
        ("slurm.sh", {"case": "absent"}, 2, False),
        ("pbs.sh", {"seconds": "0.001"}, 0, True),
        ("pbs.sh", {"case": "absent"}, 2, False),
    ],
)
def test_only_a_run_that_is_out_of_time_is_submitted_again(tmp_path, name, lines, status, submits):
    (tmp_path / "my results").mkdir()
    (tmp_path / "my results" / "summary.json").write_text('{"reason": "max_wall_seconds"}')
    with launch.spawned(adapted(name, tmp_path, **lines), cwd=tmp_path) as job:
        assert launch.finish(job).returncode == status
    assert (tmp_path / "submitted").exists() == submits


@pytest.mark.exhaustive
@pytest.mark.multirank
def test_a_weak_scaling_study_grows_the_mesh_with_the_ranks(tmp_path):
    arguments = ["sod", "--ranks", 1, 2, "--steps", 5, "--weak"]
    done = launch.run(LAUNCH / "scaling.py", *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows = rows_of(tmp_path / "scaling.csv")
    assert [(row["ranks"], row["cells"]) for row in rows] == [(1, 200), (2, 400)]
    assert [path.name for path in tmp_path.iterdir()] == ["scaling.csv"]
    assert launch.run(LAUNCH / "scaling.py", *arguments, cwd=tmp_path).returncode == 2
    assert rows_of(tmp_path / "scaling.csv") == rows
