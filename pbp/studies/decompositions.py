"""Decompositions as tables, as data and as pictures."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pbp.io.folder import claimed, write_json
from pbp.io.own_pictures import STUDY, free_path
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import tensor_gauss_rule
from pbp.method.decomposition import KINDS, Decomposition, decompose
from pbp.plotting.canvas import new_figure, save_picture
from pbp.studies import Table

CERTIFIED_GAP = 1e-7


def report(
    degree: int, speeds: list[float], spacing: list[float], c0: float, listed: str, folder: Path
) -> None:
    """Print the limits of all three and the nodes of the one that is `listed`; write them all."""
    found = {kind: decompose(degree, speeds, spacing, kind) for kind in KINDS}
    print(
        _limit_table(found, c0).markdown(), _certificate(found["optimal"]), sep="\n\n", end="\n\n"
    )
    if len(found[listed].nodes):
        print(_node_table(found[listed]).markdown(), end="\n\n")
    given = {"degree": degree, "speeds": speeds, "spacing": spacing, "c0": c0}
    described = {kind: as_data(each, c0) for kind, each in found.items()}
    with claimed(folder):
        data, picture = folder / "decompositions.json", free_path(folder / "nodes.png", STUDY)
        write_json(data, {**given, "decompositions": described})
        save_picture(node_figure([found["optimal"], found["zhang-shu"]]), picture, STUDY)
    print(f"Wrote {data} and {picture}")


def _limit_table(found: Mapping[str, Decomposition], c0: float) -> Table:
    optimal = found["optimal"]
    faces = [f"{axis} face weight" for axis in AXIS_NAMES[: len(optimal.rates)]]
    rows = [
        [
            kind,
            f"{each.step_limit(c0):.6g}",
            f"{each.cfl_number:.6f}",
            *(f"{weight:.6f}" for weight in each.face_weights),
            str(len(each.nodes)),
        ]
        for kind, each in found.items()
    ]
    title = (
        f"Degree {optimal.degree}, rates a/dx = {_rates(optimal)}, c0 = {c0:g}. "
        "The Euler step limit is c0 * omega / (sum of rates)."
    )
    return Table(title, ["decomposition", "step limit", "omega", *faces, "internal nodes"], rows)


def _certificate(optimal: Decomposition) -> str:
    bound = f"No decomposition has omega above {optimal.cfl_bound:.6f}"
    if optimal.gap <= CERTIFIED_GAP:
        return f"{bound}, and optimal reaches that (relative gap {optimal.gap:.0e})."
    return f"{bound}. The best feasible one found, used above, is {optimal.gap:.3g} of it short."


def _node_table(decomposition: Decomposition) -> Table:
    nodes, dim = decomposition.nodes, len(decomposition.rates)
    shown = (nodes >= 0).all(axis=1)
    rows = [
        [*(f"{'+-' if x else ''}{x:.9f}" for x in node), f"{weight:.9g}"]
        for node, weight in zip(nodes[shown], decomposition.node_weights[shown], strict=True)
    ]
    title = f"Internal nodes of {decomposition.kind}, on the reference cell [-1, 1]^{dim}"
    return Table(title, [*AXIS_NAMES[:dim], "weight of each"], rows)


def as_data(decomposition: Decomposition, c0: float) -> dict[str, Any]:
    return {
        "step_limit": decomposition.step_limit(c0),
        "cfl_number": decomposition.cfl_number,
        "cfl_bound": decomposition.cfl_bound,
        "gap": decomposition.gap,
        "face_weights": decomposition.face_weights,
        "nodes": decomposition.nodes.tolist(),
        "node_weights": decomposition.node_weights.tolist(),
    }


def node_figure(decompositions: Sequence[Decomposition]) -> Figure:
    """Side by side. In 3D only the first octant: the rest are mirror images."""
    dim, count = len(decompositions[0].rates), len(decompositions)
    part = ", first octant" if dim == 3 else ""
    title = f"Limiter nodes for rates {_rates(decompositions[0])}{part}"
    figure = new_figure(3.8 * count, 1.8 if dim == 1 else 4.6, title)
    for index, each in enumerate(decompositions, start=1):
        axes = figure.add_subplot(1, count, index, projection="3d" if dim == 3 else None)
        name = "optimal" if each.kind == "optimal" else "classic"
        axes.set_title(f"P{each.degree} {name}, internal nodes: {len(each.nodes)}", size="medium")
        lower = 0 if dim == 3 else -1
        for edge in _edges(lower, dim):
            axes.plot(*_columns(edge), color="0.6", linewidth=1)
        for points, color, label in (
            (_face_points(each.degree, dim), "black", "face Gauss points"),
            (each.nodes, "red", "internal nodes"),
        ):
            shown = points[(points >= lower).all(axis=1)]
            axes.plot(*_columns(shown), "o", color=color, markersize=5, label=label)
        for axis in AXIS_NAMES[:dim]:
            axes.set(**{f"{axis}label": axis, f"{axis}ticks": np.arange(lower, 2)})
        _frame(axes, dim)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _frame(axes: Any, dim: int) -> None:
    if dim == 3:
        axes.set_box_aspect((1, 1, 1), zoom=0.85)
        axes.view_init(20, -65)
        axes.grid(False)
        return
    axes.set(frame_on=False, aspect="equal" if dim == 2 else "auto")
    axes.yaxis.set_visible(dim == 2)


def _face_points(degree: int, dim: int) -> NDArray:
    across, _ = tensor_gauss_rule(degree + 1, dim - 1)
    return np.vstack([np.insert(across, a, end, axis=1) for a in range(dim) for end in (-1, 1)])


def _edges(lower: float, dim: int) -> list[NDArray]:
    pairs = itertools.combinations(itertools.product((lower, 1), repeat=dim), 2)
    return [np.array(pair) for pair in pairs if np.count_nonzero(np.subtract(*pair)) == 1]


def _columns(points: NDArray) -> NDArray:
    """Points on a line are drawn at height 0."""
    return np.pad(points, ((0, 0), (0, max(0, 2 - points.shape[1])))).T


def _rates(decomposition: Decomposition) -> str:
    return ", ".join(f"{rate:g}" for rate in decomposition.rates)
