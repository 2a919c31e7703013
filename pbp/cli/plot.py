"""`pbp plot`: pictures of a run's output."""

import re
import warnings
from argparse import Namespace
from functools import cache
from pathlib import Path

from pbp.case.trust import looking
from pbp.errors import InputError
from pbp.io.console import Console
from pbp.io.own_pictures import PLOT, free_path
from pbp.io.state import load, states
from pbp.plotting import history
from pbp.plotting.canvas import save_animation, save_picture
from pbp.plotting.pictures import Options, draw_frames, draw_state

_FIELD_FLAGS = (
    "field",
    "scale",
    "limits",
    "cut",
    "window",
    "polynomial",
    "colormap",
    "field_lines",
    "levels",
)


def plot(args: Namespace) -> None:
    if not args.path.exists():
        raise InputError(f"{args.path} does not exist")
    warn_once = cache(Console(speaks=True, quiet=True).warn)  # though every frame may raise it
    with looking(args.run_code), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        print(_write_picture(args, args.path if args.path.is_dir() else args.path.parent))


def _write_picture(args: Namespace, folder: Path) -> Path:
    maker = None if args.output else PLOT  # a picture that the user names is the user's own
    if args.history:
        if given := [flag for flag in _FIELD_FLAGS if getattr(args, flag)]:
            raise InputError(f"--{given[0].replace('_', '-')} does not go with --history")
        path = args.output or free_path(folder / "history.png", PLOT)
        save_picture(history.draw_history(folder), path, maker)
    elif args.animate:
        path = args.output or free_path(folder / f"{_name('animation', args)}.gif", PLOT)
        save_animation(draw_frames(states(folder), _options(args)), path, args.animate, maker)
    else:
        state = load(args.path) if args.time is None else load(folder, time=args.time)
        path = args.output or free_path(folder / f"{_name(state.path.stem, args)}.png", PLOT)
        save_picture(draw_state(state, _options(args)), path, maker)
    return path


def _options(args: Namespace) -> Options:
    for flag, pairs in [("--cut", args.cut), ("--window", args.window)]:
        if len(dict(pairs)) < len(pairs):
            raise InputError(f"{flag} is given twice for one axis")
    return Options(
        fields=tuple(args.field),
        scale=args.scale or "auto",
        limits=args.limits,
        cut=dict(args.cut),
        window=dict(args.window),
        polynomial=args.polynomial,
        colormap=args.colormap,
        field_lines=args.field_lines,
        levels=args.levels,
    )


def _name(stem: str, args: Namespace) -> str:
    """A file name that tells the different pictures of one state apart."""
    cuts = [f"{axis}{position:g}" for axis, position in args.cut]
    switches = [flag for flag in ("window", "polynomial", "levels") if getattr(args, flag)]
    lines = args.field_lines and f"{args.field_lines}_lines"
    words = [stem, *args.field, args.scale, *cuts, *switches, lines]
    return re.sub(r"[^\w.+-]", "_", "-".join(filter(None, words)))
