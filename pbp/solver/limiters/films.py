"""Stopping water that is too thin to matter, so that its speed does not set the step."""

from pbp.equations.contract import Value
from pbp.simd.control import loop, when
from pbp.simd.lanes import Mask, where
from pbp.solver.storage.batch import Batch

# Shares of the deepest cell's depth.
DRY_SHARE = 2.0**-50
_FILM_SHARE = 2.0**-20


def _stop(batch: Batch, lanes: Mask) -> None:
    scheme = batch.scheme
    for n in loop(scheme.flow_variables * scheme.modes, scheme.modes):
        batch.coefficients[n] = where(lanes, 0.0, batch.coefficients[n])


def stop_dry_cells(batch: Batch) -> None:
    """Water that is lost in the round-off of the deepest has no velocity to speak of."""
    is_dry = batch.coefficients[0] < batch.parameter("dry_depth")
    with when(is_dry.any()):
        _stop(batch, is_dry)


def is_film(batch: Batch) -> Mask:
    return batch.coefficients[0] < _FILM_SHARE / DRY_SHARE * batch.parameter("dry_depth")


def hold_films(batch: Batch, share: Value) -> None:
    """A sloping bed holds them, or they would slide down it in free fall.

    `share` is the part of a change to this state that reaches the step's result.
    """
    films = is_film(batch)
    with when(films.any()):
        for variable, mean in enumerate(batch.flow_average()[1:], start=1):
            batch.enter("sources", variable, where(films & batch.filled(), -share * mean, 0.0))
        _stop(batch, films)
