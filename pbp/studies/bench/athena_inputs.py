"""The shipped shock problems as input for the stock problem generators of Athena++, by mesh."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.mesh.cells import SIDES
from pbp.studies.references import SMOOTH

Blocks = dict[str, dict[str, Any]]

COURANT = {1: 0.8, 2: 0.4, 3: 0.3}  # by dimension
_BOUNDARIES = {"outflow": "outflow", "wall": "reflecting", "inflow": "user", "periodic": "periodic"}
# The cases have these only within formulas.
_DIAPHRAGMS = {"shu_osher": -4.0, "leblanc": 3.0, "brio_wu": 0.0}
_NOZZLE_RADIUS = 0.05
#: Down to the least error tried, 4e-4, neither PLM, PPM nor the scheme of fourth order is faster.
_FOR_SMOOTH_FLOW = {"integrator": "rk3", "xorder": "wenomz", "cfl_number": 1, "correct_ic": "true"}


class Refinement(NamedTuple):
    """Adaptive refinement, whose finest level has the cells of the case."""

    levels: int  # with the coarsest
    block: tuple[int, ...]  # its cells
    threshold: float  # of the generator's criterion


#: By their cells along x. Initial jumps, the nozzle's edges and the wall's start lie on faces.
ATHENA_MESHES = {
    "shu_osher": (200, 400, 600, 800, 1200, 1600, 2400, 3200),
    "leblanc": (54, 108, 225, 450, 900, 1800, 3600, 7200, 14400),
    "sedov2d": (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384),
    "sedov3d": (12, 16, 24, 32, 48, 64, 96),
    "mach2000": (20, 30, 40, 60, 80, 120, 160, 240, 320, 480),
    "double_mach": (96, 192, 288, 384, 576, 768, 960),
    "alfven_wave": (32, 64, 96, 128, 192, 256, 384, 512, 768),
    "orszag_tang": (48, 64, 96, 128, 192, 256, 384, 512),
    "brio_wu": (100, 200, 400, 800, 1600, 3200),
    "kelvin_helmholtz": (32, 48, 64, 96, 128, 192, 256),
}
#: By the finest level. The other problems' stock generators have no criterion.
#: A blast gains most by longer steps once its hot centre is coarse again, which takes small blocks.
#: The jet gains by skipping gas at rest, and long rows of cells keep its blocks cheap.
#: The reflection is as accurate at ten times the stock threshold, and loses beyond that.
REFINED_MESHES = {
    "sedov2d": {
        count: Refinement(levels, (8, 8), 5.0)
        for levels, counts in enumerate([(32, 48), (64, 96), (128, 192), (256, 384)], start=2)
        for count in counts
    },
    "sedov3d": {
        24: Refinement(2, (6, 6, 6), 5.0),
        32: Refinement(2, (8, 8, 8), 5.0),
        48: Refinement(3, (6, 6, 6), 5.0),
        64: Refinement(3, (8, 8, 8), 5.0),
        96: Refinement(4, (6, 6, 6), 5.0),
    },
    "mach2000": {
        80: Refinement(2, (10, 10), 1.0),
        120: Refinement(2, (10, 10), 1.0),
        160: Refinement(3, (20, 10), 1.0),
        240: Refinement(3, (30, 10), 1.0),
        320: Refinement(3, (20, 10), 1.0),
        480: Refinement(3, (30, 20), 1.0),
    },
    "double_mach": {
        **{count: Refinement(2, (24, 12), 0.1) for count in (96, 192, 288)},
        384: Refinement(3, (24, 12), 0.1),
        576: Refinement(3, (24, 12), 0.1),
        768: Refinement(4, (24, 12), 0.1),
        960: Refinement(4, (20, 10), 0.1),
    },
}


def generator(case: Case) -> str:
    return _PROBLEMS[case.name][0]


def method(name: str) -> str:
    return "RK3, WENO-MZ" if name in SMOOTH else "VL2, PLM"


def blocks(case: Case, refinement: Refinement | None = None) -> Blocks:
    """Without output. Without refinement, on one mesh block."""
    content = _blocks(case, _PROBLEMS[case.name][1](case))
    if case.name in SMOOTH:
        content["time"] |= _FOR_SMOOTH_FLOW
    if case.name == "double_mach":
        content["mesh"]["ix2_bc"] = "user"  # the generator knows where the wall begins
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


def tube_blocks(case: Case, diaphragm: float, most_steps: int) -> Blocks:
    content = _blocks(case, _tube(case, diaphragm))
    content["time"]["nlim"] = most_steps
    return content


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


def _named(names: str, state: Sequence[Any], suffix: str = "") -> dict[str, float]:
    """A primitive state, whose velocity Athena++ wants with three components."""
    *leading, last = map(float, state)
    values = [*leading, *[0.0] * (4 - len(leading)), last]
    return {name + suffix: value for name, value in zip(names.split(), values, strict=False)}


def _tube(case: Case, diaphragm: float | None = None) -> dict[str, Any]:
    tube = {"shock_dir": 1, "xshock": _DIAPHRAGMS[case.name] if diaphragm is None else diaphragm}
    for side, place in [("l", case.mesh.lower), ("r", case.mesh.upper)]:
        tube |= _named("d u v w p bx by bz", case.initial(place), side)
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
        **_named("d vx vy vz p", inflow([0.0, 0.0]), "jet"),
        "rjet": _NOZZLE_RADIUS,
    }


def _shear_layers(case: Case) -> dict[str, Any]:
    """Lecoanet's. Athena++ multiplies each coefficient by the density, as the case does."""
    coefficients = dict.fromkeys(["nu_iso", "kappa_iso", "nu_scalar_iso"], 2e-4)
    return {"iprob": 4, "amp": 0.01, "vflow": 1.0, "drho_rho0": 1.0, **coefficients}


_PROBLEMS: dict[str, tuple[str, Callable[[Case], dict[str, Any]]]] = {
    "shu_osher": ("shock_tube", _tube),  # the stock `shu_osher` has another wavelength and phase
    "leblanc": ("shock_tube", _tube),
    "sedov2d": ("blast", _blast),
    "sedov3d": ("blast", _blast),
    "mach2000": ("jet", _jet),
    "double_mach": ("dmr", lambda case: {}),  # the generator has the case's own numbers
    "alfven_wave": ("cpaw", _alfven_wave),
    "orszag_tang": ("orszag_tang", lambda case: {}),  # and so has this one
    "brio_wu": ("shock_tube", _tube),
    "kelvin_helmholtz": ("kh", _shear_layers),
    "tube": ("shock_tube", _tube),  # a random one
}
