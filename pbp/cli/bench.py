"""`pbp bench`: running the chosen parts, and saving each with the machine that it ran on."""

import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

from pbp.digits import format_count
from pbp.errors import InputError
from pbp.names import match
from pbp.parallel.launcher import world
from pbp.parallel.together import on_first_rank, together
from pbp.simd import target
from pbp.studies.bench import (
    cost,
    dependence,
    features,
    functions,
    model,
    pyfr,
    refinement_gain,
    shocks,
    taylor_green,
    tubes,
)
from pbp.studies.bench.flows import Settings
from pbp.studies.runs import chosen_parts, open_study

PARTS = {
    "cost": cost.measure,
    "sizes": dependence.sizes,
    "growth": dependence.growth,
    "features": features.measure,
    "functions": functions.measure,
    "ranks": dependence.ranks,
    "jet": dependence.jet,
    "model": model.measure,
    "refinement": refinement_gain.measure,
    "pyfr": pyfr.measure,
    "shocks": shocks.measure,
    "taylor_green": taylor_green.measure,
    "tubes": tubes.measure,
}
_ON_FIRST_RANK = ("sizes", "growth", "features", "functions", "model")
#: The parts that start a program, which would take itself for a rank of this job, and their checks.
_WITHOUT_MPIRUN = {
    "refinement": refinement_gain.check,
    "pyfr": pyfr.check,
    "shocks": shocks.check,
    "taylor_green": taylor_green.check,
    "tubes": tubes.check,
}


def bench(args: Namespace) -> None:
    names = list(args.parts)
    # A peer brings its own part, unless its other one is asked for.
    for peer, own, other in (args.pyfr, "pyfr", "taylor_green"), (args.athena, "shocks", "tubes"):
        if peer is not None and not any(match(name, [other]) for name in names):
            names.append(own)
    flags: dict[str, Any] = vars(args) | {
        "latency": 1e-6 * args.latency,
        "bandwidth": 1e9 * args.bandwidth,
        "rank_counts": args.ranks,
        "levels": args.levels or 3,
    }
    given = {field.name: flags[field.name] for field in dataclasses.fields(Settings)}
    settings, comm = Settings(**given), world()
    with together(comm):
        names = chosen_parts(names or ["cost"], PARTS)
        _check(names, settings, comm.size)
    cpu, vectors = target.identity()[1], target.describe()
    machine = {"pbp": version("pbp"), "cpu": cpu, "vectors": vectors, "ranks": comm.size}
    heading = f"{format_count(comm.size, 'rank')} on {cpu}, {vectors}."
    if set(names) - {"tubes", "growth"}:  # one times nothing, and the other names its rounds
        heading += f" Medians of {format_count(settings.rounds, 'round')}, with their range."
    with open_study(args.output, comm, resumes=True) as study:
        study.console.say(heading)
        for name in names:
            study.console.say(f"\nPart {name}")
            measure = partial(PARTS[name], study, settings)
            found = on_first_rank(comm, measure) if name in _ON_FIRST_RANK else measure()
            data = {"machine": machine, "settings": given, **found.data}
            study.report(f"{name}.json", found._replace(data=data))


def _check(names: Sequence[str], settings: Settings, rank_count: int) -> None:
    """Refuse bad input before any part has spent its minutes."""
    for flow in settings.flows():
        flow.case()
    for name in names:
        if name in _WITHOUT_MPIRUN:
            if rank_count > 1:
                raise InputError(f"the part `{name}` runs on one core: start it without mpirun")
            _WITHOUT_MPIRUN[name](settings)
        if name in ("ranks", "model"):
            settings.read(settings.case)
        elif name in ("cost", "sizes", "jet", "pyfr"):  # the others' keys may not suit the jet
            dependence.jet_case(settings)
    if "ranks" in names and rank_count == 1:
        raise InputError("the part `ranks` compares several ranks with one: start it with mpirun")
