"""The kernels' cache key follows from the components, with no list kept by hand."""

import numpy as np
import pytest
from support import solving

from pbp.case.case import SECTIONS
from pbp.equations.euler import Euler
from pbp.errors import InputError
from pbp.inputs.keys import CaseError
from pbp.solver import assembly
from pbp.solver.cache_key import fingerprint, for_kernels
from pbp.solver.component import Term
from pbp.solver.problem import Problem
from pbp.solver.roles import ShockLimiter
from pbp.solver.scheme import Scheme
from pbp.solver.terms.forces import Force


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
    choices += [{"weights": np.arange(3)}, {"weights": np.arange(4)}]
    assert len({fingerprint(with_term(**each)) for each in choices}) == len(choices)


def test_what_is_not_in_the_key_is_hidden_from_the_kernels(with_term):
    first, second = with_term(given=1.0), with_term(given=2.0)
    assert fingerprint(first) == fingerprint(second)
    assert not hasattr(for_kernels(first).terms[0], "given")
    assert first.terms[0].given == 1.0


def test_a_class_that_computes_alike_but_lacks_an_optional_method_has_its_own_key():
    class Framed(Euler):
        def magnitudes(self, u):  # so that the built-in gas does not stand in for it
            return [2 * size for size in super().magnitudes(u)]

    class Frameless(Framed):
        wave_speed, wave_speed_terms = Euler.wave_speed, Euler.wave_speed_terms
        characteristics = Euler.characteristics

    schemes = (
        scheme_of(**{"scheme.preset": "paper", "equation.system": system})
        for system in (Framed, Frameless)
    )
    assert len(set(map(fingerprint, schemes))) == 2


def test_a_force_that_says_nothing_else_acts_on_a_uniform_flow(monkeypatch):
    class Drag(Force):
        is_used = classmethod(lambda cls, case: True)

        def force(self, batch):
            return lambda point, flow, u, so_far: [0.0, -u[1], -u[1] * u[1] / u[0]]

    monkeypatch.setattr(assembly, "TERMS", (Drag, *assembly.TERMS))
    solver = solving.solved(solving.case(solving.EULER, [40], solving.gas(1, [1], 1)))
    assert solving.gas_averages(solver)[1] == pytest.approx(np.exp(-1), rel=1e-6)


def test_a_limiter_may_have_a_section_and_refuse_a_case(monkeypatch):
    class Filter(ShockLimiter):
        section = "filter"
        read = classmethod(lambda cls, table, *_: table)

        @classmethod
        def check(cls, case):
            if case.settings["filter"]["order"] > case.scheme.degree:
                raise CaseError(("filter", "order"), "exceeds the degree")

    monkeypatch.setitem(assembly.SHOCK_LIMITERS, "filter", Filter)
    monkeypatch.setitem(assembly.COMPONENT_SECTIONS, "filter", Filter)
    monkeypatch.setattr("pbp.case.case.SECTIONS", (*SECTIONS, "filter"))
    chosen = {"scheme.shock_limiter": "filter"}
    assert isinstance(scheme_of(filter={"order": 2}, **chosen).shocks, Filter)
    with pytest.raises(InputError, match="order: exceeds"):
        scheme_of(filter={"order": 3}, **chosen)
    with pytest.raises(InputError, match="does not choose"):
        scheme_of(filter={"order": 2})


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
