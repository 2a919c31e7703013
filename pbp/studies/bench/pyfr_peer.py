"""Time a PyFR that the user has installed on the benchmark's smooth Euler problem.

ρ = 1 + 0.2 sin(π Σ_d (x_d − t)), v = (1, ..., 1), p = 1 and γ = 1.4 on the periodic [−1, 1]^d.
PyFR runs its OpenMP back end on one thread, in double precision, with the Rusanov flux and SSPRK3.

    peer = PyFRPeer("pyfr", scratch_folder, cells=(480, 240))
    peer.measure(order=2, steps=10, step_size=1e-4).seconds_per_cell_stage
"""

import configparser
import math
import os
import platform
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError, RunError
from pbp.mesh.cells import AXIS_NAMES, Mesh

STAGES = 3
WARM_UP_STEPS = 3  # PyFR sets up kernels for each rotation of its registers at first use

# By dimension: PyFR's name for a box, Gmsh's number for it, and its corners in Gmsh's order.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_BOXES: dict[int, tuple[str, int, Sequence[tuple[int, ...]]]] = {
    1: ("line", 1, [(0,), (1,)]),
    2: ("quad", 3, _SQUARE),
    3: ("hex", 5, [(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}


@dataclass(frozen=True)
class Measurement:
    seconds_per_cell_stage: float  # wall time, without set-up, compilation and output
    density_error: float | None  # root mean square at the end, if asked for


class PyFRPeer:
    """A mesh imported once into `folder`, on which `measure` can be called again and again."""

    def __init__(self, executable: str | Path, folder: Path, cells: Sequence[int]) -> None:
        dim = len(cells)
        if dim not in (2, 3):
            raise InputError(f"PyFR runs in 2D and 3D only, not in {dim}D")
        # It runs in other folders, so a relative path must not stay relative.
        self._executable = (
            os.path.abspath(executable) if os.path.dirname(executable) else executable
        )
        self._mesh = Mesh((-1.0,) * dim, (1.0,) * dim, tuple(cells))
        self._folder = Path(tempfile.mkdtemp(prefix="pyfr-", dir=folder)).absolute()
        write_periodic_mesh(self._mesh, self._folder / "box.msh")
        self._call(self._folder, "import", "box.msh", "box.pyfrm")

    def version(self) -> str:
        return self._call(self._folder, "--version").split()[-1]

    def measure(
        self,
        order: int,
        steps: int,
        step_size: float,
        *,
        with_error: bool = False,
        entropy_bound: bool = True,
    ) -> Measurement:
        """Run from t = 0 to steps × step_size. The first fifth of the steps or so is not timed.

        PyFR's entropy filter keeps density and pressure positive. By default it bounds the entropy
        too, which costs this flow its order of accuracy: compare errors with `entropy_bound=False`.
        """
        if steps < 2 * WARM_UP_STEPS:
            raise InputError(f"timing PyFR takes at least {2 * WARM_UP_STEPS} steps, not {steps}")
        dim = self._mesh.dim
        settings = configparser.ConfigParser()
        settings.read_dict(_problem(dim))
        settings.read_dict(_scheme(dim, order, entropy_bound))
        settings.read_dict(_timed_loop(steps, step_size))
        if with_error:
            settings.read_dict(_error_integral(dim, order, steps))
        with tempfile.TemporaryDirectory(dir=self._folder) as name:
            folder = Path(name)
            with (folder / "case.ini").open("w") as file:
                settings.write(file)
            self._call(folder, "run", "--backend", "openmp", "../box.pyfrm", "case.ini")
            seconds = _seconds_per_step(folder) / (STAGES * self._mesh.cell_count)
            return Measurement(seconds, _final_error(folder, dim) if with_error else None)

    def _call(self, folder: Path, *arguments: str) -> str:
        try:
            done = subprocess.run(
                [self._executable, *arguments],
                cwd=folder,
                env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
            )
        except OSError as error:
            raise InputError(f"cannot start PyFR as {self._executable}: {error.strerror}") from None
        if done.returncode != 0:
            last_lines = "\n".join(done.stderr.splitlines()[-5:])
            raise RunError(
                f"pyfr {arguments[0]} ended with status {done.returncode}:\n{last_lines}"
            )
        return done.stdout


def write_periodic_mesh(mesh: Mesh, path: Path) -> None:
    """A Gmsh 2.2 file, with the physical names by which PyFR pairs opposite sides."""
    corners = [mesh.coordinate(axis, np.arange(n + 1), -1.0) for axis, n in enumerate(mesh.cells)]
    positions = np.stack(np.meshgrid(*corners, *[[0.0]] * (3 - mesh.dim), indexing="ij"), axis=-1)
    nodes = 1 + np.arange(positions.size // 3).reshape([n + 1 for n in mesh.cells])
    parts: dict[str, Any] = {"fluid": nodes}
    for axis in range(mesh.dim):
        parts[f"periodic_{axis}_l"] = nodes.take(0, axis)
        parts[f"periodic_{axis}_r"] = nodes.take(-1, axis)
    boxes = [_box_corners(part) for part in parts.values()]

    with path.open("w") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(parts)}\n")
        for tag, (name, part) in enumerate(parts.items(), start=1):
            file.write(f'{part.ndim} {tag} "{name}"\n')
        file.write(f"$EndPhysicalNames\n$Nodes\n{nodes.size}\n")
        np.savetxt(file, np.column_stack([nodes.ravel(), positions.reshape(-1, 3)]), "%.17g")
        file.write(f"$EndNodes\n$Elements\n{sum(map(len, boxes))}\n")
        first = 1
        for tag, (part, rows) in enumerate(zip(parts.values(), boxes, strict=True), start=1):
            layout = f"%d {_BOXES[part.ndim][1]} 2 {tag} {tag}" + " %d" * rows.shape[1]
            np.savetxt(file, np.column_stack([first + np.arange(len(rows)), rows]), layout)
            first += len(rows)
        file.write("$EndElements\n")


def _box_corners(nodes: NDArray) -> NDArray:
    """The node numbers [box, corner] of all boxes in a grid of nodes."""
    ends = (slice(None, -1), slice(1, None))
    corners = [tuple(ends[end] for end in corner) for corner in _BOXES[nodes.ndim][2]]
    return np.column_stack([nodes[corner].ravel() for corner in corners])


def _density(dim: int, time: str) -> str:
    return f"(1 + 0.2*sin(pi*({' + '.join(AXIS_NAMES[:dim])} - {dim}*{time})))"


def _problem(dim: int) -> dict:
    return {
        "constants": {"gamma": 1.4},
        "soln-ics": {"rho": _density(dim, "0"), "p": 1, **dict.fromkeys("uvw"[:dim], 1)},
    }


def _scheme(dim: int, order: int, entropy_bound: bool) -> dict:
    points = "gauss-legendre-lobatto"  # with these the filter is at its cheapest
    # PyFR's tuning guide asks for this: GCC otherwise fills only half of an AVX-512 register.
    flags = "-mprefer-vector-width=512" if platform.machine() == "x86_64" else ""
    return {
        "backend": {"precision": "double"},
        "backend-openmp": {"cflags": flags},
        "solver": {"system": "euler", "order": order, "shock-capturing": "entropy-filter"},
        "solver-entropy-filter": {} if entropy_bound else {"e-tol": 1e30},
        "solver-interfaces": {"riemann-solver": "rusanov"},
        f"solver-interfaces-{_BOXES[dim - 1][0]}": {"flux-pts": points},
        f"solver-elements-{_BOXES[dim][0]}": {"soln-pts": points},
    }


def _timed_loop(steps: int, step_size: float) -> dict:
    """PyFR stamps each file that it writes with its clocks and its step count."""
    return {
        "solver-time-integrator": {
            "formulation": "std",
            "scheme": "tvd-rk3",
            "controller": "none",
            "tend": steps * step_size,
            "dt": step_size * (1 + 1e-9),  # or round-off leaves a sliver of an extra step
        },
        "soln-plugin-writer": {
            "dt-out": max(WARM_UP_STEPS, steps // 5) * step_size,
            "basedir": ".",
            "basename": "stamp-{n:03d}",
            "async-timeout": 0,
        },
    }


def _error_integral(dim: int, order: int, steps: int) -> dict:
    return {
        "soln-plugin-integrate": {
            "nsteps": steps,
            "file": "error.csv",
            f"quad-pts-{_BOXES[dim][0]}": "gauss-legendre",
            "quad-deg": 2 * order + 5,
            "int-squared": f"pow(rho - {_density(dim, 't')}, 2)",
        }
    }


def _seconds_per_step(folder: Path) -> float:
    _at_start, warm, *_, last = sorted(folder.glob("stamp-*.pyfrs"))
    (warm_steps, warm_seconds), (steps, seconds) = _read_stamp(warm), _read_stamp(last)
    return (seconds - warm_seconds) / (steps - warm_steps)


def _read_stamp(path: Path) -> tuple[int, float]:
    """The steps taken and the seconds spent outside plugins when a file was written."""
    stats = configparser.ConfigParser()
    with h5py.File(path, locking=False) as file:
        stats.read_string(file["stats"][()].decode())
    clocks = stats["solver-time-integrator"]
    plugins = sum(float(clocks[key]) for key in clocks if key.startswith("plugin-wall-time"))
    return int(clocks["nsteps"]), float(clocks["wall-time"]) - plugins


def _final_error(folder: Path, dim: int) -> float:
    _at_start, at_end = np.loadtxt(folder / "error.csv", delimiter=",", skiprows=1, usecols=1)
    return math.sqrt(at_end / 2**dim)
