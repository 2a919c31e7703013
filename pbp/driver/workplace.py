"""The folder in which a run writes: the user's, or one that goes when the run ends."""

from __future__ import annotations

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pbp.driver.case_loading import PathLike, output_folder
from pbp.errors import InputError
from pbp.io.console import Console
from pbp.io.folder import claimed
from pbp.names import quote
from pbp.parallel.together import on_first_rank

if TYPE_CHECKING:
    from mpi4py import MPI


def check_output(output: Any, restart: Any) -> None:
    if not (output is None or output is False or isinstance(output, str | os.PathLike)):
        raise InputError(f"output: expected a folder, or False for no files, not {quote(output)}")
    if restart and not isinstance(restart, bool | str | os.PathLike):
        raise InputError(
            f"restart: expected True or a path, such as state.path, not {quote(restart)}"
        )
    if output is False and restart is True:
        raise InputError("restart: output=False has no folder to go on from; give a state's path")


def claim_folder(
    output: PathLike | Literal[False] | None,
    case_name: str,
    stack: ExitStack,
    console: Console,
    comm: MPI.Intracomm,
) -> Path:
    """Collective. It is the run's until the stack closes."""
    if output is False:
        parent = None if _is_on_one_node(comm) else Path.cwd()
        return on_first_rank(comm, lambda: _temporary_folder(parent, stack))
    folder: Path = comm.bcast(output_folder(output, case_name))
    on_first_rank(comm, lambda: stack.enter_context(claimed(folder, console.say)))
    return folder


def _is_on_one_node(comm: MPI.Intracomm) -> bool:
    """Otherwise the ranks do not share the system's temporary folder."""
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return size == comm.size


def _temporary_folder(parent: Path | None, stack: ExitStack) -> Path:
    try:
        folder = tempfile.TemporaryDirectory(prefix=".pbp-", dir=parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(f"output=False needs a temporary folder while it runs: {error}") from None
    return Path(stack.enter_context(folder)).absolute()
