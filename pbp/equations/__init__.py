"""The contract that an equation fulfils, and the built-in equations.

A new one is a file or a folder here, and a line in `BUILT_IN`. `user` checks those of users.
"""

from pbp.equations.contract import Equation
from pbp.equations.euler import Euler
from pbp.equations.isothermal import Isothermal
from pbp.equations.mhd import Mhd
from pbp.equations.mhd.cold_plasma import IsothermalMhd
from pbp.equations.scalar import Advection, Burgers
from pbp.equations.shallow_water import ShallowWater

BUILT_IN: dict[str, type[Equation]] = {
    "euler": Euler,
    "burgers": Burgers,
    "advection": Advection,
    "shallow-water": ShallowWater,
    "mhd": Mhd,
    "isothermal": Isothermal,
    "isothermal-mhd": IsothermalMhd,
}
