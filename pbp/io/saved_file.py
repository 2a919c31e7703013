"""The files behind a `State` or a `Result`, found again after later runs have moved them.

A checkpoint is replaced rather than moved. The operating system keeps a replaced file while a
descriptor is open on it, and frees it however the process ends. The descriptor is a plain one, so
it carries none of HDF5's locks.
"""

from __future__ import annotations

import hashlib
import io
import os
import resource
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import h5py

from pbp.errors import InputError
from pbp.io import snapshot
from pbp.io.folder import CHECKPOINT, places_aside, snapshot_paths
from pbp.io.snapshot import DamagedFileError, open_snapshot
from pbp.io.vtk_cells import VTK_CELLS
from pbp.parallel.together import together

if TYPE_CHECKING:
    from mpi4py import MPI

MOST_DESCRIPTORS = 128
MOST_KEPT_BYTES = 2**23  # of a table; every rank holds a copy


class _Descriptor:
    """Closed when its last user lets go."""

    def __init__(self, path: Path) -> None:
        self.number = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self.number).atexit = False


class _Reader(io.RawIOBase):
    """Has a position of its own, since threads and forked processes share the descriptor's."""

    def __init__(self, descriptor: _Descriptor) -> None:
        self._descriptor = descriptor
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            offset += os.fstat(self._descriptor.number).st_size
        elif whence == os.SEEK_CUR:
            offset += self._position
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self._descriptor.number, [buffer], self._position)
        self._position += count
        return count


class HeldFile:
    """The file that was at a path when this was made, for as long as this exists.

    Only the newest few are kept open. An older one that has been replaced moves to a temporary
    file. One that has not is opened again before a run in this process replaces it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self._descriptor: _Descriptor | None = None
        self._copy: Path | None = None
        self._open()

    def reader(self) -> BinaryIO:
        descriptor = self._descriptor or _Descriptor(self._copy or self.path)
        return io.BufferedReader(_Reader(descriptor))

    def _open(self) -> None:
        with _lock:
            self._descriptor = _Descriptor(self.path)
            _opened[self] = None
            _closed.discard(self)
            for oldest in list(_opened)[: -_descriptor_budget()]:
                oldest._close()

    def _close(self) -> None:
        assert self._descriptor is not None
        number = self._descriptor.number

        def is_this_file(place: str | Path) -> bool:
            return os.path.exists(place) and os.path.samestat(os.fstat(number), os.stat(place))

        with suppress(OSError):  # whoever reads it is told that it is gone
            if is_this_file(self.path):
                _closed.add(self)
            elif self.path.exists() and not any(map(is_this_file, places_aside(self.path))):
                self._copy = self._copied()
        self._descriptor = None
        del _opened[self]

    def _copied(self) -> Path:
        number, name = tempfile.mkstemp(prefix="pbp-checkpoint-", suffix=".hdf")
        weakref.finalize(self, _remove, name, os.getpid())
        with open(number, "wb") as copy, self.reader() as original:
            shutil.copyfileobj(original, copy)
        return Path(name)


class DetachedFile:
    """The contents of a file that is about to be deleted. A pickle takes them along.

    It is kept open if there are descriptors to spare, and otherwise read into memory.
    """

    def __init__(self, path: Path, into_memory: bool) -> None:
        into_memory |= len(_kept_open) >= _descriptor_budget()
        self._source = path.read_bytes() if into_memory else _Descriptor(path)
        if not into_memory:
            _kept_open.add(self)

    def __getstate__(self) -> dict[str, bytes]:
        with self.reader() as stream:
            return {"_source": stream.read()}

    def reader(self) -> BinaryIO:
        if isinstance(self._source, bytes):
            return io.BytesIO(self._source)
        return io.BufferedReader(_Reader(self._source))


_lock = threading.RLock()
_opened: weakref.WeakKeyDictionary[HeldFile, None] = weakref.WeakKeyDictionary()  # oldest first
_kept_open: weakref.WeakSet[DetachedFile] = weakref.WeakSet()
_closed: weakref.WeakSet[HeldFile] = weakref.WeakSet()
_held_by_identity = weakref.WeakValueDictionary[tuple[Path, bytes], HeldFile]()


def hold_before_replacing(path: Path) -> None:
    path = path.resolve()
    with _lock:
        for held in [held for held in _closed if held.path == path]:
            with suppress(OSError):
                held._open()


def _descriptor_budget() -> int:
    allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return max(1, min(MOST_DESCRIPTORS, allowed // 8)) if allowed > 0 else MOST_DESCRIPTORS


def _remove(name: str, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        with suppress(OSError):
            os.unlink(name)


class SavedFile:
    """A snapshot is only ever moved, so it can be found again. A checkpoint is held as well."""

    _detached: DetachedFile | None = None

    def __init__(self, path: Path) -> None:
        with open_snapshot(path) as file:
            self.header = snapshot.read_header(file)
            self._identity = snapshot.identity(file)
        self._last_place = path
        self._home = path.resolve()
        self._stamp = _stamp(path)
        self._held: HeldFile | None = None
        self._hold()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_held": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._hold()

    def __str__(self) -> str:
        return "a state in memory" if self._detached else str(self.locate())

    @property
    def is_detached(self) -> bool:
        return self._detached is not None

    @property
    def fingerprint(self) -> str:
        """The same for equal solutions, whenever and wherever they were computed."""
        with self.open() as file:
            names = [*self.header.dataset_types(), *[snapshot.SPLITS] * bool(self.header.levels)]
            sums = [int(file[name].attrs["checksum"]) for name in names]
        return hashlib.sha256(repr((self.header.time, self.header.mesh, sums)).encode()).hexdigest()

    def verify(self, comm: MPI.Comm) -> None:
        """Collective. Raises DamagedFileError unless every dataset has its stored checksum."""
        sums = {}
        with together(comm), self.open() as file:
            grid = [name for name in VTK_CELLS if self.header.levels and name in file]
            for name in [*self.header.dataset_types(), *grid]:
                share = snapshot.checksum_share(file[name], comm.rank, comm.size)
                sums[name] = share, int(file[name].attrs["checksum"])
            if self.header.levels:
                snapshot.read_checked(file, snapshot.SPLITS)
        for name, (share, stored) in sums.items():
            if comm.allreduce(share) % snapshot.CHECKSUM_MODULUS != stored:
                raise DamagedFileError(f"{self} is damaged: {name} fails its checksum")

    def detach(self, into_memory: bool) -> None:
        """From now on it needs no name, and lasts as long as this object."""
        self._detached, self._held = DetachedFile(self._home, into_memory), None

    def release(self) -> None:
        """Let the disk space go as soon as the file is replaced."""
        self._held = None

    def locate(self) -> Path:
        if _stamp(self._last_place) != self._stamp:
            with suppress(InputError), self.open():
                pass
        return self._last_place

    @contextmanager
    def open(self) -> Iterator[h5py.File]:
        """The contents are checked on the open file, so a move in the meantime does no harm."""
        trouble = None
        for place, stream in self._candidates():
            with ExitStack() as stack:
                try:
                    file = stack.enter_context(self._open_if_same(place, stream))
                except InputError as error:
                    if trouble is None and self._stamp and _stamp(place) == self._stamp:
                        trouble = error  # it is there, but cannot be read
                    continue
                self._last_place = place
                yield file
                return
        raise trouble or _lost(self._last_place)

    @contextmanager
    def _open_if_same(self, place: Path, stream: BinaryIO | None) -> Iterator[h5py.File]:
        with open_snapshot(place, stream) as file:
            if snapshot.identity(file) != self._identity:
                raise InputError(f"{place} has been replaced since it was loaded")
            yield file

    def _candidates(self) -> Iterator[tuple[Path, BinaryIO | None]]:
        """The likeliest first: a move keeps a file's stamp, while a copy does not."""
        if self._detached:
            yield self._last_place, self._detached.reader()
            return
        yield self._last_place, None
        if self._home != self._last_place:
            yield self._home, None
        aside = places_aside(self._home)
        yield from ((Path(place), None) for place in aside if _stamp(place) == self._stamp)
        if self._held is not None:
            with suppress(OSError):
                yield self._last_place, self._held.reader()
        yield from ((Path(place), None) for place in aside)

    def _hold(self) -> None:
        key = self._home, self._identity
        self._held = _held_by_identity.get(key)
        if self._held is None and self._home.name == CHECKPOINT and not self._detached:
            with suppress(OSError, InputError):  # a pickled state may have lost it already
                held = HeldFile(self._home)
                with self._open_if_same(self._home, held.reader()):
                    self._held = _held_by_identity[key] = held


class SnapshotList:
    """The snapshots that a folder holds now, to be found again after later runs move them."""

    def __init__(self, folder: Path) -> None:
        paths = snapshot_paths(folder) if folder.is_dir() else []
        self._stamps = {path: _stamp(path) for path in paths}

    def find(self) -> Iterator[Path]:
        found: Path | None = None
        for path, stamp in self._stamps.items():
            found = found.with_name(path.name) if found else path  # they mostly move together
            if _stamp(found) != stamp:
                places = path, *map(Path, places_aside(path))
                found = next((place for place in places if _stamp(place) == stamp), None)
            if found is None:
                raise _lost(path)
            yield found


class SavedTable:
    """A finished run's table. A short one is kept in memory, and a long one found by its CRC."""

    def __init__(self, path: Path, keeps_all: bool) -> None:
        self.path, self._size, self._crc = path, path.stat().st_size, 0
        self._contents = path.read_bytes() if keeps_all or self._size <= MOST_KEPT_BYTES else None
        if self._contents is None:
            with open(path, "rb") as file:
                while chunk := file.read(snapshot.READ_BYTES):
                    self._crc = zlib.crc32(chunk, self._crc)

    def read(self) -> bytes:
        if self._contents is not None:
            return self._contents
        for place in (self.path, *map(Path, places_aside(self.path))):
            with suppress(OSError), open(place, "rb") as file:
                if zlib.crc32(contents := file.read(self._size)) == self._crc:
                    return contents
        raise _lost(self.path)


def _lost(path: Path) -> InputError:
    return InputError(
        f"{path} has been removed or replaced since it was loaded, and is in no previous-N "
        "folder either; to keep a run's results, give it a folder of its own"
    )


def _stamp(path: str | Path) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
