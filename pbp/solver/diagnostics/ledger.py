"""The account of conserved totals: what there was, what crossed the boundary, what was added."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from pbp.equations.contract import whole_names
from pbp.mesh.cells import SIDES
from pbp.solver.subdomain import Subdomain

_DIGITS = 10
_TIE_BREAK = math.pi / 1000  # of the last digit


def _rounded(amount: float, digits: int) -> float:
    """Decimal data give exact ties, which must not go whichever way round-off pushes them."""
    nudged = amount + math.copysign(_TIE_BREAK * 10.0**-digits, amount)
    return round(nudged, digits) + 0.0


class Ledger:
    """Every method is collective."""

    def __init__(self, subdomain: Subdomain) -> None:
        self._subdomain = subdomain
        self._problem = problem = subdomain.problem
        self._sides = SIDES[: 2 * problem.mesh.dim]
        mesh = problem.mesh
        areas = [mesh.full_volume / width for width in mesh.spacing]
        through_sides = [sign * area for area in areas for sign in (1, -1)]
        through_sides[-2] *= (mesh.lower[-1] / mesh.upper[-1]) ** mesh.power if mesh.power else 1
        # What turns each row of the kernels' sums into a gain, in the order of `Scheme.ledger`.
        _, *inside = subdomain.scheme.ledger.sizes
        self._factors = np.array([*through_sides, *[mesh.full_volume] * len(inside)])
        self._other_accounts = inside[1:]  # which are reported as sides

    def open(self, totals: dict[str, float]) -> None:
        gains = np.zeros((len(self._factors), len(totals)))
        self.reopen({"totals": list(totals.values()), "sizes": self._sizes(), "gains": gains})

    def reopen(self, carried: dict[str, Any]) -> None:
        self._opening = {name: np.array(carried[name]) for name in ("totals", "sizes", "gains")}

    def _summed(self, local: NDArray) -> NDArray:
        self._subdomain.comm.Allreduce(MPI.IN_PLACE, local, MPI.SUM)
        return local

    def _sizes(self) -> NDArray:
        """The integral of the magnitude of each variable's averages."""
        filled, volumes = self._subdomain.fluid_lanes(), self._subdomain.auxiliary.volumes()
        averages = self._subdomain.state[:, :, 0].swapaxes(0, 1)
        with np.errstate(all="ignore"):  # spare lanes may hold anything
            sizes = self._problem.equation.magnitudes(list(averages))
            sizes = np.broadcast_arrays(*sizes, averages[0])[:-1]  # some may be constants
            local = np.array([(size * volumes).sum(where=filled) for size in sizes])
        return self._summed(local) * self._problem.mesh.full_volume

    def _gains(self) -> NDArray:
        """Through each side, from sources and from any solid."""
        rows = self._subdomain.tallies.ledger.sum(axis=1).reshape(len(self._factors), -1)
        return np.asarray(self._opening["gains"] + self._summed(self._factors[:, None] * rows))

    def carry(self) -> dict[str, Any]:
        carried = {**self._opening, "gains": self._gains()}
        return {name: values.tolist() for name, values in carried.items()}

    def books(self, totals: dict[str, float], drift: Sequence[float] = ()) -> dict[str, Any]:
        """For each total, where it came from, and its unexplained change relative to all that."""
        gains = self._gains()
        unexplained = list(totals.values()) - self._opening["totals"] - gains.sum(axis=0)
        if drift:
            unexplained -= drift
        radial = self._subdomain.scheme.geometry.radial_component
        if radial is not None:  # its directions differ, so its total obeys no law
            gains[len(self._sides), radial] += unexplained[radial]
        amounts = np.max([self._opening["sizes"], self._sizes(), *abs(gains)], axis=0)
        # A vector's component may be all round-off, so it is measured against the whole vector.
        groups = np.array(whole_names(self._problem.equation))
        scales = [float(amounts[groups == group].max()) for group in groups]
        return {
            "conservation_error": {
                name: float(abs(unexplained[n]) / (scales[n] or 1.0))
                for n, name in enumerate(totals)
                if n != radial
            },
            "totals": {
                name: self._account(n, totals[name], gains[:, n], scales[n], drift[n : n + 1])
                for n, name in enumerate(totals)
            },
        }

    def _account(
        self, variable: int, final: float, gains: NDArray, scale: float, drift: Sequence[float]
    ) -> dict[str, Any]:
        """Rounded, since the gains' round-off differs between rank counts."""
        # The digits must not hinge on the round-off of a scale that is a power of ten.
        digits = _DIGITS - math.floor(math.log10(math.pi * scale)) if 0 < scale < 1e300 else 0
        amounts = [self._opening["totals"][variable], final, *gains]
        initial, final, *sides = [_rounded(float(amount), digits) for amount in amounts]
        sources = sides.pop(len(self._sides))
        by_side = dict(zip((*self._sides, *self._other_accounts), sides, strict=True))
        account = {"initial": initial, "final": final, "sides": by_side, "sources": sources}
        return account | {"drift": _rounded(drift[0], digits)} if drift else account
