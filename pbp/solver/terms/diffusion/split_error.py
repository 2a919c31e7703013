"""The error of a long step, beside that of the mesh.

The halves of diffusion before and after the stages differ by a term of second order in the step,
which is about what splitting adds to a run's error. The mesh's follows from how its modes decay.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.method.basis import modes
from pbp.solver.subdomain import Subdomain

_TOLERANCE = 0.5  # times the mesh's error
_OF_OTHERS = 0.03  # of the relative error in the least resolved variable, which all others share
_ROUND_OFF = 1e-12


class SplitError:
    def __init__(self, subdomain: Subdomain, rows: Sequence[int]) -> None:
        self._subdomain, self._rows, scheme = subdomain, list(rows), subdomain.scheme
        degrees = np.array([sum(mode) for mode in modes(scheme.degree, scheme.dim)])
        self._highest = [np.flatnonzero(degrees == scheme.degree - n) for n in (0, 1)]
        vectors = scheme.equation.vectors
        groups = np.array([name[:-2] if name[:-2] in vectors else name for name in scheme.names])
        self._is_alike = groups[:, None] == groups

    def note_first_half(self, start: NDArray, end: NDArray) -> None:
        self._first_change = end[:, :, 0] - start[:, :, 0]

    def excess(self, start: NDArray, end: NDArray) -> float:
        """Collective. The error over the tolerance, given the second half's two states."""
        subdomain, scheme = self._subdomain, self._subdomain.scheme
        counts, averages = subdomain.fluid_lanes()[:, None], end[:, :, 0]

        def greatest(values: NDArray) -> NDArray:
            return np.asarray(np.where(counts, values, -np.inf).max(axis=0).max(axis=1))

        with np.errstate(all="ignore"):  # spare lanes may hold anything
            change = abs(averages - start[:, :, 0] - self._first_change)
            sizes = [abs(end[:, :, n[0] : n[-1] + 1]).max(axis=2) for n in self._highest]
            peaks = np.array(list(map(greatest, (change, *sizes, averages, -averages))))
        subdomain.team.reduce(peaks, MPI.MAX)
        errors, top, below, highest, negated_lowest = peaks
        if scheme.degree == 1:
            below = (highest + negated_lowest) / 2
        with np.errstate(all="ignore"):
            of_mesh = np.where(top > 0, top * top / np.maximum(below, top), 0.0)
            of_mesh = (of_mesh * self._is_alike).max(axis=1)
            scales = np.array(scheme.equation.magnitudes(list(np.maximum(highest, negated_lowest))))
            worst = np.where(scales > 0, of_mesh / scales, 0.0).max()
            allowed = _TOLERANCE * of_mesh + (_OF_OTHERS * worst + _ROUND_OFF) * scales
            excess = np.where(errors > 0, errors / allowed, 0.0)[self._rows].max()
        return float(excess) if np.isfinite(excess) else 0.0  # the bounds' check finds such a fault
