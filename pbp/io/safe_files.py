"""Files that are whole or absent, whenever the process is killed: write, flush, then rename."""

import json
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pbp.errors import RunError
from pbp.io.claim import require_claim

PARTIAL_SUFFIX = ".partial"


def unique_partial_path(path: Path) -> Path:
    """Never used before: on NFS an old name may lead to the old file, and two jobs may write."""
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}{PARTIAL_SUFFIX}")


def intended_name(partial: Path) -> str:
    """The name that a partial file was to get."""
    return re.sub(r"\.[0-9a-f]{12}$", "", partial.name[1:].removesuffix(PARTIAL_SUFFIX))


def publish(partial: Path, path: Path) -> None:
    """Give the finished partial file its name."""
    _flush(partial)
    require_claim(path.parent)
    os.replace(partial, path)
    with suppress(OSError):  # not every file system can flush a folder
        _flush(path.parent)


def discard_partial(partial: Path) -> None:
    with suppress(OSError):
        partial.unlink()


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
    """A path to write to, which replaces `path` if the body succeeds."""
    partial = unique_partial_path(path)
    try:
        with writing(path):
            yield partial
            publish(partial, path)
    finally:
        discard_partial(partial)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text + "\n", encoding="utf-8")


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    """JSON has no infinity and no NaN, so these become null."""
    finite = json.loads(json.dumps(data), parse_constant=lambda _: None)
    write_text(path, json.dumps(finite, indent=2))


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
