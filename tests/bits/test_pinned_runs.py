"""The tool that pins the bits. Comparing all runs is for the author of a refactoring."""

import json
from pathlib import Path

import pytest
from pinned_runs import RUNS
from support import launch

TOOL = Path(__file__).parent


def test_every_run_is_a_valid_case_and_has_digests():
    recorded = json.loads((TOOL / "digests.json").read_text())["runs"]
    assert list(recorded) == list(RUNS)
    assert all(run.case().time.max_steps for run in RUNS.values())


@pytest.mark.exhaustive
def test_a_check_names_the_run_and_the_part_that_differ(tmp_path):
    path = tmp_path / "digests.json"
    arguments = ["euler1d/sod", "euler1d/vacuum", "--digests", path]
    assert launch.run(TOOL, "record", *arguments).returncode == 0
    saved = json.loads(path.read_text())
    saved["runs"]["euler1d/vacuum"]["history"] = "another"
    path.write_text(json.dumps(saved))
    done = launch.run(TOOL, "check", *arguments)
    assert done.returncode == 1
    assert done.stdout.startswith("euler1d/sod: same\neuler1d/vacuum: DIFFERS in history\n")
