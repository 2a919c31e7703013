"""What the jet's stages cost on one rank, with its shock limiter and without."""

import statistics
from collections.abc import Sequence
from functools import partial

from mpi4py import MPI

from pbp.case import Case
from pbp.digits import format_shape
from pbp.io.state import State
from pbp.parallel.together import on_first_rank
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings, jet_states, resumed
from pbp.studies.bench.timing import format_spread, spread
from pbp.studies.runs import Study
from pbp.studies.tables import Findings, Table

STEPS = 3  # per sample: so few that the flow without the limiter stays much the same


def without_shock_limiter(case: Case) -> Case:
    return case.replace({"scheme.shock_limiter": "none"})


def stage_seconds(case: Case, states: Sequence[State], rounds: int) -> list[list[list[float]]]:
    """Indexed [state][without the shock limiter, with it][round]."""
    jobs = {}
    for state in states:
        for limits, each in enumerate((without_shock_limiter(case), case)):
            solver = resumed(each, state, MPI.COMM_SELF)
            timing.seconds_per_stage(solver, 1)
            jobs[state.time, limits] = partial(timing.seconds_per_stage, solver, STEPS)
    samples = timing.interleave(jobs, rounds)
    return [[samples[state.time, limits] for limits in (0, 1)] for state in states]


def measure(study: Study, settings: Settings) -> Findings:
    case = settings.jet()
    states = jet_states(study, case)
    samples = on_first_rank(study.comm, partial(stage_seconds, case, states, settings.rounds))
    by_time = {f"{state.time:g}": pair for state, pair in zip(states, samples, strict=True)}
    by_time["all"] = [
        [statistics.fmean(each) for each in zip(*side, strict=True)]
        for side in zip(*samples, strict=True)
    ]
    per_cell = 1e9 / states[0].mesh.cell_count
    found = {
        time: {
            "ns_per_cell_stage_without": spread(per_cell * seconds for seconds in without),
            "ns_per_cell_stage": spread(per_cell * seconds for seconds in limited),
            "percent_on_top": spread(
                100 * (a / b - 1) for a, b in zip(limited, without, strict=True)
            ),
        }
        for time, (without, limited) in by_time.items()
    }
    table = Table(
        f"The jet on {format_shape(case.mesh.cells)} cells and one rank, from the same states: "
        f"ns per cell and stage, without and with the {case.scheme.shock_limiter} limiter",
        ["t", "without", "with", "% on top"],
        [[time, *(format_spread(v, 1) for v in row.values())] for time, row in found.items()],
    )
    return Findings([table], {"times": found})
