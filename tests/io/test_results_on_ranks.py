"""Results that last, and the naming of an equation's file, on several ranks."""

import pytest
from support import launch
from support.noisy_equation import RAN, edit, write_belt

SWEEP = """
import pbp
from mpi4py import MPI

case = pbp.Case.read("belt.toml")
results = []
for height in (1, 2):
    for steps in (1, 2):
        variant = case.replace({"initial.height": height, "time.max_steps": steps})
        results.append(pbp.run(variant, "out", restart=steps > 1, quiet=True))
seen = [(round(r.state.average("height").mean()), r.state.step) for r in results]
if (everywhere := MPI.COMM_WORLD.gather(seen)):
    print(everywhere)
"""


def test_every_rank_keeps_its_results_and_one_names_the_file(tmp_path):
    write_belt(tmp_path)
    done = launch.run("-m", "mpi4py", "-c", SWEEP, ranks=2, cwd=tmp_path)
    assert done.stdout.strip() == str([[(1, 1), (1, 2), (2, 1), (2, 2)]] * 2), done.stderr
    assert done.stderr.count("running the equation's file") == 1


@pytest.mark.exhaustive
def test_a_restart_on_ranks_names_the_edit_and_the_file_once_or_refuses_on_all(tmp_path):
    restart = ["-m", "pbp", write_belt(tmp_path), "--restart"]
    assert launch.run(*restart, cwd=tmp_path).returncode == 0
    edit(tmp_path / "belt.py")
    refused = launch.run(*restart, "--no-code", ranks=2, cwd=tmp_path)
    assert (refused.returncode, refused.stderr.count("--no-code forbids it")) == (2, 1)
    assert RAN not in refused.stderr
    done = launch.run(*restart, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    counts = [done.stderr.count(text) for text in ("has been edited", "pbp: running", RAN)]
    assert counts == [1, 1, 2]
