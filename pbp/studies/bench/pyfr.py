"""pbp beside a PyFR that the user has installed: per cell and stage, and as time to the same error.

PyFR runs the smooth Euler flow on one thread of its OpenMP back end. The errors come from coarse
meshes, where overheads would swamp both codes. So a time to that error is the run's cells and
stages, times the cost of one as measured on the large mesh.

PyFR's filter keeps positivity only, as our limiter does. Its default also bounds the entropy, which
costs this flow its accuracy, so that is timed but has no part in the comparison of errors.
"""

import configparser
import math
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.mesh.cells import AXIS_NAMES, Mesh
from pbp.method.integrators import SSPRK3
from pbp.method.stability import StabilityLimit
from pbp.method.step_rules import STABLE_SHARE
from pbp.studies import Findings, Table
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Flow, Settings
from pbp.studies.bench.timing import format_spread, ratio, spread
from pbp.studies.runs import Study

_END = 0.5
_COARSE_CELLS = {2: 16, 3: 8}  # PyFR's, per axis
_FASTEST_WAVE = 1 + math.sqrt(1.4 / 0.8)
_STAGES = 3
_WARM_UP_STEPS = 3  # PyFR sets up kernels for each rotation of its registers at first use
# PyFR's tuning guide asks for this: GCC otherwise fills only half of an AVX-512 register.
_FLAGS = "-mprefer-vector-width=512" if platform.machine() == "x86_64" else ""
BACKEND: dict[str, Any] = {"backend": {"precision": "double"}, "backend-openmp": {"cflags": _FLAGS}}

# By dimension: PyFR's name for a box, Gmsh's number for it, and its corners in Gmsh's order.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_BOXES: dict[int, tuple[str, int, Sequence[tuple[int, ...]]]] = {
    1: ("line", 1, [(0,), (1,)]),
    2: ("quad", 3, _SQUARE),
    3: ("hex", 5, [(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}


def check(settings: Settings) -> None:
    if "mhd" in settings.equations:
        raise InputError("--equations: the part `pyfr` compares Euler's equations only")
    require_program(settings.pyfr or "pyfr")
    if any(len(cells) not in _COARSE_CELLS for cells in settings.meshes):
        raise InputError("--meshes: PyFR runs in 2D and 3D only")


def require_program(program: str) -> None:
    if shutil.which(program) is None:
        raise InputError(f"--pyfr: there is no program {program}; name an installed PyFR's")


def measure(study: Study, settings: Settings) -> Findings:
    flows = {}
    with tempfile.TemporaryDirectory(dir=study.folder) as folder:
        peer = PyFR(settings.pyfr or "pyfr", Path(folder))
        for cells in settings.meshes:
            for degree in settings.degrees:
                flow = Flow("euler", cells, degree)
                study.console.say(f"{flow}: measuring")
                found = _costs(flow, peer, settings) | _same_error(flow, peer)
                work = found["pyfr"]["cell_stages"] / found["pbp"]["cell_stages"]
                flows[str(flow)] = found | {
                    "time_ratio": spread(found["cost_ratio"]["samples"], work)
                }
        version = peer.call("--version").split()[-1]
    return Findings(_tables(flows, version), {"pyfr_version": version, "flows": flows})


def _costs(flow: Flow, peer: "PyFR", settings: Settings) -> dict[str, Any]:
    solver = timing.started(flow.case())
    steps = timing.steps_lasting(solver, settings.seconds)
    jobs = {
        "pyfr": lambda: peer.seconds_per_stage(flow, entropy_bound=False),
        "pbp": lambda: timing.seconds_per_stage(solver, steps),
        "pyfr_with_entropy": lambda: peer.seconds_per_stage(flow, entropy_bound=True),
    }
    samples, per_cell = timing.interleave(jobs, settings.rounds), 1e9 / math.prod(flow.cells)
    return {
        "modes": solver.scheme.modes,
        "pyfr_points": (flow.degree + 1) ** len(flow.cells),
        "ns_per_cell_stage": {name: spread(samples[name], per_cell) for name in jobs},
        "cost_ratio": ratio(samples["pyfr"], samples["pbp"]),
        "cost_ratio_with_entropy": ratio(samples["pyfr_with_entropy"], samples["pbp"]),
    }


def _same_error(flow: Flow, peer: "PyFR") -> dict[str, Any]:
    """Each code at its longest safe step; pbp on finer meshes until it is as accurate."""
    dim = len(flow.cells)
    flow = flow._replace(cells=(_COARSE_CELLS[dim],) * dim)
    steps = math.ceil(_END / _stable_step(flow))
    target = peer.density_error(flow, steps)
    theirs = _run_record(flow, steps * _STAGES, target)
    while True:
        solver = timing.started(flow.case())
        timing.advance(solver, _END)
        error = solver.errors()["density"]["l2"]
        if not error > target:
            return {"pyfr": theirs, "pbp": _run_record(flow, solver.statistics()["stages"], error)}
        # Counting on two orders more than the true one approaches the mesh from below.
        count = math.ceil(flow.cells[0] * (error / target) ** (1 / (flow.degree + 3)))
        flow = flow._replace(cells=(count,) * dim)


def _stable_step(flow: Flow) -> float:
    """PyFR's cells are tensor products, so the 1D limit applies to the sum of the rates."""
    rate = _FASTEST_WAVE * sum(flow.cells) / 2
    return STABLE_SHARE * StabilityLimit(flow.degree, 1, SSPRK3).at([rate])


def _run_record(flow: Flow, stages: int, error: float) -> dict[str, Any]:
    return {"cells": flow.cells, "cell_stages": stages * math.prod(flow.cells), "error": error}


def _tables(flows: Mapping[str, Any], version: str) -> list[Table]:
    costs, errors = [], []
    for name, flow in flows.items():
        ns = flow["ns_per_cell_stage"]
        row = [name, f"{flow['modes']} / {flow['pyfr_points']}", f"{ns['pbp']['median']:,.1f}"]
        for variant in ("", "_with_entropy"):
            row.append(f"{ns[f'pyfr{variant}']['median']:,.0f}")
            row.append(format_spread(flow[f"cost_ratio{variant}"], 1))
        costs.append(row)
        row = [name]
        for code in ("pyfr", "pbp"):
            seconds = 1e-9 * ns[code]["median"] * flow[code]["cell_stages"]
            row += [format_shape(flow[code]["cells"]), f"{flow[code]['error']:.2e}"]
            row.append(f"{seconds:.3g}")
        errors.append([*row, format_spread(flow["time_ratio"], 1)])
    columns = [f"{code} {x}" for code in ("PyFR", "pbp") for x in ("mesh", "error", "seconds")]
    return [
        Table(
            f"Nanoseconds per cell and stage beside PyFR {version}: its filter keeping positivity "
            "only, and bounding the entropy too",
            ["flow", "modes / PyFR's points", "pbp", "PyFR", "ratio", "with entropy", "ratio"],
            costs,
        ),
        Table(
            f"The same L2 error of the density at t = {_END:g}, at those costs per cell and stage",
            ["flow", *columns, "ratio"],
            errors,
        ),
    ]


class PyFR:
    """It works in `folder`, where it imports each mesh once."""

    def __init__(self, program: str, folder: Path) -> None:
        self._program = os.path.abspath(shutil.which(program) or program)
        self._folder = folder

    def call(self, *arguments: str, within: Path | None = None) -> str:
        done = timing.run_program([self._program, *arguments], within or self._folder)
        if done.returncode != 0:
            raise timing.failure_of(done)
        return done.stdout

    def seconds_per_stage(self, flow: Flow, entropy_bound: bool) -> float:
        """Wall time, without set-up, compilation, output and the first steps."""
        sections = _sections(flow, 2 * _WARM_UP_STEPS, _stable_step(flow), entropy_bound)
        with self.run(flow.case().mesh.build(), sections) as folder:
            _at_start, warm, *_, last = map(_read_stamp, sorted(folder.glob("stamp-*.pyfrs")))
        steps, seconds = np.subtract(last, warm)
        return float(seconds / (_STAGES * steps))

    def density_error(self, flow: Flow, steps: int) -> float:
        """Its root mean square at the end."""
        dim = len(flow.cells)
        sections = _sections(flow, steps, _END / steps, entropy_bound=False)
        sections["soln-plugin-integrate"] = {
            "nsteps": steps,
            "file": "error.csv",
            f"quad-pts-{_BOXES[dim][0]}": "gauss-legendre",
            "quad-deg": 2 * flow.degree + 5,
            "int-squared": f"pow(rho - {_density(dim, 't')}, 2)",
        }
        with self.run(flow.case().mesh.build(), sections) as folder:
            _, at_end = np.loadtxt(folder / "error.csv", delimiter=",", skiprows=1, usecols=1)
        return math.sqrt(at_end / 2**dim)

    @contextmanager
    def run(
        self, box: Mesh, sections: Mapping[str, Any], is_periodic: bool = True
    ) -> Iterator[Path]:
        """Gives the folder with the run's output."""
        mesh = f"box-{'x'.join(map(str, box.cells))}"
        if not (self._folder / f"{mesh}.pyfrm").exists():
            write_mesh(box, self._folder / f"{mesh}.msh", is_periodic)
            self.call("import", f"{mesh}.msh", f"{mesh}.pyfrm")
        case = configparser.ConfigParser()
        case.optionxform = str  # type: ignore[method-assign,assignment]  # `Pr` keeps its case
        case.read_dict(sections)
        with tempfile.TemporaryDirectory(dir=self._folder) as name:
            with Path(name, "case.ini").open("w") as file:
                case.write(file)
            self.call(
                "run", "--backend", "openmp", f"../{mesh}.pyfrm", "case.ini", within=Path(name)
            )
            yield Path(name)


def _sections(flow: Flow, steps: int, step_size: float, entropy_bound: bool) -> dict[str, Any]:
    """PyFR's case. It stamps each file that it writes with its clocks and its step count."""
    dim = len(flow.cells)
    points = "gauss-legendre-lobatto"  # with these the filter is at its cheapest
    return BACKEND | {
        "constants": {"gamma": 1.4},
        "soln-ics": {"rho": _density(dim, "0"), "p": 1, **dict.fromkeys("uvw"[:dim], 1)},
        "solver": {"system": "euler", "order": flow.degree, "shock-capturing": "entropy-filter"},
        "solver-entropy-filter": {} if entropy_bound else {"e-tol": 1e30},
        "solver-interfaces": {"riemann-solver": "rusanov"},
        f"solver-interfaces-{_BOXES[dim - 1][0]}": {"flux-pts": points},
        f"solver-elements-{_BOXES[dim][0]}": {"soln-pts": points},
        "solver-time-integrator": {
            "formulation": "std",
            "scheme": "tvd-rk3",
            "controller": "none",
            "tend": steps * step_size,
            "dt": step_size * (1 + 1e-9),  # or round-off leaves a sliver of an extra step
        },
        "soln-plugin-writer": {
            "dt-out": max(_WARM_UP_STEPS, steps // 5) * step_size,
            "basedir": ".",
            "basename": "stamp-{n:03d}",
            "async-timeout": 0,
        },
    }


def _density(dim: int, time: str) -> str:
    return f"(1 + 0.2*sin(pi*({' + '.join(AXIS_NAMES[:dim])} - {dim}*{time})))"


def _read_stamp(path: Path) -> tuple[int, float]:
    """The steps taken and the seconds spent outside plugins when a file was written."""
    stats = configparser.ConfigParser()
    with h5py.File(path, locking=False) as file:
        stats.read_string(file["stats"][()].decode())
    clocks = stats["solver-time-integrator"]
    plugins = sum(float(clocks[key]) for key in clocks if key.startswith("plugin-wall-time"))
    return int(clocks["nsteps"]), float(clocks["wall-time"]) - plugins


def write_mesh(mesh: Mesh, path: Path, is_periodic: bool = True) -> None:
    """A Gmsh 2.2 file. PyFR pairs opposite sides by their physical names, or all are `wall`."""
    corners = [mesh.coordinate(axis, np.arange(n + 1), -1.0) for axis, n in enumerate(mesh.cells)]
    positions = np.stack(np.meshgrid(*corners, *[[0.0]] * (3 - mesh.dim), indexing="ij"), axis=-1)
    nodes = 1 + np.arange(positions.size // 3).reshape([n + 1 for n in mesh.cells])
    sides = {
        f"periodic_{axis}_{name}": _box_corners(np.moveaxis(nodes, axis, 0)[end])
        for axis in range(mesh.dim)
        for name, end in (("l", 0), ("r", -1))
    }
    walls = {"wall": np.concatenate(list(sides.values()))}
    parts = {"fluid": _box_corners(nodes)} | (sides if is_periodic else walls)
    dims = [mesh.dim, *[mesh.dim - 1] * (len(parts) - 1)]

    with path.open("w") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(parts)}\n")
        for tag, (name, dim) in enumerate(zip(parts, dims, strict=True), start=1):
            file.write(f'{dim} {tag} "{name}"\n')
        file.write(f"$EndPhysicalNames\n$Nodes\n{nodes.size}\n")
        np.savetxt(file, np.column_stack([nodes.ravel(), positions.reshape(-1, 3)]), "%.17g")
        file.write(f"$EndNodes\n$Elements\n{sum(map(len, parts.values()))}\n")
        first = 1
        for tag, (dim, rows) in enumerate(zip(dims, parts.values(), strict=True), start=1):
            layout = f"%d {_BOXES[dim][1]} 2 {tag} {tag}" + " %d" * rows.shape[1]
            np.savetxt(file, np.column_stack([first + np.arange(len(rows)), rows]), layout)
            first += len(rows)
        file.write("$EndElements\n")


def _box_corners(nodes: NDArray) -> NDArray:
    """The node numbers [box, corner] of all boxes in a grid of nodes."""
    ends = (slice(None, -1), slice(1, None))
    corners = [tuple(ends[end] for end in corner) for corner in _BOXES[nodes.ndim][2]]
    return np.column_stack([nodes[corner].ravel() for corner in corners])
