"""What a case means, how it is changed, and how its mistakes are reported."""

import pickle

import numpy as np
import pytest

from pbp import Case, InputError, shipped
from pbp.solver.problem import Problem


def jet(*overrides):
    return Case.read("mach2000", overrides)


def test_defaults_are_resolved():
    case = Case.read("sod")
    assert case.scheme.model_dump() == {
        "preset": "sharp",
        "degree": 2,
        "decomposition": "optimal",
        "flux": "hllc-hll",
        "shock_limiter": "damping",
        "bound_limiter": True,
    }
    assert (case.time.integrator, case.time.step, case.time.cfl) == ("ssprk-dg3", "auto", 1)
    assert (case.name, case.output.snapshots) == ("sod", 10)


def test_defaults_and_formulas_follow_a_replaced_key():
    case = jet("time.step=dx/10")
    changed = case.replace({"scheme.degree": 3, "mesh.cells": np.array([10, 5])})
    assert (changed.time.integrator, changed.time.step) == ("ssprk-dg4", 0.01)
    assert (case.time.integrator, case.mesh.cells) == ("ssprk-dg3", (480, 240))
    assert changed.replace({"time.integrator": "ssprk3"}).time.integrator == "ssprk3"
    assert changed.replace({"time.step": None}).time.step == "auto"


def test_a_case_is_immutable_and_can_be_sent_to_another_process():
    case = jet()
    with pytest.raises(AttributeError, match="replace"):
        case.title = "other"
    with pytest.raises(ValueError, match="frozen"):
        case.scheme.degree = 3
    assert pickle.loads(pickle.dumps(case)) == case != jet("scheme.degree=3")


@pytest.mark.parametrize("name", shipped.cases())
def test_resolved_case_reads_back(name):
    case = Case.read(name, ["time.max_steps=3", "title=$x$ [b] 'a\" \\ é"])
    assert case.title == "$x$ [b] 'a\" \\ é"
    assert Case.from_toml(case.to_toml()) == case


@pytest.mark.parametrize("title", ["[bold]jet[/bold]", "1e3", "run # 2", "a=b"])
def test_bare_title_stays_as_typed(title):
    assert jet(f"title={title}").title == title


@pytest.mark.parametrize(
    "override",
    [
        "boundary.x_lower[0].velocity[0]=30",
        "boundary.x_lower.0.velocity.0=30",
        "boundary.x_lower.velocity=[30,0]",
        "Boundary.X-Lower.VELOCITY = [max(30, 1), sin(0)]",
    ],
)
def test_override_reaches_into_a_patch(override):
    inflow, _ = Problem(jet(override)).patches(0, 0)
    assert inflow.state([0.0, 0.0], 0.0) == [5, 30, 0, 0.4127]


@pytest.mark.parametrize("nothing", ["", " ", "none", "None", "null"])
def test_an_override_removes_a_key(nothing):
    extras = ["time.max_steps=3", "source.energy=1", "output.probes.a=[0,0]", "mesh.ranks=[1,1]"]
    keys = ["Time.Max-Steps", "source", "output.probes.a", "mesh.ranks"]
    assert jet(*extras, *(f"{key}={nothing}" for key in keys)) == jet() != jet(*extras)
    assert jet(f"equation.gamma={nothing}").equation.instance.gamma == 1.4
    assert jet(f"boundary.x_lower[0]={nothing}").to_dict()["boundary"]["x_lower"] == "outflow"
    assert jet(f"boundary.x_lower.where={nothing}").boundary.sides["x_lower"][0].where is None


def test_removing_a_known_key_that_is_not_set_changes_nothing():
    keys = ["time.max_steps", "exact", "scheme.flux", "output.probes", "boundary.x_upper"]
    unset = ["exact="]
    assert Case.read("sod", [*unset, *(f"{key}=" for key in keys)]) == Case.read("sod", unset)


def test_none_stays_a_value_where_it_can_be_one():
    case = jet("title=none", "scheme.shock_limiter=None", "constants.null=7", "time.max_steps=null")
    assert (case.title, case.scheme.shock_limiter, case.time.max_steps) == ("none", "none", 7)
    assert jet("title=").title == "mach2000"


def test_none_stays_the_text_of_a_parameter(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from pbp.equations.scalar import Burgers\nclass Mine(Burgers):\n    closure: str = 'a'"
    )
    mine = [f"equation.system={tmp_path}/mine.py:Mine", "equation.closure=none"]
    assert Case.read("burgers", mine).equation.parameters == {"closure": "none"}
    assert Case.read("burgers", [*mine, "equation.closure="]).equation.instance.closure == "a"


def test_replace_refuses_a_misspelt_key_that_it_cannot_remove():
    assert jet().replace({"time.max_steps": None}) == jet()
    with pytest.raises(InputError, match=r"time\.max_stpes: .* did you mean 'max_steps'"):
        jet().replace({"time.max_stpes": None})


def test_patches_end_with_the_default_and_know_whether_they_move():
    problem = Problem(Case.read("double_mach"))
    wall, rest = problem.patches(1, 0)
    assert (wall.kind, rest.kind, rest.where) == ("wall", "inflow", None)
    (upper,) = problem.patches(1, 1)
    assert [patch.depends_on_time for patch in (wall, rest, upper)] == [False, False, True]
    assert wall.where([np.array([0.1, 0.2]), 0.0], 0.0).tolist() == [False, True]
    assert Problem(Case.read("vortex")).patches(0, 0) == []


def test_source_sees_primitive_and_conserved_variables():
    case = Case.read("sod", ["source.momentum=[velocity_x * t]", "source.energy=pressure + x"])
    u = [2.0, 6.0, 19.0]  # velocity 3, pressure 4
    assert Problem(case).source([0.5], 10.0, u) == pytest.approx([0, 30, 4.5])


MISTAKES = {
    "mesh.cels=[4,4]": "mesh.cels: unknown key; did you mean 'cells'",
    "sheme.degree=3": "sheme: unknown key; did you mean 'scheme'",
    "degree=3": "degree: unknown key; it belongs in [scheme]",
    "time.snapshots=3": "time.snapshots: unknown key; it belongs in [output]",
    "scheme.flux=hlcc": "scheme.flux: unknown name 'hlcc'; did you mean 'hllc'",
    "equation.system=eular": "equation.system: unknown name 'eular'; did you mean 'euler'",
    "equation.gama=2": "did you mean 'gamma'",
    "initial.density=ambient_densty": "did you mean 'ambient_density'",
    "constants.ambient_densty=0.5": "no formula uses it; did you mean 'ambient_density'",
    "time.step=atuo": "did you mean 'auto'",
    "mesh.cells=[4,4,4]": "mesh.cells: needs 2 entries, one per axis, not 3",
    "mesh.ranks=[2]": "mesh.ranks: needs 2 entries",
    "initial.velocity=0": "initial.velocity: needs 2 entries",
    "initial.density=[1,2]": "initial.density: expected a number or a formula",
    "initial.density=z": "initial.density: 'z' in the formula",
    "initial.density=nan": "initial.density: must be finite",
    "mesh.upper=[0,1]": "mesh.upper: must exceed mesh.lower: the domain is empty along x",
    "mesh.cells=[0,4]": "mesh.cells[0]: must be greater than or equal to 1",
    "mesh.cells=[4,4.5]": "mesh.cells[1]: must be a whole number",
    "mesh.cells=[1e30,4]": "mesh.cells[0]: 1e+30 is too large",
    "mesh.cells[2]=4": "mesh.cells has no entry 2",
    "equation.gamma=1": "equation.gamma: must be greater than 1",
    "equation.bounds=[0,1]": "equation.bounds: only a scalar law",
    "scheme.degree=6": "scheme.degree: must be less than or equal to 5",
    "scheme.degree=true": "scheme.degree: expected a number",
    "scheme.bound_limiter=maybe": "scheme.bound_limiter: must be a valid boolean",
    "time.end=0": "time.end: must be greater than 0",
    "time.end=0,5": "time.end: a comma is out of place",
    "time.end=x": "time.end: 'x' in the formula",
    "time.step=-1": "time.step: must be greater than 0",
    "time=3": "time: expected a table",
    "boundary.y_upper=periodic": "y_upper is periodic, but its partner y_lower is not",
    "boundary.default=periodic": "boundary.x_lower: only a whole side can be periodic",
    "boundary.z_lower=wall": "boundary.z_lower: a 2D mesh has no such side",
    "boundary.y_lower=inflow": "boundary.y_lower.density: is missing",
    "boundary.y_lower=exact": "the case has no such section",
    "boundary.y_lower=['wall','outflow']": "boundary.y_lower[1]: is never reached",
    "boundary.x_lower.kind=wall": "boundary.x_lower[0].density: only inflow and far-field",
    "source.pressure=1": "source.pressure: unknown key",
    "constants.x=1": "constants.x: formulas already use this name",
    "output.probes.a=[2,0]": "output.probes.a: [2.0, 0.0] lies outside the domain",
    "output.probes=[[0,0]]": "output.probes: expected named points, as in probes = {",
    "output.snapshots=0": "output.snapshots: must be greater than or equal to 1",
    "scheme.degree": "--set takes KEY=VALUE",
    "mesh..cells=3": "is not a key",
    "time.end=": "--set time.end: is missing",
    "time.max_stpes=": "time.max_stpes: cannot be removed, since the case does not set it; did you",
    "tiem.cfl=null": "did you mean 'time'",
    "constants.ambient_densty=none": "did you mean 'ambient_density'",
    "source.energy=": "source.energy: cannot be removed",
    "boundary.x_lower[1]=": "has no such entry",
    "time.end.soon=": "cannot be removed",
    "scheme.bound_limiter=none": "must be a valid boolean",
    "output.snapshots=none": "to remove a key",
}


@pytest.mark.parametrize("override", MISTAKES)
def test_mistake_names_the_key_and_the_cause(override):
    with pytest.raises(InputError) as refusal:
        jet(override)
    assert MISTAKES[override] in str(refusal.value)


def test_flux_that_does_not_suit_the_equation_is_refused_by_name():
    with pytest.raises(InputError, match=r"scheme\.flux: hllc does not suit Burgers; .* hll$"):
        Case.read("burgers", ["scheme.flux=hllc"])


def test_a_wall_that_could_hold_nothing_back_is_refused():
    with pytest.raises(InputError, match=r"boundary\.default: a wall .* Advection conserves none"):
        Case.read("advection", ["boundary.default=wall"])
