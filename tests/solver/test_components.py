"""The kernels' cache key follows from the components, with no list kept by hand."""

import pytest
from support import solving

from pbp.solver import assembly
from pbp.solver.cache_key import fingerprint, for_kernels
from pbp.solver.component import Term
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme


def scheme_of(**sections):
    case = solving.case(solving.EULER, [4, 4], solving.gas(1, [0, 0], 1), boundary="wall")
    return Scheme(Problem(case.replace(sections)))


@pytest.fixture
def with_term(monkeypatch):
    """From a term's attributes to a scheme that has it."""

    def build(**attributes):
        class Plain(Term):
            is_used = classmethod(lambda cls, case: True)

            def __init__(self, problem, scheme):
                vars(self).update(attributes)

        monkeypatch.setattr(assembly, "TERMS", (Plain,))
        return scheme_of()

    return build


def test_any_attribute_of_a_component_is_in_the_key(with_term):
    choices = [{}, {"order": 1}, {"order": 2}, {"order": [1]}, {"axis": 1}]
    assert len({fingerprint(with_term(**each)) for each in choices}) == len(choices)


def test_what_is_not_in_the_key_is_hidden_from_the_kernels(with_term):
    first, second = with_term(given=1.0), with_term(given=2.0)
    assert fingerprint(first) == fingerprint(second)
    assert [term.given for term in for_kernels(first).terms] == [None]
    assert first.terms[0].given == 1.0


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("gravity.acceleration", ([0, -1], [3, 2])),
        ("gravity.acceleration", ([0, "-y"], [1, "x^2"])),
        ("rotation.rate", (1, -2)),
        ("source.energy", ("-2*pressure", "-3*pressure")),
        ("mesh.solid", ("x < 0.25", "y > 0.5")),
        ("boundary.default", ("periodic", "outflow")),
    ],
)
def test_a_feature_s_numbers_need_no_new_kernels(key, values):
    first, second = (fingerprint(scheme_of(**{key: value})) for value in values)
    assert first == second
    assert (first == fingerprint(scheme_of())) == key.startswith("boundary")
