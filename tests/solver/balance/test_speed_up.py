"""What `pbp check` expects of many ranks, and how the memory bounds a block."""

import re

import pytest
from mpi4py import MPI

import pbp
from pbp.cli import main
from pbp.driver import resources
from pbp.parallel.partition import LARGEST_SHARE, FirstCuts
from pbp.solver.problem import Problem
from pbp.solver.storage.footprint import bytes_needed


def check(capsys, case, ranks, *overrides):
    """The speed-ups that it prints, and whether it warns."""
    assert main(["check", case, f"--ranks={ranks}", *(f"--set={text}" for text in overrides)]) == 0
    printed = capsys.readouterr()
    estimate = re.search(r"speed-up +about (.*); more than", printed.out)[1]
    return [float(n) for n in re.findall(r"[\d.]+", estimate)], "hardly" in printed.err


def test_larger_meshes_and_moving_cuts_scale_better(capsys):
    (jet, filled), warns = check(capsys, "mach2000", 64)
    (fixed, _), _ = check(capsys, "mach2000", 64, "mesh.balance=false")
    (fine, _), _ = check(capsys, "mach2000", 64, "mesh.cells=[1920,960]")
    assert fixed < 64 / 5 < jet < fine < filled < 64
    assert not warns


@pytest.mark.parametrize(("case", "ranks"), [("sod", 8), ("vortex", 256), ("mach2000", 8192)])
def test_too_many_ranks_are_warned_of(capsys, case, ranks):
    speed_ups, warns = check(capsys, case, ranks)
    assert warns
    assert max(speed_ups) < ranks / 5
    assert len(speed_ups) == (1 if case == "vortex" else 2)


@pytest.mark.parametrize(("room", "share"), [(3, 1.5), (1000, LARGEST_SHARE)])
def test_a_block_may_grow_only_as_far_as_a_move_fits_the_memory(monkeypatch, room, share):
    problem = Problem(pbp.Case.read("mach2000"))
    needed = bytes_needed(problem, problem.mesh.cells)
    monkeypatch.setattr(resources, "available_memory", lambda ranks: room * needed)
    cuts = FirstCuts.of(problem.case.mesh, 1)
    allowed = resources.require_memory(problem, cuts, MPI.COMM_SELF).most_batches
    assert allowed == pytest.approx(share * cuts.most_batches / LARGEST_SHARE, abs=1)


def test_too_little_memory_to_balance_is_told():
    cuts = FirstCuts.of(pbp.Case.read("mach2000").mesh, 8)
    share = cuts.most_batches // LARGEST_SHARE
    assert not cuts.is_cramped
    assert cuts._replace(most_batches=share).is_cramped
