"""How far a run has come: a bar in a terminal or a notebook, or lines in a log."""

import shutil
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from tqdm import tqdm

from pbp.digits import format_duration
from pbp.inputs.sections import TimeSection
from pbp.io.console import Console
from pbp.solver.stepping.records import StepRecord

# Lines in a log come at a tenth of the time run so far, within these limits.
LOG_INTERVAL_SECONDS = (5.0, 300.0)
REDRAW_SECONDS = 0.25  # Jupyter's server drops the output of a cell that sends too much
SAMPLES_FOR_RATE = 20
_NOTEBOOK_COLUMNS = 200
_ENOUGH_ROWS = 24
_BAR = "{n:3d}%|{bar:10}| {desc}"


class Progress:
    def __init__(
        self,
        console: Console,
        span: TimeSection,
        first: StepRecord,
        cells: Callable[[], int] | None = None,
    ) -> None:
        """`cells` counts those of a mesh that changes."""
        self._console, self._span, self._cells = console, span, cells
        self._in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
        self._rows: list[tqdm] = []
        self._began = self._next_draw = time.monotonic()
        self._next_line = self._began + LOG_INTERVAL_SECONDS[0]
        self._samples = deque([(self._began, first)], maxlen=SAMPLES_FOR_RATE)

    @contextmanager
    def with_bar(self) -> Iterator[None]:
        """The bar stays in a notebook, so its last state says how the run ended."""
        if not (self._console.is_verbose and (self._in_notebook or sys.stdout.isatty())):
            yield
            return
        # A terminal is too narrow for one row, and a notebook cannot go back up to another.
        layouts = [_BAR] if self._in_notebook else [_BAR, "{desc}"]
        with ExitStack() as stack:
            self._rows = [stack.enter_context(self._row(layout)) for layout in layouts]
            outcome = "failed"
            try:
                yield
                outcome = "finished" if self._percent() == 100 else "stopped"
            except KeyboardInterrupt:
                outcome = "interrupted"
                raise
            finally:
                self._draw(f"{outcome} after {format_duration(time.monotonic() - self._began)}")

    def show(self, record: StepRecord, saved: str = "") -> None:
        """`saved` names a file that has just been written."""
        now = time.monotonic()
        self._samples.append((now, record))
        rate, left = self._rate_and_time_left()
        if self._rows:
            if now >= self._next_draw:
                self._next_draw = now + REDRAW_SECONDS
                self._draw(_joined(left, rate))
        elif saved or now >= self._next_line:
            shortest, longest = LOG_INTERVAL_SECONDS
            self._next_line = now + min(max(shortest, (now - self._began) / 10), longest)
            percent = f"{self._percent():3d}%"
            self._console.say(_joined(percent, *self._describe(record), rate, left, saved))

    def _row(self, layout: str) -> tqdm:
        return tqdm(
            total=100,
            initial=self._percent(),
            bar_format=layout,
            file=sys.stdout,
            leave=self._in_notebook,
            ncols=self._columns(),
            nrows=_ENOUGH_ROWS,
        )

    def _columns(self) -> int:
        """Unlike tqdm, shutil takes a terminal that tells no size to have the usual one."""
        return _NOTEBOOK_COLUMNS if self._in_notebook else shutil.get_terminal_size().columns - 1

    def _draw(self, remark: str) -> None:
        moment, step, minima = self._describe(self._samples[-1][1])
        texts = [_joined(remark, step), _joined(moment, minima)]
        if self._in_notebook:
            texts = [_joined(remark, moment, step, minima)]
        for row, text in zip(self._rows, texts, strict=True):
            row.n, row.ncols = self._percent(), self._columns()
            row.set_description_str(text)

    def _percent(self) -> int:
        start, end, now = self._span.start, self._span.end, self._samples[-1][1].time
        return 100 if now >= end else min(99, int(100 * (now - start) / (end - start) + 1e-9))

    def _rate_and_time_left(self) -> tuple[str, str]:
        (then, earlier), (now, latest) = self._samples[0], self._samples[-1]
        if now <= then or latest.time <= earlier.time:
            return "", ""
        rate = (latest.step - earlier.step) / (now - then)
        left = (self._span.end - latest.time) * (now - then) / (latest.time - earlier.time)
        return f"{rate:.{0 if rate >= 10 else 2}f} steps/s", f"{format_duration(left)} left"

    def _describe(self, record: StepRecord) -> tuple[str, str, str]:
        step = f"step {record.step}" + f"  dt {record.step_size:.2e}" * bool(record.step)
        step += f"  {self._cells():,} cells" if self._cells else ""
        minima = ", ".join(f"{name} {value:.3g}" for name, value in record.minimum.items())
        return f"t {record.time:.3e}", step, minima and f"min {minima} at the nodes"


def _joined(*parts: str) -> str:
    return "  ".join(filter(None, parts))
