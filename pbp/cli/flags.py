"""The commands and their flags. Nothing slow is loaded before a command has been chosen."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

SHOCK_PROBLEMS = ("shu_osher", "leblanc", "sedov2d", "sedov3d", "mach2000")
MHD_PROBLEMS = ("alfven_wave", "orszag_tang", "brio_wu")  # on request: they need other programs
PROBLEMS = (*SHOCK_PROBLEMS, "double_mach", *MHD_PROBLEMS, "kelvin_helmholtz")


def _run(parser: ArgumentParser) -> None:
    _add_case(parser)
    add = parser.add_argument
    add("--output", metavar="DIR", help="the folder for results (out/<case name>)")
    add(
        "--restart",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="go on from FILE, or from the newest whole state in the output folder",
    )
    add("--quiet", action="store_true", help="print only warnings and errors")


def _check(parser: ArgumentParser) -> None:
    _add_case(parser)
    _add_run_code(parser)
    add = parser.add_argument
    add("-n", "--ranks", type=int, metavar="N", help="the ranks of the job (1, or mesh.ranks)")


def _cases(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", nargs="?", metavar="NAME", help="a case to print, or an equation such as kpp.py")


def _plot(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("path", type=Path, metavar="DIR_OR_FILE", help="an output folder, or one state in it")
    add("--output", type=Path, metavar="FILE", help="the picture (default: beside the data)")
    _add_no_code(parser)
    _add_run_code(parser)

    add = parser.add_mutually_exclusive_group().add_argument
    add("--time", type=_finite, metavar="T", help="the state nearest this time (the latest)")
    add("--history", action="store_true", help="step size, extrema and totals against time")
    add(
        "--animate",
        type=_positive,
        nargs="?",
        const=5.0,
        metavar="FPS",
        help="all snapshots, with fixed limits, at FPS frames a second (5)",
    )

    add = parser.add_argument_group("fields").add_argument
    repeatable = partial(add, action="append", default=[])
    repeatable("--field", metavar="NAME", help="such as pressure; repeatable")
    add(
        "--scale",
        choices=("auto", "linear", "log", "schlieren"),
        help="auto is log for a positive variable with a wide range, else linear",
    )
    add("--limits", type=_finite, nargs=2, metavar=("LOW", "HIGH"), help="the scale's ends")
    repeatable(
        "--cut",
        type=_cut,
        metavar="AXIS=AT",
        help="y=0 is a line in 2D and a plane in 3D; repeatable",
    )
    repeatable(
        "--window",
        type=_window,
        metavar="AXIS=FROM:TO",
        help="draw and read only this range, as in x=0:0.5; repeatable",
    )
    add("--polynomial", action="store_true", help="the polynomial in each cell, not its average")
    add("--colormap", metavar="NAME", help="one of Matplotlib's (viridis)")
    add(
        "--field-lines",
        nargs="?",
        const="magnetic_field",
        metavar="VECTOR",
        help="this vector's lines on every map (magnetic_field); velocity gives streamlines",
    )
    add("--levels", action="store_true", help="outline the levels of a refined mesh")


def _study(parser: ArgumentParser) -> None:
    _add_case(parser)
    add, command = parser.add_argument, parser.prog.removeprefix("pbp ")
    add("--output", metavar="DIR", help=f"the folder for results (out/<case name>-{command})")
    add("--restart", action="store_true", help="keep finished runs and go on with the others")


def _converge(parser: ArgumentParser) -> None:
    _study(parser)
    parser.add_argument(
        "--levels",
        type=int,
        choices=range(2, 13),
        default=3,
        metavar="N",
        help="the number of meshes: the case's own, then twice the cells per axis each time (3)",
    )


def _decompose(parser: ArgumentParser) -> None:
    from pbp.method.decomposition import KINDS, MAX_DEGREE

    add = parser.add_argument
    add("--degree", type=int, default=2, metavar="K", help=f"total degree, 1 to {MAX_DEGREE} (2)")
    add("--speeds", type=float, nargs="+", metavar="A", help="largest wave speed per axis (1 1)")
    add("--spacing", type=float, nargs="+", metavar="H", help="cell size per axis (1 each)")
    add("--c0", type=float, default=1.0, help="the first-order flux's bound-preserving CFL (1)")
    add("--decomposition", choices=KINDS, default="optimal", help="whose nodes to list (optimal)")
    add("--output", default="out/decompose", metavar="DIR", help="the folder (out/decompose)")


def _paper(parser: ArgumentParser) -> None:
    parser.epilog = "After an interruption, the same command goes on from where it was."
    add = parser.add_argument
    parts = "limits, advection, instability, burgers, mach80, mach2000 or ambient (all)"
    add("parts", nargs="*", metavar="PART", help=parts)
    sizes = "coarse meshes, or the paper's meshes and end times (quick)"
    add("--size", choices=("quick", "full"), default="quick", help=sizes)
    _add_set(parser, "change a key in every run, as in time.step=auto")
    add("--output", metavar="DIR", help="the folder for results (out/paper-<size>)")


def _bench(parser: ArgumentParser) -> None:
    parser.epilog = "sizes and ranks take the first equation, mesh and degree."
    add, count = parser.add_argument, partial(_positive, kind=int)
    parts = (
        "cost, sizes, growth, features, functions, ranks, jet, model, refinement, pyfr, shocks, "
        "taylor_green or tubes (cost)"
    )
    add("parts", nargs="*", metavar="PART", help=parts)
    equations = ("euler", "mhd", "advection", "burgers")
    add("--equations", nargs="+", choices=equations, default=["euler"], help="(euler)")
    add(
        "--meshes",
        nargs="+",
        type=_mesh,
        default=[(480, 240), (48, 32, 32)],
        metavar="CELLS",
        help="in 1D, 2D or 3D, shared by all ranks (480x240 48x32x32)",
    )
    add("--degrees", nargs="+", type=int, default=[2, 3], metavar="K", help="(2 3)")
    add("--rounds", type=count, default=5, metavar="N", help="samples of each time (5)")
    add("--seconds", type=_positive, default=0.25, metavar="S", help="of each sample (0.25)")
    add("--pyfr", nargs="?", const="pyfr", metavar="PROGRAM", help="run beside this PyFR (pyfr)")
    add("--athena", metavar="DIR", help="run shocks or tubes beside the Athena++ programs in DIR")
    add("--case", default="mach2000", help="for ranks, model and refinement (mach2000)")
    _add_set(parser, "change a key of the cases that are run, as in scheme.degree=3")
    add("--output", default="out/bench", metavar="DIR", help="the folder for results (out/bench)")

    add = parser.add_argument_group("the part model").add_argument
    add("--ranks", nargs="+", type=count, default=[2, 64, 256], metavar="N", help="(2 64 256)")
    add("--latency", type=_positive, default=2.0, metavar="US", help="the network's, in µs (2)")
    add("--bandwidth", type=_positive, default=10.0, metavar="GB", help="in GB/s (10)")

    shocks = parser.add_argument_group(
        "the parts shocks and taylor_green; refinement takes --cells"
    )
    shocks.add_argument(
        "--problems",
        nargs="+",
        choices=PROBLEMS,
        default=SHOCK_PROBLEMS,
        help="(the first five)",
    )
    add = shocks.add_mutually_exclusive_group().add_argument
    add("--levels", type=int, choices=(1, 2, 3), help="how many meshes, from the coarsest (3)")
    add("--cells", nargs="+", type=count, default=[], metavar="N", help="finest cells along x")
    shocks.add_argument(
        "--patience",
        type=_positive,
        default=15.0,
        metavar="S",
        help="a peer gets no finer mesh after a run of this many seconds (15)",
    )

    add = parser.add_argument_group("the part tubes").add_argument
    add("--seed", type=_seed, default=1, metavar="N", help="picks the random tubes (1)")
    add("--count", type=count, default=200, metavar="N", help="how many (200)")


def _add_case(parser: ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a case file, or the name of a shipped case")
    _add_set(parser, "change a key of the case, as in mesh.cells=[240,120]")


def _add_set(parser: ArgumentParser, purpose: str) -> None:
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"{purpose}; KEY= removes the key; repeatable",
    )
    _add_no_code(parser)  # any case can be given an equation's file in this way


def _add_no_code(parser: ArgumentParser) -> None:
    purpose = "fail rather than run the Python file of an equation (as PBP_NO_CODE=1 does)"
    parser.add_argument("--no-code", action="store_true", help=purpose)


def _add_run_code(parser: ArgumentParser) -> None:
    purpose = "let a saved state run its equation's Python file, though you have never run it"
    parser.add_argument("--run-code", action="store_true", default=None, help=purpose)


def _finite(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a finite number")


def _positive(text: str, kind: type = float) -> Any:
    with suppress(ValueError):
        if 0 < kind(text) < math.inf:
            return kind(text)
    raise ArgumentTypeError(f"{text!r} is not a positive {'whole ' * (kind is int)}number")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def _mesh(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9][0-9]{0,8}(x[1-9][0-9]{0,8}){0,2}", text.lower()):
        raise ArgumentTypeError(f"{text!r} is not a mesh like 1000, 480x240 or 48x32x32")
    return tuple(map(int, text.lower().split("x")))


def _cut(text: str) -> tuple[str, float]:
    match text.split("="):
        case [axis, position]:
            return axis.strip().lower(), _finite(position)
    raise ArgumentTypeError(f"{text!r} is not of the form y=0.5")


def _window(text: str) -> tuple[str, tuple[float, float]]:
    match re.split("[=:]", text):
        case [axis, lower, upper]:
            return axis.strip().lower(), (_finite(lower), _finite(upper))
    raise ArgumentTypeError(f"{text!r} is not of the form x=0:0.5")


class Command(NamedTuple):
    add_arguments: Callable[[ArgumentParser], None]
    function: str  # within this package
    summary: str


COMMANDS = {
    "run": Command(_run, "commands:run", "run a case (the default: `pbp CASE` is `pbp run CASE`)"),
    "check": Command(
        _check, "check:check", "validate a case; print its blocks, first step and needs"
    ),
    "cases": Command(
        _cases, "commands:cases", "list the shipped cases, or print one to start from"
    ),
    "plot": Command(_plot, "plot:plot", "draw a field, a line cut, the history or an animation"),
    "converge": Command(_converge, "commands:converge", "errors and orders on refined meshes"),
    "compare": Command(_study, "commands:compare", "run a case with each decomposition"),
    "decompose": Command(_decompose, "commands:decompose", "the decompositions' nodes and limits"),
    "paper": Command(_paper, "commands:paper", "regenerate the paper's tables and figures"),
    "bench": Command(_bench, "bench:bench", "measure the solver's speed on this machine"),
}
MPI_COMMANDS = ("run", "converge", "compare", "paper", "bench")
