"""What a run says: a bar in a terminal or a notebook, or lines in a log. Only rank 0 speaks."""

from __future__ import annotations

import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TextIO

from pbp.digits import format_duration
from pbp.errors import silence
from pbp.io.notebook_bar import NotebookBar, is_in_notebook

if TYPE_CHECKING:
    from rich.live import Live

    from pbp.solver.diagnostics.records import StepRecord

# Lines in a log come at a tenth of the time run so far, within these limits.
LOG_INTERVAL_SECONDS = (5.0, 300.0)
SAMPLES_FOR_SPEED = 20


class Console:
    def __init__(self, speaks: bool, quiet: bool) -> None:
        self._warns = speaks
        self._speaks = speaks and not quiet
        self._bar: Live | None = None
        self._cell: NotebookBar | None = None
        self._latest: StepRecord | None = None
        self._samples: deque[tuple[float, int, float]] = deque(maxlen=SAMPLES_FOR_SPEED)
        self._origin = self._end = self._began = self._next_line = 0.0

    def say(self, text: str) -> None:
        if self._speaks:
            _print(text, sys.stdout)

    def warn(self, text: str) -> None:
        if self._warns:
            _print(f"pbp: warning: {text}", sys.stderr)

    @contextmanager
    def following(self, start: StepRecord, end: float, origin: float = 0.0) -> Iterator[None]:
        """The span in which `progress` may be called. The bar runs from `origin` to `end`."""
        self._origin = origin
        self._end, self._began = end, time.monotonic()
        self._next_line = self._began + LOG_INTERVAL_SECONDS[0]
        self._samples.append((self._began, start.step, start.time))
        if self._speaks and is_in_notebook():
            with self._in_notebook(start):
                yield
            return
        if not (self._speaks and sys.stdout.isatty()):
            yield
            return
        from rich.live import Live

        with Live(auto_refresh=False, transient=True) as self._bar:
            yield

    @contextmanager
    def _in_notebook(self, start: StepRecord) -> Iterator[None]:
        """The bar stays in the notebook, so its last state says how the run ended."""
        cell = self._cell = NotebookBar()
        self._latest = start
        self._draw_in(cell, start, "")
        outcome = "failed"
        try:
            yield
            outcome = "finished" if self._latest.time >= self._end else "stopped"
        except KeyboardInterrupt:
            outcome = "interrupted"
            raise
        finally:
            self._cell = None
            duration = format_duration(time.monotonic() - self._began)
            self._draw_in(cell, self._latest, f"{outcome} after {duration}")

    def progress(self, record: StepRecord, saved: str = "") -> None:
        """`saved` names a file that has just been written."""
        if not self._speaks:
            return
        now = time.monotonic()
        self._samples.append((now, record.step, record.time))
        self._latest = record
        if self._cell is not None:
            if self._cell.is_due:
                self._draw_in(self._cell, record, self._pace(record))
        elif self._bar is not None:
            self._draw(self._bar, record)
        elif saved or now >= self._next_line:
            shortest, longest = LOG_INTERVAL_SECONDS
            self._next_line = now + min(max(shortest, (now - self._began) / 10), longest)
            parts = [self._position(record), _health(record), self._pace(record), saved]
            self.say("  ".join(filter(None, parts)))

    def _draw_in(self, cell: NotebookBar, record: StepRecord, remark: str) -> None:
        cell.show(self._share(record), remark, f"{self._position(record)}  {_health(record)}")

    def _draw(self, bar: Live, record: StepRecord) -> None:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        row = Table.grid(padding=(0, 2))
        row.add_row(ProgressBar(1, self._share(record), width=40), Text(self._pace(record)))
        bar.update(Group(row, Text(f"{self._position(record)}  {_health(record)}")), refresh=True)

    def _share(self, record: StepRecord) -> float:
        span = self._end - self._origin
        return (record.time - self._origin) / span if span > 0 else 1.0

    def _position(self, record: StepRecord) -> str:
        size = f"  dt {record.step_size:.2e}" if record.step else ""
        percent = int(100 * self._share(record) + 1e-9)
        return f"{percent:3d}%  t {record.time:.3e}  step {record.step}{size}"

    def _pace(self, record: StepRecord) -> str:
        (then, step, simulated), now = self._samples[0], self._samples[-1][0]
        if now <= then or record.time <= simulated:
            return ""
        speed = (record.step - step) / (now - then)
        left = (self._end - record.time) * (now - then) / (record.time - simulated)
        return f"{speed:.{0 if speed >= 10 else 2}f} steps/s  {format_duration(left)} left"


def _health(record: StepRecord) -> str:
    minima = ", ".join(f"{name} {value:.3g}" for name, value in record.minimum.items())
    return minima and f"min {minima} at the nodes"


def _print(text: str, stream: TextIO) -> None:
    """Neither a closed terminal nor a title that it cannot show is a reason to end a run."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with suppress(OSError):
        try:
            print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
        except BrokenPipeError:
            silence(stream)
