"""Compiling kernels, and keeping them on disk between runs.

Numba's own cache is not safe between processes, so each process gives it a private folder. What
is shared is one zip archive per set of kernels: named by all that the code depends on, put in
place by a rename, and checked by its CRCs. Whatever goes wrong with it, the kernels are compiled.
An archive holds pickles and machine code, so only this user's own is ever read.
"""

import fcntl
import hashlib
import os
import sys
import tempfile
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs

from pbp.errors import InputError
from pbp.ownership import is_own, is_own_folder
from pbp.simd import WIDTH, target

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_NOT_FOR_PYTHON: dict[str, Any] = {"no_cpython_wrapper": True}
_LOCK_SECONDS = 120  # after that, compiling again is better than waiting
_KERNEL_PACKAGES = ("simd", "solver", "equations", "mesh", "method", "tables")

_loaded: dict[str, list[Any]] = {}  # machine code is never freed, so a sweep must not reload it

#: Decorates a function that kernels call. It calls no routine, so it is compiled once for all.
shared = numba.njit(forceinline=True, **_OPTIONS, **_NOT_FOR_PYTHON)
#: The same for a function that is called in too many places to be copied into each.
helper = numba.njit(**_OPTIONS, **_NOT_FOR_PYTHON)
#: Decorates a function that calls routines. Its text becomes part of each kernel that calls it.
inlined = numba.njit(inline="always", **_OPTIONS, **_NOT_FOR_PYTHON)


def cache_folder() -> Path:
    """In a folder that others can write, each user has one of their own."""
    folder = Path(os.environ.get("PBP_CACHE_DIR") or platformdirs.user_cache_dir("pbp"))
    with suppress(OSError):
        folder.mkdir(mode=0o755, parents=True, exist_ok=True)
        if not is_own_folder(folder):
            folder /= f"user-{os.geteuid()}"
            folder.mkdir(mode=0o700, exist_ok=True)
    return folder


def _open_own(path: str | Path, flags: int) -> int:
    """The open file is checked, since another could take its name after a check."""
    if not is_own_folder(Path(path).parent):
        raise PermissionError(path)
    descriptor = os.open(path, flags | os.O_NOFOLLOW, 0o600)
    if not is_own(os.fstat(descriptor)):
        os.close(descriptor)
        raise PermissionError(path)
    return descriptor


def _digest_sources() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for name in _KERNEL_PACKAGES:
        for source in sorted((package / name).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


_SOURCES = _digest_sources()  # now, since an upgrade may replace the files under a running job


def cache_key(description: str) -> str:
    """A name for kernels with this description, built from these sources, for this CPU."""
    versions = (sys.version, numba.__version__, llvmlite.__version__)
    identity = (description, _SOURCES, versions, target.identity(), WIDTH)
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:32]


def _archive(key: str) -> Path:
    return cache_folder() / f"{key}.zip"


def is_cached(key: str) -> bool:
    """A damaged archive does not count, or all ranks would find that out and compile at once."""
    return key in _loaded or _unpack(_archive(key), None)


def _unpack(archive: Path, folder: Path | None) -> bool:
    """Whether the archive is whole and our own. With no folder it is only checked."""
    try:
        with open(archive, "rb", opener=_open_own) as file, zipfile.ZipFile(file) as contents:
            if contents.comment != archive.stem.encode() or contents.testzip() is not None:
                return False
            if folder is not None:
                contents.extractall(folder)
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False
    return True


def _publish(folder: Path, archive: Path) -> None:
    partial = archive.with_suffix(f".{uuid.uuid4().hex}.partial")
    with suppress(OSError):
        try:
            with (
                open(partial, "xb", opener=_open_own) as file,
                zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as contents,
            ):
                contents.comment = archive.stem.encode()
                for path in folder.rglob("*.nb?"):
                    contents.write(path, path.relative_to(folder))
            partial.replace(archive)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def _compiling_alone(archive: Path) -> Iterator[None]:
    """Saves other jobs the work; correctness does not rest on the lock.

    It is the operating system's, or none: a file that stood for a lock would outlast a killed job.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = _open_own(archive.with_suffix(".lock"), os.O_RDWR | os.O_CREAT)
            stack.callback(os.close, descriptor)
            _wait_for_lock(descriptor)
        yield


def _wait_for_lock(descriptor: int) -> None:
    deadline = time.monotonic() + _LOCK_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.05)


def _dispatcher(function: Callable[..., Any], folder: Path | None) -> Any:
    settings = vars(numba.config)
    users_folder, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(folder)
    try:
        dispatcher: Any = numba.njit(function, cache=folder is not None, **_OPTIONS)
    finally:
        settings["CACHE_DIR"] = users_folder
    # Before loading, Numba would import all that it can compile: a third of a warm start.
    with suppress(AttributeError):
        dispatcher._cache.load_overload = dispatcher._cache._load_overload
    # Numba goes by the source's path and date, which a reinstall changes and the key does not.
    with suppress(AttributeError):
        index = dispatcher._cache._cache_file
        index._source_stamp, index._cache_path = _SOURCES, str(folder)
        index._index_path = os.path.join(index._cache_path, index._index_name)
    return dispatcher


def compile_kernels(key: str, calls: Mapping[Callable[..., Any], Sequence[Any]]) -> list[Any]:
    """Entry points for the functions, which take just the types of the sample arguments."""
    if vars(numba.config)["DISABLE_JIT"]:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but pbp's kernels exist only as compiled code: unset it"
        )
    if key not in _loaded:
        _loaded[key] = _load_or_compile(_archive(key), calls)
    return _loaded[key]


def _load_or_compile(archive: Path, calls: Mapping[Callable[..., Any], Sequence[Any]]) -> list[Any]:
    def build(folder: Path | None) -> tuple[list[Any], bool]:
        dispatchers = [_dispatcher(function, folder) for function in calls]
        entries = [
            dispatcher.compile(tuple(map(numba.typeof, arguments)))
            for dispatcher, arguments in zip(dispatchers, calls.values(), strict=True)
        ]
        return entries, any(dispatcher.stats.cache_misses for dispatcher in dispatchers)

    try:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pbp-")))
            if not _unpack(archive, folder):
                stack.enter_context(_compiling_alone(archive))
                _unpack(archive, folder)
            entries, compiled = build(folder)
            if compiled:
                _publish(folder, archive)
            return entries
    except OSError:  # not even a temporary folder can be written
        return build(None)[0]
