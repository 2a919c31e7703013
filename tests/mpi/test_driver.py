"""The driver and the writer on several ranks."""

import resource
import signal

import numpy as np
import pytest
from mpi4py import MPI
from support.restless import moving_at_every_step
from support.runs import (
    LIGHT,
    assert_same_run,
    datasets,
    no_picture,  # noqa: F401
    small_jet,
    summary_of,
)
from support.solving import rarely

import pbp
from pbp.io import writer
from pbp.parallel.together import together

pytestmark = pytest.mark.mpi(min_size=4)
WORLD = MPI.COMM_WORLD


def run_on(ranks, case, folder, **options):
    """Run on the first ranks, while the others wait."""
    comm = WORLD.Split(0 if WORLD.rank < ranks else MPI.UNDEFINED)
    with together(WORLD):
        if comm:
            pbp.run(case, folder, comm, quiet=True, **options)
            comm.Free()


def short_jet(*overrides):
    """Of more than 14 steps."""
    return small_jet("time.end=0.0002", "time.cfl=0.15", *overrides)


@pytest.mark.parametrize("preset", ["sharp", rarely("paper")])
def test_output_and_callbacks_follow_the_moving_blocks(mpi_tmp_path, preset):
    case, regions = short_jet(f"scheme.preset={preset}", "time.max_steps=9"), set()

    def look(live):
        regions.add(str(live.region))
        assert live.average("density").shape == tuple(map(len, live.centers))

    run_on(1, case, mpi_tmp_path / "one")
    with moving_at_every_step():
        moved = pbp.run(case.replace({"mesh.balance": True}), mpi_tmp_path / "out", callback=look)
        assert (moved.summary["rebalances"], len(regions) > 3) == (8, True)
        assert 1 <= moved.summary["imbalance"] <= 4
        regions.clear()
        kept = pbp.run(case, mpi_tmp_path / "kept", callback=look)
        assert (kept.summary["rebalances"], len(regions)) == (0, 1)
        blind = pbp.run(case, mpi_tmp_path / "blind", callback=lambda live: live.time > 1)
        assert blind.summary["rebalances"] == 8

        def look_later(live):
            if live.step >= 4 and WORLD.rank == 2:
                look(live)

        assert pbp.run(case, mpi_tmp_path / "late", callback=look_later).summary["rebalances"] == 3
    if WORLD.rank == 0:
        assert_same_run(moved.output, mpi_tmp_path / "one")


@pytest.mark.parametrize("output", [[], LIGHT], ids=["full", "light"])
def test_a_restart_on_other_ranks_changes_no_bit(mpi_tmp_path, output):
    run_on(1, short_jet(*output), mpi_tmp_path / "unbroken")
    for ranks, steps in [(4, 5), (3, 11), (1, 14), (2, 10**6)]:
        case = short_jet(*output, f"time.max_steps={steps}")
        run_on(ranks, case, mpi_tmp_path / "out", restart=True)
    assert_same_run(mpi_tmp_path / "out", mpi_tmp_path / "unbroken")


def test_one_ranks_value_sets_a_light_snapshots_precision_for_all(mpi_tmp_path, monkeypatch):
    """Some slabs are empty."""
    monkeypatch.setattr("pbp.solver.storage.layout._SLAB_BYTES", 1)
    density = "initial.density=where(x > 2/3 and y > 1/52, 1e40, 5)"  # on faces of the cells
    case = short_jet(*LIGHT, density, "time.max_steps=0", "mesh.ranks=[2,2]")
    run_on(4, case, mpi_tmp_path)
    light, full = (pbp.load(mpi_tmp_path / n) for n in ("snapshot_0000.hdf", "checkpoint.hdf"))
    assert light.average("density")[-1, -1] == pytest.approx(1e40)
    assert np.array_equal(light.average("density"), full.average("density"))
    assert np.array_equal(light.average("pressure"), np.float32(full.average("pressure")))


def test_the_route_to_the_file_changes_no_dataset(mpi_tmp_path, monkeypatch):
    """With a parallel h5py this compares the mpio driver with MPI-IO. Some slabs are empty."""
    monkeypatch.setattr("pbp.solver.storage.layout._SLAB_BYTES", 1)
    case = short_jet("time.max_steps=8")
    run_on(4, case.replace({"mesh.ranks": [2, 2]}), mpi_tmp_path / "default")
    monkeypatch.setattr(writer, "open_route", writer.MpiIo)
    run_on(1, case, mpi_tmp_path / "mpi-io")
    ours, theirs = (datasets(mpi_tmp_path / n / "checkpoint.hdf") for n in ("default", "mpi-io"))
    assert len(ours) == 4
    assert ours == theirs
    monkeypatch.setattr(writer, "open_route", writer.OneWriter)
    run_on(4, case.replace({"mesh.ranks": [2, 2]}), mpi_tmp_path / "one writer")
    assert datasets(mpi_tmp_path / "one writer" / "checkpoint.hdf") == ours


def test_a_lone_writer_that_fails_leaves_no_rank_waiting():
    route = writer.OneWriter("/dev/full", {"values": 0}, WORLD)
    with pytest.raises(OSError, match="No space left"), together(WORLD):
        route.write("values", (2 * WORLD.size,), (2 * WORLD.rank,), np.ones(2))


def test_a_signal_to_one_rank_stops_all_at_one_step(mpi_tmp_path):
    blocks = {}

    def watch(live):
        blocks[live.step] = live.region, live.coefficients
        if live.step == 2 and WORLD.rank == 3:
            signal.raise_signal(signal.SIGUSR1)

    result = pbp.run(short_jet(), mpi_tmp_path, callback=watch, quiet=True)
    assert (result.summary["reason"], result.summary["steps"], max(blocks)) == ("SIGUSR1", 3, 3)
    region, coefficients = blocks[3]
    assert np.array_equal(result.state.read(region), coefficients)


def test_halves_of_a_job_run_cases_of_their_own(mpi_tmp_path):
    half = WORLD.rank % 2
    comm = WORLD.Split(half)
    case = short_jet(f"constants.ambient_density={half + 1}", "time.max_steps=3")
    result = pbp.run(case, mpi_tmp_path / str(half), comm, quiet=True)
    assert result.summary["ranks"] == comm.size
    assert result.state.average("density")[-1, -1] == pytest.approx(half + 1)
    comm.Free()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("mesh.cells=[3,1]", "use fewer ranks"),
        ("mesh.cells=[1000000,1000000]", r"need [\d.]+ [TP]B of memory on a node with 4 ranks"),
        ("initial.density=where(x+y > 1.2, -1, 1)", r"initial.* x = 0\.9.*y = 0\.2"),
        (
            "boundary.x_upper={kind='inflow', density='0.2-y', velocity=[0,0], pressure=1}",
            r"boundary.x_upper.* x = 1.*y = 0\.2",
        ),
    ],
)
def test_bad_input_is_raised_on_all_ranks(mpi_tmp_path, override, message):
    with pytest.raises(pbp.InputError, match=message):
        pbp.run(short_jet(override), mpi_tmp_path / "out", quiet=True)
    WORLD.Barrier()
    assert not (mpi_tmp_path / "out").exists()


def test_a_full_disk_or_a_bad_folder_is_raised_on_all_ranks(mpi_tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def run_out_of_room(live):  # as a quota does, which the free space does not show
        if live.time > 0.00006:
            resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))

    try:
        with pytest.raises(pbp.RunError, match=r"cannot write .*snapshot_0002.hdf: File too large"):
            pbp.run(short_jet(), mpi_tmp_path, callback=run_out_of_room, quiet=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert summary_of(mpi_tmp_path)["status"] == "failed"
    assert pbp.load(mpi_tmp_path).time == pytest.approx(0.00005)
    with pytest.raises(pbp.InputError, match="cannot write to the output folder"):
        pbp.run(short_jet(), mpi_tmp_path / "history.csv", quiet=True)
    assert pbp.run(short_jet(), mpi_tmp_path, restart=True, quiet=True).state.time == 0.0002


def test_all_ranks_raise_the_exception_of_the_lowest_that_failed():
    with pytest.raises(KeyError, match="rank 2"), together(WORLD):
        if WORLD.rank >= 2:
            raise KeyError(f"rank {WORLD.rank}")
