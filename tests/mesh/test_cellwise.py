"""The numbers behind random(seed)."""

import numpy as np
import pytest
from scipy import stats

from pbp.intervals import Interval
from pbp.mesh.cells import Mesh, cell_noise

MESH = Mesh((-1.0, 0.3), (2.0, 0.7), (256, 256))


def noise(seed, mesh=MESH):
    return cell_noise(mesh, np.meshgrid(*mesh.centers(), indexing="ij"), seed)


@pytest.mark.parametrize("seed", [0, 1, 2, -7, 0.5, 1e18])
def test_it_is_uniform_and_uncorrelated(seed):
    values = noise(seed)
    assert 0 <= values.min() < values.max() < 1
    assert len(np.unique(values)) == values.size
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-3
    others = [np.roll(values, 1, 0), np.roll(values, 1, 1), values.T, noise(seed - 1e3)]
    for other in others:
        assert abs(np.corrcoef(values.ravel(), other.ravel())[0, 1]) < 5 / 256
    # The power of white noise is exponential, so no mode of 65,536 has 20 times the mean.
    power = abs(np.fft.fft2(values - values.mean())) ** 2
    assert power.max() < 20 * power.mean()


def test_neighbouring_seeds_are_unrelated():
    correlations = np.corrcoef([noise(seed).ravel() for seed in range(8)]) - np.eye(8)
    assert abs(correlations).max() < 5 / 256


@pytest.mark.parametrize("cells", [(7,), (4, 5), (3, 4, 5)])
def test_a_cell_has_one_value(cells):
    mesh = Mesh((0.1,) * len(cells), (0.8,) * len(cells), cells)
    indices = np.indices(cells)
    low, high = ([mesh.coordinate(a, i, s) for a, i in enumerate(indices)] for s in (-0.99, 0.99))
    expected = noise(3, mesh)
    assert np.array_equal(cell_noise(mesh, low, 3), expected)
    within = cell_noise(mesh, list(map(Interval, low, high)), 3)
    assert np.array_equal(within.low, expected) and np.array_equal(within.high, expected)
    across = cell_noise(mesh, list(map(Interval, mesh.lower, mesh.upper)), 3)
    assert (across.low, across.high) == (0, 1)
