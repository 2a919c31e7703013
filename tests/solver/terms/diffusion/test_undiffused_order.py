"""Linear waves in which one variable diffuses, and drives another that does not."""

import numpy as np
import pytest
from support import solving
from support.exact import orders
from support.plasma import mhd, plasma

SIZE, WAVENUMBER, DIFFUSIVITY = 1e-7, 2 * np.pi, 0.05


def travelling(x, t, speed):
    """The variable that diffuses, and the other, whose rate is minus the slope of that."""
    damping = DIFFUSIVITY * WAVENUMBER**2 / 2
    rate = complex(-damping, -np.sqrt((speed * WAVENUMBER) ** 2 - damping**2))
    wave = SIZE * np.exp(rate * t + 1j * WAVENUMBER * x)
    return wave.real, (-1j * WAVENUMBER / rate * wave).real


def sound(x, t):
    velocity, squeeze = travelling(x, t, np.sqrt(1.4))
    return solving.gas(1 + squeeze, [velocity], 1 + 1.4 * squeeze)


def alfven_wave(x, t):
    field, velocity = travelling(x, t, 1.0)
    return plasma(1, [0, -velocity, 0], 1, [1, field, 0])


SOUND = solving.EULER, sound, {"viscosity": 0.75 * DIFFUSIVITY}, "density"
ALFVEN = mhd(), alfven_wave, {"resistivity": DIFFUSIVITY}, "velocity_y"


@pytest.mark.parametrize(
    ("equation", "state", "diffusion", "field", "degree", "cells"),
    [(*SOUND, 2, 32), solving.rarely(*SOUND, 4, 8), solving.rarely(*ALFVEN, 2, 32)],
)
def test_an_even_degree_keeps_its_order(equation, state, diffusion, field, degree, cells):
    sections = {"exact": state, "scheme": {"degree": degree}, "diffusion": diffusion}
    cases = [solving.case(equation, [n], state, 0.5, **sections) for n in (cells, 2 * cells)]
    errors = [solving.solved(case).errors()[field]["l1"] for case in cases]
    assert orders(errors)[0] > degree + 0.8
