"""Terms that act at each point inside a cell. They are summed, and projected together."""

from collections.abc import Callable
from typing import Any

from pbp.equations import contract
from pbp.equations.contract import Equation, Value, Variables
from pbp.equations.extensions import Layer, Solenoidal
from pbp.equations.user.checks import try_gravity_source
from pbp.errors import InputError
from pbp.simd.control import Index, repeat
from pbp.simd.lanes import where
from pbp.simd.memory import Memory, scratch
from pbp.solver.component import Increments, Term
from pbp.solver.dg.residual import EulerStep
from pbp.solver.dg.volume import volume_flow
from pbp.solver.limiters.admissible import force_drain_rate
from pbp.solver.problem import Problem, Sections
from pbp.solver.scheme import Scheme
from pbp.solver.storage.batch import Batch

_FALL_MARGIN = 4.0  # each stage of a free fall borrows heat, so one may take only 1/16 of it


#: From a volume point's number, the flow and the state there, and the force so far, to the sum.
PointForce = Callable[[Index | int, Any, Variables, Variables], Variables]


def require_momentum(equation: Equation, action: str) -> None:
    """Refuse an equation whose fluid cannot be `accelerated`."""
    flow = contract.flow_of(equation)
    name, vectors = type(flow).__name__, set(flow.conserved) & set(flow.vectors)
    if len(vectors) != 1 + isinstance(flow, Solenoidal):
        raise InputError(f"{action} one conserved vector, the momentum; {name} has {len(vectors)}")
    if not isinstance(flow, Layer):
        if not contract.defines(flow, "gravity_source"):
            raise InputError(f"needs a method {name}.gravity_source(self, u, acceleration)")
        try_gravity_source(equation)


def momentum_start(flow: Equation) -> int:
    """The variable that is its component along x."""
    return contract.mirror_signs(flow, 0).index(-1.0)


def accelerated(flow: Equation, u: Variables, acceleration: Variables) -> list[Value]:
    """The rate at which it changes the state."""
    if isinstance(flow, Layer):
        return [0.0, *[u[0] * component for component in acceleration]]
    return list(flow.gravity_source(u, acceleration))


class Force(Term):
    """One that can drain a bounded variable is a `BodyForce`."""

    #: Whether it is linear in the state and the same everywhere, so that it can act on the modes.
    is_uniform = False

    def force(self, batch: Batch) -> PointForce:
        raise NotImplementedError


class BodyForce(Force):
    """One that accelerates the fluid, and so may take the heat of a cold gas within a step."""

    drives = True

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        if scheme.flow.positive:
            scheme.peaks.add(drain_rate=1)


def _forces(scheme: Scheme) -> list[Force]:
    return [term for term in scheme.terms if isinstance(term, Force)]


def _force_modes(batch: Batch, values: Memory) -> Memory:
    """The rate of change of the stored series: [variable, mode]."""
    scheme, count = batch.scheme, batch.scheme.flow_variables
    forces = [term.force(batch) for term in _forces(scheme)]

    def total(point: Index | int, flow: Any, u: Variables) -> Variables:
        rate: Variables = [0.0] * count
        for force in forces:
            rate = force(point, flow, u, rate)
        return rate

    rates = scratch(scheme.variables * scheme.modes)
    rates.write(count * scheme.modes, [0.0] * (len(scheme.fractions) * scheme.modes))
    if not scheme.fields and all(term.is_uniform for term in _forces(scheme)):
        for mode in repeat(scheme.modes, scheme.unrolled):
            u = batch.coefficients.read(mode, count, scheme.modes)
            rates.write(mode, total(0, scheme.flow, u), scheme.modes)
        return rates
    at_points = scratch(count * scheme.points)
    for point in repeat(scheme.points, scheme.unrolled):
        flow, u = volume_flow(scheme, values, point), values.read(point * scheme.variables, count)
        at_points.write(point, total(point, flow, u), scheme.points)
    for variable in repeat(count, scheme.unrolled):
        series = batch.project(at_points.read(variable * scheme.points, scheme.points))
        rates.write(variable * scheme.modes, series)
    return rates


class SumOfForces(Term):
    """It applies those of the scheme's terms that are a `Force`."""

    is_passive = True

    @classmethod
    def is_used(cls, case: Sections) -> bool:
        return True

    def add_increments(self, euler: EulerStep, increments: Increments) -> Increments:
        batch, scheme = euler.source, euler.source.scheme
        if not _forces(scheme):
            return increments
        rates = _force_modes(batch, euler.values)
        for variable in range(scheme.flow_variables):
            added = where(batch.filled(), euler.duration * rates[variable * scheme.modes], 0.0)
            batch.enter("sources", variable, added)

        def of(variable: Index | int) -> list[Value]:
            changes = increments(variable)
            pairs = zip(changes, rates.read(variable * scheme.modes, scheme.modes), strict=True)
            return [change + euler.step * rate for change, rate in pairs]

        return of

    def add_drain_rate(self, batch: Batch, values: Memory, rate: Value) -> Value:
        scheme = batch.scheme
        if not scheme.term(BodyForce):
            return rate
        mean = _force_modes(batch, values).read(0, scheme.flow_variables, scheme.modes)
        return rate + force_drain_rate(batch, [_FALL_MARGIN * component for component in mean])
