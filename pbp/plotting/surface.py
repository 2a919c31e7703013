"""The surface of shallow water over its bed, along a line."""

import tomllib
from dataclasses import replace

import numpy as np

from pbp.equations import BUILT_IN, ShallowWater
from pbp.equations.contract import flow_of
from pbp.equations.parameters import Varying
from pbp.inputs.fields import values_at
from pbp.io.snapshot import blanked
from pbp.io.state import State
from pbp.method.basis import tensor_gauss_rule
from pbp.plotting.panels import Panel
from pbp.plotting.sampling import sample_averages, solid_spans
from pbp.plotting.view import View


def surface_panel(state: State, line: View) -> Panel | None:
    """None unless the state is shallow water on a bed that is a formula of position."""
    # By its name, since asking for a user's equation would run it.
    if BUILT_IN.get(tomllib.loads(state.case_toml)["equation"]["system"]) is not ShallowWater:
        return None
    flow = flow_of(state.equation)
    assert isinstance(flow, ShallowWater)
    if not isinstance(flow.bed, Varying) or not flow.bed.is_formula:
        return None
    depth, mesh = sample_averages(state, line, "depth"), state.mesh
    # The bed's averages, as the depth's are, or a lake at rest would not look level.
    points, weights = tensor_gauss_rule(state.degree + 2, mesh.dim)
    coords = [mesh.coordinate(a, line.cells(a)[:, None], points[:, a]) for a in range(mesh.dim)]
    volumes = weights * coords[-1] ** mesh.power
    ground = (values_at(flow.bed, coords) * volumes).sum(axis=-1) / volumes.sum(axis=-1)
    ground = blanked(ground, np.isnan(depth.values))
    surface = replace(depth, values=depth.values + ground, typical=depth.values + ground)
    bed = replace(depth, values=ground, typical=ground)
    return Panel("depth + bed", "depth + bed", [surface], None, solid_spans(state, line), bed)
