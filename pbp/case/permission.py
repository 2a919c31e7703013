"""Before the Python of a user's equation runs: refusing it, or else naming it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from pbp.equations.code import Code, printable
from pbp.errors import InputError
from pbp.parallel.launcher import launched_as

NO_CODE_VARIABLE = "PBP_NO_CODE"
_MEANS_UNSET = ("", "0", "false", "no", "off")

_refusal: ContextVar[str | None] = ContextVar("refusal", default=None)
#: None unless a saved state is being looked at, and then whether the user has asked for its code.
_is_asked_for: ContextVar[bool | None] = ContextVar("is_asked_for", default=None)
_named: set[tuple[str, Code | None]] = set()


@contextmanager
def code_allowed(allowed: bool, otherwise: str = "run_code=False forbids it") -> Iterator[None]:
    """A block cannot allow what an outer one has forbidden."""
    token = _refusal.set(_refusal.get() or (None if allowed else otherwise))
    try:
        yield
    finally:
        _refusal.reset(token)


@contextmanager
def looking(run_code: bool | None) -> Iterator[None]:
    """At a saved state. With None, its code runs if it is trusted or an outer block asks for it."""
    token = _is_asked_for.set(bool(run_code or _is_asked_for.get()))
    try:
        with code_allowed(run_code is None or run_code):
            yield
    finally:
        _is_asked_for.reset(token)


def needs_trust() -> bool:
    """Whether only code that this user has run before may run."""
    return _is_asked_for.get() is False


def refusal() -> str | None:
    """Why no file may be run and no module imported for an equation, if that is so."""
    if os.environ.get(NO_CODE_VARIABLE, "").strip().lower() not in _MEANS_UNSET:
        return f"{NO_CODE_VARIABLE} forbids it"
    return _refusal.get()


def require_permission(what: str) -> None:
    if reason := refusal():
        raise InputError(f"{printable(what)} would have to be run as Python, and {reason}")


def announce(code: Code | None, module: str = "", speaks: bool | None = None) -> None:
    """Name what is about to run, once per content. By default the job's first rank speaks."""
    if (module, code) in _named:
        return
    _named.add((module, code))
    if not (launched_as()[0] == 0 if speaks is None else speaks):
        return
    file = printable(code.file) if code else "no file found"
    if module:
        action = f"importing the equation's module {module} ({file})"
    else:
        action = f"running the equation's file {file}"
    with suppress(OSError):  # a closed terminal is no reason to fail
        print(f"pbp: {action}", file=sys.stderr, flush=True)
