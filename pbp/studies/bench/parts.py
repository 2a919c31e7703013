"""Running the chosen parts of the benchmark, and saving each with the machine it ran on."""

import dataclasses
from collections.abc import Sequence
from importlib.metadata import version

from pbp.digits import format_count
from pbp.errors import InputError
from pbp.parallel.together import together
from pbp.simd import target
from pbp.studies.bench import cost, growth, jet, model, peer, ranks, shocks, sizes, tubes
from pbp.studies.bench.flows import Settings
from pbp.studies.runs import Study, chosen_parts

PARTS = {
    "cost": cost.measure,
    "sizes": sizes.measure,
    "growth": growth.measure,
    "ranks": ranks.measure,
    "jet": jet.measure,
    "model": model.measure,
    "pyfr": peer.measure,
    "shocks": shocks.measure,
    "tubes": tubes.measure,
}


def benchmark(study: Study, names: Sequence[str], settings: Settings) -> None:
    """Collective."""
    with together(study.comm):
        chosen = chosen_parts(names, PARTS)
        _check(chosen, settings, study.comm.size)
    machine = {
        "pbp": version("pbp"),
        "cpu": target.identity()[1],
        "vectors": target.describe(),
        "ranks": study.comm.size,
    }
    heading = f"{format_count(study.comm.size, 'rank')} on {machine['cpu']}, {machine['vectors']}."
    if set(chosen) - {"tubes", "growth"}:  # one times nothing, and the other names its rounds
        heading += f" Medians of {format_count(settings.rounds, 'round')}, with their range."
    study.console.say(heading)
    given = dataclasses.asdict(settings)
    for name in chosen:
        study.console.say(f"\nPart {name}")
        findings = PARTS[name](study, settings)
        for table in findings.tables:
            study.console.say(f"\n{table.markdown()}")
        data = {"machine": machine, "settings": given, **findings.data}
        study.save(f"{name}.json", data, findings.figures)


def _check(names: Sequence[str], settings: Settings, rank_count: int) -> None:
    if "shocks" in names:
        shocks.check(settings, rank_count)
    if "tubes" in names:
        tubes.check(settings, rank_count)
    if set(names) - {
        "shocks",
        "tubes",
        "ranks",
        "model",
        "growth",
    }:  # their keys may not suit the jet
        settings.jet()
    if {"ranks", "model"} & set(names):
        settings.chosen_case()
    for flow in settings.flows():
        flow.case()
    if "ranks" in names and rank_count == 1:
        raise InputError("the part `ranks` compares several ranks with one: start it with mpirun")
    if "pyfr" in names:
        peer.check(settings, rank_count)
