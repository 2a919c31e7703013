"""Fields of position in a user's equation, against exact solutions."""

import numpy as np
import pytest
from support.exact import mean_error, orders
from support.solving import case, coefficients, solved

import pbp
from pbp import Equation, Field, InputError
from pbp.cli import main
from pbp.equations.euler import Euler
from pbp.io.stored_case import saved_exact

SMOOTH = {"shock_limiter": "none"}


class Channel(Equation):
    """u_t + ∇·(wind u) = −loss u."""

    wind: tuple[Field, ...]
    loss: Field = 0.0

    def check(self):
        if self.loss < 0:
            raise ValueError(f"loss must not be negative, not {self.loss:g}")

    def flux(self, u, axis):
        return [self.wind[axis] * u[0]]

    def wave_speed(self, u, axis):
        return abs(self.wind[axis])

    def source(self, u):
        return [-self.loss * u[0]]


def channel(cells=8, system=Channel, **keys):
    """With the wind 1 + x and the loss x, (1 + x)·u·exp(x − t) is constant along a path."""
    exact = {"u": "exp(t - x) * (2 + sin(3 * (log(wind_x) - t))) / wind_x"}
    equation = {"system": system, "wind": ["1 + x"], "loss": "x"} | keys
    sides = {"x_lower": "exact", "x_upper": "outflow"}
    return case(equation, [cells], exact, 0.4, boundary=sides, exact=exact, scheme=SMOOTH)


def channel_error(given):
    def exact(x, t=0.4):
        return np.exp(t - x) * (2 + np.sin(3 * (np.log(1 + x) - t))) / (1 + x)

    return mean_error(solved(given), exact)


def test_fields_in_a_flux_a_source_and_other_formulas_converge():
    errors = [channel_error(channel(cells)) for cells in (32, 64, 128)]
    assert min(orders(errors)) > 2.8


def test_a_python_function_is_as_good_as_a_formula():
    given = channel().replace({"initial.u": "2 + x", "exact.u": 2})
    function = given.replace({"equation.wind": [lambda x: 1 + x]})
    assert np.array_equal(coefficients(solved(function)), coefficients(solved(given)))


@pytest.mark.exhaustive
def test_a_field_by_name_in_the_source_section():
    given = channel(16, loss=0).replace({"source.u": "-(wind_x - 1) * u"})
    assert channel_error(given) == pytest.approx(channel_error(channel(16)), rel=1e-6)


@pytest.mark.exhaustive
def test_a_tuple_of_fields_turns_a_hill_in_2d():
    def error(cells):
        def hill(x, y, t):
            return np.exp(-8 * ((x - 0.3 * np.cos(t)) ** 2 + (y - 0.3 * np.sin(t)) ** 2))

        equation = {"system": Channel, "wind": ["-y", lambda x, y: x], "loss": 0}
        sections = {"box": (-1, 1), "boundary": "exact", "exact": hill, "scheme": SMOOTH}
        turned = solved(case(equation, [cells] * 2, hill, 1.0, **sections))
        return mean_error(turned, lambda x, y: hill(x, y, 1.0))

    assert min(orders([error(16), error(32)])) > 2.8


def test_a_source_is_not_dropped_for_a_field_that_it_cannot_read():
    with pytest.raises(InputError, match=r"equation\.loss: .*Channel\.source .* formula"):
        channel(loss=lambda x: x)


def test_a_function_cannot_be_named_in_a_formula():
    with pytest.raises(InputError, match=r"initial\.u: 'wind_x'"):
        channel(wind=[lambda x: 1 + x])


@pytest.mark.parametrize("loss", ["x * t", lambda x, t: x * t])
def test_a_field_does_not_depend_on_time(loss):
    with pytest.raises(InputError, match=r"equation\.loss: .*position, but not with time"):
        channel(loss=loss)


@pytest.mark.parametrize("loss", ["x - 0.5", "where(abs(x - 0.273) < 0.01, -1, 1)"])
def test_check_sees_the_range_of_a_field(loss):
    with pytest.raises(InputError, match=r"equation\.loss: must not be negative"):
        channel(64, loss=loss)


@pytest.mark.parametrize("loss", ["x", "where(x > 0.9999, 2, 1)"])
@pytest.mark.parametrize(
    "keep", [float, np.atleast_1d, lambda a: {0: [2 * a]}, lambda a: lambda: a]
)
def test_nothing_is_worked_out_from_a_field_in_advance(keep, loss):
    class Hasty(Channel):
        def check(self):
            self._kept = keep(self.loss)

    with pytest.raises(InputError, match=r"equation\.loss: .*Hasty\._kept .* in advance"):
        channel(system=Hasty, loss=loss)
    assert channel(system=Hasty, loss=2).equation.instance.loss == 2


@pytest.mark.parametrize("name", ["t", "x", "u"])
def test_a_field_hides_no_variable(name):
    system = type("Shadow", (Channel,), {"__annotations__": {name: Field}})
    with pytest.raises(InputError, match=rf"equation\.{name}: .*name"):
        channel(system=system, **{name: "1 + x"})


def test_only_a_tuple_holds_fields():
    class Unsure(Channel):
        loss: Field | None = None

    with pytest.raises(InputError, match=r"Unsure\.loss cannot be a parameter"):
        channel(system=Unsure)


FILE = """\
from pbp import Equation, Field

class Road(Equation):
    limit: Field = "1 + x"

    def flux(self, u, axis):
        return [self.limit * u[0]]

    def wave_speed(self, u, axis):
        return abs(self.limit)
"""


@pytest.mark.parametrize(
    "method, cause",
    [
        ("def wave_speed(self, u, axis): return max(self.limit, 1)", "np.maximum"),
        ("def magnitudes(self, u): return [self.limit]", "varies with position"),
    ],
)
def test_check_points_at_the_line_that_takes_a_field_for_a_number(method, cause, tmp_path, capsys):
    (tmp_path / "road.py").write_text(FILE)
    road = case({"system": f"{tmp_path}/road.py:Road"}, [8], {"u": 1}, boundary="outflow")
    (tmp_path / "road.toml").write_text(road.to_toml())
    (tmp_path / "road.py").write_text(f"{FILE}    {method}\n")
    assert main(["check", str(tmp_path / "road.toml")]) == 2
    message = capsys.readouterr().err
    assert "road.py, line 11" in message and cause in message


def test_a_field_that_an_inherited_method_cannot_read_is_named():
    class Mixture(Euler):
        gamma: pbp.Field = 1.4

    state = {"density": 1, "velocity": [0], "pressure": 1}
    with pytest.raises(InputError, match=r"equation\.gamma varies with position"):
        case({"system": Mixture, "gamma": "1.4 + x / 10"}, [8], state)


def test_a_saved_exact_solution_knows_the_fields():
    class Tilted(Channel):
        tilt: tuple[float, ...] = (2.0,)

    given = channel(system=Tilted, wind=["1 + tilt_x * x"]).replace({"exact.u": "wind_x + loss"})
    exact = saved_exact(given.to_toml(), given.mesh.build(), {})
    assert exact([np.array([0.5])]) == [2.5]
    assert pbp.Case.from_toml(given.to_toml()) == given


def test_a_run_points_at_a_flux_that_branches_on_a_field():
    class OneWay(Channel):
        def flux(self, u, axis):
            return [max(self.wind[axis], 0) * u[0]]

    with pytest.raises(InputError, match=r"test_fields\.py, line \d+.*np\.maximum"):
        solved(channel(system=OneWay))
