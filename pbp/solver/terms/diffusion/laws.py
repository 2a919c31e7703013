"""What diffuses: for each mechanism, the potentials whose gradients drive it, and its flux."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from pbp.equations import BUILT_IN, contract
from pbp.equations.contract import Equation, Value, Variables, per_amount
from pbp.equations.extensions import Layer
from pbp.equations.ideal_gas import Gas
from pbp.equations.isothermal.fixed_sound import FixedSound
from pbp.equations.mhd.magnetised import Magnetised
from pbp.equations.temperature import warming_of
from pbp.method.interior_penalty import Series
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch

Gradient = list[list[Any]]  # [potential][axis]
_DRY = 2.0**-500  # a depth that stands for none


class Site(NamedTuple):
    """The cells or the faces of a batch."""

    batch: Batch
    dim: int  # of the series
    average: Variables  # an admissible state nearby


class Law:
    """Its flux is −coefficient·`drive`, which is linear in the potentials' gradient."""

    #: Of its coefficient in [diffusion].
    key: ClassVar[str]
    #: What it needs of an equation, for the message that refuses another.
    needs: ClassVar[str]
    #: Whether the potentials are amounts per mass, which thin gas makes large.
    is_per_mass: ClassVar[bool] = True
    #: Whether the coefficient is the key's value times the density.
    is_kinematic: ClassVar[bool] = False
    #: Whether each potential times its flux is a flux of energy, if the equation has one.
    does_work: ClassVar[bool] = False
    #: The (a, b) in the drive ∇w + a·∇wᵀ + b·(∇·w)·I of a vector.
    coupling: ClassVar[tuple[float, float]] = (0.0, 0.0)

    def __init__(self, scheme: Scheme, varies: bool) -> None:
        #: Whether the coefficient is a formula.
        self.varies = varies
        #: The conserved variable that each potential's flux changes.
        self.rows = self.changed_rows(scheme)
        is_gas = isinstance(scheme.flow, Gas)
        #: The row that takes the work, if any.
        self.energy = scheme.names.index("energy") if self.does_work and is_gas else None
        #: In round geometry, the number of directions in which a radial flow spreads.
        self.spreading = 0
        #: The share of the greatest rate of decay that it may take up.
        self.rate_share = 1.0

    @property
    def outline(self) -> str:
        return f"{type(self).__name__} {vars(self)}"

    @property
    def mixes_axes(self) -> bool:
        """Whether its flux along one axis may read the derivatives along another."""
        return any(self.coupling) or type(self).drive_series is not Law.drive_series

    @property
    def scales_gradient(self) -> bool:
        """Whether its coefficient may go into the gradient, which saves products."""
        return not self.varies and type(self).drive_series is Law.drive_series

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        raise NotImplementedError

    def changed_rows(self, scheme: Scheme) -> list[int]:
        raise NotImplementedError

    def set_parameters(self, parameters: Parameters) -> None:
        """Any that it has added."""

    def arguments(self, batch: Batch, u: Variables, average: Variables) -> dict[str, Value]:
        """Those of its coefficient that it works out itself, from a state that may be unfit."""
        return {}

    def potentials(self, scheme: Scheme, u: Variables) -> list[Value]:
        return [u[row] * (1 / u[0]) if self.is_per_mass else u[row] for row in self.rows]

    def capacity(self, scheme: Scheme, average: Variables) -> Value:
        """The coefficient over the diffusivity."""
        if not self.is_per_mass:
            return 1.0
        return (
            average[0] if scheme.names[0] in scheme.flow.positive else np.maximum(average[0], _DRY)
        )

    def drive(self, gradient: Gradient, spread: Value, axis: int) -> list[Value]:
        """For one mode. `spread` is the radial potential over the radius."""
        (transposed, dilation), dim = self.coupling, len(gradient[0])
        drives = [slopes[axis] for slopes in gradient]
        if transposed:
            drives[:dim] = [drives[d] + transposed * gradient[axis][d] for d in range(dim)]
            drives[axis] = (1 + transposed) * gradient[axis][axis]
        if dilation:
            drives[axis] = drives[axis] + dilation * self._divergence(gradient, spread)
        return drives

    def hoop_drive(self, gradient: Gradient, spread: Value) -> Value:
        """That along the directions in which a radial flow spreads."""
        transposed, dilation = self.coupling
        return (1 + transposed) * spread + dilation * self._divergence(gradient, spread)

    def _divergence(self, gradient: Gradient, spread: Value) -> Value:
        return sum(gradient[d][d] for d in range(len(gradient[0]))) + self.spreading * spread

    def drive_series(
        self, site: Site, values: list[Series], gradient: Gradient, spread: Series, axis: int
    ) -> list[Series]:
        """By potential, in a cell or on a face. The gradient's entries are series too."""
        by_mode = [
            self.drive([[series[n] for series in slopes] for slopes in gradient], spread[n], axis)
            for n in range(len(gradient[0][0]))
        ]
        return list(zip(*by_mode, strict=True))


def _rows_of(scheme: Scheme, name: str) -> list[int]:
    return list(map(scheme.names.index, contract.components(scheme.flow, [name])))


class Viscosity(Law):
    key, needs, does_work, coupling = "viscosity", "a gas or shallow water", True, (1.0, -2 / 3)

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        """A user's system may have an energy under any name, which would miss the work."""
        flow = contract.flow_of(equation)
        is_barotropic = tuple(flow.conserved) == ("density", "momentum")
        is_barotropic &= "density" in flow.positive and "momentum" in flow.vectors
        return isinstance(flow, Gas | FixedSound) or is_barotropic

    def changed_rows(self, scheme: Scheme) -> list[int]:
        return _rows_of(scheme, scheme.flow.conserved[1])


class EddyViscosity(Viscosity):
    """∇·(hν∇v) in shallow water."""

    is_kinematic, coupling = True, (0.0, 0.0)

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        return isinstance(contract.flow_of(equation), Layer)

    def potentials(self, scheme: Scheme, u: Variables) -> list[Value]:
        return [per_amount(u[row], u[0]) for row in self.rows]


class Conduction(Law):
    key, needs = "conductivity", "a gas with an energy"

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        return isinstance(contract.flow_of(equation), Gas)

    def changed_rows(self, scheme: Scheme) -> list[int]:
        return _rows_of(scheme, "energy")

    def potentials(self, scheme: Scheme, u: Variables) -> list[Value]:
        assert isinstance(scheme.flow, Gas)
        return [scheme.flow.temperature(u[: scheme.flow_variables])]

    def capacity(self, scheme: Scheme, average: Variables) -> Value:
        assert isinstance(scheme.flow, Gas)
        flow, u = scheme.flow, average[: scheme.flow_variables]
        if type(flow) in BUILT_IN.values():
            return 1 / flow.warming(u)
        warming = warming_of(flow, u)
        return np.where((warming > 0) & (flow.temperature(u) >= 0), 1 / warming, np.nan)


class Resistivity(Law):
    key, needs, coupling = "resistivity", "a magnetic field", (-1.0, 0.0)
    is_per_mass, does_work = False, True

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        return isinstance(contract.flow_of(equation), Magnetised)

    def changed_rows(self, scheme: Scheme) -> list[int]:
        return _rows_of(scheme, "magnetic_field")


class Mixing(Law):
    key, needs, is_kinematic = "scalars", "passive scalars in equation.scalars", True

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        return bool(contract.scalar_names(equation))

    def changed_rows(self, scheme: Scheme) -> list[int]:
        return list(scheme.fractions[len(scheme.quantities) :])

    def potentials(self, scheme: Scheme, u: Variables) -> list[Value]:
        return [per_amount(u[row], u[0]) for row in self.rows]


class ScalarDiffusion(Law):
    key, needs, is_per_mass = "diffusivity", "a scalar law", False

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        return len(contract.conserved_components(equation)) == 1

    def changed_rows(self, scheme: Scheme) -> list[int]:
        return [0]


LAWS = Viscosity, EddyViscosity, Conduction, Resistivity, Mixing, ScalarDiffusion
