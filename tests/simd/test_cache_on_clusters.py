"""The kernel cache after a reinstall or a kill, and where Numba is switched off."""

import errno
import fcntl
import itertools
import os

import numba
import pytest
from numba.core import caching, event

import pbp
from pbp.simd import cache


def double(x):
    return 2 * x


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Loads a small kernel as a new process would, and tells whether it had to be compiled."""
    monkeypatch.setenv("PBP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_loaded", {})

    def load():
        with event.install_recorder("numba:compile") as compilations:
            (kernel,) = cache.compile_kernels("key", {double: (1.0,)})
        cache._loaded.clear()
        assert kernel(3.0) == 6
        return bool(compilations.buffer)

    return load


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("waited for the lock"))


def test_a_reinstall_of_the_same_source_compiles_nothing(compiles, monkeypatch):
    dates = itertools.count()  # Numba before 0.68 knows a source by its date
    locator = caching._SourceFileBackedLocatorMixin
    monkeypatch.setattr(locator, "get_source_stamp", lambda _: (next(dates), 100))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("mode", [0o664, 0o646])
def test_an_archive_that_others_can_write_is_replaced_unread(compiles, tmp_path, mode):
    compiles()
    (tmp_path / "key.zip").chmod(mode)
    assert not cache.is_cached("key")
    assert [compiles(), compiles()] == [True, False]


def test_another_users_archive_is_not_read(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert not cache.is_cached("key")
    assert [compiles(), compiles()] == [True, True]


def test_a_link_to_an_archive_is_not_followed(compiles, tmp_path):
    compiles()
    (tmp_path / "key.zip").symlink_to((tmp_path / "key.zip").rename(tmp_path / "download.zip"))
    assert compiles()


def test_in_a_folder_that_others_can_write_each_user_has_a_cache(compiles, tmp_path):
    compiles()
    tmp_path.chmod(0o1777)
    assert [compiles(), compiles()] == [True, False]
    assert (tmp_path / f"user-{os.geteuid()}").stat().st_mode & 0o777 == 0o700


def test_a_damaged_archive_is_left_to_the_first_rank(compiles, tmp_path):
    compiles()
    assert cache.is_cached("key")
    os.truncate(tmp_path / "key.zip", 100)
    assert not cache.is_cached("key")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, 524])
def test_without_locks_a_killed_job_delays_no_other(
    compiles, no_waiting, tmp_path, monkeypatch, code
):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / "key.lock").write_text("4242\nanother-node\n")
    assert [compiles(), compiles()] == [True, False]


def test_a_job_that_hangs_with_the_lock_is_not_waited_for_forever(compiles, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_LOCK_SECONDS", 0.01)
    with open(tmp_path / "key.lock", "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert compiles()


def test_numba_disable_jit_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(pbp.InputError, match="NUMBA_DISABLE_JIT"):
        pbp.run("sod", tmp_path / "out")
    assert not (tmp_path / "out").exists()
