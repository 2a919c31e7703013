"""A user's equation whose file says when it is run, and a case for it."""

RAN = "the module body was executed"
SOURCE = f"""\
import sys
from pbp import Equation

sys.stderr.write("{RAN}\\n")

class Belt(Equation):
    conserved = ("load",)
    primitive = ("height",)
    speed: float = 1.0

    def to_primitive(self, u):
        return [u[0] / 2]

    def to_conserved(self, primitive):
        return [2 * primitive[0]]

    def flux(self, u, axis):
        return [self.speed * u[0]]

    def wave_speed(self, u, axis):
        return self.speed
"""
CASE = """\
constants = { crest = "speed * t" }
equation = { system = "belt.py:Belt" }
mesh = { lower = [0], upper = [1], cells = [8] }
time = { end = 1, max_steps = 2 }
initial = { height = 3 }
exact = { height = "3 + crest + 8 * dx * x" }
boundary = { default = "periodic" }
output = { snapshots = 1 }
"""


def write_belt(folder):
    (folder / "belt.py").write_text(SOURCE)
    (folder / "belt.toml").write_text(CASE)
    return folder / "belt.toml"


def edit(file):
    """Changes the file's hash, and none of the kernels."""
    file.write_text(file.read_text() + "# edited\n")
