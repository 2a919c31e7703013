"""The benchmark's structure and its counts. Nothing here asserts a time."""

import json
from unittest import mock

import numpy as np
import pytest

from pbp.cli import main
from pbp.simd import WIDTH
from pbp.simd.control import loop, when
from pbp.simd.counting import count_flops
from pbp.simd.routine import routine
from pbp.simd.static import Static
from pbp.studies.bench import cost, dependence, features, timing
from pbp.studies.bench.flows import Flow
from pbp.studies.bench.simulated import Cluster, Network
from pbp.studies.bench.timing import started

MESHES = [(32,), (32, 16), (16, 12, 12)]
BRIEFLY = ["--rounds=3", "--seconds=0.001"]
SMALL_JET = ["--set=mesh.cells=[64,16]", "--set=time.end=2e-4"]


def findings(part, folder, *arguments):
    assert main(["bench", part, *BRIEFLY, *arguments, f"--output={folder}"]) == 0
    return json.loads((folder / f"{part}.json").read_text())


def test_rounds_take_turns_and_ratios_pair_up():
    calls = []
    jobs = {name: lambda name=name: calls.append(name) or len(calls) for name in "ab"}
    samples = timing.interleave(jobs, rounds=3)
    assert "".join(calls) == "abbaab"
    assert samples == {"a": [1, 4, 5], "b": [2, 3, 6]}
    assert timing.format_spread(timing.ratio(samples["b"], samples["a"])) == "1.20 (0.75 to 2.00)"


def sample_routine(values):
    a, b = values.read(0, 2)
    _unused = a / b
    values[2] = (a + b) / (a + b)  # one sum and one quotient
    values[0] = np.exp(a)  # counts nothing
    with when((a > 0).any()):
        for _ in loop(5):
            values[2] = values[2] * a + b  # one fused multiply-add


@pytest.mark.parametrize(("a", "flops", "result"), [(-1.0, 2, 1.0), (1.0, 12, 16.0)])
def test_flops_are_counted_as_they_run(a, flops, result, tmp_path, monkeypatch):
    monkeypatch.setenv("PBP_CACHE_DIR", str(tmp_path))
    cell = Static("sample", chains=routine("sample", sample_routine))
    for _ in ("compiled", "loaded from the cache"):
        values = np.repeat([a, 3.0, 0.0], WIDTH)
        assert count_flops(cost.run_chains, cell, values)[1] == flops * WIDTH
        assert values[-1] == result


def test_simulated_ranks_pass_data_on_and_count_the_network():
    cluster = Cluster(4, Network(latency=1000, bandwidth=0.8, overhead=1))

    def pass_on(rank):
        sent, received = np.full((2, 10), 1.0 + rank.rank)
        requests = [
            rank.Recv_init(received, (rank.rank - 1) % 4, 0),
            rank.Send_init(sent, (rank.rank + 1) % 4, 0),
        ]
        requests[0].Startall(requests)
        requests[0].Waitall(requests)
        return received[0], rank.allreduce(rank.rank)

    with cluster.recording():
        assert cluster.run(pass_on) == [(4, 6), (1, 6), (2, 6), (3, 6)]
    rank = cluster.ranks[2]
    assert rank.replaying(lambda: pass_on(rank)) == (2, 6)
    # Two messages of 80 bytes, and a tree of two levels.
    assert rank.in_network == pytest.approx((1000 + 2 + 100) + 2 * (1000 + 1), abs=0.5)
    with pytest.raises(RuntimeError, match="never comes"):
        cluster.run(lambda rank: rank.rank and rank.allgather(0))


@pytest.mark.exhaustive
def test_cost(tmp_path, capsys):
    found = findings("cost", tmp_path, "--equations=advection", "--meshes=32x16", "--degrees=2")
    (flow,) = found["flows"].values()
    per_cell, per_unknown = (flow[f"ns_per_{x}_stage"]["samples"] for x in ("cell", "unknown"))
    assert per_cell == pytest.approx([6 * ns for ns in per_unknown])
    shares = [share["samples"] for share in flow["percent_of_time"].values()]
    assert np.sum(shares, axis=0) == pytest.approx([100] * 3)
    # SSPRK3 passes over 2, 3 and 3 registers, of 6 doubles per cell.
    assert flow["bytes_moved_per_cell_stage"] == pytest.approx(8 / 3 * 48)
    assert flow["bytes"] > 2 * 48 * 32 * 16
    # Dense matrices would take 2·6 flops for each of 9 + 18 + 12 + 12 + 14 values.
    assert 100 < flow["flops_per_cell_stage"] < 780
    assert "| advection P2, 32 x 16 |" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_sizes(tmp_path):
    found = findings("sizes", tmp_path, "--equations=advection", "--meshes=32x16")
    assert [size["cells"] for size in found["sizes"]] == [[32, 16], [4, 2], [101, 51]]
    assert found["sizes"][0]["step_time_ratio"]["samples"] == [1, 1, 1]


@pytest.mark.exhaustive
def test_the_jet_runs_once_for_its_cost(tmp_path, capsys):
    for _ in range(2):
        times = findings("jet", tmp_path, *SMALL_JET)["times"]
    assert list(times) == ["2.5e-05", "7.5e-05", "0.000125", "0.000175", "all"]
    assert "jet: already finished" in capsys.readouterr().out


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "change",
    ["scheme.preset=paper", "mesh.ranks=[2,2]", "mesh.balance=true", "refinement.levels=1"],
)
def test_the_model_repeats_steps_exactly(tmp_path, change):
    """It fails if a timed step ends differently on the simulated ranks and on one."""
    found = findings("model", tmp_path, *SMALL_JET, f"--set={change}", "--ranks=4")
    assert [each["ranks"] for each in found["predictions"]] == [1, 4]


def test_the_model(tmp_path):
    network = ["--latency=1e9", "--bandwidth=1e9", "--set=mesh.balance=false"]
    found = findings("model", tmp_path, *SMALL_JET, *network, "--ranks", "2", "4096")
    assert 0 < found["share_of_cells"]["troubled"] < found["share_of_cells"]["awake"] < 1
    by_ranks = {each["ranks"]: each for each in found["predictions"]}
    assert list(by_ranks) == [1, 2]
    assert (by_ranks[1]["speed_up"], by_ranks[1]["network_seconds"]) == (1, 0)
    # In twelve stages there are twelve exchanges and two reductions. The first step adds one.
    assert 13.99 / 12 < by_ranks[2]["network_seconds"] / 1000 < 15 / 12


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("cots", "cost"),
        ("ranks", "mpirun"),
        ("pyfr --equations mhd", "Euler's equations only"),
        ("--meshes 480,240", "not a mesh"),
        ("--meshes 0x4", "not a mesh"),
        ("--degrees 9", "degree"),
        ("--rounds 0", "--rounds"),
        ("--seconds nan", "--seconds"),
        ("--pyfr ./absent", "no program ./absent"),
        ("sizes --equations advection --degrees 2 --meshes 9000000x9000000", "memory"),
        ("jet --set time.max_steps=3", "time.end"),
    ],
)
def test_bad_input_is_refused(arguments, cause, tmp_path, capsys):
    assert main(["bench", *arguments.split(), f"--output={tmp_path / 'out'}"]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.exhaustive
def test_each_vector_function_is_timed_beside_the_c_library(tmp_path):
    found = findings("functions", tmp_path)
    for name in ("exp", "log", "pow", "sin", "cos"):
        assert len(found[name]["speed_ratio"]["samples"]) == 3


@pytest.mark.exhaustive
def test_a_feature_is_timed_beside_its_alternative(tmp_path):
    pairs = list(features._pairs((9, 9)))
    assert all(own != other for _, own, other in pairs)
    with mock.patch.object(features, "_pairs", return_value=pairs[:1]):
        found = findings("features", tmp_path, "--rounds=1")
    assert len(found["isothermal"]["samples"]) == len(found["long steps"]["samples"]) == 1
    assert found["long steps"]["stiffness"] == pytest.approx(100, rel=0.05)


@pytest.mark.exhaustive
def test_the_growth_of_each_input_is_measured_at_ten_times_its_size(tmp_path):
    small = {name: (cases, 1) for name, (cases, _) in dependence.INPUTS.items()}
    with mock.patch.dict(dependence.INPUTS, small):
        assert main(["bench", "growth", "--rounds", "1", "--output", str(tmp_path)]) == 0
    found = json.loads((tmp_path / "growth.json").read_text())["inputs"]
    assert list(found) == list(small)
    for entry in found.values():
        first, second = (seconds["median"] for seconds in entry["seconds"])
        assert entry["sizes"] == [1, 10]
        assert entry["ratio"]["median"] == pytest.approx(second / first)


@pytest.mark.parametrize("cells", MESHES)
def test_the_flow_has_a_varying_field_without_divergence(cells):
    dim, initial = len(cells), Flow("mhd", cells, 2).case().initial
    x = np.random.default_rng(0).uniform(-1, 1, (dim, 20))
    shifts = 1e-5 * np.eye(dim)[..., None]
    slopes = [np.subtract(initial(x + h)[5:], initial(x - h)[5:]) / 2e-5 for h in shifts]
    assert np.abs(sum(slopes[d][d] for d in range(dim))).max() < 1e-9
    assert all(np.abs(slope).max() > 0.3 for slope in slopes)


@pytest.mark.exhaustive
@pytest.mark.parametrize("cells", MESHES)
def test_the_flow_stays_exact_and_untroubled(cells):
    solver = started(Flow("mhd", cells, 2).case())
    while solver.time < 0.5:
        record = solver.advance(0.5)
        assert (record.troubled_cells, record.scaled_cells) == (0, 0)
    assert solver.subdomain.work.activity.levels.all()  # no batch sleeps
    assert solver.errors()["magnetic_field"]["linf"] < 0.01


@pytest.mark.exhaustive
def test_cost_compares_the_equations_round_by_round(tmp_path, capsys):
    given = "--equations euler mhd --meshes 32x16 --degrees 2"
    euler, mhd = findings("cost", tmp_path, *given.split())["flows"].values()
    expected = np.divide(*(flow["ns_per_cell_stage"]["samples"] for flow in (mhd, euler)))
    assert mhd["cost_ratio"]["samples"] == pytest.approx(expected)
    assert mhd["bytes_moved_per_cell_stage"] == 2 * euler["bytes_moved_per_cell_stage"]
    assert "over that of euler" in capsys.readouterr().out
