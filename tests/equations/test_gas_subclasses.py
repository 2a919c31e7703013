"""Which subclasses of `pbp.Euler` are run as the built-in gas, and what becomes of the others."""

import numpy as np
import pytest
from support.solving import case, gas

import pbp
from pbp import Euler, InputError
from pbp.cli import main
from pbp.equations import contract
from pbp.solver.cache_key import fingerprint, free_numbers
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme


class Named(Euler):
    conserved = (*Euler.conserved, "fuel_density")
    primitive = (*Euler.primitive, "fuel")


class OneName(Euler):
    conserved = (*Euler.conserved, "fuel")
    primitive = (*Euler.primitive, "fuel")


class NoPrimitive(Euler):
    conserved = (*Euler.conserved, "fuel")


class Cut(Named):
    def to_primitive(self, u):
        return [*super().to_primitive(u[:-1]), u[-1] / u[0]]

    def to_conserved(self, primitive):
        return [*super().to_conserved(primitive[:-1]), primitive[0] * primitive[-1]]

    def flux(self, u, axis):
        return [*super().flux(u[:-1], axis), u[-1] * u[1 + axis] / u[0]]

    def wave_speed(self, u, axis):
        return super().wave_speed(u[:-1], axis)

    def magnitudes(self, u):
        return [*super().magnitudes(u[:-1]), u[0]]

    def isotropic_stress(self, u):
        return super().isotropic_stress(u[:-1])

    def gravity_source(self, u, acceleration):
        return [*super().gravity_source(u[:-1], acceleration), 0]

    def signal_speeds(self, u, axis):
        return super().signal_speeds(u[:-1], axis)


class Whole(Named):
    def to_primitive(self, u):
        return [*super().to_primitive(u)[:-1], u[-1] / u[0]]

    def flux(self, u, axis):
        flux = super().flux(u, axis)
        flux[-1] = flux[0] * self.to_primitive(u)[-1]
        return flux

    def characteristics(self, u, axis):
        return super().characteristics(u, axis)

    def contact_jumps(self, left, right, slowest, fastest, axis):
        return super().contact_jumps(left, right, slowest, fastest, axis)


class WrittenOut(Named):
    def to_primitive(self, u):
        rho, *m, energy, fuel = u
        kinetic = sum(each**2 for each in m) / (2 * rho)
        return [rho, *(each / rho for each in m), (self.gamma - 1) * (energy - kinetic), fuel / rho]

    def to_conserved(self, primitive):
        rho, *v, p, fuel = primitive
        energy = p * (1 / (self.gamma - 1)) + 0.5 * rho * sum(map(np.square, v))
        return [rho, *(rho * each for each in v), energy, rho * fuel]

    def flux(self, u, axis):
        rho, *v, p, fuel = self.to_primitive(u)
        mass, enthalpy = rho * v[axis], self.gamma / (self.gamma - 1) * p / rho
        stress = [mass * each + (p if d == axis else 0) for d, each in enumerate(v)]
        return [mass, *stress, mass * (enthalpy + sum(each * each for each in v) / 2), mass * fuel]

    def wave_speed(self, u, axis):
        rho, *v, p, _ = self.to_primitive(u)
        sound = (self.gamma * p / rho) ** 0.5
        return np.maximum(abs(v[axis] - sound), abs(v[axis] + sound))


class WrittenPerVolume(Cut):
    def to_primitive(self, u):
        return [*super().to_primitive(u)[:-1], u[-1]]

    def to_conserved(self, primitive):
        return [*super().to_conserved(primitive)[:-1], primitive[-1]]


def fuelled(system, dim=1, **keys):
    return case({"system": system, **keys}, [4] * dim, gas(2, [0.5] * dim, 1) | {"fuel": -3})


def kernels_of(given):
    scheme = Scheme(Problem(given))
    return fingerprint(scheme, free_numbers(scheme))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("system", "amount"),
    [
        *[(system, -6) for system in (Named, Cut, Whole, WrittenOut)],
        *[(system, -3) for system in (OneName, NoPrimitive, WrittenPerVolume)],
    ],
)
def test_each_way_to_add_a_variable_keeps_the_scheme(system, amount, dim):
    given = fuelled(system, dim, gamma=5 / 3)
    assert type(given.flow) is Euler and given.flow.gamma == 5 / 3
    assert (given.scheme.flux, given.warnings) == ("hllc-hll", ())
    assert given.equation.instance.to_conserved(given.initial([0.0] * dim))[-1] == amount


def test_each_way_has_the_same_kernels():
    assert len({kernels_of(fuelled(system)) for system in (Named, Cut, WrittenOut)}) == 1


class Cooling(Euler):
    rate: pbp.Field = 1.0

    def source(self, u):
        density, *_, pressure = self.to_primitive(u)
        return [0.0] * (len(u) - 1) + [-self.rate * density * pressure]


@pytest.mark.parametrize("rate", ["3", "(1 + x)"])
@pytest.mark.parametrize("flux", ["hllc-hll", "local-lax-friedrichs"])
def test_a_source_has_the_kernels_of_the_like_section(rate, flux):
    state, scheme = gas(1, [0, 0], 1), {"flux": flux}
    own = case({"system": Cooling, "rate": rate}, [4, 4], state, scheme=scheme)
    source = {"energy": f"-{rate} * density * pressure"}
    like = case({"system": "euler"}, [4, 4], state, scheme=scheme, source=source)
    assert kernels_of(own) == kernels_of(like)
    assert "mach" in own.replace({"output.fields": {"mach": "mach"}}).output.fields


def test_a_tube_has_its_exact_solution_unless_the_class_has_a_source():
    sod = pbp.Case.read("sod")
    assert sod.replace({"equation.system": Cooling}).exact is None
    dyed = sod.replace({"equation.system": Named, "initial.fuel": "where(x < 0.5, -7, 1e9)"})
    assert dyed.exact([np.array([0.6, 0.8])], 0.2)[-1].tolist() == [-7, 1e9]


def with_stress(stress, base=Euler):
    class Stressed(base):
        strength: pbp.Field = 1.0

        def flux(self, u, axis):
            flux = super().flux(u, axis)
            flux[1 + axis] = flux[1 + axis] + (self.strength * stress(u) if axis else 0)
            return flux

        def wave_speed(self, u, axis):
            return super().wave_speed(u, axis)

    return Stressed


@pytest.mark.parametrize(
    "stress",
    [
        lambda u: 1e-300 * u[0] ** 2,
        lambda u: np.where(abs(u[0] - 77) < 1e-9, u[0], 0),
        lambda u: np.maximum(u[-2] - 1e40, 0),
        lambda u: 1e-40 * u[-1],
        lambda u: 1e-40 * (np.sqrt(u[0]) - np.sqrt(2 * u[0])),
        lambda u: np.exp(-1e9 / u[0]),
        lambda u: 1e-9 / (1 + u[0]) - 1e-9 / (2 + u[0]),
    ],
)
def test_other_physics_is_noticed_however_rare_its_states(stress):
    system = with_stress(stress, Named)
    for strength in (1, "where(x > 2, 1, 0)"):
        given = fuelled(system, 2, strength=strength)
        assert given.equation.remark.endswith("because of its own flux")
        assert (type(given.flow), given.scheme.flux) == (system, "local-lax-friedrichs")
    assert type(fuelled(system, 2, strength=0).flow) is Euler


def test_terms_that_cancel_are_no_other_physics():
    system = with_stress(lambda u: np.sqrt(2 * u[0]) - np.sqrt(u[0] + u[0]), Named)
    assert type(fuelled(system, 2).flow) is Euler


class Cautious(Named):
    def wave_speed(self, u, axis):
        return 2 * super().wave_speed(u, axis)


class Buoyant(Named):
    def gravity_source(self, u, acceleration):
        return super().gravity_source([u[0] - u[-1], *u[1:]], acceleration)


class Resting(Named):
    def flux(self, u, axis):
        return [*super().flux(u[:-1], axis), 0.0]


@pytest.mark.parametrize(
    ("system", "method"), [(Cautious, "wave_speed"), (Buoyant, "gravity_source"), (Resting, "flux")]
)
def test_a_method_that_differs_is_used(system, method):
    given = fuelled(system)
    assert type(given.flow) is system
    assert given.equation.remark == f"not run as the built-in gas, because of its own {method}"


class Chemical(Named):
    """Its energy includes that of the fuel."""

    heat: float = 2.0

    def to_primitive(self, u):
        return super().to_primitive([*u[:-2], u[-2] - self.heat * u[-1], u[-1]])

    def to_conserved(self, primitive):
        *others, energy, fuel = super().to_conserved(primitive)
        return [*others, energy + self.heat * fuel, fuel]


def test_inherited_methods_use_a_changed_pressure():
    flow = fuelled(Chemical).flow
    u = flow.to_conserved([2.0, 0.5, 1.0, 3.0])
    assert flow.flux(u, 0) == pytest.approx([1, 1.5, 0.5 * (2.5 + 0.25 + 12 + 1), 3])
    assert flow.wave_speed(u, 0) == pytest.approx(0.5 + 0.7**0.5)
    assert not contract.defines(flow, "hllc_steps")


class CutTooShort(Chemical):
    def flux(self, u, axis):
        return [*super().flux(u[:-1], axis), u[-1] * u[1] / u[0]]


class Stiffened(Named):
    def to_primitive(self, u):
        return super().to_primitive([*u[:-2], u[-2] - 1e-6, u[-1]])

    def to_conserved(self, primitive):
        *others, energy, fuel = super().to_conserved(primitive)
        return [*others, energy + 1e-6, fuel]


class Inserted(Euler):
    conserved = ("density", "fuel", "momentum", "energy")


class Thermal(Euler):
    primitive = ("density", "velocity", "temperature")


class Unstored(Euler):
    primitive = (*Euler.primitive, "fuel")


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (CutTooShort, r"CutTooShort\.flux is not a number .* give super\(\) the whole state"),
        (Stiffened, r"Stiffened\.wave_speed is .* where the flux has a wave of speed"),
        (Inserted, r"Inserted\.conserved must begin with density, momentum, energy"),
        (Thermal, r"Thermal\.primitive must begin with density, velocity, pressure"),
        (Unstored, r"Unstored\.primitive must have as many components as conserved"),
    ],
)
def test_a_class_that_its_inherited_methods_do_not_fit_is_refused(system, cause):
    with pytest.raises(InputError, match=cause):
        fuelled(system)


def test_a_misspelt_source_is_still_refused():
    with pytest.raises(InputError, match="did you mean 'source'"):
        fuelled(type("Typo", (Named,), {"sources": lambda self, u: u}))


def test_a_scalar_cannot_take_the_name_of_an_added_variable():
    with pytest.raises(InputError, match="is taken"):
        fuelled(Named, scalars=["fuel"])


@pytest.mark.parametrize(
    ("name", "said"),
    [("Named", "run as the built-in gas, carrying fuel"), ("Resting", "because of its own flux")],
)
def test_check_says_how_the_class_is_run(name, said, capsys):
    sets = [f"equation.system={__file__}:{name}", "initial.fuel=2"]
    main(["check", "sod", *(part for each in sets for part in ("--set", each))])
    assert said in capsys.readouterr().out


class OwnCheck(Euler):
    def check(self):
        pass


def test_a_check_of_its_own_does_not_let_any_gamma_through():
    with pytest.raises(InputError, match="gamma must be greater than 1"):
        case({"system": OwnCheck, "gamma": 0.5}, [4], gas(1, [0], 1))
