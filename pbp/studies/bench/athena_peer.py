"""Run the Athena++ programs that the user has built, each named after its problem generator."""

import math
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.errors import InputError, RunError
from pbp.studies.bench import athena_inputs
from pbp.studies.bench.athena_inputs import Blocks
from pbp.studies.references import WAVES

_STAGES = 2  # of VL2
_RESTART = "run.final.rst"
_WAVE_ERRORS = "cpaw-errors.dat"
_NEVER = -1  # as the time between outputs
_CONFIGURATION = {
    "Coordinate system": "cartesian",
    "Equation of state": "adiabatic",
    "Riemann solver": "hllc",
    "Magnetic fields": "OFF",
    "Relativistic dynamics": "OFF",
    "Floating-point precision": "double",
}
_MAGNETIC_CONFIGURATION = _CONFIGURATION | {"Magnetic fields": "ON", "Riemann solver": "hlld"}


class Outcome(NamedTuple):
    seconds: float  # of the processor, in the time loop
    stages: int
    density: NDArray | None  # the cell averages at the end, indexed [x, y, z]
    wave_error: float | None = None  # in place of those, where the density is constant


class AthenaPeer:
    """The program for one problem, if it is configured as the comparison needs."""

    def __init__(self, programs: str, case: Case) -> None:
        generator = athena_inputs.generator(case)
        self._program = Path(programs).expanduser().absolute() / athena_inputs.program_name(case)
        if not self._program.is_file():
            raise InputError(
                f"--athena: there is no program {self._program}; {case.name} needs Athena++ with "
                f"the problem generator {generator} under that name"
            )
        printed = self._call(None, "-c").stdout
        self.configuration = dict(re.findall(r"^ +([^:\n]+): +(.*?) *$", printed, re.MULTILINE))
        physics = _MAGNETIC_CONFIGURATION if athena_inputs.is_magnetic(case) else _CONFIGURATION
        for key, needed in {"Problem generator": generator, **physics}.items():
            if key not in self.configuration:
                raise InputError(f"--athena: `{self._program} -c` does not answer as Athena++ does")
            if self.configuration[key] != needed:
                raise InputError(
                    f"--athena: {self._program} is configured with "
                    f"`{key}: {self.configuration[key]}`, and must have `{needed}`"
                )

    def run(self, scratch: Path, case: Case, with_result: bool) -> Outcome:
        """Its clock stops after the last output, so only a run without the result has none."""
        with_error = with_result and case.name in WAVES
        with_density = with_result and not with_error
        blocks = athena_inputs.blocks(case)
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
            if with_density:
                blocks["output2"] = {"file_type": "vtk", "variable": "d", "dt": case.time.end}
            if with_error:
                blocks["problem"]["compute_error"] = "true"
            seconds, cycles = self._solve(folder, blocks, "time limit")
            density = self._last_density(folder, case.mesh.cells) if with_density else None
            error = self._wave_error(folder) if with_error else None
        return Outcome(seconds, _STAGES * cycles, density, error)

    def _begin(self, folder: Path, blocks: Blocks, **time: float) -> None:
        """Leave a restart file for the timed run. This costs Athena++ none of its time."""
        output = {"file_type": "rst", "dt": blocks["time"]["tlim"]}
        changes = {"time": blocks["time"] | time, "output1": output}
        self._solve(folder, blocks | changes, "cycle limit")
        if not (folder / _RESTART).is_file():
            raise RunError(f"{self._program} wrote no restart file")

    def _replace_density(self, folder: Path, old: NDArray, new: NDArray) -> None:
        """Found by its values, so that the file's layout need not be known."""
        content = (folder / _RESTART).read_bytes()
        if content.count(old.tobytes()) != 1:
            raise RunError(f"cannot find the density in the restart file of {self._program}")
        (folder / _RESTART).write_bytes(content.replace(old.tobytes(), new.tobytes()))

    def _solve(self, folder: Path, blocks: Blocks, limit: str) -> tuple[float, int]:
        """The seconds and the cycles. Athena++ ends with status 0 after most errors too."""
        (folder / "athinput").write_text(athena_inputs.text(blocks), encoding="ascii")
        restart = ["-r", _RESTART] if (folder / _RESTART).exists() else []
        done = self._call(folder, *restart, "-i", "athinput")
        ending = rf"Terminating on {limit}\s+time=\S+ cycle=(\d+).*cpu time used *= *([-+.e\d]+)"
        found = re.search(ending, done.stdout, re.DOTALL)
        if done.returncode != 0 or not found:
            last_lines = "\n".join((done.stdout + done.stderr).strip().splitlines()[-8:])
            raise RunError(f"{self._program} failed, with status {done.returncode}:\n{last_lines}")
        return float(found[2]), int(found[1])

    def _last_density(self, folder: Path, cells: tuple[int, ...]) -> NDArray:
        """Legacy VTK has big-endian single precision, with x running fastest."""
        files = sorted(folder.glob("*.vtk"))
        content = files[-1].read_bytes() if files else b""
        values = content.partition(b"LOOKUP_TABLE default\n")[2]
        if len(values) != 4 * math.prod(cells):
            raise RunError(f"{self._program} wrote no density for this mesh")
        density = np.frombuffer(values, ">f4").reshape(cells, order="F")
        if not np.isfinite(density).all():
            raise RunError(f"{self._program} ended with a density that is not finite")
        return density.astype(float)

    def _wave_error(self, folder: Path) -> float:
        """It compares with the values at the cells' centres, which is how it starts too."""
        try:
            header, row = (folder / _WAVE_ERRORS).read_text().lstrip("#").splitlines()
            error = float(row.split()[header.split().index("RMS-Error")])
        except (OSError, ValueError, IndexError):
            raise RunError(f"{self._program} wrote no error in {_WAVE_ERRORS}") from None
        if not math.isfinite(error):
            raise RunError(f"{self._program} ended with an error that is not finite")
        return error

    def _call(self, folder: Path | None, *arguments: str) -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                [str(self._program), *arguments],
                cwd=folder,
                env={**os.environ, "OMP_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
            )
        except OSError as error:
            raise InputError(f"--athena: cannot start {self._program}: {error.strerror}") from None
