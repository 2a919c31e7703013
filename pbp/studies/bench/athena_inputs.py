"""The shipped shock problems as input for the stock problem generators of Athena++."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.mesh.cells import SIDES
from pbp.studies.references.tubes import MOST_STEPS, Tube

Blocks = dict[str, dict[str, Any]]

COURANT = {1: 0.8, 2: 0.4, 3: 0.3}  # by dimension
_BOUNDARIES = {"outflow": "outflow", "wall": "reflecting", "inflow": "user", "periodic": "periodic"}
# The cases have these only within formulas.
_DIAPHRAGMS = {"shu_osher": -4.0, "leblanc": 3.0, "brio_wu": 0.0}
_NOZZLE_RADIUS = 0.05


class Refinement(NamedTuple):
    """Adaptive refinement, whose finest level has the cells of the case."""

    levels: int  # with the coarsest
    block: tuple[int, ...]  # its cells
    threshold: float  # of the generator's criterion


def generator(case: Case) -> str:
    return _PROBLEMS[case.name][0]


def is_magnetic(case: Case) -> bool:
    return case.equation.system == "mhd"


def blocks(case: Case, refinement: Refinement | None = None) -> Blocks:
    """VL2 and PLM, without output. Without refinement, on one mesh block."""
    content = _blocks(case, _PROBLEMS[case.name][1](case))
    if refinement is None:
        return content
    halvings = refinement.levels - 1
    content["mesh"] |= {f"nx{d}": n >> halvings for d, n in enumerate(case.mesh.cells, 1)}
    content["mesh"] |= {"refinement": "adaptive", "numlevel": refinement.levels}
    content["meshblock"] = {f"nx{d}": n for d, n in enumerate(refinement.block, 1)}
    content["problem"]["thr"] = refinement.threshold
    if spans := _refined_at_start(case):
        content["refinement1"] = {"level": halvings}
        for d, (lower, upper) in enumerate(spans, 1):
            content["refinement1"] |= {f"x{d}min": lower, f"x{d}max": upper}
    return content


def _refined_at_start(case: Case) -> list[tuple[float, float]]:
    """On the coarsest level, no criterion could see the blast's hot cell or the jet to come."""
    mesh = case.mesh.build()
    corner = [(x, x + width / 2) for x, width in zip(mesh.lower, mesh.spacing, strict=True)]
    nozzle = [corner[0], (-_NOZZLE_RADIUS, _NOZZLE_RADIUS)]
    return {"blast": corner, "jet": nozzle}.get(generator(case), [])


def tube_blocks(tube: Tube) -> Blocks:
    """On one mesh block, with the primitive variables as output."""
    case = tube.case()
    content = _blocks(case, _two_states(case, tube.diaphragm))
    content["time"]["nlim"] = MOST_STEPS
    return content | {"output1": {"file_type": "vtk", "variable": "prim", "dt": tube.end}}


def _blocks(case: Case, problem: dict[str, Any]) -> Blocks:
    return {
        "job": {"problem_id": "run"},
        "time": {
            "integrator": "vl2",
            "xorder": 2,
            "cfl_number": COURANT[len(case.mesh.cells)],
            "tlim": case.time.end,
            "nlim": -1,
            "ncycle_out": 0,
        },
        "mesh": _mesh(case),
        "hydro": {"gamma": case.equation.parameters["gamma"]},
        "problem": problem,
    }


def inflow_courant(case: Case) -> float:
    """The number that suits the jet's first step, which Athena++ picks from the gas at rest."""
    gamma, jet = case.equation.parameters["gamma"], _jet(case)
    ambient_sound = math.sqrt(gamma * jet["p"] / jet["d"])
    return COURANT[2] * ambient_sound / (jet["vxjet"] + ambient_sound)


def tube_densities(case: Case) -> tuple[NDArray, NDArray]:
    """At the cells' centres: as `shock_tube` sets them, and as the case has them."""
    (x,), tube = case.mesh.build().centers(), _tube(case)
    return np.where(x < tube["xshock"], tube["dl"], tube["dr"]), np.asarray(case.initial([x])[0])


def text(content: Blocks) -> str:
    lines = []
    for name, block in content.items():
        lines += [f"<{name}>", *(f"{key} = {value}" for key, value in block.items())]
    return "\n".join(lines) + "\n"


def _mesh(case: Case) -> dict[str, Any]:
    mesh = case.mesh.build()
    block: dict[str, Any] = {}
    for axis in range(3):
        name = f"x{axis + 1}"
        if axis >= mesh.dim:
            block |= {f"n{name}": 1, f"{name}min": -0.5, f"{name}max": 0.5}
            continue
        block[f"n{name}"] = mesh.cells[axis]
        block[f"{name}min"] = mesh.lower[axis]
        block[f"{name}max"] = mesh.upper[axis]
        for end, side in zip("io", SIDES[2 * axis :], strict=False):
            block[f"{end}{name}_bc"] = _BOUNDARIES[case.boundary.sides[side][0].kind]
    return block


def _named(names: str, state: Sequence[Any]) -> dict[str, float]:
    """Athena++ wants three components of the velocity."""
    density, *velocity, pressure = map(float, state)
    values = [density, *velocity, *[0.0] * (3 - len(velocity)), pressure]
    return dict(zip(names.split(), values, strict=True))


def _tube(case: Case) -> dict[str, Any]:
    return _two_states(case, _DIAPHRAGMS[case.name])


def _two_states(case: Case, diaphragm: float) -> dict[str, Any]:
    left = _named("dl ul vl wl pl", case.initial(case.mesh.lower))
    right = _named("dr ur vr wr pr", case.initial(case.mesh.upper))
    return {"shock_dir": 1, "xshock": diaphragm, **left, **right}


def _magnetic_tube(case: Case) -> dict[str, Any]:
    tube: dict[str, Any] = {"shock_dir": 1, "xshock": _DIAPHRAGMS[case.name]}
    for side, place in [("l", case.mesh.lower), ("r", case.mesh.upper)]:
        names = [f"{name}{side}" for name in ("d", "u", "v", "w", "p", "bx", "by", "bz")]
        tube |= zip(names, map(float, case.initial(place)), strict=True)
    return tube


def _alfven_wave(case: Case) -> dict[str, Any]:
    """The case's wave, mirrored in z. The generator takes its angle and length from the box."""
    *_, pressure, field_x, field_y, field_z = map(float, case.initial(case.mesh.lower))
    return {
        "b_par": math.hypot(field_x, field_y),  # at this corner the wave's own field is along z
        "b_perp": field_z,
        "pres": pressure,
        "v_par": 0.0,
        "ang_2": 0.0,
        "dir": 2,  # against the field
    }


def _blast(case: Case) -> dict[str, Any]:
    """The hot sphere holds the centre of the corner cell and no other."""
    mesh = case.mesh.build()
    corner = [float(x[0]) for x in mesh.centers()]
    density, *_, pressure = map(float, case.initial(mesh.upper))
    return {
        **{f"x{axis + 1}_0": x for axis, x in enumerate(corner)},
        "radius": min(mesh.spacing) / 2,
        "damb": density,
        "pamb": pressure,
        "prat": float(case.initial(corner)[-1]) / pressure,
    }


def _jet(case: Case) -> dict[str, Any]:
    inflow = case.boundary.sides["x_lower"][0].state
    assert inflow is not None
    return {
        **_named("d vx vy vz p", case.initial(case.mesh.upper)),
        **_named("djet vxjet vyjet vzjet pjet", inflow([0.0, 0.0])),
        "rjet": _NOZZLE_RADIUS,
    }


_PROBLEMS: dict[str, tuple[str, Callable[[Case], dict[str, Any]]]] = {
    "shu_osher": ("shock_tube", _tube),  # the stock `shu_osher` has another wavelength and phase
    "leblanc": ("shock_tube", _tube),
    "sedov2d": ("blast", _blast),
    "sedov3d": ("blast", _blast),
    "mach2000": ("jet", _jet),
    "alfven_wave": ("cpaw", _alfven_wave),
    "orszag_tang": ("orszag_tang", lambda case: {}),  # the generator has the case's own numbers
    "brio_wu": ("shock_tube", _magnetic_tube),
}
