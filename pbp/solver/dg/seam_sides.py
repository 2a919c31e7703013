"""The two sides of a seam, for terms that must make them agree."""

from collections.abc import Iterator

from pbp.simd.control import when
from pbp.simd.lanes import Mask
from pbp.simd.memory import Memory, either
from pbp.solver.dg.boundary_faces import lanes_on_side
from pbp.solver.dg.seams import faces_coarser, faces_finer
from pbp.solver.dg.traces import Face


def at_seam(face: Face) -> Iterator[tuple[Memory, Memory, Mask]]:
    """A branch, with the coarse trace, the fine one and the lanes in which they meet."""
    if not face.scheme.is_refined:
        return
    place, (below, above) = (face.batch, face.axis, face.end), face.traces
    with when(faces_finer(*place) | faces_coarser(*place), likely=False):
        is_below = faces_finer(*place).choose(1, 0).equals(face.end)
        yield either(is_below, below, above), either(is_below, above, below), lanes_on_side(*place)
