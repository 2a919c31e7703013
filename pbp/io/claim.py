"""One run's claim on a folder. It is a file that the run keeps touching, so it holds across nodes.

The locks of the operating system do not: on GPFS, BeeGFS and some Lustre mounts each node has its
own. No clocks are compared, since those of two nodes may differ.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pbp.errors import InputError, RunError

CLAIM = ".pbp.claim"
HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 20.0  # after which its holder is taken for dead

_tokens: dict[Path, str] = {}  # of this process's claims, by folder


@contextmanager
def holding_claim(folder: Path, say: Callable[[str], None]) -> Iterator[None]:
    from filelock import SoftFileLease, Timeout  # readers of results need not load it

    lease = SoftFileLease(
        folder / CLAIM, lease_duration=SILENCE_SECONDS, heartbeat_interval=HEARTBEAT_SECONDS
    )
    try:
        _acquire(lease, folder, say)
    except Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait for it, "
            "or choose another folder with --output"
        ) from None
    _tokens[folder] = str(lease.token)
    try:
        yield
    finally:
        del _tokens[folder]
        with suppress(OSError):  # the next run finds that it is silent
            lease.release()


def _acquire(lease: Any, folder: Path, say: Callable[[str], None]) -> None:
    """Raises Timeout if the holder gives a sign of life."""
    from filelock import Timeout

    first = _last_heartbeat(folder)

    def is_alive() -> bool:
        return _last_heartbeat(folder) not in (first, None)

    with suppress(Timeout):  # a run that has just been killed may take a moment to go
        lease.acquire(timeout=2 * HEARTBEAT_SECONDS)
        return
    if not is_alive():
        say(f"An earlier run still claims {folder}; taking over if it stays silent")
    with suppress(Timeout):
        lease.acquire(timeout=SILENCE_SECONDS, cancel_check=is_alive)
        return
    if not is_alive():
        # By itself the lease takes over neither an empty file, which a crash may leave, nor any
        # on a file system that cannot swap two names.
        lease.force_break()
    lease.acquire(blocking=False)


def _last_heartbeat(folder: Path) -> int | None:
    try:
        with open(folder / CLAIM, "rb"):  # which makes an NFS client ask its server
            return (folder / CLAIM).stat().st_mtime_ns
    except FileNotFoundError:
        return None


def require_claim(folder: Path) -> None:
    """Before any change to a folder. A run that was suspended may find its claim taken."""
    if (token := _tokens.get(folder)) is None:
        return
    with suppress(FileNotFoundError):
        if token.encode() in (folder / CLAIM).read_bytes():
            return
    raise RunError(
        f"this run has lost its claim on {folder}, and writes nothing more there: {CLAIM} was "
        f"removed, or another run took over while this one stood still for {SILENCE_SECONDS:g} s"
    )
