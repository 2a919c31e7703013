"""How the CPU time of whole runs grows with the size of their input."""

import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from pbp.case import Case
from pbp.digits import format_count
from pbp.driver.run import run
from pbp.parallel.together import on_first_rank
from pbp.studies.bench.flows import Settings
from pbp.studies.bench.timing import format_spread, interleave, ratio, spread
from pbp.studies.runs import Study
from pbp.studies.tables import Findings, Table

_FACTOR = 10
_MOST_ROUNDS = 2  # one in each order
_TERMS_IN_A_CONSTANT = 100  # well within the length of a formula


def _gas(cells: Sequence[int], initial: dict[str, Any], **sections: Any) -> Case:
    """It ends after one short step."""
    dim = len(cells)
    return Case(
        equation={"system": "euler"},
        mesh={"lower": [0] * dim, "upper": [1] * dim, "cells": list(cells)},
        time={"end": 1e-5},
        initial={"density": 1, "velocity": [0] * dim, "pressure": 1, **initial},
        boundary={"default": "periodic"},
        **{"output": {"snapshots": 1}, **sections},
    )


def _parts(name: str, terms: list[str]) -> dict[str, str]:
    firsts = range(0, len(terms), _TERMS_IN_A_CONSTANT)
    return {f"{name}{n}": " + ".join(terms[n : n + _TERMS_IN_A_CONSTANT]) for n in firsts}


def clouds(count: int) -> list[Case]:
    centres = np.random.default_rng(1).uniform(0, 1, (count, 2))
    parts = _parts("clouds", [f"(hypot(x - {x:.4f}, y - {y:.4f}) < 0.005)" for x, y in centres])
    return [_gas([128, 128], {"density": " + ".join(["1", *parts])}, constants=parts)]


def fourier_modes(count: int) -> list[Case]:
    random, parts = np.random.default_rng(1), []
    for name in "uv":
        waves = zip(*random.integers(-8, 9, (2, count)), random.uniform(0, 1, count), strict=True)
        terms = [f"sin(2*pi*({k}*x + {m}*y + {shift:.3f}))" for k, m, shift in waves]
        parts.append(_parts(name, terms))
    velocity = [f"({' + '.join(each)}) * {0.2 / count**0.5}" for each in parts]
    return [_gas([128, 128], {"velocity": velocity}, constants=parts[0] | parts[1])]


def snapshots(count: int) -> list[Case]:
    return [_gas([20], {"density": "2 + sin(2*pi*x)"}, output={"snapshots": count})]


def source_values(count: int) -> list[Case]:
    """No value comes twice, not even in another benchmark, or the kernel cache would hide it."""
    source = {"energy": "-rate * (pressure - 0.5)"}
    rates = np.random.default_rng().uniform(1, 2, count).tolist()
    return [_gas([20], {}, source=source, constants={"rate": rate}) for rate in rates]


class _Input(NamedTuple):
    cases: Callable[[int], list[Case]]
    size: int


INPUTS = {
    "clouds": _Input(clouds, 100),
    "Fourier modes": _Input(fourier_modes, 16),
    "snapshots": _Input(snapshots, 50),
    "values of a source's constant": _Input(source_values, 2),
}


def _seconds(cases: Callable[[int], list[Case]], size: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        for number, case in enumerate(cases(size)):
            run(case, f"{folder}/{number}", MPI.COMM_SELF, quiet=True)
        return time.process_time() - start


def measure(study: Study, settings: Settings) -> Findings:
    return on_first_rank(study.comm, partial(_measure, min(settings.rounds, _MOST_ROUNDS)))


def _measure(rounds: int) -> Findings:
    found, rows = {}, []
    for name, (cases, size) in INPUTS.items():
        _seconds(cases, 1)  # compiles or loads the kernels
        sizes = size, _FACTOR * size
        small, large = interleave({n: partial(_seconds, cases, n) for n in sizes}, rounds).values()
        figures = spread(small), spread(large), ratio(large, small)
        found[name] = {"sizes": sizes, "seconds": figures[:2], "ratio": figures[2]}
        rows.append([name, "{:,} and {:,}".format(*sizes), *map(format_spread, figures)])
    header = ["input", "sizes", "CPU seconds", f"at {_FACTOR} times the size", "ratio"]
    table = Table(f"Whole runs on one rank, in {format_count(rounds, 'round')}", header, rows)
    return Findings([table], {"inputs": found})
