"""`pbp bench`: measure the solver's speed on this machine."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any

from pbp.cli import add_set_argument
from pbp.names import match

EQUATIONS = ("euler", "mhd", "advection", "burgers")
PROBLEMS = ("shu_osher", "leblanc", "sedov2d", "sedov3d", "mach2000")
MHD_PROBLEMS = ("alfven_wave", "orszag_tang", "brio_wu")  # on request: they need other programs


def _mesh(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9][0-9]{0,8}(x[1-9][0-9]{0,8}){0,2}", text.lower()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a mesh like 1000, 480x240 or 48x32x32")
    return tuple(map(int, text.lower().split("x")))


def _positive(kind: type) -> Callable[[str], Any]:
    def positive(text: str) -> Any:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not positive and finite")
        return kind(text)

    return positive


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, real = parser.add_argument, _positive(float)
    parser.epilog = "sizes and ranks take the first equation, mesh and degree."
    add(
        "parts",
        nargs="*",
        metavar="PART",
        help="cost, sizes, growth, ranks, jet, model, pyfr, shocks or tubes (cost)",
    )
    add("--equations", nargs="+", choices=EQUATIONS, default=["euler"], help="(euler)")
    add(
        "--meshes",
        nargs="+",
        type=_mesh,
        default=[(480, 240), (48, 32, 32)],
        metavar="CELLS",
        help="in 1D, 2D or 3D, shared by all ranks (480x240 48x32x32)",
    )
    add("--degrees", nargs="+", type=int, default=[2, 3], metavar="K", help="(2 3)")
    add("--rounds", type=_positive(int), default=5, metavar="N", help="samples of each time (5)")
    add("--seconds", type=real, default=0.25, metavar="S", help="the length of a sample (0.25)")
    add(
        "--pyfr",
        nargs="?",
        const="pyfr",
        metavar="PROGRAM",
        help="run the part pyfr, with this installation (pyfr)",
    )
    add(
        "--athena",
        metavar="DIR",
        help="run shocks or tubes beside the Athena++ programs in this folder",
    )
    _add_shock_arguments(parser)
    tubes = parser.add_argument_group("the part tubes").add_argument
    tubes("--seed", type=_seed, default=1, metavar="N", help="picks the random tubes (1)")
    tubes("--count", type=_positive(int), default=200, metavar="N", help="how many (200)")
    add("--case", default="mach2000", help="of the parts ranks and model (mach2000)")
    add(
        "--ranks",
        nargs="+",
        type=_positive(int),
        default=[2, 64, 256],
        metavar="N",
        help="the model's (2 64 256)",
    )
    add("--latency", type=real, default=2.0, metavar="US", help="the model's, in µs (2)")
    add("--bandwidth", type=real, default=10.0, metavar="GB", help="the model's, in GB/s (10)")
    add_set_argument(parser, "change a key of the cases that are run, as in scheme.degree=3")
    add("--output", default="out/bench", metavar="DIR", help="the folder for results (out/bench)")


def _add_shock_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the part shocks")
    group.add_argument(
        "--problems",
        nargs="+",
        choices=PROBLEMS + MHD_PROBLEMS,
        default=PROBLEMS,
        help="(all but those of MHD)",
    )
    meshes = group.add_mutually_exclusive_group()
    meshes.add_argument(
        "--levels",
        type=int,
        choices=(1, 2, 3),
        help="how many of each problem's meshes, from the coarsest (3)",
    )
    meshes.add_argument(
        "--cells",
        nargs="+",
        type=_positive(int),
        default=[],
        metavar="N",
        help="other meshes, by their cells along x",
    )
    group.add_argument(
        "--patience",
        type=_positive(float),
        default=15.0,
        metavar="S",
        help="Athena++ gets no finer mesh after a run of this many seconds (15)",
    )


def execute(args: argparse.Namespace) -> int:
    from pbp.parallel.launcher import world
    from pbp.studies.bench.flows import Settings
    from pbp.studies.bench.parts import benchmark
    from pbp.studies.runs import open_study

    settings = Settings(
        equations=args.equations,
        meshes=args.meshes,
        degrees=args.degrees,
        rounds=args.rounds,
        seconds=args.seconds,
        overrides=args.overrides,
        latency=args.latency * 1e-6,
        bandwidth=args.bandwidth * 1e9,
        case=args.case,
        rank_counts=args.ranks,
        pyfr=args.pyfr or "pyfr",
        problems=args.problems,
        levels=args.levels or 3,
        cells=args.cells,
        athena=args.athena,
        patience=args.patience,
        seed=args.seed,
        count=args.count,
    )
    parts = args.parts + ["pyfr"] * bool(args.pyfr)
    if args.athena is not None and not any(match(part, ["tubes"]) for part in parts):
        parts.append("shocks")
    with open_study(args.output, world(), resumes=True) as study:
        benchmark(study, parts or ["cost"], settings)
    return 0
