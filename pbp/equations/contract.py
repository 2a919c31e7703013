"""What a conservation law tells the solver about itself.

Methods are written in ordinary arithmetic and NumPy functions. They are called with arrays
(initial data, output) and with SIMD lanes (kernels), so they must not branch on a state:
`np.where` takes the place of `if`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pbp.mesh.cells import AXIS_NAMES

Value = Any  # a float, an array or SIMD lanes
Variables = Sequence[Value]  # the conserved variables, a vector's components one after another
Transform = Callable[[Variables], Variables]
Gauge = Callable[[Variables], Value]

#: The Mach number of a choked inlet, so that round-off cannot make its stream subsonic.
PAST_SONIC = 1 + 2.0**-30


class Requirement(NamedTuple):
    """On a state that a case gives."""

    name: str
    values: Value
    is_fine: Value
    fault: str  # of the others


class Frame(ABC):
    """The admissible set as seen from one state u."""

    is_admissible: Value
    heat: Value  # the change of the energy, its last scalar variable, that is 1 in relative terms

    @abstractmethod
    def relative(self, change: Variables) -> Variables:
        """A change of u in the terms that `gauge` takes. The map is linear."""

    @abstractmethod
    def gauge(
        self, floors: Sequence[float], fastest: Value, leeway: float, own_leeway: float = math.inf
    ) -> Gauge:
        """From a relative change to the least x for which u + change/x is within bounds: each
        `positive` variable keeps its share in `floors`, and sound travels at most `leeway` times
        as fast as `fastest`, or as it does in u, and at most `own_leeway` times as fast as in u.
        """

    @abstractmethod
    def stays_admissible(self, changes: Sequence[Variables]) -> Value:
        """True only if u + Σ t_n·changes[n] is admissible for all t_n in [−2, 2]."""

    @abstractmethod
    def resolution(self) -> Value:
        """The least share of a derived `positive` variable that stands out from round-off."""

    @abstractmethod
    def cold_motion(self, slopes: Sequence[Variables]) -> Value:
        """From 0 to 1, how far these relative slopes are those of a cold, even gas in motion."""

    @abstractmethod
    def kinetic_product(self, first: Variables, second: Variables) -> Value:
        """The bilinear form of relative changes whose square is their kinetic energy."""


class HllcSteps(ABC):
    """The HLLC flux along one axis. Lists hold the left side's entry, then the right side's."""

    @abstractmethod
    def side(self, u: Variables) -> Variables:
        """The two signal speeds, the pressure, and whatever else the later steps need of u."""

    @abstractmethod
    def star(self, states: list[Variables], sides: list[Variables]) -> Variables:
        """What the last step needs of the states beside the contact."""

    @abstractmethod
    def flux(self, states: list[Variables], sides: list[Variables], star: Variables) -> Variables:
        """Between equal states it is the physical flux, bit for bit."""


class Equation:
    """u_t + Σ_d f_d(u)_{x_d} = 0.

    Annotated class attributes of a subclass are its parameters: the case file's [equation]
    table sets them, and those without a default are required.
    """

    #: Names of the conserved variables.
    conserved: ClassVar[tuple[str, ...]] = ("u",)
    #: Names of the variables in which states are given; by default the conserved ones.
    primitive: ClassVar[tuple[str, ...]] = ()
    #: Which of those names have one component per axis. A wall reverses the normal one.
    vectors: ClassVar[tuple[str, ...]] = ()
    #: The admissible set: variables that stay positive. Each is a concave function of the
    #: state wherever those before it are positive. A scalar law that names none keeps the
    #: maximum principle instead.
    positive: ClassVar[tuple[str, ...]] = ()
    #: Further concave variables of the admissible set, which may also be zero.
    non_negative: ClassVar[tuple[str, ...]] = ()
    #: Whether its vectors have three components on a mesh with fewer axes too.
    has_three_components: ClassVar[bool] = False

    # These two serve the built-in equations, and may change between releases.
    #: Variables without a bound, whose extrema are reported too.
    also_reported: ClassVar[tuple[str, ...]] = ()
    #: Where it is not the usual one: the share of a cell's average that every node keeps.
    floor_shares: ClassVar[Mapping[str, float]] = {}

    def __init__(self, dim: int, **parameters: Any) -> None:
        self.dim = dim
        vars(self).update(parameters)
        self.check()

    def check(self) -> None:
        """Raise ValueError, with the parameter's name first, if a parameter is unusable."""

    def flux(self, u: Variables, axis: int) -> Variables:
        """f_axis(u). Only variables that are both conserved and positive are surely positive."""
        raise NotImplementedError

    def wave_speed(self, u: Variables, axis: int) -> Value:
        """A bound on the magnitude of every wave speed along the axis."""
        raise NotImplementedError

    def to_primitive(self, u: Variables) -> Variables:
        return u

    def to_conserved(self, primitive: Variables) -> Variables:
        return primitive

    def signal_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        """Optional, for the HLL flux: the slowest and the fastest wave speed, with sign."""
        raise NotImplementedError

    def contact_jumps(
        self, left: Variables, right: Variables, slowest: Value, fastest: Value, axis: int
    ) -> tuple[Value, Variables, Variables]:
        """Optional, for the HLLC flux: the contact's speed, u*_left − left, u*_right − right."""
        raise NotImplementedError

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        """Optional, for the shock limiters: the maps to and from characteristic variables."""
        return list, list

    def magnitudes(self, u: Variables) -> Variables:
        """Optional: the size against which a change of each variable is small."""
        return [abs(value) for value in u]

    def wave_speed_terms(self, u: Variables, axis: int) -> tuple[Value, Value]:
        """Optional, to save square roots: (a, b) such that `wave_speed` is a + √b."""
        raise NotImplementedError

    def isotropic_stress(self, u: Variables) -> Value:
        """For a round geometry: the pressure in the flux of the first conserved vector."""
        raise NotImplementedError

    def gravity_source(self, u: Variables, acceleration: Variables) -> Variables:
        """For [gravity]: the source that an acceleration makes. It must be linear in u."""
        raise NotImplementedError

    # The methods below serve the built-in equations, and may change between releases.

    def drain_speeds(self, u: Variables, axis: int) -> tuple[Value, Value]:
        """For the face-by-face step: (a, b) such that f(u) − s·u is admissible for all s < a,
        and s·u − f(u) for all s > b. The admissible set must be a cone.
        """
        raise NotImplementedError

    def further_variables(self, u: Variables) -> Mapping[str, Value]:
        """Further variables by name, which `positive` may list."""
        return {}

    def state_requirements(self, primitive: Variables) -> Iterator[Requirement]:
        """What a given state must fulfil besides the bounds. It is called with arrays."""
        return iter(())

    def safe_fan(
        self, left: Variables, right: Variables, speeds: tuple[Value, Value], axis: int
    ) -> tuple[Value, Value]:
        """The slowest and the fastest speed of an HLL fan, if its bounds need more than these."""
        return speeds

    def hllc_steps(self, axis: int) -> HllcSteps:
        """For an HLLC flux that is faster than the one by way of `contact_jumps`."""
        raise NotImplementedError

    def admissible_frame(self, u: Variables) -> Frame:
        """For limiting by bending, and for judging a cell by its modes, without its nodes."""
        raise NotImplementedError

    def state_at_pressure(
        self, u: Variables, given: Variables, outside: Variables, axis: int, outward: float
    ) -> Variables:
        """Beyond the trace u, at the pressure of `given`. What enters is gas like `outside`."""
        raise NotImplementedError

    def state_from_vessel(
        self, u: Variables, vessel: Variables, axis: int, outward: float
    ) -> Variables:
        """Beyond the trace u, where the side opens into a vessel with this state at rest.

        Gas enters along the axis with the vessel's entropy and total enthalpy, and at most at its
        speed of sound. Gas that leaves meets the vessel's pressure.
        """
        raise NotImplementedError

    def state_towards_far_field(
        self, u: Variables, far: Variables, axis: int, outward: float
    ) -> Variables:
        """Beyond the trace u. By default the numerical flux picks what enters from `far`."""
        return far


class Carried(NamedTuple):
    """A variable that goes with the mass. Its bounds are those of its amount per mass."""

    name: str
    stored: str  # the name of the amount, which is conserved
    lower: float = 0.0
    upper: float = 1.0
    is_per_mass: bool = True  # or else a state gives the amount itself

    @property
    def is_fraction(self) -> bool:
        """A passive scalar of the case. A variable that a class adds has any size and units."""
        return self.upper == 1


class Carrier(Equation):
    """Another equation, with variables that it carries along. The fractions come last."""

    flow: Equation
    carried: tuple[Carried, ...]
    #: Of the class that the case names. The flow is this one, or a built-in that stands for it.
    declared: Equation


def per_amount(value: Value, amount: Value) -> Value:
    """A quotient that is 0 where there is nothing, as the velocity on dry land."""
    return np.where(amount > 0, value, 0.0) / np.where(amount > 0, amount, 1.0)


def choose(condition: Value, then: Variables, otherwise: Variables) -> Variables:
    return [np.where(condition, *pair) for pair in zip(then, otherwise, strict=True)]


def stress_pairs(equation: Equation, axis: int) -> list[Sequence[int]]:
    """For each component of the momentum's flux, the axes of its velocity and of its momentum.

    In 3D two axes share each shear stress, which the kernels then integrate once.
    """
    axes = range(vector_length(equation))
    return [sorted((axis, d)) if equation.dim == 3 else (axis, d) for d in axes]


def carried_by(equation: Equation) -> tuple[Carried, ...]:
    return equation.carried if isinstance(equation, Carrier) else ()


def scalar_names(equation: Equation) -> tuple[str, ...]:
    """The passive scalars that the equation carries."""
    return tuple(each.name for each in carried_by(equation) if each.is_fraction)


def flow_of(equation: Equation) -> Equation:
    """The equation without its passive scalars."""
    return equation.flow if isinstance(equation, Carrier) else equation


def as_declared(equation: Equation) -> Equation:
    """The instance of the class that the case names."""
    return equation.declared if isinstance(equation, Carrier) else equation


def defines(equation: Equation, method: str) -> bool:
    """Whether an optional method is there, and was not written for other physics."""
    physics = {"conserved", "positive", "flux", "flux_given", "wave_speed", "to_primitive"}
    fan = {"signal_speeds", "contact_jumps"}
    for cls in type(flow_of(equation)).__mro__:
        if method in vars(cls):
            return vars(cls)[method] is not vars(Equation)[method]
        if vars(cls).keys() & (physics if method in fan else physics | fan):
            break
    return False


def far_field_state(
    flow: Equation, u: Variables, far: Variables, axis: int, outward: float
) -> Variables:
    is_own = defines(flow, "state_towards_far_field")
    return flow.state_towards_far_field(u, far, axis, outward) if is_own else far


def primitive_names(equation: Equation) -> tuple[str, ...]:
    return equation.primitive or equation.conserved


def vector_length(equation: Equation) -> int:
    return 3 if equation.has_three_components else equation.dim


def components(equation: Equation, names: Sequence[str]) -> list[str]:
    """The names with vectors spelt out: density, momentum_x, momentum_y, energy."""
    suffixes = [f"_{axis}" for axis in AXIS_NAMES[: vector_length(equation)]]
    return [
        name + suffix
        for name in names
        for suffix in (suffixes if name in equation.vectors else [""])
    ]


def conserved_components(equation: Equation) -> list[str]:
    return components(equation, equation.conserved)


def whole_names(equation: Equation) -> list[str]:
    """For each conserved component, its variable: density, momentum, momentum, energy."""
    return [name for name in equation.conserved for _ in components(equation, [name])]


def primitive_components(equation: Equation) -> list[str]:
    return components(equation, primitive_names(equation))


def field_names(equation: Equation) -> list[str]:
    """Of all variables, and of their components."""
    names = (*equation.conserved, *equation.primitive)
    return [*names, *components(equation, names)]


def fields(equation: Equation, u: Variables) -> Mapping[str, Value]:
    """Every primitive and conserved component of a state, by name."""
    primitive = zip(primitive_components(equation), equation.to_primitive(u), strict=True)
    conserved = zip(conserved_components(equation), u, strict=True)
    flow = flow_of(equation)
    further = flow.further_variables(u[: len(conserved_components(flow))])
    return {**dict(primitive), **dict(conserved), **further}


def non_negative_names(equation: Equation) -> tuple[str, ...]:
    return tuple(equation.non_negative)


def has_maximum_principle(equation: Equation) -> bool:
    is_unsigned = not equation.positive and not non_negative_names(equation)
    return is_unsigned and len(conserved_components(equation)) == 1


def bounded_names(equation: Equation) -> tuple[str, ...]:
    """The variables that the scaling limiter watches."""
    if has_maximum_principle(equation):
        return equation.conserved
    return (*equation.positive, *non_negative_names(equation))


def reported_names(equation: Equation) -> tuple[str, ...]:
    """The variables whose extrema are reported."""
    carried = [each.name for each in carried_by(equation)]
    return (*bounded_names(equation), *carried, *flow_of(equation).also_reported)


def conserves_a_vector(equation: Equation) -> bool:
    return not set(equation.conserved).isdisjoint(equation.vectors)


def mirror_signs(equation: Equation, axis: int) -> list[float]:
    """What a wall across the axis multiplies each conserved component by."""
    normal = {f"{name}_{AXIS_NAMES[axis]}" for name in equation.vectors}
    return [-1.0 if name in normal else 1.0 for name in conserved_components(equation)]
