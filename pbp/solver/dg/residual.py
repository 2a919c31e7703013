"""The change that the fluxes make to a batch's modes in an Euler step."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pbp.equations.contract import Value, Variables
from pbp.method.basis import modes
from pbp.method.integrators import Stage
from pbp.method.tensor import moment_scale
from pbp.simd.control import Index
from pbp.simd.lanes import Lanes
from pbp.simd.memory import Memory
from pbp.solver.component import Increments
from pbp.solver.dg.traces import on_own_faces
from pbp.solver.dg.volume import FluxMoments
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch


class StageWeights(NamedTuple):
    """A Stage's weights, as the kernels take them."""

    step: Value
    base: Value
    stash: Value
    share: Value  # the weight of this stage's residual in the whole step

    @classmethod
    def of(cls, stage: Stage, share: float) -> "StageWeights":
        return cls(stage.step_weight, stage.base_weight, stage.stash_weight, share)


class EulerStep(NamedTuple):
    """That of a stage, for one batch."""

    source: Batch
    target: Batch
    before: Variables  # the source's average
    values: Memory  # its `volume_values`
    weights: StageWeights
    step_size: Lanes  # of the whole time step
    time: Lanes
    step: Lanes  # of this one
    duration: Lanes  # for which its residual counts in the ledger

    @property
    def ratios(self) -> list[Value]:
        """Its length over the cells' widths."""
        axes = range(self.source.scheme.dim)
        return [+(self.step * self.source.parameter("inverse_spacing", axis)) for axis in axes]

    @property
    def share(self) -> Value:
        """The part of a change to its result that reaches the time step's."""
        return self.weights.share / self.weights.step


def moments_on_faces(
    batch: Batch, axis: int, variable: Index | int, name: str
) -> list[Iterator[Value]]:
    """Each is read when it is needed: all at once would not fit the registers."""
    count = batch.scheme.face_modes

    def on_face(end: int) -> Iterator[Lanes]:
        for mode in range(count):
            yield on_own_faces(batch, axis, name, variable * count + mode, 1)[end][0]

    return [on_face(0), on_face(1)]


def net_inflow(batch: Batch, axis: int, faces: Sequence[Variables]) -> Value:
    lower, upper = (
        +batch.scheme.geometry.face_mean(batch, axis, end, faces[end]) for end in (0, 1)
    )
    return lower - upper


def inner_rows(scheme: Scheme) -> int:
    """For each variable, in a component's `inner_fluxes`."""
    return scheme.dim + (scheme.geometry.radial_component is not None)


def as_moments(scheme: Scheme, series: Variables) -> list[Value]:
    """As `to_moments` would give them from its values in the volume."""
    pairs = zip(modes(scheme.degree, scheme.dim), series, strict=False)
    return [1 / moment_scale(scheme.degree, mode) * c for mode, c in pairs]


def _plus(scheme: Scheme, moments: Variables, series: Memory) -> list[Value]:
    return list(map(operator.add, moments, as_moments(scheme, series.read(0, len(moments)))))


def flux_increments(euler: EulerStep) -> Increments:
    batch, scheme = euler.source, euler.source.scheme
    volume, ratios = FluxMoments(batch, euler.values), euler.ratios

    further = [table for part in scheme.components if (table := part.inner_fluxes(euler))]
    size = len(modes(scheme.geometry.moment_degree, scheme.dim))

    def on_faces(axis: int, variable: Index | int) -> list[Iterator[Value]]:
        moments = moments_on_faces(batch, axis, variable, "flux")
        for part in scheme.components:
            moments = part.own_fluxes(batch, axis, variable, moments)
        return moments

    def of(variable: Index | int) -> list[Value]:
        faces = {axis: on_faces(axis, variable) for axis in scheme.live_axes}
        inside: dict[int, Any] = {axis: volume.of(axis, variable) for axis in scheme.live_axes}
        stress = scheme.geometry.stress(batch, volume, variable)
        for table in further:
            first = table.at(variable * (inner_rows(scheme) * size))
            inside = {
                d: _plus(scheme, own.read(0, size), first.at(d * size)) for d, own in inside.items()
            }
            stress = _plus(scheme, stress, first.at(scheme.dim * size))
        return scheme.geometry.increment(batch, faces, inside, ratios, stress)

    return of
