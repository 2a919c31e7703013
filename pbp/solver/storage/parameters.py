"""The numbers that kernels read, and that may change without a new compilation."""

from typing import Any

import numpy as np

from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme


class Parameters:
    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self._slots = scheme.parameters
        self.values = np.zeros(self._slots.size)
        #: What turns a cell's coefficients into the states at the limiter's internal nodes.
        self.node_rows = self.values[self._slots["node_rows"]].reshape(scheme.nodes.pattern.shape)
        mesh = problem.mesh
        self["lower"] = mesh.lower
        self["spacing"] = mesh.spacing
        self["inverse_spacing"] = 1 / np.array(mesh.spacing)
        self["cell_count"] = mesh.cell_count
        self["bound_limiter"] = problem.case.scheme.bound_limiter
        self["equation"] = list(scheme.numbers.values())
        self["source"] = scheme.source.numbers if scheme.source else []
        if problem.gravity:
            components = problem.gravity.acceleration
            self["acceleration"] = [g if isinstance(g, float) else 0.0 for g in components]

    def __getitem__(self, name: str) -> list[float]:
        return list(self.values[self._slots[name]])

    def __setitem__(self, name: str, value: Any) -> None:
        self.values[self._slots[name]] = value
