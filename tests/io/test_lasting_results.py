"""A Result or a State shows its own run, whatever happens in its folder afterwards."""

import dataclasses
import os
import pickle
import resource
import shutil
import tempfile

import h5py
import numpy as np
import psutil
import pytest
from support import launch
from support.painted import paint
from support.runs import jet_arguments, no_picture, small_jet  # noqa: F401

import pbp
from pbp.io import saved_file
from pbp.io.folder import CHECKPOINT, results_in, set_aside

LEVEL = pbp.Case(
    equation={"system": "burgers"},
    mesh={"lower": 0, "upper": 1, "cells": 4},
    time={"end": 1},
    initial={"u": 0},
    boundary={"default": "periodic"},
)


def save_level(folder, level, name=CHECKPOINT):
    """All these files have one header, and differ in their values alone."""
    return paint(folder, LEVEL, lambda x: [level]).rename(folder / name)


def levels(states):
    return [round(state.average("u")[0]) for state in states]


def jet_until(steps):
    return small_jet(f"time.max_steps={steps}")


@pytest.fixture
def few_descriptors(monkeypatch, tmp_path_factory):
    """Returns the folder for temporary files."""
    monkeypatch.setattr(saved_file, "MOST_DESCRIPTORS", 2)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("temporary")))
    return tempfile.tempdir


@pytest.mark.parametrize("end", ["time.end=1e-6", "time.max_steps=1"])
def test_each_result_of_a_sweep_in_one_folder_has_its_own_state(tmp_path, end):
    results = [pbp.run(small_jet(end, f"initial.density={n}"), tmp_path) for n in (4, 5, 6)]
    stored = pickle.dumps(results)
    copies = [dataclasses.replace(result, signal=None) for result in results]
    for each in (results, pickle.loads(stored), copies):
        assert [r.state.average("density")[-1, -1] for r in each] == pytest.approx([4, 5, 6])
    folders = [result.state.path.parent for result in results]
    assert folders == [tmp_path / "previous-1", tmp_path / "previous-2", tmp_path]


def test_restarts_leave_the_earlier_results_as_they_were(tmp_path, few_descriptors):
    seen = {}

    def watch(live):
        seen[live.step] = live.coefficients

    results = [pbp.run(jet_until(n), tmp_path, restart=True, callback=watch) for n in range(1, 6)]
    for step, result in enumerate(pickle.loads(pickle.dumps(results)), start=1):
        assert np.array_equal(result.state.read(), seen[step])
    assert not list(tmp_path.glob("previous-*"))
    assert len(os.listdir(few_descriptors)) >= 3
    del results, result
    assert os.listdir(few_descriptors) == []


def test_a_restart_lets_go_of_the_checkpoint_that_it_began_with(tmp_path):
    def watch(live):
        held.extend(file for file in psutil.Process().open_files() if CHECKPOINT in file.path)

    held = []
    pbp.run(jet_until(1), tmp_path)
    pbp.run(jet_until(2), tmp_path, restart=True, callback=watch)
    assert [file for file in held if file.path.startswith(str(tmp_path))] == []


@pytest.mark.exhaustive
def test_another_process_may_restart_and_then_reuse_the_folder(tmp_path):
    result = pbp.run(jet_until(2), tmp_path)
    states = [result.state, pbp.load(tmp_path), pbp.load(tmp_path / "snapshot_0000.hdf")]
    expected = [state.read() for state in states]
    with h5py.File(tmp_path / CHECKPOINT, "r+", locking=True):
        pass  # which a reader's lock would prevent
    for arguments in (
        [*jet_arguments(tmp_path, "time.max_steps=3"), "--restart"],
        jet_arguments(tmp_path, "time.max_steps=2", "initial.density=7"),
    ):
        done = launch.run(*arguments)
        assert done.returncode == 0, done.stderr
        for state, coefficients in zip(states, expected, strict=True):
            assert np.array_equal(state.read(), coefficients)


def test_states_that_differ_only_in_their_values_are_told_apart(tmp_path):
    states = []
    for level in range(3):
        set_aside(tmp_path, results_in(tmp_path))
        states.append(pbp.load(save_level(tmp_path, level, "snapshot_0000.hdf")))
    assert levels(states) == [0, 1, 2]


def test_data_that_are_gone_are_not_taken_from_another_run(tmp_path):
    result = pbp.run(small_jet("time.end=1e-6"), tmp_path / "out")
    stored = pickle.dumps(pbp.load(save_level(tmp_path, 1)))
    shutil.rmtree(tmp_path / "out")
    pbp.run(small_jet("time.end=1e-6", "initial.density=7"), tmp_path / "out")
    save_level(tmp_path, 2)
    for state in (result.state, pickle.loads(stored)):
        with pytest.raises(pbp.InputError, match="removed or replaced since it was loaded"):
            state.read()


def test_a_run_whose_states_are_taken_away_still_returns(tmp_path, monkeypatch):
    def take_away(state, picture):
        set_aside(tmp_path, list(tmp_path.glob("*.hdf")))

    monkeypatch.setattr("pbp.plotting.final_picture", take_away)
    result = pbp.run(jet_until(1), tmp_path)
    save_level(tmp_path, 1)
    assert result.summary["steps"] == 1
    with pytest.raises(pbp.InputError, match="holds no snapshot"):
        result.state.read()


def test_a_state_outlives_a_link_that_is_pointed_elsewhere(tmp_path):
    link = tmp_path / "latest.hdf"
    link.symlink_to(save_level(tmp_path, 1, "first.hdf"))
    state = pbp.load(link)
    link.unlink()
    link.symlink_to(save_level(tmp_path, 2, "second.hdf"))
    assert levels([state]) == [1]


def test_a_checkpoint_that_is_no_longer_open_survives_its_restart(tmp_path, few_descriptors):
    results = [pbp.run(jet_until(1), tmp_path / str(number)) for number in range(4)]
    expected = pbp.load(results[0].output).read()
    for result in results:
        pbp.run(jet_until(2), result.output, restart=True)
    assert all(np.array_equal(result.state.read(), expected) for result in results)


def test_there_may_be_more_states_than_file_descriptors(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    allowed = psutil.Process().num_fds() + 60
    resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, limits[1]))
    try:
        states = [pbp.load(save_level(tmp_path, level)) for level in range(allowed + 1)]
        assert levels(states) == list(range(allowed + 1))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
