"""`pbp CASE`: run a case."""

import argparse

from pbp.cli import add_case_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--output", metavar="DIR", help="the folder for results (out/<case name>)")
    parser.add_argument(
        "--restart",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="go on from FILE, or from the newest whole state in the output folder",
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def execute(args: argparse.Namespace) -> int:
    from pbp.driver.case_loading import read_case
    from pbp.driver.run import run
    from pbp.parallel.launcher import world

    comm = world()
    case = read_case(args.case, args.overrides, comm, args.output, args.restart)
    run(case, output=args.output, comm=comm, restart=args.restart, quiet=args.quiet)
    return 0
