"""`python -m pbp.studies.turbulence FOLDER`: a run of the shipped turbulence, beside Athena++'s.

Both are averaged onto the shipped case's cells: in a part of a cell, the density may come so near
to zero that the velocity means nothing. `references/turbulence.json` has Athena++'s results.
"""

import json
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pbp import shipped
from pbp.case import Case
from pbp.errors import InputError
from pbp.io.distributions import distribution, spectrum
from pbp.io.state import State, states
from pbp.mesh.cells import Mesh
from pbp.plotting.canvas import new_figure, save_picture
from pbp.studies import Table, references

MESH = Mesh((0.0,) * 3, (1.0,) * 3, (32,) * 3)
STEADY_FROM = 0.1  # two turnovers
_EDGES = np.linspace(-10, 5, 61).tolist()  # of ln ρ
_CONSERVED = ("density", "momentum_x", "momentum_y", "momentum_z")
_FORCING = 1 / 3  # b, for a solenoidal force (Federrath, Klessen and Schmidt 2008)
_NUMBERS = {"mach": "Mach number", "mean": "mean of ln ρ", "deviation": "its deviation σ"}


def statistics(fields: Iterable[tuple[NDArray, NDArray]]) -> dict[str, Any]:
    """Means over the volume, and over pairs of a density and a velocity on `MESH`."""
    found = []
    for density, velocity in fields:
        logarithm = np.log(density)
        centres, shares = distribution(MESH, logarithm, _EDGES, log=False)
        energies = spectrum(MESH, velocity)[1]
        moments = 2 * energies.sum(), logarithm.mean(), np.square(logarithm).mean()
        found.append((shares, energies[1 : MESH.cells[0] // 2 + 1], moments))
    shares, energies, (speed, mean, square) = (
        np.mean(each, 0) for each in zip(*found, strict=True)
    )
    return {
        "mach": math.sqrt(speed),
        "mean": mean,
        "deviation": math.sqrt(square - mean**2),
        "ln_density": centres.tolist(),
        "distribution": shares.tolist(),
        "spectrum": energies.tolist(),
    }


def _on_common_mesh(state: State) -> tuple[NDArray, NDArray]:
    averages = np.stack([state.average(name) for name in _CONSERVED])
    density, *momentum = references.averages_on(MESH, {(0, 0, 0): averages})
    return density, np.stack(momentum, axis=-1) / density[..., None]


def _physics(case: Case) -> list[Any]:
    tables = case.replace({"driving.seed": 0} if "driving" in case.settings else {}).to_dict()
    return [case.mesh.lower, case.mesh.upper, tables["equation"], tables.get("driving")]


def athenas() -> dict[str, Any]:
    return json.loads(Path(references.__file__).with_name("turbulence.json").read_text("utf-8"))


def compare(folder: str | Path) -> dict[str, dict[str, Any]]:
    """The `statistics` by code."""
    steady = [state for state in states(folder) if state.time >= STEADY_FROM]
    if not steady:
        raise InputError(f"{folder} ends before t = {STEADY_FROM}, when the flow becomes steady")
    ran = Case.from_toml(steady[-1].case_toml, run_code=False)
    if _physics(ran) != _physics(Case.read(shipped.cases()["turbulence"])):
        raise InputError("Athena++'s results hold only for the shipped turbulence, with any seed")
    if np.mod(ran.mesh.cells, MESH.cells).any():
        raise InputError(f"mesh.cells: the comparison needs multiples of {MESH.cells[0]}")
    return {"pbp": statistics(map(_on_common_mesh, steady)), "Athena++": athenas()}


def figure(found: dict[str, dict[str, Any]]) -> Figure:
    drawing = new_figure(8, 3.2, "Isothermal turbulence at Mach 10")
    left, right = drawing.subplots(1, 2)
    for name, each in found.items():
        left.plot(each["ln_density"], np.ma.masked_equal(each["distribution"], 0), label=name)
        right.plot(np.arange(len(each["spectrum"])) + 1, each["spectrum"], label=name)
    ours = found["pbp"]
    s, variance = np.array(ours["ln_density"]), math.log(1 + (_FORCING * ours["mach"]) ** 2)
    normal = np.exp(-((s + variance / 2) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    left.plot(s, normal, "k:", label="σ² = ln(1 + M²/9)")
    left.set(xlabel="ln ρ", ylabel="probability density", yscale="log", ylim=(1e-5, 1))
    k = np.array([3, len(ours["spectrum"])])
    right.plot(k, ours["spectrum"][2] * (k / 3) ** -2.0, "k:", label="k⁻²")
    right.set(xlabel="wavenumber k", ylabel="spectrum of the velocity", xscale="log", yscale="log")
    left.legend(loc="lower center")
    right.legend()
    return drawing


def main(arguments: list[str]) -> str | None:
    """Returns what went wrong."""
    if len(arguments) != 1:
        return "give the output folder of `pbp turbulence`"
    try:
        found = compare(folder := Path(arguments[0]))
    except InputError as error:
        return str(error)
    rows = [[name, *(f"{each[key]:.2f}" for key in _NUMBERS)] for name, each in found.items()]
    print(Table(f"From t = {STEADY_FROM} on", ["", *_NUMBERS.values()], rows).markdown())
    save_picture(figure(found), picture := folder / "statistics.png")
    print(f"\n{picture}")
    return None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
