"""Plain boxes, whose stored series are Legendre series."""

import numpy as np

from pbp.equations.contract import Value, Variables
from pbp.method.basis import modes
from pbp.method.limiter_nodes import LimiterNodes
from pbp.method.tensor import flux_terms, unordered_sum
from pbp.solver.problem import Problem
from pbp.solver.roles import ByAxis, Geometry
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch, Cells


class Cartesian(Geometry):
    largest_mode = 1.0

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        options = problem.case.scheme
        merged = problem.case.parts.shocks.is_gentle  # a switch of nodes would break its symmetry
        self.nodes = LimiterNodes(options.decomposition, scheme.degree, scheme.dim, merged)
        self.moment_degree = scheme.degree - 1  # which is all that ∇ψ meets
        scheme.parameters.add(node_rows=self.nodes.pattern.size)

    def to_legendre(self, cells: Cells, stored: Variables) -> list[Value]:
        return list(stored)

    def to_stored(self, cells: Cells, legendre: Variables) -> list[Value]:
        return list(legendre)

    def weight(self, cells: Cells, offsets: Variables) -> Value:
        return 1.0

    def face_mean(self, cells: Cells, axis: int, end: int, face_modes: Variables) -> Value:
        return face_modes[0]

    side_mean = face_mean

    def increment(
        self, batch: Batch, faces: ByAxis, inside: ByAxis, ratios: Variables, stress: Variables
    ) -> list[Value]:
        degree, dim = batch.scheme.degree, batch.scheme.dim
        by_axis = [flux_terms(degree, dim, d, faces[d], inside[d], ratios[d]) for d in faces]
        return [unordered_sum([terms[mode] for terms in by_axis]) for mode in modes(degree, dim)]

    def internal_nodes(self, batch: Batch, stored: Variables) -> list[Value]:
        values = []
        for node, used in enumerate(self.nodes.pattern):
            terms = {
                mode: batch.parameter("node_rows", node * len(used) + mode) * stored[mode]
                for mode in np.flatnonzero(used).tolist()[1:]
            }
            kinds = [[terms[m] for m in kind if m in terms] for kind in batch.scheme.mode_kinds]
            values.append(sum(map(unordered_sum, kinds), start=stored[0]))
        return values
