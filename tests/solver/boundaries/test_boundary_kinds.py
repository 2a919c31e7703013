"""A kind of boundary is one class, found by its name."""

import subprocess
import sys

import pytest
from support import solving
from support.solving import BURGERS, EULER, gas

import pbp
from pbp.inputs.fields import StateField
from pbp.solver.boundaries.kinds import KINDS
from pbp.solver.boundaries.kinds.base import BoundaryKind

STILL = gas(1, [0], 1)
TABLES = {"inflow": STILL, "far-field": STILL, "pressure": {"pressure": 2}}
TABLES |= {"reservoir": {"density": 1, "pressure": 2}, "flow-rate": {"discharge": 2}}


class Doubled(BoundaryKind):
    name = "doubled"
    gives_state = True

    @classmethod
    def keys(cls, equation):
        return ["half"]

    @classmethod
    def read(cls, table, equation, scope, exact):
        return StateField({"u": table["half"]}, equation, scope, ("boundary",))

    def written(self):
        return {"half": super().written()["u"]}

    @staticmethod
    def outer_state(point):
        return [2 * point.given[0]]

    @staticmethod
    def probe(flow, u, other, axis, scalar):
        return [2 * u[0]]


def fed(patch):
    sides = {"x_lower": patch, "x_upper": "outflow"}
    return solving.case(BURGERS, [20], {"u": "where(x < 0.1, 1, 0)"}, 0.5, boundary=sides)


def test_a_registered_kind_is_read_written_and_run(monkeypatch):
    monkeypatch.setitem(KINDS, Doubled.name, Doubled)
    case = fed({"kind": "doubled", "half": 0.5})
    assert case.boundary.resolved()["x_lower"] == [{"kind": "doubled", "half": 0.5}]
    gained = solving.solved(case).statistics()["totals"]["u"]["sides"]["x_lower"]
    assert gained == pytest.approx(0.5 * 1**2 / 2, rel=1e-12)
    with pytest.raises(pbp.InputError, match="takes only the half"):
        fed({"kind": "doubled", "u": 1})


@pytest.mark.parametrize("name", KINDS)
def test_a_kind_is_written_as_it_was_read(name):
    patch = {"kind": name, **TABLES.get(name, {})}
    water = {"system": "shallow-water"}, {"depth": 1, "velocity": [0]}
    equation, state = water if name == "flow-rate" else (EULER, STILL)
    case = solving.case(equation, [4], state, boundary={"default": patch}, exact=state)
    assert case.boundary.resolved()["x_lower"] == ([patch] if name in TABLES else name)


def test_cases_share_their_kernels_unless_one_has_a_costly_kind():
    def compiled(name):
        patch = {"kind": name, **TABLES.get(name, {})}
        return solving.case(EULER, [4], STILL, boundary={"default": patch}, exact=STILL).boundary

    plain = compiled("wall").kinds
    for name in ("periodic", "outflow", "inflow", "exact"):
        assert compiled(name).kinds == plain
    for name in ("far-field", "pressure"):
        assert compiled(name).kinds == (*plain, KINDS[name])


def test_reading_a_case_loads_the_components_and_no_slow_library():
    script = "import sys, pbp; pbp.Case.read('atmosphere'); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"mpi4py", "numba", "scipy"} & set(done.stdout.split())
