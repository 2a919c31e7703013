"""What one rank can ask of all, on a signal or by its clock. It rides on the step's own reduction.

The command line loads this first, so it imports little.
"""

import atexit
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path

REPORT_SECONDS = 0.5
# A job script writes the names of its signals to this file, since a launcher may not pass them on.
SIGNAL_FILE_VARIABLE = "PBP_SIGNAL_FILE"


class Request(IntEnum):
    """The greatest wins, and includes the work of those below it."""

    NONE = 0
    REPORT = 1
    CHECKPOINT = 2
    MAX_WALL_SECONDS = 3
    SIGUSR1 = 4
    CALLBACK = 5
    SIGTERM = 6
    SIGINT = 7

    @property
    def stop_reason(self) -> str | None:
        if self <= Request.CHECKPOINT:
            return None
        return self.name if self.name.startswith("SIG") else self.name.lower()


SIGNALS = (Request.SIGUSR1, Request.SIGTERM, Request.SIGINT)

# A USR1 that came while no run listened. TERM and Ctrl-C are not deferred: until a run has begun
# there is nothing to save, and they end the process at once, even one stuck in MPI's start.
_deferred: set[int] = set()


class Requests:
    """This rank's wishes, from its clock, from signals and from the callback."""

    def __init__(
        self, max_seconds: float | None, checkpoint_seconds: float | None, reads_signal_file: bool
    ) -> None:
        self.began = time.monotonic()
        self._signal_file = os.environ.get(SIGNAL_FILE_VARIABLE) if reads_signal_file else None
        self._stop = 0
        #: The most urgent signal that has come, served or not.
        self.signalled = Request.NONE
        self._stop_at = self.began + (max_seconds or math.inf)
        self._checkpoint_seconds = math.inf if checkpoint_seconds is None else checkpoint_seconds
        self._checkpoint_at = self._due = 0.0
        self.saved()

    def pending(self) -> int:
        now = time.monotonic()
        if now < self._due:
            return self._stop
        if now >= self._stop_at:
            self.stop(Request.MAX_WALL_SECONDS)
        return self._stop or int(
            Request.CHECKPOINT if now >= self._checkpoint_at else Request.REPORT
        )

    def stop(self, request: Request) -> None:
        self._stop = max(self._stop, int(request))

    def reported(self) -> None:
        self._read_signal_file()
        self._due = min(time.monotonic() + REPORT_SECONDS, self._checkpoint_at, self._stop_at)

    def saved(self) -> None:
        self._checkpoint_at = time.monotonic() + self._checkpoint_seconds
        self.reported()

    def _receive(self, request: Request) -> None:
        self.signalled = max(self.signalled, request)
        self.stop(request)

    def _read_signal_file(self) -> None:
        if self._signal_file:
            with suppress(OSError):  # it is absent until there is a signal
                names = Path(self._signal_file).read_bytes().split()
                for request in SIGNALS:
                    if request.name.encode() in names:
                        self._receive(request)

    @contextmanager
    def from_signals(self) -> Iterator[None]:
        """USR1, TERM and Ctrl-C ask for a clean stop. A second Ctrl-C does not wait for it."""

        def handle(number: int, _frame: object) -> None:
            if number == signal.SIGINT and self._stop == Request.SIGINT:
                raise KeyboardInterrupt
            self._receive(Request[signal.Signals(number).name])

        with _handling([signal.Signals[request.name] for request in SIGNALS], handle):
            if _deferred:
                _deferred.clear()
                self._receive(Request.SIGUSR1)
            yield


def defer_usr1_until_exit() -> None:
    signal.signal(signal.SIGUSR1, _defer)
    # Python drops its handlers before MPI ends, and a late USR1 would make a good run a failure.
    atexit.register(signal.signal, signal.SIGUSR1, signal.SIG_IGN)


@contextmanager
def deferring_usr1() -> Iterator[None]:
    try:
        with _handling([signal.SIGUSR1], _defer):
            yield
    finally:
        if signal.getsignal(signal.SIGUSR1) is not _defer:
            _deferred.clear()  # it was not meant for a later run


def _defer(number: int, _frame: object) -> None:
    _deferred.add(number)


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread can handle signals."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if in_main_thread}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
