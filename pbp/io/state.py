"""`pbp.State`, `pbp.load` and `pbp.states`. They need no MPI, and read only what is asked for."""

import itertools
import math
import numbers
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.digits import format_count, format_range, format_shape
from pbp.equations import contract
from pbp.errors import InputError
from pbp.inputs.derived import BUILT_IN_NAMES
from pbp.io import distributions, exports, snapshot
from pbp.io.evaluation import DerivedFields, gather, in_slabs, locate_in_fluid, values_at
from pbp.io.folder import CHECKPOINT, snapshot_paths
from pbp.io.saved_file import SavedFile
from pbp.io.snapshot import (
    AVERAGES,
    CELL_DATA,
    COEFFICIENTS,
    SOLID,
    TABLE_DIGESTS,
    DamagedFileError,
    Region,
    blanked,
    partial_checksum,
)
from pbp.mesh.cells import AXIS_NAMES
from pbp.mesh.geometry import legendre_coefficients
from pbp.names import quote

_SAME_TIME = 1e-9  # of the times themselves


class State:
    """The solution at one time, as a snapshot or a checkpoint holds it.

    It stays the same when a later run uses the folder. A `region` is a slice of cells for each
    axis.
    """

    def __init__(self, path: str | os.PathLike[str], *, run_code: bool | None = None) -> None:
        self._run_code = run_code
        self.file = SavedFile(Path(path).expanduser().absolute())
        self.header = self.file.header
        self.time = self.header.time
        self.step = self.header.step
        self.mesh = self.header.mesh
        self.degree = self.header.degree
        #: By name, the least and the greatest value that the run has kept at the limiter's nodes.
        self.bounds = self.header.bounds
        names = self._variables = self.header.variables
        self._conserved = names.components(names.conserved, self.mesh.dim)
        self._primitive = names.components(names.primitive, self.mesh.dim)
        #: Every scalar field, the primitive ones first. A vector goes by its bare name too.
        self.field_names = (*dict.fromkeys(self._primitive + self._conserved), *self.header.fields)

    def __repr__(self) -> str:
        place = "memory" if self.file.is_detached else self.path
        cells = f"{format_shape(self.mesh.cells)} cells of degree {self.degree}"
        return f"<State at t = {self.time:g}, step {self.step}, {cells}, in {place}>"

    def __getstate__(self) -> dict[str, Any]:
        """Without the equation, whose class another process may not have."""
        return {name: value for name, value in vars(self).items() if name != "equation"}

    def _repr_html_(self) -> str:
        from pbp.case.display import describe_equation, describe_mesh, html_table

        tables = self.header.tables
        rows = {
            "time": f"{self.time:g}, after {format_count(self.step, 'step')}",
            "equation": describe_equation(tables.get("equation", {})),
            "mesh": describe_mesh(self.mesh) + ", with solids" * self.header.has_solid,
            "degree": f"{self.degree}" + ", cell averages only" * (not self.has_coefficients),
            "fields": ", ".join(self.field_names),
            **{f"{name} so far": format_range(*ends) for name, ends in self.bounds.items()},
            "file": "none" if self.file.is_detached else str(self.path),
        }
        return html_table(f"State: {tables.get('title', '')}", rows)

    @property
    def path(self) -> Path:
        """Where the file is now, or where it was last if it has no name any more."""
        return self.file.locate()

    @cached_property
    def case_toml(self) -> str:
        """The run's resolved case, which `Case.from_toml` reads."""
        if TABLE_DIGESTS not in self.header.carry:
            return self.header.case_toml
        from pbp.io.stored_tables import CaseToml

        return CaseToml.of(self.file)

    @property
    def centers(self) -> tuple[NDArray, ...]:
        return self.mesh.centers()

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        """For each axis."""
        return self.header.periodic

    @property
    def has_coefficients(self) -> bool:
        """False for a light snapshot, which holds the cell averages only."""
        return not self.header.light

    @cached_property
    def equation(self) -> contract.Equation:
        """The run's equation. For a user's own, this runs its file, as `load` describes."""
        from pbp.io.stored_case import stored_equation  # the case machinery is slow to load

        return stored_equation(self.file, self._run_code)

    @cached_property
    def solid(self) -> NDArray:
        """True in the solid cells, indexed [x, y, z]."""
        return self.read_solid()

    @cached_property
    def coefficients(self) -> NDArray:
        """The Legendre coefficients, indexed [x, y, z, variable, mode]; 0 in a solid."""
        return self.read()

    def read(self, region: Region | None = None) -> NDArray:
        """The coefficients of a region, indexed as `coefficients`."""
        radial_cells = np.arange(self.mesh.cells[-1])[self._slices(region)[-1]]
        return legendre_coefficients(self.mesh, self.degree, self.read_stored(region), radial_cells)

    def read_stored(self, region: Region | None = None) -> NDArray:
        """As the solver holds them: in a round geometry, mode 0 is the mean over the volume."""
        require_coefficients(self)
        return self._read(COEFFICIENTS, region)

    def read_solid(self, region: Region | None = None) -> NDArray:
        if self.header.has_solid:
            return self._read(SOLID, region) != 0
        spans = zip(self.mesh.cells, self._slices(region), strict=True)
        return np.zeros([len(range(count)[span]) for count, span in spans], dtype=bool)

    def average(self, name: str, region: Region | None = None) -> NDArray:
        """A field of the cell averages, indexed [x, y, z], or [x, y, z, axis] for a vector."""
        if name in self._variables.vectors:
            return np.stack([self.average(part, region) for part in self._parts(name)], axis=-1)
        if name not in self.field_names:
            return self._derived_average(name, self._slices(region))
        if name in (*self._variables.primitive, *self.header.fields):
            return self._read(f"{CELL_DATA}/{name}", region)
        if name in self._conserved and self.has_coefficients:
            means = self._read(COEFFICIENTS, region, self._conserved.index(name), 0)
            return blanked(means, self.read_solid(region))
        if name not in self._primitive:
            return self._light_conserved(name, region)
        vector, _, axis = name.rpartition("_")
        return self._read(f"{CELL_DATA}/{vector}", region, AXIS_NAMES.index(axis))

    def evaluate(self, name: str, points: ArrayLike) -> NDArray:
        """A field of the DG polynomial at points of shape (n, dim): indexed [point(, axis)]."""
        require_coefficients(self)
        derived = self.derived(name) if self.is_derived(name) else None
        is_solid = partial(gather, self.mesh, self.read_solid)
        cells, offsets, inside = locate_in_fluid(self.mesh, points, is_solid)
        coefficients = gather(self.mesh, self.read, cells)
        if derived:
            return blanked(derived.in_cells(coefficients, cells, offsets)[name], inside)
        at_points = values_at(coefficients, self.degree, offsets)
        u = list(blanked(at_points, inside).T)
        values = dict(zip(self._conserved, u, strict=True))
        if not values.keys() >= set(self._parts(name)):
            values.update(contract.fields(self.equation, u))
        if name in self._variables.vectors:
            return blanked(np.stack([values[part] for part in self._parts(name)], -1), inside)
        return blanked(values[name], inside)

    def distribution(
        self, name: str, bins: int | Sequence[float] = 50, log: bool = False
    ) -> tuple[NDArray, NDArray]:
        """The bins' centres, and the probability density by volume of `average(name)`.

        `bins` is their number or their edges. With `log`, all is of the natural logarithm.
        """
        return distributions.distribution(self.mesh, self.average(name), bins, log)

    def spectrum(self, name: str = "velocity") -> tuple[NDArray, NDArray]:
        """Wavenumbers in units of 2π over the longest side, and the energy in each one's shell.

        That adds up to half the mean square of `average(name)`.
        """
        if not all(self.periodic):
            raise InputError("a spectrum needs a box that is periodic along every axis")
        return distributions.spectrum(self.mesh, self.average(name))

    def is_derived(self, name: str) -> bool:
        """Whether the name is of no primitive or conserved variable."""
        return name in self.header.fields or self._parts(name)[0] not in self.field_names

    def derived(self, name: str) -> DerivedFields:
        """For a field of output.fields or a built-in one. It needs the equation."""
        from pbp.io.stored_case import stored_formulas

        known = [*self.field_names, *self._variables.vectors]
        if name in (*self.header.fields, *BUILT_IN_NAMES):  # a misspelt name runs no code
            try:
                equation = self.equation
            except InputError as error:
                advice = "a run stores its cell values if output.fields names it"
                raise InputError(f"{name} needs the equation; {advice}. But {error}") from None
            formulas = stored_formulas(self.file, equation)
            if name in (*formulas.fields, *formulas.built_in):
                setting = self.degree, self.time, self.periodic
                return DerivedFields(formulas, [name], *setting, self._read_fluid)
            known += formulas.built_in
        listed = ", ".join(dict.fromkeys(known))
        raise InputError(f"{self.path.name} has no field {name!r}; it has {listed}")

    def to_xarray(self) -> Any:
        """An xarray Dataset of all fields of the cell averages, with the coordinates x, y, z."""
        return exports.to_xarray(self.header, self._all_averages(), self.read_solid())

    def to_yt(self) -> Any:
        """A yt dataset of all fields of the cell averages."""
        return exports.to_yt(self.header, self._all_averages(), self.read_solid(), self.path.stem)

    def _all_averages(self) -> dict[str, NDArray]:
        return {name: self.average(name) for name in self.field_names}

    def _read_fluid(self, region: Region) -> NDArray:
        return blanked(self.read(region), self.read_solid(region))

    def _derived_average(self, name: str, region: Region) -> NDArray:
        """A light snapshot will do, unless a derivative is needed."""
        fields, parts = self.derived(name), []
        for slab in in_slabs(self.mesh, region):
            averages = np.stack([self.average(part, slab) for part in self._conserved], axis=-1)
            parts.append(fields.of_averages(averages, slab)[name])
        return blanked(np.concatenate(parts, -1), self.read_solid(region))

    def _light_conserved(self, name: str, region: Region | None) -> NDArray:
        if f"{AVERAGES}/{name}" in self.header.dataset_types():
            return self._read(f"{AVERAGES}/{name}", region)
        primitive = [self.average(part, region) for part in self._primitive]
        values = np.asarray(self.equation.to_conserved(primitive)[self._conserved.index(name)])
        return blanked(values, self.read_solid(region))

    def _parts(self, name: str) -> list[str]:
        return self._variables.components((name,), self.mesh.dim)

    def _slices(self, region: Region | None) -> Region:
        """One for every axis."""
        return (*(region or ()), *[slice(None)] * self.mesh.dim)[: self.mesh.dim]

    def _read(self, name: str, region: Region | None, *entry: int) -> NDArray:
        cells = self._slices(region)
        with self.file.open() as file:
            dataset = file[name]
            values = dataset[(*cells[::-1], *entry)]
            whole = values.shape == dataset.shape
            if whole and partial_checksum(values, (), values.shape) != dataset.attrs["checksum"]:
                raise DamagedFileError(f"{self.path} is damaged: {name} fails its checksum")
        # Doubles, so that arithmetic on a light snapshot's values cannot overflow.
        return snapshot.reverse_axes(values.astype(float, copy=False), self.mesh.dim)


def require_coefficients(state: State) -> None:
    if state.has_coefficients:
        return
    advice = "Its folder holds no state that has them"
    with suppress(InputError, OSError):
        for other in newest_first(state.path.parent):
            if isinstance(other, State) and other.has_coefficients:
                advice = f"Use {other.path}, at t = {other.time:g}"
                break
    raise InputError(
        f'{state.path} holds only cell averages, since its run had output.coefficients = "last"; '
        "the polynomial, a restart and any derivative that output.fields did not store need the "
        f"coefficients. {advice}"
    )


def newest_first(folder: Path, run_code: bool | None = None) -> Iterator[State | DamagedFileError]:
    """A folder's states from the latest back, and in their midst those that do not open."""

    def attempt(path: Path) -> State | DamagedFileError:
        try:
            return State(path, run_code=run_code)
        except DamagedFileError as error:
            return error

    def order(state: State) -> tuple[int, bool]:
        return state.step, state.has_coefficients

    checkpoint = attempt(folder / CHECKPOINT) if (folder / CHECKPOINT).exists() else None
    for state in map(attempt, reversed(snapshot_paths(folder))):
        if isinstance(checkpoint, DamagedFileError) or (
            checkpoint and isinstance(state, State) and order(checkpoint) > order(state)
        ):
            yield checkpoint
            checkpoint = None
        yield state
    if checkpoint:
        yield checkpoint


def latest_in(folder: Path, run_code: bool | None = None) -> State:
    damaged: list[DamagedFileError] = []
    for state in newest_first(folder, run_code):
        if isinstance(state, State):
            for error in damaged:
                warnings.warn(f"{error}; loading {state.path.name} instead", stacklevel=3)
            return state
        damaged.append(state)
    raise damaged[0] if damaged else InputError(f"{folder} holds no snapshot or checkpoint")


def load(
    path: str | os.PathLike[str], *, time: float | None = None, run_code: bool | None = None
) -> State:
    """Open a snapshot or a checkpoint, or a folder's latest state, or that nearest to `time`.

    This runs no code. What needs the file of a user's equation runs it only if this user has run
    one with the same contents before. `run_code=True` lets it run in any case, and False never.
    """
    path = _as_path(path)
    if time is None:
        return latest_in(path, run_code) if path.is_dir() else State(path, run_code=run_code)
    if path.is_file():
        raise InputError(f"time: {path} holds one time only; give its folder to choose by time")
    return nearest(states(path, run_code=run_code), time)


def states(folder: str | os.PathLike[str], *, run_code: bool | None = None) -> list[State]:
    """An output folder's snapshots in order, and its checkpoint if that is later than all of them.

    Arrays are read when they are asked for. `run_code` is as for `load`.
    """
    folder = _as_path(folder)
    if not folder.is_dir():
        lack = "is a file, not a run's output folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {lack}")
    latest, earlier = latest_in(folder, run_code), []
    found = newest_first(folder, run_code)
    for state in itertools.dropwhile(lambda state: not isinstance(state, State), found):
        if not isinstance(state, State):
            warnings.warn(f"{state}; leaving it out", stacklevel=2)
        elif state.step < latest.step and state.path.name != CHECKPOINT:
            earlier.append(state)
    return [*reversed(earlier), latest]


def nearest(timeline: list[State], time: float) -> State:
    """Warns of a time that the run did not reach."""
    if isinstance(time, bool) or not isinstance(time, numbers.Real) or not math.isfinite(time):
        raise InputError(f"time: expected a finite number, not {quote(time)}")
    first, last = timeline[0].time, timeline[-1].time
    reached = min(max(time, first), last)
    state = min(timeline, key=lambda state: abs(state.time - reached))
    if not math.isclose(time, reached, rel_tol=_SAME_TIME):
        warnings.warn(
            f"t = {time:g} lies outside this run, whose states go from {first:g} to {last:g}; "
            f"taking that at t = {state.time:g}",
            stacklevel=3,
        )
    return state


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        advice = "a Result has .state and .states()"
        raise InputError(f"expected the path of a run's output, not {quote(path)}; {advice}")
    return Path(path).expanduser()
