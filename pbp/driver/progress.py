"""How far a run has come: a bar in a terminal or a notebook, or lines in a log."""

import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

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


class Progress:
    def __init__(self, console: Console, span: TimeSection, first: StepRecord) -> None:
        self._console, self._span, self._bar = console, span, None
        self._began = time.monotonic()
        self._next_line = self._began + LOG_INTERVAL_SECONDS[0]
        self._samples = deque([(self._began, first)], maxlen=SAMPLES_FOR_RATE)

    @contextmanager
    def with_bar(self) -> Iterator[None]:
        """The bar stays in a notebook, so its last state says how the run ended."""
        in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
        if not (self._console.is_verbose and (in_notebook or sys.stdout.isatty())):
            yield
            return
        with tqdm(
            total=100,
            initial=self._percent(),
            bar_format="{n:3d}%|{bar:10}| {desc}",
            file=sys.stdout,
            leave=in_notebook,
            ncols=_NOTEBOOK_COLUMNS,
            dynamic_ncols=not in_notebook,
            mininterval=REDRAW_SECONDS,
            miniters=0,
        ) as bar:
            self._bar, outcome = bar, "failed"
            try:
                yield
                outcome = "finished" if self._percent() == 100 else "stopped"
            except KeyboardInterrupt:
                outcome = "interrupted"
                raise
            finally:
                self._draw(
                    bar, f"{outcome} after {format_duration(time.monotonic() - self._began)}"
                )

    def show(self, record: StepRecord, saved: str = "") -> None:
        """`saved` names a file that has just been written."""
        now = time.monotonic()
        self._samples.append((now, record))
        rate, left = self._rate_and_time_left()
        if self._bar is not None:
            self._draw(self._bar, left, rate)
        elif saved or now >= self._next_line:
            shortest, longest = LOG_INTERVAL_SECONDS
            self._next_line = now + min(max(shortest, (now - self._began) / 10), longest)
            parts = [f"{self._percent():3d}%", *_describe(record), rate, left, saved]
            self._console.say("  ".join(filter(None, parts)))

    def _draw(self, bar: tqdm, remark: str, rate: str = "") -> None:
        """What matters least comes last, since a narrow terminal cuts the line."""
        moment, step, minima = _describe(self._samples[-1][1])
        parts = [remark, moment, minima, step, rate]
        bar.set_description_str("  ".join(filter(None, parts)), refresh=False)
        bar.update(self._percent() - bar.n)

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


def _describe(record: StepRecord) -> tuple[str, str, str]:
    step = f"step {record.step}" + f"  dt {record.step_size:.2e}" * bool(record.step)
    minima = ", ".join(f"{name} {value:.3g}" for name, value in record.minimum.items())
    return f"t {record.time:.3e}", step, minima and f"min {minima} at the nodes"
