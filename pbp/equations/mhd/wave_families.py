"""A small change of a magnetised gas, as fast, slow and Alfvén waves."""

import numpy as np

from pbp.equations.contract import Transform, Value, Variables

Pair = tuple[Value, Value]


def wave_maps(
    density: Value, sound: Value, field: Variables, axis: int
) -> tuple[Transform, Transform]:
    """Between [δp/c, ρ·δv, δB] and the amplitudes of the normal field and of the six waves.

    In variables whose squares sum to a wave's energy the maps are reflections, so they stay
    regular where the speeds coincide.
    """
    first, second = (d for d in range(3) if d != axis)
    weight = np.sqrt(density)
    per_weight, sideways = 1 / weight, _direction(field[first], field[second])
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
        acoustic, slip, bend = change[0], change[1:4], change[4:]
        slide, twist = _mirrored(sideways, slip[first], slip[second])
        gain, turn = _mirrored(sideways, weight * bend[first], weight * bend[second])
        strains = [*_mirrored(squeeze, acoustic, gain), turn]
        speeds = [*_mirrored(motion, slip[axis], slide), twist]
        waves = [a + sign * b for a, b in zip(strains, speeds, strict=True) for sign in (-1, 1)]
        return [bend[axis], *waves]

    def from_waves(amplitudes: Variables) -> Variables:
        along, *waves = amplitudes
        pairs = list(zip(waves[0::2], waves[1::2], strict=True))
        *strains, turn = [0.5 * (forward + backward) for backward, forward in pairs]
        *speeds, twist = [0.5 * (forward - backward) for backward, forward in pairs]
        acoustic, gain = _mirrored(squeeze, *strains)
        slip, bend = [along] * 3, [along] * 3
        slip[axis], slide = _mirrored(motion, *speeds)
        slip[first], slip[second] = _mirrored(sideways, slide, twist)
        bend[first], bend[second] = _mirrored(sideways, gain * per_weight, turn * per_weight)
        return [acoustic, *slip, *bend]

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
