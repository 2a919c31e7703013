"""Sides that set their flux. A numerical flux would let more or less water by than they give."""

from pbp.equations.contract import Value, Variables, choose
from pbp.simd.lanes import where
from pbp.simd.memory import Memory
from pbp.solver.component import Term
from pbp.solver.dg.boundary_faces import on_boundary
from pbp.solver.dg.traces import Face, Point
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Cells


def sets_flux(face: Face, point: Point) -> list[Value]:
    """Whether the trace below a face does, and whether that above it does."""
    if "sets_flux" not in face.scheme.trace:
        return []
    return [row > 0 for (row,) in face.rows(point, face.scheme.trace.start("sets_flux"), 1)]


class MeteredSides(Term):
    """The flux there is the outer state's own."""

    is_passive = True

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        scheme.trace.add(sets_flux=1)

    def trace_rows(self, cells: Cells, axis: int, end: int, rows: dict[str, Variables]) -> None:
        rows["sets_flux"] = [0.0] * cells.scheme.face_points

    def after_flux(self, face: Face, fluxes: Memory) -> None:
        with on_boundary(face.batch, face.axis, face.end):
            for point in face:
                below, above = sets_flux(face, point)
                own = face.flow(point).flux(choose(below, *face.states(point)), face.axis)
                for row, flux in enumerate(own):
                    place = point + row * face.scheme.face_points
                    fluxes[place] = where(below | above, flux, fluxes[place])
