"""`pbp.run`. No earlier result is touched until the input has proved good."""

from __future__ import annotations

import os
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from threadpoolctl import threadpool_limits

from pbp.case import Case
from pbp.case.ambiguities import refuse_ambiguities
from pbp.driver import restart as restarting
from pbp.driver.case_loading import PathLike, output_folder, read_case, warn_of_edit
from pbp.driver.live_state import Callback
from pbp.driver.reports import aligned, describe_problem
from pbp.driver.requests import Requests, deferring_usr1
from pbp.driver.resources import gather_on_node, require_memory
from pbp.driver.result import Result, collect
from pbp.driver.saved_start import SavedStart, open_origin
from pbp.driver.time_series import locate_probes
from pbp.errors import InputError
from pbp.io.console import Console
from pbp.io.folder import claimed
from pbp.io.state import State
from pbp.io.stored_tables import settle_digests
from pbp.names import quote, shorten
from pbp.parallel.launcher import world
from pbp.parallel.partition import FirstCuts
from pbp.parallel.together import abort_if_alone, on_first_rank, together
from pbp.solver.problem import Problem

if TYPE_CHECKING:
    from mpi4py import MPI

_LONGEST_TITLE = 200


@deferring_usr1()
def run(
    case: Case | PathLike,
    output: PathLike | Literal[False] | None = None,
    comm: MPI.Intracomm | None = None,
    restart: bool | PathLike = False,
    callback: Callback | None = None,
    quiet: bool = False,
    *,
    run_code: bool = True,
) -> Result:
    """Run a case on all ranks of `comm`, which by default are all ranks of the job.

    case: a Case, the path of a case file, or the name of a shipped case.
    output: the folder for results, by default out/<the case's name>. False leaves no files.
    restart: True goes on from the newest whole state in `output`, a path from that state.
    callback: called on every rank at the start and after each step, with that rank's block of
        the solution. If it returns True on any rank, the run stops after the next step.
    quiet: print warnings only.
    run_code: False refuses a case file whose equation is in a Python file or module.

    Raises InputError if nothing could be run, and RunError if the run failed.
    """
    comm = world() if comm is None else comm
    if not comm:
        raise InputError("comm: this rank is not part of the communicator (it is MPI.COMM_NULL)")
    with ExitStack() as stack:
        comm = comm.Dup()  # our messages never meet those of the caller
        stack.callback(comm.Free)
        stack.enter_context(abort_if_alone(comm))
        stack.enter_context(threadpool_limits(1))
        console, is_temporary = Console(speaks=comm.rank == 0, quiet=quiet), output is False
        with together(comm):
            _check_arguments(output, restart, callback)
        place = None if output is False else output
        case = read_case(case, (), comm, place, restart, run_code)
        _require_same_data(case, comm)
        settle_digests(case.tables, comm)
        requests = Requests(
            case.time.max_wall_seconds,
            None if is_temporary else 60 * case.output.checkpoint_minutes,
            reads_signal_file=comm.rank == 0,
        )
        stack.enter_context(requests.from_signals())
        if is_temporary:
            folder = _temporary_folder(stack, comm)
        else:
            folder = comm.bcast(output_folder(place, case.name))
            on_first_rank(comm, lambda: stack.enter_context(claimed(folder, console.say)))
        state = restarting.find_state(restart, folder, comm, console)
        case, origin = _settle_start(case, state, console, comm)
        problem = Problem(case)
        cuts = require_memory(problem, FirstCuts.of(case.mesh, comm.size), comm)
        with together(comm):
            _try_exact_solution(problem)
            if state and restarting.keep_saved_staircase(problem, state):
                console.warn("the saved run goes on as it began, but its solid leaks where thin")
            locate_probes(problem)
        rows = describe_problem(case, cuts) | ({"initial": str(origin)} if origin else {})
        rows["output"] = "no files" if is_temporary else str(folder)
        if restart:
            rows["restart"] = restarting.describe(case, state)
        if cuts.is_cramped:
            rows["balance"] = "too little free memory for blocks to grow; more nodes would help"
        console.say(f"{shorten(case.title, _LONGEST_TITLE)}\n{aligned(rows)}")
        for warning in case.warnings:
            console.warn(f"the saved run goes on as it began, but {warning}")

        # These load Numba, which bad input need not wait for.
        from pbp.driver.loop import TimeLoop
        from pbp.driver.recorder import Recorder
        from pbp.solver.solver import Solver

        console.say("Setting up (a new kind of case first compiles its kernels)")
        solver = Solver(problem, comm, cuts=cuts)
        recorder = Recorder(case, solver, folder, is_temporary, console, requests.began, comm)
        if state:
            restarting.resume(solver, case, state)
            state.file.release()  # or the old checkpoint would take up disk space until the end
            recorder.resume(state)
        else:
            solver.start(origin)
            recorder.begin()
        summary = TimeLoop(solver, recorder, requests, console, callback, comm).run()
        signal = comm.allreduce(requests.signalled, op=max).stop_reason
        return collect(summary, folder, is_temporary, signal, problem.equation, comm)


def _check_arguments(output: Any, restart: Any, callback: Any) -> None:
    if not (output is None or output is False or isinstance(output, str | os.PathLike)):
        raise InputError(f"output: expected a folder, or False for no files, not {quote(output)}")
    if restart and not isinstance(restart, bool | str | os.PathLike):
        raise InputError(
            f"restart: expected True or a path, such as state.path, not {quote(restart)}"
        )
    if output is False and restart is True:
        raise InputError("restart: output=False has no folder to go on from; give a state's path")
    if callback is not None and not callable(callback):
        raise InputError(f"callback: expected a function, not {callback!r}")


def _require_same_data(case: Case, comm: MPI.Comm) -> None:
    """Collective. Each rank takes its part of the initial data, so theirs must be the same."""
    with together(comm):
        checksums = case.initial.checksums()
    if any(theirs != checksums for theirs in comm.allgather(checksums)):
        raise InputError(
            "initial: the ranks hold different arrays or states, and each needs the same, of the "
            "whole mesh; for noise, seed NumPy's generator alike or use random(seed) in a formula"
        )


def _try_exact_solution(problem: Problem) -> None:
    """A mistake in a Python function would otherwise show only after the last step."""
    if problem.exact is not None:
        first_centre = [problem.mesh.coordinate(axis, [0]) for axis in range(problem.mesh.dim)]
        problem.exact(first_centre, problem.case.time.end)


def _temporary_folder(stack: ExitStack, comm: MPI.Intracomm) -> Path:
    """Collective. It goes when the stack closes."""
    is_one_node = len(gather_on_node(comm.rank, comm)) == comm.size
    parent = None if is_one_node else Path.cwd()  # nodes do not share the system's folder
    create = partial(tempfile.TemporaryDirectory, "", ".pbp-", parent, ignore_cleanup_errors=True)
    try:
        return on_first_rank(comm, lambda: Path(stack.enter_context(create())).absolute())
    except OSError as error:
        raise InputError(f"output=False needs a temporary folder while it runs: {error}") from None


def _settle_start(
    case: Case, state: State | None, console: Console, comm: MPI.Comm
) -> tuple[Case, SavedStart | None]:
    """Collective. The case as it will run, from the state of a restart or that of initial.from."""
    if state is None:
        with together(comm):
            refuse_ambiguities(case.ambiguities)
        return open_origin(case, comm)
    warn_of_edit(case, state, console)
    with together(comm):
        return restarting.resumed_case(case, state), None
