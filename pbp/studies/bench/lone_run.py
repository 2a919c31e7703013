"""A run in a process of its own, so that the peak of that process's memory is the run's."""

import math
import pickle
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from pbp.case import Case
from pbp.errors import InputError, RunError
from pbp.mesh.cells import Mesh
from pbp.studies.bench import timing
from pbp.studies.bench.leaf_errors import leaf_averages

#: Unlike `getrusage`, this tells a peak that leaves out the parent's.
STATUS = Path("/proc/self/status")


class LoneRun(NamedTuple):
    seconds: float  # of the processor, in the time loop
    adapting: float  # the share of that loop which changed the mesh
    peak_bytes: int
    steps: int
    mean_cells: float
    averages: NDArray | None


def run_alone(
    scratch: Path, case: Case, mesh: Mesh | None = None, steps: float = math.inf
) -> LoneRun:
    """With `mesh`, it gives the first variable's averages over those cells."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        file = Path(folder) / "run.pickle"
        file.write_bytes(pickle.dumps((case, mesh, steps)))
        done = timing.run_program([sys.executable, "-m", __name__, str(file)], None)
        if done.returncode:
            raise timing.failure_of(done)
        return LoneRun(*pickle.loads(file.read_bytes()))


def _run(case: Case, mesh: Mesh | None, steps: float) -> LoneRun:
    solver = timing.started(case)
    began = time.perf_counter()  # the clock of the adaptation
    seconds = timing.cpu_seconds(timing.advance, solver, case.time.end, steps)
    adapting = solver.adaptation.seconds / (time.perf_counter() - began) if solver.adaptation else 0
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", STATUS.read_text())
    return LoneRun(
        seconds,
        adapting,
        1024 * int(kibibytes),
        solver.step,
        solver.statistics()["mean_cells"],
        leaf_averages(solver, mesh) if mesh else None,
    )


if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    try:
        exchange.write_bytes(pickle.dumps(tuple(_run(*pickle.loads(exchange.read_bytes())))))
    except (InputError, RunError) as error:
        sys.exit(str(error))
