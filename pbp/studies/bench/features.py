"""What a step costs with a feature, over one with its nearest alternative."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pbp.case import Case
from pbp.equations import Euler
from pbp.equations.contract import Variables
from pbp.studies import Findings, Table
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Flow, Settings
from pbp.studies.runs import Study

_CELLS, _CELLS_3D, _STEPS = (96, 96), (24, 16, 16), 4
_CONDUCTING_CELLS, _STIFFNESS, _WAVE_STEPS = (32, 32), 100, 20
_COOLING = "3000 * (density - density^2 * {})"  # stiff
_TEMPERATURES = np.geomspace(0.03, 100, 350) ** 3 + 1e-3  # evenly spaced in no scale


class _Dyed(Euler):
    conserved = (*Euler.conserved, "dye_density")  # type: ignore[assignment]
    primitive = (*Euler.primitive, "dye")  # type: ignore[assignment]

    def source(self, u: Variables) -> Variables:
        return [*[0.0] * (len(u) - 1), -u[-1]]


def _tabulated_gas() -> dict[str, Any]:
    points = np.geomspace(1e-3, 1e3, 200)
    table = {"points": [points] * 2, "values": 0.4 * np.outer(points, points), "scale": "log"}
    return {"tables.gas": table, "equation.eos": "gas(density, internal_energy)"}


def _pairs(cells: tuple[int, ...]) -> Iterator[tuple[str, Case, Case]]:
    gas, plasma = (
        Flow(name, cells, 2).case().replace({"exact": None, "equation.gamma": None})
        for name in ("euler", "mhd")
    )
    fixed = {"equation.sound_speed": 1.2, "initial.pressure": None}
    for name, case in ("isothermal", gas), ("isothermal-mhd", plasma):
        yield name, case.replace({"equation.system": name, **fixed}), case
    formulas = {
        "eos, ideal": {"equation.eos": "0.4 * density * internal_energy"},
        "eos, covolume": {"equation.eos": "0.4 * density * internal_energy / (1 - 0.1 * density)"},
        "eos, table": _tabulated_gas(),
    }
    for name, changes in formulas.items():
        yield name, gas.replace(changes), gas
    dyed = {"initial.dye": "0.5 + 0.2 * sin(pi*x)"}
    fading = {"equation.scalars": ["dye"], "source.dye_density": "-dye_density"}
    subclass = gas.replace(dyed | {"equation.system": _Dyed})
    yield "subclass of Euler", subclass, gas.replace(dyed | fading)
    law = gas.replace({"source.energy": _COOLING.format("(pressure / density)^0.7")})
    curve = {"points": _TEMPERATURES, "values": _TEMPERATURES**0.7, "scale": "log"}
    source = _COOLING.format("curve(pressure / density)")
    yield "cooling table", law.replace({"tables.curve": curve, "source.energy": source}), law
    yield "driving", gas.replace({"driving": {"power": 0.1, "correlation_time": 1}}), gas
    water = gas.replace(
        {
            "equation": {"system": "shallow-water", "bed": "0.1 * sin(pi*x)"},
            "initial": {"depth": "1 + 0.1 * cos(pi*y) - bed", "velocity": [1] * len(cells)},
        }
    )
    for name, manning in ("manning", 0.03), ("manning, stiff", 30):
        yield name, water.replace({"equation.manning": manning}), water
    yield from _diffusive_pairs(gas, plasma)


def _diffusive_pairs(gas: Case, plasma: Case) -> Iterator[tuple[str, Case, Case]]:
    """So weak that diffusion stays within the stages."""
    viscous = {"diffusion": {"viscosity": 1e-5, "prandtl": 0.72}}
    for cells, degree in itertools.product([gas.mesh.cells, _CELLS_3D], [2, 3]):
        inviscid = Flow("euler", cells, degree).case().replace({"exact": None})
        yield f"viscosity, {len(cells)}D P{degree}", inviscid.replace(viscous), inviscid
    sutherland = {"viscosity": "1.4e-5 * temperature^1.5 / (temperature + 0.4)", "prandtl": 0.72}
    yield "viscosity, Sutherland", gas.replace({"diffusion": sutherland}), gas
    yield "resistivity", plasma.replace({"diffusion.resistivity": 1e-5}), plasma


def _conducting(cells: tuple[int, ...]) -> tuple[Case, float]:
    """Spitzer's conduction, and how many plain steps it takes for each one of the waves."""
    gas = Flow("euler", cells, 2).case().replace({"exact": None})
    timing.advance(solver := timing.started(gas), steps=_WAVE_STEPS)
    end, strength = solver.time, 0.1
    for _ in range(4):  # the rates of the waves and of diffusion add up
        conduction = {"conductivity": f"{strength} * temperature^2.5", "steps": "plain"}
        case = gas.replace({"diffusion": conduction, "time.end": end})
        timing.advance(solver := timing.started(case), end)
        stiffness = solver.step / _WAVE_STEPS
        strength *= (_STIFFNESS - 1) / (stiffness - 1)
    return case, stiffness


def _long_steps(rounds: int) -> tuple[timing.Spread, float]:
    """Their speed-up over plain steps, and at what stiffness."""
    plain, stiffness = _conducting(_CONDUCTING_CELLS)

    def seconds(case: Case) -> float:
        return timing.cpu_seconds(timing.advance, timing.started(case), case.time.end)

    cases = enumerate([plain, plain.replace({"diffusion.steps": None})])
    jobs = {number: partial(seconds, case) for number, case in cases}
    jobs[1]()  # long steps have kernels of their own
    slow, fast = timing.interleave(jobs, rounds).values()
    return timing.ratio(slow, fast), stiffness


def _job(case: Case) -> Callable[[], float]:
    def seconds_per_stage() -> float:
        """Anew each time, or the flows would drift apart."""
        timing.advance(solver := timing.started(case), steps=1)
        before = solver.stages.count
        seconds = timing.cpu_seconds(timing.advance, solver, math.inf, _STEPS)
        return seconds / (solver.stages.count - before)

    return seconds_per_stage


def measure(study: Study, settings: Settings) -> Findings:
    found = {}
    for name, *cases in _pairs(_CELLS):
        study.console.say(f"{name}: measuring")
        own, other = timing.interleave(dict(enumerate(map(_job, cases))), settings.rounds).values()
        found[name] = timing.ratio(own, other)
    rows = [[name, timing.format_spread(ratio)] for name, ratio in found.items()]
    title = "A step on a smooth wave (2D P2 unless stated), over one of the nearest alternative"
    study.console.say("long steps: measuring")
    gain, stiffness = _long_steps(settings.rounds)
    long_steps = Table(
        "That wave with Spitzer's conduction: the speed-up of long steps over plain ones",
        ["plain steps for each of the waves", "speed-up"],
        [[f"{stiffness:.0f}", timing.format_spread(gain, 1)]],
    )
    found["long steps"] = gain | {"stiffness": stiffness}
    return Findings([Table(title, ["feature", "ratio"], rows), long_steps], found)
