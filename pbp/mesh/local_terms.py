"""Evaluating a long formula, such as a sum of many clouds, at the cost of its nearby terms.

The formula is traced into a graph. For each long chain in it, intervals tell which terms can
change its value in each tile of the mesh. Terms that differ only in their numbers are evaluated
together. The order of a sum changes, so the values equal the formula's only to round-off.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from pbp.intervals import Interval, as_interval, key_of
from pbp.mesh.cells import Mesh

Function = Callable[[Sequence[Any]], Any]  # of the coordinates

#: What joins the terms of a chain, and its value without any. Nested `where`s have a last branch.
_EMPTY: dict[Any, float] = {
    **dict.fromkeys([np.add, np.logical_or, np.where], 0.0),
    **dict.fromkeys([np.multiply, np.logical_and], 1.0),
    np.maximum: -np.inf,
    np.minimum: np.inf,
}
_FEWEST_TERMS = 8
_ENTRIES_PER_TERM = 2048  # of the tables
_TELLING_TILES = 256  # a chain with most of its terms in each of so many has no local ones
_MARGIN = 1e-6  # of a tile, for the round-off of a place on its edge
_LOST_IN_A_SUM = 2.0**-56

_serials = itertools.count()


class _Node(NDArrayOperatorsMixin):
    """An operation on other nodes and on numbers. A coordinate has no function."""

    def __init__(self, function: Any = None, operands: Iterable[Any] = ()) -> None:
        self.function, self.operands, self.serial = function, tuple(operands), next(_serials)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> "_Node":
        if ufunc is np.subtract:  # so that x − 0.3 is like x + 0.2, and a − b − c is a chain
            return _Node(np.add, (inputs[0], np.negative(inputs[1])))
        return _Node(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> "_Node":
        return _Node(function, args)


class _Program(NamedTuple):
    """Its places are those of the coordinates, then of the steps. Numbers count from the end."""

    steps: tuple[tuple[Any, tuple[int, ...]], ...]
    results: tuple[int, ...]

    def run(self, coords: Sequence[Any], numbers: Sequence[Any]) -> list[Any]:
        values = [*coords, *[None] * len(self.steps), *reversed(numbers)]
        last_use = {place: n for n, (_, places) in enumerate(self.steps) for place in places}
        for n, (function, places) in enumerate(self.steps):
            values[len(coords) + n] = function(*[values[place] for place in places])
            for place in places:
                if last_use[place] == n and place not in self.results:
                    values[place] = None
        return [values[place] for place in self.results]


def _program(results: Sequence[Any], coords: Sequence[_Node]) -> tuple[_Program, list[Any]]:
    """With its numbers."""
    needed: dict[int, _Node] = {}
    pending, numbers = list(results), []
    while pending:
        if isinstance(node := pending.pop(), _Node) and node.function and node.serial not in needed:
            needed[node.serial] = node
            pending += node.operands
    nodes = [needed[serial] for serial in sorted(needed)]
    places = {node.serial: place for place, node in enumerate([*coords, *nodes])}

    def place(operand: Any) -> int:
        if isinstance(operand, _Node):
            return places[operand.serial]
        numbers.append(np.float64(operand))
        return -len(numbers)

    steps = tuple((node.function, tuple(map(place, node.operands))) for node in nodes)
    return _Program(steps, tuple(map(place, results))), numbers


def _taken(value: Any, which: NDArray) -> Any:
    if not isinstance(value, Interval):
        return value.take(which)
    switches = value.switches is not False and value.switches.take(which)
    return Interval(value.low.take(which), value.high.take(which), switches)


def _parts(value: Any, is_interval: bool) -> list[Any]:
    if not is_interval:
        return [value]
    value = as_interval(value)
    return [value.low, value.high, value.switches]


class _Tiling(NamedTuple):
    size: float  # of a tile, in cells
    shape: tuple[int, ...]
    first: int  # among the tiles of all tilings


class _Chain:
    """Terms and what joins them. A term of nested `where`s is a test and a branch."""

    def __init__(self, join: Any, terms: list[tuple[Any, ...]], coords: list[_Node]) -> None:
        self._join, self._count = join, len(terms)
        alike: dict[_Program, list[tuple[int, list[Any]]]] = {}
        for number, term in enumerate(terms):
            program, numbers = _program(term, coords)
            alike.setdefault(program, []).append((number, numbers))
        self._groups: list[tuple[_Program, list[Any]]] = []
        self._group, self._row = np.empty((2, len(terms)), dtype=int)
        for group, (program, members) in enumerate(alike.items()):
            which, rows = map(np.array, zip(*members, strict=True))
            self._group[which], self._row[which] = group, np.arange(len(which))
            columns = [each[0] if (each == each[0]).all() else each.copy() for each in rows.T]
            self._groups.append((program, columns))
        # Equal chains give intervals of equal keys, so that branches on them stay apart.
        self._key = hash((join, *((p, *(c.tobytes() for c in each)) for p, each in self._groups)))

    def _terms_at(self, term: NDArray, item: NDArray, coords: list[Any]) -> Iterator[Any]:
        """For each group: which of the pairs of a term and an item are in it, and their values."""
        groups = self._group.take(term)
        for group in np.flatnonzero(np.bincount(groups)):
            program, columns = self._groups[group]
            which: Any = np.flatnonzero(groups == group) if len(self._groups) > 1 else slice(None)
            rows, items = self._row.take(term[which]), item[which]
            numbers = [each.take(rows) if each.ndim else each for each in columns]
            yield which, program.run([_taken(x, items) for x in coords], numbers)

    def survey(self, mesh: Mesh) -> bool:
        """Finds the terms of each tile, by halving the tiles. False if few can be left out."""
        size, cells = 2.0 ** (max(mesh.cells) - 1).bit_length(), np.array(mesh.cells)
        rest = np.full([1] * mesh.dim, _EMPTY[self._join])
        term, index = np.arange(self._count), np.zeros((mesh.dim, self._count), dtype=int)
        # Tile 0 has all terms, for boxes that lie in no other.
        tables = [(rest.flatten(), np.array([self._count]), term)]
        self._mesh, is_last = mesh, False
        self._tilings: list[_Tiling] = []
        while not is_last:
            size /= 2
            for axis, count in enumerate(np.ceil(cells / size).astype(int)):
                rest = rest.take(np.arange(count) // 2, axis)
                term, index = np.repeat(term, 2), np.repeat(index, 2, axis=1)
                index[axis] = 2 * index[axis] + np.arange(len(term)) % 2
                term, index = term[index[axis] < count], index[:, index[axis] < count]
            tile = np.asarray(np.ravel_multi_index(tuple(index), rest.shape))
            ends = [np.clip((index + e) * size, 0, cells[:, None]) for e in (-_MARGIN, 1 + _MARGIN)]
            axes = zip(mesh.lower, mesh.spacing, *ends, strict=True)
            boxes = [Interval(x + a * dx, x + b * dx) for x, dx, a, b in axes]
            low, high = np.empty((2, len(term)))
            for which, values in self._terms_at(term, np.arange(len(term)), boxes):
                low[which], high[which], _ = _parts(values[0], is_interval=True)
            is_kept = self._fold(rest.reshape(-1), tile, low, high)
            term, index, tile = term[is_kept], index[:, is_kept], tile[is_kept]
            if rest.size >= _TELLING_TILES and 2 * len(term) > rest.size * self._count:
                return False
            is_last = max(rest.size, len(term)) * 2**mesh.dim > _ENTRIES_PER_TERM * self._count
            if is_last or size == 1:
                self._tilings.insert(0, _Tiling(size, rest.shape, sum(len(t[0]) for t in tables)))
                counts = np.bincount(tile, minlength=rest.size)
                tables.append((rest.flatten(), counts, term[np.lexsort((term, tile))]))
        self._rest, self._counts, self._terms = map(np.concatenate, zip(*tables, strict=True))
        self._firsts = np.cumsum(self._counts) - self._counts
        return bool(2 * len(term) <= rest.size * self._count)

    def _fold(self, rest: NDArray, tile: NDArray, low: NDArray, high: NDArray) -> NDArray:
        """Joins what is settled in a tile to its rest. Returns which terms are still needed."""
        if self._join is np.where:
            return np.asarray((low != 0) | (high != 0))
        if self._join in (np.maximum, np.logical_or):
            np.fmax.at(rest, tile, low)
            return ~(high <= rest[tile])
        if self._join in (np.minimum, np.logical_and):
            np.fmin.at(rest, tile, high)
            return ~(low >= rest[tile])
        varies = np.asarray(low != high)
        self._join.at(rest, tile[~varies], low[~varies])
        if self._join is np.add:
            largest = abs(rest)
            np.fmax.at(largest, tile, np.maximum(low, -high))
            varies &= ~(np.maximum(-low, high) <= _LOST_IN_A_SUM * largest[tile])
        return varies

    def _tiles(self, coords: list[Any]) -> NDArray:
        """The smallest that holds each box."""
        boxes, mesh = list(map(as_interval, coords)), self._mesh
        tiles = np.zeros(len(boxes[0].low), dtype=int)
        item = np.arange(len(tiles))
        for size, shape, first in self._tilings:
            tile, fits = np.zeros_like(item), np.ones(len(item), dtype=bool)
            for axis, box in enumerate(boxes):
                lower, width = mesh.lower[axis], size * mesh.spacing[axis]
                low, high = ((x.take(item) - lower) / width for x in (box.low, box.high))
                index = np.clip(0.5 * (low + high), 0, shape[axis] - 1).astype(int)
                end = np.minimum(index + 1, mesh.cells[axis] / size)
                fits &= (low >= index - _MARGIN / 2) & (high <= end + _MARGIN / 2)
                tile = tile * shape[axis] + index
            tiles[item], item = (first + tile) * fits, item[~fits]
        return tiles

    def __call__(self, last_branch: Any, *given: Any) -> Any:
        is_interval = any(isinstance(x, Interval) for x in given)
        shape = np.broadcast_shapes(*(np.shape(as_interval(x).low) for x in given))

        def flat(value: Any, is_interval: bool) -> Any:
            kinds = zip(_parts(value, is_interval), (float, float, bool), strict=False)
            parts = [np.broadcast_to(part, shape).astype(kind).ravel() for part, kind in kinds]
            return Interval(*parts) if is_interval else parts[0]

        coords = [flat(x, isinstance(x, Interval)) for x in given]
        for x in coords:
            if isinstance(x, Interval):
                x.switches = False
        tile, is_nested = self._tiles(coords), self._join is np.where
        total = flat(last_branch if is_nested else self._rest[tile].reshape(shape), is_interval)
        first, count, item = self._firsts[tile], self._counts[tile], np.arange(len(tile))
        for slot in range(count.max(initial=0)):
            item = item[count.take(item) > slot]
            for which, values in self._terms_at(self._terms[first.take(item) + slot], item, coords):
                some = item[which]
                joined = _parts(self._join(*values, _taken(total, some)), is_interval)
                for part, new in zip(_parts(total, is_interval), joined, strict=True):
                    part[some] = new
        if not is_interval:
            return total.reshape(shape)
        result = Interval(*(part.reshape(shape) for part in _parts(total, is_interval)))
        result.key = key_of(self._key, [last_branch, *given])
        return result


def _terms_of(chain: _Node) -> tuple[list[tuple[Any, ...]], Any]:
    """In the order in which they are joined, and the last branch of nested `where`s."""
    terms: list[tuple[Any, ...]] = []
    node: Any = chain
    if chain.function is np.where:
        while isinstance(node, _Node) and node.function is np.where:
            terms.append(node.operands[:2])
            node = node.operands[2]
        return terms[::-1], node
    pending, opened = [chain], set()
    while pending:
        node = pending.pop()
        if isinstance(node, _Node) and node.function is chain.function and id(node) not in opened:
            opened.add(id(node))
            pending += node.operands[::-1]
        else:
            terms.append((node,))
    return terms, 0.0


def with_local_terms(formula: Function, mesh: Mesh) -> Function | None:
    """The same function, on arrays and intervals. None if it has no long chain of local terms."""
    coords = [_Node() for _ in range(mesh.dim)]
    root, seen, has_chain = formula(coords), set(), False
    pending = [root]
    while pending:
        if not isinstance(node := pending.pop(), _Node) or node.serial in seen:
            continue
        seen.add(node.serial)
        if node.function not in _EMPTY:
            pending += node.operands
            continue
        terms, last_branch = _terms_of(node)
        pending.append(last_branch)
        chain = _Chain(node.function, terms, coords) if len(terms) >= _FEWEST_TERMS else None
        with np.errstate(all="ignore"):
            if chain and chain.survey(mesh):
                node.function, node.operands, has_chain = chain, (last_branch, *coords), True
            else:
                pending += itertools.chain(*terms)
    if not has_chain:
        return None
    program, numbers = _program([root], coords)

    def evaluate(coords: Sequence[Any]) -> Any:
        with np.errstate(all="ignore"):
            return program.run(coords, numbers)[0]

    return evaluate
