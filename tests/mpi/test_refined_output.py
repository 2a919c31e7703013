"""Refined snapshots from several ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from support.refined_files import Solution, random_tree
from support.runs import assert_same_run, datasets, no_picture, refined_blast  # noqa: F401
from test_driver import run_on

import pbp
from pbp.driver import resources
from pbp.io import writer
from pbp.simd import WIDTH
from pbp.solver.problem import Problem
from pbp.solver.storage.footprint import refined_batch_bytes

pytestmark = pytest.mark.mpi(min_size=4)
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("route", [writer.open_route, writer.MpiIo, writer.OneWriter])
@pytest.mark.parametrize("cells", [(1,), (11, 5)])
def test_scattered_leaves_make_the_same_file_by_any_route(mpi_tmp_path, monkeypatch, route, cells):
    """Some slabs are empty, and on the smallest mesh some ranks have no leaf."""
    solution = Solution(random_tree(cells, 1)).randomize()
    solution.solid[1::3] = True
    derived = {"copy": solution.series[:, 0, 0]}
    for is_light in (False, True):
        alone = solution.write(mpi_tmp_path / f"{WORLD.rank}.hdf", is_light, derived)
        with monkeypatch.context() as patch:
            patch.setattr(writer, "open_route", route)
            patch.setattr("pbp.io.leaf_slabs.SLAB_BYTES", 2000)
            shared = solution.write(mpi_tmp_path / f"{is_light}.hdf", is_light, derived, comm=WORLD)
        assert datasets(shared) == datasets(alone)


def test_a_refined_run_has_the_same_files_across_restarts_on_other_ranks(mpi_tmp_path):
    run_on(1, refined_blast(), mpi_tmp_path / "one")
    for ranks, steps in ((4, 5), (3, 27), (2, 52), (4, None)):
        run_on(ranks, refined_blast(time__max_steps=steps), mpi_tmp_path / "many", restart=True)
    assert_same_run(mpi_tmp_path / "many", mpi_tmp_path / "one")


def test_probes_integrals_and_callbacks_are_the_same_on_any_ranks(mpi_tmp_path):
    output = {"output__probes": {"a": [0.93, 0.11]}, "output__integrals": {"b": "vorticity^2"}}
    case, parts = refined_blast(time__end=0.03, **output), []

    def callback(live):
        if live.time == case.time.end:
            parts.append((live.region, live.average("spin")))

    run_on(1, case, mpi_tmp_path / "one")
    run_on(4, case, mpi_tmp_path / "many", callback=callback)
    assert_same_run(mpi_tmp_path / "many", mpi_tmp_path / "one")
    whole = np.full(case.mesh.cells, np.nan)
    for region, values in WORLD.allgather(*parts):
        whole[region] = values
    assert np.array_equal(whole, pbp.load(mpi_tmp_path / "one").average("spin"))


def test_all_ranks_stop_if_one_has_no_room_for_the_next_mesh(mpi_tmp_path, monkeypatch):
    case = refined_blast()
    run_on(1, case, mpi_tmp_path / "one")
    first, *_, last = pbp.states(mpi_tmp_path / "one")
    share = (first.header.leaf_count + last.header.leaf_count) // (2 * WORLD.size)
    with monkeypatch.context() as patch:
        limits = {"-v": share * refined_batch_bytes(Problem(case)) // WIDTH}
        patch.setattr(resources, "_room_under_ulimits", lambda: limits if WORLD.rank == 2 else {})
        patch.setattr(resources, "available_memory", lambda ranks: 10**10)
        summary = pbp.run(case, mpi_tmp_path / "many", WORLD, quiet=True).summary
    assert summary["reason"] == "memory" and "`ulimit` leaves" in summary["warnings"][-1]
    run_on(3, case, mpi_tmp_path / "many", restart=True)
    assert_same_run(mpi_tmp_path / "many", mpi_tmp_path / "one")
