"""Splitting and joining polynomials, against NumPy's Legendre series and Gauss rules."""

import itertools

import numpy as np
import pytest
from numpy.polynomial import legendre

from pbp.method.basis import modes
from pbp.method.halving import join, split

pytestmark = pytest.mark.parametrize("degree, dim", list(itertools.product(range(6), (1, 2, 3))))


def basis(degree, points):
    """[mode, point], for points that are indexed [axis, point]."""
    tables = [legendre.legvander(x, degree).T for x in points]
    return np.prod(
        [list(map(np.ndarray.__getitem__, tables, m)) for m in modes(degree, len(tables))], 1
    )


def gauss(degree, dim):
    """The weights, the basis at the points, and a cell's basis at those of each of its parts."""
    points, weights = (
        np.array(list(itertools.product(each, repeat=dim))).T
        for each in legendre.leggauss(degree + 1)
    )
    halves = [part >> np.arange(dim)[:, None] & 1 for part in range(2**dim)]
    in_parts = [basis(degree, points / 2 + half - 0.5) for half in halves]
    return weights.prod(axis=0), basis(degree, points), np.array(in_parts)


def random_series(degree, dim, *shape):
    return np.random.default_rng(degree).normal(size=(*shape, len(modes(degree, dim))))


def test_the_parts_have_the_values_of_the_whole(degree, dim):
    whole, (_, own, in_parts) = random_series(degree, dim), gauss(degree, dim)
    np.testing.assert_allclose(split(whole, degree, dim) @ own, whole @ in_parts, atol=1e-13)


def test_joining_is_the_l2_projection(degree, dim):
    parts, (weights, own, in_parts) = random_series(degree, dim, 2**dim), gauss(degree, dim)
    moments = np.einsum("pq,pmq,q->m", parts @ own, in_parts, weights) / 2**dim
    np.testing.assert_allclose(join(parts, degree, dim), moments / (own**2 @ weights), atol=1e-13)


def test_a_constant_and_a_mirror_image_keep_every_bit(degree, dim):
    constant = [0.1] + [0.0] * (len(modes(degree, dim)) - 1)
    assert split(constant, degree, dim) == [constant] * 2**dim
    assert join([constant] * 2**dim, degree, dim) == constant
    parts = random_series(degree, dim, 2**dim)
    for axis in range(dim):
        signs = np.array([(-1.0) ** mode[axis] for mode in modes(degree, dim)])
        opposite = np.arange(2**dim) ^ 1 << axis
        halves = np.array(split(parts[0], degree, dim))
        assert np.array_equal(split(signs * parts[0], degree, dim), signs * halves[opposite])
        whole = join(parts, degree, dim)
        assert np.array_equal(join(signs * parts[opposite], degree, dim), signs * whole)
