"""The divergence that is left on the faces, and the heat that it costs."""

import numpy as np

from pbp.equations.contract import Value
from pbp.errors import RunError
from pbp.mesh.cells import SIDES
from pbp.method.tensor import dot
from pbp.solver.diagnostics.notices import Notices
from pbp.solver.problem import Problem
from pbp.solver.sampling import source_acts_on
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

_HEADROOM = 1024.0  # over the largest state at a step's start, which its stages may exceed
_MOST_ERROR = 0.1  # shocks on a coarse mesh leave a few hundredths
_MOST_JUMPS_IN_1D = 1e-3  # their sum, over the strength


def audit_divergence(problem: Problem, scheme: Scheme, error: float, notices: Notices) -> None:
    """Raises RunError for a large error that a source or a side may have brought.

    Else it tells of a lack of resolution. A run that was saved with the warning goes on.
    """
    most = _MOST_ERROR if scheme.dim > 1 else _MOST_JUMPS_IN_1D / problem.mesh.cell_count
    if error <= most or "divergence" in notices:
        return
    causes = [
        f"boundary.{SIDES[side]}"
        for side in range(2 * scheme.dim)
        if any(patch.depends_on_time for patch in problem.patches(*divmod(side, 2)))
    ] + ["the source"] * source_acts_on(problem, scheme.vector_variables[: scheme.dim])
    finding = f"the divergence error of {scheme.solenoidal.divergence_free} has reached {error:.2g}"
    if causes:
        too_coarse = ", or the mesh is far too coarse for it" * (scheme.dim > 1)
        raise RunError(f"{finding}: {' or '.join(causes)} gives it a divergence{too_coarse}")
    notices.add("divergence", f"{finding}: the mesh is too coarse for it, so refine")


def _largest(batch: Batch, variable: int) -> Value:
    return _HEADROOM * batch.parameter("largest_sizes", variable)


def enter_drift(batch: Batch, variable: int, amount: Value) -> None:
    batch.add_exactly("drift", variable, amount, _largest(batch, variable))


def add_to_divergence(batch: Batch) -> None:
    vector = [batch.stored_average(variable)[0] for variable in batch.scheme.vector_variables]
    largest = _largest(batch, batch.scheme.vector_variables[0])
    batch.add_exactly("normal_jumps", 0, batch.work.normal_jumps[batch.number], largest)
    batch.add_exactly("strength", 0, np.sqrt(dot(vector, vector)), largest)
