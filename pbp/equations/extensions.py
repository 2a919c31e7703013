"""What extends the contract: non-conservative terms, a solenoidal vector, passive scalars."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, Self

from pbp.equations.contract import (
    Carried,
    Carrier,
    Equation,
    Transform,
    Value,
    Variables,
    as_declared,
    carried_by,
    components,
    conserved_components,
    flow_of,
    non_negative_names,
    per_amount,
    primitive_names,
)
from pbp.equations.parameters import Entry, Varying, entries


class Nonconservative(Equation):
    """u_t + Σ_d (f_d(u)_{x_d} + n_d) = 0, where n_d is linear in the derivatives along axis d.

    On a face each cell has its own trace of a field: `self` has the values below the face, and
    `above` is the equation with those above it.
    """

    def volume_flux(self, u: Variables, axis: int) -> Variables:
        """The flux inside a cell, if `volume_terms` and `face_terms` stand in for a part of it."""
        return self.flux(u, axis)

    def volume_terms(
        self, u: Variables, slope: Variables, field_slopes: SimpleNamespace, axis: int
    ) -> Variables:
        """n_axis, from the derivatives of u and, by name, those of the fields."""
        return [0.0] * len(u)

    def face_states(
        self, left: Variables, right: Variables, above: Self, axis: int
    ) -> tuple[Variables, Variables]:
        """What the numerical flux is given in place of a face's two traces."""
        return left, right

    def face_terms(
        self, left: Variables, right: Variables, above: Self, axis: int
    ) -> tuple[Variables, Variables]:
        """What is added to the numerical flux for the cell below the face, and for that above."""
        return [0.0] * len(left), [0.0] * len(right)


class Layer(Nonconservative):
    """A depth over the field `bed`, and then its discharge. At rest, depth + bed is level.

    It serves the built-in equations, and may change between releases.
    """

    def velocity_spread(self, u: Variables) -> Value:
        """How far the velocity may differ within a cell of this average."""
        raise NotImplementedError


BED = Entry("bed")


def has_bed(flow: Equation) -> bool:
    """Whether it is a layer over a bed that varies."""
    return isinstance(flow, Layer) and BED in entries(flow, Varying)


class Solenoidal(Equation):
    """u_t + Σ_d f_d(u)_{x_d} = 0, for a conserved vector B with ∇·B = 0.

    The solver keeps ∇·B zero inside each cell, but B's normal component may jump on a face. Then
    only a scheme with a source −P(u)·∇·B keeps the bounds. That is the reference, with one flux
    for the cell below a face and one for the cell above. The solver's own flux is their mean.

    The `flux` of its `hllc_steps` gives that mean and then the source, and their `star` begins with
    the slowest and the fastest speed of their fan. B comes last among the conserved variables.

    It serves the built-in equations, and may change between releases.
    """

    #: The name of B.
    divergence_free: ClassVar[str]
    #: The conserved variable that `missing_heat` is added to, if any.
    takes_heat: ClassVar[str] = ""

    def missing_heat(self, u: Variables, to_reference: Variables) -> Value:
        """Where positive, what u must gain to be admissible if u + `to_reference` is.

        The first variable is the same in both.
        """
        raise NotImplementedError

    def jump_source(self, left: Variables, right: Variables, axis: int) -> Variables:
        """The integral of P·∇·B across a face."""
        raise NotImplementedError

    def damped(self, flux: Variables, left: Variables, right: Variables, axis: int) -> Variables:
        """With any further dissipation that keeps a stream stable without the source."""
        raise NotImplementedError

    def damping_speed(self, left: Variables, right: Variables, axis: int) -> Value:
        """At this speed, `damped` moves each side towards an admissible state."""
        raise NotImplementedError

    def fan_speeds(self, left: Variables, right: Variables, axis: int) -> tuple[Value, Value]:
        """(L, R) such that (r·right − f(right)) − (l·left − f(left)) − `jump_source` is r − l
        times an admissible state for all l < L and r > R.
        """
        raise NotImplementedError

    def pair_speeds(self, lower: Variables, upper: Variables, axis: int) -> tuple[Value, Value]:
        """The same without that source, for the sum over all opposite traces of a cell.

        They set the step and are found once in it, so they should be tight rather than cheap.
        """
        raise NotImplementedError

    def vector_share(self, u: Variables) -> Value:
        """From 0 to 1, how far B shapes the shocks."""
        raise NotImplementedError

    def whole_change(self, average: Variables, of_vector: Variables) -> Variables:
        """The change that goes with one of B, around this state. It is linear in that one."""
        raise NotImplementedError


def vector_variables(flow: Solenoidal) -> list[int]:
    """The places of B's components in a state."""
    return list(map(conserved_components(flow).index, components(flow, [flow.divergence_free])))


def stored_name(flow: Equation, scalar: str) -> str:
    """That of the conserved variable, such as dye_density."""
    return f"{scalar}_{flow.conserved[0]}"


def with_scalars(equation: Equation, names: Sequence[str]) -> Carrier:
    scalars = [Carried(name, stored_name(equation, name)) for name in names]
    return WithCarried(flow_of(equation), [*carried_by(equation), *scalars], as_declared(equation))


class WithCarried(Carrier):
    """The flow's variables, then for each carried Y the first of them times Y.

    The flow never sees the others. Numerical fluxes and limiters get it by `flow_of`.
    """

    def __init__(self, flow: Equation, carried: Sequence[Carried], declared: Equation) -> None:
        self.flow, self.carried, self.declared = flow, tuple(carried), declared
        self._count = len(conserved_components(flow))
        super().__init__(
            flow.dim,
            conserved=(*flow.conserved, *(each.stored for each in carried)),
            primitive=(*primitive_names(flow), *(each.name for each in carried)),
            vectors=flow.vectors,
            positive=flow.positive,
            non_negative=non_negative_names(flow),
            has_three_components=flow.has_three_components,
        )

    def __getattr__(self, name: str) -> Any:
        """For scripts: the parameters and helpers of the case's class."""
        if name.startswith("_") or name == "declared":
            raise AttributeError(name)
        return getattr(self.declared, name)

    def _own(self, u: Variables) -> Variables:
        return u[: self._count]

    def _each(self, state: Variables) -> list[tuple[Carried, Value]]:
        return list(zip(self.carried, state[self._count :], strict=False))

    def _fractions(self, u: Variables) -> Variables:
        return [per_amount(amount, u[0]) for amount in u[self._count :]]

    def to_primitive(self, u: Variables) -> Variables:
        flow, pairs = self.flow.to_primitive(self._own(u)), self._each(u)
        return [*flow, *[per_amount(a, u[0]) if each.is_per_mass else a for each, a in pairs]]

    def to_conserved(self, primitive: Variables) -> Variables:
        u = self.flow.to_conserved(self._own(primitive))
        return [*u, *[u[0] * y if each.is_per_mass else y for each, y in self._each(primitive)]]

    def flux(self, u: Variables, axis: int) -> Variables:
        flux = self.flow.flux(self._own(u), axis)
        return [*flux, *[flux[0] * fraction for fraction in self._fractions(u)]]

    def wave_speed(self, u: Variables, axis: int) -> Value:
        return self.flow.wave_speed(self._own(u), axis)

    def wave_speed_terms(self, u: Variables, axis: int) -> tuple[Value, Value]:
        return self.flow.wave_speed_terms(self._own(u), axis)

    def magnitudes(self, u: Variables) -> Variables:
        sizes = self.flow.magnitudes(self._own(u))
        return [*sizes, *[sizes[0] if each.is_fraction else abs(a) for each, a in self._each(u)]]

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        """A scalar's own wave is what a uniform fraction would not explain."""
        to_waves, from_waves = self.flow.characteristics(self._own(u), axis)

        def joined(flow: Variables, given: Variables, carried: Value) -> Variables:
            pairs = zip(given[self._count :], self._fractions(u), strict=True)
            return [*flow, *[amount + fraction * carried for amount, fraction in pairs]]

        def to_all_waves(change: Variables) -> Variables:
            return joined(to_waves(self._own(change)), change, -change[0])

        def from_all_waves(amplitudes: Variables) -> Variables:
            change = from_waves(self._own(amplitudes))
            return joined(change, amplitudes, change[0])

        return to_all_waves, from_all_waves
