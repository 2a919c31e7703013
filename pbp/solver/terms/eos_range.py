"""An equation of state that does not hold everywhere: a run stops where a cell leaves its range."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pbp.equations.contract import Variables
from pbp.equations.real_gas import RealGas
from pbp.errors import RunError
from pbp.solver.component import Callback, Notices, Peaks, Probe, Term
from pbp.solver.limiters.admissible import any_of
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain


class _Watch(Callback):
    def __init__(self, subdomain: Subdomain) -> None:
        self._subdomain = subdomain

    def _fault(self) -> str:
        from pbp.solver.diagnostics.diagnosis import first_cell

        subdomain, scheme = self._subdomain, self._subdomain.scheme
        if not subdomain.parameters["beyond_eos"][0] > 0:
            return ""
        gas: Any = scheme.flow
        averages = list(subdomain.state[:, : scheme.flow_variables, 0].swapaxes(0, 1))
        with np.errstate(all="ignore"):
            tests = gas.beyond_range(averages)
        for cause, marked in tests.items():
            if subdomain.comm.allreduce(int((marked & subdomain.fluid_lanes()).any())):
                return f"{cause}: in {first_cell(subdomain, subdomain.state, marked)}"
        return ""  # it was within round-off of the edge

    def state_faults(self, step: int, time: float) -> Mapping[str, str]:
        return {"eos": (fault := self._fault()) and f"at t = {time:.6g} {fault}"}

    def audit(self) -> None:
        if fault := self._fault():
            raise RunError(fault)


class EosRange(Term):
    is_passive = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return isinstance(case.flow, RealGas)

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        assert isinstance(scheme.flow, RealGas)
        eos = scheme.flow.eos
        #: For the cache key: the limiter's frame depends on it, and no probe traces that.
        self.is_proportional = eos.is_proportional
        # Only such a formula without a pole makes sense for the states between the nodes.
        self.reads_volume_points = not eos.is_proportional or bool(eos.limits.covolume)
        scheme.peaks.add(beyond_eos=1)
        scheme.parameters.add(beyond_eos=1)

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        yield list(at.flow.beyond_range(at.u).values())

    def on_averages(self, batch: Batch) -> None:
        is_beyond = any_of(list(batch.flow().beyond_range(batch.flow_average()).values()))
        batch.raise_peak("beyond_eos", 0, np.where(is_beyond, 1.0, 0.0))

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        parameters["beyond_eos"] = peaks("beyond_eos")[0]

    def callback(self, subdomain: Subdomain, integrator: Any, notices: Notices) -> Callback:
        return _Watch(subdomain)
