"""From saved states to figures: choosing the fields, the views and the scales."""

import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pbp.digits import format_shape
from pbp.errors import InputError
from pbp.io.own_pictures import RUN
from pbp.io.state import State
from pbp.plotting import given_axes, sampling
from pbp.plotting.canvas import add_notes, save_picture
from pbp.plotting.choice import Choice, choose_fields, usual_fields
from pbp.plotting.field_lines import MAGNETIC_FIELD, LineTracer, is_mhd
from pbp.plotting.panels import Panel, line_figure, map_figure
from pbp.plotting.scales import ROUND_OFF, Scale, extremes, fit_scale, round_off_of
from pbp.plotting.surface import surface_panel
from pbp.plotting.view import View, choose_views

SCHLIEREN = "schlieren"  # a scale, and a field that is a gradient's length already

Extremes = tuple[str, list]  # a field, and a few values from each of its samples


@dataclass(frozen=True)
class Options:
    """What to draw; see the flags of `pbp plot`."""

    fields: Sequence[str] = ()
    scale: str = "auto"
    limits: tuple[float, float] | None = None
    cut: Mapping[str, float] = field(default_factory=dict)
    window: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    polynomial: bool = False
    colormap: str | None = None
    #: The vector whose lines go on every map.
    field_lines: str | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        if self.colormap and self.colormap not in matplotlib.colormaps:
            advice = "try inferno or cividis"
            raise InputError(f"Matplotlib has no colour map {self.colormap!r}; {advice}")


def final_picture(snapshot: str | os.PathLike[str], picture: str | os.PathLike[str]) -> None:
    save_picture(draw_state(State(snapshot), Options()), Path(picture), RUN)


def draw_state(state: State, options: Options) -> Figure:
    views = choose_views(state.mesh, options.cut, options.window)
    choice = _choose([state], views, options)
    panels, scales = _panels_and_scales(state, views, choice.fields, options)
    return _figure(state, options, panels, scales, choice)


def draw_into(axes: Axes, state: State, options: Options) -> None:
    """The first field, on the first plane."""
    views = choose_views(state.mesh, options.cut, options.window)[:1]
    options = replace(options, fields=_choose([state], views, options).fields[:1])
    (panel,), (scale,) = _panels_and_scales(state, views, options.fields, options)
    if len(views[0].axes) == 2:
        given_axes.add_map(axes, panel, *_coloring(state, options, panel, scale))
        return
    traits = (
        f"t = {state.time:.6g}",
        f"{format_shape(state.mesh.cells)} cells",
        f"P{state.degree}",
        "polynomial" if options.polynomial else "cell averages",
        sampling.describe_cut(panel.samples[0]),
        title_of(state),
        *_scheme_of(state),
    )
    is_automatic, has_limits = options.scale == "auto", options.limits is not None
    given_axes.add_curve(
        axes, panel, scale, traits, is_automatic=is_automatic, has_limits=has_limits
    )


def draw_frames(states: Sequence[State], options: Options) -> Iterator[Figure]:
    """A figure per state, all on the same scales. Only one state is in memory at a time."""
    views = choose_views(states[0].mesh, options.cut, options.window)
    choice = _choose(states, views, options)
    tracer = _tracer(states, views, choice.fields, options)
    frames = [_extremes(_sample(state, views, choice.fields, options)) for state in states]
    scales = _fit_scales(states, options, frames)
    for state in states:
        panels = _with_lines(state, options, _sample(state, views, choice.fields, options), tracer)
        yield _figure(state, options, panels, scales, choice)
    if tracer and options.field_lines:
        tracer.warn_of_empty_planes()


def title_of(state: State) -> str:
    return tomllib.loads(state.case_toml).get("title") or state.path.parent.name


def _scheme_of(state: State) -> list[str]:
    scheme = tomllib.loads(state.case_toml).get("scheme", {})
    return [scheme.get(key, "") for key in ("preset", "flux", "shock_limiter", "decomposition")]


def _choose(states: Sequence[State], views: Sequence[View], options: Options) -> Choice:
    if options.fields:
        return Choice(options.fields)
    if options.limits or options.scale == SCHLIEREN:
        return Choice(usual_fields(states[0], views[0])[:1])
    choice = choose_fields(states, views)
    if options.scale == "log":  # which would refuse another field that is nowhere positive
        usual = usual_fields(states[0], views[0])
        return replace(choice, fields=[name for name in choice.fields if name in usual] or usual)
    return choice


def _panels_and_scales(
    state: State, views: Sequence[View], fields: Sequence[str], options: Options
) -> tuple[list[Panel], list[Scale]]:
    tracer = _tracer([state], views, fields, options)
    panels = _with_lines(state, options, _sample(state, views, fields, options), tracer)
    if tracer and options.field_lines:
        tracer.warn_of_empty_planes()
    return panels, _fit_scales([state], options, [_extremes(panels)])


def _sample(
    state: State, views: Sequence[View], fields: Sequence[str], options: Options
) -> list[Panel]:
    is_line, is_schlieren = len(views[0].axes) == 1, options.scale == SCHLIEREN
    if is_line and is_schlieren:
        raise InputError("schlieren needs a plane, and this plot is along a line")
    sample = sampling.sample_polynomial if options.polynomial else sampling.sample_averages
    solids = sampling.solid_spans(state, views[0]) if is_line else []
    panels = []
    is_default = options == Options(cut=options.cut, window=options.window)
    if is_line and is_default and (surface := surface_panel(state, views[0])):
        panels.append(surface)
    for name in fields:
        samples = [sample(state, view, name) for view in views]
        label = name if len(sampling.components(state, name)) == 1 else f"|{name}|"
        if is_schlieren and name != SCHLIEREN:
            samples, label = [sampling.gradient_magnitude(s) for s in samples], f"|∇ {label}|"
        exact = _exact(state, samples[0], name) if is_line else None
        panels.append(Panel(name, label, samples, exact, solids, given_label=options.label))
    return panels


def _tracer(
    states: Sequence[State], views: Sequence[View], fields: Sequence[str], options: Options
) -> LineTracer | None:
    """For the lines that are asked for, or else for those on the default map of MHD's field."""
    vector = options.field_lines
    if vector is None:
        is_default_map = len(views[0].axes) == 2 and not options.fields
        if not (is_default_map and _first_magnetic(states[0], fields)):
            return None
        vector = MAGNETIC_FIELD
    return LineTracer(states, views, vector, options.polynomial)


def _first_magnetic(state: State, fields: Sequence[str]) -> str | None:
    names = [MAGNETIC_FIELD, *sampling.components(state, MAGNETIC_FIELD)] if is_mhd(state) else []
    return next((name for name in fields if name in names), None)


def _with_lines(
    state: State, options: Options, panels: list[Panel], tracer: LineTracer | None
) -> list[Panel]:
    if tracer is None:
        return panels
    lines = tracer.trace(state)
    magnetic = _first_magnetic(state, [panel.field for panel in panels])
    return [
        replace(p, field_lines=lines) if options.field_lines or p.field == magnetic else p
        for p in panels
    ]


def _exact(state: State, line: sampling.Sample, name: str) -> sampling.Sample | None:
    if state.is_derived(name):
        return None
    try:
        exact = sampling.exact_solution(state)
        return sampling.sample_exact(state, line, name, exact) if exact else None
    except InputError:  # it was a Python function, or the field needs a user's equation
        return None


def _extremes(panels: Sequence[Panel]) -> list[Extremes]:
    """For each panel, the little that fitting a scale needs of it."""
    return [
        (p.field, [extremes(each.typical) for each in (*p.samples, p.exact, p.bed) if each])
        for p in panels
    ]


def _fit_scales(
    states: Sequence[State], options: Options, frames: Sequence[list[Extremes]]
) -> list[Scale]:
    is_map = states[0].mesh.dim - len(options.cut) > 1
    has_schlieren_look = is_map and options.scale == "auto" and not options.limits
    return [
        fit_scale(
            name,
            SCHLIEREN if name == SCHLIEREN and has_schlieren_look else options.scale,
            [values for frame in frames for values in frame[index][1]],
            options.limits,
            is_positive=sampling.is_positive(states[0], name),
            round_off=ROUND_OFF if options.limits else round_off_of(states),
        )
        for index, (name, _) in enumerate(frames[0])
    ]


def _coloring(state: State, options: Options, panel: Panel, scale: Scale) -> tuple[Scale, str]:
    """The scale as a map has it, and the colour map."""
    if SCHLIEREN in (options.scale, panel.field):
        return scale, options.colormap or "gray_r"
    is_derived = state.is_derived(panel.field)
    if is_derived and not options.limits:
        scale = scale.centred()
    if options.scale == "auto" and not options.limits:
        scale = scale.narrowed_for_colors()
    return scale, options.colormap or ("RdBu_r" if is_derived and scale.is_centred else "viridis")


def _figure(
    state: State, options: Options, panels: list[Panel], scales: list[Scale], choice: Choice
) -> Figure:
    title = f"{title_of(state)}, t = {state.time:.6g}"
    if options.field_lines:
        title += f", lines of {options.field_lines}"
    if len(panels[0].samples[0].view.axes) == 1:
        kind = f"P{state.degree} {'polynomial' if options.polynomial else 'cell averages'}"
        figure = line_figure(title, panels, scales, kind)
    else:
        colorings = [_coloring(state, options, *each) for each in zip(panels, scales, strict=True)]
        figure = map_figure(title, panels, [c[0] for c in colorings], [c[1] for c in colorings])
    add_notes(figure, choice.notes)
    return figure
