"""Diffusing flows with exact solutions, and the spectrum of the kernels' diffusion."""

from unittest import mock

import numpy as np

from pbp.method.super_steps import super_stages
from pbp.solver.terms.diffusion import long_steps
from pbp.solver.terms.diffusion.pacing import Pacing
from support import solving
from support.plasma import mhd, plasma

GAMMA = 1.4


@mock.patch("pbp.solver.terms.diffusion._NOISE", 0.0)  # or a nudge would count as a plane flow
def spectrum(case):
    """Of the operator about the case's initial state, over the rate that steps allow for,
    and the skew that they allow for.
    """
    with solving.every_cell_computed():
        solver = solving.started(case)
    subdomain = solver.subdomain
    pacing = next(each for each in solver.callbacks if isinstance(each, Pacing))
    rate, state = pacing._stiffness.fix_rate(), subdomain.state
    start, rows = state.copy(), pacing._term.rows
    is_free = np.zeros(state.shape, dtype=bool)
    is_free[:, rows] = subdomain.fluid_lanes()[:, None, None]
    euler_step = np.array([[0, 1e-3 / rate, 1, 0]])

    def change(values):
        state[...] = start
        state[is_free] += values
        solver.stages.measure(0.0)
        before = state[is_free]
        with mock.patch.object(long_steps, "super_stages", return_value=euler_step):
            pacing._halves.take(0, 0.0, 0.0, rate, is_after=False)
        return 1e3 * (state[is_free] - before)

    nudges = 1e-6 * np.eye(np.count_nonzero(is_free))
    matrix = [(change(nudge) - change(-nudge)) / 2e-6 for nudge in nudges]
    return np.linalg.eigvals(matrix), pacing._halves.skew


def at_rest(cells, degree, diffusion, density=1, **sections):
    state = solving.gas(density, [0] * len(cells), density)
    return solving.case(
        solving.EULER, cells, state, scheme={"degree": degree}, diffusion=diffusion, **sections
    )


def assert_stable(found, tightness):
    rates, skew = found
    growth, fastest = float(rates.real.max()), float(abs(rates).max())
    assert growth < 1e-6
    assert tightness < fastest < 1
    rates = rates - max(growth, 0.0)  # the differences' round-off
    stages = super_stages(1e5, 1.0, skew)
    memory, value = 0 * rates, 1 + 0 * rates
    for keep, length, _, _ in stages:
        memory = keep * memory + rates * value
        value = value + length * memory
    assert abs(1 + stages[0, 2] * (value - 1)).max() < 1 + 1e-3


def bessel(order, x):
    angles = (np.arange(32) + 0.5) * np.pi / 32
    return np.cos(order * angles - np.multiply.outer(x, np.sin(angles))).mean(axis=-1)


def spherical_wave(r):
    """The potential, its gradient and its wavenumber. Nothing moves at r = 1."""
    k = 4.493409457909064
    return np.sin(k * r) / (k * r), [(k * r * np.cos(k * r) - np.sin(k * r)) / (k * r * r)], k


def ring_wave(z, r):
    k, along = 3.8317059702075125, np.cos(np.pi * z)
    gradient = [-np.pi * np.sin(np.pi * z) * bessel(0, k * r), -k * along * bessel(1, k * r)]
    return along * bessel(0, k * r), gradient, np.hypot(k, np.pi)


def box_wave(x, y, z):
    c, s = ([f(np.pi * each) for each in (x, y, z)] for f in (np.cos, np.sin))
    gradient = [-np.pi * s[d] * c[d - 1] * c[d - 2] for d in range(3)]
    return c[0] * c[1] * c[2], gradient, np.pi * np.sqrt(3)


def damped_sound(wave, geometry, dim, degree, cells):
    """A standing wave so weak that it is linear. It loses about half of its size."""
    viscosity, size = 0.05, 1e-7

    def state(*coords_and_time):
        *coords, t = coords_and_time
        potential, gradient, k = wave(*coords)
        damping = 2 / 3 * viscosity * k * k
        rate = complex(-damping, np.sqrt(GAMMA * k * k - damping**2))
        factor = size * np.exp(rate * t)
        squeeze = (k * k * factor / rate).real * potential
        return solving.gas(1 + squeeze, [factor.real * g for g in gradient], 1 + GAMMA * squeeze)

    exact = [
        lambda x, t: state(x, t),
        lambda x, y, t: state(x, y, t),
        lambda x, y, z, t: state(x, y, z, t),
    ][dim - 1]
    sections = {"mesh": {"geometry": geometry}, "scheme": {"degree": degree}, "exact": exact}
    sections["diffusion"] = {"viscosity": viscosity}
    return solving.case(solving.EULER, [cells] * dim, exact, 0.7, boundary="wall", **sections)


def heat_front(cells, **diffusion):
    """Zel'dovich and Kompaneets's, with Spitzer's law, in gas whose sound is far slower."""
    heat_capacity, conductivity = 2.5e-12, 2.5e-12 * 3.5
    shape = "max(0.02 - 5/63 * x^2 / t^(4/9), 0)^0.4 / t^(2/9)"
    state = solving.gas(1, [0], f"{heat_capacity} * 0.4 * ({shape} + 1e-9)")
    return solving.case(
        {"system": "euler", "gas_constant": 0.4 * heat_capacity},
        [cells],
        state,
        2.0,
        boundary="wall",
        exact=state,
        time={"start": 0.1},
        diffusion={"conductivity": f"{conductivity} * temperature^2.5", **diffusion},
    )


def alfven_wave(cells, degree, dim, equation=None, diffusivity=0.005):
    """Circularly polarised, so it is exact at any amplitude, and heats all places alike."""
    along, wavenumber = np.array([1, 2 * (dim > 1)]), 2 * np.pi * (5**0.5 if dim > 1 else 1)
    cos, sin = along / np.hypot(*along)
    phase = f"(2*pi*(x{' + 2*y' * (dim > 1)}) - {wavenumber} * t)"
    size = f"0.1 * exp(-{diffusivity * wavenumber**2} * t)"
    bend = [f"{-sin} * {size} * sin{phase}", f"{cos} * {size} * sin{phase}", f"{size} * cos{phase}"]
    field = [f"{mean} + {each}" for mean, each in zip((cos, sin, 0), bend, strict=True)]
    state = plasma(1, [f"-({each})" for each in bend], f"0.1 + (0.01 - ({size})^2) * 2/3", field)
    if equation:
        del state["pressure"]
    keys = {"exact": state, "scheme": {"degree": degree}, "box": (0, [1, 0.5][:dim])}
    keys["diffusion"] = {"viscosity": diffusivity, "resistivity": diffusivity}
    return solving.case(equation or mhd(), [2 * cells, cells][:dim], state, 0.25, **keys)
