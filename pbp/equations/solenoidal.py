"""The contract for an equation with a vector whose divergence is zero.

It serves the built-in equations, and may change between releases.
"""

from typing import ClassVar

from pbp.equations.contract import Equation, Value, Variables, components, conserved_components


class Solenoidal(Equation):
    """u_t + Σ_d f_d(u)_{x_d} = 0, for a conserved vector B with ∇·B = 0.

    The solver keeps ∇·B zero inside each cell, but B's normal component may jump on a face. Then
    only a scheme with a source −P(u)·∇·B keeps the bounds. That is the reference, with one flux
    for the cell below a face and one for the cell above. The solver's own flux is their mean.

    The `flux` of its `hllc_steps` gives that mean and then the source, and their `star` begins with
    the slowest and the fastest speed of their fan. B comes last among the conserved variables.
    """

    #: The name of B.
    divergence_free: ClassVar[str]
    #: The conserved variable that `missing_heat` is added to.
    takes_heat: ClassVar[str]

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
