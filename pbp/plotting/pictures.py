"""From saved states to figures: choosing the fields, the views and the scales."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from pydantic import AllowInfNan, Strict

from pbp.digits import format_count, format_shape
from pbp.errors import InputError
from pbp.io.own_pictures import RUN
from pbp.io.state import State
from pbp.plotting import given_axes
from pbp.plotting.canvas import add_notes, save_picture
from pbp.plotting.cover import finest_level
from pbp.plotting.default_fields import choose_fields, usual_fields
from pbp.plotting.field_lines import MAGNETIC_FIELD, LineTracer, is_mhd
from pbp.plotting.outlines import level_outlines
from pbp.plotting.panels import Panel, line_figure, map_figure
from pbp.plotting.samples import (
    components,
    describe_cut,
    gradient_magnitude,
    is_positive,
    sample_averages,
    sample_bed,
    sample_exact,
    sample_polynomial,
    solid_spans,
)
from pbp.plotting.scales import ROUND_OFF, Scale, extremes, fit_scale, round_off_of
from pbp.plotting.views import View, choose_views

SCHLIEREN = "schlieren"  # a scale, and a field that is a gradient's length already

Finite = Annotated[float, Strict(), AllowInfNan(False)]


@dataclass(frozen=True)
class Options:
    """What to draw, as `pbp.plot` describes it. That checks its arguments against these types."""

    fields: Sequence[str] = ()
    scale: Literal["auto", "linear", "log", "schlieren"] = "auto"
    limits: tuple[Finite, Finite] | None = None
    cut: Mapping[str, Finite] = field(default_factory=dict)
    window: Mapping[str, tuple[Finite, Finite]] = field(default_factory=dict)
    polynomial: Literal[True, False] = False
    colormap: str | None = None
    field_lines: str | None = None
    levels: Literal[True, False] = False
    label: str | None = None

    def __post_init__(self) -> None:
        if self.limits and not self.limits[0] < self.limits[1]:
            raise InputError("the limits must have the lower end first, then a higher one")
        if self.colormap and self.colormap not in matplotlib.colormaps:
            advice = "try inferno or cividis"
            raise InputError(f"Matplotlib has no colour map {self.colormap!r}; {advice}")


def final_picture(snapshot: str | os.PathLike[str], picture: str | os.PathLike[str]) -> None:
    save_picture(draw_state(State(snapshot), Options()), Path(picture), RUN)


def draw_state(state: State, options: Options) -> Figure:
    return next(draw_frames([state], options))


def draw_frames(states: Sequence[State], options: Options) -> Iterator[Figure]:
    """A figure per state, all on the same scales."""
    views = choose_views(states[0].header.mesh, options.cut, options.window, finest_level(states))
    fields, notes = _choose(states, views, options)
    for state, panels in zip(states, _frames(states, views, fields, options), strict=True):
        yield _figure(state, options, panels, notes)


def draw_into(axes: Axes, state: State, options: Options) -> None:
    """The first field, on the first plane."""
    views = choose_views(state.header.mesh, options.cut, options.window, finest_level([state]))[:1]
    options = replace(options, fields=_choose([state], views, options)[0][:1])
    ((panel,),) = _frames([state], views, options.fields, options)
    if len(views[0].axes) == 2:
        given_axes.add_map(axes, panel)
        return
    scheme = state.header.tables.get("scheme", {})
    traits = (
        f"t = {state.time:.6g}",
        f"{format_shape(state.mesh.cells)} cells",
        f"P{state.degree}",
        format_count(state.levels, "level") + " of refinement" if state.levels else "uniform",
        "polynomial" if options.polynomial else "cell averages",
        describe_cut(panel.samples[0]),
        title_of(state),
        *(scheme.get(key, "") for key in ("preset", "flux", "shock_limiter", "decomposition")),
    )
    is_automatic, has_limits = options.scale == "auto", options.limits is not None
    given_axes.add_curve(axes, panel, traits, is_automatic=is_automatic, has_limits=has_limits)


def title_of(state: State) -> str:
    return state.header.tables.get("title") or state.path.parent.name


def _choose(
    states: Sequence[State], views: Sequence[View], options: Options
) -> tuple[Sequence[str], list[str]]:
    """The fields, and the notes on those that are left out."""
    if options.fields:
        return options.fields, []
    usual = usual_fields(states[0], views[0])
    if options.limits or options.scale == SCHLIEREN:
        return usual[:1], []
    fields, notes = choose_fields(states, views)
    if options.scale == "log":  # which would refuse another field that is nowhere positive
        fields = [name for name in fields if name in usual] or usual
    return fields, notes


def _frames(
    states: Sequence[State], views: Sequence[View], fields: Sequence[str], options: Options
) -> Iterator[list[Panel]]:
    """The panels of each state. A first pass finds the scales, and keeps only the last state's."""
    first, vector, lined = states[0], options.field_lines, fields
    if vector is None and len(views[0].axes) == 2 and not options.fields and is_mhd(first):
        # The default picture has the lines on its first map of the magnetic field.
        magnetic = [MAGNETIC_FIELD, *components(first, MAGNETIC_FIELD)]
        lined = [name for name in fields if name in magnetic][:1]
        vector = MAGNETIC_FIELD if lined else None
    tracer = None if vector is None else LineTracer(states, views, vector, options.polynomial)
    if tracer and options.field_lines:
        tracer.warn_of_empty_planes()
    if options.levels and not views[0].level:
        warnings.warn("no levels are outlined: the mesh has no refined cells", stacklevel=2)
    sample = lru_cache(1)(partial(_sample, views=views, fields=fields, options=options))
    found = zip(*([_extremes(panel) for panel in sample(state)] for state in states), strict=True)
    pairs = zip(sample(states[-1]), found, strict=True)
    scales = [_scale(states, options, panel, arrays) for panel, arrays in pairs]
    for state in states:
        panels, lines = sample(state), tracer.trace(state) if tracer else ()
        outlines = [level_outlines(state, view) for view in views if options.levels and view.level]
        for panel, scale in zip(panels, scales, strict=True):
            panel.outlines = outlines
            panel.scale, panel.field_lines = scale, lines if panel.name in lined else ()
        yield panels


def _sample(
    state: State, views: Sequence[View], fields: Sequence[str], options: Options
) -> list[Panel]:
    is_line, is_schlieren = len(views[0].axes) == 1, options.scale == SCHLIEREN
    if is_line and is_schlieren:
        raise InputError("schlieren needs a plane, and this plot is along a line")
    sample = sample_polynomial if options.polynomial else sample_averages
    solids = solid_spans(state, views[0]) if is_line else []
    panels = []
    is_default = options == Options(cut=options.cut, window=options.window, levels=options.levels)
    if is_line and is_default and (ground := sample_bed(state, views[0])) is not None:
        depth, name = sample(state, views[0], "depth"), "depth + bed"
        surface, bed = (
            replace(depth, values=h, typical=h) for h in (depth.values + ground, ground)
        )
        panels.append(Panel(name, name, [surface], solids=solids, bed=bed))
    for name in fields:
        samples = [sample(state, view, name) for view in views]
        label = name if len(components(state, name)) == 1 else f"|{name}|"
        if is_schlieren and name != SCHLIEREN:
            samples, label = [gradient_magnitude(state, s) for s in samples], f"|∇ {label}|"
        exact = None
        if is_line and not state.is_derived(name):
            with suppress(InputError):  # it was a Python function, or needs a user's equation
                exact = sample_exact(state, samples[0], name)
        panels.append(Panel(name, label, samples, options.label, exact, solids))
    return panels


def _extremes(panel: Panel) -> NDArray:
    return extremes(each.typical for each in (*panel.samples, panel.exact, panel.bed) if each)


def _scale(
    states: Sequence[State], options: Options, panel: Panel, arrays: Sequence[NDArray]
) -> Scale:
    name, limits, is_map = panel.name, options.limits, len(panel.samples[0].view.axes) == 2
    is_free = is_map and options.scale == "auto" and not limits
    kind = SCHLIEREN if is_free and name == SCHLIEREN else options.scale
    round_off = ROUND_OFF if limits else round_off_of(states)
    scale = fit_scale(name, kind, arrays, limits, is_positive(states[0], name), round_off)
    if not is_map:
        return scale
    if SCHLIEREN in (kind, name):
        return replace(scale, colormap=options.colormap or "gray_r")
    if states[0].is_derived(name):
        scale = scale if limits else scale.centred()
        scale = replace(scale, colormap="RdBu_r") if scale.lower == -scale.upper else scale
    scale = scale.narrowed_for_colors() if is_free else scale
    return replace(scale, colormap=options.colormap or scale.colormap)


def _figure(state: State, options: Options, panels: list[Panel], notes: list[str]) -> Figure:
    title = f"{title_of(state)}, t = {state.time:.6g}"
    if options.field_lines:
        title += f", lines of {options.field_lines}"
    if len(panels[0].samples[0].view.axes) == 1:
        kind = f"P{state.degree} {'polynomial' if options.polynomial else 'cell averages'}"
        figure = line_figure(title, panels, kind)
    else:
        figure = map_figure(title, panels)
    add_notes(figure, notes)
    return figure
