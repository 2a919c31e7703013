"""Keeping the divergence zero inside each cell, and the Godunov–Powell source on the faces.

The averages take none of that source, so they are conserved. Their *reference* takes half from each
face, and is admissible by proof. A cell that is left with less than half of the reference's heat
gets some back, as does a hypersonic one that is left with less than all. The ledger shows that as
the energy's drift.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import Solenoidal, vector_variables
from pbp.method.basis import modes
from pbp.method.divergence_free import correction_factors, couplings
from pbp.method.tensor import dot, flux_terms, moment_scale, rounded, unordered_sum
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, where
from pbp.simd.memory import Memory
from pbp.solver.component import Callback, Ghost, Notices, Peaks, Probe, Term
from pbp.solver.dg.residual import EulerStep
from pbp.solver.dg.traces import on_own_faces
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch, Work, parameter, raise_peak
from pbp.solver.terms.divergence.data_check import require_no_divergence
from pbp.solver.terms.divergence.monitor import DivergenceMonitor, divergence_changes
from pbp.solver.terms.divergence.paired_fluxes import solenoidal

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain

_HEADROOM = 1024.0  # over the largest state at a step's start, which its stages may exceed


def _ratios(batch: Batch, step: Value) -> dict[int, Value]:
    axes = batch.scheme.live_axes
    return {axis: rounded(step * batch.parameter("inverse_spacing", axis)) for axis in axes}


def _to_reference(batch: Batch, step: Lanes) -> Variables:
    """What an Euler step with the reference fluxes adds to the average, beyond the flux's."""
    scheme = batch.scheme
    ratios = _ratios(batch, -0.5 * moment_scale(scheme.degree, [0] * (scheme.dim - 1)) * step)

    def gain(axis: int, variable: int) -> Value:
        (lower,), (upper,) = on_own_faces(batch, axis, "source", variable * scheme.face_modes, 1)
        return ratios[axis] * (lower + upper)

    others = range(1, scheme.flow_variables)
    return [0.0, *[unordered_sum([gain(axis, n) for axis in ratios]) for n in others]]


def _add_to_modes(
    batch: Batch, variable: Index | int, ratios: dict[int, Value], least_degree: int
) -> None:
    scheme, by_axis = batch.scheme, []
    count, nothing = scheme.face_modes, [0.0] * scheme.modes
    for axis, ratio in ratios.items():
        lower, upper = on_own_faces(batch, axis, "source", variable * count, count)
        faces = [[-moment for moment in lower], upper]
        by_axis.append(flux_terms(scheme.degree, scheme.dim, axis, faces, nothing, ratio))
    series = batch.coefficients.at(variable * scheme.modes)
    for n, mode in enumerate(modes(scheme.degree, scheme.dim)):
        if least_degree <= sum(mode) and scheme.live_modes[n]:
            series[n] += unordered_sum([terms[mode] for terms in by_axis])


def _add_source_to_shapes(batch: Batch, step: Lanes) -> None:
    """It cancels the force of the normal field's jumps, which would stir a cold plasma.

    In the slopes it costs the averages their superconvergence, which below degree 3 outweighs the
    gain. Of the vector, only a face's normal part takes it, in the modes that would else grow.
    """
    scheme, ratios = batch.scheme, _ratios(batch, 0.5 * step)
    vector = vector_variables(solenoidal(scheme))
    for row in repeat(vector[0] - 1, scheme.unrolled):
        _add_to_modes(batch, row + 1, ratios, least_degree=2 if scheme.degree < 3 else 1)
    if scheme.degree >= 3:
        for axis, ratio in ratios.items():
            _add_to_modes(batch, vector[axis], {axis: ratio}, least_degree=3)


def _largest(batch: Batch, variable: int) -> Value:
    return _HEADROOM * batch.parameter("largest_sizes", variable)


def _restore_heat(euler: EulerStep) -> None:
    batch, scheme, flow = euler.target, euler.target.scheme, solenoidal(euler.target.scheme)
    energy = scheme.names.index(flow.takes_heat)
    heat = flow.missing_heat(batch.flow_average(), _to_reference(batch, euler.step))
    lacks = batch.filled() & (heat > 0)
    with when(lacks.any(), likely=False):
        added = where(lacks, heat, 0.0)
        batch.coefficients[energy * scheme.modes] += added
        batch.add_exactly("drift", energy, euler.share * added, _largest(batch, energy))


class DivergenceControl(Term):
    is_passive = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return isinstance(case.flow, Solenoidal)

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.vector = vector_variables(solenoidal(scheme))
        factors, count = len(couplings(scheme.degree, scheme.dim)), scheme.variables
        scheme.parameters.add(divergence_factors=factors, largest_sizes=count)
        scheme.peaks.add(outer_states=count)
        scheme.sums.add(drift=2 * count, normal_jumps=2, strength=2)

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        flow, u, other = at[:3]
        yield from (flow.whole_change(u, at.vector), [flow.vector_share(u)])
        if flow.takes_heat:
            yield [flow.missing_heat(u, other)]
        for axis in range(scheme.dim):
            yield from (flow.fan_speeds(u, other, axis), flow.pair_speeds(u, other, axis))
            yield flow.jump_source(u, other, axis)

    def set_parameters(self, scheme: Scheme, parameters: Parameters) -> None:
        per_width = parameters["inverse_spacing"]
        live = [value * (axis in scheme.live_axes) for axis, value in enumerate(per_width)]
        parameters["divergence_factors"] = correction_factors(scheme.degree, live)

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        pairs = zip(peaks("averages"), peaks("outer_states"), strict=True)
        parameters["largest_sizes"] = scheme.equation.magnitudes([max(0.0, *p) for p in pairs])

    def callback(self, subdomain: Subdomain, integrator: Any, notices: Notices) -> Callback:
        return DivergenceMonitor(subdomain, notices)

    @classmethod
    def check_start(cls, problem: Problem) -> None:
        require_no_divergence(problem)

    def on_ghost(self, ghost: Ghost) -> None:
        scheme = ghost.cells.scheme
        for variable, value in enumerate(ghost.state):
            raise_peak(scheme, ghost.work, "outer_states", variable, abs(value), ghost.lanes)

    def after_euler_step(self, euler: EulerStep) -> None:
        batch, scheme = euler.target, euler.target.scheme
        if scheme.live_axes:
            _add_source_to_shapes(batch, euler.step)
        self.constrain(scheme, batch.work, batch.coefficients, average=euler.before)
        if scheme.live_axes and solenoidal(scheme).takes_heat:
            _restore_heat(euler)

    def constrain(self, scheme: Scheme, work: Work, cells: Memory, **which: Any) -> bool:
        """Each further call would change the modes by round-off."""
        factors, per_width = (
            [parameter(scheme, work, name, n) for n in range(scheme.parameters.sizes[name])]
            for name in ("divergence_factors", "inverse_spacing")
        )
        vector = [cells.read(v * scheme.modes, scheme.modes) for v in self.vector]
        average = which.get("average") or cells.read(0, scheme.variables, scheme.modes)
        own, lanes = average[: scheme.flow_variables], which.get("lanes")
        changes = divergence_changes(scheme, vector, own, per_width, factors)
        for (variable, mode), change in changes.items():
            old = cells[variable * scheme.modes + mode]
            new = old + change
            cells[variable * scheme.modes + mode] = new if lanes is None else where(lanes, new, old)
        return True

    def add_to_sums(self, batch: Batch) -> None:
        vector = [batch.stored_average(variable)[0] for variable in self.vector]
        largest = _largest(batch, self.vector[0])
        batch.add_exactly("normal_jumps", 0, batch.work.own.normal_jumps[batch.number], largest)
        batch.add_exactly("strength", 0, np.sqrt(dot(vector, vector)), largest)
