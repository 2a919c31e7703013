"""Signals that come before the time loop listens, or after it."""

import signal

import pytest
from support import launch
from support.runs import no_picture, summary_of  # noqa: F401

import pbp
from pbp.driver import run as driver

# `python -m pbp`, with a signal as a module is first imported, and a USR1 as Python ends.
SIGNALLED = """
import os, runpy, signal, sys

class Sender:
    def find_spec(self, name, *_):
        if name == module:
            signal.raise_signal(signal.Signals[first])

    def __del__(self, kill=os.kill, pid=os.getpid(), number=signal.SIGUSR1):
        kill(pid, number)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
first, module = sys.argv.pop(1), sys.argv.pop(1)
sys.meta_path.insert(0, Sender())
runpy.run_module("pbp", run_name="__main__")
"""


@pytest.mark.parametrize(
    "module", ["mpi4py", pytest.param("pbp.driver.run", marks=pytest.mark.exhaustive)]
)
def test_usr1_before_or_after_mpi_starts_stops_the_run_at_its_first_step(tmp_path, module):
    done = launch.run("-c", SIGNALLED, "SIGUSR1", module, "sod", "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    assert summary_of(tmp_path)["reason"] == "SIGUSR1"
    assert pbp.load(tmp_path / "checkpoint.hdf").step == 1


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", -signal.SIGTERM), ("SIGINT", 1)])
def test_other_signals_end_a_start_at_once_and_touch_nothing(tmp_path, name, status):
    done = launch.run("-c", SIGNALLED, name, "mpi4py", "sod", cwd=tmp_path)
    assert done.returncode == status
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_usr1_while_a_case_is_read_stops_that_run_and_no_later_one(tmp_path, monkeypatch):
    read_case = driver.read_case

    def read_signalled(*arguments):
        signal.raise_signal(signal.SIGUSR1)
        return read_case(*arguments)

    before = signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # so that a failure spares pytest
    try:
        with monkeypatch.context() as patch:
            patch.setattr(driver, "read_case", read_signalled)
            assert pbp.run("sod", tmp_path).summary["reason"] == "SIGUSR1"
            with pytest.raises(pbp.InputError):
                pbp.run("absent", tmp_path)
        assert pbp.run("sod", tmp_path).signal is None
        assert signal.getsignal(signal.SIGUSR1) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize(
    ("text", "reason"),
    [(b"SIGUSR1\n", "SIGUSR1"), (b"SIGTERM\nSIGUSR1\n", "SIGTERM"), (b"\xff SIGUS", None)],
)
def test_a_signal_may_come_through_a_file(tmp_path, monkeypatch, text, reason):
    monkeypatch.setenv("PBP_SIGNAL_FILE", str(tmp_path / "signals"))

    def send(live):
        if live.step == 2:
            (tmp_path / "signals").write_bytes(text)

    assert pbp.run("sod", tmp_path, callback=send).signal == reason
    assert summary_of(tmp_path)["status"] == ("stopped" if reason else "finished")
