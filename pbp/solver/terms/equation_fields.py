"""An equation's fields of position, as the cells and their faces hold them."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pbp.equations.contract import Variables
from pbp.equations.extensions import Nonconservative
from pbp.equations.parameters import Entry, Varying, entries
from pbp.inputs.fields import values_at
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import gauss_rule
from pbp.method.tensor import combine, to_modes, to_points
from pbp.simd.control import loop
from pbp.simd.lanes import where
from pbp.solver.component import Entries, Term
from pbp.solver.dg.seam_sides import at_seam
from pbp.solver.dg.traces import Face
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.auxiliary import AuxiliaryData
from pbp.solver.storage.batch import Cells
from pbp.solver.storage.nesting import FACE_POINTS, lobatto_rule, nested_on_face, typical_size
from pbp.solver.storage.sampling import Sampler

_ROUND_OFF = 2e-15
_HALVINGS, _MOST_PIECES = 50, 16
_POINTS, _WEIGHTS = lobatto_rule(10)


def _missed_by_gauss(
    sampler: Sampler, field: Varying, side: tuple[int, int], count: int, is_shared: NDArray
) -> NDArray:
    """What a rule of `count` points leaves out of the mean over that face of each cell.

    With the true mean over a kink, a flow's fluxes through a cell still cancel. It is 0 if the
    field varies along two axes of the face, or has too many kinks on it. A shared face takes the
    mean of two periodic sides.
    """
    mesh, (axis, end), shape = sampler.mesh, side, is_shared.shape
    varying = [a for a in range(mesh.dim) if a != axis and AXIS_NAMES[a] in field.variables]
    if len(varying) != 1:
        return np.zeros(shape)
    (along,), cells = varying, [np.broadcast_to(index, shape).ravel() for index in sampler.cells]
    power = mesh.power * (along == mesh.dim - 1)

    def sample(face: NDArray, offsets: NDArray) -> NDArray:
        places = [offsets if a == along else 2.0 * end - 1 if a == axis else 0.0 for a in range(3)]
        coords = [mesh.coordinate(a, index[face], places[a]) for a, index in enumerate(cells)]
        coords = list(np.broadcast_arrays(*coords))
        values = values_at(field, coords).astype(float)
        if (shared := is_shared.ravel()[face]).any():
            both = sampler.on_both_sides(field, [x[:, shared] for x in coords], axis)
            values[:, shared] = 0.5 * np.add(*both)
        return values * (coords[along] / mesh.coordinate(along, cells[along][face])) ** power

    def part(face: NDArray, middle: NDArray, half: float) -> NDArray:
        return half * combine(_WEIGHTS, list(sample(face, middle + half * _POINTS[:, None])))

    face, (points, weights) = np.arange(is_shared.size), gauss_rule(count)
    values = sample(face, points[:, None])
    plain, middle, half = combine(weights, list(values)), np.zeros(len(face)), 1.0
    grain = np.spacing(max(abs(mesh.lower[along]), abs(mesh.upper[along]))) / mesh.spacing[along]
    size = np.maximum(abs(values).max(axis=0), typical_size(field, mesh))
    allowed = _ROUND_OFF * size + grain * np.ptp(values, axis=0)
    # Two rules of an even count would agree on any step near their middle.
    whole, total = part(face, middle - 0.5, 0.5) + part(face, middle + 0.5, 0.5), 0 * middle
    is_missed = abs(whole - plain) > allowed
    face, middle, whole = face[is_missed], middle[is_missed], plain[is_missed]
    for _ in range(_HALVINGS):
        if not len(face):
            break
        half /= 2
        face, middle = np.repeat(face, 2), (middle[:, None] + [-half, half]).ravel()
        halves = part(face, middle, half)
        is_open = np.repeat(abs(halves[::2] + halves[1::2] - whole) > allowed[face[::2]], 2)
        is_missed &= np.bincount(face, is_open, len(total)) <= _MOST_PIECES
        total += np.bincount(face, halves * ~is_open, len(total))
        face, middle, whole = (each[is_open & is_missed[face]] for each in (face, middle, halves))
    return np.where(is_missed & np.isfinite(total), total - plain, 0.0).reshape(shape)


def _on_face(sampler: Sampler, field: Varying, axis: int, end: int) -> list[NDArray]:
    """Its projection on the face, which the cells on both sides find alike."""
    degree, dim = sampler.scheme.degree, sampler.mesh.dim - 1
    coords = sampler.on_face(axis, end, FACE_POINTS)
    values = sampler.values(field, coords)
    is_shared = np.zeros(values.shape[1:], dtype=bool)
    if sampler.problem.periodic[axis]:  # its two sides are one face, and the field may jump there
        cells, last = sampler.cells, sampler.mesh.cells[axis] - 1
        opposite = [*cells[:axis], last - cells[axis], *cells[axis + 1 :]]
        is_shared = (cells[axis] == end * last) & ~sampler.problem.is_solid(opposite)
        if is_shared.any():
            shared = [x[:, is_shared] for x in coords]
            values[:, is_shared] = 0.5 * np.add(*sampler.on_both_sides(field, shared, axis))
    if sampler.scheme.has_maximum_principle:
        values += _missed_by_gauss(sampler, field, (axis, end), FACE_POINTS, is_shared)
    series = to_modes(list(values - values[0]), degree, dim, FACE_POINTS)
    return [values[0] + change for change in to_points(series, degree, dim, degree + 1)]


def _on_any_level(sampler: Sampler, field: Varying, side: tuple[int, int]) -> list[NDArray]:
    on_face = partial(_on_face, field=field, axis=side[0], end=side[1])
    return nested_on_face(sampler, field, on_face, side, typical_size(field, sampler.mesh))


class CellFields(Term):
    """Each cell holds the fields' projections, and shows its own trace of them to its faces."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.given = scheme.fields
        scheme.auxiliary.add_leading(field_modes=len(scheme.fields) * scheme.modes)

    def projection(self, sampler: Sampler, entry: Entry) -> list[NDArray]:
        return sampler.project(sampler.values(self.given[entry], sampler.for_projection()))

    def cell_data(self, sampler: Sampler, known: Entries) -> Entries:
        return {"field_modes": [m for entry in self.given for m in self.projection(sampler, entry)]}

    def keeps_constants(self, auxiliary: AuxiliaryData, state: NDArray) -> ArrayLike:
        return not self.given

    def varies_along(self, axis: int) -> bool:
        return any(AXIS_NAMES[axis] in field.variables for field in self.given.values())

    def trace_rows(self, cells: Cells, axis: int, end: int, rows: dict[str, Variables]) -> None:
        series = map(cells.projected_field, cells.scheme.fields)
        rows["fields"] = [value for each in series for value in cells.trace(each, axis, end)]


class FluxFields(CellFields):
    """In a conservation law, both cells of a face see the same values there."""

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return bool(entries(case.flow, Varying)) and not isinstance(case.flow, Nonconservative)

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        on_faces = 2 * scheme.dim * scheme.face_points
        scheme.auxiliary.add_leading(face_fields=len(scheme.fields) * on_faces)

    def cell_data(self, sampler: Sampler, known: Entries) -> Entries:
        inside = super().cell_data(sampler, known)
        faces = [_on_any_level(sampler, f, s) for f in self.given.values() for s in sampler.sides]
        return inside | {"face_fields": [np.asarray(value) for face in faces for value in face]}

    def trace_rows(self, cells: Cells, axis: int, end: int, rows: dict[str, Variables]) -> None:
        numbers = range(len(cells.scheme.fields))
        rows["fields"] = [x for n in numbers for x in cells.on_face("face_fields", axis, end, n)]

    def change_traces(self, face: Face) -> None:
        """At a seam they are the fine cell's. The coarse cell's own are their projection."""
        rows, points = face.scheme.trace["fields"], face.scheme.face_points
        for coarse, fine, lanes in at_seam(face) if rows.stop > rows.start else ():
            for n in loop(rows.stop * points, rows.start * points):
                coarse[n] = where(lanes, fine[n], coarse[n])
