"""Starting a run whose equation has a vector without divergence."""

import numpy as np

from pbp.method.divergence_free import correction_factors
from pbp.solver.limiters.divergence import divergence_changes
from pbp.solver.sampling import chunks
from pbp.solver.storage.subdomain import Subdomain


def set_divergence_factors(subdomain: Subdomain) -> None:
    """Once the scheme's live axes are known."""
    scheme, parameters = subdomain.scheme, subdomain.parameters
    if scheme.is_solenoidal:
        per_width = parameters["inverse_spacing"]
        live = [value * (axis in scheme.live_axes) for axis, value in enumerate(per_width)]
        parameters["divergence_factors"] = correction_factors(scheme.degree, live)


def remove_initial_divergence(subdomain: Subdomain) -> None:
    scheme, parameters = subdomain.scheme, subdomain.parameters
    per_width, factors = parameters["inverse_spacing"], parameters["divergence_factors"]
    for batches, _ in chunks(subdomain.layout, scheme.modes) if scheme.is_solenoidal else ():
        cells = subdomain.state[batches].transpose(1, 2, 0, 3)
        vector = [list(cells[variable]) for variable in scheme.vector_variables]
        average = list(cells[: scheme.flow_variables, 0])
        with np.errstate(all="ignore"):  # spare lanes may hold anything
            changes = divergence_changes(scheme, vector, average, per_width, factors)
            for place, change in changes.items():
                cells[place] += change
