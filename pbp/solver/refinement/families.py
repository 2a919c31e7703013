"""From a batch to its children and back, with the averages conserved and admissible."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations.contract import Value, Variables
from pbp.method.halving import join, split
from pbp.simd import WIDTH
from pbp.simd.control import Index, loop
from pbp.simd.memory import Memory, scratch, variables
from pbp.solver.dg.seams import read_part, write_parts
from pbp.solver.limiters.subcells import Subcells, scale_into_bounds
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Cells, Routines, Work, constrain
from pbp.solver.storage.nesting import AtRest
from pbp.solver.storage.workspace import Workspace

#: The states and the auxiliary data of some parents, and those of their children.
Generations = tuple[NDArray, NDArray, NDArray, NDArray]


class Family:
    """A cell in each lane, and its children in the same lane."""

    def __init__(self, scheme: Scheme, work: Work, arrays: list[Memory], number: Index) -> None:
        self.scheme, self.work, self.count = scheme, work, 2**scheme.dim
        self._size, data_size = scheme.variables * scheme.modes, scheme.auxiliary.size
        state, data, fine_state, fine_data = arrays
        self.parent = Cells(scheme, state.at(number * self._size), data.at(number * data_size))
        self._fine = fine_state.at(number * (self.count * self._size))
        self._states, self._data = scratch(self.count * self._size), scratch(self.count * data_size)
        self._gather(fine_data.at(number * (self.count * data_size)), data_size, self._data)
        self.children = [self.child(n) for n in range(self.count)]

    def child(self, number: Index | int) -> Cells:
        data = self._data.at(number * self.scheme.auxiliary.size)
        return Cells(self.scheme, self._states.at(number * self._size), data)

    def _gather(self, fine: Memory, size: int, values: Memory) -> None:
        for number in loop(self.count):
            read_part(fine, size, number, values.at(number * size))

    def load_children(self) -> None:
        self._gather(self._fine, self._size, self._states)

    def store_children(self) -> None:
        for n in loop(self.count * self._size):
            self._states[n] = _without_negative_zero(self._states[n])
        write_parts(self._states, self._size, self.count, self._fine)

    def bound_children(self) -> None:
        """Scale them about the parent's average until theirs are admissible."""
        scheme = self.scheme
        parts = Subcells(self._states, self.count, self._size, scheme.variables, scheme.modes, 1)
        scale_into_bounds(scheme, self.work, parts, variables(self.parent.average()))

    def mean(self, values: list[Any]) -> Any:
        """Over the children's volumes."""
        if "volume" not in self.scheme.auxiliary:
            return join([[value] for value in values], 0, self.scheme.dim)[0]
        volumes = [child.volume() for child in self.children]
        changes = [+(v * (x - values[0])) for v, x in zip(volumes, values, strict=True)]
        return values[0] + sum(changes) / sum(volumes)

    def _misfits(self, series_of: Callable[[Cells], Variables]) -> list[list[Value]]:
        """By which each child's Legendre series differs from the parent's."""
        scheme, whole = self.scheme, self.parent.to_legendre(series_of(self.parent))
        pairs = zip(self.children, split(whole, scheme.degree, scheme.dim), strict=True)
        return [list(map(np.subtract, c.to_legendre(series_of(c)), part)) for c, part in pairs]

    def refine_departures(self, *at_rest: AtRest) -> None:
        """Give the children the parent's departure from rest, in place of its polynomial."""
        for series_of, shares in at_rest:
            misfits = self._misfits(series_of)
            stored = list(map(self.scheme.geometry.to_stored, self.children, misfits))
            excess = self.mean([series[0] for series in stored])  # round-off, as the data nest
            for child, (mean, *shape) in zip(self.children, stored, strict=True):
                _add(child, shares, [mean - excess, *shape])
        self.bound_children()

    def coarsen_departures(self, *at_rest: AtRest) -> None:
        for series_of, shares in at_rest:
            _, *shape = join(self._misfits(series_of), self.scheme.degree, self.scheme.dim)
            _add(self.parent, shares, [0.0, *map(np.negative, shape)])


def _add(cells: Cells, shares: Mapping[int, Value], series: Variables) -> None:
    for variable, share in shares.items():
        pairs = zip(cells.series(variable), series, strict=True)
        added = [np.where(share == 0, own, own + share * mode) for own, mode in pairs]
        cells.coefficients.write(variable * cells.scheme.modes, added)


def _without_negative_zero(value: Any) -> Any:
    """Which would keep a constant state from sleeping."""
    return np.where(value == 0, 0.0, value)


def _refine(scheme: Scheme, work: Work, arrays: list[Memory], number: Index) -> None:
    family = Family(scheme, work, arrays, number)
    for variable in loop(scheme.variables):
        parts = split(family.parent.legendre(variable), scheme.degree, scheme.dim)
        for child, series in zip(family.children, parts, strict=True):
            child.coefficients.write(
                variable * scheme.modes, scheme.geometry.to_stored(child, series)
            )
    family.bound_children()
    for part in scheme.components:
        part.after_refining(family)
    family.store_children()


def _coarsen(scheme: Scheme, work: Work, arrays: list[Memory], number: Index) -> None:
    family = Family(scheme, work, arrays, number)
    family.load_children()
    for variable in loop(scheme.variables):
        parts = [child.legendre(variable) for child in family.children]
        _, *shape = join(parts, scheme.degree, scheme.dim)
        mean = family.mean(
            [child.coefficients[variable * scheme.modes] for child in family.children]
        )
        series = map(_without_negative_zero, [mean, *shape])
        family.parent.coefficients.write(variable * scheme.modes, series)
    constrain(scheme, work, family.parent.coefficients)
    for part in scheme.components:
        part.after_coarsening(family)


def refine(cell: Routines, work: Workspace, arrays: Generations) -> None:
    for number in range(len(arrays[0])):
        cell.refine(work, arrays, number)


def coarsen(cell: Routines, work: Workspace, arrays: Generations) -> None:
    for number in range(len(arrays[0])):
        cell.coarsen(work, arrays, number)


ROUTINES = {"refine": _refine, "coarsen": _coarsen}


def sample_generations() -> Generations:
    states, data = np.zeros((1, 1, 1, WIDTH)), np.zeros((1, 1, WIDTH))
    return states, data, states, data
