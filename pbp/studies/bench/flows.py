"""What the benchmark runs: a smooth flow with nothing to skip, and the cases of its settings."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pbp import shipped
from pbp.case import Case
from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.mesh.cells import AXIS_NAMES
from pbp.studies.runs import require_full_runs

#: By dimension, two orthogonal unit vectors within the fronts of the wave.
_FRONT_AXES = {
    1: ((0, 1, 0), (0, 0, 1)),
    2: ((2**-0.5, -(2**-0.5), 0), (0, 0, 1)),
    3: ((2**-0.5, -(2**-0.5), 0), (6**-0.5, 6**-0.5, -2 * 6**-0.5)),
}


class Flow(NamedTuple):
    """A sine wave that crosses the periodic [−1, 1]^d diagonally, with the default scheme."""

    equation: str
    cells: tuple[int, ...]
    degree: int

    def __str__(self) -> str:
        return f"{self.equation} P{self.degree}, {format_shape(self.cells)}"

    def case(self) -> Case:
        dim = len(self.cells)
        wave = f"sin(pi*({' + '.join(AXIS_NAMES[:dim])} - {dim}*t))"
        gas = {"density": f"1 + 0.2*{wave}", "velocity": [1] * dim, "pressure": 1}
        plasma = _alfven_wave(dim)
        by_equation: dict[str, dict[str, Any]] = {
            "euler": {"equation": {"gamma": 1.4}, "initial": gas, "exact": gas},
            "mhd": {"equation": {"gamma": 1.4}, "initial": plasma, "exact": plasma},
            "advection": {"equation": {"velocity": [1] * dim}, "initial": {"u": wave}},
            "burgers": {"equation": {}, "initial": {"u": f"1 + 0.01*{wave}"}},  # breaks late
        }
        sections = by_equation[self.equation]
        sections["equation"]["system"] = self.equation
        return Case(
            mesh={"lower": [-1] * dim, "upper": [1] * dim, "cells": self.cells},
            scheme={"degree": self.degree},
            time={"end": 1},
            boundary={"default": "periodic"},
            **sections,
        )


def _alfven_wave(dim: int) -> dict[str, Any]:
    """Circularly polarised, so it never steepens, however long it is timed.

    The field turns within the wave's fronts, which keeps it free of divergence. Along each axis
    of the mesh the wave has the gas's speed of 1, and the mean field's Alfvén speed of 0.5.
    """
    phase = f"pi*({' + '.join(AXIS_NAMES[:dim])} - {1.5 * dim}*t)"
    pairs = zip(*_FRONT_AXES[dim], strict=True)
    turning = [f"0.2*({a}*sin({phase}) + {b}*cos({phase}))" for a, b in pairs]
    return {
        "density": 1,
        "velocity": [f"1 - {part}" for part in turning],
        "pressure": 1,
        "magnetic_field": [f"{0.5 * (d < dim)} + {part}" for d, part in enumerate(turning)],
    }


@dataclass(frozen=True)
class Settings:
    """The flags of `pbp bench`."""

    equations: Sequence[str]
    meshes: Sequence[tuple[int, ...]]
    degrees: Sequence[int]
    rounds: int
    seconds: float  # of each sample
    overrides: Sequence[str]  # those of --set
    latency: float  # of the modelled network, in seconds
    bandwidth: float  # in bytes per second
    case: str  # of the parts `ranks`, `model` and `refinement`
    rank_counts: Sequence[int]
    pyfr: str | None  # its program
    problems: Sequence[str]
    levels: int  # how many of each problem's default meshes
    cells: Sequence[int]  # along x, in place of those
    athena: str | None  # the folder of its programs
    patience: float  # the seconds of a run after which a peer gets no finer mesh
    seed: int  # of the random tubes
    count: int

    def flows(self) -> list[Flow]:
        chosen = itertools.product(self.equations, self.meshes, self.degrees)
        return list(dict.fromkeys(itertools.starmap(Flow, chosen)))

    def read(self, name: str) -> Case:
        """A shipped case or else a file, changed by --set."""
        case = Case.read(shipped.cases().get(name, name), self.overrides)
        require_full_runs(case)
        return case

    def read_for_meshes(self, name: str) -> Case:
        """A shipped case, for a part that picks its cells."""
        case = self.read(name)
        if case.mesh.cells != Case.read(shipped.cases()[name]).mesh.cells:
            raise InputError("--set mesh.cells: this part takes its meshes from --cells")
        return case
