"""The time that a peer needs for a given error, from its runs on other meshes."""

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import Any

from pbp.studies.bench import timing

#: Has an `error`, and `seconds` with a sample per round.
Record = Mapping[str, Any]

_FARTHEST = 10  # in spans between the last two meshes: a line says nothing so far beyond them


def time_ratio(ours: Record, peer: Sequence[Record]) -> dict[str, Any] | None:
    """Our time over the peer's to our error, round by round. Its meshes go from coarse to fine.

    `basis` is "interpolated", "extrapolated" beyond its finest mesh, or "lower bound" if even its
    coarsest is more accurate. There is no ratio if its errors give no slope to follow.
    """
    useful: list[Record] = []  # nobody would pay for a finer mesh that is no better
    for mesh in peer:
        if not useful or mesh["error"] < useful[-1]["error"]:
            useful.append(mesh)
    error = ours["error"]
    if useful and error >= useful[0]["error"]:
        basis, seconds = "lower bound", useful[0]["seconds"]["samples"]
    elif len(useful) > 1:
        index = bisect.bisect_left(useful, -error, key=lambda mesh: -mesh["error"])
        basis = "interpolated" if index < len(useful) else "extrapolated"
        coarse, fine = useful[: index + 1][-2:]
        share = math.log(error / coarse["error"]) / math.log(fine["error"] / coarse["error"])
        rounds = zip(coarse["seconds"]["samples"], fine["seconds"]["samples"], strict=True)
        if share > _FARTHEST:
            return None
        seconds = [short * (long / short) ** share for short, long in rounds]
    else:
        return None
    return {"basis": basis, **timing.ratio(ours["seconds"]["samples"], seconds)}
