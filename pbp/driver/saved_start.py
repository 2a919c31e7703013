"""Opening the state that initial.from names, and finding out whether the case can start from it."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.case.eos_key import EOS
from pbp.digits import format_shape, told_apart
from pbp.driver.restart import changed_physics
from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.initial_from import FROM, KEY, Origin, StandIn
from pbp.inputs.keys import CaseError, under
from pbp.io.leaves import Leaves
from pbp.io.snapshot import Region
from pbp.io.state import State, load
from pbp.mesh.cells import AXIS_NAMES, containing_cells
from pbp.mesh.remap import Overlap
from pbp.names import quote
from pbp.parallel.together import on_first_rank, together
from pbp.solver.initial.steady_state import widened

if TYPE_CHECKING:
    from mpi4py import MPI

_MOST_SAMPLES = 1 << 18


class SavedStart:
    """A state as the new run sees it. Nothing here runs the code of the state's own equation."""

    def __init__(self, state: State, case: Case, notes: Sequence[str] = ()) -> None:
        state = state.as_saved()
        self.state, self._equation = state, case.equation.instance
        self.mesh, self.tree, self.has_solid = state.mesh, state.tree, state.header.has_solid
        self.degree = state.degree if state.has_coefficients else 0
        self.run_degree, self.levels_left = state.degree, state.levels
        with under("initial", FROM):
            self._check_mesh(case)
            self._variables = self._matching_variables()
        self._check_omitted_parameters(case)
        self.warnings = [f"{KEY}: {text}" for text in (*notes, *self._differences(case))]
        kept = state.bounds.get(self._equation.conserved[0], ())
        ends = [*kept, *state.header.carry.get("solver", {}).get("data_range", ())]
        self.data_range = [min(ends), max(ends)] if ends else []

    def __str__(self) -> str:
        held = f"degree {self.degree}" if self.degree else "cell averages"
        cells = format_shape(self.mesh.cells)
        refined = f", refined into {self.state.header.leaf_count:,}" * bool(self.tree.levels)
        return f"{self.state.file}, at t = {self.state.time:g} ({cells} cells{refined}, {held})"

    def _check_mesh(self, case: Case) -> None:
        saved, mesh = self.mesh, case.mesh.build()
        if (saved.dim, saved.geometry) != (mesh.dim, mesh.geometry):
            raise InputError(
                f"the mesh of {self.state.file} is {saved.dim}D and {saved.geometry}, and that of "
                f"the case {mesh.dim}D and {mesh.geometry}; they must be of one kind"
            )
        for axis in range(mesh.dim):
            if not Overlap(saved, mesh, axis).is_covered():
                ends = (each[axis] for m in (saved, mesh) for each in (m.lower, m.upper))
                raise InputError(
                    "{} does not cover the domain: its {} goes from {} to {}, and that of the case "
                    "from {} to {}".format(self.state.file, AXIS_NAMES[axis], *told_apart(*ends))
                )

    def _matching_variables(self) -> list[int]:
        """Where the state holds each conserved variable. It may have more passive scalars."""
        names = self.state.header.variables
        held = names.components(names.conserved, self.mesh.dim)
        needed = contract.conserved_components(self._equation)
        if not set(held[: len(held) - len(names.scalars)]) <= set(needed) <= set(held):
            raise InputError(
                f"{self.state.file} holds the variables {', '.join(held)}, and this case needs "
                f"{', '.join(needed)}"
            )
        return list(map(held.index, needed))

    def _check_omitted_parameters(self, case: Case) -> None:
        """A default that replaces the saved value is nobody's choice, and changes the state."""
        saved, now = self.state.header.tables["equation"], case.to_dict()["equation"]
        if EOS in saved and "gamma" in case.equation.omitted:
            raise CaseError(
                ("equation", EOS),
                f"is {quote(saved[EOS])} in the state of {KEY}, but this case leaves it out; give "
                "it, or the gamma that you mean",
            )
        for name in case.equation.omitted:
            if saved.get(name, now[name]) != now[name]:
                raise CaseError(
                    ("equation", name),
                    f"is {quote(saved[name])} in the state of {KEY}, but this case leaves it at "
                    f"{quote(now[name])}; give the saved value, or the one that you mean",
                )

    def _differences(self, case: Case) -> Iterator[str]:
        for change in changed_physics(case, self.state):
            yield f"{change}; the conserved variables carry over, and the others follow from them"
        if not self.degree:
            yield (
                f"{self.state.file} is a light snapshot, so the run starts from its cell averages "
                "in single precision, constant in each cell"
            )

    def on_level(self, level: int) -> SavedStart:
        other, state = copy.copy(self), self.state.as_saved().on_level(level)
        other.state, other.mesh, other.levels_left = state, state.mesh, state.levels - level
        return other

    def are_leaves(self, region: Region) -> NDArray:
        level, cells = self.tree.levels - self.levels_left, np.mgrid[region]
        return np.asarray(self.tree.level_at(level, list(cells)) == level)

    def levels_in(self, region: Region) -> Iterator[tuple[SavedStart, Region]]:
        own = self.tree.levels - self.levels_left
        for level in range(min(own + 1, self.tree.levels) + 1):
            other, scale = self.on_level(level), 2.0 ** (level - own)
            box = tuple(slice(int(s.start * scale), math.ceil(s.stop * scale)) for s in region)
            if other.are_leaves(box := widened(box, other.mesh) if level < own else box).any():
                yield other, box

    def read_leaves(self, level: int, cells: NDArray) -> NDArray:
        leaves = Leaves(self.state, level, cells)
        return self._series(leaves.stored, leaves.average)

    def read_solid(self, region: Region) -> NDArray:
        return self.state.read_solid(region)

    def read_stored(self, region: Region) -> NDArray:
        average = partial(self.state.average, region=region)
        return self._series(partial(self.state.read_stored, region), average)

    def _series(self, stored: Callable[[], NDArray], average: Callable[[str], NDArray]) -> NDArray:
        if self.degree:
            return stored()[..., self._variables, :]
        averages = list(map(average, contract.conserved_components(self._equation)))
        return np.nan_to_num(np.stack(averages, axis=-1))[..., None]

    def sampled(self) -> StandIn:
        """The averages of evenly spread cells, for estimates. Fluid stands in for a solid."""
        share = max(1.0, self.mesh.cell_count / _MOST_SAMPLES) ** (1 / self.mesh.dim)
        stride = math.ceil(share)
        region = (slice(None, None, stride),) * self.mesh.dim
        averages, is_solid = self.read_stored(region)[..., 0], self.read_solid(region)
        averages[is_solid] = averages[np.unravel_index(is_solid.argmin(), is_solid.shape)]

        def primitive_at(coords: Sequence[NDArray]) -> contract.Variables:
            cells = [index.astype(int) // stride for index in containing_cells(self.mesh, coords)]
            u = list(np.moveaxis(averages[tuple(cells)], -1, 0))
            primitive = list(self._equation.to_primitive(u))
            first = len(primitive) - len(contract.scalar_names(self._equation))
            return [*primitive[:first], *(np.clip(f, 0, 1) for f in primitive[first:])]

        return StandIn(primitive_at)


def _find(origin: Origin) -> tuple[State, list[str]]:
    """With the warnings about any damaged file that was passed over."""
    with under("initial", FROM), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        state = load(origin.path())
    return state, [str(each.message) for each in caught if each.category is UserWarning]


def _starting_at(case: Case, state: State) -> Case:
    if "start" in case.time.model_fields_set:
        return case
    if case.time.end <= state.time:
        end, time = told_apart(case.time.end, state.time)
        raise CaseError(
            ("time", "end"),
            f"{end} is not after the time of {KEY}, {time}; give a later end, or set time.start",
        )
    return case.replace({"time.start": state.time})


def open_origin(case: Case, comm: MPI.Comm | None = None) -> tuple[Case, SavedStart | None]:
    """The case with its start settled. With `comm` it is collective, and checks the file."""
    origin = case.initial
    if not isinstance(origin, Origin):
        return case, None
    state, notes = origin.state, list[str]()
    if state is None:
        state, notes = on_first_rank(comm, lambda: _find(origin)) if comm else _find(origin)
    with together(comm) if comm else nullcontext():
        start, case = SavedStart(state, case, notes), _starting_at(case, state)
    if comm:
        with under("initial", FROM):
            state.file.verify(comm)
    return case, start
