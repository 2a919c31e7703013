"""The shock limiters, by their names in a case. Each fills in the places where it acts."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pbp.solver.limiters import damping, troubled, tvb, weno
from pbp.solver.storage.batch import nothing


class ShockLimiter(NamedTuple):
    #: On a batch's result within the sweep, from the jumps on its faces.
    in_update: Callable[..., None] | None = None
    #: The lanes that must wait for their neighbours' averages.
    steep_lanes: Callable[..., Any] = nothing
    #: Once those have come: limits a batch, or returns the lanes to be queued.
    detect: Callable[..., Any] = nothing
    #: Limits the queued cells, gathered into full lanes.
    rebuild: Callable[..., None] = nothing


SHOCK_LIMITERS = {
    "none": ShockLimiter(),
    "damping": ShockLimiter(in_update=damping.damp),
    "tvb": ShockLimiter(steep_lanes=troubled.steep_lanes, detect=tvb.detect),
    "weno": ShockLimiter(
        steep_lanes=troubled.steep_lanes, detect=weno.detect, rebuild=weno.rebuild
    ),
}
