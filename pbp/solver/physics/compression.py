"""Whether a scalar law whose flux depends on position keeps its maximum principle.

It does if every constant is steady: if, for each constant, as much leaves a cell as enters it.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pbp.equations.user.mistakes import blame_user
from pbp.mesh.geometry import weights_at
from pbp.method.basis import tensor_gauss_rule
from pbp.solver.storage.subdomain import Subdomain

_ROUND_OFF = 1e-13  # of the largest flux through a face


class Compression(NamedTuple):
    keeps_sign: bool


def _imbalance(subdomain: Subdomain, constant: float) -> float:
    """Collective."""
    scheme, sites, mesh = subdomain.scheme, subdomain.sites, subdomain.problem.mesh
    points, weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim - 1)
    shape = (
        len(sites.values),
        len(scheme.fields),
        2 * scheme.dim,
        len(weights),
        sites.values.shape[-1],
    )
    fields, net, largest = sites["face_fields"].reshape(shape), np.zeros(shape[::4]), 0.0
    for side in range(2 * scheme.dim):
        axis, outward = side // 2, 2 * (side % 2) - 1
        for point, weight in enumerate(weights):
            flow = scheme.flow_at(list(fields[:, :, side, point].swapaxes(0, 1)))
            with blame_user(type(flow)):
                flux = flow.flux([np.full(net.shape, constant)], axis)[0] / mesh.spacing[axis]
            if scheme.power:
                offset = outward if axis == scheme.dim - 1 else points[point, 0]
                flux = flux * weights_at(scheme.power, sites["taper"][:, 0], offset)
            net += outward * weight * flux
            largest = max(largest, float(np.max(np.abs(flux))))
    worst, largest = (subdomain.comm.allreduce(x, MPI.MAX) for x in (abs(net).max(), largest))
    return float(worst / largest) if largest else 0.0


def find_compression(subdomain: Subdomain, lowest: float, highest: float) -> Compression | None:
    """Collective. For data in this range."""
    between = lowest + 0.618 * (highest - lowest or 1.0)
    size = max(_imbalance(subdomain, constant) for constant in (lowest, between, highest))
    mesh = subdomain.problem.mesh
    # Far from the origin, the coordinates themselves are less precise than that.
    noise = max(_ROUND_OFF, np.max(np.spacing(np.abs([mesh.lower, mesh.upper])) / mesh.spacing))
    if size <= noise:
        return None
    return Compression(keeps_sign=bool(_imbalance(subdomain, 0.0) <= noise))
