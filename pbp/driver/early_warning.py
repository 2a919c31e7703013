"""Keeping a USR1 that comes while no run listens. This loads first, so it imports little.

TERM and Ctrl-C are not kept: until a run has begun there is nothing to save, and they end the
process at once, even one that is stuck in MPI's start.
"""

import atexit
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_warned = False


def _note(_number: int, _frame: object) -> None:
    global _warned
    _warned = True


def take_warning() -> bool:
    """Whether a USR1 has been kept since the last call."""
    global _warned
    if not _warned:
        return False
    _warned = False
    return True


def keep_warnings_until_exit() -> None:
    signal.signal(signal.SIGUSR1, _note)
    # Python drops its handlers before MPI ends, and a late USR1 would make a good run a failure.
    atexit.register(signal.signal, signal.SIGUSR1, signal.SIG_IGN)


@contextmanager
def keeping_warnings() -> Iterator[None]:
    is_kept = signal.getsignal(signal.SIGUSR1) is _note
    if is_kept or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGUSR1, _note)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL if before is None else before)
        take_warning()  # it was not meant for a later run
