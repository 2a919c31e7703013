"""The random tubes and the part that runs them, with a mock in place of Athena++."""

import json
import math

import numpy as np
import pytest
from support import mock_athena, riemann

import pbp
from pbp.cli import main
from pbp.method.exact_riemann import Gas, solve
from pbp.studies.bench import tubes
from pbp.studies.bench.tubes import CELLS, Tube, bad_tubes, random_tubes, tube_error

CONTACT = Tube(1.4, Gas(1.4, 1.0, 1.0), Gas(0.7, 1.0, 1.0), diaphragm=0.25, end=0.25)
SOD = Tube(1.4, Gas(1.0, 0.0, 1.0), Gas(0.125, 0.0, 0.1), diaphragm=0.5, end=0.2)


def findings(folder, *arguments):
    assert main(["bench", "tubes", "--count=2", *arguments, f"--output={folder}"]) == 0
    return json.loads((folder / "tubes.json").read_text())


def test_a_seed_gives_the_same_tubes_whatever_the_count():
    assert random_tubes(3, 2) == random_tubes(3, 5)[:2] != random_tubes(4, 2)


def test_the_tubes_are_of_every_kind_and_hold_their_waves():
    kinds = set()
    for tube in random_tubes(0, 100):
        left, right = solve(tube.left, tube.right, tube.gamma)
        kinds.add((left.is_fan, right.is_fan))
        assert all(0.09 < tube.diaphragm + wave.head * tube.end < 0.91 for wave in (left, right))
        assert tube.diaphragm * CELLS == pytest.approx(round(tube.diaphragm * CELLS))
    assert len(kinds) == 4


@pytest.mark.parametrize(("variable", "scale"), [(0, 1.4), (1, 1), (2, 1)])
def test_the_error_is_the_worst_of_the_scaled_mean_errors(variable, scale):
    found = np.array([[1.4, 1.4, 0.7, 0.7], [1.0] * 4, [1.0] * 4]) + 1e-3
    found[variable] += [0.2, 0, 0.1, 0.1]
    assert tube_error(CONTACT, *found) == pytest.approx(0.101 / scale)
    found[variable, 0] = math.nan
    assert tube_error(CONTACT, *found) == math.inf


def test_the_solution_of_another_riemann_solver_has_no_error():
    x = (np.arange(2000) + 0.5) / 2000
    assert tube_error(SOD, *riemann.solution(SOD.left, SOD.right, (x - 0.5) / 0.2, 1.4)) < 3e-4


def test_a_tube_is_bad_if_it_fails_or_is_clearly_worse():
    ours = [0.009, 0.03, 0.03, math.inf, 0.09, 0.11, math.inf]
    theirs = [0.001, 0.02, 0.01, 9, math.inf, math.inf, math.inf]
    assert bad_tubes(ours, theirs) == [2, 3, 5, 6]


def test_alone_it_measures_what_a_run_gives(tmp_path, capsys):
    found = findings(tmp_path, "--seed=5", "--set=scheme.degree=1")
    tube = random_tubes(5, 2)[1]
    state = pbp.run(tube.case().replace({"scheme.degree": 1}), output=False, quiet=True).state
    error = tube_error(tube, *map(state.average, ("density", "velocity_x", "pressure")))
    assert found["pbp"]["errors"][1] == pytest.approx(error, rel=1e-4)
    assert found["pbp"]["worst"] == max(found["pbp"]["errors"])
    assert "Athena++" not in capsys.readouterr().out


def test_a_run_that_stalls_is_a_failure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tubes, "MOST_STEPS", 2)
    expected = {"median": None, "worst": None, "large": 2, "failures": 2, "errors": [None, None]}
    assert findings(tmp_path)["pbp"] == expected
    assert "The worst of the tubes above 5%" in capsys.readouterr().out


def test_beside_athena_it_finds_the_bad_tubes(tmp_path, monkeypatch, capsys):
    mock_athena.install(tmp_path, "shock_tube")
    density = np.repeat([1.4, 0.7], CELLS // 2)
    fields = {"rho": density, "press": np.full(CELLS, 1.02), "vel": np.ones(CELLS)}
    mock_athena.leave_block(tmp_path, CELLS, [np.linspace(0, 1, CELLS + 1)], **fields)
    errors = iter([0.03, 0.05])
    monkeypatch.setattr(tubes, "random_tubes", lambda seed, count: [CONTACT] * count)
    monkeypatch.setattr(tubes, "pbp_error", lambda tube, overrides: next(errors))
    found = findings(tmp_path / "out", f"--athena={tmp_path}")
    assert found["athena"]["errors"] == pytest.approx([0.02, 0.02], rel=1e-4)
    assert "1 bad, and the median error is 2.00 of Athena++'s" in capsys.readouterr().out
    assert found["bad"] == [1]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["tubes.json"]
    given = json.loads((tmp_path / "calls").read_text().splitlines()[0])["problem"]
    assert [float(given[key]) for key in ("xshock", "dl", "dr", "ur")] == [0.25, 1.4, 0.7, 1]


def test_an_athena_that_stalls_gives_no_ratio(tmp_path):
    mock_athena.install(tmp_path, "shock_tube", "stall")
    mock_athena.leave_block(tmp_path, CELLS, [np.zeros(1)])
    found = findings(tmp_path / "out", f"--athena={tmp_path}")
    assert (found["athena"]["failures"], found["median_ratio"]) == (2, None)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--seed=-1", "--seed"),
        ("--count 0", "--count"),
        ("--athena absent", "no program"),
        ("--set equation.gamma=1.3", "its own problems"),
        ("--set time.end=1", "its own time.start and time.end"),
        ("--set time.max_steps=3", "time.max_steps"),
        ("--set scheme.degre=3", "did you mean 'degree'"),
    ],
)
def test_bad_input_is_refused(tmp_path, capsys, arguments, cause):
    assert main(["bench", "tubes", *arguments.split(), f"--output={tmp_path / 'out'}"]) == 2
    assert cause in capsys.readouterr().err
