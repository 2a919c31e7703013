"""The pinned runs: short and tiny, and between them with every feature, scheme and dimension.

Each distinct scheme costs a compilation, so features are combined, and runs share schemes. A name
is FAMILY/RUN, and a family runs in one process. Only what the manual shows is used.
"""

from dataclasses import dataclass, replace

import numpy as np
from laws import Ageing, Isothermal, Porous, Roadworks, Transport

import pbp


@dataclass(frozen=True)
class Run:
    shipped_case: str
    #: The keys of `Case.replace`.
    changes: dict
    ranks: int = 1
    #: Stop after this step, and restart.
    break_at: int | None = None
    #: Further changes for a second run, which starts from the first one's last state.
    sequel: dict | None = None
    #: Counts in the summary that must not be 0, or the run misses what it is for.
    needs: tuple = ()

    def case(self):
        return pbp.Case.read(self.shipped_case).replace(self.changes)

    def but(self, *changes, **options):
        merged = {key: value for each in (self.changes, *changes) for key, value in each.items()}
        return replace(self, changes=merged, **options)


def run(shipped_case, cells, steps, *changes):
    size = {"mesh.cells": cells, "time.max_steps": steps, "output.snapshots": 2}
    return Run(shipped_case, size).but(*changes)


def keys(section):
    return lambda **values: {f"{section}.{key}": value for key, value in values.items()}


scheme, time, mesh, output = map(keys, ["scheme", "time", "mesh", "output"])
equation, initial, boundary, constants = map(keys, ["equation", "initial", "boundary", "constants"])


def gas(density, velocity, pressure, **others):
    return {"density": density, "velocity": velocity, "pressure": pressure, **others}


def on_unit_box(cells, steps, system, state, sides, *changes):
    """A run that keeps nothing of a shipped case."""
    sections = {
        "equation": system if isinstance(system, dict) else {"system": system},
        "initial": state,
        "boundary": sides if isinstance(sides, dict) else {"default": sides},
        "exact": None,
    }
    box = mesh(lower=[0] * len(cells), upper=[1] * len(cells))
    return run("sod", cells, steps, sections, box, time(end=1), *changes)


PAPER = scheme(preset="paper")
LLF = "local-lax-friedrichs"
RULES = ("bp", "classic", "standard")
INTEGRATORS = ("ssprk3", "ssprk54", "ssprk-dg3", "ssprk-dg4")

SINE = run("advection", [13, 9], 10)
MIXED = {"u": "where(0.1 < x < 0.33, 1, 0) + where(x > 0.5, sin(2*pi*x)^4, 0)"}
DISC = run("rotating_disc", [19, 17], 15, scheme(degree=1))
CARRIED = {"system": "advection", "velocity": [1]}
BALL = {"u": "where(hypot(x - 0.4, y - 0.5, z - 0.5) < 0.3, 1, -0.5)"}
SCALAR = {
    "sine": SINE,
    **{f"step-{rule}": SINE.but(time(step=rule, cfl=0.9)) for rule in RULES},
    "unlimited": SINE.but(scheme(bound_limiter=False)),
    "burgers-weno": run("burgers", [15, 14], 15, scheme(decomposition="zhang-shu")),
    "degree5": on_unit_box([21], 25, CARRIED, MIXED, "periodic", scheme(degree=5)),
    "degree4-tvb": on_unit_box(
        [21], 25, "burgers", MIXED, "outflow", scheme(degree=4, shock_limiter="tvb")
    ),
    "rotation": DISC,
    "compression": DISC.but(equation(velocity=["-x - y", "x - y^3"]), {"exact": None}),
    "3d": on_unit_box([6, 5, 4], 5, "burgers", BALL, "periodic", scheme(flux=LLF)),
}

DRAG = on_unit_box(
    [25],
    25,
    {"system": Isothermal, "sound_speed": 2, "drag": 0.5},
    {"density": "where(x < 0.6, 1, 1e-4)", "velocity": [-3]},
    {"x_upper": "outflow"},
    mesh(geometry="axisymmetric"),
    scheme(degree=1),
    {"gravity.acceleration": [-1]},
)
USER = {
    "kpp": run("kpp", [13, 11], 10, scheme(degree=3)),
    "system": run("shallow_water", [37], 25, scheme(flux="hll")),
    "field": on_unit_box(
        [23],
        25,
        {"system": Roadworks, "limit": "1 - 0.5 * exp(-50 * (x - 0.5)^2)", "bounds": [0, 1]},
        {"cars": "where(x < 0.4, 1, 0)"},
        "periodic",
    ),
    "bottleneck-levels": on_unit_box(
        [23],
        200,
        {"system": Roadworks, "limit": "1 - 0.5 * exp(-1e5 * (x - 0.51)^2)", "bounds": [0, 1]},
        {"cars": 0.3},
        "periodic",
        {"refinement.levels": 4},
    ).but(break_at=70),
    "nonconservative": on_unit_box(
        [19], 20, {"system": Transport, "speed": "2 + sin(2*pi*x)"}, MIXED, "periodic", PAPER
    ),
    "gas": run(
        "sod", [37], 30, equation(system=Ageing), initial(age=0, charge="-1e20 * (x < 0.6)")
    ).but(break_at=11),
    "own-diffusion": on_unit_box([23], 20, {"system": Porous}, MIXED, "periodic").but(break_at=7),
    "own-source": DRAG,
    "own-stiff-source": DRAG.but(equation(drag=1e5)),
}

SOD = run("sod", [37], 30)
LEBLANC = run("leblanc", [45], 40)
VACUUM = run("double_rarefaction", [38], 40, constants(speed=12))
PULSE = {"kind": "inflow", **gas(1, ["3 * exp(-((t - 0.02) / 0.001)^2)"], 1)}
SPHERE = run("sedov_spherical", [27], 30)
EULER_1D = {
    "sod": SOD,
    **{name: SOD.but(time(integrator=name)) for name in INTEGRATORS},
    **{f"step-{rule}": SOD.but(time(step=rule)) for rule in RULES},
    "leblanc": LEBLANC,
    "vacuum": VACUUM,
    "into-vacuum": SOD.but(
        {"exact": None},
        initial(density="where(x < 0.5, 1, 1e-12)", pressure="where(x < 0.5, 1, 1e-14)"),
    ),
    "redone": LEBLANC.but(time(step=1.0), needs=("rejected_steps",)),
    "restart": SOD.but(output(coefficients="last", history_every=4), break_at=7),
    "pulse": on_unit_box([19], 60, "euler", gas(1, [0], 1), {"x_lower": PULSE, "x_upper": "wall"}),
    "array": SOD.but({"exact": None}, initial(density=1 + np.arange(37) % 5 / 4)),
    "function": SOD.but({"exact": None}, initial(density=lambda x: np.where(x < 0.3, 2, 1 + x))),
    "paper": LEBLANC.but(PAPER),
    "paper-redone": VACUUM.but(PAPER, time(step=0.01), needs=("rejected_steps",)),
    "degree1-hll-tvb": VACUUM.but(scheme(degree=1, flux="hll", shock_limiter="tvb")),
    "degree4-hllc": run("shu_osher", [33], 30, scheme(degree=4, flux="hllc")),
    "degree3-subsonic": on_unit_box(
        [21],
        120,
        {"system": "euler", "scalars": ["dye"]},
        gas(1, [0.3], "1 + 3 * exp(-100 * (x - 0.6)^2)", dye="x < 0.4"),
        {
            "x_lower": {"kind": "far-field", **gas(1, [0.3], 1, dye=0.5)},
            "x_upper": {"kind": "pressure", "pressure": "1 + 2 * (t < 0.05)"},
        },
        scheme(degree=3),
    ),
    "vessel": on_unit_box(
        [21],
        40,
        "euler",
        gas(0.1, [0], 0.1),
        {
            "x_lower": {"kind": "reservoir", "density": 1, "pressure": "1 / (1 + 200 * t^2)"},
            "x_upper": {"kind": "pressure", "pressure": 0.1},
        },
    ),
    "sphere": SPHERE,
    "hollow-sphere": SPHERE.but(initial(velocity=[8], pressure=0.1), boundary(x_upper="outflow")),
    "cylinder-paper": SPHERE.but(mesh(geometry="axisymmetric"), PAPER, scheme(degree=3)),
}

JET = run("mach2000", [26, 14], 20)
BEAM = {"kind": "inflow", **gas(5, [600, 0], 0.4127)}
REPORTS = output(
    probes={"nozzle": [0.02, 0.01], "far": [0.9, -0.2]},
    fields={"heat": "pressure / density", "curl": "vorticity", "mach": "mach"},
    integrals={"kinetic": "density * speed^2 / 2", "shear": "ddy(velocity_x)^2 * (1 + t)"},
    times=[2e-5, 5e-5],
)
STRIP = on_unit_box(
    [21, 1],
    15,
    "euler",
    gas("where(x < 0.5, 1, 0.125)", [0, 0], "where(x < 0.5, 1, 0.01)"),
    "wall",
    scheme(degree=1),
)
EULER_2D = {
    "jet": JET,
    "reports": JET.but(REPORTS),
    "restart": JET.but(break_at=6),
    "from-saved": JET.but(sequel=mesh(cells=[33, 17], upper=[0.8, 0.25])),
    "sleeping": JET.but(mesh(cells=[96, 24])),
    "narrow-inlet": JET.but(
        boundary(x_lower=[BEAM | {"where": "abs(y - 0.01) < 0.002"}, {"kind": "wall"}])
    ),
    "moving-inlet": JET.but(
        boundary(x_lower=[BEAM | {"where": "abs(y - 200 * t) < 0.05"}]), time(max_steps=8)
    ),
    "profiled-inlet": JET.but(
        boundary(x_lower=[BEAM | {"density": "5 + 50 * exp(-(y / 0.003)^2)"}])
    ),
    "double-mach": run("double_mach", [28, 9], 12),
    "double-mach-levels": run("double_mach", [28, 9], 40, {"refinement.levels": 2}).but(
        ranks=2, break_at=17
    ),
    "solid-levels": run("forward_step", [30, 10], 20, {"refinement.levels": 2}),
    "noh": run("noh", [11, 11], 15),
    "sedov": run("sedov2d", [11, 10], 20),
    "spot": run(
        "sedov2d", [9, 9], 8, initial(pressure="1e-5 + 1e6 * (hypot(x - 0.3, y - 0.5) < 1e-3)")
    ),
    "vortex": run("vortex", [13, 12], 8),
    "steady-outflow": on_unit_box([9, 8], 10, "euler", gas("1 + y", ["y", 0], 1), "outflow"),
    "paper": JET.but(PAPER),
    "idle-axis": STRIP,
    "degree3": run("quadrants", [11, 10], 10, scheme(degree=3)),
    "duct": run("duct", [21, 10], 30, scheme(degree=1)),
}

WATER_BLAST = run("underwater_blast", [21, 10], 12)
DENSE_GAS = {"system": "euler", "eos": "density * internal_energy^1.1 / (3 - density)"}
REAL_GAS = {
    "water": WATER_BLAST,
    "dense": on_unit_box(
        [19],
        20,
        DENSE_GAS,
        gas("where(x < 0.5, 2, 1e-4)", [0], "where(x < 0.5, 1, 1e-6)"),
        {"x_lower": {"kind": "reservoir", "density": 2, "pressure": 3}, "x_upper": "outflow"},
    ).but(break_at=7),
}

EULER_3D = {
    "jet": run("jet3d", [9, 6, 5], 8, scheme(degree=1)),
    "sedov": run("sedov3d", [5, 5, 5], 8, scheme(degree=1)),
}

AIR = run("atmosphere", [21], 20)
PLATE_INLET = {"kind": "inflow", "where": "y < 0.2", **gas(1, [5, 0], 1, dye=1)}
GRAVITY = {
    "equilibrium": AIR,
    "blast": AIR.but(constants(amplitude=1e4)),
    "levels": AIR.but({"refinement.levels": 2}, mesh(cells=[48]), ranks=2, break_at=7),
    "from-saved": AIR.but(sequel=mesh(cells=[34]) | time(end=2)),
    "constant": run(
        "rayleigh_taylor",
        [6, 17],
        15,
        scheme(degree=1, flux=LLF, shock_limiter="tvb", decomposition="jiang-liu"),
    ),
    "varying": on_unit_box(
        [19],
        25,
        "euler",
        gas("exp(-x^2)", [0], "exp(-x^2) * where(x < 0.8, 1, 1e-4)"),
        "outflow",
        {"gravity.acceleration": ["-2 * x"]},
    ),
    "round-jet-on-plate": on_unit_box(
        [13, 10],
        30,
        {"system": "euler", "scalars": ["dye"]},
        gas("exp(-x)", [0, 0], "exp(-x)", dye=0),
        {"default": "outflow", "x_lower": [PLATE_INLET, {"kind": "wall"}]},
        mesh(geometry="axisymmetric", solid="0.25 < x < 0.27 and y < 0.4"),
        {"gravity.acceleration": [-1, 0]},
        {"gravity.equilibrium": {"density": "exp(-x)", "pressure": "exp(-x)"}},
    ),
}


def cooled(rate, drag):
    terms = {
        "momentum": [f"-0.3 * density - {drag} * momentum_x"],
        "energy": f"-0.3 * momentum_x - {rate} * (pressure - 0.9 * density)",
    }
    return SOD.but({"exact": None, "source": terms})


def reacting(rate):
    terms = {"u": f"where(u > 0.5, {rate} * (1 - u), -{rate} * u)"}
    return on_unit_box([31], 25, CARRIED | {"bounds": [0, 1]}, MIXED, "periodic", {"source": terms})


SPOT = "300 * exp(-((x - 0.43)^2 + (y - 0.52)^2) / 0.01^2 - t) * (2 - u)"
BURNING = "where(pressure > 2 * density, 4 * fuel_density, 0)"
SOURCE = {
    "mild": cooled(0.7, 0.4),
    "partly-stiff": cooled(1e5, 0.4),
    "stiff": cooled(3e2, 1e4),
    "paper-sink": SOD.but(
        {"exact": None, "source.energy": "-20 * sqrt(pressure)"}, PAPER, scheme(degree=1)
    ),
    "tabulated": SOD.but(
        {"exact": None, "source.energy": "1e3 * (density - curve(pressure))"},
        {"tables.curve": {"points": [0.01, 0.3, 0.5, 9], "values": [0.001, 0.2, 0.8, 9]}},
        {"tables.curve.scale": "log"},
    ),
    "front": reacting(3),
    "driven": on_unit_box(
        [11, 9],
        12,
        "euler",
        gas("1 + 0.9 * sin(2*pi*y)", [0, 0], 0.01),
        "periodic",
        {"driving": {"power": 20, "correlation_time": 0.1, "solenoidal": 0.6}},
    ),
    "narrow": on_unit_box(
        [11, 9], 12, "burgers", {"u": 0.5}, "outflow", {"source.u": SPOT}, scheme(degree=1)
    ),
    "narrow-levels": on_unit_box(
        [21, 14],
        12,
        "burgers",
        {"u": 0.5},
        "outflow",
        {"source.u": SPOT, "refinement.levels": 2},
        output(probes={"near": [0.45, 0.52]}, integrals={"slope": "ddx(u)^2 + ddy(u)^2"}),
        scheme(degree=1),
    ).but(ranks=2, sequel=mesh(cells=[16, 11]) | time(end=2)),
    "detonation": on_unit_box(
        [41],
        40,
        {"system": "euler", "scalars": ["fuel"]},
        gas(1, [0], "where(x < 0.2, 20, 1)", fuel="x > 0.2"),
        "wall",
        {"source": {"fuel_density": f"-{BURNING}", "energy": f"10 * {BURNING}"}},
        scheme(degree=1),
    ),
}

HILL_AND_DIKE = "max(0, 0.25 - 9 * (x - 0.7)^2) + 0.3 * (abs(x - 0.31) < 0.004)"
LAKE = on_unit_box(
    [27],
    25,
    {"system": "shallow-water", "bed": HILL_AND_DIKE},
    {"depth": "max(0, 0.2 - bed)", "velocity": [0]},
    "wall",
)
MANNING = "where(depth > 0, -gravity * 0.03^2 * velocity_x * abs(velocity_x) / depth^(1/3), 0)"
WATER = {
    "lake": LAKE.but(sequel=mesh(cells=[40])),
    "flood": LAKE.but(initial(depth="where(x < 0.2, 0.8, 0)"), time(max_steps=80)),
    "bowl": run(
        "thacker", [14, 13], 15, scheme(degree=1), equation(scalars=["dye"]), initial(dye="y > 0")
    ).but({"exact": None}),
    "turning-bowl": run("thacker", [14, 13], 15, {"rotation.rate": 0.7}).but({"exact": None}),
    "river": on_unit_box(
        [19],
        60,
        {"system": "shallow-water", "bed": "-0.05 * x"},
        {"depth": "where(x > 0.7, 1e-3, 0)", "velocity": [0]},
        {"x_lower": {"kind": "far-field", "depth": 0.05, "velocity": [0.4]}, "x_upper": "outflow"},
        {"source": {"depth": "where(depth > 0, -0.02, 0)", "discharge": [MANNING]}},
    ),
    "terrain": run("dam_break", [27, 13], 12, output(fields={"top": "depth + bed"})).but(
        break_at=5
    ),
    "terrain-levels": run("dam_break", [27, 13], 40, {"refinement.levels": 1}).but(
        ranks=2, break_at=15
    ),
    "meadows": run("river", [27, 9], 40, time(end=60)),
    "runoff": on_unit_box(
        [19],
        60,
        {"system": "shallow-water", "bed": "-0.05 * x", "manning": 0.1},
        {"depth": 1e-4, "velocity": [0]},
        {"x_lower": {"kind": "flow-rate", "discharge": "1e-4 * cos(5 * t)"}, "x_upper": "outflow"},
        time(end=20),
    ),
    "eddies": on_unit_box(
        [23],
        20,
        {"system": "shallow-water", "scalars": ["dye"]},
        {"depth": "x < 0.4", "velocity": [0], "dye": "x < 0.2"},
        "wall",
        {"diffusion": {"viscosity": 0.01, "scalars": 0.02}},
    ),
    "round-dam": on_unit_box(
        [23],
        25,
        "shallow-water",
        {"depth": "x < 0.4", "velocity": [0]},
        {"x_upper": "wall"},
        mesh(geometry="axisymmetric"),
        scheme(degree=3, flux="hll"),
    ),
}

BLAST = run("mhd_blast", [13, 12], 12)
MHD = {
    "tube": run("brio_wu", [37], 30),
    "blast": BLAST,
    "blast-levels": BLAST.but({"refinement.levels": 2}, time(max_steps=25), ranks=2, break_at=9),
    "jet": run("mhd_jet", [10, 18], 20, constants(beta=1e-4)),
    "vortex": run("orszag_tang", [11, 10], 10).but(sequel=mesh(cells=[14, 13])),
    "steady-outflow": on_unit_box(
        [9, 8], 6, "mhd", gas(1, [0, 0, 0], 1, magnetic_field=["y", "x", 0]), "outflow"
    ),
    "paper": run("rotor", [13, 12], 10, PAPER, scheme(degree=1)),
    "turning": BLAST.but({"rotation.rate": 30}),
    "hllc-with-features": BLAST.but(
        scheme(degree=1, flux="hllc-hll"),
        equation(scalars=["dye"]),
        initial(dye="x > 0"),
        mesh(solid="y < -0.3"),
        {"gravity.acceleration": [0, -10, 0]},
    ),
    "3d": on_unit_box(
        [5, 4, 4],
        4,
        "mhd",
        gas(1, ["sin(2*pi*z)", 0, 1], "0.01 + (x < 0.4)", magnetic_field=[1, "sin(2*pi*x)", 0.5]),
        "periodic",
        scheme(degree=1, flux=LLF),
    ),
}

STREAMS = {"density": "1 + 99*(x + y < 0.7)", "velocity": ["9*sin(2*pi*y)", "12*cos(2*pi*x)"]}
ISOTHERMAL = {
    "gas": on_unit_box(
        [11, 9], 12, {"system": "isothermal", "sound_speed": 0.5}, STREAMS, "outflow"
    ).but(break_at=5),
    "plasma": on_unit_box(
        [21],
        12,
        {"system": "isothermal-mhd", "sound_speed": 1},
        {"density": "1 + 9*(x < 0.4)", "velocity": [5, 0, 1], "magnetic_field": [3, "9*x", 0]},
        "outflow",
    ),
}

SLIDING = {"kind": "no-slip", "velocity": ["cos(9*t)", 0], "temperature": "1 + x"}
WALLS = {
    "viscous": on_unit_box(
        [11, 9],
        8,
        "euler",
        gas("1 + x*y", [0, 0], 1),
        {"default": "no-slip", "y_upper": SLIDING, "solid": {"kind": "no-slip", "temperature": 2}},
        mesh(solid="x < 0.4 and y < 0.3"),
        {"diffusion": {"viscosity": 0.01, "prandtl": 0.7}},
    ).but(break_at=4),
    "spitzer": on_unit_box(
        [43],
        12,
        "euler",
        gas("where(x < 0.7, 1, 1e-9)", [0], "where(x < 0.3, 1, 1e-9)"),
        "no-slip",
        {"diffusion": {"viscosity": 1e-3, "conductivity": "temperature^2.5"}},
    ).but(ranks=2, break_at=5, needs=("long_steps",)),
    "viscous-levels": run(
        "viscous_tube", [22, 9], 16, constants(reynolds=10), {"refinement.levels": 2}
    ).but(ranks=2, break_at=7, needs=("long_steps",)),
    "resistive": run("current_sheet", [18, 10], 6),
    "tied": on_unit_box(
        [21],
        12,
        "mhd",
        gas(1, ["sin(7*x)", 0.5, 0], 0.1, magnetic_field=[0.3, 1, "x"]),
        {"default": {"kind": "no-slip", "velocity": [0, 0, "t"]}},
    ),
}

RANKS = {
    "rebalance": JET.but(
        mesh(cells=[192, 48]), time(max_steps=60), REPORTS, ranks=2, needs=("rebalances",)
    ),
    "paper": JET.but(PAPER, mesh(ranks=[1, 2]), ranks=2, break_at=6),
    "mhd": MHD["vortex"].but(ranks=2),
    "plate": GRAVITY["round-jet-on-plate"].but(ranks=3),
}

FAMILIES = {
    "scalar": SCALAR,
    "user": USER,
    "euler1d": EULER_1D,
    "euler2d": EULER_2D,
    "euler3d": EULER_3D,
    "real-gas": REAL_GAS,
    "gravity": GRAVITY,
    "source": SOURCE,
    "water": WATER,
    "mhd": MHD,
    "isothermal": ISOTHERMAL,
    "walls": WALLS,
    "ranks": RANKS,
}
RUNS = {
    f"{family}/{name}": each for family, runs in FAMILIES.items() for name, each in runs.items()
}
