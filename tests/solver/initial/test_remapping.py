"""Saved polynomials on another mesh and degree, against plain quadrature. No kernel runs."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pytest
from mpi4py import MPI
from numpy.polynomial import legendre
from support import solving

import pbp
from pbp.equations import contract
from pbp.mesh import geometry
from pbp.mesh.cells import Mesh
from pbp.method.basis import modes
from pbp.parallel.partition import Partition
from pbp.solver.initial import remapping
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout, read_region

SHAPES = [(1, "cartesian"), (2, "cartesian"), (3, "cartesian"), (2, "axisymmetric")]
SHAPES += [(1, "spherical")]


@dataclass
class Saved:
    mesh: Mesh
    degree: int
    stored: np.ndarray
    solid: np.ndarray | None = None
    data_range: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    regions: list = field(default_factory=list)

    @property
    def has_solid(self):
        return self.solid is not None

    def read_stored(self, region):
        self.regions.append(region)
        return self.stored[region].copy()

    def read_solid(self, region):
        return self.solid[region]


def problem_on(mesh, degree, equation=solving.BURGERS, **keys):
    shape = {"geometry": mesh.geometry, **keys}
    box, initial = (mesh.lower, mesh.upper), {"from": "elsewhere"}
    options = {"box": box, "boundary": "outflow", "mesh": shape, "scheme": {"degree": degree}}
    return Problem(solving.case(equation, mesh.cells, initial, **options))


def remapped(saved, problem, ranks=None):
    """The whole mesh's stored coefficients, and what the last block reported."""
    scheme, mesh = Scheme(problem), problem.mesh
    partition = Partition.grid(mesh.cells, ranks or [1] * mesh.dim)
    whole = np.full((*mesh.cells, scheme.variables, scheme.modes), np.nan)
    for rank in range(np.prod(ranks or 1)):
        layout = Layout(scheme, partition, rank)
        state, saved.regions = layout.new_state(), []
        report = remapping.remap_initial(problem, saved, layout, state, MPI.COMM_SELF)
        whole[layout.block.slices] = read_region(layout, state, layout.block.slices)
    return whole, report


def totals(mesh, stored):
    faces = np.linspace(mesh.lower[-1], mesh.upper[-1], mesh.cells[-1] + 1)
    volumes = np.diff(faces ** (mesh.power + 1)) * np.prod(mesh.spacing[:-1])
    return (stored[..., 0] * volumes[:, None]).reshape(-1, stored.shape[-2]).sum(axis=0)


def random_meshes(chance, dim, kind, inside=False):
    most = {1: 23, 2: 9, 3: 4}[dim]
    lower, upper = (0.0,) * dim, tuple(chance.uniform(0.5, 2, dim).tolist())
    source = Mesh(lower, upper, tuple(chance.integers(1, most + 1, dim).tolist()), kind)
    if inside:
        lower, upper = (0.11,) * dim, tuple(0.83 * end for end in upper)
    return source, Mesh(lower, upper, tuple(chance.integers(2, 2 * most, dim).tolist()), kind)


def by_quadrature(saved, mesh, degree):
    """Gauss points between all faces of both meshes, summed into the new cells."""
    points, weights = legendre.leggauss(8)
    tests, means, given = [], [], []
    for axis in range(mesh.dim):
        old, new = (
            np.linspace(m.lower[axis], m.upper[axis], m.cells[axis] + 1) for m in (saved.mesh, mesh)
        )
        cuts = np.union1d(old.clip(new[0], new[-1]), new)
        x = (cuts[:-1, None] + np.diff(cuts)[:, None] * (1 + points) / 2).ravel()
        dx = (np.diff(cuts)[:, None] * weights / 2).ravel()

        def basis(faces, top, x=x):
            cell = (np.searchsorted(faces, x) - 1).clip(0, len(faces) - 2)
            offset = 2 * (x - faces[cell]) / np.diff(faces)[cell] - 1
            return np.einsum(
                "pc,pn->ncp", np.eye(len(faces) - 1)[cell], legendre.legvander(offset, top)
            )

        given.append(basis(old, saved.degree))
        test = basis(new, degree)
        tests.append(test * dx / (test**2 * dx).sum(axis=-1, keepdims=True))
        weighted = test[0] * dx * x ** (mesh.power * (axis == mesh.dim - 1))
        means.append(weighted / weighted.sum(axis=-1, keepdims=True))

    def apply(matrices, values):
        for matrix in matrices:
            values = np.tensordot(values, matrix, (0, 1))
        return values

    radial = np.arange(saved.mesh.cells[-1])
    series = geometry.legendre_coefficients(saved.mesh, saved.degree, saved.stored, radial)
    values = sum(
        apply([given[a][n].T for a, n in enumerate(mode)], series[..., 0, number])
        for number, mode in enumerate(modes(saved.degree, mesh.dim))
    )
    higher = [[tests[a][n] for a, n in enumerate(mode)] for mode in modes(degree, mesh.dim)[1:]]
    return np.stack([apply(each, values) for each in [means, *higher]], axis=-1)[..., None, :]


@pytest.mark.parametrize(("dim", "kind"), SHAPES)
def test_it_is_the_exact_projection(dim, kind):
    chance = np.random.default_rng(dim)
    for inside in (False, True, False, True):
        source, mesh = random_meshes(chance, dim, kind, inside)
        before, degree = chance.integers(0, 6 - dim), int(chance.integers(1, 7 - dim))
        stored = chance.normal(size=(*source.cells, 1, len(modes(before, dim))))
        saved = Saved(source, before, stored)
        found, _ = remapped(saved, problem_on(mesh, degree))
        assert found == pytest.approx(by_quadrature(saved, mesh, degree), abs=1e-11)


def test_the_same_mesh_keeps_every_bit_and_a_constant_stays_one():
    chance = np.random.default_rng(1)
    mesh = Mesh((-0.3, 0.1), (0.9, 0.8), (7, 11))
    stored = chance.normal(size=(7, 11, 1, 6))
    higher, _ = remapped(Saved(mesh, 2, stored), problem_on(mesh, 3))
    assert np.array_equal(higher[..., :6], stored) and not higher[..., 6:].any()
    stored[...] = [0.1, 0, 0, 0, 0, 0]
    other, _ = remapped(Saved(mesh, 2, stored), problem_on(Mesh(mesh.lower, mesh.upper, (9, 5)), 2))
    assert (other == stored[0, 0]).all()


def wild_state(chance, problem, source, degree):
    """Admissible averages over many decades, with polynomials that are far from admissible."""
    equation, cells = problem.equation, source.cells
    primitive = []
    for name in contract.primitive_components(equation):
        if name in contract.scalar_names(equation) or name == "u":
            primitive.append(chance.uniform(-0.5, 1.5, cells).clip(0, 1))
        elif name in contract.bounded_names(equation):
            is_wet = chance.random(cells) < 0.7 if name == "depth" else 1
            primitive.append(is_wet * 10 ** chance.uniform(-3, 3, cells))
        else:
            primitive.append(chance.normal(size=cells) * 30)
    means = np.stack(equation.to_conserved(primitive), axis=-1)[..., None]
    stored = means * chance.normal(size=(*means.shape[:-1], len(modes(degree, source.dim))))
    stored[..., :1] = means
    return stored


EQUATIONS = [
    {"system": "euler", "scalars": ["dye"]},
    {"system": "shallow-water", "scalars": ["dye"]},
    {"system": "mhd"},
    solving.BURGERS,
]


@pytest.mark.parametrize("equation", EQUATIONS, ids=lambda table: table["system"])
def test_averages_are_admissible_and_conserved_on_any_blocks(equation, monkeypatch):
    chance = np.random.default_rng(5)
    for dim, kind in SHAPES[: 3 if equation["system"] == "mhd" else 4]:
        source, mesh = random_meshes(chance, dim, kind)
        problem = problem_on(mesh, 2, equation)
        saved = Saved(source, 3, wild_state(chance, problem, source, 3), data_range=[0.0, 1.0])
        found, _ = remapped(saved, problem)
        sizes = totals(source, abs(saved.stored))
        assert (abs(totals(mesh, found) - totals(source, saved.stored)) <= 1e-13 * sizes).all()
        fields = contract.fields(problem.equation, list(np.moveaxis(found[..., 0], -1, 0)))
        for name in problem.equation.positive:
            assert fields[name].min() > 0
        for name in fields.keys() & {"depth", "dye", "u"}:
            assert fields[name].min() >= 0
            assert name == "depth" or fields[name].max() <= 1 + 1e-15
        with monkeypatch.context() as patch:
            patch.setattr(remapping, "_VALUES_AT_ONCE", 200)
            patch.setattr(remapping, "_PIECES_AT_ONCE", 30)
            assert remapped(saved, problem, [2] * dim)[0].tobytes() == found.tobytes()


def test_a_scalar_at_its_bound_leaves_the_flow_alone():
    source, mesh = Mesh((0.0,), (1.0,), (5,)), Mesh((0.0,), (1.0,), (12,))
    flow = np.array([[1, 0.2, 0.01], [0.3, 0.1, 0], [5, 1, 0.1]])
    with_dye = np.tile(np.vstack([flow, [0.99, 0.5, 0]]), (5, 1, 1))
    carrying, _ = remapped(Saved(source, 2, with_dye), problem_on(mesh, 2, EQUATIONS[0]))
    plain, _ = remapped(Saved(source, 2, with_dye[:, :3]), problem_on(mesh, 2, solving.EULER))
    assert np.array_equal(carrying[:, :3], plain)
    assert (carrying[:, 3, 0] <= carrying[:, 0, 0]).all()


def test_a_block_reads_only_the_cells_that_it_overlaps():
    source, mesh = (Mesh((0.0, 0.0), (1.0, 1.0), cells) for cells in [(10, 15), (32, 32)])
    saved = Saved(source, 1, np.ones((10, 15, 1, 3)))
    remapped(saved, problem_on(mesh, 1), [2, 4])
    assert saved.regions == [(slice(5, 10), slice(11, 15))]


def disc(cells, radius):
    mesh = Mesh((-1.0, -1.0), (1.0, 1.0), (cells, cells))
    return mesh, np.hypot(*np.meshgrid(*mesh.centers())) < radius


@pytest.mark.parametrize(("before", "after"), [(12, 31), (60, 7)])
def test_another_staircase_is_filled_from_the_fluid_beside_it(before, after):
    source, solid = disc(before, 0.6)
    gas = np.array([0.7, 0.1, -0.2, 3])
    stored = np.zeros((before, before, 4, 3))
    stored[~solid, :, 0] = gas
    mesh, is_solid = disc(after, 0.6)
    problem = problem_on(mesh, 1, solving.EULER, solid="hypot(x, y) < 0.6")
    saved = Saved(source, 1, stored, solid)
    found, report = remapped(saved, problem)
    assert found[..., 0] == pytest.approx(~is_solid[..., None] * gas, rel=1e-14)
    assert abs(found[..., 1:]).max() < 1e-14
    assert "the solid is not that of the saved state" in report.warnings[0]
    assert remapped(saved, problem, [2, 3])[0].tobytes() == found.tobytes()
    with pytest.raises(pbp.InputError, match="lies inside the solid of the saved state"):
        remapped(saved, problem_on(mesh, 1, solving.EULER))


@pytest.mark.parametrize("axis", range(3))
def test_a_solid_on_shared_faces_changes_no_total(axis):
    source, mesh = (Mesh((0.0,) * 3, (1.0,) * 3, (n,) * 3) for n in (4, 6))
    solid = np.indices(source.cells)[axis] >= 2
    problem = problem_on(mesh, 2, solving.EULER, solid=f"{'xyz'[axis]} > 0.5")
    stored = wild_state(np.random.default_rng(axis), problem, source, 1) * ~solid[..., None, None]
    found, report = remapped(Saved(source, 1, stored, solid), problem)
    assert totals(mesh, found) == pytest.approx(totals(source, stored), rel=1e-13)
    assert not report.warnings
    larger = problem_on(mesh, 2, solving.EULER, solid=f"{'xyz'[axis]} > 0.3")
    assert "in 36 cells" in remapped(Saved(source, 1, stored, solid), larger)[1].warnings[0]


def test_faces_that_differ_by_round_off_are_one():
    for count, factor in itertools.product((3, 7, 49), (3, 10)):
        source, mesh = (Mesh((0.1,), (0.7,), (n,)) for n in (count, count * factor))
        stored = np.zeros((count, 1, 2))
        stored[:, 0, 0] = 1e9 ** (np.arange(count) % 2)
        found, _ = remapped(Saved(source, 1, stored), problem_on(mesh, 1))
        assert np.array_equal(found, stored.repeat(factor, axis=0))
