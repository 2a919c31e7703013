"""Under-resolved initial data get the same bits and warnings on any ranks and vector width."""

import pickle

import pytest
from support import launch, paths

from pbp.simd import WIDTH

SCRIPT = """
import pickle, sys
sys.path.insert(0, sys.argv[1])
from mpi4py import MPI
from support import solving
from support.projecting import projected

def table(x, y):
    if ((x > 0.995) & (y > 0.995)).any():  # on one rank only
        raise ValueError("outside the table")
    return 1.0 * (x + y < 0.5)

def outcome(u):
    case = solving.case(solving.BURGERS, [11, 5], {"u": u})
    result = projected(case, MPI.COMM_WORLD)
    return MPI.COMM_WORLD.gather((result.block.slices, result.coefficients, result.warnings))

outcomes = list(map(outcome, [
    "(hypot(x - 0.5, y - 0.4) < 0.3) * exp(x) + 1e6 * (hypot(x - 0.9, y - 0.1) < 1e-4)",
    "(x + y < 0.5) + where(x > 0.9 and y > 0.8, sin(1e9*x), 0)",
    table,
    "+".join(f"(hypot(x - {n * 0.37 % 1}, y - {n * 0.61 % 1}) < 0.03)" for n in range(12)),
    "+".join(f"sin({7 * n}*x + {40 - 5 * n}*y)" for n in range(9)),
]))
if MPI.COMM_WORLD.rank == 0:
    with open("outcomes.pickle", "wb") as file:
        pickle.dump(outcomes, file)
"""


@pytest.mark.exhaustive
def test_the_same_bits_and_warnings(tmp_path, monkeypatch):
    def outcomes(**options):
        done = launch.run("-c", SCRIPT, paths.TESTS, cwd=tmp_path, **options)
        assert done.returncode == 0, done.stderr
        return pickle.loads((tmp_path / "outcomes.pickle").read_bytes())

    alone = outcomes()
    assert [len(warnings) for ((_, _, warnings),) in alone] == [0, 1, 0, 0, 0]
    monkeypatch.setenv("PBP_SIMD_WIDTH", {4: "8", 8: "4"}[WIDTH])
    for ((_, whole, warnings),), blocks in zip(alone, outcomes(ranks=3), strict=True):
        for slices, values, theirs in blocks:
            assert values.tobytes() == whole[slices].tobytes()
            assert theirs == warnings
