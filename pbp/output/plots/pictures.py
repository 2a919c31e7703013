"""From saved states to figures: choosing the fields, the views and the scales."""

import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from pbp.errors import InputError
from pbp.output.names import CHECKPOINT
from pbp.output.plots import sampling
from pbp.output.plots.canvas import save_picture
from pbp.output.plots.field_lines import MAGNETIC_FIELD, LineTracer, is_mhd
from pbp.output.plots.panels import Panel, line_figure, map_figure
from pbp.output.plots.scales import ROUND_OFF, SINGLE_ROUND_OFF, Scale, extremes, fit_scale
from pbp.output.plots.surface import surface_panel
from pbp.output.plots.view import View, choose_views
from pbp.output.state import State, load, newest_first

MOST_DEFAULT_FIELDS = 4  # of the flow, and as many scalars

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


def final_picture(snapshot: str | os.PathLike[str], picture: str | os.PathLike[str]) -> None:
    save_picture(draw_state(State(snapshot), Options()), Path(picture))


def draw_state(state: State, options: Options) -> Figure:
    tracer = _tracer([state], options)
    panels = _with_lines(state, options, _sample(state, options), tracer)
    if tracer and options.field_lines:
        tracer.warn_of_empty_planes()
    return _figure(state, options, panels, _fit_scales([state], options, [_extremes(panels)]))


def draw_frames(states: Sequence[State], options: Options) -> Iterator[Figure]:
    """A figure per state, all on the same scales. Only one state is in memory at a time."""
    tracer = _tracer(states, options)
    scales = _fit_scales(states, options, [_extremes(_sample(s, options)) for s in states])
    for state in states:
        panels = _with_lines(state, options, _sample(state, options), tracer)
        yield _figure(state, options, panels, scales)
    if tracer and options.field_lines:
        tracer.warn_of_empty_planes()


def timeline(folder: Path) -> list[State]:
    """The folder's snapshots in order, and its checkpoint if that is later than all of them."""
    latest = load(folder)
    earlier = (state for state in newest_first(folder) if isinstance(state, State))
    states = [s for s in earlier if s.path.name != CHECKPOINT and s.step < latest.step]
    return [*reversed(states), latest]


def title_of(state: State) -> str:
    return tomllib.loads(state.case_toml).get("title") or state.path.parent.name


def _views(state: State, options: Options) -> list[View]:
    return choose_views(state.mesh, options.cut, options.window)


def _fields(state: State, options: Options) -> Sequence[str]:
    """By default a line shows the primitive variables, and a map those that the limiter watches."""
    if options.fields:
        return options.fields
    variables = state.header.variables
    axes = _views(state, options)[0].axes
    if len(axes) == 1:
        names = _on_a_line(state, axes[0])
    else:
        names = [name for name in state.bounds if name in state.field_names]
        if is_mhd(state):
            names += ["velocity", MAGNETIC_FIELD]
    own = [name for name in names if name not in variables.scalars] or variables.primitive
    if options.limits or options.scale == "schlieren":
        return own[:1]
    return [*own[:MOST_DEFAULT_FIELDS], *variables.scalars[:MOST_DEFAULT_FIELDS]]


def _on_a_line(state: State, axis: int) -> list[str]:
    """The primitive variables, with one component of each vector."""
    variables = state.header.variables
    vectors = [name for name in variables.primitive if name in variables.vectors]
    shown = {name: sampling.components(state, name)[axis] for name in vectors}
    if variables.has_three_components:  # a magnetic field is uniform along a 1D flow
        across = 1 if axis == 0 else 0
        shown |= {name: sampling.components(state, name)[across] for name in vectors[1:]}
    return [shown.get(name, name) for name in variables.primitive]


def _sample(state: State, options: Options) -> list[Panel]:
    views = _views(state, options)
    is_line, is_schlieren = len(views[0].axes) == 1, options.scale == "schlieren"
    if is_line and is_schlieren:
        raise InputError("schlieren needs a plane, and this plot is along a line")
    sample = sampling.sample_polynomial if options.polynomial else sampling.sample_averages
    solids = sampling.solid_spans(state, views[0]) if is_line else []
    panels = []
    is_default = options == Options(cut=options.cut, window=options.window)
    if is_line and is_default and (surface := surface_panel(state, views[0])):
        panels.append(surface)
    for name in _fields(state, options):
        samples = [sample(state, view, name) for view in views]
        label = name if len(sampling.components(state, name)) == 1 else f"|{name}|"
        if is_schlieren:
            samples, label = [sampling.gradient_magnitude(s) for s in samples], f"|∇ {label}|"
        exact = _exact(state, samples[0], name) if is_line else None
        panels.append(Panel(name, label, samples, exact, solids))
    return panels


def _tracer(states: Sequence[State], options: Options) -> LineTracer | None:
    """For the lines that are asked for, or else for those on the default map of MHD's field."""
    state, vector = states[0], options.field_lines
    views = _views(state, options)
    if vector is None:
        is_default_map = len(views[0].axes) == 2 and not options.fields
        if not (is_default_map and is_mhd(state) and MAGNETIC_FIELD in _fields(state, options)):
            return None
        vector = MAGNETIC_FIELD
    return LineTracer(states, views, vector, options.polynomial)


def _with_lines(
    state: State, options: Options, panels: list[Panel], tracer: LineTracer | None
) -> list[Panel]:
    if tracer is None:
        return panels
    lines = tracer.trace(state)
    return [
        replace(p, field_lines=lines) if options.field_lines or p.field == MAGNETIC_FIELD else p
        for p in panels
    ]


def _exact(state: State, line: sampling.Sample, name: str) -> sampling.Sample | None:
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
    state = states[0]
    is_rounded = not all(each.has_coefficients for each in states)
    # A system's bounds keep variables positive. Those of a scalar law are a maximum principle.
    bounded = state.bounds if len(state.field_names) > 1 else ()
    variables = state.header.variables
    positive = set(bounded).difference(variables.non_negative, variables.scalars)
    return [
        fit_scale(
            name,
            options.scale,
            [values for frame in frames for values in frame[index][1]],
            options.limits,
            is_positive=name in positive,
            round_off=SINGLE_ROUND_OFF if is_rounded and not options.limits else ROUND_OFF,
        )
        for index, (name, _) in enumerate(frames[0])
    ]


def _figure(state: State, options: Options, panels: list[Panel], scales: list[Scale]) -> Figure:
    title = f"{title_of(state)}, t = {state.time:.6g}"
    if options.field_lines:
        title += f", lines of {options.field_lines}"
    if len(panels[0].samples[0].view.axes) == 1:
        kind = f"P{state.degree} {'polynomial' if options.polynomial else 'cell averages'}"
        return line_figure(title, panels, scales, kind)
    colormap = options.colormap or ("gray_r" if options.scale == "schlieren" else "viridis")
    if colormap not in matplotlib.colormaps:
        raise InputError(f"Matplotlib has no colour map {colormap!r}; try inferno or cividis")
    if options.scale == "auto" and not options.limits:
        scales = [scale.narrowed_for_colors() for scale in scales]
    return map_figure(title, panels, scales, colormap)
