"""Reading refined snapshots that were made without the solver."""

import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.refined_files import GAMMA, Solution, gauss, leaves_of, level_map, random_tree

import pbp
from pbp.equations import BUILT_IN
from pbp.mesh.leaf_order import LeafOrder
from pbp.mesh.tree import Tree

SHAPES = [
    ((21,), 3, "cartesian"),
    ((19,), 2, "spherical"),
    ((11, 5), 2, "cartesian"),
    ((9, 4), 2, "axisymmetric"),
    ((9, 3, 2), 2, "cartesian"),
]


@pytest.fixture
def saved(tmp_path):
    return lambda solution, **how: pbp.load(solution.write(tmp_path / "checkpoint.hdf", **how))


def rough(cells, levels, geometry="cartesian", **how):
    """With a solid in a third of the finest leaves, and in a few others."""
    solution = Solution(random_tree(cells, levels, 3, spots=1), 2, geometry).randomize(**how)
    chances = np.where(solution.levels == levels, 0.3, 0.1)
    solution.solid = np.random.default_rng(1).random(len(chances)) < chances
    return solution


def conserved(state, region=None, level=0):
    density, energy = (state.average(name, region, level) for name in ("density", "energy"))
    momentum = state.average("momentum", region, level)
    return np.concatenate([density[..., None], momentum, energy[..., None]], axis=-1)


def pressure_of(u):
    return (GAMMA - 1) * (u[..., -1] - (u[..., 1:-1] ** 2).sum(axis=-1) / (2 * u[..., 0]))


@pytest.mark.parametrize("cells", [(1,), (37,), (8, 1), (13, 6), (17, 3, 4)])
@pytest.mark.parametrize("seed", range(4))
def test_a_leafs_row_is_its_place_in_the_order_of_the_keys(cells, seed):
    tree = random_tree(cells, 1 + seed, seed, periodic=seed % 2, spots=1 + seed)
    levels, places = leaves_of(tree)
    order = LeafOrder(tree)
    assert_array_equal(order.rows(tree.key(levels, list(places.T))), range(order.count))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_level_has_the_fields_of_the_average_state_of_its_fluid(saved, shape):
    solution = rough(*shape)
    state, dim = saved(solution), len(shape[0])
    for level in range(state.levels + 1):
        exact = solution.averages(level)
        assert_allclose(conserved(state, None, level), exact, rtol=1e-13)
        assert_allclose(state.average("pressure", level=level), pressure_of(exact), rtol=1e-13)
        speed = np.linalg.norm(exact[..., 1:-1], axis=-1) / exact[..., 0]
        assert_allclose(state.average("speed", level=level), speed, rtol=1e-13)
        shown = state.on_level(level)
        assert_array_equal(shown.solid, np.isnan(exact[..., 0]))
        assert_allclose(shown.read_stored()[..., 0], np.nan_to_num(exact), rtol=1e-13)
        for region in [(slice(3, None, 2), slice(1, 2))[:dim], (slice(2, 2),), (slice(-1, None),)]:
            assert_array_equal(shown.read(region), shown.coefficients[region])
            assert_array_equal(shown.average("velocity", region), shown.average("velocity")[region])
    blocks = [n for count in shape[0] for n in (count, 1 << state.levels)]
    finest = level_map(solution.tree).reshape(blocks).max(axis=tuple(range(1, 2 * dim, 2)))
    assert_array_equal(state.level, finest)
    points = np.random.default_rng(2).random((300, dim))
    assert_allclose(state.evaluate("pressure", points), pressure_of(solution.at(points)), 1e-13)
    assert state.evaluate("velocity", points[:0]).shape == (0, dim)


def swirl(x):
    """Of degree 2, with the density 1."""
    first, last = x[..., 0], x[..., -1]
    velocity = [first * last - last**2, first**2 + last, first * last][: x.shape[-1]]
    return np.stack([1 + 0 * first, *velocity, 20 + first * last], axis=-1)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_one_polynomial_is_itself_on_every_level_with_its_derivatives(saved, shape):
    cells, levels, geometry = shape
    solution = Solution(random_tree(cells, levels, 3, spots=1), 2, geometry).project(swirl)
    solution.case += '[output.fields]\nslope = "ddx(velocity_x) + x / dx"\n'
    state = saved(solution, derived={"slope": 0 * solution.levels})

    def slope(x):
        return (x[..., -1] if len(cells) > 1 else 0) + x[..., 0] * (cells[0] << levels)

    for level in range(levels + 1):
        uniform = Solution(Tree([n << level for n in cells], 0, ()), 2, geometry)
        expected = uniform.project(swirl).series.reshape(*uniform.mesh.cells[::-1], -1)
        found = state.on_level(level).coefficients.reshape(*uniform.mesh.cells, -1)
        assert_allclose(found, np.moveaxis(expected.T, 0, -1), atol=1e-12)
        offsets, weights = gauss(3, len(cells))
        weights = weights * uniform.points(offsets)[..., -1] ** uniform.mesh.power
        means = (weights * slope(uniform.points(offsets))).sum(axis=1) / weights.sum(axis=1)
        assert_allclose(state.average("slope", level=level).T.ravel(), means, atol=1e-10)
    points = np.random.default_rng(2).random((300, len(cells)))
    assert_allclose(state.evaluate("slope", points), slope(points), atol=1e-10)


@pytest.mark.parametrize("cells", [(11, 5), (9, 3, 2)])
def test_the_jumps_at_seams_count_so_that_a_periodic_flow_has_no_net_divergence(saved, cells):
    solution = Solution(random_tree(cells, 2, 1, periodic=True, spots=1)).randomize()
    solution.series[:, 0] = np.eye(solution.series.shape[-1])[0]
    state = saved(solution)
    in_leaves = np.concatenate([each.average("divergence") for each in state.leaves()])
    assert abs(in_leaves).mean() > 1
    assert in_leaves @ solution.widths.prod(axis=1) == pytest.approx(0, abs=1e-13)
    for level in range(3):
        assert state.average("divergence", level=level).mean() == pytest.approx(0, abs=1e-13)


def test_the_parts_of_a_leaf_are_admissible_and_add_up_to_it(saved):
    solution = Solution(random_tree((11, 5), 3, 3, spots=1)).randomize(roughness=3)
    state, exact = saved(solution), solution.averages(3)
    assert exact[..., 0].min() < 0
    assert state.average("density", level=3).min() > 0
    assert state.average("pressure", level=3).min() > 0
    finest = conserved(state, None, 3)
    assert_allclose(finest.reshape(11, 8, 5, 8, 4).mean(axis=(1, 3)), solution.averages(0), 1e-12)
    assert_array_equal(conserved(state, np.s_[3:50, 7:8], 3), finest[3:50, 7:8])


def test_the_parts_of_a_leaf_stay_within_a_scalar_laws_data(saved):
    tree, case = random_tree((19,), 2, spots=1), '[equation]\nsystem = "burgers"\n'
    solution = Solution(tree, equation=BUILT_IN["burgers"](1), case=case)
    solution.project(lambda x: 1.0 * (x * 19 % 1 > 0.7))
    state = saved(solution, carry={"solver": {"data_range": [0.0, 1.0]}})
    assert solution.averages(2).min() < 0 <= state.average("u", level=2).min()
    assert state.average("u", level=2).mean() == pytest.approx(solution.averages(0).mean())


@pytest.mark.parametrize("shape", SHAPES[1:4], ids=str)
def test_a_light_snapshot_repeats_its_coarse_leaves_and_averages_its_fine_ones(saved, shape):
    solution = rough(*shape, roughness=0)
    state = saved(solution, is_light=True, derived={"copy": solution.series[:, 0, 0]})
    for level in range(state.levels + 1):
        exact = solution.averages(level)
        assert_allclose(conserved(state, None, level), exact, rtol=3e-7)
        assert_allclose(state.average("pressure", level=level), pressure_of(exact), rtol=3e-7)
        assert_allclose(state.average("copy", level=level), exact[..., 0], rtol=3e-7)
    for refused in (state.read, lambda: state.average("schlieren")):
        with pytest.raises(pbp.InputError, match="holds only cell averages"):
            refused()


def test_the_leaves_are_those_that_a_region_overlaps(saved):
    solution = rough((9, 3, 2), 2)
    state = saved(solution)
    assert_array_equal(
        np.concatenate([each.stored() for each in state.leaves()]), solution.stored()
    )
    cut = state.leaves(np.s_[5:30, :, 3:4], level=2)
    centres = np.moveaxis(np.mgrid[5:30, :12, 3:4] + 0.5, 0, -1) / [36, 12, 8]
    numbers = np.unique(solution.leaf_at(centres))
    assert_array_equal(np.concatenate([each.cells for each in cut]), solution.cells[numbers])
    offsets = np.array([[0.5, -0.25, 0.0], [0.1, 0.2, -0.9]])
    found = np.concatenate([each.at_points("pressure", offsets) for each in cut])
    assert_allclose(found, pressure_of(solution.at(solution.points(offsets)[numbers])), 1e-13)


def test_a_region_of_a_deep_tree_reads_little(saved):
    solution = Solution(random_tree((16, 4), 1, spots=1)).project(swirl)
    level, cells = solution.tree.place(solution.tree.splits)
    deep = Tree((16, 4), 16, (False, False))
    solution.tree = deep.with_splits(deep.key(level, cells))
    state = saved(solution)
    found = state.average("energy", np.s_[2**19 : 2**19 + 2, 2**17 : 2**17 + 1], level=16)
    assert_allclose(found, [[20.25]] * 2, rtol=1e-6)
    assert pickle.loads(pickle.dumps(state)).evaluate("energy", [0.5, 0.5]) == pytest.approx(20.25)


def test_a_distribution_counts_each_leaf_by_its_volume(saved):
    solution = rough((9, 4), 2, "axisymmetric")
    fluid, edges = ~solution.solid, np.linspace(0.9, 2.1, 7)
    volumes = solution.widths.prod(axis=1) * solution.points(np.zeros((1, 2)))[:, 0, 1]
    densities = solution.stored()[fluid, 0, 0]
    expected, _ = np.histogram(densities, edges, weights=volumes[fluid], density=True)
    assert_allclose(saved(solution).distribution("density", edges)[1], expected)


def test_without_its_equation_a_state_still_has_totals_and_stored_fields(saved):
    solution = rough((11, 5), 2)
    solution.case = '[equation]\nsystem = "gone.py:Gas"\n'
    state = saved(solution)
    assert_allclose(conserved(state), solution.averages(0), rtol=1e-13)
    with pytest.warns(UserWarning, match="pressure is a mean of the stored values.*gone.py"):
        found = state.average("pressure")
    assert_allclose(found, pressure_of(solution.averages(0)), rtol=0.02)


def test_a_wrong_level_or_a_changed_value_is_refused(saved):
    state = saved(rough((11, 5), 2))
    for level in (-1, 3, 1.0, True):
        with pytest.raises(pbp.InputError, match="level: expected a whole number from 0 to 2"):
            state.average("density", level=level)
    for name in ("pbp/coefficients", "pbp/splits"):
        with h5py.File(state.path, "r+") as file:
            file[name][0, 1] += 1
        with pytest.raises(pbp.InputError, match=f"{name} fails its checksum"):
            pbp.load(state.path).average("pressure")
