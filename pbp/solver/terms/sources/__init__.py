"""Source terms: within the stages where they are mild, and split off where they are stiff."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.extensions import BED
from pbp.equations.parameters import Entry
from pbp.equations.user.own_source import find_own_source
from pbp.inputs.formula import Scope
from pbp.inputs.source_formulas import Source
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.method.integrators import Integrator
from pbp.simd.control import repeat
from pbp.simd.lanes import where
from pbp.simd.memory import scratch
from pbp.solver.component import Callback, Increments, Notices, TileFinder
from pbp.solver.dg.residual import EulerStep
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Batch
from pbp.solver.terms.sources.pointwise import braked_axes, relaxed_share, with_mean_pull
from pbp.solver.terms.sources.profiles import fill_profiles
from pbp.solver.terms.sources.regimes import stage_sources
from pbp.solver.terms.sources.relaxation import hold_equilibrium
from pbp.solver.terms.sources.source_cells import SourceData
from pbp.solver.terms.sources.source_tiles import source_finders

if TYPE_CHECKING:
    from pbp.solver.subdomain import Subdomain


class SourceTerm(SourceData):
    """The sum of the case's [source] and the equation's own."""

    section = "source"
    drives = reads_state = reads_volume_points = leaves_range = True

    @classmethod
    def read(cls, table: Any, equation: Equation, mesh: Mesh, scope: Scope) -> Source:
        return Source(table, equation, scope)

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return super().is_used(case) or find_own_source(case.equation.instance)[0] is not None

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        self.given = problem

    def fill_block(self, auxiliary: AuxiliaryData) -> None:
        block = auxiliary.problem, auxiliary.layout
        auxiliary.faults["source"] = fill_profiles(self.formula, *block, auxiliary["profiles"])

    def tile_finders(self, problem: Problem) -> list[TileFinder]:
        return source_finders(problem, self.formula) if self.is_adaptive else []

    def keeps_constants(self, auxiliary: AuxiliaryData, state: NDArray) -> bool:
        return True  # its callback finds where it acts

    def varies_along(self, axis: int) -> bool:
        return AXIS_NAMES[axis] in self.given.source.variables

    def rates(self, flow: Any, coords: Sequence[NDArray], u: Variables) -> list[Variables]:
        return [self.given.source(coords, self.given.start, u)]

    def callback(self, subdomain: Subdomain, integrator: Integrator, notices: Notices) -> Callback:
        from pbp.solver.terms.sources.splitting import SourceCallback

        return SourceCallback(subdomain, self.formula, integrator, notices)

    def takes_slope(self, batch: Batch, entry: Entry | None, axis: int) -> Value | None:
        return relaxed_share(batch) if entry == BED and axis in braked_axes(batch) else None

    def add_increments(self, euler: EulerStep, increments: Increments) -> Increments:
        batch, scheme, weights = euler.source, euler.source.scheme, euler.weights
        sources, takes = stage_sources(batch, euler.values, euler.time, euler.step, euler.duration)
        changes = scratch(scheme.variables * scheme.modes)
        for variable in repeat(scheme.variables, scheme.unrolled):
            at_points = sources.read(variable * scheme.points, scheme.points)
            series = [where(takes, mode, 0.0) for mode in batch.project(at_points)]
            pairs = zip(increments(variable), series, strict=True)
            changes.write(variable * scheme.modes, [d + euler.step * s for d, s in pairs])
            batch.enter("sources", variable, euler.duration * series[0])
        pulled = with_mean_pull(batch)
        hold_equilibrium(pulled, changes, euler.time, euler.step_size, weights.step, weights.share)
        return lambda variable: list(changes.read(variable * scheme.modes, scheme.modes))
