"""The error of Athena++'s density, as its own reconstruction has it between the cells' centres."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.cells import Mesh
from pbp.mesh.remap import Series
from pbp.method.basis import modes
from pbp.studies.bench.athena_program import MeshBlock
from pbp.studies.references.fine_mesh import FineMesh


def least_error(blocks: Sequence[MeshBlock], finest: Mesh, judge: FineMesh) -> float:
    """With slopes or without, whichever is less. The blocks include their ghost cells."""
    levels, mean = _levels(blocks, finest), (0,) * finest.dim
    constants = [{mean: level[mean]} for level in levels]
    return min(
        judge.error(np.sum([judge.averages(series) for series in form], axis=0))
        for form in (levels, constants)
    )


def _levels(blocks: Sequence[MeshBlock], finest: Mesh) -> list[Series]:
    """Each level of refinement as a uniform mesh, with zeros where it has no block."""
    dim = finest.dim
    levels: dict[int, Series] = {}
    covered = 0
    # The number of ghost cells is chosen when the program is built.
    outermost = min((block.faces[0] for block in blocks), key=min)
    ghosts = int(np.abs(outermost - finest.lower[0]).argmin())
    for block in blocks:
        density = block.fields["rho"][..., 0]
        density = density.reshape(density.shape[:dim])
        faces = block.faces[:dim]
        size = round((faces[0][-1] - faces[0][0]) / len(density) / finest.spacing[0])
        if size not in levels:
            shape = (1, *(count // size for count in finest.cells))
            levels[size] = {mode: np.zeros(shape) for mode in modes(1, dim)}
        inner = (slice(ghosts, -ghosts or None),) * dim
        firsts = [
            round((x[ghosts] - lower) / (size * width))
            for x, lower, width in zip(faces, finest.lower, finest.spacing, strict=True)
        ]
        place = [slice(i, i + n) for i, n in zip(firsts, density[inner].shape, strict=True)]
        for mode, values in levels[size].items():
            found = _half_slope(density, mode.index(1)) if any(mode) else density
            values[0][tuple(place)] = found[inner]
        covered += density[inner].size * size**dim
    if covered != finest.cell_count:
        raise ValueError("the blocks do not fill the mesh")
    return list(levels.values())


def _half_slope(density: NDArray, axis: int) -> NDArray:
    """Van Leer's, as in Athena++'s PLM. Only the outermost ghost cells get a wrong one."""
    below, above = density - np.roll(density, 1, axis), np.roll(density, -1, axis) - density
    product = below * above
    return np.divide(product, below + above, out=np.zeros_like(product), where=product > 0)
