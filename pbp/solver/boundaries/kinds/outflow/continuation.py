"""How the state at the start goes on beyond a block's part of an open side.

An outflow side's outer state is the cell's mean along the normal, which has no slope. If the state
needs its slope to be steady, that mean is drawn towards a state further out along the slope, by
just the share that gives the trace. A departure then fades over a length, and cannot drift.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.extensions import BED, has_bed
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.mesh import geometry
from pbp.method.basis import modes, tensor_gauss_rule
from pbp.solver.boundaries.kinds.base import BoundaryKind, Openness, surroundings_size
from pbp.solver.boundaries.kinds.outflow.side_layers import Layer
from pbp.solver.boundaries.kinds.outflow.steadiness import (
    Steadiness,
    judge_steadiness,
    momentum_rows,
    series_at,
    stacked,
)
from pbp.solver.boundaries.side_points import evaluate_patches, have_trait, side_positions
from pbp.solver.scheme import Scheme
from pbp.solver.storage.sampling import Sampler, conserved_state, positions

_FLAT = 2.0**-38  # of a variable's size: a smaller rise is too close to round-off to be judged
_FADINGS = 4.0  # how often a departure falls by e, over the length in which the state itself would
_RESOLVED = 0.25  # of the rise: how far a trace may be from the data
_EVEN = 0.05  # of the bed's rise and of the depth: a depth that rises by less is uniform


class Votes(NamedTuple):
    """Areas of a side's outflow faces. A wave may look steady in a few, but not in most."""

    faces: int
    sloped: int
    steady: int
    steady_by_slope: int
    forces_cancel: int

    @property
    def is_steady(self) -> bool:
        return 2 * self.steady_by_slope > self.sloped or 2 * self.steady > self.faces

    @property
    def is_held(self) -> bool:
        return self.is_steady or 2 * self.forces_cancel > self.sloped


class Continuation:
    """Values are indexed [variable, point, cell]."""

    def __init__(self, layer: Layer, scheme: Scheme, side: int, is_initial: bool) -> None:
        (problem, cells, stored), axis = layer, side // 2
        self._problem, self._side, self._scheme, self.cells = problem, side, scheme, cells
        self._is_fluid = ~problem.is_solid(cells)
        self._average = stored[0]
        data = problem.initial if is_initial and len(cells[0]) else None
        has_arrays = isinstance(data, StateField) and bool(data.checksums())
        if has_arrays:
            self._add_slopes_of_arrays(stored)
        series = self._legendre(stored)
        self._trace, self._mean = self._trace_and_mean(series)
        self._sizes = self._sizes_of(self._average)
        self._rise = (self._trace - self._mean)[: scheme.flow_variables]
        steepness = (abs(self._rise).max(axis=1) / self._sizes).max(axis=0)
        if isinstance(data, StateField) and not (has_arrays or has_bed(scheme.flow)):
            self._take_exact_trace(steepness)
        self._is_open = self._is_fluid & self._are_outflows()
        self._sloped = np.flatnonzero(self._is_open & (steepness > _FLAT) & self._may_be_held())
        self._steadiness = Steadiness(*np.zeros((len(Steadiness._fields), 0), dtype=bool))
        if len(which := self._sloped):
            some = [index[which] for index in cells]
            known = series[..., which], self._sizes[:, which], steepness[which]
            self._steadiness = judge_steadiness(problem, scheme, axis, some, *known)

    def _add_slopes_of_arrays(self, stored: NDArray) -> None:
        """Arrays are constant in each cell, so the neighbours tell."""
        problem, mesh = self._problem, self._problem.mesh
        for axis, count in enumerate(mesh.cells):
            ends = [np.clip(self.cells[axis] + shift, 0, count - 1) for shift in (-1, 1)]
            states = []
            for index in ends:
                cells = [*self.cells[:axis], index, *self.cells[axis + 1 :]]
                centres = positions(mesh, cells, np.zeros((1, mesh.dim)))
                u = conserved_state(problem, problem.initial, centres, problem.start, False)
                states.append(np.array(u)[:, 0])
            slopes = 0.5 * (states[1] - states[0]) / np.maximum(ends[1] - ends[0], 1)
            stored[1 + axis] = np.where(np.isfinite(slopes), slopes, stored[1 + axis])

    def _take_exact_trace(self, steepness: NDArray) -> None:
        """Where the cell resolves it. The polynomial's error there would drive a slow stream."""
        problem, count = self._problem, self._scheme.flow_variables
        coords = side_positions(problem, self._side, self.cells, self._scheme.degree + 1)
        try:
            u = np.array(conserved_state(problem, problem.initial, coords, problem.start, False))
        except InputError:  # a Python function need not reach the side
            return
        misfit = (abs(u - self._trace)[:count].max(axis=1) / self._sizes).max(axis=0)
        self._trace = np.where(misfit < _RESOLVED * steepness, u, self._trace)

    def _legendre(self, stored: NDArray) -> NDArray:
        mesh = self._problem.mesh
        means = geometry.mode_means(mesh, self._scheme.degree, self.cells[-1])
        return np.array(geometry.to_legendre(list(stored), means, mesh.dim))

    def _trace_and_mean(self, series: NDArray) -> tuple[NDArray, NDArray]:
        degree, dim, (axis, end) = self._scheme.degree, self._scheme.dim, divmod(self._side, 2)
        offsets = np.insert(tensor_gauss_rule(degree + 1, dim - 1)[0], axis, 2 * end - 1, axis=1)
        is_across = np.array([not mode[axis] for mode in modes(degree, dim)])[:, None, None]
        return series_at(series, degree, offsets), series_at(series * is_across, degree, offsets)

    def _sizes_of(self, u: NDArray) -> NDArray:
        count = self._scheme.flow_variables
        sizes = stacked(self._scheme.flow.magnitudes(list(u[:count])), u[0])
        return np.maximum(sizes, np.maximum(abs(self._trace[:count]).max(axis=1), 1e-300))

    def _are_outflows(self) -> NDArray:
        problem, side = self._problem, self._side
        coords = side_positions(problem, side, self.cells, self._scheme.degree + 1)
        if not coords[0].size:  # a Python function need not cope with no points
            return np.zeros(0, dtype=bool)
        kinds = evaluate_patches(problem, side, coords, problem.start)[0]
        return np.asarray(have_trait(problem, "extrapolates", kinds).all(axis=0))

    def _may_be_held(self) -> NDArray:
        """The kernels themselves continue an equilibrium, and a lake."""
        if has_bed(self._scheme.flow):
            return np.asarray(self._average[momentum_rows(self._scheme)].any(axis=0))
        return np.array(not self._scheme.is_well_balanced)

    def votes(self) -> Votes:
        steady, forces_cancel, slope_acts, _ = self._steadiness
        counted = self._is_open, self._sloped >= 0, steady, steady & slope_acts, forces_cancel
        area = 1 << (self._problem.levels - self._problem.level) * (self._scheme.dim - 1)
        return Votes(*(area * int(each.sum()) for each in counted))

    def _is_admissible(self, u: NDArray) -> NDArray:
        flow = self._scheme.flow
        named = contract.fields(flow, list(u[: self._scheme.flow_variables]))
        tests = [named[name] > 0 for name in (*flow.positive, *contract.non_negative_names(flow))]
        return np.asarray(reduce(np.logical_and, tests, np.isfinite(u).all(axis=0)).all(axis=0))

    def _held_trace(self, votes: Votes) -> NDArray:
        """Under a disturbance, the slope of the velocity through the side is the disturbance's."""
        scheme = self._scheme
        trace, mean = (list(u[: scheme.flow_variables]) for u in (self._trace, self._mean))
        if votes.is_steady:
            return np.array(trace)
        held, row = list(scheme.flow.to_primitive(trace)), momentum_rows(scheme)[self._side // 2]
        held[row] = scheme.flow.to_primitive(mean)[row]
        return stacked(scheme.flow.to_conserved(held), trace[0])

    def _pull(self, trace: NDArray, mean: NDArray) -> NDArray:
        flow = self._scheme.flow
        ends = [contract.fields(flow, list(u)) for u in (trace, mean)]
        rises = [*(abs(trace - mean) / self._sizes[:, None])]
        rises += [abs(ends[0][name] / ends[1][name] - 1) for name in flow.positive]
        return np.asarray(np.minimum(_FADINGS * np.max(rises, axis=(0, 1)), 1.0))

    def _water(self) -> tuple[NDArray, NDArray]:
        """Where the level goes on, and the pull that keeps friction from piling up a pool."""
        scheme, depth = self._scheme, self._average[0]
        sampler = Sampler(self._problem, scheme, self.cells)
        bed = sampler.values(scheme.fields[BED], sampler.for_projection())
        series = self._legendre(np.array(sampler.project(bed))[:, None])
        rise = np.subtract(*self._trace_and_mean(series))[0]
        height, falls = abs(rise).max(axis=0), rise.max(axis=0) < 0
        is_even = abs(self._rise[0]).max(axis=0) <= _EVEN * np.minimum(height, depth)
        levels = ~(is_even & (falls | (depth > 0)))
        reads = self._problem.source.variables if self._problem.source else ()
        has_friction = any(name.startswith(scheme.flow.vectors) for name in reads)
        has_friction |= any(term.brakes for term in scheme.terms)
        is_pool = levels & falls & has_friction & self._is_open & self._is_admissible(self._trace)
        return levels, np.where(is_pool, np.minimum(_FADINGS * height / depth, 1.0), 0.0)

    def rows(self, votes: Votes) -> NDArray:
        """[cell, entry]: the state as [variable, point], and then its `Openness`."""
        scheme, count = self._scheme, self._scheme.flow_variables
        if not len(self._is_open):
            return np.empty((0, surroundings_size(scheme)))
        mean, is_stratified = self._mean[:count], scheme.is_well_balanced
        has_trace = is_stratified & self._is_admissible(self._trace)
        state = np.where(has_trace, self._trace[:count], self._average[:count, None])
        levels, pull = self._water() if has_bed(scheme.flow) else (1.0, 0.0)
        is_held = np.zeros(len(self._is_open), dtype=bool)
        if votes.is_held:
            trace = self._held_trace(votes)
            own_pull = self._pull(trace, mean)
            is_held[self._sloped] = ~self._steadiness.is_far_from_steady
            is_held &= self._is_admissible(trace) & (own_pull > 0)
            state = np.where(is_held, mean + (trace - mean) / own_pull, state)
            pull = np.where(is_held, own_pull, pull)
        fractions = [
            contract.per_amount(self._average[n], self._average[0]) for n in scheme.fractions
        ]
        states = np.concatenate([*state, *(state[0] * fraction for fraction in fractions)])
        patches = self._problem.patches(*divmod(self._side, 2))
        has_inlet = any(isinstance(patch, BoundaryKind) and patch.makes_jets for patch in patches)
        # The paper's jets have a plain copy beside their nozzles.
        brakes = has_inlet & (self._problem.case.scheme.preset != "paper") & (pull == 0)
        openness = Openness(pull, brakes, levels * ~is_held)
        rows = np.array([*states, *np.broadcast_arrays(*openness)])
        return np.where(self._is_fluid, rows, 0.0).T
