"""The names of the files in an output folder."""

import os
import re
from pathlib import Path

CHECKPOINT = "checkpoint.hdf"
HISTORY = "history.csv"
PROBES = "probes.csv"
SUMMARY = "summary.json"
PICTURE = "final.png"


def snapshot_name(number: int) -> str:
    return f"snapshot_{number:04d}.hdf"


def snapshot_number(path: Path) -> int | None:
    match = re.fullmatch(r"snapshot_([0-9]{4,})\.hdf", path.name)
    return int(match[1]) if match else None


def snapshot_paths(folder: Path) -> list[Path]:
    """The folder's snapshots, in order."""
    numbered = [(snapshot_number(path), path) for path in folder.iterdir()]
    return [path for _, path in sorted(pair for pair in numbered if pair[0] is not None)]


def previous_name(number: int) -> str:
    return f"previous-{number}"


def previous_numbers(folder: Path) -> list[int]:
    """Those of the subfolders to which earlier results have been moved."""
    matches = (re.fullmatch("previous-([0-9]+)", name) for name in os.listdir(folder))
    return sorted(int(match[1]) for match in matches if match)


def places_aside(path: Path) -> list[str]:
    """Where a later run may have moved a file. As text, since a sweep leaves thousands."""
    folder, name = os.path.split(path)
    try:
        numbers = previous_numbers(path.parent)
    except OSError:
        return []
    return [f"{folder}/{previous_name(number)}/{name}" for number in reversed(numbers)]
