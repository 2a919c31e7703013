"""The failures that users are told about without a traceback, and their exit statuses."""

import os
import traceback
from typing import TextIO


class PbpError(Exception):
    """A failure whose message names the cause."""

    exit_status = 1


class InputError(PbpError, ValueError):
    """The case, a flag or a file is wrong; nothing has been run."""

    exit_status = 2


class NoRoomError(InputError):
    """A refined mesh would not fit the memory. A run that is under way stops cleanly instead."""

    def __str__(self) -> str:
        return f"refinement.levels: {self.args[0]}; use fewer levels or more nodes"


class RunError(PbpError, RuntimeError):
    """The run could not go on."""


def describe_failure(error: BaseException) -> str:
    """One line for what can go wrong in use; a traceback for a bug or the user's own Python."""
    if isinstance(error, PbpError | OSError):
        return f"pbp: error: {error}"
    if isinstance(error, MemoryError):
        return f"pbp: error: out of memory. {error}".rstrip()
    if isinstance(error, KeyboardInterrupt):
        return "pbp: interrupted"
    return "".join(traceback.format_exception(error)).rstrip()


def exit_status(error: BaseException) -> int:
    return error.exit_status if isinstance(error, PbpError) else 1


def silence(stream: TextIO) -> None:
    """After its reader has gone, or Python would fail on what is left in its buffer at exit."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
