"""What lies beyond each face of a rank's cells, on any level and any rank."""

import numpy as np
from numpy.typing import NDArray

from pbp.method.halving import join, split
from pbp.simd import WIDTH
from pbp.solver.diagnostics.neighbour_layers import swap
from pbp.solver.storage.connectivity import PHYSICAL
from pbp.solver.subdomain import Subdomain


def _to_finer(degree: int, dim: int, traces: NDArray, is_across_x: NDArray) -> NDArray:
    """From [face batch, lane, row, mode] to [face batch, part, ...], as fine batches have them."""
    parts = np.array(split(list(np.moveaxis(traces, -1, 0)), degree, dim - 1))
    parts = np.moveaxis(parts, (0, 1), (1, -1))
    if dim > 1:
        along = parts[~is_across_x]
        pairs = along.reshape(len(along), 1 << (dim - 2), 2, *along.shape[2:])
        parts[~is_across_x] = pairs.swapaxes(2, 3).reshape(along.shape)
    return parts


def _from_finer(degree: int, dim: int, parts: NDArray, is_across_x: NDArray) -> NDArray:
    """The projection, which undoes that."""
    if dim > 1:
        along = parts[~is_across_x]
        pairs = along.reshape(len(along), 1 << (dim - 2), WIDTH, 2, *along.shape[3:])
        parts[~is_across_x] = pairs.swapaxes(2, 3).reshape(along.shape)
    return np.stack(join(list(np.moveaxis(parts, (1, -1), (0, 1))), degree, dim - 1), axis=-1)


def _ghosts(subdomain: Subdomain, own: NDArray) -> NDArray:
    """Both are indexed [face batch, lane, row, mode]. They travel as the solver's traces do."""
    links, faces, scheme = subdomain.links, subdomain.links.faces, subdomain.scheme
    ghosts, sent = both = np.full((2, *own.shape), np.nan)
    room = both.reshape(2 * len(own), *own.shape[1:])
    places = faces["destination"] // links.sizes.trace
    is_inside = (faces["filled_lanes"] > 0) & (faces["kind"] != PHYSICAL)
    room[places[is_inside]] = own[is_inside]
    coarse, parts = np.flatnonzero(faces["faces_finer"]), np.arange(1 << (scheme.dim - 1))
    sizes, is_across_x = (scheme.degree, scheme.dim), faces["side"][coarse] < 2
    if len(coarse):
        room[places[coarse, None] + parts] = _to_finer(*sizes, own[coarse], is_across_x)
    remote = [each for each in links.segments if each.rank not in (None, subdomain.layout.rank)]
    swap(subdomain.team, [(s.side, s.rank, sent[s.faces], ghosts[s.faces]) for s in remote])
    if len(coarse):
        ghosts[coarse] = _from_finer(*sizes, ghosts[coarse[:, None] + parts], is_across_x)
    return np.asarray(ghosts)


class FacingTraces:
    """A finer neighbour's are projected. They are NaN outside the domain."""

    def __init__(self, subdomain: Subdomain, traces: NDArray) -> None:
        """Collective. The cells' own Legendre series are indexed [end, row, mode, batch, lane]."""
        self._traces, self._links = traces, subdomain.links
        faces = self._links.faces
        self._cells = np.divmod(faces["cells"], subdomain.layout.batch_size)
        self._ghosts = _ghosts(subdomain, traces[faces["side"][:, None] % 2, :, :, *self._cells])

    def beyond(self, row: int, axis: int, end: int) -> NDArray:
        """Indexed [mode, batch, lane]."""
        side, facing, faces = 2 * axis + end, self._traces[1 - end, row], self._links.faces
        if axis:
            found = facing.take(self._links.batches["links"][:, side], axis=1, mode="clip")
        else:
            found = np.roll(facing, 1 - 2 * end, axis=None).reshape(facing.shape)
        is_open = (faces["side"] == side)[:, None] & (
            np.arange(WIDTH) < faces["filled_lanes"][:, None]
        )
        batch, lane = (index[is_open] for index in self._cells)
        found[:, batch, lane] = self._ghosts[is_open, row].T
        return np.asarray(found)
