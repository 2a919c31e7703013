"""`pbp decompose`: weights, nodes and step limits of the three decompositions."""

import argparse
from pathlib import Path

from pbp.method.decomposition import KINDS, MAX_DEGREE, decompose


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--degree", type=int, default=2, metavar="K", help=f"total degree, 1 to {MAX_DEGREE} (2)")
    add("--speeds", type=float, nargs="+", metavar="A", help="largest wave speed per axis (1 1)")
    add("--spacing", type=float, nargs="+", metavar="H", help="cell size per axis (1 each)")
    add("--c0", type=float, default=1.0, help="the first-order flux's bound-preserving CFL (1)")
    add("--decomposition", choices=KINDS, default="optimal", help="whose nodes to list (optimal)")
    add("--output", default="out/decompose", metavar="DIR", help="the folder (out/decompose)")


def execute(args: argparse.Namespace) -> int:
    from pbp.io.folder import claimed, write_json
    from pbp.io.own_pictures import STUDY, free_path
    from pbp.plotting.canvas import save_picture
    from pbp.studies import decompositions

    given_axes = args.speeds or args.spacing
    ones = [1.0] * (len(given_axes) if given_axes else 2)
    speeds, spacing = args.speeds or ones, args.spacing or ones
    found = {kind: decompose(args.degree, speeds, spacing, kind) for kind in KINDS}
    print(decompositions.limit_table(found, args.c0).markdown(), end="\n\n")
    print(decompositions.certificate(found["optimal"]), end="\n\n")
    if len(found[args.decomposition].nodes):
        print(decompositions.node_table(found[args.decomposition]).markdown(), end="\n\n")
    given = {"degree": args.degree, "speeds": speeds, "spacing": spacing, "c0": args.c0}
    described = {kind: decompositions.as_data(each, args.c0) for kind, each in found.items()}
    folder = Path(args.output).expanduser()
    data = folder / "decompositions.json"
    with claimed(folder):
        write_json(data, {**given, "decompositions": described})
        picture = free_path(folder / "nodes.png", STUDY)
        figure = decompositions.node_figure([found["optimal"], found["zhang-shu"]])
        save_picture(figure, picture, STUDY)
    print(f"Wrote {data} and {picture}")
    return 0
