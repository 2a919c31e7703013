"""The flux function ψ of a field in a plane: B_x = ∂ψ/∂y and B_y = −∂ψ/∂x.

A stored field has a little divergence, so an integral along a path would depend on the path and
carry each error across the picture. Here ψ is the least-squares fit, on the cells' corners, to
what every fluid cell says of its four edges. That assumes nothing of the boundary, so a mean field
needs no special care.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

TOLERANCE = 1e-5  # of the fit's residual; far less than a picture shows
MOST_ITERATIONS = 500


def flux_function(across: NDArray, up: NDArray, spacing: Sequence[float]) -> NDArray:
    """From the components in the cells, which are NaN in a solid, to ψ on their corners.

    It is NaN at the corners that touch no fluid, and its constant is arbitrary.
    """
    fluid = np.isfinite(across) & np.isfinite(up)
    # Along x and along y: how many fluid cells share each edge, and the sum of their slopes of ψ.
    shares = [_on_edges(fluid.astype(float), axis) for axis in (0, 1)]
    slopes = [_on_edges(np.where(fluid, part, 0), axis) for axis, part in enumerate((-up, across))]
    touches_fluid = _on_edges(shares[0], 1) > 0
    shape = touches_fluid.shape

    def gathered(on_edges: Sequence[NDArray]) -> NDArray:
        """The transpose of the gradient."""
        x, y = (np.diff(on_edges[a], axis=a, prepend=0, append=0) / spacing[a] for a in (0, 1))
        return np.ravel(-x - y)

    def normal_matrix(flux: NDArray) -> NDArray:
        return gathered(
            [shares[a] * np.diff(flux.reshape(shape), axis=a) / spacing[a] for a in (0, 1)]
        )

    size = (touches_fluid.size, touches_fluid.size)
    flux, _ = cg(
        LinearOperator(size, normal_matrix, dtype=float),
        gathered(slopes),
        rtol=TOLERANCE,
        maxiter=MOST_ITERATIONS,
        M=LinearOperator(size, _solver_without_solids(shape, spacing), dtype=float),
    )
    return np.where(touches_fluid, flux.reshape(shape), np.nan)


def aligned(flux: NDArray, fluid: NDArray, earlier: NDArray | None) -> NDArray:
    """With the constant that brings it closest to an earlier one, or else to zero.

    Closest by the median, so that the lines stay where most of the field has stayed. Each body of
    fluid that solids cut off has a constant of its own.
    """
    change = flux if earlier is None else flux - np.nan_to_num(earlier)
    in_cells, count = ndimage.label(fluid, np.ones((3, 3)))  # a shared corner joins two cells
    if count == 1:  # much faster
        return np.asarray(flux - np.nanmedian(change))
    bodies = ndimage.maximum_filter(np.pad(in_cells, (0, 1)), size=2, mode="constant")
    medians = ndimage.median(np.nan_to_num(change), bodies, np.arange(count + 1))
    return np.asarray(flux - np.asarray(medians)[bodies])


def _on_edges(values: NDArray, axis: int) -> NDArray:
    """For each edge that runs along `axis`, the sum over the cells on its two sides."""
    padded = np.pad(values, [(0, 0) if a == axis else (1, 1) for a in (0, 1)])
    return np.asarray(padded[:, :-1] + padded[:, 1:] if axis == 0 else padded[:-1] + padded[1:])


def _solver_without_solids(
    shape: tuple[int, ...], spacing: Sequence[float]
) -> Callable[[NDArray], NDArray]:
    """Cosines diagonalise that fit. It is the preconditioner, so without solids one step does."""
    x, y = (
        (2 * np.sin(np.linspace(0, np.pi / 2, count)) / width) ** 2
        for count, width in zip(shape, spacing, strict=True)
    )
    eigenvalues = x[:, None] + y
    eigenvalues[0, 0] = np.inf  # of the constant
    cells_at_corner = _on_edges(_on_edges(np.ones(np.subtract(shape, 1)), 0), 1)

    def solve(residual: NDArray) -> NDArray:
        spectrum = fft.dctn(2 * residual.reshape(shape) / cells_at_corner, type=1)
        return np.ravel(fft.idctn(spectrum / eigenvalues, type=1))

    return solve
