"""The internal states that the scaling limiter keeps admissible, as rows of a matrix."""

import numpy as np
from numpy.typing import NDArray

from pbp.method.basis import basis_values, modes
from pbp.method.decomposition import (
    Rates,
    classic_shares,
    decompose,
    lobatto_end_weight,
    optimal_face_weights,
    optimal_offsets,
)
from pbp.method.optimality import face_means


class LimiterNodes:
    """A decomposition in the form that a kernel needs: a fixed number of rows, for any rates.

    `pattern[node, mode]` marks the entries of the rows that can ever be non-zero.
    `merged` asks for the optimal nodes' weighted mean, which degrees above 3 always get. Unlike
    the nodes, it varies smoothly with the rates, so nearly equal rates keep a symmetry.
    """

    def __init__(self, decomposition: str, degree: int, dim: int, merged: bool = False) -> None:
        self._kind, self._degree = decomposition, degree
        self._orders = np.array(modes(degree, dim))
        if decomposition != "optimal" or degree == 1 or (dim == 1 and degree <= 3):
            nodes = decompose(degree, [1] * dim, [1] * dim, decomposition).nodes
            self._fixed_rows = basis_values(degree, nodes)
            self.pattern: NDArray = self._fixed_rows != 0
            self._evaluate = self._at_fixed_nodes
        elif degree <= 3 and not merged:
            self._prepare_paper_nodes(dim)
            self._evaluate = self._at_paper_nodes
        else:
            faces = face_means(degree, dim)
            self.pattern = faces.sum(axis=0, keepdims=True) != 0
            self._axis_of_mode = faces.argmax(axis=0)
            self._evaluate = self._at_mean_of_nodes
        self._rates: Rates | None = None

    @property
    def outline(self) -> str:
        """All of it that kernels depend on."""
        return str(self.pattern.tolist())

    def at(self, rates: Rates) -> tuple[tuple[float, ...], NDArray]:
        """The weight of each face of every axis, and rows: rows @ coefficients are the states.

        The rows are shared between calls and must not be written to.
        """
        if rates != self._rates:
            self._latest = self._evaluate(rates)
            self._rates = tuple(rates)
        return self._latest

    def _at_fixed_nodes(self, rates: Rates) -> tuple[tuple[float, ...], NDArray]:
        end = lobatto_end_weight(self._degree)
        return tuple([end * share for share in classic_shares(self._kind, rates)]), self._fixed_rows

    def _prepare_paper_nodes(self, dim: int) -> None:
        """On an axis through the centre, a mode is a constant times one P_n(offset).

        Tabulate the constant, and where to find that P_n, for each choice of the fastest axis.
        """
        centre = np.array([1.0, 0.0, -0.5, 0.0])[self._orders]
        self._layouts = {}
        for fastest in range(dim):
            axes = tuple(axis for axis in range(dim) if axis != fastest)
            constants, places = [], []
            for pair, axis in enumerate(axes):
                along, across = self._orders[:, axis], np.delete(centre, axis, axis=1).prod(axis=1)
                constants += [across * (-1.0) ** along, across]
                places += [4 * pair + along] * 2
            self._layouts[axes] = np.array(constants), np.array(places)
        self.pattern = np.any([constants for constants, _ in self._layouts.values()], axis=0)

    def _at_paper_nodes(self, rates: Rates) -> tuple[tuple[float, ...], NDArray]:
        axes, legendre = [], []
        for axis, t in optimal_offsets(rates):
            axes.append(axis)
            legendre += [1.0, t, 1.5 * t * t - 0.5, (2.5 * t * t - 1.5) * t]
        constants, places = self._layouts[tuple(axes)]
        return optimal_face_weights(self._degree, rates), constants * np.array(legendre)[places]

    def _at_mean_of_nodes(self, rates: Rates) -> tuple[tuple[float, ...], NDArray]:
        """(average − weighted face means)/(1 − 2ω): one state in place of all internal nodes."""
        weights = optimal_face_weights(self._degree, rates)
        scale = -2 / (1 - 2 * sum(weights))
        rows = self.pattern * np.array([scale * weight for weight in weights])[self._axis_of_mode]
        rows[0, 0] = 1.0
        return weights, rows


class RoundNodes:
    """The same for a round geometry, where rⁿu is decomposed, of degree k + n.

    The one internal state is what the faces leave of the weighted mean. It depends on the cell's
    radius, so the one row holds just the face weights.
    """

    def __init__(self, decomposition: str, degree: int, dim: int, power: int) -> None:
        self._kind, self._degree = decomposition, degree + power
        self.pattern = np.ones((1, dim), dtype=bool)
        self.outline = "one row"

    def at(self, rates: Rates) -> tuple[tuple[float, ...], NDArray]:
        if self._kind == "optimal" and self._degree <= 5:
            weights = optimal_face_weights(self._degree, rates)
        else:
            end = lobatto_end_weight(self._degree)
            weights = tuple(end * share for share in classic_shares(self._kind, rates))
        return weights, np.array([weights])
