"""`pbp.run`. No earlier result is touched until the input has proved good."""

from __future__ import annotations

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from threadpoolctl import threadpool_limits

from pbp.case import Case
from pbp.case.ambiguities import refuse_ambiguities
from pbp.driver.case_loading import read_case, warn_of_edit
from pbp.driver.compatibility import (
    changed_keys,
    keep_saved_staircase,
    read_to_resume,
    require_same_meaning,
    with_saved_scheme,
    with_saved_start,
)
from pbp.driver.early_warning import keeping_warnings
from pbp.driver.live_state import Callback
from pbp.driver.reports import aligned, describe_problem
from pbp.driver.requests import Requests
from pbp.driver.resources import require_memory
from pbp.driver.restart import clear_folder, find_state, is_in, rewind_folder
from pbp.driver.result import Result, collect
from pbp.driver.saved_start import SavedStart, open_origin, require_same_data
from pbp.driver.time_series import History, locate_probes, table_columns
from pbp.driver.workplace import check_output, claim_folder
from pbp.errors import InputError
from pbp.io.console import Console
from pbp.io.csv_tables import Mark
from pbp.io.state import State
from pbp.names import shorten
from pbp.parallel.launcher import world
from pbp.parallel.partition import FirstCuts
from pbp.parallel.together import abort_if_alone, on_first_rank, together
from pbp.solver.problem import Problem

if TYPE_CHECKING:
    from mpi4py import MPI

    from pbp.driver.recorder import Recorder
    from pbp.solver.solver import Solver

_LONGEST_TITLE = 200
PathLike = str | os.PathLike[str]


@keeping_warnings()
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
        with together(comm):
            check_output(output, restart)
        is_temporary = output is False
        case = read_case(case, (), comm, None if output is False else output, restart, run_code)
        with together(comm):
            if callback is not None and not callable(callback):
                raise InputError(f"callback: expected a function, not {callback!r}")
        require_same_data(case, comm)
        requests = Requests(case, reads_signal_file=comm.rank == 0, saves=not is_temporary)
        stack.enter_context(requests.from_signals())
        console = Console(speaks=comm.rank == 0, quiet=quiet)
        problem = Problem(case)
        cuts = require_memory(problem, FirstCuts.of(case.mesh, comm.size), comm)
        with together(comm):
            _try_exact_solution(problem)
            if not restart:
                locate_probes(problem)

        folder = claim_folder(output, case.name, stack, console, comm)
        state, origin = find_state(restart, folder, comm, console), None
        if state is None:
            with together(comm):
                refuse_ambiguities(case.ambiguities)
            case, origin = open_origin(case, comm)
        else:
            warn_of_edit(case, state, console)
            with together(comm):
                case = with_saved_start(case, state)
                require_same_meaning(case, state)  # so it is refused as it was given
                case = with_saved_scheme(case, state)
        problem = Problem(case)
        with together(comm):
            if state is not None and keep_saved_staircase(problem, state):
                console.warn("the saved run goes on as it began, but its solid leaks where thin")
            locate_probes(problem)
        rows = describe_problem(case, cuts) | ({"initial": str(origin)} if origin else {})
        rows["output"] = "no files" if is_temporary else str(folder)
        if restart:
            rows["restart"] = _describe_restart(case, state)
        if cuts.is_cramped:
            rows["balance"] = "too little free memory for blocks to grow; more nodes would help"
        console.say(f"{shorten(case.title, _LONGEST_TITLE)}\n{aligned(rows)}")
        for warning in case.warnings:
            console.warn(f"the saved run goes on as it began, but {warning}")
        from pbp.driver.loop import TimeLoop

        solver = _start(problem, cuts, state or origin, console, comm)
        recorder = _begin_recording(
            case, solver, state, folder, is_temporary, requests, console, comm
        )
        summary = TimeLoop(problem, solver, recorder, requests, console, callback, comm).run()
        signal = comm.allreduce(requests.signalled, op=max).stop_reason
        return collect(summary, folder, is_temporary, signal, problem.equation, comm)


def _try_exact_solution(problem: Problem) -> None:
    """A mistake in a Python function would otherwise show only after the last step."""
    if problem.exact is not None:
        first_centre = [problem.mesh.coordinate(axis, [0]) for axis in range(problem.mesh.dim)]
        problem.exact(first_centre, problem.case.time.end)


def _describe_restart(case: Case, state: State | None) -> str:
    if state is None:
        return f"no state in the output folder yet, so starting from t = {case.time.start:g}"
    changed = ", ".join(changed_keys(case, state))
    origin = f"from {state.path}, at t = {state.time:g} and step {state.step}"
    return f"{origin}; changed: {changed}" if changed else origin


def _start(
    problem: Problem,
    cuts: FirstCuts,
    state: State | SavedStart | None,
    console: Console,
    comm: MPI.Intracomm,
) -> Solver:
    from pbp.solver.solver import Solver  # it starts Numba, which bad input need not wait for

    console.say("Setting up (a new kind of case first compiles its kernels)")
    solver = Solver(problem, comm, cuts=cuts)
    if isinstance(state, State):
        solver.resume(partial(read_to_resume, problem, state), state.header.carry["solver"])
        state.file.release()  # or the old checkpoint would take up disk space until the end
    else:
        solver.start(state)
    return solver


def _begin_recording(
    case: Case,
    solver: Solver,
    state: State | None,
    folder: Path,
    is_temporary: bool,
    requests: Requests,
    console: Console,
    comm: MPI.Intracomm,
) -> Recorder:
    from pbp.driver.recorder import Recorder

    problem = solver.problem

    def prepare_folder() -> dict[str, Mark]:
        if state is not None:
            return rewind_folder(folder, state, table_columns(problem), console)
        clear_folder(folder, console)
        return {}

    is_saved = on_first_rank(comm, lambda: state is not None and is_in(folder, state))
    history = History(folder, on_first_rank(comm, prepare_folder), problem, solver, comm)
    recorder = Recorder(folder, case, solver, history, comm, requests.began, state, is_temporary)
    if state is None:
        history.note(solver.record)
    elif is_saved:
        recorder.saved = state.step, state.path
        recorder.index_snapshots()
    else:  # so that a plain --restart finds the state from now on
        recorder.checkpoint()
    return recorder
