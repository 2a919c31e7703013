"""Axisymmetric and spherical cells, whose last axis is the radius.

Gas that leaves the centre faster than sound gets a drag. A wall's flux would slow such gas, and
heat it. But the centre has no area, so its cell would only cool and empty at a steady rate, until
round-off takes its pressure or its density underflows.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.equations.contract import Value, Variables
from pbp.equations.extensions import Layer
from pbp.equations.user.checks import try_isotropic_stress
from pbp.inputs.keys import CaseError, under
from pbp.mesh import geometry
from pbp.mesh.geometry import mean_weight, round_series
from pbp.mesh.tree import is_among
from pbp.method.basis import modes
from pbp.method.limiter_nodes import RoundNodes
from pbp.method.tensor import (
    flux_terms,
    moment_scale,
    to_face_modes,
)
from pbp.simd import WIDTH
from pbp.simd.control import Index, repeat, when
from pbp.simd.lanes import Lanes, Mask, as_lanes, where
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.component import Entries, Probe
from pbp.solver.dg.residual import EulerStep, net_inflow
from pbp.solver.dg.traces import face_modes
from pbp.solver.dg.volume import FluxMoments, VolumePoint, volume_flow
from pbp.solver.limiters.admissible import force_drain_rate
from pbp.solver.problem import Problem, Sections
from pbp.solver.roles import ByAxis, Geometry
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Batch, Cells
from pbp.solver.storage.sampling import Sampler

_AT_CENTRE = 0.75  # a cell that touches it has the taper 1, and the next 1/3


def _touches_centre(batch: Batch) -> Mask:
    return batch.auxiliary("taper")[0] > _AT_CENTRE


def _excess_speed(batch: Batch, radial: int) -> Lanes:
    """At most the mean velocity. It is zero in a smooth flow, which rests at the centre."""
    scheme, excess = batch.scheme, variables([0.0])
    axis = scheme.dim - 1
    lanes = _touches_centre(batch) & batch.filled()
    with when(lanes.any(), likely=False):
        average = batch.flow_average()
        density, momentum = (
            to_face_modes(batch.legendre(n), scheme.degree, scheme.dim, axis, 0)[0]
            for n in (0, radial)
        )
        mean = average[radial] / average[0]
        sound = batch.flow().wave_speed(average, axis) - abs(mean)
        speed = np.minimum(momentum / density, mean) - sound
        excess[0] = where(lanes & (speed > 0), speed, 0.0)
    return excess[0]


def _centre_drag(batch: Batch, radial: int) -> tuple[Value, Value]:
    """The mean radial force, and one over a time in which it at most reverses the velocity."""
    excess = _excess_speed(batch, radial)
    rate = excess * batch.parameter("inverse_spacing", batch.scheme.dim - 1)
    return -batch.coefficients[0] * excess * rate, 0.5 * rate


class Round(Geometry):
    largest_mode = 1.5  # a mode is at most 1, and its weighted mean ½

    @classmethod
    def check(cls, case: Sections) -> None:
        equation, name = case.equation.instance, type(case.flow).__name__
        if not contract.conserves_a_vector(equation):
            return
        vectors = set(equation.conserved) & set(equation.vectors)
        if len(vectors) > 1 or equation.has_three_components:
            raise CaseError(
                ("mesh", "geometry"),
                f"a round geometry has terms for one vector without swirl, and {name} has more",
            )
        if not contract.defines(equation, "isotropic_stress"):
            raise CaseError(
                ("mesh", "geometry"),
                f"a round geometry needs the pressure in the flux of {vectors.pop()}: define "
                f"{name}.isotropic_stress(self, u)",
            )
        with under("equation", "system"):
            try_isotropic_stress(equation)

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        degree, dim, flow = scheme.degree, scheme.dim, scheme.flow
        self.power, self.radius, self.moment_degree = problem.mesh.power, dim - 1, degree
        self.nodes = RoundNodes(problem.case.scheme.decomposition, degree, dim, self.power)
        if contract.conserves_a_vector(flow):
            self.radial_component = contract.mirror_signs(flow, self.radius).index(-1.0)
            self.reads_volume_points, self.limits_as = True, "the radial expansion"
            if flow.positive:
                scheme.peaks.add(drain_rate=1)
        self.is_gas = contract.defines(flow, "admissible_frame")
        scheme.parameters.add(node_rows=dim)
        scheme.auxiliary.add_leading(volume=1, mode_means=min(self.power, degree))
        scheme.auxiliary.add(taper=1, mass_factors=(degree + 1) * (degree + 2) // 2)

    def probe(self, scheme: Scheme, at: Probe) -> Iterator[Variables]:
        if self.radial_component is not None:
            yield [at.flow.isotropic_stress(at.u)]

    def cell_data(self, sampler: Sampler, known: Entries) -> Entries:
        mesh, degree, radial = sampler.mesh, sampler.degree, sampler.cells[-1]
        return {
            "volume": [geometry.relative_volumes(mesh, radial)],
            "mode_means": geometry.mode_means(mesh, degree, radial),
            "taper": [geometry.taper_of(mesh, radial)],
            "mass_factors": geometry.mass_factors(mesh, degree, radial),
        }

    def varies_along(self, axis: int) -> bool:
        return axis == self.radius

    def keeps_constants(self, auxiliary: AuxiliaryData, state: NDArray) -> NDArray:
        scheme, keeps = auxiliary.scheme, np.ones(len(state), dtype=bool)
        if not scheme.fields:  # with any, only dry land sleeps
            keeps = ~self._spreads(scheme.flow, list(state[:, : scheme.flow_variables, 0, 0].T))
        # A constant state has the shortest step where its radius is least.
        layout = auxiliary.layout
        inwards = layout.keys - max(layout.tree.strides[-2], WIDTH)
        return np.asarray(keeps & is_among(inwards, layout.keys) & (layout.first[:, -1] > 0))

    def _spreads(self, flow: contract.Equation, u: list[NDArray]) -> NDArray:
        """Whether these states have a radial flux other than their pressure."""
        radial = self.radial_component
        if radial is not None and (self.is_gas or isinstance(flow, Layer)):
            return np.asarray(u[radial] != 0)
        with np.errstate(all="ignore"):
            flux = list(flow.flux(u, self.radius))
            if radial is not None:
                flux[radial] = flux[radial] - flow.isotropic_stress(u)
        return np.any(np.broadcast_arrays(*flux, 0 * u[0]), axis=0)

    def to_legendre(self, cells: Cells, stored: Variables) -> list[Value]:
        return geometry.to_legendre(stored, cells.auxiliary_values("mode_means"), cells.scheme.dim)

    def to_stored(self, cells: Cells, legendre: Variables) -> list[Value]:
        return geometry.to_stored(legendre, cells.auxiliary_values("mode_means"), cells.scheme.dim)

    def weight(self, cells: Cells, offsets: Variables) -> Value:
        return geometry.weights_at(self.power, cells.auxiliary("taper")[0], offsets[-1])

    def face_mean(self, cells: Cells, axis: int, end: int, face_modes: Variables) -> Value:
        if axis < self.radius:
            return face_modes[0] + cells.auxiliary("mode_means")[0] * face_modes[1]
        return self.weight(cells, [2 * end - 1]) * face_modes[0]

    def side_mean(self, cells: Cells, axis: int, end: int, face_modes: Variables) -> Value:
        if axis == self.radius:  # the ledger knows those sides' areas
            return face_modes[0]
        return cells.volume() * self.face_mean(cells, axis, end, face_modes)

    def without_area(self, batch: Batch) -> dict[int, Mask]:
        return {2 * self.radius: _touches_centre(batch)}

    def volume_fluxes(self, point: VolumePoint, fluxes: list[list[Value]]) -> None:
        if self.radial_component is not None:
            own = point.u[: point.batch.scheme.flow_variables]
            fluxes[self.radius].append(point.flow.isotropic_stress(own))

    def stress(self, batch: Batch, moments: FluxMoments, variable: Index | int) -> Variables:
        if self.radial_component is None:
            return ()
        is_radial = as_lanes(variable) == self.radial_component
        pressure = moments.beyond_variables(self.radius).read(0, batch.scheme.modes)
        return [where(is_radial, moment, 0.0) for moment in pressure]

    def increment(
        self, batch: Batch, faces: ByAxis, inside: ByAxis, ratios: Variables, stress: Variables
    ) -> list[Value]:
        """The mean comes straight from the faces, so that it is conserved and keeps its bounds."""
        scheme, taper, radius = batch.scheme, batch.auxiliary("taper")[0], self.radius
        degree, dim, power = scheme.degree, scheme.dim, self.power
        faces = {axis: list(map(list, ends)) for axis, ends in faces.items()}
        stress = stress or [0.0] * scheme.modes
        by_axis = [flux_terms(degree, dim, d, faces[d], inside[d], ratios[d], power) for d in faces]
        terms = {
            mode: sum(part.get(mode, 0.0) for part in by_axis) for mode in by_axis[0] | by_axis[-1]
        }
        scales = {mode: moment_scale(degree, mode) for mode in modes(degree, dim)}
        spreading = {
            mode: 2 * scale * ratios[radius] * (inside[radius][n] - stress[n])
            for n, (mode, scale) in enumerate(scales.items())
        }
        factors = batch.auxiliary_values("mass_factors")
        _, *shape = round_series(degree, dim, power, taper, factors, terms, spreading)

        pressure = [
            +(scale * moment) for scale, moment in zip(scales.values(), stress, strict=True)
        ]
        mean: Value = 0.0
        for axis, moments in faces.items():
            ends: list[Variables] = [face_modes(scheme, face) for face in moments]
            if axis == radius:
                ends = [[+end[0] - pressure[0]] for end in ends]
            mean += ratios[axis] * net_inflow(batch, axis, ends)
        if power == 2:  # the area grows faster where the radius is larger
            mean += ratios[radius] * (
                4 / 3 * taper * taper / mean_weight(power, taper) * pressure[1]
            )
        return [mean, *shape]

    def after_euler_step(self, euler: EulerStep) -> None:
        if self.is_gas and (radial := self.radial_component):
            drag = _centre_drag(euler.source, radial)[0]
            euler.target.coefficients[radial * euler.target.scheme.modes] += euler.step * drag

    def internal_nodes(self, batch: Batch, stored: Variables) -> list[Value]:
        """The one state that the faces leave of the weighted mean."""
        scheme, legendre = batch.scheme, batch.to_legendre([0.0, *stored[1:]])
        taken: Value = 0.0
        left: Value = 1.0
        for axis in range(scheme.dim):
            weight = batch.parameter("node_rows", axis)
            for end in (0, 1):
                face = to_face_modes(legendre, scheme.degree, scheme.dim, axis, end)
                taken += weight * self.face_mean(batch, axis, end, face)
                left -= weight * self.face_mean(batch, axis, end, [1.0, 0.0])
        return [stored[0] + -taken / left]

    def _pressure_on_flanks(self, batch: Batch, values: Memory) -> Value:
        """The mean of n·p/r: the part of a round cell's residual that is no flux."""
        scheme, taper = batch.scheme, batch.auxiliary("taper")[0]
        stresses = scratch(scheme.points)
        for point in repeat(scheme.points, scheme.unrolled):
            u = values.read(point * scheme.variables, scheme.flow_variables)
            stresses[point] = volume_flow(scheme, values, point).isotropic_stress(u)
        series = batch.to_legendre(batch.project(stresses.read(0, scheme.points)))
        mean = series[0] + (taper * series[1] * (1 / 3) if self.power == 2 else 0.0)
        per_radius = 2 * taper * batch.parameter("inverse_spacing", self.radius)
        return self.power * per_radius * mean / mean_weight(self.power, taper)

    def add_drain_rate(self, batch: Batch, values: Memory, rate: Value) -> Value:
        if (radial := self.radial_component) is None:
            return rate
        push = self._pressure_on_flanks(batch, values)
        force = [push if n == radial else 0.0 for n in range(batch.scheme.flow_variables)]
        rate = rate + force_drain_rate(batch, force)
        return rate + _centre_drag(batch, radial)[1] if self.is_gas else rate
