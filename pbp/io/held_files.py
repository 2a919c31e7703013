"""Keeping a checkpoint readable after a run has replaced it.

The operating system keeps a replaced file while a descriptor is open on it, and frees it however
the process ends. The descriptor is a plain one, so it carries none of HDF5's locks.
"""

import io
import os
import resource
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from pbp.io.folder import places_aside

MOST_DESCRIPTORS = 128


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
