"""Equations of state in plain Python, with their exact Riemann solutions. States are (ρ, v, p)."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from support.solving import case, coefficients, gas, solved


class Material(NamedTuple):
    eos: str
    pressure: object  # of ρ and e
    constants: dict = {}  # noqa: RUF012
    densest: float = np.inf
    least_energy: float = 0.0

    def case(self, cells, initial, end, **sections):
        equation = {"system": "euler", "eos": self.eos, **sections.pop("equation", {})}
        return case(equation, cells, initial, end, constants=self.constants, **sections)

    def energy(self, density, pressure):
        def miss(log):
            return self.pressure(density, self.least_energy + np.exp(log)) - pressure

        return self.least_energy + np.exp(brentq(miss, -60, 60, xtol=1e-15))

    def sound(self, density, energy):
        """By differences along the isentrope."""
        step = 1e-6 * np.minimum(density, self.densest - density)
        heating = step * self.pressure(density, energy) / density**2
        ends = [self.pressure(density + s * step, energy + s * heating) for s in (-1, 1)]
        return np.sqrt((ends[1] - ends[0]) / (2 * step))

    def stream_from(self, density, pressure):
        """The densities, speeds and pressures along a steady stream from a vessel."""
        wave = _Wave(self, (density, 0.0, pressure))
        density, _, energy, pressure = wave.expanded(np.linspace(0, -1, 100_000))
        enthalpy = energy + pressure / density
        return density, np.sqrt(2 * (enthalpy[0] - enthalpy)), pressure


def _with_radiation(density, energy):
    """ρe = 3ρT/2 + T⁴ and p = ρT + T⁴/3, by Newton's method from above."""
    t = np.minimum(energy / 1.5, (density * energy) ** 0.25)
    for _ in range(8):
        t = t - (1.5 * density * t + t**4 - density * energy) / (1.5 * density + 4 * t**3)
    return density * t + t**4 / 3


_JWL_TERMS = (3.712, 4.15), (0.03231, 0.95)


def _jwl(density, energy):
    """TNT, in g/cm³ and Mbar."""
    terms = [(a, r * 1.63 / density) for a, r in _JWL_TERMS]
    return sum(a * (1 - 0.3 / x) * np.exp(-x) for a, x in terms) + 0.3 * density * energy


IDEAL = Material("0.4 * density * internal_energy", lambda d, e: 0.4 * d * e)
WATER = Material("3.4 * density * internal_energy - 4.4 * 6e8", lambda d, e: 3.4 * d * e - 26.4e8)
COVOLUME = Material(
    "0.3 * density * internal_energy / (1 - 0.001 * density)",
    lambda d, e: 0.3 * d * e / (1 - 0.001 * d),
    densest=1000.0,
)
RADIATING = Material(
    "density * T + T^4 / 3",
    _with_radiation,
    {
        "k": "internal_energy^3 / (1.5^4 * density)",
        "s": "sqrt(4 / sqrt(3 * k) * sinh(asinh(sqrt(27 / k) / 16) / 3))",
        "T": "4 * internal_energy / 1.5 / (1 / s + k * s^2) / (s + sqrt(2 / (k * s) - s^2))",
    },
)
JWL = Material(
    "3.712 * (1 - 0.3 / a) * exp(-a) + 0.03231 * (1 - 0.3 / b) * exp(-b) "
    "+ 0.3 * density * internal_energy",
    _jwl,
    {"a": "4.15 * 1.63 / density", "b": "0.95 * 1.63 / density"},
)
VAN_DER_WAALS = Material(
    "0.4 * density * (internal_energy + 3 * density) / (1 - density / 3) - 3 * density^2",
    lambda d, e: 0.4 * d * (e + 3 * d) / (1 - d / 3) - 3 * d * d,
    densest=3.0,
)


class Vacuum(Exception):
    pass


class _Wave:
    """To the left, into a state. The equation of state must be convex."""

    def __init__(self, material, state):
        self._material, (self.density, self.velocity, self.pressure) = material, state
        self.energy = material.energy(self.density, self.pressure)

        def rates(log, values):
            density = self.density * np.exp(log)
            pressure = material.pressure(density, values[0])
            return [pressure / density, -material.sound(density, values[0])]

        sound = material.sound(self.density, self.energy)

        def is_spent(log, values):
            return material.sound(self.density * np.exp(log), values[0]) - 0.02 * sound

        is_spent.terminal = True
        start, sizes = [self.energy, self.velocity], 1e-11 * np.array([sound**2, sound])
        with np.errstate(invalid="ignore"):
            found = solve_ivp(
                rates, (0, -12), start, "DOP853", None, True, is_spent, rtol=1e-9, atol=sizes
            )
        self._fan, self._thinnest = found.sol, found.t[-1]
        self.least_pressure = self.expanded(self._thinnest)[3]

    def expanded(self, log):
        density, (energy, velocity) = self.density * np.exp(log), self._fan(log)
        return density, velocity, energy, self._material.pressure(density, energy)

    def behind(self, pressure):
        """The density, the velocity and the energy."""
        if pressure <= self.pressure:
            if pressure >= self.expanded(0.0)[3]:
                return self.expanded(0.0)[:3]
            log = brentq(lambda x: self.expanded(x)[3] - pressure, self._thinnest, 0, xtol=1e-14)
            return self.expanded(log)[:3]

        def energy(density):
            return self.energy + (pressure + self.pressure) / 2 * (1 / self.density - 1 / density)

        def miss(density):
            return self._material.pressure(density, energy(density)) - pressure

        high = self.density
        while miss(high) < 0:
            high = min(1.2 * high, (high + self._material.densest) / 2)
        density = brentq(miss, self.density, high, xtol=1e-300) if high > self.density else high
        loss = np.sqrt((pressure - self.pressure) * (1 / self.density - 1 / density))
        return density, self.velocity - loss, energy(density)

    def profile(self, pressure):
        """Speeds, and at each the density, the velocity and the energy."""
        density, velocity, energy = behind = self.behind(pressure)
        if density > self.density:
            speed = (density * velocity - self.density * self.velocity) / (density - self.density)
            return [speed, speed], np.transpose(
                [(self.density, self.velocity, self.energy), behind]
            )
        density, velocity, energy, _ = self.expanded(
            np.linspace(0, np.log(density / self.density), 400)
        )
        return velocity - self._material.sound(density, energy), [density, velocity, energy]


class Tube:
    """On [0, 1], until the waves are a tenth from the ends. Vacuum if one opens."""

    def __init__(self, material, left, right):
        self.material, self.states = material, (left, right)
        waves = _Wave(material, left), _Wave(material, (right[0], -right[1], right[2]))

        def gap(pressure):
            return sum(wave.behind(pressure)[1] for wave in waves)

        low, high = max(wave.least_pressure for wave in waves), max(left[2], right[2])
        if gap(low) <= 0:
            raise Vacuum
        while gap(high) > 0:
            high += 2 * (high - low)
        self.pressure = brentq(gap, low, high, xtol=1e-300)
        self._profiles = [wave.profile(self.pressure) for wave in waves]
        self.contact = waves[0].behind(self.pressure)[1]
        leftward, rightward = (max(-speeds[0], 0) for speeds, _ in self._profiles)
        self.end = float(0.8 / (leftward + rightward))
        self.diaphragm = round(0.1 + leftward * self.end, 2)

    def averages(self, cells):
        """Of the density, the momentum and the energy."""
        speed = ((np.arange(16 * cells) + 0.5) / (16 * cells) - self.diaphragm) / self.end
        left, right = (
            np.array([np.interp(sign * speed, speeds, row) for row in rows]) * [[1], [sign], [1]]
            for sign, (speeds, rows) in zip((1, -1), self._profiles, strict=True)
        )
        density, velocity, energy = np.where(speed < self.contact, left, right)
        conserved = density, density * velocity, density * (energy + velocity**2 / 2)
        return np.reshape(conserved, (3, cells, 16)).mean(axis=-1)

    def case(self, cells=200, **sections):
        density, velocity, pressure = (
            f"where(x < {self.diaphragm}, {float(a)!r}, {float(b)!r})"
            for a, b in zip(*self.states, strict=True)
        )
        initial = gas(density, [velocity], pressure)
        return self.material.case([cells], initial, self.end, boundary="outflow", **sections)

    def error(self, solver=None):
        """The largest relative mean error of the density, the velocity and the pressure."""
        found = coefficients(solver or solved(self.case()))[..., 0].T

        def primitive(u):
            velocity = u[1] / u[0]
            return np.array(
                [u[0], velocity, self.material.pressure(u[0], u[2] / u[0] - velocity**2 / 2)]
            )

        exact = primitive(self.averages(found.shape[1]))
        sound = min(
            self.material.sound(s[0], self.material.energy(s[0], s[2])) for s in self.states
        )
        scales = exact[0].max(), np.ptp(exact[1]) + sound, abs(exact[2]).max()
        return float((abs(primitive(found) - exact).mean(axis=1) / scales).max())


def _water(random):
    return 1000 * 10 ** random.uniform(-0.3, 0.1), 10 ** random.uniform(5, 10)


def _warm_jwl(random):
    """Above the isentrope that has no temperature."""
    density = 2 * 10 ** random.uniform(-2, 0)
    cold = sum(a / (1.63 * r) * np.exp(-r * 1.63 / density) for a, r in _JWL_TERMS)
    return density, _jwl(density, cold + 10 ** random.uniform(-3, 0))


_DRAWS = {
    IDEAL.eos: lambda random: 10 ** random.uniform(-3, 3, 2),
    WATER.eos: _water,
    COVOLUME.eos: lambda random: (900 * 10 ** random.uniform(-3, 0), 10 ** random.uniform(4, 9)),
    RADIATING.eos: lambda random: 10 ** random.uniform(-3, 3, 2),
    JWL.eos: _warm_jwl,
    VAN_DER_WAALS.eos: lambda random: (
        d := random.uniform(0.05, 2),
        d / (1 - d / 3) * 10 ** random.uniform(1, 3),
    ),
}


def random_tubes(material, seed, count):
    """Their streams meet or part at up to Mach 10."""
    random, tubes = np.random.default_rng(seed), []
    while len(tubes) < count:
        sides = [_DRAWS[material.eos](random) for _ in range(2)]
        sound = min(material.sound(d, material.energy(d, p)) for d, p in sides)
        approach, drift = sound * random.uniform(-1, 1, 2) * random.choice([0, 1, 3, 10], 2)
        states = [(d, drift + s * approach, p) for (d, p), s in zip(sides, (1, -1), strict=True)]
        try:
            tubes.append(Tube(material, *states))
        except Vacuum:
            continue
    return tubes
