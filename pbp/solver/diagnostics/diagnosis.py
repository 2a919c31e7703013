"""Finding and describing the cell that a message is about."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pbp.digits import told_apart
from pbp.equations import contract
from pbp.equations.parameters import located
from pbp.errors import InputError, RunError
from pbp.mesh.geometry import mode_means, to_legendre
from pbp.method.tensor import to_face, to_points
from pbp.simd import WIDTH
from pbp.solver.limiters.scaling import has_volume_nodes
from pbp.solver.problem import Problem
from pbp.solver.storage.layout import Layout
from pbp.solver.storage.sampling import level_chunks
from pbp.solver.subdomain import Subdomain


class Cell(NamedTuple):
    """Cells sort by their level and index, which are the same on any ranks."""

    level: int
    place: list[int]
    name: str
    average: str


Fault = tuple[Cell, str]  # and what is wrong with it


def _cell(subdomain: Subdomain, state: NDArray, batch: int, lane: int) -> Cell:
    problem, layout = subdomain.problem, subdomain.layout
    level, index = int(layout.levels[batch]), layout.first[batch].tolist()
    index[0] += lane
    name = f"cell {index}" + f" of level {level}" * bool(problem.levels)
    place = problem.on_level(level).mesh.describe_cell(index)
    with np.errstate(all="ignore"):
        fields = contract.fields(problem.equation, list(state[batch, :, 0, lane]))
    names = contract.primitive_components(problem.equation)
    bounds = subdomain.parameters["bounds"] if subdomain.scheme.has_maximum_principle else ()
    values = [f"{name} = {told_apart(fields[name], *bounds)[0]}" for name in names]
    return Cell(level, index, f"{name} at {place}", ", ".join(values))


def first_marked(layout: Layout, marked: NDArray) -> tuple[int, int] | None:
    """Of [batch, lane], the one whose `Cell` sorts first."""
    batches, lanes = np.nonzero(marked)
    if not len(batches):
        return None
    x, *others = layout.first[batches].T
    first = np.lexsort([*others[::-1], x + lanes, layout.levels[batches]])[0]
    return int(batches[first]), int(lanes[first])


def first_cell(subdomain: Subdomain, state: NDArray, marked: NDArray) -> str:
    """Collective. The first of the cells that any rank has marked, by [batch, lane]."""
    first = first_marked(subdomain.layout, marked & subdomain.fluid_lanes())
    found = first and _cell(subdomain, state, *first)
    cell = min(filter(None, subdomain.comm.allgather(found)))
    return f"{cell.name}, whose average has {cell.average}"


def fastest_cell(subdomain: Subdomain, axis: int) -> tuple[float, float, str]:
    """Collective. The cell that its waves cross soonest: their speed, its width and its name."""
    scheme, state = subdomain.scheme, subdomain.state
    speeds = np.zeros((len(state), WIDTH))
    runs = level_chunks(subdomain.problem, subdomain.layout, scheme.variables * scheme.modes)
    for problem, batches, cells in runs:
        mesh = problem.mesh
        with np.errstate(all="ignore"):
            means = mode_means(mesh, scheme.degree, cells[-1])
            series = to_legendre(list(state[batches].transpose(2, 1, 0, 3)), means, scheme.dim)
            equation = located(scheme.equation, list(map(mesh.coordinate, range(mesh.dim), cells)))
            for end in (0, 1):
                for u in to_face(series, scheme.degree, scheme.dim, axis, end):
                    at_point = equation.wave_speed(list(u), axis)
                    speeds[batches] = np.fmax(speeds[batches], at_point)
    # A global flux takes the fastest wave of any level to the finest.
    widths = np.where(scheme.flux.is_global, 1, subdomain.layout.widths())[:, None]
    rates = np.where(subdomain.fluid_lanes(), speeds / widths, -1.0)
    most = rates.max(initial=-1.0)
    own = most, np.where(rates == most, widths, 0).max(initial=0)
    most, width = max(subdomain.comm.allgather(own))
    name = first_cell(subdomain, state, (rates == most) & (widths == width))
    return float(most * width), float(width * subdomain.problem.mesh.spacing[axis]), name


def _samples(
    subdomain: Subdomain, coefficients: NDArray, means: NDArray
) -> Iterator[tuple[str, NDArray]]:
    """The states that must be admissible, as [variable, node], after where they are."""
    scheme = subdomain.scheme
    series = to_legendre(list(coefficients.T), list(means), scheme.dim)
    yield "in its average", coefficients[:, :1]
    sides = [divmod(side, 2) for side in range(2 * scheme.dim)]
    traces = [u for side in sides for u in to_face(series, scheme.degree, scheme.dim, *side)]
    yield "on its faces", np.transpose(traces)
    rows = np.reshape(subdomain.parameters["node_rows"], scheme.geometry.nodes.pattern.shape)
    inside = [] if subdomain.problem.mesh.power else list(rows @ coefficients.T)
    if has_volume_nodes(scheme):
        inside += to_points(series, scheme.degree, scheme.dim, scheme.degree + 1)
    if inside:
        yield "at a node inside it", np.transpose(inside)


def _offence(subdomain: Subdomain, coefficients: NDArray, means: NDArray) -> str:
    """The first value that is out of bounds, and the bound."""
    if not np.isfinite(coefficients).all():
        return "is not finite"
    for place, u in _samples(subdomain, coefficients, means):
        fields = contract.fields(subdomain.scheme.equation, list(u))
        for name in subdomain.scheme.reported_names:
            if name in subdomain.scheme.flow.also_reported:
                continue
            least, greatest = np.min(fields[name]), np.max(fields[name])
            if name in contract.non_negative_names(subdomain.scheme.equation):
                if not least >= 0:
                    return f"has {name} = {least:.6g} {place}, which is below the bound 0"
                continue
            if name in subdomain.scheme.equation.positive:
                if not least > 0:
                    return f"has {name} = {least:.6g} {place}, which is not above the bound 0"
                continue
            spans = {
                each.name: (each.lower, each.upper) for each in subdomain.scheme.carried.values()
            }
            lower, upper = spans.get(name) or subdomain.parameters["bounds"]
            if least < lower or greatest > upper:
                value, side = (
                    (least, "below") if lower - least > greatest - upper else (greatest, "above")
                )
                shown, *bounds = told_apart(value, lower, upper)
                span = ", ".join(bounds)
                return f"has {name} = {shown} {place}, which is {side} the bounds [{span}]"
    return "is within round-off of its bounds"


def faulty_cell(subdomain: Subdomain, state: NDArray) -> Fault | None:
    """This rank's cell that the last stage left inadmissible."""
    if subdomain.tallies.faulty_cell[0] < 0:
        return None
    batch, lane = divmod(int(subdomain.tallies.faulty_cell[0]), WIDTH)
    cell = _cell(subdomain, state, batch, lane)
    mesh = subdomain.problem.on_level(cell.level).mesh
    means = mode_means(mesh, subdomain.scheme.degree, cell.place[-1])
    with np.errstate(all="ignore"):
        return cell, _offence(subdomain, state[batch, :, :, lane], np.array(means))


def describe_fault(subdomain: Subdomain, fault: Fault | None) -> str:
    """Collective. The first of the ranks' faults in words."""
    faults = filter(None, subdomain.comm.allgather(fault))
    # In the order of the batches.
    cell, offence = min(faults, key=lambda each: (each[0].level, each[0].place[::-1]))
    return f"{cell.name} {offence}; its average has {cell.average}"


def _advice(problem: Problem, of_terms: str) -> str:
    if not problem.case.scheme.bound_limiter:
        return "Set scheme.bound_limiter = true to keep the state admissible."
    if of_terms:
        return of_terms
    if contract.has_maximum_principle(problem.equation):
        return (
            "Shorter steps did not help. Check that the equation's wave_speed bounds the flux's "
            "slope at all values between two neighbouring states, not only at those two."
        )
    return (
        "Shorter steps did not help. Check that the equation's wave_speed bounds every wave, "
        "and that no positive variable is below the round-off of the conserved ones."
    )


def failure(
    subdomain: Subdomain,
    state: NDArray,
    inflow_error: InputError | None,
    time: float,
    step: int,
    advice: str,
) -> RunError:
    """Collective. The error for a stage that left `state` inadmissible, the same on all ranks."""
    inflow_errors = subdomain.comm.allgather(inflow_error and str(inflow_error))
    if any(inflow_errors):
        return RunError(next(filter(None, inflow_errors)))
    description = describe_fault(subdomain, faulty_cell(subdomain, state))
    return RunError(
        f"the state is not admissible in step {step}, from t = {time:.6g}: {description}. "
        + _advice(subdomain.problem, advice)
    )
