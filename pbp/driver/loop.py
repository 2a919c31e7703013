"""The time loop, from a solver that is ready to a folder with its summary."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pbp.driver.live_state import Callback, LiveState, Neighbourhood, RefinedLiveState
from pbp.driver.progress import Progress
from pbp.driver.recorder import Recorder
from pbp.driver.reports import aligned, describe_summary
from pbp.driver.requests import Request, Requests
from pbp.errors import NoRoomError, PbpError, RunError
from pbp.io.console import Console
from pbp.parallel.together import abort_if_alone
from pbp.solver.problem import Sections
from pbp.solver.solver import Solver


def output_times(case: Sections, now: float, last_written: float) -> Iterator[float]:
    """The times that still need a snapshot. The last is exactly the end."""
    for moment in case.output.snapshot_times(case.time):
        if moment >= now and moment > last_written + case.time.resolution:
            yield moment
    if case.time.end > last_written:
        yield case.time.end


@dataclass
class TimeLoop:
    solver: Solver
    recorder: Recorder
    requests: Requests
    console: Console
    callback: Callback | None
    comm: MPI.Intracomm

    def __post_init__(self) -> None:
        self._case = self.solver.problem.case
        cells = (lambda: self.solver.cell_count) if self.solver.problem.levels else None
        self._progress = Progress(self.console, self._case.time, self.solver.record, cells)
        kind = RefinedLiveState if self.solver.problem.levels else LiveState
        self._live = kind(self.solver, Neighbourhood(self.solver))
        self._has_callback = self.comm.allreduce(self.callback is not None, op=max)
        self._is_light = self._case.output.coefficients == "last"
        self._warnings_shown = 0
        self._within_step = False

    def run(self) -> dict[str, Any]:
        """Collective. Returns the summary; a failure is recorded and then raised."""
        try:
            with (
                abort_if_alone(self.comm, self.recorder.summarize_alone),
                self._progress.with_bar(),
            ):
                reason = self._march()
                if reason is not None:
                    self._audit()
                    self.recorder.checkpoint()
                elif self._is_light:
                    self.recorder.drop_old_checkpoint()
                self.recorder.history.finish()
                self.recorder.index_snapshots()
        except (Exception, KeyboardInterrupt) as error:  # on all ranks, or they were aborted
            saved = self._record_failure(error)
            if isinstance(error, PbpError):
                raise RunError(f"{error}{saved}") from error.__cause__
            raise
        return self._conclude(reason)

    def _march(self) -> str | None:
        """Go from snapshot to snapshot. Returns the reason for a stop before the end."""
        case, span = self._case, self._case.time
        keeps_last_only = self.recorder.is_temporary and case.output.times is None
        last_step = math.inf if span.max_steps is None else span.max_steps
        request = Request.NONE
        self._show_warnings()
        self._call_back()
        self.requests.saved()
        for until in output_times(case, self.solver.time, self.recorder.snapshot_time):
            while self.solver.time < until:
                if self.solver.step >= last_step:
                    return "max_steps"
                if request.stop_reason:
                    return request.stop_reason
                try:
                    request = self._advance(until, last_step)
                except NoRoomError:  # on all ranks, before anything has changed
                    self._within_step = False
                    return "memory"
                if self.solver.time < until:
                    self._serve(request)
            self._audit()
            if keeps_last_only and until < span.end:
                self._serve(request)
            elif self._is_light and until < span.end:
                self._report(self.recorder.snapshot(is_light=True))
                self._serve(request)  # it cannot restart the run, so a checkpoint stays due
            else:
                self._announce(self.recorder.snapshot(is_light=False))
        return None

    def _advance(self, until: float, last_step: float) -> Request:
        """Take steps until there is something else to do."""
        compiler = self.solver.subdomain.compiler
        began = time.monotonic() - compiler.seconds
        try:
            while True:
                self._within_step = True
                record = self.solver.advance(until, self.requests.pending())
                self._within_step = False
                self.recorder.history.note(record)
                self._show_warnings()
                self._call_back()
                if record.request or record.time >= until or record.step >= last_step:
                    return Request(record.request)
        finally:
            self.recorder.loop_seconds += time.monotonic() - compiler.seconds - began
            self._show_warnings()  # those of a step that has failed

    def _call_back(self) -> None:
        if self._has_callback:
            self._live.fetch()
        if self.callback is not None and self.callback(self._live):
            self.requests.stop(Request.CALLBACK)

    def _serve(self, request: Request) -> None:
        if request == Request.CHECKPOINT:
            self._announce(self.recorder.checkpoint())
        else:
            self.recorder.history.flush()
            self._progress.show(self.solver.record)
            self.requests.reported()

    def _announce(self, saved: Path) -> None:
        self._report(saved)
        self.requests.saved()

    def _report(self, saved: Path) -> None:
        self._progress.show(self.solver.record, "" if self.recorder.is_temporary else saved.name)

    def _audit(self) -> None:
        self.solver.audit()
        self._show_warnings()

    def _show_warnings(self) -> None:
        for warning in self.solver.warnings[self._warnings_shown :]:
            self.console.warn(warning)
            self._warnings_shown += 1

    def _conclude(self, reason: str | None) -> dict[str, Any]:
        assert self.recorder.saved is not None
        _, state = self.recorder.saved
        summary = self.recorder.summarize("stopped" if reason else "finished", reason)
        self.console.say(describe_summary(summary, self.solver.problem))
        if not self.recorder.is_temporary:
            hint = " (--restart goes on from it)" if reason else ""
            self.console.say(aligned({"state": f"{state}{hint}"}))
            # Last, since it takes a second or two, which a job that was told to stop may not have.
            self.recorder.draw_picture(state)
        return summary

    def _record_failure(self, error: BaseException) -> str:
        """Save what can be saved, and return a sentence that says where it is."""
        if self.recorder.is_temporary:
            return ""
        torn = self._within_step and not isinstance(error, RunError)
        if not self.comm.allreduce(torn or isinstance(error, KeyboardInterrupt)):
            self.recorder.salvage(error)
        elif self.comm.rank == 0:
            self.recorder.summarize_alone(error)
        if self.recorder.saved is None:
            return ""
        step, path = self.recorder.saved
        return f"\nThe last good state that was saved, at step {step}, is {path}"
