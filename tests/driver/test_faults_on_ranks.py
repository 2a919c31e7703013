"""Whole jobs under mpirun that are killed, signalled or fail on one rank."""

import os
import random
import signal
import time

import pytest
from support import launch, paths
from support.runs import (
    LIGHT,
    assert_same_run,
    jet_arguments,
    no_picture,  # noqa: F401
    small_jet,
    summary_of,
    wait_for,
)

import pbp

KILLS = int(os.environ.get("PBP_TEST_KILLS", "3"))
# A checkpoint after every step: most of the time is spent in writing, so most kills hit a write.
ALWAYS_WRITING = "output.checkpoint_minutes=1e-9"


def last_change(path):
    return path.stat().st_mtime_ns if path.exists() else None


def kill_and_finish(tmp_path, settings, checkpoints):
    """Returns the folder, which has the bits of an unbroken run."""
    chance, folder = random.Random(6), tmp_path / "out"
    settings = [f"time.end={2e-4 * (KILLS + 2)}", *settings]
    unbroken = pbp.run(small_jet(*settings), tmp_path / "unbroken").output
    _, _, *arguments = jet_arguments(folder, *settings, checkpoints)
    arguments = ["-m", "support.restless", *arguments, "--restart"]
    marker = tmp_path / "moving"
    torn_files = torn_moves = 0
    for kill in range(KILLS):
        before = last_change(folder / "checkpoint.hdf")
        ranks = (2, 1, 3, 2)[kill % 4]
        with launch.started(
            *arguments, ranks=ranks, cwd=paths.TESTS, env={"MOVE_MARKER": marker}
        ) as job:
            while last_change(folder / "checkpoint.hdf") == before:
                assert job.poll() is None, job.communicate()
                time.sleep(0.01)
            time.sleep(chance.uniform(0, 0.15))
            if kill % 4 == 2:
                wait_for(marker, job)
            launch.kill(job)
        torn_moves += marker.exists()
        marker.unlink(missing_ok=True)
        torn_files += any(folder.glob(".*.partial"))
    print(f"{KILLS} kills up to step {pbp.load(folder).step}")
    print(f"{torn_files} in the midst of a file, and {torn_moves} in the midst of a move")
    assert not (folder / "summary.json").exists()
    pbp.run(small_jet(*settings), folder, restart=True)
    assert_same_run(folder, unbroken)
    assert not list(folder.glob(".*"))
    return folder


@pytest.mark.exhaustive
def test_kills_at_random_moments_change_no_bit(tmp_path):
    # Steps enough for the job to outlast every kill.
    settings = [f"output.snapshots={5 * (KILLS + 2)}", "time.cfl=0.1"]
    folder = kill_and_finish(tmp_path, settings, ALWAYS_WRITING)
    assert not list(folder.glob("previous-*"))


@pytest.mark.exhaustive
@pytest.mark.parametrize("checkpoints", [ALWAYS_WRITING, "output.checkpoint_minutes=1e-3"])
def test_kills_of_a_light_run_change_no_bit(tmp_path, checkpoints):
    """With fewer checkpoints, most kills leave snapshots that are later than the last."""
    settings = [*LIGHT, f"output.snapshots={50 * (KILLS + 2)}", "time.cfl=0.02"]
    folder = kill_and_finish(tmp_path, settings, checkpoints)
    print(f"{len(list(folder.glob('previous-*')))} restarts went back past a snapshot")
    assert not (folder / "checkpoint.hdf").exists()


def test_usr1_to_the_launcher_stops_the_job_cleanly(tmp_path):
    with launch.started(*jet_arguments(tmp_path, "time.end=1000"), ranks=2) as job:
        wait_for(tmp_path / "snapshot_0000.hdf", job)
        job.send_signal(signal.SIGUSR1)
        done = launch.finish(job)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Stopped by SIGUSR1") == 1
    assert pbp.load(tmp_path / "checkpoint.hdf").step == summary_of(tmp_path)["steps"]


FAULTY_SCRIPT = """
import pbp
from mpi4py import MPI

def fail(live):
    if live.step == 3 and MPI.COMM_WORLD.rank > 0:
        raise KeyError("not on rank " + "zero")

pbp.run("sod", "out", callback=fail)
"""


def test_an_exception_on_some_ranks_ends_all_with_one_message(tmp_path):
    done = launch.run("-c", FAULTY_SCRIPT, ranks=3, cwd=tmp_path)
    assert done.returncode != 0
    assert done.stderr.count("not on rank zero") == 1
    assert summary_of(tmp_path / "out")["status"] == "failed"
    assert pbp.load(tmp_path / "out").average("density").max() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--set", "scheme.degre=3"], "did you mean 'degree'"), (["--restat"], "--restat")],
)
def test_bad_input_is_reported_once(tmp_path, arguments, message):
    done = launch.run("-m", "pbp", "sod", *arguments, ranks=3, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count(message) == 1
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())
