"""Random shock tubes against their exact solutions, beside Athena++ if there is one. Untimed."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.case import Case
from pbp.case.overrides import parse_override
from pbp.digits import format_count
from pbp.errors import InputError, RunError
from pbp.inputs.keys import dotted
from pbp.method.exact_riemann import Gas, solve
from pbp.names import match
from pbp.studies import Findings, Table
from pbp.studies.bench import athena_inputs, timing
from pbp.studies.bench.athena import Athena, Stalled
from pbp.studies.bench.flows import Settings
from pbp.studies.runs import Study, require_full_runs

CELLS = 200
MOST_STEPS = 50_000  # a run that needs more has stalled
#: An error above this is plain to see in a plot.
LARGE_ERROR = 0.05

# A value that is listed twice is drawn twice as often.
_GAMMAS = (1.001, 1.01, 1.1, 1.4, 1.4, 5 / 3, 5 / 3, 3)
_DENSITY_DECADES = (1, 3, 6)
_PRESSURE_DECADES = (0, 1, 3, 6)
_MACH_NUMBERS = (0, 1, 3, 10)
_NEAR_VACUUM = 1e-6  # the pressure between the waves, over the lower one outside them
_MARGIN = 0.1  # between the waves and each end
_SAMPLES_PER_CELL = 16
_HARMLESS_ERROR = 0.01
_LISTED = 10  # of the worst tubes; the data have them all


class Tube(NamedTuple):
    """A Riemann problem on [0, 1], whose waves are still inside at the time `end`."""

    gamma: float
    left: Gas
    right: Gas
    diaphragm: float
    end: float

    def case(self) -> Case:
        """With the default scheme, and the exact solution."""
        density, velocity, pressure = (
            f"where(x < {self.diaphragm!r}, {left!r}, {right!r})"
            for left, right in zip(self.left, self.right, strict=True)
        )
        return Case(
            name="tube",
            equation={"system": "euler", "gamma": self.gamma},
            mesh={"lower": [0], "upper": [1], "cells": [CELLS]},
            time={"end": self.end},
            initial={"density": density, "velocity": [velocity], "pressure": pressure},
            boundary={"default": "outflow"},
            exact={"riemann": True},
            output={"snapshots": 1},
        )


def random_tubes(seed: int, count: int) -> list[Tube]:
    """A smaller count gives the first of the same tubes."""
    return list(itertools.islice(_endless_tubes(np.random.default_rng(seed)), count))


def _endless_tubes(random: np.random.Generator) -> Iterator[Tube]:
    def within(limits: tuple[int, ...]) -> float:
        """Mild values are as common as extreme ones, since the limit is drawn too."""
        return float(random.uniform(-1, 1) * random.choice(limits))

    while True:
        gamma = float(random.choice(_GAMMAS))
        left = Gas(1.0, 0.0, 1.0)
        right = Gas(10 ** within(_DENSITY_DECADES), 0.0, 10 ** within(_PRESSURE_DECADES))
        sound = min(left.sound(gamma), right.sound(gamma))
        approach, drift = sound * within(_MACH_NUMBERS), sound * within(_MACH_NUMBERS)
        left = left._replace(velocity=drift + approach)
        right = right._replace(velocity=drift - approach)
        waves = solve(left, right, gamma)
        if not waves or waves[0].behind.pressure < _NEAR_VACUUM * min(1, right.pressure):
            continue
        leftward, rightward = max(-waves[0].head, 0), max(waves[1].head, 0)
        end = (1 - 2 * _MARGIN) / (leftward + rightward)
        yield Tube(gamma, left, right, round(_MARGIN + leftward * end, 2), end)  # on a face


def tube_error(tube: Tube, density: NDArray, velocity: NDArray, pressure: NDArray) -> float:
    """The largest of three mean absolute errors, each relative to its variable's scale.

    The variables are those of the conserved cell averages, on any number of cells.
    """
    case, count = tube.case(), len(density) * _SAMPLES_PER_CELL
    assert case.exact is not None
    x = (np.arange(count) + 0.5) / count
    exact = np.broadcast_arrays(x, *case.exact([x], tube.end))[1:]
    equation = case.equation.instance
    averages = np.reshape(equation.to_conserved(exact), (3, -1, _SAMPLES_PER_CELL)).mean(axis=-1)
    misses = np.subtract([density, velocity, pressure], equation.to_primitive(list(averages)))
    # The sound speed gives a scale to a velocity that is uniform.
    least_sound = np.sqrt(tube.gamma * exact[2] / exact[0]).min()
    scales = exact[0].max(), np.ptp(exact[1]) + least_sound, exact[2].max()
    error = float((np.abs(misses).mean(axis=1) / scales).max())
    return error if np.isfinite(error) else np.inf


def bad_tubes(errors: ArrayLike, peer_errors: ArrayLike) -> list[int]:
    """The indices of those that fail, or whose error matters and is over twice the peer's.

    A failure's error is infinite. Where the peer fails, it counts as having a large error.
    """
    peer = np.where(np.isfinite(peer_errors), peer_errors, LARGE_ERROR)
    return np.flatnonzero(np.greater(errors, np.maximum(2 * peer, _HARMLESS_ERROR))).tolist()


def check(settings: Settings) -> None:
    for key, _ in map(parse_override, settings.overrides):
        if not match(str(key[0]), ["scheme", "time"]):
            raise InputError(f"--set {dotted(key)}: the part `tubes` sets up its own problems")
    (tube,) = random_tubes(settings.seed, 1)
    case = _case(tube, settings.overrides)
    require_full_runs(case)
    if (case.time.start, case.time.end) != (0, tube.end):
        raise InputError("--set: each of the tubes has its own time.start and time.end")
    if settings.athena is not None:
        Athena(settings.athena, case)


def measure(study: Study, settings: Settings) -> Findings:
    tubes = random_tubes(settings.seed, settings.count)
    first = _case(tubes[0], settings.overrides)
    errors = {"pbp": [pbp_error(tube, settings.overrides) for tube in tubes]}
    data: dict[str, Any] = {"scheme": first.scheme.model_dump()}
    title = f"{format_count(len(tubes), 'tube')} of {CELLS} cells, from the seed {settings.seed}"
    if settings.athena is not None:
        peer = Athena(settings.athena, first)
        errors["athena"] = [_athena_error(tube, peer, study.folder) for tube in tubes]
        bad, solved = bad_tubes(*errors.values()), list(filter(math.isfinite, errors["athena"]))
        ratio = np.median(errors["pbp"]) / np.median(solved) if solved else math.inf
        data |= {"athena_configuration": peer.configuration, "bad": bad, "median_ratio": ratio}
        title += f": {len(bad)} bad"
        if math.isfinite(ratio):
            title += f", and the median error is {ratio:.2f} of Athena++'s"
    data |= {code: _summary(found) for code, found in errors.items()}
    data["tubes"] = [tube._asdict() for tube in tubes]
    rows = [
        [name, _format(of["median"]), _format(of["worst"]), str(of["large"]), str(of["failures"])]
        for name, code in [("pbp", "pbp"), ("Athena++", "athena")]
        if (of := data.get(code))
    ]
    header = ["code", "median error", "worst error", f"above {LARGE_ERROR:.0%}", "of which failed"]
    return Findings([Table(title, header, rows), _worst(tubes, errors, data.get("bad"))], data)


def pbp_error(tube: Tube, overrides: Sequence[str] = ()) -> float:
    """Infinite if the run fails or stalls. The overrides are those of `--set`."""
    case = _case(tube, overrides)
    try:
        solver = timing.started(case)
        timing.advance(solver, tube.end, MOST_STEPS)
    except RunError:
        return math.inf
    if solver.time < tube.end:
        return math.inf
    averages = solver.coefficients(solver.block.slices)[..., 0]
    return tube_error(tube, *case.equation.instance.to_primitive(list(averages.T)))


def _athena_error(tube: Tube, peer: Athena, scratch: Path) -> float:
    blocks = athena_inputs.tube_blocks(tube.case(), tube.diaphragm, MOST_STEPS)
    try:
        return tube_error(tube, *peer.final_primitives(scratch, blocks))
    except Stalled:
        return math.inf


def _case(tube: Tube, overrides: Sequence[str]) -> Case:
    return tube.case().replace({dotted(k): value for k, value in map(parse_override, overrides)})


def _summary(errors: Sequence[float]) -> dict[str, Any]:
    return {
        "median": np.median(errors),
        "worst": max(filter(math.isfinite, errors), default=math.inf),
        "large": sum(error > LARGE_ERROR for error in errors),
        "failures": errors.count(math.inf),
        "errors": errors,
    }


def _format(error: float) -> str:
    return "failed" if math.isinf(error) else f"{error:.3g}"


def _worst(tubes: Sequence[Tube], errors: Mapping[str, list], bad: list[int] | None) -> Table:
    ours = errors["pbp"]
    chosen = [i for i, error in enumerate(ours) if error > LARGE_ERROR] if bad is None else bad
    rows = [
        [
            str(i),
            f"{tubes[i].gamma:.4g}",
            *(", ".join(f"{v:.3g}" for v in gas) for gas in (tubes[i].left, tubes[i].right)),
            *(_format(found[i]) for found in errors.values()),
        ]
        for i in sorted(chosen, key=lambda i: -ours[i])[:_LISTED]
    ]
    header = ["tube", "γ", "left ρ, u, p", "right ρ, u, p", "error"]
    if bad is None:
        return Table(f"The worst of the tubes above {LARGE_ERROR:.0%}", header, rows)
    return Table("The worst of the bad tubes", [*header, "Athena++'s"], rows)
