"""`pbp.State`, `pbp.load` and `pbp.states`. They need no MPI, and read only what is asked for."""

import copy
import itertools
import math
import numbers
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.digits import format_count, format_range, format_shape
from pbp.errors import InputError
from pbp.io import distributions, exports
from pbp.io.evaluation import DerivedFields, cells_in, in_slabs
from pbp.io.folder import CHECKPOINT, snapshot_paths
from pbp.io.leaf_fields import on_mesh
from pbp.io.leaves import Leaves, evaluate_in_leaves
from pbp.io.resampling import Resampled
from pbp.io.saved_file import SavedFile
from pbp.io.snapshot import TABLE_DIGESTS, DamagedFileError, Region, blanked
from pbp.io.stored_cells import StoredCells
from pbp.mesh.geometry import legendre_coefficients, relative_volumes
from pbp.mesh.leaf_order import finest_within, leaves_over
from pbp.names import quote

_SAME_TIME = 1e-9  # of the times themselves


class State(StoredCells):
    """The solution at one time, as a snapshot or a checkpoint holds it.

    It stays the same when a later run uses the folder. A `region` is a slice of cells for each
    axis. A refined state shows itself on the mesh of level 0, unless it is asked for another.
    """

    def __init__(self, path: str | os.PathLike[str], *, run_code: bool | None = None) -> None:
        super().__init__(SavedFile(Path(path).expanduser().absolute()), run_code)
        self.step = self.header.step
        self.mesh, self._shown_level = self.header.mesh, 0
        #: By name, the least and the greatest value that the run has kept at the limiter's nodes.
        self.bounds = self.header.bounds

    def __repr__(self) -> str:
        place = "memory" if self.file.is_detached else self.path
        cells = f"{format_shape(self.mesh.cells)} cells of degree {self.degree}{self._refined}"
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
            "mesh": describe_mesh(self.mesh)
            + self._refined
            + ", with solids" * self.header.has_solid,
            "degree": f"{self.degree}" + ", cell averages only" * (not self.has_coefficients),
            "fields": ", ".join(self.field_names),
            **{f"{name} so far": format_range(*ends) for name, ends in self.bounds.items()},
            "file": "none" if self.file.is_detached else str(self.path),
        }
        return html_table(f"State: {tables.get('title', '')}", rows)

    @property
    def _refined(self) -> str:
        levels = format_count(self.levels, "level")
        return f", refined by up to {levels} into {self.header.leaf_count:,}" * bool(self.levels)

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
    def level(self) -> NDArray:
        """The finest level within each cell of level 0, indexed [x, y, z]."""
        return finest_within(self.tree)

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
        if self.levels:
            return self._resampled(region).stored()
        return self.series_in(self._slices(region))

    def read_solid(self, region: Region | None = None) -> NDArray:
        if self.levels:
            return self._resampled(region).solid()
        return self.solid_in(self._slices(region))

    def average(self, name: str, region: Region | None = None, level: int = 0) -> NDArray:
        """A field of the cell averages, indexed [x, y, z], or [x, y, z, axis] for a vector.

        The cells, and the region's, are those of the level's uniform mesh.
        """
        shown = self.on_level(level)
        if self.levels:
            return shown._resampled(region).average(name)
        if name in self.header.variables.vectors:
            return np.stack([self.average(part, region) for part in self.parts(name)], axis=-1)
        if name not in self.field_names:
            return self._derived_average(name, self._slices(region))
        return self.average_in(name, self._slices(region))

    def evaluate(self, name: str, points: ArrayLike) -> NDArray:
        """A field of the DG polynomial at points of shape (n, dim): indexed [point(, axis)]."""
        self.require_coefficients()
        return evaluate_in_leaves(self, name, points)

    def on_level(self, level: int) -> "State":
        """This state on the uniform mesh of a level, which then counts as its level 0."""
        most = self.levels - self._shown_level
        is_whole = isinstance(level, numbers.Integral) and not isinstance(level, bool)
        if not (is_whole and 0 <= level <= most):
            allowed = f"a whole number from 0 to {most}" if most else "0"
            raise InputError(
                f"level: expected {allowed}, since the run had refinement.levels = {self.levels}, "
                f"not {quote(level)}"
            )
        return self._shown_on(self._shown_level + int(level))

    def _shown_on(self, level: int) -> "State":
        if level == self._shown_level:
            return self
        shown = copy.copy(self)
        vars(shown).update(vars(self))
        for name in ("solid", "coefficients"):
            vars(shown).pop(name, None)
        shown.mesh, shown._shown_level = self.header.mesh.halved(level), level
        return shown

    def as_saved(self) -> "State":
        """Undoes `on_level`."""
        return self._shown_on(0)

    def leaves(self, region: Region | None = None, level: int = 0) -> list[Leaves]:
        """For each level, the stored cells that overlap a region of this level's mesh."""
        shown = self.on_level(level)
        indices = [index.ravel() for index in cells_in(shown.mesh, self._slices(region))]
        is_all = tuple(map(len, indices)) == shown.mesh.cells
        found = leaves_over(self.tree, shown._shown_level, indices)
        return [Leaves(self, own, cells, is_all) for own, cells in enumerate(found)]

    def distribution(
        self, name: str, bins: int | Sequence[float] = 50, log: bool = False
    ) -> tuple[NDArray, NDArray]:
        """The bins' centres, and the probability density by volume of the cells' averages.

        `bins` is their number or their edges. With `log`, all is of the natural logarithm.
        """
        if not self.levels:
            return distributions.distribution(self.mesh, self.average(name), bins, log)
        leaves = self.leaves()
        values = np.concatenate([each.average(name) for each in leaves])
        shares = [relative_volumes(n.mesh, n.cells[:, -1]) / n.mesh.cell_count for n in leaves]
        return distributions.by_volume(values, np.concatenate(shares), bins, log)

    def spectrum(self, name: str = "velocity", level: int = 0) -> tuple[NDArray, NDArray]:
        """Wavenumbers in units of 2π over the longest side, and the energy in each one's shell.

        That adds up to half the mean square of `average(name, level=level)`.
        """
        if not all(self.periodic):
            raise InputError("a spectrum needs a box that is periodic along every axis")
        shown = self.on_level(level)
        return distributions.spectrum(shown.mesh, shown.average(name))

    def derived(self, name: str) -> DerivedFields:
        return on_mesh(super().derived(name), self.mesh)

    def to_xarray(self, level: int = 0) -> Any:
        """An xarray Dataset of all fields of the averages on a level's uniform mesh."""
        shown = self.on_level(level)
        averages = {name: shown.average(name) for name in self.field_names}
        return exports.to_xarray(self.header, shown.mesh, averages, shown.read_solid())

    def to_yt(self) -> Any:
        """A yt dataset of all fields of the cell averages, on the cells that exist."""
        if self.levels:
            parts = self.leaves()
            solid = np.concatenate([part.solid() for part in parts])
            averages = {n: np.concatenate([p.average(n) for p in parts]) for n in self.field_names}
        else:
            solid, averages = self.read_solid(), {n: self.average(n) for n in self.field_names}
        return exports.to_yt(self.header, self.tree, averages, solid, self.path.stem)

    def _read_fluid(self, region: Region) -> NDArray:
        return blanked(self.read(region), self.read_solid(region))

    def _derived_average(self, name: str, region: Region) -> NDArray:
        """A light snapshot will do, unless a derivative is needed."""
        fields, parts = self.derived(name), []
        for slab in in_slabs(self.mesh, region):
            parts.append(fields.of_averages(self.conserved_in(slab), slab)[name])
        return blanked(np.concatenate(parts, -1), self.read_solid(region))

    def _resampled(self, region: Region | None) -> Resampled:
        return Resampled(self, self._shown_level, self._slices(region))

    def _slices(self, region: Region | None) -> Region:
        """One for every axis."""
        return (*(region or ()), *[slice(None)] * self.mesh.dim)[: self.mesh.dim]

    def require_coefficients(self) -> None:
        if self.has_coefficients:
            return
        advice = "Its folder holds no state that has them"
        with suppress(InputError, OSError):
            for other in newest_first(self.path.parent):
                if isinstance(other, State) and other.has_coefficients:
                    advice = f"Use {other.path}, at t = {other.time:g}"
                    break
        raise InputError(
            f"{self.path} holds only cell averages, since its run had output.coefficients = "
            '"last"; the polynomial, a restart and any derivative that output.fields did not store '
            f"need the coefficients. {advice}"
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
