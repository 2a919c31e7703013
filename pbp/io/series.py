"""The index with which ParaView opens a folder's snapshots as one time series."""

import json
import os
from contextlib import suppress
from pathlib import Path

from pbp.errors import InputError
from pbp.io.claim import require_claim
from pbp.io.folder import SERIES, replacing, snapshot_paths, writing
from pbp.io.state import State

_OPENING, _CLOSING = b'{"file-series-version": "1.0", "files": [', b"\n]}\n"


def write_series(folder: Path) -> None:
    """List the snapshots with their times. One that does not open is left out."""
    times, files = _times_still_valid(folder / SERIES), []
    with replacing(folder / SERIES) as partial:
        for path in snapshot_paths(folder):
            with suppress(InputError):
                time = times[path.name] if path.name in times else State(path).time
                files.append(_entry(path, time))
        partial.write_bytes(_OPENING + b",".join(files) + _CLOSING)


def extend_series(snapshot: Path, time: float) -> None:
    """Add the newest snapshot by one short write, whatever the length of the index."""
    index, ending = snapshot.with_name(SERIES), b"}" + _CLOSING
    with writing(index):
        require_claim(index.parent)
        with suppress(FileNotFoundError), open(index, "r+b") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - len(ending), 0))
            if file.read() == ending:
                file.seek(-len(_CLOSING), os.SEEK_END)
                file.write(b"," + _entry(snapshot, time) + _CLOSING)
                return
        write_series(index.parent)


def _entry(snapshot: Path, time: float) -> bytes:
    return b"\n  " + json.dumps({"name": snapshot.name, "time": time}).encode()


def _times_still_valid(index: Path) -> dict[str, float]:
    """The old index's entries for files older than it, which saves opening each one again."""
    try:
        written = index.stat().st_mtime_ns
        return {
            entry["name"]: entry["time"]
            for entry in json.loads(index.read_bytes())["files"]
            if (index.parent / entry["name"]).stat().st_ctime_ns < written
        }
    except (OSError, ValueError, LookupError, TypeError):
        return {}
