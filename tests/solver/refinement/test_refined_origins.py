"""initial.from, where the saved mesh or the new one is refined."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI
from support import schemes, solving
from support.refined_files import GAMMA, Solution, gauss, random_tree
from support.refining import fixed, refined
from support.runs import first_state, no_picture  # noqa: F401

import pbp
from pbp.driver.saved_start import open_origin
from pbp.mesh.tree import Tree
from pbp.parallel.partition import Partition
from pbp.solver.initial import leaf_remapping
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.storage.layout import Layout

SHAPES = [((11,), "spherical"), ((9, 4), "cartesian"), ((9, 4), "axisymmetric")]
SHAPES += [((9, 2, 3), "cartesian")]


def remapped(path, tree, geometry="cartesian", degree=2, ranks=1, solid=None):
    """Onto the unit cube. No kernel runs."""
    mesh = {"geometry": geometry, "solid": solid}
    keys = {"mesh": mesh, "scheme": {"degree": degree}, "boundary": "outflow"}
    case = solving.case(solving.EULER | {"gamma": GAMMA}, tree.cells, {"from": str(path)}, **keys)
    case, saved = open_origin(refined(case, tree.levels))
    problem, found = Problem(case), {}
    cells = [n << tree.levels for n in tree.cells]
    partition = Partition.grid(cells, [1] * (tree.dim - 1) + [ranks])
    for rank in range(ranks):
        layout = Layout(Scheme(problem), partition, rank, tree)
        state = layout.new_state()
        leaf_remapping.remap_leaves(problem, saved, layout, state, MPI.COMM_SELF)
        keys = layout.cell_keys()
        found.update(zip(keys.tolist(), state[layout.places_of(keys)], strict=True))
    return np.array([found[key] for key in sorted(found)])


def totals(solution, stored):
    offsets, weights = gauss(2, solution.tree.dim)
    areas = solution.points(offsets)[..., -1] ** solution.mesh.power @ weights
    return areas * solution.widths.prod(axis=1) @ stored[..., 0]


def other_trees(cells):
    others = tuple(n + 2 for n in cells)
    return random_tree(others, 2, seed=1), Tree(others, 0, [False] * len(cells))


@pytest.mark.parametrize(("cells", "geometry"), SHAPES)
def test_a_polynomial_carries_over_exactly(tmp_path, cells, geometry):
    def conserved(x):
        bump = 1 + x[..., 0] * x[..., -1]
        return np.stack([bump, *[0.3 * x[..., 0]] * len(cells), 5 + bump], axis=-1)

    path = Solution(random_tree(cells, 2), 2, geometry).project(conserved).write(tmp_path / "a.hdf")
    for new in other_trees(cells):
        exact = Solution(new, 3, geometry).project(conserved).stored()
        assert remapped(path, new, geometry, 3) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(("cells", "geometry"), SHAPES)
def test_wild_data_are_conserved_and_admissible_on_any_ranks(
    tmp_path, monkeypatch, cells, geometry
):
    monkeypatch.setattr(leaf_remapping, "_VALUES_AT_ONCE", 1 << 12)
    saved = Solution(random_tree(cells, 2), 2, geometry).randomize(roughness=3 / len(cells))
    saved.series[..., 0] += saved.series[..., 0] - saved.stored()[..., 0]
    path = saved.write(tmp_path / "a.hdf")
    for new in other_trees(cells):
        stored = remapped(path, new, geometry)
        density, *momentum, energy = stored[..., 0].T
        assert min(density) > 0 and min(2 * energy * density - np.square(momentum).sum(axis=0)) > 0
        expected = totals(saved, saved.stored())
        assert totals(Solution(new, 2, geometry), stored) == pytest.approx(expected, rel=1e-13)
        assert np.array_equal(remapped(path, new, geometry, ranks=3), stored)


def test_the_same_leaves_keep_every_bit(tmp_path):
    saved = Solution(random_tree((9, 4), 3)).randomize()
    assert np.array_equal(remapped(saved.write(tmp_path / "a.hdf"), saved.tree), saved.stored())


def test_a_wave_packet_that_no_coarse_cell_shows_is_kept_beside_a_shock():
    density = "1 + 0.05*sin(1500*x)*exp(-((x - 0.71)/0.012)^2)"
    initial = solving.gas(density, [0], "where(x < 0.2003, 10, 1)")
    saved = first_state(schemes.SHARP_1D.case([2048], initial, boundary="wall"))
    case = schemes.SHARP_1D.case([64], {"from": saved}, boundary="wall")
    state = first_state(refined(case, 5))
    assert state.header.leaf_count < 600
    assert abs(state.average("density", level=5) - saved.average("density")).max() < 1e-3
    back = first_state(schemes.SHARP_1D.case([2048], {"from": state.on_level(1)}, boundary="wall"))
    assert back.average("energy") == pytest.approx(state.average("energy", level=5), rel=1e-13)


def test_an_array_is_constant_in_each_cell_of_the_first_level():
    density = np.ones(40)
    density[[7, 8, 30]] = 2, 3, 0.5
    case = schemes.SHARP_1D.case([40], solving.gas(density, [0], 1))
    state = first_state(refined(case))
    assert state.level[[7, 30]].tolist() == [2, 2]
    assert np.array_equal(state.average("density", level=2), density.repeat(4))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("bed", "before", "after"),
    [
        *[("sin(9*x) + (x > 0.37)", [20], [cells]) for cells in (20, 33, 7)],
        ("8 * ((x - 0.5)^2 + (y - 0.4)^2) + 0.4 * sin(9*x*y)", [12, 11], [7, 8]),
    ],
)
def test_a_lake_stays_at_rest_between_uniform_and_refined_meshes(bed, before, after):
    """The mesh that is not adaptive has shores on its seams."""
    water = {"depth": "max(0, 1.2 - bed)", "velocity": [0] * len(before)}
    lake = solving.case({"system": "shallow-water", "bed": bed}, before, water, boundary="wall")
    kinds = lake, refined(lake), fixed(lake, where="x < 0.2")
    for saved, new in itertools.product(map(first_state, kinds), kinds):
        changes = {"initial": saved, "mesh.cells": after, "time.max_steps": 10}
        state = pbp.run(new.replace(changes), output=False, quiet=True).state
        assert abs(state.average("discharge")).max() < 1e-14


@pytest.mark.parametrize("is_light", [False, True])
def test_the_fluid_beside_a_saved_solid_keeps_its_totals(tmp_path, is_light):
    saved = Solution(random_tree((8, 4), 2)).randomize()
    saved.solid = saved.points(np.zeros((1, 2)))[:, 0, 0] < 0.25
    path, new = saved.write(tmp_path / "a.hdf", is_light), random_tree((12, 5), 2, seed=1)
    found = totals(Solution(new), remapped(path, new, solid="x < 0.25"))
    assert found == pytest.approx(totals(saved, saved.stored()), rel=1e-6 if is_light else 1e-13)
