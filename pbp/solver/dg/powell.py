"""What the Godunov–Powell source on the faces does, for a `Solenoidal` equation.

The averages take none of it, so they are conserved. Their reference takes half from each face.
"""

from pbp.equations.contract import Value, Variables
from pbp.method.basis import modes
from pbp.method.tensor import flux_terms, moment_scale, rounded, unordered_sum
from pbp.simd.control import Index, repeat
from pbp.simd.lanes import Lanes
from pbp.solver.dg.faces import on_own_faces
from pbp.solver.storage.batch import Batch


def _ratios(batch: Batch, step: Value) -> dict[int, Value]:
    axes = batch.scheme.live_axes
    return {axis: rounded(step * batch.parameter("inverse_spacing", axis)) for axis in axes}


def to_reference(batch: Batch, step: Lanes) -> Variables:
    """What an Euler step with the reference fluxes adds to the average, beyond the flux's."""
    scheme = batch.scheme
    ratios = _ratios(batch, -0.5 * moment_scale(scheme.degree, [0] * (scheme.dim - 1)) * step)

    def gain(axis: int, variable: int) -> Value:
        (lower,), (upper,) = on_own_faces(batch, axis, "source", variable * scheme.face_modes, 1)
        return ratios[axis] * (lower + upper)

    others = range(1, scheme.flow_variables)
    return [0.0, *[unordered_sum([gain(axis, n) for axis in ratios]) for n in others]]


def add_source_to_shapes(batch: Batch, step: Lanes) -> None:
    """It cancels the force of the normal field's jumps, which would stir a cold plasma.

    In the slopes it costs the averages their superconvergence, which below degree 3 outweighs the
    gain. Of the vector, only a face's normal part takes it, in the modes that would else grow.
    """
    scheme, ratios = batch.scheme, _ratios(batch, 0.5 * step)
    for row in repeat(scheme.vector_variables[0] - 1, scheme.unrolled):
        _add_to_modes(batch, row + 1, ratios, least_degree=2 if scheme.degree < 3 else 1)
    if scheme.degree >= 3:
        for axis, ratio in ratios.items():
            _add_to_modes(batch, scheme.vector_variables[axis], {axis: ratio}, least_degree=3)


def _add_to_modes(
    batch: Batch, variable: Index | int, ratios: dict[int, Value], least_degree: int
) -> None:
    scheme, by_axis = batch.scheme, []
    count, nothing = scheme.face_modes, [0.0] * scheme.modes
    for axis, ratio in ratios.items():
        lower, upper = on_own_faces(batch, axis, "source", variable * count, count)
        faces = [[-moment for moment in lower], upper]
        by_axis.append(flux_terms(scheme.degree, scheme.dim, axis, faces, nothing, ratio))
    series = batch.coefficients.at(variable * scheme.modes)
    for n, mode in enumerate(modes(scheme.degree, scheme.dim)):
        if least_degree <= sum(mode) == sum(mode[d] for d in scheme.live_axes):  # none is idle
            series[n] += unordered_sum([terms[mode] for terms in by_axis])
