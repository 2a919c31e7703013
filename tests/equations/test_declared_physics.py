"""What a user's equation declares: three components, bounds that allow zero, stress and weight."""

import numpy as np
import pytest
from support.exact import mean_error, orders
from support.runs import no_picture  # noqa: F401
from support.solving import case, coefficients, solved, started, steps

import pbp
from pbp import Equation, InputError
from pbp.cli import main


class Elastic(Equation):
    """s_t + v_x = 0 and v_t + s_x = 0 for each of three components, along x alone."""

    conserved = ("strain_a", "strain_b", "strain_c", "velocity")
    vectors = ("velocity",)
    has_three_components = True

    def flux(self, u, axis):
        return [*u[3:], *u[:3]] if axis == 0 else [0.0] * 6

    def wave_speed(self, u, axis):
        return 1.0

    def magnitudes(self, u):
        return [1.0] * len(u)


def rod(cells):
    """A wall holds the normal component at 0, and lets the other two slide as they are."""
    state = {
        **{"strain_a": "cos(pi*x) * cos(pi*t)", "strain_b": 0, "strain_c": 0},
        "velocity": ["sin(pi*x) * sin(pi*t)", 2 * (len(cells) == 1), 3],
    }
    sections = {"boundary": "wall", "exact": state, "output": {"snapshots": 2}}
    return case({"system": Elastic}, cells, state, 0.25, scheme={"degree": 1}, **sections)


@pytest.mark.parametrize("cells", [[32], pytest.param([32, 3], marks=pytest.mark.exhaustive)])
def test_three_components_from_a_wall_to_a_plot_and_a_restart(cells, tmp_path):
    probed = rod(cells).replace({"output.probes": {"middle": [0.5] * len(cells)}})
    result = pbp.run(probed, output=tmp_path / "whole", quiet=True)
    state = pbp.load(tmp_path / "whole")
    velocity = state.average("velocity").reshape(32, -1, 3)
    swing = np.sin(np.pi * (np.arange(32) + 0.5) / 32) * np.sin(np.pi / 4)
    assert abs(velocity[..., 0] - swing[:, None]).max() < 2e-3
    assert abs(velocity[..., 2] - 3).max() < 1e-14
    assert state.evaluate("velocity_z", [[0.3] * len(cells)]) == pytest.approx([3])
    assert "middle.velocity_z" in (tmp_path / "whole/probes.csv").read_text()

    half = tmp_path / "whole/snapshot_0001.hdf"
    again = pbp.run(probed, output=tmp_path / "again", restart=half, quiet=True)
    assert np.array_equal(again.state.coefficients, result.state.coefficients)
    picture = tmp_path / "z.png"
    assert main(["plot", str(state.path), "--field", "velocity_z", "--output", str(picture)]) == 0
    assert picture.exists()


def test_three_components_are_asked_for():
    with pytest.raises(InputError, match=r"initial\.velocity: needs 3 entries, one per component"):
        rod([8]).replace({"initial.velocity": [0]})
    with pytest.raises(InputError, match=r"mesh\.geometry: .*without swirl"):
        rod([8]).replace({"mesh.geometry": "spherical"})


class Pair(Equation):
    """Two amounts that drift in opposite directions."""

    conserved = ("eastward", "westward")
    non_negative = ("eastward", "westward")

    def flux(self, u, axis):
        return [u[0], -u[1]]

    def wave_speed(self, u, axis):
        return 1.0


def pair(cells, eastward, westward):
    return case({"system": Pair}, [cells], {"eastward": eastward, "westward": westward}, 0.25)


def lowest_on_a_face(solver):
    mean, slope, bend = np.moveaxis(coefficients(solver), -1, 0)
    return (mean - abs(slope) + bend).min()


def test_data_that_are_zero_in_places_never_turn_negative():
    solver = started(pair(40, "0.2 < x < 0.4", 0))
    while steps(solver, 1):
        assert lowest_on_a_face(solver) >= 0
    assert not coefficients(solver)[:, 1].any()
    assert coefficients(solver)[:, 0, 0].mean() == pytest.approx(0.2, rel=1e-14)
    assert mean_error(solver, lambda x: (x > 0.45) & (x < 0.65)) < 0.04


def test_smooth_data_that_touch_zero_converge():
    """With a short step: the stages of a long one dip below a moving zero, and are limited."""
    cases = [pair(cells, "sin(pi*x)^2", "sin(pi*x)^2") for cells in (80, 160, 320)]
    runs = [solved(given.replace({"time.cfl": 0.3})) for given in cases]
    errors = [mean_error(run, lambda x: np.sin(np.pi * (x + 0.25)) ** 2, 1) for run in runs]
    assert min(orders(errors)) > 2.8


def test_negative_data_and_unknown_names_are_refused():
    with pytest.raises(InputError, match=r"initial: westward = -1 at x = .* is negative"):
        started(pair(8, 0, -1))
    for names, cause in [(("eastwards",), "cannot hold"), ("eastward", "must be a tuple")]:
        system = type("Wrong", (Pair,), {"non_negative": names})
        with pytest.raises(InputError, match=rf"Wrong\.non_negative {cause}"):
            case({"system": system}, [8], {"eastward": 0, "westward": 0})


class Isothermal(Equation):
    conserved = ("density", "momentum")
    primitive = ("density", "velocity")
    vectors = ("momentum", "velocity")
    positive = ("density",)

    sound_speed: float = 2.0

    def to_primitive(self, u):
        return [u[0], *[m / u[0] for m in u[1:]]]

    def to_conserved(self, primitive):
        return [primitive[0], *[primitive[0] * v for v in primitive[1:]]]

    def isotropic_stress(self, u):
        return self.sound_speed**2 * u[0]

    def flux(self, u, axis):
        stress = [m * u[1 + axis] / u[0] for m in u[1:]]
        stress[axis] = stress[axis] + self.isotropic_stress(u)
        return [u[1 + axis], *stress]

    def wave_speed(self, u, axis):
        return abs(u[1 + axis] / u[0]) + self.sound_speed

    def gravity_source(self, u, acceleration):
        return [0.0, *[u[0] * g for g in acceleration]]


def ball(cells, density, acceleration, system=Isothermal):
    sections = {"mesh": {"geometry": "spherical"}, "gravity": {"acceleration": [acceleration]}}
    state = {"density": density, "velocity": [0]}
    return case({"system": system}, [cells], state, 0.5, boundary="wall", **sections)


def largest_momentum(given):
    return abs(coefficients(solved(given))[..., 1:, 0]).max()


def test_a_users_gas_stays_at_rest_in_a_ball():
    assert largest_momentum(ball(16, 3, "0 * x")) < 1e-13


def test_a_users_gas_holds_up_its_weight_in_a_ball():
    errors = [largest_momentum(ball(cells, "exp(-x^2)", "-8 * x")) for cells in (32, 64, 128)]
    assert min(orders(errors)) > 2.8


@pytest.mark.exhaustive
def test_a_users_gas_falls_freely_along_the_axis_of_a_tube():
    sections = {"mesh": {"geometry": "axisymmetric"}, "gravity": {"acceleration": [-3, 0]}}
    sides = {"default": "periodic", "y_upper": "wall"}
    state = {"density": 2, "velocity": [0, 0]}
    fallen = solved(case({"system": Isothermal}, [4, 6], state, 0.5, boundary=sides, **sections))
    assert abs(coefficients(fallen)[..., 0] - [2, -3, 0]).max() < 1e-13


@pytest.mark.parametrize(
    "method, function, cause",
    [
        ("gravity_source", lambda self, u: u, r"must take the arguments \(self, u, acceleration"),
        ("gravity_source", lambda self, u, g: [0, g[0]], "must be linear in u"),
        ("gravity_source", lambda self, u, g: [0, u[1] ** 2 / u[0]], "must be linear in u"),
        ("isotropic_stress", lambda self, u: [u[0]], "must give one real value"),
    ],
)
def test_a_method_of_the_wrong_form_is_named(method, function, cause):
    class Plain(Isothermal):
        gravity_source, isotropic_stress = Isothermal.gravity_source, Isothermal.isotropic_stress

        def flux(self, u, axis):
            return [u[1], u[1] ** 2 / u[0] + 4 * u[0]]

    with pytest.raises(InputError, match=rf"Wrong\.{method} {cause}"):
        ball(8, 1, -1, type("Wrong", (Plain,), {method: function}))
