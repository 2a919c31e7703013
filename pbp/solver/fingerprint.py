"""What tells one scheme's kernels from another's. Needs no MPI, and compiles nothing."""

from typing import Any

from pbp.equations import contract
from pbp.equations.user import blame_user
from pbp.simd.routine import expression_text
from pbp.solver.residual.fluxes import FLUXES
from pbp.solver.scheme import Scheme


def fingerprint(scheme: Scheme) -> str:
    """All that the kernels depend on. The equation and the source count by what they compute."""
    equation, count = scheme.equation, scheme.variables

    def physics(inputs: list[Any]) -> list[Any]:
        u, other, (scalar, *position) = (
            inputs[:count],
            inputs[count : 2 * count],
            inputs[2 * count :],
        )
        results = [*contract.fields(equation, u).values(), *equation.magnitudes(u)]
        for axis in range(scheme.dim):
            results += FLUXES[scheme.flux].evaluate(equation, u, other, axis, scalar)
            results.append(equation.wave_speed(u, axis))
            if scheme.has_face_speeds:
                results += equation.drain_speeds(u, axis)
            if contract.defines(equation, "wave_speed_terms"):
                results += equation.wave_speed_terms(u, axis)
            for transform in equation.characteristics(u, axis):
                results += transform(other)
        return results + list(scheme.source(position, scalar, u) if scheme.source else [])

    with blame_user(type(equation)):
        text = expression_text(physics, 2 * count + 1 + scheme.dim)
    names = (equation.conserved, equation.primitive, equation.vectors, equation.positive)
    options = (scheme.dim, scheme.degree, scheme.flux, scheme.shock_limiter, scheme.live_axes)
    shortcuts = (scheme.has_frame, scheme.has_hllc_steps, scheme.source_reads_time)
    return repr((names, options, shortcuts, scheme.nodes.pattern.tolist(), text))
