"""The short commands. Each loads only what it needs, so that the quick ones stay quick."""

import platform
import sys
import tomllib
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pbp import shipped
from pbp.errors import InputError
from pbp.names import match, suggest
from pbp.parallel.launcher import world


def run(args: Namespace) -> None:
    from pbp.driver.case_loading import read_case
    from pbp.driver.run import run

    comm = world()
    case = read_case(args.case, args.overrides, comm, args.output, args.restart)
    run(case, output=args.output, comm=comm, restart=args.restart, quiet=args.quiet)


def converge(args: Namespace) -> None:
    from pbp.studies.comparison import converge

    _study_case(args, "converge", partial(converge, levels=args.levels), "convergence.json")


def compare(args: Namespace) -> None:
    from pbp.studies.comparison import compare

    _study_case(args, "compare", compare, "comparison.json")


def _study_case(args: Namespace, command: str, measure: Callable[..., Any], file: str) -> None:
    from pbp.driver.case_loading import read_case
    from pbp.studies.runs import open_study

    comm = world()
    case = read_case(args.case, args.overrides, comm, resumes_study=args.restart)
    with open_study(args.output or f"out/{case.name}-{command}", comm, args.restart) as study:
        study.console.say(case.title)
        study.report(file, measure(study, case))


def paper(args: Namespace) -> None:
    from pbp.studies.paper import regenerate
    from pbp.studies.runs import open_study

    with open_study(args.output or f"out/paper-{args.size}", world(), resumes=True) as study:
        regenerate(study, args.parts, args.size, args.overrides)


def decompose(args: Namespace) -> None:
    from pbp.studies.decompositions import report

    ones = [1.0] * len(args.speeds or args.spacing or "xy")
    given = args.degree, args.speeds or ones, args.spacing or ones, args.c0
    report(*given, listed=args.decomposition, folder=Path(args.output).expanduser())


def cases(args: Namespace) -> None:
    if args.name is None:
        _list_cases()
        return
    files = {**shipped.cases(), **shipped.equations()}
    name = match(args.name.removesuffix(".toml"), files)
    if name is None:
        raise InputError(f"no shipped case is called {args.name!r}; {suggest(args.name, files)}")
    # As bytes, so that a redirected copy is the same file in any locale.
    sys.stdout.flush()
    sys.stdout.buffer.write(files[name].read_bytes())


def _list_cases() -> None:
    from tabulate import tabulate

    rows = []
    for name, path in shipped.cases().items():
        text = path.read_text(encoding="utf-8")
        tables = tomllib.loads(text)
        cost = text.partition("# Cost:")[2].partition("\n")[0].strip(" .")
        rows.append((name, "x".join(map(str, tables["mesh"]["cells"])), tables["title"], cost))
    print(tabulate(rows, ("name", "mesh", "shows", "cost"), "plain", disable_numparse=True))
    print("\nRun one with `pbp NAME`; start your own with `pbp cases NAME > my_case.toml`.")


def describe_version() -> str:
    """What a bug report or a cluster installation needs to know."""
    from importlib.metadata import version

    from pbp.simd import target

    libraries = [f"{name} {version(name)}" for name in ("numpy", "numba", "mpi4py", "h5py")]
    rows = {
        "Python": ", ".join([platform.python_version(), *libraries]),
        "MPI": _mpi_library(),
        "HDF5": _hdf5_route(),
        "vectors": target.describe(),
    }
    return "\n".join([f"pbp {version('pbp')}", *(f"{k:<9}{v}" for k, v in rows.items())])


def _mpi_library() -> str:
    import mpi4py

    mpi4py.rc.initialize = False  # a login node may not allow MPI to start
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "none found: `pip install mpich`, or on a cluster load the site's MPI module"
    name, release = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, release))}"


def _hdf5_route() -> str:
    import h5py

    route = "parallel h5py, mpio driver" if h5py.get_config().mpi else "serial h5py, MPI-IO"
    return f"{h5py.version.hdf5_version}, {route}"
