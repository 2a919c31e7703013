"""A study under mpirun finds what it finds on one rank."""

import json

import pytest
from support import launch

from pbp.cli import main

SMALL_JET = ["mach2000", "--set=mesh.cells=[26,14]", "--set=time.end=2e-4"]


def findings(arguments, file, folder):
    """From one rank and from three, and what the three printed."""
    assert main([*arguments, "--output", str(folder / "one")]) == 0
    done = launch.run("-m", "pbp", *arguments, "--output", folder / "three", ranks=3)
    assert done.returncode == 0, done.stderr
    one, three = (json.loads((folder / name / file).read_text()) for name in ("one", "three"))
    return one, three, done.stdout


@pytest.mark.exhaustive
def test_compare(tmp_path):
    arguments = ["compare", *SMALL_JET, "--set=output.snapshots=1"]
    arguments.append("--set=scheme.preset=paper")  # the sharp jet's step is bound by stability
    one, three, printed = findings(arguments, "comparison.json", tmp_path)
    assert printed.count("| jiang-liu") == 1
    for kind, run in three["decompositions"].items():
        alone = one["decompositions"][kind]
        assert (run["ranks"], run["steps"]) == (3, alone["steps"])
        assert run["difference"]["density"] == pytest.approx(alone["difference"]["density"])
    optimal, zhang_shu, jiang_liu = one["decompositions"].values()
    assert optimal["steps"] < zhang_shu["steps"] < jiang_liu["steps"]
    assert optimal["difference"]["density"]["linf"] == 0
    assert 0 < zhang_shu["difference"]["density"]["l1"] < 0.05 * 5  # of the ambient density


@pytest.mark.exhaustive
def test_converge(tmp_path):
    arguments = ["converge", *SMALL_JET, "--levels=2"]
    one, three, printed = findings(arguments, "convergence.json", tmp_path)
    assert printed.count("Error of density") == 1
    for name, norms in one["levels"][0]["errors"].items():
        assert norms["l1"] > 0
        assert three["levels"][0]["errors"][name] == pytest.approx(norms)


@pytest.mark.exhaustive
def test_bench(tmp_path):
    flow = ["--equations=advection", "--meshes=32x16", "--degrees=2"]
    options = [*flow, *SMALL_JET[1:], "--rounds=2", "--seconds=0.001", "--output", tmp_path]
    done = launch.run("-m", "pbp", "bench", "cost", "ranks", *options, ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("speed-up") == 1
    cost, ranks = (json.loads((tmp_path / f"{n}.json").read_text()) for n in ("cost", "ranks"))
    assert cost["machine"]["ranks"] == 2
    assert list(ranks["problems"]) == [*cost["flows"], "jet, 26 x 14"]
    assert [len(each["speed_up"]["samples"]) for each in ranks["problems"].values()] == [2, 2]
