"""What a user's class inherits, and which names it may not use for other things."""

import ast

import numpy as np
import pytest
from support.solving import case, coefficients, gas, solved

import pbp
from pbp import Case, Equation, InputError, shipped
from pbp.equations import Advection, Euler, contract
from pbp.io.snapshot import VariableNames
from pbp.solver.cache_key import fingerprint, free_numbers
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.stepping.estimate import first_step

TAKEN = ["non_negative", "gravity_source", "isotropic_stress", "state_at_pressure"]
FREE = ["flow", "fractions", "gravity", "bed", "velocity_spread"]


def drifting(name, speed_of, **members):
    """u_t + 2 u_x = 0, whose speed comes by way of a member of that name."""
    methods = {
        "_own": eval(f"lambda self: self.{name}"),  # as a class would spell it
        "flux": lambda self, u, axis: [speed_of(self._own()) * u[0]],
        "wave_speed": lambda self, u, axis: abs(speed_of(self._own())),
    }
    return type("Drift", (Equation,), methods | members)


def as_parameter(name):
    system = drifting(name, lambda value: value, __annotations__={name: float}, **{name: 1.0})
    return {"system": system, name: 2}


def as_switch(name):
    members = {"__annotations__": {name: bool}, name: False}
    return {"system": drifting(name, lambda is_on: 2.0 if is_on else 1.0, **members), name: True}


def as_helper(name):
    return {"system": drifting(name, lambda helper: helper(), **{name: lambda self: 2.0})}


def as_attribute(name):
    return {"system": drifting(name, lambda value: value, **{name: 2.0})}


def kernels_of(given):
    scheme = Scheme(Problem(given))
    return fingerprint(scheme, free_numbers(scheme))


@pytest.mark.parametrize("name", FREE)
@pytest.mark.parametrize("use", [as_parameter, as_switch, as_helper, as_attribute])
def test_a_name_of_a_built_in_equation_may_be_a_classs_own(use, name):
    own, plain = (case(use(n), [8], {"u": "sin(2*pi*x)"}) for n in (name, "celerity"))
    assert own.warnings == ()
    assert own.equation.instance.flux([3.0], 0) == [6.0]
    assert kernels_of(own) == kernels_of(plain)
    assert first_step(Problem(own)) == first_step(Problem(plain))
    assert VariableNames.of(own.equation.instance) == VariableNames.of(plain.equation.instance)


@pytest.mark.parametrize("name", TAKEN)
@pytest.mark.parametrize("use", [as_parameter, as_switch, as_helper, as_attribute])
def test_a_name_of_the_contract_serves_nothing_else(use, name):
    with pytest.raises(InputError, match=rf"Drift\.{name} must "):
        case(use(name), [8], {"u": 1})


class DyedGas(Euler):
    """Euler's optional methods do not fit its longer state."""

    conserved = ("density", "momentum", "energy", "dye")
    primitive = ("density", "velocity", "pressure", "fraction")
    characteristics, magnitudes = Equation.characteristics, Equation.magnitudes
    contact_jumps = Equation.contact_jumps

    def to_primitive(self, u):
        return [*Euler.to_primitive(self, u[:-1]), u[-1] / u[0]]

    def to_conserved(self, primitive):
        return [*Euler.to_conserved(self, primitive[:-1]), primitive[-1] * primitive[0]]

    def _velocity_and_sound_squared(self, u, axis):
        density, *velocity, pressure, _ = self.to_primitive(u)
        return velocity[axis], self.gamma * pressure / density

    def flux(self, u, axis):
        _, *velocity, pressure, _ = self.to_primitive(u)
        return [*self.flux_given(u[:-1], velocity, pressure, axis), u[-1] * velocity[axis]]


DYED = gas(1, [0.5], 1) | {"fraction": 0.25}


def test_a_subclass_of_euler_with_other_physics_inherits_no_new_term():
    dyed = case({"system": DyedGas}, [8], DYED, boundary="outflow")
    assert contract.conserved_components(dyed.equation.instance)[-1] == "dye"
    for key, value, method in [
        ("gravity.acceleration", [-1], "gravity_source"),
        ("mesh.geometry", "spherical", "isotropic_stress"),
    ]:
        with pytest.raises(InputError, match=rf"DyedGas\.{method}"):
            dyed.replace({key: value})


def test_such_a_subclass_takes_a_far_field_as_any_equation_does():
    far = {"default": {"kind": "far-field", **DYED}}
    flow = case({"system": DyedGas}, [8], DYED, boundary=far).equation.instance
    inner, outer = [1.0, 0.0, 2.5, 0.0], [2.0, 1.0, 4.0, 0.5]
    assert contract.far_field_state(flow, inner, outer, 0, 1.0) == outer


class Monatomic(Euler):
    gamma: float = 5 / 3


def test_a_subclass_of_euler_with_the_same_physics_has_all_its_terms():
    def falling(equation):
        sections = {"gravity": {"acceleration": [-1]}, "mesh": {"geometry": "spherical"}}
        outlet = {"x_upper": {"kind": "pressure", "pressure": 1}}
        return case(equation, [8], gas(1, [0], 1), boundary=outlet, **sections)

    assert kernels_of(falling({"system": Monatomic})) == kernels_of(falling({"system": "euler"}))


class Fading(Advection):
    rate: float = 1.0

    def source(self, u):
        return [-self.rate * np.hypot(*self.velocity, 0.0) * u[0]]


@pytest.mark.exhaustive
def test_a_subclass_of_advection_still_has_numbers_for_a_velocity():
    fading = case({"system": Fading, "velocity": [-2], "rate": 0.5}, [8], {"u": 1}, 0.5)
    assert fading.equation.instance.velocity == (-2.0,)
    assert coefficients(solved(fading))[:, 0, 0] == pytest.approx(np.exp(-0.5), rel=1e-5)


@pytest.mark.parametrize("name", ["kpp", "shallow_water"])
def test_the_shipped_files_need_nothing_new(name):
    scheme = Scheme(Problem(Case.read(name)))
    assert scheme.auxiliary.size == 0
    assert free_numbers(scheme) == list(scheme.numbers)


def imported_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("name", shipped.equations())
def test_a_shipped_example_imports_only_public_names(name):
    names = imported_names(shipped.equations()[name].read_text("utf-8"))
    of_pbp = {name.removeprefix("pbp.") for name in names if name.startswith("pbp.")}
    assert "Equation" in of_pbp
    assert of_pbp <= set(pbp.__all__)
