"""Running an Athena++ program that the user has built, and measuring its error."""

import math
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.errors import InputError, RunError
from pbp.mesh.cells import Mesh
from pbp.mesh.remap import Series
from pbp.method.basis import modes
from pbp.studies.bench import athena_inputs, timing
from pbp.studies.bench.athena_inputs import Blocks, Refinement
from pbp.studies.references import SMOOTH, WAVES, FineMesh, averages_on

_STAGES = {"vl2": 2, "rk3": 3}
_RESTART, _WAVE_ERRORS = "run.final.rst", "cpaw-errors.dat"
_NEVER = -1  # as the time between outputs
_VTK_ARRAY = re.compile(
    rb"\n(?:[XYZ]_COORDINATES (?P<faces>\d+) float|SCALARS (?P<scalar>\w+) float\nLOOKUP_TABLE \w+"
    rb"|VECTORS (?P<vector>\w+) float)\n"
)


class Outcome(NamedTuple):
    """Of a run of either code."""

    seconds: float  # of the processor, in the time loop
    stages: int
    error: float = math.nan  # if it was measured
    has_refined: bool = False  # of Athena++
    mean_cells: float = math.nan  # of pbp, over the steps


class _MeshBlock(NamedTuple):
    faces: list[NDArray]  # along x, y and z; an unused axis has one value
    fields: dict[str, NDArray]  # indexed [x, y, z, component]


class Stalled(RunError):
    """The run ended at another limit than it should."""


class Athena:
    """The program for a case, which is named after its problem generator."""

    def __init__(self, programs: str, case: Case) -> None:
        generator, is_magnetic = athena_inputs.generator(case), case.equation.system == "mhd"
        # The tube's generator is built twice, with and without magnetic fields.
        name = f"{generator}_mhd" if generator == "shock_tube" and is_magnetic else generator
        self._path = Path(programs).expanduser().absolute() / name
        if not self._path.is_file():
            raise InputError(
                f"--athena: there is no program {self._path}; it must be Athena++ with the "
                f"problem generator {generator}"
            )
        printed = timing.run_program([str(self._path), "-c"], None).stdout
        self.configuration = dict(re.findall(r"^ +([^:\n]+): +(.*?) *$", printed, re.MULTILINE))
        for key, needed in {
            "Problem generator": generator,
            "Coordinate system": "cartesian",
            "Equation of state": "adiabatic",
            "Riemann solver": "hlld" if is_magnetic else "hllc",
            "Magnetic fields": "ON" if is_magnetic else "OFF",
            "Relativistic dynamics": "OFF",
            "Floating-point precision": "double",
        }.items():
            if key not in self.configuration:
                raise InputError(f"--athena: `{self._path} -c` does not answer as Athena++ does")
            if self.configuration[key] != needed:
                raise InputError(
                    f"--athena: {self._path} is configured with "
                    f"`{key}: {self.configuration[key]}`, and must have `{needed}`"
                )

    def run(
        self,
        scratch: Path,
        case: Case,
        fine: FineMesh | None,
        refinement: Refinement | None = None,
    ) -> Outcome:
        """With `fine`, it finds its error. Its seconds then include the output for that."""
        blocks = athena_inputs.blocks(case, refinement)
        with tempfile.TemporaryDirectory(dir=scratch) as name:
            folder = Path(name)
            if case.name == "mach2000":
                # A restart keeps this short step, which then at most doubles with each cycle.
                self._begin(folder, blocks, nlim=1, cfl_number=athena_inputs.inflow_courant(case))
            elif case.name == "shu_osher":
                # The waves lie in gas at rest, so they change neither momentum nor energy.
                self._begin(folder, blocks, nlim=0)
                self._replace_density(folder, *athena_inputs.tube_densities(case))
            blocks["output1"] = {"file_type": "rst", "dt": _NEVER}
            if fine is None:
                return self._solve(folder, blocks)
            if case.name in WAVES:
                blocks["problem"]["compute_error"] = "true"
                outcome, error = self._solve(folder, blocks), self._wave_error(folder)
            else:
                output = {"file_type": "vtk", "variable": "d", "ghost_zones": "true"}
                blocks["output2"] = output | {"dt": case.time.end}
                outcome = self._solve(folder, blocks)
                error = self._density_error(folder, case, fine)
        if not math.isfinite(error):
            raise RunError(f"{self._path} ended with an error that is not finite")
        return outcome._replace(error=error)

    def final_primitives(self, scratch: Path, blocks: Blocks) -> list[NDArray]:
        """The density, velocity and pressure at the end of a 1D run on one mesh block."""
        output = {"file_type": "vtk", "variable": "prim", "dt": blocks["time"]["tlim"]}
        with tempfile.TemporaryDirectory(dir=scratch) as name:
            self._solve(Path(name), blocks | {"output1": output})
            fields = self._last_output(Path(name))[0].fields
        return [fields[name][:, 0, 0, 0] for name in ("rho", "vel", "press")]

    def _solve(self, folder: Path, blocks: Blocks, limit: str = "time") -> Outcome:
        """From the folder's restart file, if any. Athena++ ends with status 0 after errors too."""
        (folder / "athinput").write_text(athena_inputs.text(blocks), encoding="ascii")
        restart = ["-r", _RESTART] if (folder / _RESTART).exists() else []
        done = timing.run_program([str(self._path), *restart, "-i", "athinput"], folder)
        found = re.search(
            r"Terminating on (time|cycle) limit\s+time=\S+ cycle=(\d+).*cpu time used *= *(\S+)",
            done.stdout,
            re.DOTALL,
        )
        if done.returncode != 0 or not found:
            raise timing.failure_of(done)
        if found[1] != limit:
            raise Stalled(f"{self._path} stopped at its {found[1]} limit")
        has_refined = bool(re.search(r"[1-9]\d* +created", found[0]))
        stages = _STAGES[blocks["time"]["integrator"]] * int(found[2])
        return Outcome(float(found[3]), stages, has_refined=has_refined)

    def _begin(self, folder: Path, blocks: Blocks, **time: float) -> None:
        """Leave a restart file for the timed run. This costs Athena++ none of its time."""
        output = {"file_type": "rst", "dt": blocks["time"]["tlim"]}
        self._solve(folder, blocks | {"time": blocks["time"] | time, "output1": output}, "cycle")
        if not (folder / _RESTART).is_file():
            raise RunError(f"{self._path} wrote no restart file")

    def _replace_density(self, folder: Path, old: NDArray, new: NDArray) -> None:
        """Found by its values, so that the file's layout need not be known."""
        content = (folder / _RESTART).read_bytes()
        if content.count(old.tobytes()) != 1:
            raise RunError(f"cannot find the density in the restart file of {self._path}")
        (folder / _RESTART).write_bytes(content.replace(old.tobytes(), new.tobytes()))

    def _last_output(self, folder: Path) -> list[_MeshBlock]:
        """A file is named as run.block7.out2.00001.vtk, with the output's number last."""
        files = sorted(folder.glob("*.vtk"))
        last = max((file.suffixes[-2] for file in files), default=None)
        try:
            blocks = [_read_vtk(file.read_bytes()) for file in files if file.suffixes[-2] == last]
        except ValueError:
            blocks = []
        if not blocks or not all("rho" in block.fields for block in blocks):
            raise RunError(f"{self._path} wrote no density")
        return blocks

    def _density_error(self, folder: Path, case: Case, fine: FineMesh) -> float:
        """With PLM's slopes, without, or if smooth as a Fourier series: whichever is least."""
        finest = case.mesh.build()
        try:
            sloped, mean = _levels(self._last_output(folder), finest), (0,) * finest.dim
        except ValueError:
            raise RunError(f"{self._path} wrote no density for this mesh") from None
        averages = [
            np.sum([averages_on(fine.mesh, level) for level in levels], axis=0)
            for levels in (sloped, [{mean: level[mean]} for level in sloped])
        ]
        if case.name in SMOOTH:
            averages.append(_fourier_averages(sloped[0][mean], fine.mesh))
        return min(map(fine.error, averages))

    def _wave_error(self, folder: Path) -> float:
        """It compares with the values at the cells' centres, which is how it starts too."""
        try:
            header, row = (folder / _WAVE_ERRORS).read_text().lstrip("#").splitlines()
            return float(row.split()[header.split().index("RMS-Error")])
        except (OSError, ValueError, IndexError):
            raise RunError(f"{self._path} wrote no error in {_WAVE_ERRORS}") from None


def _read_vtk(content: bytes) -> _MeshBlock:
    """Legacy VTK has big-endian single precision, with x running fastest."""
    block, offset = _MeshBlock([], {}), 0
    while header := _VTK_ARRAY.search(content, offset):
        if header["faces"]:
            values = np.frombuffer(content, ">f4", int(header["faces"]), header.end())
            block.faces.append(values.astype(float))
        else:
            shape = [*(max(len(x) - 1, 1) for x in block.faces[::-1]), 3 if header["vector"] else 1]
            values = np.frombuffer(content, ">f4", math.prod(shape), header.end())
            name = (header["scalar"] or header["vector"]).decode()
            block.fields[name] = values.astype(float).reshape(shape).swapaxes(0, 2)
        offset = header.end() + values.nbytes
    return block


def _levels(blocks: Sequence[_MeshBlock], finest: Mesh) -> list[Series]:
    """Each level of refinement as a uniform mesh, with zeros where it has no block.

    The blocks include their ghost cells.
    """
    dim = finest.dim
    levels: dict[int, Series] = {}
    covered = 0
    # The number of ghost cells is chosen when the program is built.
    outermost = min((block.faces[0] for block in blocks), key=min)
    ghosts = int(np.abs(outermost - finest.lower[0]).argmin())
    for block in blocks:
        density = block.fields["rho"][..., 0]
        density = density.reshape(density.shape[:dim])
        faces = block.faces[:dim]
        size = round((faces[0][-1] - faces[0][0]) / len(density) / finest.spacing[0])
        if size not in levels:
            shape = (1, *(count // size for count in finest.cells))
            levels[size] = {mode: np.zeros(shape) for mode in modes(1, dim)}
        inner = (slice(ghosts, -ghosts or None),) * dim
        firsts = [
            round((x[ghosts] - lower) / (size * width))
            for x, lower, width in zip(faces, finest.lower, finest.spacing, strict=True)
        ]
        place = [slice(i, i + n) for i, n in zip(firsts, density[inner].shape, strict=True)]
        for mode, values in levels[size].items():
            found = _half_slope(density, mode.index(1)) if any(mode) else density
            values[0][tuple(place)] = found[inner]
        covered += density[inner].size * size**dim
    if covered != finest.cell_count:
        raise ValueError("the blocks do not fill the mesh")
    return list(levels.values())


def _fourier_averages(averages: NDArray, mesh: Mesh) -> NDArray:
    """Over the mesh's cells, of the Fourier series with these averages [variable, x, y, z]."""
    for axis, count in enumerate(mesh.cells, start=1):
        own = averages.shape[axis]
        waves, centres = np.fft.fftfreq(own, 1 / own), (np.arange(count) + 0.5) / count - 0.5 / own
        synthesis = np.exp(2j * np.pi * np.outer(waves, centres)) / own
        synthesis *= (np.sinc(waves / count) / np.sinc(waves / own))[:, None]
        spectrum = np.fft.fft(np.moveaxis(averages, axis, -1))
        averages = np.moveaxis((spectrum @ synthesis).real, -1, axis)
    return averages


def _half_slope(density: NDArray, axis: int) -> NDArray:
    """Van Leer's, as in Athena++'s PLM. Only the outermost ghost cells get a wrong one."""
    below, above = density - np.roll(density, 1, axis), np.roll(density, -1, axis) - density
    product = below * above
    return np.divide(product, below + above, out=np.zeros_like(product), where=product > 0)
