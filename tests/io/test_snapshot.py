"""The file format and pbp.load, on states made by hand."""

import itertools
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import launch

import pbp
from pbp.equations import Euler
from pbp.io.datasets import Slab
from pbp.io.snapshot import Header, VariableNames, partial_checksum
from pbp.io.writer import write_snapshot
from pbp.mesh.cells import Mesh
from pbp.method.basis import modes


def write_linear_gas(path, cells, system="euler", step=7):
    """Density 2 + x + 2y + 3z, velocity (1, 2, 3) and pressure 5 on the unit cube."""
    dim = len(cells)
    mesh, equation = Mesh((0.0,) * dim, (1.0,) * dim, cells), Euler(dim, gamma=1.5)
    slopes = np.arange(1.0, dim + 1)
    density = np.zeros((*cells, len(modes(2, dim))))
    density[..., 0] = 2 + np.stack(np.meshgrid(*mesh.centers(), indexing="ij"), axis=-1) @ slopes
    density[..., 1 : dim + 1] = slopes * mesh.spacing / 2
    coefficients = np.stack([f * density for f in (1, *slopes, slopes @ slopes / 2)], axis=-2)
    coefficients[..., -1, 0] += 5 / (1.5 - 1)
    case = f'[equation]\nsystem = "{system}"\ngamma = 1.5\n'
    header = Header(0.25, step, case, mesh, 2, VariableNames.of(equation), {"density": (2.0, 8.0)})
    slab = Slab(tuple(slice(0, n) for n in cells), coefficients, np.zeros(cells, dtype=bool))
    write_snapshot(path, header, equation, [slab], MPI.COMM_SELF)
    return coefficients


@pytest.mark.parametrize("cells", [(5,), (5, 4), (5, 1), (5, 4, 3)])
def test_a_state_reads_back_with_its_axes_in_order(tmp_path, cells):
    written = write_linear_gas(tmp_path / "snapshot_0000.hdf", cells)
    state, slopes = pbp.load(tmp_path), np.arange(1.0, len(cells) + 1)
    assert (state.time, state.step, state.bounds) == (0.25, 7, {"density": (2.0, 8.0)})
    assert np.array_equal(state.coefficients, written)
    assert np.array_equal(state.read((slice(1, 4, 2),)), written[1:4:2])
    centers = np.stack(np.meshgrid(*state.centers, indexing="ij"), axis=-1)
    assert state.average("density") == pytest.approx(2 + centers @ slopes)
    assert state.average("momentum_x") == pytest.approx(2 + centers @ slopes)
    assert state.average("velocity") == pytest.approx(np.broadcast_to(slopes, centers.shape))
    assert state.average("pressure") == pytest.approx(np.full(cells, 5.0))

    corners = list(itertools.product([0, 1], repeat=len(cells)))
    points = np.vstack([np.random.default_rng(1).random((50, len(cells))), corners])
    assert state.evaluate("density", points) == pytest.approx(2 + points @ slopes)
    assert state.evaluate("pressure", points) == pytest.approx(np.full(len(points), 5.0))
    assert state.evaluate("velocity", points) == pytest.approx(np.tile(slopes, (len(points), 1)))


def test_mistakes_in_reading_name_their_cause(tmp_path):
    with pytest.raises(pbp.InputError, match="holds no snapshot"):
        pbp.load(tmp_path)
    with pytest.raises(pbp.InputError, match="No such file"):
        pbp.load(tmp_path / "absent.hdf")
    write_linear_gas(tmp_path / "snapshot_0000.hdf", (5, 4))
    state = pbp.load(tmp_path)
    with pytest.raises(pbp.InputError, match="no field 'rho'; it has density"):
        state.average("rho")
    with pytest.raises(pbp.InputError, match="outside the domain"):
        state.evaluate("density", [[0.5, 1.01]])
    with pytest.raises(pbp.InputError, match=r"shape \(n, 2\)"):
        state.evaluate("density", [[0.5, 0.5, 0.5]])
    write_linear_gas(tmp_path / "snapshot_0000.hdf", (5, 4), step=8)
    with pytest.raises(pbp.InputError, match="replaced since it was loaded"):
        state.read()


def test_a_state_opens_without_the_file_of_its_equation(tmp_path):
    write_linear_gas(tmp_path / "checkpoint.hdf", (5, 4), system="gone.py:Gas")
    state = pbp.load(tmp_path)
    assert state.average("pressure") == pytest.approx(np.full((5, 4), 5.0))
    assert state.evaluate("density", [[0.5, 0.25]]) == pytest.approx([3.0])
    with pytest.raises(pbp.InputError, match=r"not at hand.*gone\.py"):
        state.evaluate("pressure", [[0.5, 0.25]])


def test_loading_starts_neither_mpi_nor_numba_nor_the_users_file(tmp_path):
    (tmp_path / "gas.py").write_text("raise SystemExit('the file was run')")
    write_linear_gas(tmp_path / "checkpoint.hdf", (5, 4), system="gas.py:Gas")
    script = (
        "import sys, h5py; before = set(sys.modules); import pbp;"
        "pbp.load('.').average('pressure'); print(*set(sys.modules) - before)"
    )
    done = launch.run("-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert not {"mpi4py.MPI", "numba"} & set(done.stdout.split())


def test_a_folder_gives_its_latest_state_that_opens(tmp_path):
    for name, step in {"snapshot_9999": 1, "checkpoint": 2, "snapshot_10000": 3}.items():
        write_linear_gas(tmp_path / f"{name}.hdf", (5,), step=step)
    assert pbp.load(tmp_path).step == 3
    (tmp_path / "snapshot_10000.hdf").write_bytes(b"cut short")
    with pytest.warns(UserWarning, match="snapshot_10000.hdf is damaged"):
        assert pbp.load(tmp_path).step == 2


def test_a_changed_value_or_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "checkpoint.hdf"
    write_linear_gas(path, (5, 4))
    with h5py.File(path, "r+") as file:
        file["pbp/coefficients"][2, 2, 0, 5] = 5e-324
    with pytest.raises(pbp.InputError, match="fails its checksum"):
        pbp.load(path).read()
    with h5py.File(path, "r+") as file:
        file["pbp"].attrs["format_version"] = 5
    with pytest.raises(pbp.InputError, match="format version 5"):
        pbp.load(tmp_path)


@given(st.integers(0, 6), st.integers(0, 5), st.integers(0, 2**32))
def test_the_checksum_ignores_the_cuts_but_not_the_order(row, column, seed):
    values = np.random.default_rng(seed).random((6, 5, 3))
    whole = partial_checksum(values, (), values.shape)
    rows, columns = (slice(0, row), slice(row, 6)), (slice(0, column), slice(column, 5))
    shares = [
        partial_checksum(values[a, b], (a.start, b.start), values.shape)
        for a, b in itertools.product(rows, columns)
    ]
    assert sum(shares) % 2**64 == whole
    assert partial_checksum(values[::-1], (), values.shape) != whole
    assert partial_checksum(-values, (), values.shape) != whole


def test_under_open_mpi_a_write_that_only_claims_success_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(MPI, "get_vendor", lambda: ("Open MPI", (4, 1, 0)))
    written = write_linear_gas(tmp_path / "checkpoint.hdf", (5, 4))
    silent = SimpleNamespace(write=lambda *_: None, close=lambda: None)
    monkeypatch.setattr("pbp.io.writer.open_route", lambda *_: silent)
    with pytest.raises(pbp.RunError, match="only part of the data was stored"):
        write_linear_gas(tmp_path / "checkpoint.hdf", (5, 4), step=8)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.hdf"]
    assert np.array_equal(pbp.load(tmp_path).coefficients, written)
