"""The equations of ideal magnetohydrodynamics."""

import numpy as np

from pbp.equations.contract import Frame, HllcSteps, Transform, Value, Variables
from pbp.equations.mhd.five_waves import FiveWaveFlux
from pbp.equations.mhd.frame import PlasmaFrame
from pbp.equations.mhd.plasma import Plasma
from pbp.method.tensor import dot

Pair = tuple[Value, Value]


class Mhd(Plasma):
    """ρ_t + ∇·m = 0,  m_t + ∇·(m ⊗ v − B ⊗ B + P) = 0,
    E_t + ∇·((E + P) v − (v·B) B) = 0,  B_t + ∇·(v ⊗ B − B ⊗ v) = 0.

    Here m = ρv, P = p + B²/2 and p = (γ − 1)(E − m·v/2 − B²/2). The reference has the source of
    Godunov and Powell, −(0, B, v·B, v) ∇·B.
    """

    gamma: float = 5 / 3

    def admissible_frame(self, u: Variables) -> Frame:
        return PlasmaFrame(u, self._frame_sound)

    def hllc_steps(self, axis: int) -> HllcSteps:
        return FiveWaveFlux(self, axis)

    def characteristics(self, u: Variables, axis: int) -> tuple[Transform, Transform]:
        """Amplitudes of the eight waves.

        In variables whose squares sum to a wave's energy the maps are reflections, so they stay
        regular where the speeds coincide.
        """
        primitive, gamma = self.to_primitive(u), self.gamma
        density, velocity = primitive[0], primitive[1:4]
        pressure, field = primitive[4], primitive[5:]
        first, second = (d for d in range(3) if d != axis)
        weight, sound = np.sqrt(density), np.sqrt(gamma * pressure / density)
        per_weight, per_sound, kinetic = 1 / weight, 1 / sound, 0.5 * dot(velocity, velocity)
        sideways = _direction(field[first], field[second])
        normal = field[axis] * per_weight
        tangential = _mirrored(sideways, field[first], field[second])[0] * per_weight
        # The fast wave's shares of the gas's and the field's compression, and then of the motion.
        excess, coupling = sound**2 - normal**2 - tangential**2, 2 * sound * tangential
        larger = np.sqrt(excess**2 + coupling**2) + abs(excess)
        squeeze = _direction(
            np.where(excess >= 0, larger, coupling), np.where(excess >= 0, coupling, larger)
        )
        motion = _direction(sound * squeeze[0] + tangential * squeeze[1], -normal * squeeze[1])

        def to_waves(change: Variables) -> Variables:
            mass, momentum, energy, bend = change[0], change[1:4], change[4], change[5:]
            heat = energy - dot(velocity, momentum) + kinetic * mass - dot(field, bend)
            acoustic = (gamma - 1) * heat * per_sound
            slip = [m - v * mass for m, v in zip(momentum, velocity, strict=True)]
            slide, twist = _mirrored(sideways, slip[first], slip[second])
            gain, turn = _mirrored(sideways, weight * bend[first], weight * bend[second])
            strains = [*_mirrored(squeeze, acoustic, gain), turn]
            speeds = [*_mirrored(motion, slip[axis], slide), twist]
            waves = [a + sign * b for a, b in zip(strains, speeds, strict=True) for sign in (-1, 1)]
            return [mass - acoustic * per_sound, bend[axis], *waves]

        def from_waves(amplitudes: Variables) -> Variables:
            entropy, along, *waves = amplitudes
            pairs = list(zip(waves[0::2], waves[1::2], strict=True))
            *strains, turn = [0.5 * (forward + backward) for backward, forward in pairs]
            *speeds, twist = [0.5 * (forward - backward) for backward, forward in pairs]
            acoustic, gain = _mirrored(squeeze, *strains)
            slip, bend = [along] * 3, [along] * 3
            slip[axis], slide = _mirrored(motion, *speeds)
            slip[first], slip[second] = _mirrored(sideways, slide, twist)
            bend[first], bend[second] = _mirrored(sideways, gain * per_weight, turn * per_weight)
            mass = entropy + acoustic * per_sound
            heat = acoustic * sound * (1 / (gamma - 1))
            momentum = [s + v * mass for s, v in zip(slip, velocity, strict=True)]
            energy = heat + kinetic * mass + dot(velocity, slip) + dot(field, bend)
            return [mass, *momentum, energy, *bend]

        return to_waves, from_waves


def _direction(x: Value, y: Value) -> Pair:
    """Of unit length. Where waves share a speed, any will do."""
    length = np.sqrt(x * x + y * y)
    has_one = length > 0
    per_length = 1 / np.where(has_one, length, 1.0)
    return np.where(has_one, x * per_length, 1.0), y * per_length


def _mirrored(direction: Pair, x: Value, y: Value) -> Pair:
    """The parts along the direction and across it. The map is its own inverse."""
    return direction[0] * x + direction[1] * y, direction[1] * x - direction[0] * y
