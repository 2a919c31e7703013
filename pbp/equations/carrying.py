"""A flow that carries passive scalars."""

from collections.abc import Sequence

from pbp.equations.contract import (
    Carrier,
    Equation,
    Transform,
    Value,
    Variables,
    conserved_components,
    non_negative_names,
    per_amount,
    primitive_names,
)


def stored_name(flow: Equation, scalar: str) -> str:
    """That of the conserved variable, such as dye_density."""
    return f"{scalar}_{flow.conserved[0]}"


class Carrying(Carrier):
    """The flow's variables, then for each fraction Y the first of them times Y.

    The flow never sees the others. Numerical fluxes and limiters get it by `flow_of`.
    """

    def __init__(self, flow: Equation, scalars: Sequence[str]) -> None:
        self.flow, self.fractions = flow, tuple(scalars)
        self._count = len(conserved_components(flow))
        super().__init__(
            flow.dim,
            conserved=(*flow.conserved, *(stored_name(flow, name) for name in scalars)),
            primitive=(*primitive_names(flow), *scalars),
            vectors=flow.vectors,
            positive=flow.positive,
            non_negative=non_negative_names(flow),
            has_three_components=flow.has_three_components,
        )

    def _own(self, u: Variables) -> Variables:
        return u[: self._count]

    def _fractions(self, u: Variables) -> Variables:
        return [per_amount(amount, u[0]) for amount in u[self._count :]]

    def to_primitive(self, u: Variables) -> Variables:
        return [*self.flow.to_primitive(self._own(u)), *self._fractions(u)]

    def to_conserved(self, primitive: Variables) -> Variables:
        u = self.flow.to_conserved(self._own(primitive))
        return [*u, *[u[0] * fraction for fraction in primitive[self._count :]]]

    def flux(self, u: Variables, axis: int) -> Variables:
        flux = self.flow.flux(self._own(u), axis)
        return [*flux, *[flux[0] * fraction for fraction in self._fractions(u)]]

    def wave_speed(self, u: Variables, axis: int) -> Value:
        return self.flow.wave_speed(self._own(u), axis)

    def wave_speed_terms(self, u: Variables, axis: int) -> tuple[Value, Value]:
        return self.flow.wave_speed_terms(self._own(u), axis)

    def magnitudes(self, u: Variables) -> Variables:
        sizes = self.flow.magnitudes(self._own(u))
        return [*sizes, *[sizes[0]] * len(self.fractions)]

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        """A scalar's own wave is what a uniform fraction would not explain."""
        to_waves, from_waves = self.flow.characteristics(self._own(u), axis)

        def with_scalars(flow: Variables, given: Variables, carried: Value) -> Variables:
            pairs = zip(given[self._count :], self._fractions(u), strict=True)
            return [*flow, *[amount + fraction * carried for amount, fraction in pairs]]

        def to_all_waves(change: Variables) -> Variables:
            return with_scalars(to_waves(self._own(change)), change, -change[0])

        def from_all_waves(amplitudes: Variables) -> Variables:
            change = from_waves(self._own(amplitudes))
            return with_scalars(change, amplitudes, change[0])

        return to_all_waves, from_all_waves
