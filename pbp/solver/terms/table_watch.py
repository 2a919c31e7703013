"""Ends a run whose state leaves a table that kernels or the output call.

Kernels go on with a table's nearest value, so no trial state does harm. What counts is each cell's
average after a step: at a Gauss point the limiter may leave a pressure of almost zero.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pbp.equations import contract
from pbp.errors import InputError, RunError
from pbp.inputs.derived import PointValues
from pbp.inputs.fields import StateField
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import tensor_gauss_rule
from pbp.method.integrators import Integrator
from pbp.parallel.together import together
from pbp.simd import WIDTH
from pbp.simd.control import Index
from pbp.simd.expressions import expression_text
from pbp.simd.lanes import Lanes, Mask, as_mask
from pbp.simd.memory import Memory
from pbp.solver.component import Callback, Notices, Term
from pbp.solver.limiters.admissible import any_of
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import ASLEEP, Batch, Routines, Work
from pbp.solver.storage.sampling import conserved_state, fluid_cells, positions, sampled_cells
from pbp.solver.terms.sources.symbolic import Expr, Program, inputs, named
from pbp.tables.lookups import Lookup, TableMiss, recording

_PLACE_AND_TIME = {*AXIS_NAMES, "t"}
_SLOPE = "slope"
_CELLS_SAMPLED = 1 << 12


def _reads(lookup: Lookup) -> set[str]:
    parts = lookup.counts, *lookup.arguments
    return set().union(*(part.reads for part in parts if isinstance(part, Expr)))


def _traced_lookups(problem: Problem) -> list[Lookup]:
    """Those of the equation, the terms and the output, as expressions."""
    (coords, time), derived = inputs(problem.mesh.dim), problem.case.derived
    count = len(contract.conserved_components(problem.equation))
    u = [time.input(f"u{n}") for n in range(count)]
    with recording() as lookups, np.errstate(all="ignore"):
        place = PointValues(derived, coords, time, u, lambda *_: time.input(_SLOPE))
        derived.field_values(place, derived.fields)
        derived.integrands(place)
        if problem.case.source:
            problem.case.source(coords, time, u)
        if section := problem.case.settings.get("diffusion"):
            section.values(place)
    for lookup in lookups:
        if _SLOPE in _reads(lookup):
            raise InputError(
                f"tables.{lookup.table.name}: a call that depends on a derivative cannot be "
                'checked, so give the table outside = "nearest" or a number, and nodata if need be'
            )
    return lookups


def _at(lookup: Lookup, values: dict[str, Any]) -> Lookup:
    counts, *arguments = Program([lookup.counts, *lookup.arguments])(values)
    return Lookup(lookup.table, tuple(arguments), counts)


def _require_stateless_hits(problem: Problem, lookups: Sequence[Lookup], coords: Any) -> None:
    for lookup in lookups:
        for time in (problem.start, problem.case.time.end)[: 1 + ("t" in _reads(lookup))]:
            values = named(coords, time)
            place = {name: x for name, x in values.items() if name in _reads(lookup)}
            _at(lookup, values).require_hit(place)


def _misses(lookups: Sequence[Lookup], coords: Any, time: Any, u: Any) -> Any:
    return any_of([as_mask(_at(each, named(coords, time, u)).misses()) for each in lookups])


def _mark(
    lookups: Sequence[Lookup],
    scheme: Scheme,
    work: Work,
    state: Memory,
    number: Index,
    time: Lanes,
) -> Index:
    batch = Batch(scheme, work, state, number)
    centre = batch.position([0.5] * scheme.dim)
    missed: Mask = batch.filled() & _misses(lookups, centre, time, batch.average())
    return missed.bits()


def find_misses(cell: Routines, work: Any, u: NDArray, time: float, found: NDArray) -> None:
    """`found` gets, for each batch, a bit for each lane that misses."""
    for batch in range(len(u)):
        if work.activity.levels[batch] != ASLEEP:
            found[batch] = cell.mark(work, u, batch, time)


class _Watch(Callback):
    def __init__(self, subdomain: Any, lookups: Sequence[Lookup]) -> None:
        self._subdomain, self._time = subdomain, subdomain.problem.start
        self._stateless = [each for each in lookups if _reads(each) <= _PLACE_AND_TIME]
        self._changing = [each for each in lookups if _reads(each) - {*AXIS_NAMES}]
        if not self._changing:
            return
        dim = subdomain.scheme.dim
        with together(subdomain.comm):
            text = expression_text(
                lambda x: [_misses(self._changing, x[1 : 1 + dim], x[0], x[1 + dim :])],
                1 + dim + subdomain.scheme.variables,
            )
        sample = subdomain.arguments, subdomain.state, 0.0, np.zeros(1, np.int64)
        routines = {"mark": partial(_mark, self._changing)}
        (self._kernel,) = subdomain.compiler.load(f"tables {text}", routines, {find_misses: sample})

    def data_faults(self) -> dict[str, str]:
        """What needs no state is known in advance, at the first and the last time."""
        problem, scheme = self._subdomain.problem, self._subdomain.scheme
        offsets = tensor_gauss_rule(scheme.degree + 1, scheme.dim)[0]
        levels = self._subdomain.layout.by_level(problem) if self._stateless else ()
        with together(self._subdomain.comm):
            for own, _, layout in levels:
                for *_, cells in fluid_cells(own, layout, scheme.degree + 1):
                    coords = positions(own.mesh, list(cells), offsets)
                    _require_stateless_hits(problem, self._stateless, coords)
        return {}

    def state_faults(self, step: int, time: float) -> dict[str, str]:
        self._time = time
        return {"table": self._fault({"t": time})}

    def audit(self) -> None:
        """The time is still that of the last step's start, so the error gives none."""
        if fault := self._fault({}):
            raise RunError(fault)

    def _fault(self, moment: dict[str, float]) -> str:
        if not self._changing:
            return ""
        from mpi4py import MPI  # which reading a case must not start

        subdomain = self._subdomain
        found = np.zeros(len(subdomain.state), np.int64)
        self._kernel(subdomain.arguments, subdomain.state, self._time, found)
        has_missed = np.array([float(found.any())])
        subdomain.team.reduce(has_missed, MPI.MAX)
        if not has_missed[0]:
            return ""
        return str(min(filter(None, subdomain.comm.allgather(self._first_miss(found, moment))))[1])

    def _first_miss(self, found: NDArray, moment: dict[str, float]) -> tuple[list[int], str] | None:
        """Its cell, which sorts alike on any ranks, and the message."""
        from pbp.solver.diagnostics.diagnosis import first_marked

        subdomain, layout = self._subdomain, self._subdomain.layout
        if not (first := first_marked(layout, found[:, None] >> np.arange(WIDTH) & 1)):
            return None
        batch, lane = first
        level, cell = int(layout.levels[batch]), layout.first[batch].tolist()
        cell[0] += lane
        mesh, u = subdomain.problem.on_level(level).mesh, subdomain.state[batch, :, 0, lane]
        centre = [mesh.coordinate(*along) for along in enumerate(cell)]
        place = dict(zip(AXIS_NAMES, centre, strict=False)) | moment
        try:
            for lookup in self._changing:
                _at(lookup, named(centre, self._time, u)).require_hit(place)
        except TableMiss as miss:
            return [level, *cell], str(miss)
        at = mesh.describe_cell(cell)
        return [level, *cell], f"tables: the state of the cell at {at} is on a table's very edge"


class TableWatch(Term):
    is_passive = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return any(table.can_miss for table in case.tables.values())

    @classmethod
    def check_start(cls, problem: Problem) -> None:
        """At samples: `pbp check` then tells, and an exact solution does not fail at the end."""
        case, mesh = problem.case, problem.mesh
        if any(table.grid.is_large for table in case.tables.values()):
            return  # this rank would read all of it
        cells = [index.astype(int) for index in sampled_cells(list(mesh.cells), _CELLS_SAMPLED)]
        is_fluid = ~problem.is_solid(cells)
        offsets = tensor_gauss_rule(case.scheme.degree + 1, mesh.dim)[0]
        coords = positions(mesh, [index[is_fluid] for index in cells], offsets)
        lookups = _traced_lookups(problem)
        stateless = [each for each in lookups if _reads(each) <= _PLACE_AND_TIME]
        _require_stateless_hits(problem, stateless, coords)
        if isinstance(case.exact, StateField) and case.exact.calls_tables:
            case.exact(coords, case.time.end)
        if not (lookups and isinstance(case.initial, StateField) and case.initial.is_formula):
            return
        # Only the average counts, which is known where the state is uniform.
        u = np.array(conserved_state(problem, case.initial, coords, problem.start))
        is_uniform = (u == u[:, :1]).all(axis=(0, 1))
        centres = [x.mean(axis=0)[is_uniform] for x in coords]
        place, state = named(centres, problem.start), list(u[:, 0, is_uniform])
        with np.errstate(all="ignore"):
            for lookup in lookups:
                _at(lookup, named(centres, problem.start, state)).require_hit(place)

    def callback(self, subdomain: Any, integrator: Integrator, notices: Notices) -> Callback | None:
        with together(subdomain.comm):
            lookups = _traced_lookups(subdomain.problem)
        return _Watch(subdomain, lookups) if lookups else None
