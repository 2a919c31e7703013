"""The divergence that is left on the faces, and the heat that it costs."""

import numpy as np

from pbp.equations.contract import Value
from pbp.method.tensor import dot
from pbp.solver.block.batch import Batch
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


def enter_drift(batch: Batch, variable: int, amount: Value) -> None:
    batch.add_exactly("drift", variable, amount, _largest(batch, variable))


def add_to_divergence(batch: Batch) -> None:
    vector = [batch.stored_average(variable)[0] for variable in batch.scheme.vector_variables]
    largest = _largest(batch, batch.scheme.vector_variables[0])
    batch.add_exactly("normal_jumps", 0, batch.work.normal_jumps[batch.number], largest)
    batch.add_exactly("strength", 0, np.sqrt(dot(vector, vector)), largest)
