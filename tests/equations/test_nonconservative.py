"""A user's equation with terms that are no divergence, against exact solutions."""

import numpy as np
import pytest
from support.exact import mean_error, orders
from support.solving import case, coefficients, solved

from pbp import Equation, Field, InputError, Nonconservative


class Transport(Nonconservative):
    """u_t + speed·u_x = 0, as the flux speed·u less u·speed_x."""

    speed: Field

    def flux(self, u, axis):
        return [self.speed * u[0]]

    def wave_speed(self, u, axis):
        return abs(self.speed)

    def volume_terms(self, u, slope, field_slopes, axis):
        return [-field_slopes.speed * u[0]]

    def face_terms(self, left, right, above, axis):
        half_jump = (above.speed - self.speed) / 2
        return [-half_jump * left[0]], [half_jump * right[0]]


class PureTransport(Transport):
    """The same with no flux at all."""

    def flux(self, u, axis):
        return [0.0]

    def volume_terms(self, u, slope, field_slopes, axis):
        return [self.speed * slope[0]]

    def face_terms(self, left, right, above, axis):
        push = (self.speed + above.speed) / 4 * (right[0] - left[0])
        return [push], [-push]


def stretched(x, t):
    """Constant along the paths of the speed exp(x)."""
    return np.sin(4 * (np.exp(-x) + t))


def transport_errors(system, degree):
    equation = {"system": system, "speed": "exp(x)", "bounds": [-2, 2]}  # which clip no crest
    sections = {"boundary": "exact", "exact": stretched, "scheme": {"degree": degree}}
    runs = (solved(case(equation, [n], stretched, 0.3, **sections)) for n in (16, 32, 64))
    return [mean_error(run, lambda x: stretched(x, 0.3)) for run in runs]


@pytest.mark.parametrize(
    "system, degree",
    [
        (PureTransport, 2),
        *(
            pytest.param(*choice, marks=pytest.mark.exhaustive)
            for choice in [(Transport, 1), (PureTransport, 3)]
        ),
    ],
)
def test_transport_has_the_full_order(system, degree):
    assert min(orders(transport_errors(system, degree))) > degree + 0.8


def test_a_front_keeps_its_height_and_its_bounds_where_the_speed_varies():
    equation = {"system": PureTransport, "speed": "exp(x)", "bounds": [-1, 1]}
    front = case(equation, [64], {"u": "where(x < 0.25, 1, -1)"}, 0.3, boundary="outflow")
    means = coefficients(solved(front))[:, 0, 0]
    assert abs(means).max() <= 1 + 1e-14
    assert np.mean((means + 1) / 2) == pytest.approx(-np.log(np.exp(-0.25) - 0.3), abs=2e-3)


class Acoustics(Nonconservative):
    """p_t + stiffness·∇·v = 0,  v_t + ∇p = 0."""

    conserved = ("pressure", "velocity")
    vectors = ("velocity",)

    stiffness: Field

    def flux(self, u, axis):
        return [0.0, *[u[0] * (d == axis) for d in range(self.dim)]]

    def wave_speed(self, u, axis):
        return np.sqrt(self.stiffness)

    def magnitudes(self, u):
        """A standing wave passes through zero, against which any jump would be a shock."""
        return [1.0] * len(u)

    def volume_terms(self, u, slope, field_slopes, axis):
        return [self.stiffness * slope[1 + axis], *[0.0] * self.dim]

    def face_terms(self, left, right, above, axis):
        half_jump, rest = (right[1 + axis] - left[1 + axis]) / 2, [0.0] * self.dim
        return [self.stiffness * half_jump, *rest], [-above.stiffness * half_jump, *rest]


@pytest.mark.exhaustive
def test_a_system_between_walls_in_2d_has_the_full_order():
    """With the stiffness 2, p = cos(πx)·cos(πy)·cos(2πt)."""

    def error(cells):
        state = {"pressure": "cos(pi*x) * cos(pi*y)", "velocity": [0, 0]}
        given = case(
            {"system": Acoustics, "stiffness": 2}, [cells] * 2, state, 0.4, boundary="wall"
        )
        size = np.cos(0.8 * np.pi)
        return mean_error(solved(given), lambda x, y: size * np.cos(np.pi * x) * np.cos(np.pi * y))

    assert min(orders([error(8), error(16), error(32)])) > 2.8


class Seepage(Nonconservative):
    """u_t + (u + ledge)_x = 0, which is steady where u + ledge is level."""

    ledge: Field

    def flux(self, u, axis):
        return [u[0]]

    def wave_speed(self, u, axis):
        return 1.0

    def volume_terms(self, u, slope, field_slopes, axis):
        return [field_slopes.ledge]

    def face_states(self, left, right, above, axis):
        return [left[0] + self.ledge], [right[0] + above.ledge]

    def face_terms(self, left, right, above, axis):
        return [-self.ledge], [-above.ledge]


def test_face_states_keep_a_steady_state_across_a_jump_in_a_field():
    equation = {"system": Seepage, "ledge": "x*(1 - x) + (0.25 < x < 0.5)", "bounds": [-9, 9]}
    scheme = {"degree": 1, "shock_limiter": "none"}
    still = solved(case(equation, [8], {"u": "2 - ledge"}, 0.5, scheme=scheme))
    assert mean_error(still, lambda x: 2 - x * (1 - x) - ((x > 0.25) & (x < 0.5))) < 1e-14


@pytest.mark.parametrize(
    "method, function, cause",
    [
        ("volume_terms", lambda self, u, slope, axis: u, "must take .*field_slopes, axis"),
        ("volume_terms", lambda self, u, slope, fields, axis: u[0], "must return a list of 1"),
        ("face_terms", lambda self, left, right, above, axis: left, "must return a list of 2"),
        ("face_states", lambda self, left, right, above, axis: (0, 0), "must return a list of 1"),
    ],
)
def test_a_method_of_the_wrong_form_is_named(method, function, cause):
    system = type("Wrong", (Transport,), {method: function})
    with pytest.raises(InputError, match=rf"Wrong\.{method} {cause}"):
        case({"system": system, "speed": "1 + x"}, [8], {"u": 1})


def test_terms_that_would_be_ignored_are_refused():
    methods = {name: vars(Transport)[name] for name in ("flux", "wave_speed", "volume_terms")}
    plain = type("Plain", (Equation,), methods | {"speed": 1.0})
    with pytest.raises(InputError, match=r"Plain\.volume_terms is never used.*Nonconservative"):
        case({"system": plain}, [8], {"u": 1})
    misspelt = type("Misspelt", (Transport,), {"face_term": lambda self: None})
    with pytest.raises(InputError, match="did you mean 'face_terms'"):
        case({"system": misspelt, "speed": 1}, [8], {"u": 1})
