"""The same bits on more ranks than tests/mpi has, and with either vector width."""

import pytest
from support import launch, on_ranks, schemes
from support.solving import gas

import pbp
from pbp.simd import WIDTH

MIXED_WIDTHS = """
import os, runpy
from mpi4py import MPI

os.environ["PBP_SIMD_WIDTH"] = "48"[MPI.COMM_WORLD.rank]
runpy.run_module("pbp", run_name="__main__")
"""


def short_jet(preset):
    changes = {"mesh.cells": [35, 19], "mesh.upper": [0.1, 0.25], "scheme.preset": preset}
    return pbp.Case.read("mach2000").replace(changes)


@pytest.mark.exhaustive
@pytest.mark.parametrize("preset", ["sharp", "paper"])
def test_the_jet_on_2_3_4_and_6_ranks(tmp_path, preset):
    jet = short_jet(preset)
    alone = on_ranks.outcome(jet, 12)
    assert all(record.troubled_cells for record in alone.records[1:])
    assert any(record.scaled_cells for record in alone.records)
    across = jet.replace({"mesh.ranks": [3, 1]})
    rounds = [[(jet, 12, 6)], [(jet, 12, 2), (jet, 12, 4)], [(jet, 12, 3), (across, 12, 3)]]
    outcomes = on_ranks.launched(rounds, tmp_path)
    assert len(outcomes) == 5
    for outcome in outcomes:
        outcome.assert_same_bits(alone)


@pytest.mark.exhaustive
@pytest.mark.parametrize("preset", ["sharp", "paper"])
def test_the_other_vector_width_gives_the_same_bits(tmp_path, monkeypatch, preset):
    monkeypatch.setenv("PBP_SIMD_WIDTH", {4: "8", 8: "4"}[WIDTH])
    (outcome,) = on_ranks.launched([[(short_jet(preset), 40, 2)]], tmp_path)
    outcome.assert_same_bits(on_ranks.outcome(short_jet(preset), 40))


def test_ranks_of_different_vector_widths_are_refused_with_the_cure(tmp_path):
    done = launch.run("-c", MIXED_WIDTHS, "sod", ranks=2, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("set PBP_SIMD_WIDTH=4") == 1


@pytest.mark.exhaustive
def test_a_3d_blast_stays_positive_and_conserves_on_1_and_8_ranks(tmp_path):
    scheme, steps = schemes.SHARP_3D, 20
    pressure = "where((x - 0.45)^2 + (y - 0.5)^2 + (z - 0.55)^2 < 0.05, 1e5, 1e-3)"
    blast = scheme.case([11, 9, 7], gas(1, [0, 0, 0], pressure), boundary="wall")
    alone = on_ranks.outcome(blast, steps)
    first, *_, last = alone.records
    assert min(min(record.minimum.values()) for record in alone.records) > 0
    assert last.troubled_cells
    for name in ("density", "energy"):
        assert last.totals[name] == pytest.approx(first.totals[name], rel=1e-14)
    cubes = blast.replace({"mesh.ranks": [2, 2, 2]})
    (outcome,) = on_ranks.launched([[(cubes, steps, 8)]], tmp_path)
    outcome.assert_same_bits(alone)


@pytest.mark.exhaustive
def test_the_full_size_jet_on_16_ranks(tmp_path):
    """tests/solver/balance has it on 64 simulated ones."""
    jet = pbp.Case.read("mach2000")
    alone = on_ranks.outcome(jet, 4)
    (outcome,) = on_ranks.launched([[(jet, 4, 16)]], tmp_path)
    outcome.assert_same_bits(alone)
