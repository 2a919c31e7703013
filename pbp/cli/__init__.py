"""The command line. Each command is a module with `add_arguments` and `execute`."""

import argparse
import atexit
import gc
import os
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from typing import NamedTuple, NoReturn

from pbp.cli.misspelling import misspelt_command
from pbp.driver.requests import defer_usr1_until_exit
from pbp.errors import InputError, describe_failure, exit_status, silence
from pbp.parallel.launcher import launched_as, world


class Command(NamedTuple):
    summary: str
    uses_mpi: bool = False


COMMANDS = {
    "run": Command("run a case (the default: `pbp CASE` is `pbp run CASE`)", uses_mpi=True),
    "check": Command("validate a case; print its blocks, first step, memory and disk needs"),
    "cases": Command("list the shipped cases, or print one to start from"),
    "plot": Command("draw a field, a line cut, the history or an animation"),
    "converge": Command("errors and orders on refined meshes", uses_mpi=True),
    "compare": Command("run a case with each of the three decompositions", uses_mpi=True),
    "decompose": Command("weights, nodes and step limits of the decompositions"),
    "paper": Command("regenerate the paper's tables and figures", uses_mpi=True),
    "bench": Command("measure the solver's speed on this machine", uses_mpi=True),
}

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
FIRST_RANK_HEAD_START_SECONDS = 2.0
OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    """CASE and --set, as `args.case` and `args.overrides`."""
    parser.add_argument("case", metavar="CASE", help="a case file, or the name of a shipped case")
    add_set_argument(parser, "change a key of the case, as in mesh.cells=[240,120]")


def add_set_argument(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"{purpose}; KEY= removes the key; repeatable",
    )
    add_no_code_argument(parser)  # any case can be given an equation's file in this way


def add_no_code_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-code",
        action="store_true",
        help="fail rather than run the Python file of an equation (as PBP_NO_CODE=1 does)",
    )


def add_run_code_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--run-code",
        action="store_true",
        default=None,
        help="let a saved state run its equation's Python file, though you have never run it",
    )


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
            if COMMANDS[name].uses_mpi:
                from pbp.parallel.together import abort_if_alone

                comm = world()
                stack.enter_context(abort_if_alone(comm))
            return import_module(f"pbp.cli.{name}").execute(args)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        silence(sys.stdout)
        return 1
    except (Exception, KeyboardInterrupt) as error:
        if (launched_as()[0] if comm is None else comm.rank) == 0:
            if arguments and isinstance(error, InputError):
                error = misspelt_command(arguments[0], COMMANDS, args is not None) or error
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
        _answer(import_module("pbp.cli.version").describe())
    asks_for_help = "-h" in arguments or "--help" in arguments  # which a run would answer
    if asks_for_help and (mistake := misspelt_command(arguments[0], COMMANDS, fits_a_run=True)):
        raise mistake
    name = arguments.pop(0) if arguments[0] in COMMANDS else "run"
    parser = _command_parser(name)
    return name, parser.parse_args(arguments)


def _command_parser(name: str) -> argparse.ArgumentParser:
    parser = _Parser(prog=f"pbp {name}", description=COMMANDS[name].summary, allow_abbrev=False)
    import_module(f"pbp.cli.{name}").add_arguments(parser)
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
