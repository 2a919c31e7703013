"""Any formula and any case end in a result or a short InputError, after bounded work."""

import re
import sys
from random import Random

import numpy as np
import pytest
from support import fuzzing

from pbp import Case, InputError
from pbp.inputs.formula import Scope, read_constants

pytestmark = pytest.mark.filterwarnings("error")

LONGEST_MESSAGE = 900
POINTS = np.array([-1.0, 0.0, 0.5])
SEEDS = [
    pytest.param(range(400), id="quick"),
    pytest.param(range(400, 3000), id="long", marks=pytest.mark.exhaustive),
]
CASES = {
    "edited": lambda random: (fuzzing.edited_case(random), []),
    "damaged": lambda random: (fuzzing.damaged_case(random), []),
    "overridden": fuzzing.overridden_case,
}


def assert_readable(message):
    without_paths = re.sub(r"/\S+\.(py|toml)", "", message)  # which are given in full
    assert 0 < len(without_paths) < LONGEST_MESSAGE
    assert message.isprintable(), message


def is_a_formula(text):
    scope = Scope(read_constants({"a": "2 * x", "lambda": 3})).with_variables("x", "y", "t")
    try:
        result = np.asarray(scope.formula(text)({"x": POINTS, "y": POINTS, "t": 0.0}))
    except InputError as error:
        assert_readable(str(error))
        return False
    assert result.dtype == float
    assert result.shape in ((), POINTS.shape)
    return True


def is_a_case(path, content, overrides):
    path.write_bytes(content)
    try:
        case = Case.read(path, overrides)
    except InputError as error:
        assert_readable(str(error))
        return False
    assert Case.from_toml(case.to_toml().encode().decode()) == case
    return True


def share_accepted(attempt, seeds):
    accepted = 0
    for seed in seeds:
        try:
            accepted += attempt(Random(seed))
        except Exception as error:
            error.add_note(f"with the seed {seed}")
            raise
    return accepted / len(seeds)


@pytest.mark.parametrize("seeds", SEEDS)
def test_formulas(seeds):
    more = range(10 * seeds.start, 10 * seeds.stop)
    assert (
        0.1 < share_accepted(lambda random: is_a_formula(fuzzing.any_formula(random)), more) < 0.9
    )


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("kind", CASES)
def test_cases(tmp_path, kind, seeds):
    path = tmp_path / "case.toml"
    assert 0.05 < share_accepted(lambda random: is_a_case(path, *CASES[kind](random)), seeds) < 0.9


def calls_to_read(constants, formulas):
    """Of functions, which measures work with no clock."""
    tables = Case.read("sod").to_dict()
    tables["output"]["probes"] = {f"p{n}": "0 * sum49" for n in range(formulas)}
    tables["boundary"]["x_lower"] = [
        *[{"kind": "wall", "where": "x < sum49"}] * formulas,
        "outflow",
    ]
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += event in ("call", "c_call")

    sys.setprofile(count)
    try:
        Case(constants=constants, **tables)
    finally:
        sys.setprofile(None)
    return calls


def test_the_work_on_constants_and_that_on_formulas_add_and_do_not_multiply():
    constants = {f"sum{n}": "+".join(["1", *(f"Sum{m}" for m in range(n))]) for n in range(50)}
    names = sum(range(50))
    one, many = calls_to_read(constants, 1), calls_to_read(constants, 21)
    assert one < 200 * names
    assert (many - one) / 40 < names


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("a." + " " * 200_000 + ".b=1", "is not a key"),
        ("scheme.bound_limiter=[0x" + "f" * 5000 + "]", "a huge integer"),
        ("constants={" + ",".join(f"c{n}='c{(n + 1) % 200}'" for n in range(200)) + "}", "circle"),
    ],
    ids=lambda text: text[:12].strip(),
)
def test_an_absurd_override_gets_a_short_message(override, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        Case.read("sod", [override])
    assert_readable(str(refusal.value))


@pytest.mark.parametrize(
    "overrides",
    [
        ["title=" + "Go. " * 30],
        ["output.probes={'" + "a." * 30 + "' = 0.5}"],
        ["constants.far='-1e999'", "initial.density=where(x > far, 1, 2)"],
    ],
)
def test_an_odd_case_reads_back(overrides):
    case = Case.read("sod", overrides)
    assert Case.from_toml("# Section " + "1." * 30 + "\n" + case.to_toml()) == case
