"""Cases built in a script, with states given as functions of arrays."""

import numpy as np
import pytest

from pbp import Case, InputError

X, Y = np.array([[0.25], [0.75]]), np.array([[0.0, 0.1, 0.2]])


def masked_in_place(x, y):
    y[x > 0.5] = 1
    return {"density": 1 + y, "velocity": np.array([x, 0 * x]), "pressure": 2}


@pytest.mark.parametrize(
    "initial",
    [
        masked_in_place,
        {
            "density": lambda x, y: np.where(x > 0.5, 2, 1 + y),
            "velocity": lambda x, y: (x, 0),
            "pressure": "2",
        },
        {
            "density": "where(x > 0.5, 2, 1 + y)",
            "velocity": [lambda x, y, t: x + t, 0],
            "pressure": np.float32(2),
        },
    ],
)
def test_forms_of_a_function_give_the_same_state(initial):
    case = Case.read("mach2000").replace({"initial": initial})
    density, *others = case.initial([X, Y], 0.0)
    np.testing.assert_array_equal(density, [[1, 1.1, 1.2], [2, 2, 2]])
    np.testing.assert_array_equal(others, [X + 0 * Y, np.zeros((2, 3)), np.full((2, 3), 2)])

    stored = Case.from_toml(case.to_toml())
    assert stored.to_toml() == case.to_toml()
    with pytest.raises(InputError, match=r"initial.*: was a Python function"):
        stored.initial([X, Y], 0.0)


@pytest.mark.parametrize(
    ("initial", "cause"),
    [
        (lambda x: x, r"initial: the function must take \(x, y\)"),
        (lambda x, y: x.nothing, r"test_case_in_python.py, line \d+ .*AttributeError"),
        (lambda x, y: np.zeros(7), r"initial\.u: .* shape of x"),
        (lambda x, y: None, r"initial\.u: .* real number"),
        (lambda x, y: {"v": x}, r"initial\.v: unknown key"),
    ],
)
def test_mistake_in_a_function(initial, cause):
    with pytest.raises(InputError, match=cause):
        Case.read("burgers").replace({"initial": initial}).initial([X, Y], 0.0)
