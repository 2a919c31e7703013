"""The `source` method of a user's equation."""

import numpy as np
import pytest
from support import solving

import pbp
from pbp.solver.problem import Problem


class Drift(pbp.Equation):
    def flux(self, u, axis):
        return [u[0]]

    def wave_speed(self, u, axis):
        return 1.0


class Fading(Drift):
    rate: float = 1.0

    def source(self, u):
        return [-self.rate * u[0]]


class Driven(Drift):
    def source(self, u, t, x):
        return [np.exp(t) * (np.sin(2 * np.pi * x) + 2 * np.pi * np.cos(2 * np.pi * x))]


class Branching(Drift):
    def source(self, u):
        return [-u[0] if u[0] > 0 else 0.0]


class Helper(Drift):
    def source(self, u, axis):
        return [u[0]]


class Bare(Drift):
    def source(self, u):
        return -u[0]


class Named(Drift):
    source: float = 2.0


def case(system, initial=1, cells=10, **sections):
    return solving.case({"system": system}, [cells], {"u": initial}, **sections)


def test_a_source_of_place_and_time_keeps_the_order():
    exact = {"u": "exp(t) * sin(2*pi*x)"}
    options = {"exact": exact, "scheme": {"shock_limiter": "none"}}
    coarse, fine = (
        solving.solved(case(Driven, exact["u"], n, **options)).errors() for n in (10, 20)
    )
    assert coarse["u"]["l2"] / fine["u"]["l2"] > 2**2.9


def test_a_section_is_added_to_the_method():
    both = case(Fading, source={"u": "3 * x"})
    assert not both.warnings
    assert Problem(both).source([2.0], 0.0, [5.0]) == [1.0]


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (Branching, "np.where"),
        (Helper, "(self, u), and then any of x, t"),
        (Bare, "a list of 1"),
        (Named, "it is no method"),
    ],
)
def test_a_source_that_cannot_serve_is_refused(system, cause):
    with pytest.raises(pbp.InputError, match=rf"{system.__name__}\.source cannot act") as refusal:
        case(system)
    assert cause in str(refusal.value)
