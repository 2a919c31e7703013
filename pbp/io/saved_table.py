"""A finished run's table, which stays that run's when the folder is used again."""

import zlib
from contextlib import suppress
from pathlib import Path

from numpy.typing import NDArray

from pbp.errors import InputError
from pbp.io.csv_tables import CHUNK_BYTES, parse_table
from pbp.io.folder import HISTORY, PROBES, places_aside

MOST_KEPT_BYTES = 2**23  # every rank holds a copy


class SavedTable:
    """A short one is kept in memory. A long one is found again by its checksum."""

    def __init__(self, path: Path, keeps_all: bool) -> None:
        self._path, self._size, self._crc = path, path.stat().st_size, 0
        self._contents = path.read_bytes() if keeps_all or self._size <= MOST_KEPT_BYTES else None
        if self._contents is None:
            with open(path, "rb") as file:
                while chunk := file.read(CHUNK_BYTES):
                    self._crc = zlib.crc32(chunk, self._crc)

    @classmethod
    def all_in(cls, folder: Path, keeps_all: bool) -> dict[str, "SavedTable"]:
        tables = {}
        for name in (HISTORY, PROBES):
            with suppress(OSError):  # the case has no probes
                tables[name] = cls(folder / name, keeps_all)
        return tables

    def read(self) -> dict[str, NDArray]:
        return parse_table(self._find() if self._contents is None else self._contents, self._path)

    def _find(self) -> bytes:
        for place in (self._path, *map(Path, places_aside(self._path))):
            with suppress(OSError), open(place, "rb") as file:
                if zlib.crc32(contents := file.read(self._size)) == self._crc:
                    return contents
        raise InputError(
            f"{self._path} has been removed or changed since the run, and is in no previous-N "
            "folder either; to keep a run's results, give it a folder of its own"
        )
