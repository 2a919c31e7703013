"""An equation's own `diffusive_flux`."""

import numpy as np
import pytest
from support.solving import (
    assert_resuming_changes_no_bit,
    case,
    gas,
    order,
    solved,
    started,
    steps,
)

from pbp import Equation, Euler, Field, InputError
from pbp.equations.user.edits import changed_methods, sample_law


class Heat(Equation):
    diffusivity: float = 0.05

    def flux(self, u, axis):
        return [0.0] * len(u)

    def wave_speed(self, u, axis):
        return 0.0

    def diffusive_flux(self, u, gradient, axis):
        return [-self.diffusivity * gradient[0][axis]]

    def greatest_diffusivity(self, u):
        return self.diffusivity


class Porous(Heat):
    def diffusive_flux(self, u, gradient, axis):
        return [-2 * u[0] * gradient[0][axis]]

    def greatest_diffusivity(self, u):
        return 2 * u[0]


class Layered(Heat):
    """Its tensor has the eigenvalues 1 and 1/5, along the diagonals."""

    def diffusive_flux(self, u, gradient, axis):
        return [-self.diffusivity * (0.6 * gradient[0][axis] + 0.4 * gradient[0][1 - axis])]


class Species(Heat):
    conserved = non_negative = ("fast", "slow")

    def diffusive_flux(self, u, gradient, axis):
        return [-self.diffusivity * gradient[0][axis], -1e-4 * gradient[1][axis]]


class Fuel(Euler):
    conserved = (*Euler.conserved, "fuel_density")
    primitive = (*Euler.primitive, "fuel")
    non_negative = ("fuel",)

    def diffusive_flux(self, u, gradient, axis):
        slope = gradient[-1][axis] - u[-1] / u[0] * gradient[0][axis]
        return [0.0] * (len(u) - 1) + [-0.05 * slope]

    def greatest_diffusivity(self, u):
        return 0.05


class Syrup(Equation):
    """An isothermal gas whose velocity diffuses."""

    conserved, primitive = ("density", "momentum"), ("density", "velocity")
    vectors, positive = ("momentum", "velocity"), ("density",)

    def to_primitive(self, u):
        return [u[0], *[m / u[0] for m in u[1:]]]

    def to_conserved(self, primitive):
        return [primitive[0], *[v * primitive[0] for v in primitive[1:]]]

    def flux(self, u, axis):
        stress = [m * u[1 + axis] / u[0] + u[0] * (d == axis) for d, m in enumerate(u[1:])]
        return [u[1 + axis], *stress]

    def wave_speed(self, u, axis):
        return abs(u[1 + axis] / u[0]) + 1

    def magnitudes(self, u):
        return [u[0]] * len(u)

    def isotropic_stress(self, u):
        return u[0]

    def diffusive_flux(self, u, gradient, axis):
        slopes = [g[axis] - m / u[0] * gradient[0][axis] for m, g in zip(u, gradient, strict=True)]
        return [0.0, *[-0.1 / u[0] * slope for slope in slopes[1:]]]

    def greatest_diffusivity(self, u):
        return 0.1 / u[0]


DECAY = "exp(-0.05 * (2*pi)^2 * t)"
BARENBLATT = {"u": "max(t^(-1/3) * (1 - x^2 / (12 * t^(2/3))), 0)"}


def barenblatt(cells):
    time = {"start": 1}
    return case(
        {"system": Porous}, [cells], BARENBLATT, 2, box=(-6, 6), time=time, exact=BARENBLATT
    )


def test_the_porous_medium_follows_barenblatt_and_stays_non_negative():
    solver = started(barenblatt(80))
    total, records = solver.record.totals["u"], steps(solver)
    assert min(record.minimum["u"] for record in records) >= 0
    assert solver.record.totals["u"] == pytest.approx(total, rel=1e-13)
    assert solver.errors()["u"]["l1"] < 5e-4


def test_a_restart_changes_no_bit():
    assert_resuming_changes_no_bit(barenblatt(80), 5)


@pytest.mark.exhaustive
def test_a_tensor_has_full_order_in_plain_steps():
    wave = {"u": f"{DECAY}^2 * sin(2*pi*(x + y)) + {DECAY}^0.4 * sin(2*pi*(x - y))"}

    def layered(n):
        keys = {"diffusion": {"steps": "plain"}}
        return case({"system": Layered}, [n, n], wave, 0.2, exact=wave, **keys)

    assert order(layered, "u", 16) > 2.8


@pytest.mark.exhaustive
def test_it_adds_to_the_diffusivity_of_the_case():
    wave, keys = {"u": f"{DECAY}^2 * sin(2*pi*x)"}, {"diffusivity": 0.05, "steps": "plain"}
    solver = solved(case({"system": Heat}, [20], wave, 0.5, exact=wave, diffusion=keys))
    assert solver.errors()["u"]["l1"] < 2e-5


@pytest.mark.exhaustive
def test_a_species_that_is_absent_leaves_the_others_their_order():
    state = {"fast": f"2 + {DECAY} * sin(2*pi*x)", "slow": "abs(x - 0.5) < 0.13"}

    def species(n):
        return case({"system": Species}, [n], state, 0.3, exact=state, diffusion={"steps": "plain"})

    assert order(species, "fast", 20) > 2.8
    assert solved(species(20)).record.minimum["slow"] >= 0


@pytest.mark.exhaustive
def test_a_gas_may_diffuse_what_it_carries():
    state = {**gas(2, [1], 1), "fuel": f"5 + 3 * {DECAY} * sin(2*pi*(x - t))"}
    assert order(lambda n: case({"system": Fuel}, [n], state, 0.3, exact=state), "fuel", 20) > 2.8
    sharp = {**gas("where(x < 0.4, 1, 1e-3)", [1], 1), "fuel": "7 * (abs(x - 0.4) < 0.1)"}
    records = steps(started(case({"system": Fuel}, [40], sharp, 0.02)))
    assert min(record.minimum["fuel"] for record in records) > -1e-14
    assert records[-1].totals["fuel_density"] == pytest.approx(0.7007, rel=1e-12)


@pytest.mark.exhaustive
def test_a_wall_holds_a_velocity_that_diffuses():
    state = {"density": 2, "velocity": [f"{DECAY} * sin(2*pi*y)", 0]}
    sides = {"x_lower": "periodic", "x_upper": "periodic", "default": "no-slip"}

    def channel(n):
        return case({"system": Syrup}, [2, n], state, 0.3, boundary=sides, exact=state)

    assert order(channel, "velocity_x", 10) > 2.8
    assert started(channel(10)).warnings == []


def with_methods(**members):
    return type("Mine", (Heat,), members)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"greatest_diffusivity": None}, r"needs a method greatest_diffusivity\(self, u\)"),
        ({"diffusive_flux": lambda self, u, axis: [0]}, r"diffusive_flux\(self, u, gradient, axis"),
        ({"diffusive_flux": lambda self, u, g, axis: -g[0][0]}, "must return a list of 1 value"),
        ({"diffusive_flux": lambda self, u, g, axis: [-g[0][1]]}, "line .*IndexError"),
        ({"diffusive_flux": lambda self, u, g, axis: [-(g[0][0] ** 3)]}, "must be linear"),
        ({"diffusive_flux": lambda self, u, g, axis: [u[0] - g[0][0]]}, "must be linear"),
        ({"diffusive_flux": lambda self, u, g, axis: [g[0][0]]}, "must run down the gradient"),
        ({"diffusive_flux": lambda self, u, g, axis: [-g[0][0]]}, "is 0.05 .* the diffusivity 1"),
        ({"greatest_diffusivity": lambda self, u: 1 if u[0] else 2}, "use np.where for if"),
        (
            {"__annotations__": {"diffusivity": Field}, "diffusivity": "1 + x"},
            "cannot read a field",
        ),
    ],
)
def test_a_mistake_in_the_methods_is_refused(members, cause):
    with pytest.raises(InputError, match=cause):
        case({"system": with_methods(**members)}, [8], {"u": 1})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"mesh": {"geometry": "axisymmetric"}, "boundary": "wall"}, "needs a Cartesian mesh"),
        ({"boundary": {"default": {"kind": "no-slip", "velocity": [0, "x*(1-x)"]}}}, "cannot heed"),
    ],
)
def test_what_it_cannot_go_with_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        case({"system": Syrup}, [4, 4], {"density": 1, "velocity": [0, 0]}, **keys)


def test_an_edit_of_the_flux_is_noticed():
    assert changed_methods(sample_law(Heat(1)), Porous(1)) == ["diffusive_flux"]


def test_a_shock_tube_that_diffuses_has_no_exact_solution():
    tube = {**gas("where(x < 0.5, 1, 0.1)", [0], 1), "fuel": np.e}
    assert (
        case({"system": Fuel}, [8], tube, boundary="outflow", exact={"riemann": True}).exact is None
    )
