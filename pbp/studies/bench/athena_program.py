"""One Athena++ program that the user has built: its configuration, a run, and the run's output."""

import math
import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.errors import InputError, RunError
from pbp.studies.bench import athena_inputs
from pbp.studies.bench.athena_inputs import Blocks

RESTART = "run.final.rst"
_CONFIGURATION = {
    "Coordinate system": "cartesian",
    "Equation of state": "adiabatic",
    "Riemann solver": "hllc",
    "Magnetic fields": "OFF",
    "Relativistic dynamics": "OFF",
    "Floating-point precision": "double",
}
_MAGNETIC_CONFIGURATION = _CONFIGURATION | {"Magnetic fields": "ON", "Riemann solver": "hlld"}
_VTK_ARRAY = re.compile(
    rb"\n(?:[XYZ]_COORDINATES (?P<faces>\d+) float|SCALARS (?P<scalar>\w+) float\nLOOKUP_TABLE \w+"
    rb"|VECTORS (?P<vector>\w+) float)\n"
)


class Ending(NamedTuple):
    limit: str  # "time" or "cycle"
    cycles: int
    seconds: float  # of the processor, from the first step to the last output
    blocks_created: int  # by adaptive refinement


class MeshBlock(NamedTuple):
    faces: list[NDArray]  # along x, y and z; an unused axis has one value
    fields: dict[str, NDArray]  # indexed [x, y, z, component]


class AthenaProgram:
    """It is named after its problem generator, and configured as the comparison needs."""

    def __init__(self, programs: str, generator: str, is_magnetic: bool = False) -> None:
        # The tube's generator is built twice, with and without magnetic fields.
        name = f"{generator}_mhd" if generator == "shock_tube" and is_magnetic else generator
        self.path = Path(programs).expanduser().absolute() / name
        if not self.path.is_file():
            raise InputError(
                f"--athena: there is no program {self.path}; it must be Athena++ with the "
                f"problem generator {generator}"
            )
        printed = self._call(None, "-c").stdout
        self.configuration = dict(re.findall(r"^ +([^:\n]+): +(.*?) *$", printed, re.MULTILINE))
        physics = _MAGNETIC_CONFIGURATION if is_magnetic else _CONFIGURATION
        for key, needed in {"Problem generator": generator, **physics}.items():
            if key not in self.configuration:
                raise InputError(f"--athena: `{self.path} -c` does not answer as Athena++ does")
            if self.configuration[key] != needed:
                raise InputError(
                    f"--athena: {self.path} is configured with "
                    f"`{key}: {self.configuration[key]}`, and must have `{needed}`"
                )

    def solve(self, folder: Path, blocks: Blocks) -> Ending:
        """From the folder's restart file, if any. Athena++ ends with status 0 after errors too."""
        (folder / "athinput").write_text(athena_inputs.text(blocks), encoding="ascii")
        restart = ["-r", RESTART] if (folder / RESTART).exists() else []
        done = self._call(folder, *restart, "-i", "athinput")
        found = re.search(
            r"Terminating on (time|cycle) limit\s+time=\S+ cycle=(\d+).*cpu time used *= *(\S+)",
            done.stdout,
            re.DOTALL,
        )
        if done.returncode != 0 or not found:
            last_lines = "\n".join((done.stdout + done.stderr).strip().splitlines()[-8:])
            raise RunError(f"{self.path} failed, with status {done.returncode}:\n{last_lines}")
        created = re.search(r"(\d+) +created", found[0])
        return Ending(found[1], int(found[2]), float(found[3]), int(created[1]) if created else 0)

    def last_output(self, folder: Path) -> list[MeshBlock]:
        """A file is named as run.block7.out2.00001.vtk, with the output's number last."""
        files = sorted(folder.glob("*.vtk"))
        last = max((file.suffixes[-2] for file in files), default=None)
        try:
            blocks = [_read_vtk(file.read_bytes()) for file in files if file.suffixes[-2] == last]
        except ValueError:
            blocks = []
        if not blocks or not all("rho" in block.fields for block in blocks):
            raise RunError(f"{self.path} wrote no density")
        return blocks

    def _call(self, folder: Path | None, *arguments: str) -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                [str(self.path), *arguments],
                cwd=folder,
                env={**os.environ, "OMP_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
            )
        except OSError as error:
            raise InputError(f"--athena: cannot start {self.path}: {error.strerror}") from None


def _read_vtk(content: bytes) -> MeshBlock:
    """Legacy VTK has big-endian single precision, with x running fastest."""
    block, offset = MeshBlock([], {}), 0
    while header := _VTK_ARRAY.search(content, offset):
        if header["faces"]:
            shape = [int(header["faces"])]
        else:
            shape = [3 if header["vector"] else 1, *(max(len(x) - 1, 1) for x in block.faces)]
        values = np.frombuffer(content, ">f4", math.prod(shape), header.end())
        offset = header.end() + values.nbytes
        array = values.astype(float).reshape(shape, order="F")
        if header["faces"]:
            block.faces.append(array)
        else:
            block.fields[(header["scalar"] or header["vector"]).decode()] = np.moveaxis(
                array, 0, -1
            )
    return block
