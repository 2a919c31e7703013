"""Which fields a picture shows when none are named: those in which something happens.

Fields have different units, so each one's variation is measured against its own size.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.io.state import State
from pbp.plotting.field_lines import MAGNETIC_FIELD, is_mhd
from pbp.plotting.samples import components, is_positive, sample_averages
from pbp.plotting.scales import ROUND_OFF, extremes, round_off_of
from pbp.plotting.views import View

MOST_PANELS = 20
MOST_PANELS_OF_THREE_PLANES = 10
FEW_PANELS = 4  # up to this many, there is room to show that a field is uniform
FAINT = 1e-3  # of the variation in the field that varies most; truncation errors lie below
ROUND_OFF_BESIDE = 1e-14  # of the largest field
TURNING = 0.1  # a vector whose length varies by less than this of its components mainly turns


def usual_fields(state: State, view: View) -> list[str]:
    """Whatever the data: on a line the primitive variables, on a map those that are bounded."""
    variables = state.header.variables
    if len(view.axes) == 1:
        names = _on_a_line(state, view.axes[0])
    else:
        names = [name for name in state.bounds if name in state.field_names]
        if is_mhd(state):
            names += ["velocity", MAGNETIC_FIELD]
    own = [name for name in names if name not in variables.scalars] or variables.primitive
    return list(dict.fromkeys([*own, *variables.scalars]))


def choose_fields(states: Sequence[State], views: Sequence[View]) -> tuple[list[str], list[str]]:
    """The fields for all these frames, and a sentence for each reason to leave some out."""
    state = states[0]
    usual = usual_fields(state, views[0])
    variations, faint = _variations(states, views, usual)
    varying = [name for name, variation in variations.items() if variation >= faint]
    # A restart may have added a field.
    derived = [n for n in state.header.fields if all(n in each.field_names for each in states)]
    uniform = [name for name in usual if variations.get(name) == 0]
    if not varying or len(varying) + len(uniform) + len(derived) <= FEW_PANELS:
        varying = [name for name in variations if name in varying + uniform]
    most = MOST_PANELS if len(views) == 1 else MOST_PANELS_OF_THREE_PLANES
    scalars = state.header.variables.scalars
    ranked = sorted(varying, key=lambda name: (name in scalars, -min(variations[name], 1)))
    kept = ranked[: max(most - len(derived), FEW_PANELS)]
    left_out = {name: variations[name] for name in variations if name not in varying}
    faintest = {name: variation for name, variation in left_out.items() if variation}
    reasons = {
        "Uniform, so not shown": [name for name in left_out if name not in faintest],
        f"Uniform to {max(faintest.values(), default=0):.0e}, so not shown": list(faintest),
        "No room for": [name for name in varying if name not in kept],
    }
    notes = [f"{reason}: {', '.join(names)}." for reason, names in reasons.items() if names]
    return [*(name for name in varying if name in kept), *derived], notes


def _on_a_line(state: State, axis: int) -> list[str]:
    """The primitive variables, with one component of each vector."""
    variables = state.header.variables
    vectors = [name for name in variables.primitive if name in variables.vectors]
    shown = {name: components(state, name)[axis] for name in vectors}
    if variables.has_three_components:  # a magnetic field is uniform along a 1D flow
        across = 1 if axis == 0 else 0
        shown |= {name: components(state, name)[across] for name in vectors[1:]}
    return [shown.get(name, name) for name in variables.primitive]


def _variations(
    states: Sequence[State], views: Sequence[View], usual: Sequence[str]
) -> tuple[dict[str, float], float]:
    """Each candidate's range over its size, in the panels' order; and the least that matters."""
    state, is_line = states[0], len(views[0].axes) == 1
    variables, round_off = state.header.variables, round_off_of(states)
    names = list(variables.primitive)
    if not is_line:
        names = list(dict.fromkeys([*(n for n in usual if n not in variables.scalars), *names]))
    variations: dict[str, float] = {}
    reference = 0.0
    measured = {name: _ranges(states, views, name) for name in names}
    largest = max(np.abs(ranges[name]).max() for name, ranges in measured.items())
    for name, ranges in measured.items():
        least, greatest = ranges[name]
        size = max(greatest, -least)
        is_zero = _is_round_off(states[-1], name, least, greatest, largest)
        shares = {
            part: (high - low) / size if high - low > round_off * size > 0 and not is_zero else 0.0
            for part, (low, high) in ranges.items()
        }
        if name in variables.vectors:
            shares = _parts_to_show(name, shares, usual, is_line)
        variations |= shares
        # A field that passes through zero varies by its whole size, however faint the wave is.
        if is_positive(state, name) or max(least, -greatest) >= size / 2:
            reference = max(reference, *shares.values())
    return variations, max(FAINT * min(reference, 1), round_off)


def _ranges(states: Sequence[State], views: Sequence[View], name: str) -> dict[str, NDArray]:
    """The least and the greatest of each component, and under a vector's own name of its length."""
    found = defaultdict(list)
    for state, view in itertools.product(states, views):
        parts = components(state, name)
        fields = {part: sample_averages(state, view, part).values for part in parts}
        if name not in fields:
            fields[name] = np.linalg.norm(list(fields.values()), axis=0)
        for part, values in fields.items():
            found[part].append(extremes([values]))
    return {part: np.nan_to_num(extremes(each))[[0, -1]] for part, each in found.items()}


def _is_round_off(state: State, name: str, least: float, greatest: float, largest: float) -> bool:
    """Whether a field is zero but for round-off, which its own size cannot tell."""
    size = max(greatest, -least)
    if name == "velocity":  # beside the waves, which cross a cell in a few steps
        cells_crossed = size * abs(state.time) / min(state.header.finest.spacing)
        return state.time != 0 and cells_crossed < ROUND_OFF * state.step
    if name in state.header.variables.scalars:  # its units have nothing to do with the flow's
        largest = max(map(abs, state.bounds[name]))
    return least < 0 < greatest and size < ROUND_OFF_BESIDE * largest


def _parts_to_show(
    vector: str, shares: dict[str, float], usual: Sequence[str], is_line: bool
) -> dict[str, float]:
    """A map shows a vector's length, unless its components tell more."""
    parts = {name: share for name, share in shares.items() if name != vector}
    most = max(parts.values())
    moving = {name: share for name, share in parts.items() if share > FAINT * most}
    if is_line:
        return {name: share for name, share in parts.items() if name in moving or name in usual}
    if len(moving) == 1 or shares[vector] < TURNING * most:
        return moving
    return {vector: shares[vector]}
