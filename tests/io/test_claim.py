"""One run at a time in a folder, with no help from the locks of the operating system."""

import subprocess
import sys
from contextlib import contextmanager

import pytest
from support.runs import contents, no_picture  # noqa: F401

import pbp
from pbp.io.folder import CLAIM, claimed, require_claim

HOLDER = """
import pathlib, socket, sys
from pbp.io import folder
if sys.argv[2]:
    socket.gethostname = lambda: sys.argv[2]
folder.HEARTBEAT_SECONDS, folder.SILENCE_SECONDS = 0.05, float(sys.argv[3])
with folder.claimed(pathlib.Path(sys.argv[1])):
    print("claimed", flush=True)
    sys.stdin.read()
"""


@contextmanager
def holder(folder, node, monkeypatch, silence):
    monkeypatch.setattr("pbp.io.folder.HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr("pbp.io.folder.SILENCE_SECONDS", silence)
    command = [sys.executable, "-c", HOLDER, folder, node, str(silence)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline() == b"claimed\n"
        yield job


def test_a_live_run_on_another_node_keeps_its_folder(tmp_path, monkeypatch):
    with holder(tmp_path, "elsewhere", monkeypatch, silence=60.0):
        before = contents(tmp_path)
        with pytest.raises(pbp.InputError, match="another run is writing"):
            pbp.run("sod", tmp_path)
        assert contents(tmp_path) == before
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("node", ["", "elsewhere"])
def test_a_killed_run_does_not_block_its_folder(tmp_path, monkeypatch, node):
    with holder(tmp_path, node, monkeypatch, silence=0.3) as job:
        job.kill()
    said = []
    with claimed(tmp_path, said.append):
        require_claim(tmp_path)
    assert len(said) == bool(node), "on its own node, a dead process needs no waiting for"
    assert contents(tmp_path) == {}


def test_the_empty_claim_of_a_crashed_node_does_not_either(tmp_path, monkeypatch):
    monkeypatch.setattr("pbp.io.folder.HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr("pbp.io.folder.SILENCE_SECONDS", 0.3)
    (tmp_path / CLAIM).touch()
    with claimed(tmp_path):
        assert (tmp_path / CLAIM).read_bytes()


@pytest.mark.parametrize("setting", ["output.coefficients=all", "output.coefficients=last"])
@pytest.mark.parametrize("step", [0, 3])
def test_a_run_that_has_lost_its_claim_changes_nothing(tmp_path, setting, step):
    left = {}

    def take_over(block):
        if block.step == step:
            (tmp_path / CLAIM).unlink()
            (tmp_path / CLAIM).write_text("another run's")
            left.update(contents(tmp_path))

    with pytest.raises(pbp.RunError, match="has lost its claim"):
        pbp.run(pbp.Case.read("sod", [setting]), tmp_path, callback=take_over)
    assert contents(tmp_path) == left
