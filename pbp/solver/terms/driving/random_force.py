"""The pattern of the driving force: its waves, and their amplitudes at any time. NumPy only.

An amplitude is white noise on a fixed grid of times, smoothed by a Gaussian. The noise comes from a
counter-based generator, so the pattern depends on the box, the time and the seed alone.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from pbp.mesh.cells import Mesh
from pbp.method.basis import gauss_rule, legendre_values, modes

_ROUND_OFF = 1e-9  # a wave on an end of the band belongs to it
_KNOTS_PER_CORRELATION = 2  # the variance then ripples by 10⁻⁴
_REACH = 9  # in knots, beyond which the Gaussian is below round-off
_FINE_POINTS = 16  # which project half a wavelength to round-off


def _stretches(mesh: Mesh) -> NDArray:
    """The wavenumber of one period along each axis, in units of that along the longest."""
    lengths = np.subtract(mesh.upper, mesh.lower)
    return np.asarray(lengths.max() / lengths)


def most_periods(mesh: Mesh, wavenumber: float) -> list[int]:
    """That a wave up to this wavenumber has along each axis."""
    return [math.floor(wavenumber * (1 + _ROUND_OFF) / each) for each in _stretches(mesh)]


def waves_in(mesh: Mesh, band: Sequence[float]) -> NDArray:
    """Their periods along the axes, indexed [wave, axis]. Of n and −n, only one is listed."""
    most = np.array(most_periods(mesh, band[1]))
    periods = np.indices(2 * most + 1).reshape(mesh.dim, -1).T - most
    periods = periods[len(periods) // 2 + 1 :]
    sizes = np.linalg.norm(periods * _stretches(mesh), axis=1)
    return periods[(sizes >= band[0] * (1 - _ROUND_OFF)) & (sizes <= band[1] * (1 + _ROUND_OFF))]


def mode_factors(mesh: Mesh, degree: int, periods: NDArray) -> NDArray:
    """A cell's modes of exp(ik·(x − centre)), indexed [wave, mode]."""
    points, weights = gauss_rule(_FINE_POINTS)
    tests = legendre_values(degree, points) * weights[:, None] * (2 * np.arange(degree + 1) + 1)
    along_axes = []
    for counts, cells, orders in zip(
        periods.T, mesh.cells, np.transpose(modes(degree, mesh.dim)), strict=True
    ):
        values = np.exp(1j * np.pi * np.outer(counts / cells, points))
        series = (values[:, :, None] * tests).sum(axis=1)
        along_axes.append(series[:, orders])
    return reduce(np.multiply, along_axes)


class RandomForce:
    """Re Σ amplitude·exp(ik·(x − lower corner)), with a mean square of ½."""

    def __init__(
        self,
        mesh: Mesh,
        band: Sequence[float],
        correlation_time: float,
        solenoidal: float,
        seed: int,
        components: int,
    ) -> None:
        self.periods = waves_in(mesh, band)
        self._knot_spacing = correlation_time / _KNOTS_PER_CORRELATION
        self._shares, self._seed = (solenoidal, 1 - solenoidal), seed
        vectors = np.pad(self.periods * _stretches(mesh), [(0, 0), (0, components - mesh.dim)])
        self._directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        self._first_knot: int | None = None

    def _noise(self, knot: int) -> NDArray:
        """Complex and normal. NumPy keeps a generator's raw bits from release to release."""
        source = np.random.Philox(key=self._seed % 2**64, counter=knot % 2**128 << 128)
        bits = source.random_raw((2, *self._directions.shape)) >> np.uint64(11)
        size, angle = (bits + 1) * 2.0**-53
        return np.asarray(np.sqrt(-np.log(size)) * np.exp(2j * np.pi * angle))

    def _smoothed_noise(self, time: float) -> NDArray:
        """Its correlation over a lag is exp(−(lag/correlation_time)²)."""
        knot, offset = divmod(time / self._knot_spacing, 1.0)
        nearby = range(1 - _REACH, _REACH + 1)
        if int(knot) != self._first_knot:
            self._first_knot = int(knot)
            self._knots = np.array([self._noise(int(knot) + n) for n in nearby])
        weights = np.exp(-0.5 * (np.array(nearby) - offset) ** 2)
        return np.asarray((weights[:, None, None] * self._knots).sum(axis=0))

    def amplitudes(self, time: float) -> NDArray:
        """Indexed [wave, component]. The solenoidal share is exact at all times."""
        noise = self._smoothed_noise(time)
        along = (noise * self._directions).sum(axis=1, keepdims=True) * self._directions
        total = np.zeros_like(noise)
        for share, part in zip(self._shares, (noise - along, along), strict=True):
            if share:
                total += math.sqrt(share / np.square(part.view(float)).sum()) * part
        return total
