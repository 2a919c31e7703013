"""Refusing a case that gives a divergence to a vector that should have none.

It may come from the initial data, from a source, or from a normal component that jumps at a side
or a solid. Places count from the mesh's lower corner.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.digits import told_apart
from pbp.equations.contract import flow_of
from pbp.equations.extensions import Solenoidal, vector_variables
from pbp.errors import InputError
from pbp.inputs.fields import StateField
from pbp.mesh.cells import AXIS_NAMES, SIDES, containing_cells, describe_place
from pbp.solver.boundaries.kinds.wall import Wall
from pbp.solver.boundaries.side_points import evaluate_patches, have_trait, kind_code
from pbp.solver.problem import Problem
from pbp.solver.storage.sampling import admissible_state, source_acts_on, with_local_initial

# By dimension, and along each axis:
_MOST_BOXES = {2: 96, 3: 12}
_SAMPLES = {1: 1 << 16, 2: 48, 3: 10}  # in the volume
_SIDE_SAMPLES = {1: 1, 2: 4096, 3: 96}
_INTERVALS, _FINE_INTERVALS = 8, {2: 1024, 3: 64}  # along a box
_CONFIRMED_BOXES = 12
_OFFSET = 2**0.5 - 1  # of a sample in its share of an axis: no round number, where data may jump
_INSET = 1e-9  # of the domain: data need have no value on its sides
_TIMES = np.array([0.03, 0.37, 0.71, 1.0])  # as shares of the run

# A divergence is real if it is this share of the variation in the mean, and is not negligible
# beside the strength. Rounded coefficients and cut tails stay below that.
_OF_VARIATION, _OF_VARIATION_IN_CELLS, _NEGLIGIBLE = 0.01, 0.1, 1e-4
_OF_STRENGTH, _OF_STRENGTH_IN_CELLS = 0.05, 0.2  # or if it amounts to such a jump somewhere
_ROUND_OFF = 1e-12


#: From coordinates to [component, *point], with NaN where it has no value.
Vector = Callable[[Sequence[NDArray]], NDArray]


class _NetFlux(NamedTuple):
    """For each box. All are 0 in one where the vector lacks a value."""

    size: NDArray  # of the mean divergence
    excess: NDArray  # the part of that which is sure
    variation: NDArray  # the sum of the sizes of the gradient's entries
    largest: NDArray  # of the normal components on the faces


def _net_flux(vector: Vector, corners: NDArray, widths: NDArray, intervals: int) -> _NetFlux:
    """The divergence as the flux out of boxes, whose corners [axis, box] count in widths.

    A face takes the trapezoidal rule, with a bound on its error that holds across a jump too. So a
    jump along the vector shows no divergence, and one across it does.
    """
    dim, count = corners.shape
    net, error, variation, largest = np.zeros((4, count))
    for axis in range(dim):
        order = [axis, *(other for other in range(dim) if other != axis)]
        shares = np.ix_(np.arange(2.0), *[np.linspace(0, 1, intervals + 1)] * (dim - 1))
        coords = [(corners[a] + shares[order.index(a)][..., None]) * widths[a] for a in range(dim)]
        values = vector(coords)[axis]  # [end, *point, box]
        largest = np.maximum(largest, abs(values).reshape(-1, count).max(axis=0))
        for n, along in enumerate(order):
            slopes = abs(np.diff(values, axis=n)) * (values.shape[n] - 1) / widths[along]
            variation += slopes.reshape(-1, count).mean(axis=0)
        errors = np.zeros_like(values)
        for _ in order[1:]:
            errors = errors.max(axis=1) + abs(np.diff(values, 2, 1)).sum(axis=1) / (2 * intervals)
            values = (values[:, 1:] + values[:, :-1]).mean(axis=1) / 2
        net += (values[1] - values[0]) / widths[axis]
        error += (errors[1] + errors[0]) / widths[axis]
    parts = abs(net), np.maximum(abs(net) - error, 0.0), variation, largest
    return _NetFlux(*(np.where(np.isfinite(net + error), part, 0.0) for part in parts))


class _Jumps(NamedTuple):
    """Of the normal component, at points of a surface."""

    places: list[NDArray]
    inside: NDArray
    beyond: NDArray
    allowance: NDArray | float  # for where exactly the data hold
    share: float  # a point's area over the domain's volume


class _DivergenceCheck:
    def __init__(self, problem: Problem, flow: Solenoidal) -> None:
        self._problem, mesh = with_local_initial(problem), problem.mesh
        self._mesh, self._name = mesh, flow.divergence_free
        self._variables, self._extents = vector_variables(flow), np.subtract(mesh.upper, mesh.lower)
        self._is_saved = not isinstance(problem.initial, StateField)
        #: Such data are constant in each cell, and a saved state is known in a few cells only.
        self._is_in_cells = not isinstance(
            problem.initial, StateField
        ) or problem.initial.has_array(self._name)
        self._reach = np.maximum(mesh.spacing, self._is_saved * self._extents / 10)
        self._key = problem.initial.key if self._is_saved else f"initial.{self._name}"
        self._samples = self._lattice([_SAMPLES[mesh.dim]] * mesh.dim)
        self._strength, self._variation = self._strength_of(self._initial), 0.0

    @property
    def _has_source(self) -> bool:
        return source_acts_on(self._problem, self._variables[: self._mesh.dim])

    def _lattice(self, counts: Sequence[int]) -> NDArray:
        shares = (np.indices(counts).reshape(len(counts), -1).T + _OFFSET) / counts
        return np.asarray((shares * self._extents).T)

    def _coords(self, places: Sequence[NDArray], inset: float = _INSET) -> list[NDArray]:
        axes = zip(places, self._mesh.lower, self._extents, strict=True)
        return [x + np.clip(place, inset * size, (1 - inset) * size) for place, x, size in axes]

    def _describe(self, places: Sequence[NDArray], index: int) -> str:
        return describe_place([float(x[index]) for x in self._coords(places, 0.0)])

    def _initial(self, places: Sequence[NDArray], source_time: float | None = None) -> NDArray:
        """The vector, or else its source in the initial state."""
        problem, coords = self._problem, self._coords(places)
        u, counts = admissible_state(problem, coords)
        if problem.source and source_time is not None:
            with np.errstate(all="ignore"):
                u = problem.source(coords, source_time, np.broadcast_arrays(*u, counts)[:-1])
        counts &= ~problem.is_solid(containing_cells(self._mesh, coords))
        return np.array([np.where(counts, u[n], np.nan) for n in self._variables])

    def _strength_of(self, vector: Vector) -> float:
        """Of the components along the mesh, but for a singular peak."""
        sizes = np.nan_to_num(abs(vector(list(self._samples))), posinf=0.0)
        along = sizes[: self._mesh.dim].max(axis=0)
        strength = np.quantile(along, 0.99) or along.max()
        return float(strength + _ROUND_OFF / _NEGLIGIBLE * sizes.mean(axis=1).sum())

    def _boxes(self) -> Iterator[tuple[NDArray, NDArray, int]]:
        """Corners, widths and intervals: of tiles, which meet any jump, and of small samples."""
        cells, spacing = np.array(self._mesh.cells), np.array(self._mesh.spacing)
        counts = np.minimum(cells, _MOST_BOXES[self._mesh.dim])
        tiles = np.indices(counts).reshape(len(counts), -1)
        if self._is_in_cells:  # the averages are samples of a smooth vector with no divergence
            spans = np.clip(cells - 1, 0.25, 4)
            first = np.floor(tiles.T * (cells - 1 - spans).clip(0) / np.maximum(counts - 1, 1))
            yield ((first + 0.5) / spans).T, spans * spacing, 4
        else:
            yield tiles, self._extents / counts, _INTERVALS
            widths = np.minimum(spacing, self._extents / _SAMPLES[self._mesh.dim]) / 8
            yield self._samples / widths[:, None], widths, 4

    def _real_part(self, found: _NetFlux, widths: NDArray, strength: float) -> float:
        """Above 1 if the divergence is real."""
        share = _OF_VARIATION_IN_CELLS if self._is_in_cells else _OF_VARIATION
        least = max(share * found.variation.mean(), _NEGLIGIBLE * strength / self._extents.max())
        jumps = found.excess * widths.min() / (_OF_STRENGTH * np.maximum(found.largest, strength))
        return float(max(found.excess.mean() / least, jumps.max() * (not self._is_in_cells)))

    def _require_none_in(self, vector: Vector, strength: float, subject: str) -> float:
        """Returns the mean variation."""
        if self._mesh.dim == 1:
            values = vector(list(self._samples))[0]
            known = np.flatnonzero(np.isfinite(values))
            if len(known) and np.ptp(values[known]) > _ROUND_OFF * strength / _NEGLIGIBLE:
                steepest = known[abs(np.diff(values[known])).argmax()]
                raise InputError(
                    f"{subject}_x varies from {values[known].min():.9g} to "
                    f"{values[known].max():.9g}, most steeply near "
                    f"{self._describe(list(self._samples), steepest)}, but without divergence it "
                    "is uniform in 1D"
                )
            return 0.0
        variation = 0.0
        for corners, widths, intervals in self._boxes():
            found = _net_flux(vector, corners, widths, intervals)
            variation = max(variation, float(found.variation.mean()))
            if not found.excess.any() or (real := self._real_part(found, widths, strength)) <= 1:
                continue
            worst = np.argsort(found.excess)[-_CONFIRMED_BOXES:]
            if not self._is_in_cells:  # a thin tube of flux may have passed between the points
                closer = _net_flux(vector, corners[:, worst], widths, _FINE_INTERVALS[len(widths)])
                if real * closer.excess.sum() <= found.excess[worst].sum():
                    continue
            sizes = np.where(found.excess > 0, found.size, 0.0)
            place = self._describe(list((corners + 0.5) * widths[:, None]), int(sizes.argmax()))
            raise InputError(
                f"{subject} has a divergence of {sizes.mean():.3g} in the mean, and of "
                f"{sizes.max():.3g} near {place}. Give a curl, such as (∂A/∂y, −∂A/∂x) in a plane"
            )
        return variation

    def require_none_inside(self) -> None:
        if self._strength and (self._mesh.dim == 1 or not self._is_saved):
            subject = f"{self._key}: {self._name}"
            self._variation = self._require_none_in(self._initial, self._strength, subject)

    def require_none_from_source(self) -> None:
        if self._is_in_cells or not self._has_source:
            return
        span = self._problem.case.time
        for time in span.start + span.duration * _TIMES if span.duration else ():
            source = partial(self._initial, source_time=time)
            if strength := self._strength_of(source) + self._strength / span.duration:
                self._require_none_in(source, strength, f"source: at t = {time:.6g}, {self._name}")

    def _allowance(self, places: Sequence[NDArray], axis: int, inward: int) -> NDArray:
        """How much the normal component changes within a cell or two of a surface."""
        further = np.repeat(np.array(places)[:, None], 3, axis=1)
        further[axis] += inward * self._reach[axis] * np.array([[0], [1.25], [2.25]])
        here, near, far = self._initial(list(further))[axis]
        return np.asarray(np.nan_to_num(np.fmax(2 * abs(near - here), abs(far - here))))

    def _worst(self, jumps: _Jumps) -> int | None:
        """The point with the largest jump, if they amount to a real divergence."""
        gaps = abs(jumps.beyond - jumps.inside)
        is_known = np.isfinite(excess := gaps - jumps.allowance)
        if not is_known.any():
            return None
        if self._mesh.dim == 1:
            is_real = excess[is_known].max() > _ROUND_OFF * self._strength / _NEGLIGIBLE
        elif self._is_in_cells:
            is_real = excess[is_known].mean() > _OF_STRENGTH_IN_CELLS * self._strength
        else:
            sure = excess[is_known].clip(0)
            is_real = sure.max() > _OF_STRENGTH * self._strength or (
                sure.max() > _NEGLIGIBLE * self._strength
                and sure.sum() * jumps.share > _OF_VARIATION * self._variation
            )
        return int(np.nanargmax(gaps)) if is_real else None

    def _on_side(self, side: int, time: float) -> tuple[_Jumps, NDArray]:
        """With the kinds of patch."""
        problem, (axis, end) = self._problem, divmod(side, 2)
        counts = [1 if a == axis else _SIDE_SAMPLES[self._mesh.dim] for a in range(self._mesh.dim)]
        places = list(self._lattice(counts))
        places[axis] = np.full_like(places[axis], end * self._extents[axis])
        inside, kinds = self._initial(places)[axis], np.full(len(places[0]), -1.0)
        if problem.periodic[axis]:
            beyond = self._initial([*places[:axis], 0 * places[axis], *places[axis + 1 :]])[axis]
        else:
            coords = self._coords(places, 0.0)
            coords[axis][:] = (self._mesh.lower, self._mesh.upper)[end][axis]
            kinds, given = evaluate_patches(problem, side, coords, time)
            beyond = np.where(kinds == kind_code(problem, Wall.name), 0.0, inside)
            if given is not None:
                is_given = have_trait(problem, "gives_state", kinds)
                beyond = np.where(is_given, given[self._variables[axis]], beyond)
        allowance = self._allowance(places, axis, 1 - 2 * end) if self._is_in_cells else 0.0
        return _Jumps(
            places, inside, beyond, allowance, 1 / len(kinds) / self._extents[axis]
        ), kinds

    def _times_to_match(self, side: int) -> list[float]:
        """Only a source, or a state that varies along the side, changes the normal component."""
        patches, span = self._problem.patches(*divmod(side, 2)), self._problem.case.time
        variables = set().union(*(patch.variables for patch in patches)) - {AXIS_NAMES[side // 2]}
        if variables != {"t"} or len(patches) > 1 or self._has_source:
            return [span.start]
        return [span.start, *(span.start + span.duration * _TIMES)]

    def require_none_at_sides(self) -> None:
        for side in range(2 * self._mesh.dim):
            for time in self._times_to_match(side):
                jumps, kinds = self._on_side(side, time)
                if (worst := self._worst(jumps)) is None:
                    continue
                inside, beyond = told_apart(jumps.inside[worst], jumps.beyond[worst])
                if self._problem.periodic[side // 2]:
                    cause = f", and {beyond} on the opposite side, which is the same face"
                elif kinds[worst] == kind_code(self._problem, Wall.name):
                    cause = (
                        ", so the field enters the wall. A slip wall cannot bear the pull of a "
                        'field line: write "no-slip", which ties the lines, or lay the field '
                        "along it"
                    )
                else:
                    cause = (
                        f", but the side gives {beyond} at t = {time:.6g}. They must match, "
                        "since a jump in the normal component is a divergence"
                    )
                raise InputError(
                    f"boundary.{SIDES[side]}: {self._name}_{AXIS_NAMES[side // 2]} is "
                    f"{inside} at {self._describe(jumps.places, worst)}{cause}"
                )

    def require_none_at_solid(self) -> None:
        if (staircase := self._problem.staircase) is None or self._problem.case.boundary.solid:
            return
        spacing = np.array(self._mesh.spacing)[:, None]
        for axis, sign in staircase.directions:
            if not (fluid := staircase.fluid_before_walls(axis, sign)).size:
                continue
            places = list((fluid + 0.5 + 0.999 * staircase.step(axis, sign)) * spacing)
            inside, allowance = self._initial(places)[axis], self._allowance(places, axis, -sign)
            share = 1 / (self._mesh.cell_count * self._mesh.spacing[axis])
            worst = self._worst(_Jumps(places, inside, 0 * inside, allowance, share))
            if worst is not None:
                raise InputError(
                    f"mesh.solid: {self._name}_{AXIS_NAMES[axis]} is {inside[worst]:.6g} near "
                    f"{self._describe(places, worst)}, so the field enters the solid. Its faces "
                    "are slip walls, which no field line enters, and a slanted or curved surface "
                    'is a staircase of them: write boundary.solid = "no-slip", which ties the '
                    "lines, or lay the field along every face"
                )


def require_no_divergence(problem: Problem) -> None:
    if isinstance(flow := flow_of(problem.equation), Solenoidal):
        check = _DivergenceCheck(problem, flow)
        check.require_none_inside()
        check.require_none_at_sides()
        check.require_none_at_solid()
        check.require_none_from_source()
