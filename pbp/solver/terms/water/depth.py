"""A layer whose depth may vanish. Water that is too thin to matter must not set the step."""

from collections.abc import Iterator

from numpy.typing import ArrayLike, NDArray

from pbp.equations.contract import Variables
from pbp.equations.extensions import Layer, has_bed
from pbp.simd.control import loop, when
from pbp.simd.lanes import Mask, where
from pbp.simd.memory import Memory
from pbp.solver.component import Peaks, Probe
from pbp.solver.limiters.ratios import limit_ratios
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.products import Products

_DRY_SHARE, _FILM_SHARE = 2.0**-50, 2.0**-20  # of the deepest cell's depth


def stop_water(batch: Batch, lanes: Mask) -> None:
    scheme = batch.scheme
    for n in loop(scheme.flow_variables * scheme.modes, scheme.modes):
        batch.coefficients[n] = where(lanes, 0.0, batch.coefficients[n])


def film_depth(largest: list[float]) -> float:
    return _FILM_SHARE * largest[0]


def is_film(batch: Batch) -> Mask:
    return batch.coefficients[0] < _FILM_SHARE / _DRY_SHARE * batch.parameter("dry_depth")


class Depth(Products):
    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return isinstance(case.flow, Layer) and not has_bed(case.flow)

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        scheme.parameters.add(dry_depth=1)

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        yield from super().probe(scheme, at)
        yield [at.flow.velocity_spread(at.u)]

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        parameters["dry_depth"] = _DRY_SHARE * peaks("averages")[0]

    def hold_state(self, parameters: Parameters) -> None:
        parameters["dry_depth"] = 0.0

    def keeps_constants(self, auxiliary: AuxiliaryData, state: NDArray) -> ArrayLike:
        """Dry land is alike on any bed."""
        return state[:, 0, 0, 0] == 0 if self.given else True

    def on_averages(self, batch: Batch) -> None:
        """Water that is lost in the round-off of the deepest has no velocity to speak of."""
        is_dry = batch.coefficients[0] < batch.parameter("dry_depth")
        with when(is_dry.any()):
            stop_water(batch, is_dry)

    def bound_nodes(self, batch: Batch, nodes: Memory) -> Mask:
        """A thin film is to be no faster at a node than waves in its cell's average."""
        spread = batch.flow().velocity_spread(batch.flow_average())
        discharge = range(1, batch.scheme.flow_variables)
        return limit_ratios(batch, discharge, nodes, lambda _, v: (v - spread, v + spread))[0]
