"""A small jet for tests of the driver, and ways to compare output folders."""

import csv
import json
import time

import h5py
import pytest

import pbp

SMALL_JET = ["mesh.cells=[21,13]", "output.snapshots=4", "output.probes={a=[0.02,0],b=[0.3,0.1]}"]
LIGHT = ["output.coefficients=last", "output.history_every=7"]


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    """In a module that imports this, runs skip the drawing, which takes longer than they do."""
    monkeypatch.setattr("pbp.plotting.final_picture", lambda state, picture: picture.touch())


def small_jet(*overrides):
    return pbp.Case.read("mach2000", [*SMALL_JET, *overrides])


def first_state(case):
    return pbp.run(case.replace({"time.max_steps": 0}), output=False, quiet=True).state


def jet_arguments(output, *overrides):
    """The arguments of `python` that run `small_jet`."""
    settings = [f"--set={text}" for text in (*SMALL_JET, *overrides)]
    return ["-m", "pbp", "mach2000", "--output", output, *settings]


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def datasets(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        arrays = [file[name] for name in names if isinstance(file[name], h5py.Dataset)]
        assert arrays
        return {a.name: (a.shape, a.attrs.get("checksum"), a[...].tobytes()) for a in arrays}


def assert_same_run(folder, reference):
    """Snapshots, tables and summary agree to the bit, but for times, ranks and one round-off."""
    names = sorted(path.name for path in reference.glob("snapshot_*"))
    assert sorted(path.name for path in folder.glob("snapshot_*")) == names
    for name in names:
        ours, theirs = pbp.load(folder / name), pbp.load(reference / name)
        assert (ours.time, ours.step) == (theirs.time, theirs.step)
        assert datasets(folder / name) == datasets(reference / name)
    for name in (
        "history.csv",
        *(p.name for p in reference.glob("probes.csv")),
        "snapshots.hdf.series",
    ):
        assert (folder / name).read_bytes() == (reference / name).read_bytes()
    ours, theirs = summary_of(folder), summary_of(reference)
    # Boundary fluxes are summed in another order on other ranks and after a restart.
    assert ours["conservation_error"] == pytest.approx(theirs["conservation_error"], abs=1e-14)
    of_the_job = ["wall_seconds", "loop_seconds", "ranks", "imbalance", "rebalances"]
    free = dict.fromkeys([*of_the_job, "conservation_error"])
    assert ours | free == theirs | free


def wait_for(path, process, timeout=200):
    deadline = time.monotonic() + timeout
    while not path.exists():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, f"{path} never appeared"
        time.sleep(0.002)


def refined_blast(**changes):
    """Off centre, and across a periodic side."""
    case = pbp.Case(
        name="blast",
        equation={"system": "euler"},
        mesh={"lower": [0, 0], "upper": [2, 1.5], "cells": [21, 14]},
        refinement={"levels": 2},
        time={"end": 0.1},
        initial={"density": 1, "velocity": [0, 0], "pressure": "1 + 99*((x-0.7)**2 + y**2 < 0.02)"},
        boundary={"x_lower": "wall", "x_upper": "wall", "default": "periodic"},
        output={"snapshots": 2, "fields": {"spin": "vorticity + x / dx", "mach": "mach"}},
    )
    return case.replace({key.replace("__", "."): value for key, value in changes.items()})
