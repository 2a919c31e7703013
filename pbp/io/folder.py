"""An output folder: its files' names, one writer at a time, and no result torn or overwritten.

A run's claim on it is a file that the run keeps touching, so it holds across nodes. The locks of
the operating system do not: on GPFS, BeeGFS and some Lustre mounts each node has its own. No clocks
are compared, since those of two nodes may differ.
"""

import errno
import json
import os
import re
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pbp.errors import InputError, RunError

CHECKPOINT = "checkpoint.hdf"
SERIES = "snapshots.hdf.series"
HISTORY = "history.csv"
PROBES = "probes.csv"
SUMMARY = "summary.json"
PICTURE = "final.png"
OTHER_RESULTS = (SUMMARY, PICTURE, SERIES, CHECKPOINT, HISTORY, PROBES)

CLAIM = ".pbp.claim"
HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 20.0  # after which its holder is taken for dead

_tokens: dict[Path, str] = {}  # of this process's claims, by folder


def snapshot_name(number: int) -> str:
    return f"snapshot_{number:04d}.hdf"


def snapshot_number(name: str) -> int | None:
    match = re.fullmatch(r"snapshot_([0-9]{4,})\.hdf", name)
    return int(match[1]) if match else None


def snapshot_paths(folder: Path) -> list[Path]:
    """The folder's snapshots, in order."""
    numbered = [(snapshot_number(path.name), path) for path in folder.iterdir()]
    return [path for _, path in sorted(pair for pair in numbered if pair[0] is not None)]


def is_result_name(name: str) -> bool:
    return name in OTHER_RESULTS or snapshot_number(name) is not None


def results_in(folder: Path) -> list[Path]:
    """A run's files, oldest state first: what a kill leaves of a move can still be restarted."""
    others = [folder / name for name in OTHER_RESULTS]
    return [*snapshot_paths(folder), *filter(Path.exists, others)]


@contextmanager
def claimed(folder: Path, say: Callable[[str], None] = print) -> Iterator[None]:
    """Create the folder, keep other runs out of it, and remove what a killed one left half done."""
    with ExitStack() as undo:
        try:
            for missing in [path for path in (folder, *folder.parents) if not path.exists()][::-1]:
                undo.callback(_remove_if_empty, missing)
            folder.mkdir(parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK | os.X_OK):
                code = errno.EROFS if os.statvfs(folder).f_flag & os.ST_RDONLY else errno.EACCES
                raise OSError(code, os.strerror(code))
            undo.enter_context(_holding_claim(folder, say))
            for leftover in folder.glob(".*.partial"):
                if is_result_name(re.sub(r"^\.|(\.[0-9a-f]{12})?\.partial$", "", leftover.name)):
                    leftover.unlink()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"cannot write to the output folder {folder}: {cause}; choose another with --output"
            ) from None
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _holding_claim(folder: Path, say: Callable[[str], None]) -> Iterator[None]:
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


def set_aside(folder: Path, paths: Sequence[Path]) -> Path:
    """Move files to a new folder previous-1, previous-2, ... and return that."""
    previous = folder / f"previous-{max(_previous_numbers(folder), default=0) + 1}"
    with writing(previous):
        require_claim(folder)
        previous.mkdir()
        for path in paths:
            path.rename(previous / path.name)
    return previous


def places_aside(path: Path) -> list[str]:
    """Where later runs may have moved a file, newest first. As text: a sweep leaves thousands."""
    folder, name = os.path.split(path)
    with suppress(OSError):
        return [f"{folder}/previous-{number}/{name}" for number in _previous_numbers(path.parent)]
    return []


def _previous_numbers(folder: Path) -> list[int]:
    matches = (re.fullmatch("previous-([0-9]+)", name) for name in os.listdir(folder))
    return sorted((int(match[1]) for match in matches if match), reverse=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in any error from the operating system."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise RunError(f"cannot write {path}: {cause}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which replaces `path` if the body succeeds: whole or not at all."""
    partial = partial_path(path)
    try:
        with writing(path):
            yield partial
            publish(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def partial_path(path: Path) -> Path:
    """Never used before: on NFS an old name may lead to the old file, and two jobs may write."""
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}.partial")


def publish(partial: Path, path: Path) -> None:
    """Give the finished partial file its name."""
    _flush(partial)
    require_claim(path.parent)
    os.replace(partial, path)
    with suppress(OSError):  # not every file system can flush a folder
        _flush(path.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text + "\n", encoding="utf-8")


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    """JSON has no infinity and no NaN, so these become null."""
    finite = json.loads(json.dumps(data), parse_constant=lambda _: None)
    write_text(path, json.dumps(finite, indent=2))
