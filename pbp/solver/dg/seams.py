"""The faces of a batch whose neighbours are finer.

The flux is found on each fine face, as the fine cell finds it and from the same two traces. The
coarse cell gets the projection. Both traces are stored as the fine batches see them.
"""

from collections.abc import Iterator

from pbp.method.basis import modes
from pbp.method.halving import join
from pbp.method.tensor import moment_scale
from pbp.simd.control import Flag, Index, loop
from pbp.simd.lanes import Mask, alternate, as_lanes, interleave, where
from pbp.simd.memory import Memory
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch


def part_count(scheme: Scheme) -> int:
    return 1 << (scheme.dim - 1)


def faces_finer(batch: Batch, axis: int, end: Index | int) -> Flag:
    return batch.row.finer.has_bit(end + 2 * axis)


def faces_coarser(batch: Batch, axis: int, end: Index | int) -> Flag:
    return batch.row.coarser.has_bit(end + 2 * axis)


def read_part(fine: Memory, size: int, part: Index | int, values: Memory) -> None:
    """For each coarse lane, that of its parts, from fine batches that are in pairs along x."""
    pair = part // 2 * 2
    lower, is_upper = fine.at(pair * size), as_lanes(part + pair * -1) > 0
    for n in loop(size) if size else ():
        both = lower[n], lower[n + size]
        values[n] = where(is_upper, alternate(*both, 1), alternate(*both, 0))


def write_parts(parts: Memory, size: int, count: int, fine: Memory) -> None:
    """The inverse, for all parts."""
    for pair in range(0, count * size, 2 * size):
        for n in loop(pair + size, pair):
            for half in (0, 1):
                fine[n + half * size] = interleave(parts[n], parts[n + size], half)


def _runs(scheme: Scheme) -> Iterator[tuple[slice, int, list[float]]]:
    """Of a face slot, with the degree of their rows, and what turns those into modes."""
    degree, dim = scheme.degree, scheme.dim - 1
    for name in (name for name, size in scheme.face.sizes.items() if size):
        top = degree if name in scheme.face_moments else scheme.face_series.get(name, 0)
        scales = [moment_scale(degree, mode) for mode in modes(top, dim)]
        yield scheme.face[name], top, [1.0] * len(scales) if name in scheme.face_series else scales


def join_parts(scheme: Scheme, parts: Memory, slot: Memory, lanes: Mask) -> None:
    """Into a face slot, from what each part has put there. Plain numbers are averaged."""
    dim, size = scheme.dim - 1, scheme.face.size
    for run, top, scales in _runs(scheme):
        for row in loop((run.stop - run.start) // len(scales)):
            first = row * len(scales) + run.start
            series = [
                [
                    +(s * m)
                    for s, m in zip(scales, parts.read(first + n * size, len(scales)), strict=True)
                ]
                for n in range(part_count(scheme))
            ]
            for n, (scale, mode) in enumerate(zip(scales, join(series, top, dim), strict=True)):
                slot[first + n] = where(lanes, mode * (1 / scale), slot[first + n])
