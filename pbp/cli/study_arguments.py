"""What `converge` and `compare` share: a case, a folder, and the choice to go on."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pbp.cli import add_case_arguments

if TYPE_CHECKING:
    from pbp.case import Case
    from pbp.studies.runs import Study


def add_study_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "--output", metavar="DIR", help=f"the folder for results (out/<case name>-{command})"
    )
    parser.add_argument(
        "--restart", action="store_true", help="keep finished runs and go on with the others"
    )


@contextmanager
def study_of_case(args: argparse.Namespace, command: str) -> Iterator[tuple[Study, Case]]:
    from pbp.driver.case_loading import read_case
    from pbp.parallel.launcher import world
    from pbp.studies.runs import open_study

    comm = world()
    case = read_case(args.case, args.overrides, comm, resumes_study=args.restart)
    with open_study(args.output or f"out/{case.name}-{command}", comm, args.restart) as study:
        study.console.say(case.title)
        yield study, case
