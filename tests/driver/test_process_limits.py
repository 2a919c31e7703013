"""A run keeps to the limits of its process, and leaves the process's folder alone."""

import os

import pytest
from support import launch
from support.runs import no_picture  # noqa: F401

import pbp


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_mesh_beyond_a_ulimit_is_refused(flag, tmp_path):
    run = launch.command("-m", "pbp", "mach2000", "--set=mesh.cells=[3000,1500]")
    limited = ["bash", "-c", f'ulimit {flag} 2000000 && exec "$@"', "bash", *run]
    with launch.spawned(limited, cwd=tmp_path) as job:
        done = launch.finish(job)
    assert done.returncode == 2
    assert f"`ulimit {flag}` leaves" in done.stderr


@pytest.mark.parametrize("name", ["plain", "12:30", "long" * 60])
def test_a_run_never_changes_the_working_folder(tmp_path, monkeypatch, name):
    monkeypatch.setattr(os, "chdir", lambda _: pytest.fail("other threads would see this"))
    result = pbp.run(pbp.Case.read("sod", ["time.max_steps=1"]), tmp_path / name)
    assert pbp.load(result.output, time=0).average("density")[[0, -1]].tolist() == [1, 0.125]
