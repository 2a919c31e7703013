"""Snapshots in a folder that other nodes and other programs use too."""

import os

import h5py
import pytest
from support.runs import no_picture  # noqa: F401

import pbp
from pbp.io import writer
from pbp.io.folder import partial_path


def tube(steps):
    return pbp.Case.read("sod", [f"time.max_steps={steps}", "output.checkpoint_minutes=1e-9"])


def test_a_node_that_remembers_names_writes_to_the_new_checkpoint(tmp_path, monkeypatch):
    """As an NFS client may, this takes a name for the file that it led to the first time."""
    open_route, remembered = writer.open_route, tmp_path / "remembered"
    remembered.mkdir()

    def open_as_remembered(name, offsets, comm):
        if not (known := remembered / os.path.basename(name)).exists():
            os.link(name, known)
        return open_route(str(known), offsets, comm)

    expected = pbp.run(tube(3), tmp_path / "local").state.read()
    monkeypatch.setattr(writer, "open_route", open_as_remembered)
    assert (pbp.run(tube(3), tmp_path / "out").state.read() == expected).all()


def test_a_run_removes_the_partial_files_of_a_killed_one_and_no_others(tmp_path):
    for name in ("checkpoint.hdf", "snapshot_0007.hdf", "mine.hdf"):
        (tmp_path / f".{name}.partial").touch()
        partial_path(tmp_path / name).touch()
    mine = set(tmp_path.glob(".mine*"))
    pbp.run(tube(1), tmp_path)
    assert set(tmp_path.glob(".*")) == mine


@pytest.mark.parametrize("locking", [None, False])
def test_a_snapshot_that_the_user_has_open_can_be_loaded(tmp_path, locking):
    pbp.run(tube(1), tmp_path)
    with h5py.File(tmp_path / "snapshot_0000.hdf", locking=locking):
        assert pbp.load(tmp_path / "snapshot_0000.hdf").average("density").max() == pytest.approx(1)
