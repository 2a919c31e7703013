"""The scheme in plain NumPy, from the published formulas, on periodic meshes.

It shares only the order of the modes with the solver. Coefficients are indexed
[x, y, z, variable, mode], and a state has its variables on the last axis.
"""

import itertools

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from numpy.polynomial.legendre import leggauss

from pbp.method.basis import modes


def gauss(count, dim):
    """Points [point, axis] in [-1, 1]^dim, and weights that sum to 1."""
    x, w = leggauss(count)
    picks = np.array(list(itertools.product(range(count), repeat=dim)), dtype=int)
    return x[picks], np.prod(w[picks] / 2, axis=1)


def face_points(degree, dim, axis, side):
    return np.insert(gauss(degree + 1, dim - 1)[0], axis, side, axis=1)


def basis(degree, points, derivative_along=None):
    """Indexed [point, mode]."""
    columns = [
        [Legendre.basis(n).deriv(int(d == derivative_along))(points[:, d]) for d, n in enumerate(m)]
        for m in modes(degree, points.shape[1])
    ]
    return np.prod(columns, axis=1).T


def values_at(coefficients, degree, points):
    """Indexed [x, y, z, point, variable]."""
    return basis(degree, points) @ coefficients.swapaxes(-1, -2)


def face_values(coefficients, degree):
    dim = coefficients.ndim - 2
    points = [face_points(degree, dim, axis, side) for axis in range(dim) for side in (-1, 1)]
    return values_at(coefficients, degree, np.concatenate(points))


def _moments(values, weights, table):
    return np.einsum("...pv,p,pm->...vm", values, weights, table)


def project(values, degree, dim):
    """The coefficients of values at the k+1 Gauss points per axis."""
    points, weights = gauss(degree + 1, dim)
    table = basis(degree, points)
    return _moments(values, weights, table) / (weights @ table**2)


class Gas:
    def __init__(self, gamma):
        self.gamma = gamma

    def split(self, u):
        density, velocity = u[..., :1], u[..., 1:-1] / u[..., :1]
        kinetic = 0.5 * density * (velocity**2).sum(axis=-1, keepdims=True)
        return density, velocity, (self.gamma - 1) * (u[..., -1:] - kinetic)

    def positive_part(self, u):
        return np.concatenate(self.split(u)[::2], axis=-1)

    def flux(self, u, axis):
        _, velocity, pressure = self.split(u)
        normal = velocity[..., [axis]]
        flux = u * normal
        flux[..., [1 + axis]] += pressure
        flux[..., -1:] += pressure * normal
        return flux

    def signals(self, u, axis):
        density, velocity, pressure = self.split(u)
        sound = np.sqrt(self.gamma * pressure / density)
        return velocity[..., [axis]] - sound, velocity[..., [axis]] + sound

    def eigenvectors(self, u, axis):
        """The columns of the matrix for one state: sound, entropy and shear waves."""
        density, v, pressure = self.split(u)
        sound = np.sqrt(self.gamma * pressure / density)[0]
        enthalpy, unit = ((u[-1] + pressure) / density)[0], np.eye(len(v))
        columns = [[1, *(v + c * unit[axis]), enthalpy + c * v[axis]] for c in (-sound, sound)]
        columns += [[0, *unit[d], v[d]] for d in range(len(v)) if d != axis]
        return np.array([*columns, [1, *v, v @ v / 2]]).T


class Water:
    def __init__(self, gravity):
        self.gravity = gravity

    def positive_part(self, u):
        return u[..., :1]

    def flux(self, u, axis):
        flux = u * u[..., [1 + axis]] / u[..., :1]
        flux[..., 1 + axis] += self.gravity * u[..., 0] ** 2 / 2
        return flux

    def signals(self, u, axis):
        velocity, celerity = u[..., [1 + axis]] / u[..., :1], np.sqrt(self.gravity * u[..., :1])
        return velocity - celerity, velocity + celerity

    def eigenvectors(self, u, axis):
        return np.eye(len(u))  # the example equation is limited component by component


class Scalar:
    """f(u) = u^power / power along every axis: advection at speed 1, or Burgers' equation."""

    def __init__(self, power):
        self.power = power

    def flux(self, u, axis):
        return u**self.power / self.power

    def signals(self, u, axis):
        return (u ** (self.power - 1),) * 2

    def eigenvectors(self, u, axis):
        return np.eye(1)


def _star_state(law, u, signal, contact, axis):
    """Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics, chapter 10."""
    density, velocity, pressure = law.split(u)
    normal = velocity[..., [axis]]
    star = u / density
    star[..., [1 + axis]] = contact
    star[..., -1:] += (contact - normal) * (contact + pressure / (density * (signal - normal)))
    return density * (signal - normal) / (signal - contact) * star


def share_of_hll(law, left, right):
    """From 0 to 1 as the pressure's spread along a face goes from 10% to 30% of its greatest."""
    pressures = np.array([law.split(side)[2] for side in (left, right)])  # points come second last
    spread = np.ptp(pressures, axis=-2, keepdims=True).max(axis=0)
    return np.clip((spread / pressures.max(axis=-2, keepdims=True).max(axis=0) - 0.1) / 0.2, 0, 1)


def share_of_riemann_solver(left, right, degree):
    """From 0 to 1 as the largest relative mean jump on a face goes from 0.3% to 0.6%."""
    points, weights = gauss(degree + 1, left.shape[-1] - 3)
    corners = (abs(points) == abs(points).max(initial=0)).all(axis=1)
    sizes = (left + right)[..., corners, :].mean(axis=-2) / 2
    sizes[..., 1:-1] = np.sqrt(sizes[..., :1] * sizes[..., -1:])
    jump = (weights @ abs(right - left) / sizes).max(axis=-1)
    return np.clip(jump / 0.003 - 1, 0, 1)[..., None, None]


def midpoint_speed(law, left, right, axis):
    return np.abs(law.signals((left + right) / 2, axis)).max(axis=0)


def narrow_fan(law, left, right, axis, slow, fast):
    """From Davis's speeds to each side's own as the densities' ratio goes from 2 to 4."""
    (rho_l, v_l, p_l), (rho_r, v_r, p_r) = law.split(left), law.split(right)
    share = np.clip(np.maximum(rho_l / rho_r, rho_r / rho_l) / 2 - 1, 0, 1)
    stiffness = law.gamma * np.maximum(p_l, p_r)
    own_slow = np.minimum(v_l, v_r)[..., [axis]] - np.sqrt(stiffness / rho_l)
    own_fast = np.maximum(v_l, v_r)[..., [axis]] + np.sqrt(stiffness / rho_r)
    return slow + share * (own_slow - slow).clip(0), fast - share * (fast - own_fast).clip(0)


def numerical_flux(law, name, left, right, axis, degree=0):
    if name == "hllc-hll" and degree % 2:
        drag = midpoint_speed(law, left, right, axis) * (right - left) / 2
        share = share_of_riemann_solver(left, right, degree)
        smooth = law.flux((left + right) / 2, axis) - drag
        return (1 - share) * smooth + share * numerical_flux(law, name, left, right, axis)
    if name == "hllc-hll":
        hllc, hll = (numerical_flux(law, part, left, right, axis) for part in ("narrow", "hll"))
        share = share_of_hll(law, left, right)
        return (1 - share) * hllc + share * hll
    f_left, f_right = law.flux(left, axis), law.flux(right, axis)
    signals = [*law.signals(left, axis), *law.signals(right, axis)]
    slow, fast = np.min(signals, axis=0), np.max(signals, axis=0)
    if name == "narrow":
        slow, fast = narrow_fan(law, left, right, axis, slow, fast)
    if name.endswith("lax-friedrichs"):
        speed = np.maximum(-slow, fast)
        speed = speed.max() if name.startswith("global") else speed
        return (f_left + f_right - speed * (right - left)) / 2
    if name == "hll":
        with np.errstate(all="ignore"):
            inside = (fast * f_left - slow * f_right + slow * fast * (right - left)) / (fast - slow)
    else:
        (rho_l, v_l, p_l), (rho_r, v_r, p_r) = law.split(left), law.split(right)
        v_l, v_r = v_l[..., [axis]], v_r[..., [axis]]
        m_l, m_r = rho_l * (slow - v_l), rho_r * (fast - v_r)
        contact = (p_r - p_l + m_l * v_l - m_r * v_r) / (m_l - m_r)
        inside = np.where(
            contact >= 0,
            f_left + slow * (_star_state(law, left, slow, contact, axis) - left),
            f_right + fast * (_star_state(law, right, fast, contact, axis) - right),
        )
    return np.where(slow >= 0, f_left, np.where(fast <= 0, f_right, inside))


def traces(coefficients, degree, axis):
    """The states below and above each cell's upper face, indexed [x, y, z, point, variable]."""
    lower, upper = (face_points(degree, coefficients.ndim - 2, axis, side) for side in (-1, 1))
    above = np.roll(values_at(coefficients, degree, lower), -1, axis)
    return values_at(coefficients, degree, upper), above


def face_by_face_speed(law, left, right, axis):
    """The larger of v + βc − S⁻ for the left state and S⁺ − v + βc for the right one."""
    signals = [*law.signals(left, axis), *law.signals(right, axis)]
    slow, fast = np.minimum(np.min(signals, axis=0), 0), np.maximum(np.max(signals, axis=0), 0)
    (rho_l, v_l, p_l), (rho_r, v_r, p_r) = law.split(left), law.split(right)
    return np.maximum(
        v_l[..., [axis]] + np.sqrt((law.gamma - 1) * p_l / (2 * rho_l)) - slow,
        fast - v_r[..., [axis]] + np.sqrt((law.gamma - 1) * p_r / (2 * rho_r)),
    )


def borrowed_mass(coefficients, degree, axis):
    """What the Gauss points lack of half the mean density, or of the denser end of their line."""
    points = gauss(degree + 1, coefficients.ndim - 2)[0]
    on_axis = np.arange(points.shape[1]) == axis
    inside, *ends = (
        values_at(coefficients[..., :1, :], degree, places)
        for places in (points, np.where(on_axis, -1, points), np.where(on_axis, 1, points))
    )
    return (np.minimum(coefficients[..., :1, :1] / 2, np.maximum(*ends)) - inside).clip(0)


def flux_with_borrowed_gas(law, coefficients, degree, axis):
    """It is cold, and moves with the average. In 3D a shear stress takes the lesser of two."""
    dim, velocity = coefficients.ndim - 2, law.split(coefficients[..., None, :, 0])[1]
    kinetic = (velocity**2).sum(axis=-1, keepdims=True) / 2
    cold = np.concatenate([np.ones_like(kinetic), velocity, kinetic], axis=-1)
    inside = values_at(coefficients, degree, gauss(degree + 1, dim)[0])
    masses = [borrowed_mass(coefficients, degree, d) for d in range(dim)]

    def flux_with(mass):
        return law.flux(inside + mass * cold, axis) - mass * cold * velocity[..., [axis]]

    flux = flux_with(masses[axis])
    for d in range(dim if dim == 3 else 0):
        flux[..., 1 + d] = flux_with(np.minimum(masses[axis], masses[d]))[..., 1 + d]
    return flux


def right_hand_side(law, flux, coefficients, degree, spacing, borrows=False):
    """The weak form: d/dt ∫ u φ = ∫ f(u)·∇φ − ∮ f̂·n φ for every basis function φ."""
    dim = len(spacing)
    points, weights = gauss(degree + 1, dim)
    face_weights = gauss(degree + 1, dim - 1)[1]
    inside, total = values_at(coefficients, degree, points), 0
    for axis, dx in enumerate(spacing):
        lower, upper = (face_points(degree, dim, axis, side) for side in (-1, 1))
        leaving = numerical_flux(law, flux, *traces(coefficients, degree, axis), axis, degree)
        within = law.flux(inside, axis)
        if borrows:
            within = flux_with_borrowed_gas(law, coefficients, degree, axis)
        total += 2 / dx * _moments(within, weights, basis(degree, points, axis))
        total -= _moments(leaving, face_weights, basis(degree, upper)) / dx
        total += _moments(np.roll(leaving, 1, axis), face_weights, basis(degree, lower)) / dx
    return total / (weights @ basis(degree, points) ** 2)


def _fit(cells):
    """From averages on these unit cells to the monomial coefficients of their polynomial."""
    powers = np.arange(1, len(cells) + 1)
    upper, lower = ((cells[:, None] + edge) ** powers / powers for edge in (0.5, -0.5))
    return np.linalg.inv(upper - lower)


def weno_values(averages, degree):
    """From [2k+1 cells, line] to [k+1 Gauss points, line], with Jiang and Shu's weights.

    ε is 1e-6 of the largest indicator. Negative weights are split after Shi, Hu and Shu.
    A point at the centre takes the value that keeps the average.
    """
    cells, orders = np.arange(-degree, degree + 1), range(degree + 1)
    fits = np.zeros((degree + 1, degree + 1, len(cells)))
    for first in orders:
        fits[first, :, first : first + degree + 1] = _fit(cells[first : first + degree + 1])
    x, w = leggauss(degree + 1)
    x, w = x / 2, w / 2
    slopes = np.array([[Polynomial.basis(n).deriv(m)(x) for n in orders] for m in orders[1:]])
    polynomials = fits @ averages
    beta = np.einsum("q,cmql->cl", w, np.einsum("mnq,cnl->cmql", slopes, polynomials) ** 2)
    trust = 1 / (1e-6 + beta / beta.max(axis=0)) ** 2
    results = []
    for point in x:
        rows = point ** np.arange(degree + 1) @ fits
        linear = np.linalg.lstsq(rows.T, point ** np.arange(len(cells)) @ _fit(cells))[0]
        plus = linear if (linear > 0).all() else (linear + 3 * abs(linear)) / 2
        parts = [(1, plus)] if plus is linear else [(1, plus), (-1, plus - linear)]
        candidates = rows @ averages
        results.append(
            sum(s * p.sum() * (p @ (trust * candidates)) / (p @ trust) for s, p in parts)
        )
    results = np.array(results)
    if degree % 2 == 0:
        results[degree // 2] += (averages[degree] - w @ results) / w[degree // 2]
    return results


def _around(averages, cell, depth):
    reach = np.arange(-depth, depth + 1)
    return averages[np.ix_(*[(i + reach) % n for i, n in zip(cell, averages.shape, strict=False)])]


def weno_limited(law, coefficients, cell, degree):
    """Qiu and Shu's limiter: one cell's coefficients, rebuilt axis by axis from the averages."""
    average = coefficients[cell][:, 0]
    values = _around(coefficients[..., 0], cell, degree)
    for axis in range(len(cell)):
        vectors = law.eigenvectors(average, axis)
        waves = np.moveaxis(values @ np.linalg.inv(vectors).T, axis, 0)
        at_points = weno_values(waves.reshape(len(waves), -1), degree)
        values = np.moveaxis(at_points.reshape(-1, *waves.shape[1:]), 0, axis) @ vectors.T
    rebuilt = project(values.reshape(-1, len(average)), degree, len(cell))
    rebuilt[:, 0] = average
    return rebuilt


def minmod_limited(law, coefficients, cell, degree):
    """Cockburn and Shu's limiter: minmod slopes in characteristic variables, and no more modes."""
    own, near = coefficients[cell], _around(coefficients[..., 0], cell, 1)
    limited = np.zeros_like(own)
    limited[:, 0] = own[:, 0]
    for axis in range(len(cell)):
        vectors = law.eigenvectors(own[:, 0], axis)
        line = near[tuple(slice(None) if d == axis else 1 for d in range(len(cell)))]
        slopes = np.vstack([own[:, 1 + axis], np.diff(line, axis=0)]) @ np.linalg.inv(vectors).T
        agree = abs(np.sign(slopes).sum(axis=0)) == 3
        limited[:, 1 + axis] = vectors @ (agree * np.sign(slopes[0]) * abs(slopes).min(axis=0))
    return limited
