"""The divergence that is left on the faces, and what its source does to the totals."""

import numpy as np

from pbp.equations.contract import Value
from pbp.method.tensor import dot, moment_scale, unordered_sum
from pbp.simd.lanes import Lanes
from pbp.solver.block.batch import Batch
from pbp.solver.residual.faces import flux_names, on_own_faces
from pbp.solver.scheme import Scheme

_HEADROOM = 1024.0  # over the largest state at a step's start, which its stages may exceed
_MOST_ERROR = 0.1  # shocks on a coarse mesh leave a few hundredths
_MOST_ERROR_IN_1D = 1e-10


def divergence_concern(scheme: Scheme, error: float) -> str:
    """A warning, if the divergence error is more than the method itself would leave."""
    if error <= (_MOST_ERROR if scheme.dim > 1 else _MOST_ERROR_IN_1D):
        return ""
    return (
        f"the divergence error of {scheme.solenoidal.divergence_free} has reached {error:.2g}, so "
        "the result may be wrong: a side or a source gives it a divergence"
        + ", or the mesh is too coarse for it"
        * (scheme.dim > 1)
    )


def _largest(batch: Batch, variable: int) -> Value:
    return _HEADROOM * batch.parameter("largest_sizes", variable)


def enter_drift(batch: Batch, duration: Lanes) -> None:
    """A cell answers for half of what each of its faces' two fluxes do not share."""
    scheme = batch.scheme
    scale = 0.5 * moment_scale(scheme.degree, [0] * (scheme.dim - 1)) * duration
    for variable in range(1, scheme.flow_variables):
        rates = []
        for axis in scheme.live_axes:
            below, above = (
                on_own_faces(batch, axis, name, variable * scheme.face_modes, 1)
                for name in flux_names(scheme)
            )
            gain = sum(above[end][0] - below[end][0] for end in (0, 1))
            rates.append(batch.parameter("inverse_spacing", axis) * gain)
        batch.add_exactly(
            "drift", variable, scale * unordered_sum(rates), _largest(batch, variable)
        )


def add_to_divergence(batch: Batch) -> None:
    vector = [batch.stored_average(variable)[0] for variable in batch.scheme.vector_variables]
    largest = _largest(batch, batch.scheme.vector_variables[0])
    batch.add_exactly("normal_jumps", 0, batch.work.normal_jumps[batch.number], largest)
    batch.add_exactly("strength", 0, np.sqrt(dot(vector, vector)), largest)
