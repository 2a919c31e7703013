"""Tubes of viscous, conducting gas between walls at 0 and 1, and finite volumes that solve them.

The reference shares nothing with pbp: MUSCL–Hancock with HLLC fluxes, then backward Euler steps
of viscosity and of conduction. States are (ρ, v, p), and the temperature is p/ρ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from support import solving

LAWS = {"constant": "1", "sutherland": "1.4 * {0}**1.5 / ({0} + 0.4)", "spitzer": "{0}**2.5"}
_FACTORS = {
    "constant": np.ones_like,
    "sutherland": lambda warmth: 1.4 * warmth**1.5 / (warmth + 0.4),
    "spitzer": lambda warmth: warmth**2.5,
}


class Tube(NamedTuple):
    """The states meet at 1/2. The Reynolds number is the denser one's, at `speed` and `heat`."""

    left: tuple
    right: tuple
    gamma: float
    reynolds: float
    prandtl: float | None = None
    law: str = "constant"
    is_spherical: bool = False

    @property
    def speed(self):
        return max(abs(v) + (self.gamma * p / rho) ** 0.5 for rho, v, p in (self.left, self.right))

    @property
    def heat(self):
        """The temperature that either state would have if it were stopped."""
        return max(p / rho + (self.gamma - 1) * v * v / 2 for rho, v, p in (self.left, self.right))

    @property
    def viscosity(self):
        return max(self.left[0], self.right[0]) * self.speed / self.reynolds

    @property
    def end(self):
        return 0.2 / self.speed

    def case(self, cells, steps="auto", **sections):
        def jump(n):
            return f"where(x < 0.5, {self.left[n]!r}, {self.right[n]!r})"

        if self.viscosity:
            factor = LAWS[self.law].format(f"(temperature / {self.heat!r})")
            sections["diffusion"] = {"viscosity": f"{self.viscosity!r} * {factor}", "steps": steps}
            sections["diffusion"] |= {"prandtl": self.prandtl} if self.prandtl else {}
        return solving.case(
            {"system": "euler", "gamma": self.gamma},
            [cells],
            solving.gas(jump(0), [jump(1)], jump(2)),
            self.end,
            boundary={"x_upper": "wall"} if self.is_spherical else "wall",
            mesh={"geometry": "spherical"} if self.is_spherical else {},
            **sections,
        )

    def inviscid(self):
        return self._replace(reynolds=np.inf)


def random_tube(seed):
    """Up to Mach 3000, with jumps of 10⁸ in density and in temperature."""
    random = np.random.default_rng(seed)
    gamma = float(random.choice([1.01, 1.1, 1.4, 1.4, 5 / 3, 5 / 3, 3]))
    densities, heats = (10 ** random.uniform(-d / 2, d / 2, 2) for d in random.choice([1, 4, 8], 2))
    mach = 10 ** random.uniform(-1, 3.5) * (random.random() < 0.6)
    velocities = random.uniform(-mach, mach, 2) * np.sqrt(gamma * heats)
    left, right = map(tuple, np.transpose([densities, velocities, densities * heats]).tolist())
    prandtl = [None, 0.01, 0.1, 0.72, 0.72, 10][random.integers(6)]
    reynolds, law = 10 ** random.uniform(1, 8 if seed % 2 else 4.5), random.choice(list(LAWS))
    return Tube(left, right, gamma, reynolds, prandtl, str(law), bool(random.random() < 0.25))


def _conserved(w, gamma):
    return np.array([w[0], w[0] * w[1], w[2] / (gamma - 1) + w[0] * w[1] ** 2 / 2])


def primitive(u, gamma):
    return np.array([u[0], u[1] / u[0], (gamma - 1) * (u[2] - u[1] ** 2 / (2 * u[0]))])


def _hllc(left, right, gamma):
    sounds = [np.sqrt(gamma * w[2] / w[0]) for w in (left, right)]
    slow = np.minimum(left[1] - sounds[0], right[1] - sounds[1])
    fast = np.maximum(left[1] + sounds[0], right[1] + sounds[1])
    below, above = left[0] * (slow - left[1]), right[0] * (fast - right[1])
    contact = (right[2] - left[2] + below * left[1] - above * right[1]) / (below - above)
    w = np.where(contact > 0, left, right)
    wave = np.where(contact > 0, np.minimum(slow, 0), np.maximum(fast, 0))
    u, mass = _conserved(w, gamma), w[0] * (wave - w[1])
    pressure = w[2] + mass * (contact - w[1])
    flux = w[1] * u + [0 * wave, w[2], w[2] * w[1]]
    star = contact * (wave * u - flux) + [0 * wave, wave * pressure, wave * pressure * contact]
    return np.where(wave == 0, flux, star / np.where(wave == 0, 1, wave - contact))


def _mirrored(w):
    return w * np.array([[1], [-1], [1]])


def _implicit(capacities, conductances, amounts):
    """The q with capacity·q − Δ(conductance·Δq) = amount, if q is 0 beyond the ends."""
    diagonal = capacities + conductances[:-1] + conductances[1:]
    return solve_banded((1, 1), [-conductances[:-1], diagonal, -conductances[1:]], amounts)


class _Volumes:
    def __init__(self, tube, cells):
        self.tube, self.width, self.power = tube, 1 / cells, 2 * tube.is_spherical
        self.edges = np.linspace(0, 1, cells + 1)
        self.centres, self.areas = self.edges[1:] - self.width / 2, self.edges**self.power
        self.volumes = np.diff(self.edges * self.areas) / (self.power + 1)

    def carry(self, u, step):
        """Cells that would lose their bounds, and their neighbours, fall back on first order."""
        gamma = self.tube.gamma
        w, spread = primitive(u, gamma), np.diff(self.areas) / self.volumes
        jumps = np.diff(np.hstack([_mirrored(w[:, :1]), w, _mirrored(w[:, -1:])]))
        a, b = jumps[:, :-1], jumps[:, 1:]
        slopes = (a * abs(b) + b * abs(a)) / (abs(a) + abs(b) + 1e-300)
        swelling = slopes[1] + self.width * spread * w[1]
        rates = w[1] * slopes + [w[0] * swelling, slopes[2] / w[0], gamma * w[2] * swelling]
        middle = w - step / (2 * self.width) * rates
        is_rough = ((middle - abs(slopes) / 2)[::2] <= 0).any(axis=0)
        for _ in range(20):
            lower, upper = (np.where(is_rough, w, middle + s * slopes) for s in (-0.5, 0.5))
            left = np.hstack([_mirrored(lower[:, :1]), upper])
            right = np.hstack([lower, _mirrored(upper[:, -1:])])
            new = u - step * np.diff(self.areas * _hllc(left, right, gamma)) / self.volumes
            new[1] += step * spread * (lower[2] + upper[2]) / 2
            is_bad = (primitive(new, gamma)[::2] <= 0).any(axis=0)
            if not is_bad.any():
                return new
            is_rough |= np.convolve(is_bad, [1, 1, 1], "same") > 0
        raise ArithmeticError("the reference has lost its bounds")

    def _viscosities(self, temperature):
        """On the faces."""
        own = self.tube.viscosity * _FACTORS[self.tube.law](temperature / self.tube.heat)
        return np.concatenate([own[:1], (own[1:] + own[:-1]) / 2, own[-1:]])

    def rub(self, u, step):
        """In a sphere the stress is (4/3)·μ·r·∂(v/r), so q is v/r. Lost motion becomes heat."""
        density, _, pressure = primitive(u, self.tube.gamma)
        arms, face_arms = (r ** (self.power // 2) for r in (self.centres, self.edges))
        links = 4 / 3 * self._viscosities(pressure / density) * self.areas * face_arms**2
        links *= step / self.width
        links[[0, -1]] *= 2
        q = _implicit(density * self.volumes * arms**2, links, u[1] * self.volumes * arms)
        heat = links * np.diff(q, prepend=0, append=0) ** 2 / 2
        heat[[0, -1]] *= 2
        velocity = q * arms
        gain = (heat[1:] + heat[:-1]) / self.volumes + (
            density * velocity - u[1]
        ) ** 2 / density / 2
        return _conserved(
            [density, velocity, pressure + (self.tube.gamma - 1) * gain], self.tube.gamma
        )

    def conduct(self, u, step):
        gamma = self.tube.gamma
        density, velocity, pressure = primitive(u, gamma)
        temperature = pressure / density
        for _ in range(1 if self.tube.law == "constant" else 200):
            links = gamma / self.tube.prandtl * self._viscosities(temperature) * self.areas
            links[[0, -1]] = 0
            last = temperature
            temperature = _implicit(
                density * self.volumes, step / self.width * links, pressure * self.volumes
            )
            if abs(temperature - last).max() < 1e-3 * temperature.max():
                break
        return _conserved([density, velocity, density * temperature], gamma)


def reference(tube, cells, refinement=12):
    """The averages of the conserved variables at the end, from so many volumes to a cell."""
    grid, time, step = _Volumes(tube, cells * refinement), 0.0, 1e-7 * tube.end
    u = _conserved(np.where(grid.centres < 0.5, *np.array(tube[:2])[..., None]), tube.gamma)
    while time < tube.end:
        density, velocity, pressure = primitive(u, tube.gamma)
        fastest = max(abs(velocity) + np.sqrt(tube.gamma * pressure / density))
        step = min(1.1 * step, (0.3 if tube.is_spherical else 0.6) * grid.width / fastest)
        length = min(step, tube.end - time)
        u, time = grid.carry(u, length), time + step
        u = grid.rub(u, length) if tube.viscosity else u
        u = grid.conduct(u, length) if tube.viscosity and tube.prandtl else u
    amounts, volumes = (
        a.reshape(-1, cells, refinement).sum(axis=2) for a in (u * grid.volumes, grid.volumes)
    )
    return amounts / volumes


def distance(tube, found, expected):
    """The L1 norm of the difference, for the worst variable, over that of its natural size."""
    volumes = np.diff(np.linspace(0, 1, found.shape[1] + 1) ** (1 + 2 * tube.is_spherical))
    mass, _, energy = expected @ volumes
    return max(abs(found - expected) @ volumes / [mass, np.sqrt(2 * mass * energy), energy])
