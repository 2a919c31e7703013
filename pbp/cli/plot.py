"""`pbp plot`: pictures of a run's output."""

import argparse
import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pbp.cli import add_no_code_argument, add_run_code_argument
from pbp.errors import InputError

FRAMES_PER_SECOND = 5.0
FIELD_FLAGS = ("field", "scale", "limits", "cut", "window", "polynomial", "colormap")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", type=Path, metavar="DIR_OR_FILE", help="an output folder, or one state in it")
    add("--output", type=Path, metavar="FILE", help="the picture (default: beside the data)")
    add_no_code_argument(parser)
    add_run_code_argument(parser)

    add = parser.add_mutually_exclusive_group().add_argument
    add("--time", type=_number, metavar="T", help="the state nearest this time (the latest)")
    add("--history", action="store_true", help="step size, extrema and totals against time")
    add(
        "--animate",
        type=_number,
        nargs="?",
        const=FRAMES_PER_SECOND,
        metavar="FPS",
        help=f"all snapshots, with fixed limits, at FPS frames a second ({FRAMES_PER_SECOND:g})",
    )

    add = parser.add_argument_group("fields").add_argument
    add("--field", action="append", metavar="NAME", help="such as pressure; repeatable")
    add(
        "--scale",
        choices=("auto", "linear", "log", "schlieren"),
        help="auto is log for a positive variable with a wide range, else linear",
    )
    add("--limits", type=_number, nargs=2, metavar=("LOW", "HIGH"), help="the scale's ends")
    add(
        "--cut",
        type=_cut,
        action="append",
        metavar="AXIS=AT",
        help="y=0 is a line in 2D and a plane in 3D; repeatable",
    )
    add(
        "--window",
        type=_window,
        action="append",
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


def execute(args: argparse.Namespace) -> int:
    from pbp.case.trust import looking

    if not args.path.exists():
        raise InputError(f"{args.path} does not exist")
    folder = args.path if args.path.is_dir() else args.path.parent
    with looking(args.run_code), _warnings_as_lines():
        print(_plot_history(args, folder) if args.history else _plot_fields(args, folder))
    return 0


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Each once and without its place in pbp's source, though every frame may raise it."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"pbp: warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _plot_history(args: argparse.Namespace, folder: Path) -> Path:
    from pbp.plotting.canvas import save_picture
    from pbp.plotting.history import draw_history

    if given := [flag for flag in FIELD_FLAGS if getattr(args, flag)]:
        raise InputError(f"--{given[0]} does not go with --history")
    if args.field_lines is not None:
        raise InputError("--field-lines does not go with --history")
    picture, maker = _destination(args, folder / "history.png")
    save_picture(draw_history(folder), picture, maker)
    return picture


def _plot_fields(args: argparse.Namespace, folder: Path) -> Path:
    from pbp.io.state import load, states
    from pbp.plotting import canvas, pictures

    if args.limits and not args.limits[0] < args.limits[1]:
        raise InputError("--limits takes the lower limit first, then a higher one")
    options = pictures.Options(
        fields=args.field or (),
        scale=args.scale or "auto",
        limits=args.limits,
        cut=_by_axis("--cut", args.cut),
        window=_by_axis("--window", args.window),
        polynomial=args.polynomial,
        colormap=args.colormap,
        field_lines=args.field_lines,
    )
    if args.animate is not None:
        if args.animate <= 0:
            raise InputError("--animate takes a positive number of frames a second")
        picture, maker = _destination(args, folder / f"{_name('animation', args)}.gif")
        frames = pictures.draw_frames(states(folder), options)
        canvas.save_animation(frames, picture, args.animate, maker)
        return picture
    state = load(args.path) if args.time is None else load(folder, time=args.time)
    picture, maker = _destination(args, folder / f"{_name(state.path.stem, args)}.png")
    canvas.save_picture(pictures.draw_state(state, options), picture, maker)
    return picture


def _destination(args: argparse.Namespace, default: Path) -> tuple[Path, str | None]:
    """A picture that the user has named is the user's, and goes unsigned."""
    from pbp.io.own_pictures import PLOT, free_path

    return (args.output, None) if args.output else (free_path(default, PLOT), PLOT)


def _name(stem: str, args: argparse.Namespace) -> str:
    """A file name that tells the different pictures of one state apart."""
    cuts = [f"{axis}{position:g}" for axis, position in args.cut or ()]
    switches = [flag for flag in ("window", "polynomial") if getattr(args, flag)]
    lines = args.field_lines and f"{args.field_lines}_lines"
    words = [stem, *(args.field or ()), args.scale, *cuts, *switches, lines]
    return re.sub(r"[^\w.+-]", "_", "-".join(filter(None, words)))


def _by_axis(flag: str, pairs: list[tuple] | None) -> dict:
    by_axis = dict(pairs or ())
    if len(by_axis) < len(pairs or ()):
        raise InputError(f"{flag} is given twice for one axis")
    return by_axis


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def _cut(text: str) -> tuple[str, float]:
    match text.split("="):
        case [axis, position]:
            return axis.strip().lower(), _number(position)
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form y=0.5")


def _window(text: str) -> tuple[str, tuple[float, float]]:
    match re.split("[=:]", text):
        case [axis, lower, upper]:
            return axis.strip().lower(), (_number(lower), _number(upper))
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form x=0:0.5")
