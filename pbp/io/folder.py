"""Looking after an output folder: one writer at a time, and no result ever overwritten."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pbp.errors import InputError
from pbp.io.claim import holding_claim, require_claim
from pbp.io.names import (
    CHECKPOINT,
    HISTORY,
    PICTURE,
    PROBES,
    SUMMARY,
    previous_name,
    previous_numbers,
    snapshot_number,
    snapshot_paths,
)
from pbp.io.safe_files import PARTIAL_SUFFIX, intended_name, writing
from pbp.io.series import SERIES

OTHER_RESULTS = (SUMMARY, PICTURE, SERIES, CHECKPOINT, HISTORY, PROBES)


@contextmanager
def claimed(folder: Path, say: Callable[[str], None] = print) -> Iterator[None]:
    """Create the folder, and keep other runs out of it."""
    with ExitStack() as undo:
        try:
            for missing in [path for path in (folder, *folder.parents) if not path.exists()][::-1]:
                undo.callback(_remove_if_empty, missing)
            folder.mkdir(parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK | os.X_OK):
                code = errno.EROFS if os.statvfs(folder).f_flag & os.ST_RDONLY else errno.EACCES
                raise OSError(code, os.strerror(code))
            undo.enter_context(holding_claim(folder, say))
            for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
                if is_result_name(intended_name(leftover)):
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


def is_result_name(name: str) -> bool:
    return name in OTHER_RESULTS or snapshot_number(Path(name)) is not None


def results_in(folder: Path) -> list[Path]:
    """A run's files, oldest state first: what a kill leaves of a move can still be restarted."""
    others = [folder / name for name in OTHER_RESULTS]
    return [*snapshot_paths(folder), *filter(Path.exists, others)]


def set_aside(folder: Path, paths: Sequence[Path]) -> Path:
    """Move files to a new folder previous-1, previous-2, ... and return that."""
    previous = folder / previous_name(max(previous_numbers(folder), default=0) + 1)
    with writing(previous):
        require_claim(folder)
        previous.mkdir()
        for path in paths:
            path.rename(previous / path.name)
    return previous
