"""Run Athena++ on a shipped problem."""

import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.case import Case
from pbp.errors import RunError
from pbp.studies.bench import athena_density, athena_inputs
from pbp.studies.bench.athena_inputs import Blocks, Refinement
from pbp.studies.bench.athena_program import RESTART, AthenaProgram, Ending
from pbp.studies.references import WAVES
from pbp.studies.references.fine_mesh import FineMesh

_STAGES = 2  # of VL2
_WAVE_ERRORS = "cpaw-errors.dat"
_NEVER = -1  # as the time between outputs


class Outcome(NamedTuple):
    seconds: float  # of the processor, in the time loop
    stages: int
    error: float | None  # of a run that had a judge
    has_refined: bool = False


class AthenaPeer:
    def __init__(self, programs: str, case: Case) -> None:
        generator, is_magnetic = athena_inputs.generator(case), athena_inputs.is_magnetic(case)
        self._program = AthenaProgram(programs, generator, is_magnetic)
        self.configuration = self._program.configuration

    def run(
        self,
        scratch: Path,
        case: Case,
        judge: FineMesh | None,
        refinement: Refinement | None = None,
    ) -> Outcome:
        """Its clock stops after the last output, so only a run without a judge has none."""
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
            if judge and case.name in WAVES:
                blocks["problem"]["compute_error"] = "true"
            elif judge:
                output = {"file_type": "vtk", "variable": "d", "ghost_zones": "true"}
                blocks["output2"] = output | {"dt": case.time.end}
            ending, error = self._solve(folder, blocks, "time"), None
            if judge and case.name in WAVES:
                error = self._wave_error(folder)
            elif judge:
                error = self._density_error(folder, case, judge)
        return Outcome(ending.seconds, _STAGES * ending.cycles, error, ending.blocks_created > 0)

    def _begin(self, folder: Path, blocks: Blocks, **time: float) -> None:
        """Leave a restart file for the timed run. This costs Athena++ none of its time."""
        output = {"file_type": "rst", "dt": blocks["time"]["tlim"]}
        changes = {"time": blocks["time"] | time, "output1": output}
        self._solve(folder, blocks | changes, "cycle")
        if not (folder / RESTART).is_file():
            raise RunError(f"{self._program.path} wrote no restart file")

    def _replace_density(self, folder: Path, old: NDArray, new: NDArray) -> None:
        """Found by its values, so that the file's layout need not be known."""
        content = (folder / RESTART).read_bytes()
        if content.count(old.tobytes()) != 1:
            raise RunError(f"cannot find the density in the restart file of {self._program.path}")
        (folder / RESTART).write_bytes(content.replace(old.tobytes(), new.tobytes()))

    def _solve(self, folder: Path, blocks: Blocks, limit: str) -> Ending:
        ending = self._program.solve(folder, blocks)
        if ending.limit != limit:
            raise RunError(f"{self._program.path} stopped at its {ending.limit} limit")
        return ending

    def _density_error(self, folder: Path, case: Case, judge: FineMesh) -> float:
        blocks = self._program.last_output(folder)
        if not all(np.isfinite(block.fields["rho"]).all() for block in blocks):
            raise RunError(f"{self._program.path} ended with a density that is not finite")
        try:
            return athena_density.least_error(blocks, case.mesh.build(), judge)
        except ValueError:
            raise RunError(f"{self._program.path} wrote no density for this mesh") from None

    def _wave_error(self, folder: Path) -> float:
        """It compares with the values at the cells' centres, which is how it starts too."""
        try:
            header, row = (folder / _WAVE_ERRORS).read_text().lstrip("#").splitlines()
            error = float(row.split()[header.split().index("RMS-Error")])
        except (OSError, ValueError, IndexError):
            raise RunError(f"{self._program.path} wrote no error in {_WAVE_ERRORS}") from None
        if not math.isfinite(error):
            raise RunError(f"{self._program.path} ended with an error that is not finite")
        return error
