"""The command line. It finds the command, runs it, and reports a failure once for all ranks."""

import argparse
import atexit
import difflib
import gc
import os
import pkgutil
import re
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import NoReturn

from pbp import shipped
from pbp.cli.commands import describe_version
from pbp.cli.flags import COMMANDS, MPI_COMMANDS
from pbp.driver.requests import defer_usr1_until_exit
from pbp.errors import InputError, describe_failure, exit_status, silence
from pbp.names import fold, quote
from pbp.parallel.launcher import launched_as, world

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
FIRST_RANK_HEAD_START_SECONDS = 2.0
OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _tune_process() -> None:
    defer_usr1_until_exit()
    for name in THREAD_VARIABLES:  # before NumPy starts a thread per core on every rank
        os.environ.setdefault(name, "1")
    # Numba and Matplotlib make many objects that last. It is slow and in vain to search them for
    # garbage as they load, and again at exit.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # the process is ours, not a caller's
        _tune_process()
        arguments = sys.argv[1:]
    comm = args = None
    try:
        name, args = _parse(list(arguments))
        with ExitStack() as stack:
            if getattr(args, "no_code", False):
                from pbp.case.trust import code_allowed

                stack.enter_context(code_allowed(False, "--no-code forbids it"))
            if name in MPI_COMMANDS:
                from pbp.parallel.together import abort_if_alone

                comm = world()
                stack.enter_context(abort_if_alone(comm))
            pkgutil.resolve_name(f"pbp.cli.{COMMANDS[name].function}")(args)
        return 0
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        silence(sys.stdout)
        return 1
    except (Exception, KeyboardInterrupt) as error:
        if (launched_as()[0] if comm is None else comm.rank) == 0:
            if arguments and isinstance(error, InputError):
                error = _misspelt_command(arguments[0], args is not None) or error
            print(describe_failure(error), file=sys.stderr, flush=True)
        elif comm is None:  # a launcher ends all processes once one has failed
            time.sleep(FIRST_RANK_HEAD_START_SECONDS)
        return exit_status(error)


def _parse(arguments: list[str]) -> tuple[str, argparse.Namespace]:
    if not arguments:
        raise InputError("name a case to run, as in `pbp mach2000` (see `pbp --help`)")
    if arguments[0] in ("-h", "--help"):
        _answer(_overview())
    if arguments[0] == "--version":
        _answer(describe_version())
    asks_for_help = "-h" in arguments or "--help" in arguments  # which a run would answer
    if asks_for_help and (mistake := _misspelt_command(arguments[0], fits_a_run=True)):
        raise mistake
    name = arguments.pop(0) if arguments[0] in COMMANDS else "run"
    parser = _command_parser(name)
    return name, parser.parse_args(arguments)


def _command_parser(name: str) -> argparse.ArgumentParser:
    parser = _Parser(prog=f"pbp {name}", description=COMMANDS[name].summary, allow_abbrev=False)
    COMMANDS[name].add_arguments(parser)
    return parser


def _overview() -> str:
    parser = _command_parser("run")
    parser.prog = "pbp"
    parser.description = "Solve a conservation law by a bound-preserving DG method, on MPI ranks."
    parser.add_argument("--version", action="store_true", help="show the version and libraries")
    commands = [f"  {name:<11}{command.summary}" for name, command in COMMANDS.items()]
    heading = "commands (`pbp COMMAND --help` describes each):"
    example = "example:\n  mpirun -n 2 pbp mach2000 --set scheme.degree=3"
    return "\n".join([parser.format_help(), heading, *commands, "", example])


def _answer(text: str) -> NoReturn:
    if launched_as()[0] == 0:
        print(text, flush=True)
    raise SystemExit(0)


def _misspelt_command(word: str, fits_a_run: bool) -> InputError | None:
    """A first word that is no command is taken for a case, unless a command was more likely meant.

    `fits_a_run` says whether the arguments after it are those of a run.
    """
    if word in COMMANDS or not re.fullmatch(r"\w[\w-]{0,79}", word):
        return None
    from pbp.case.text import find_case

    with suppress(InputError):
        find_case(word)
        return None
    meant = {name.lstrip("-"): name for name in (*COMMANDS, "--help", "--version")}
    nearest = difflib.get_close_matches(fold(word), [*meant, *shipped.cases()], n=1)
    unknown = f"{quote(word)} is not a command, a case file or a shipped case"
    if nearest and nearest[0] in meant:
        return InputError(f"{unknown}; did you mean `pbp {meant[nearest[0]]}`?")
    if nearest or fits_a_run:
        return None
    return InputError(f"{unknown}; the commands are {', '.join(COMMANDS)}")
