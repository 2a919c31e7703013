"""The damping in a gas, where the sound waves that cross a face set the rate."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pbp.equations.contract import Value, Variables, choose
from pbp.equations.ideal_gas import Stream
from pbp.method.tensor import rounded
from pbp.simd.control import when
from pbp.simd.lanes import Lanes, Mask, as_mask, where
from pbp.solver.component import Peaks
from pbp.solver.dg.traces import Face, Traces, mean_state, on_own_faces
from pbp.solver.limiters.admissible import gas_of
from pbp.solver.limiters.damping.decay import JUMP_TOLERANCE, Damping, raise_range
from pbp.solver.limiters.damping.vacuum import cool_fronts, vacuum_depth
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch, bounded_values

# In a gas these jumps only stop the ringing, and tell where the waves may set a higher rate.
FULL_JUMP_IN_GAS = 0.01
_WAVE_RATES = 1.0, 8.0, 64.0  # of the linear, the quadratic and the higher modes
_SLOW_SHOCK_RATE = 12.0  # what a slow shock adds to the first
_STIFFENING_RATE, _CLOSING_MACH = 25.0, 0.1  # what a real gas adds, from this slope of the velocity

# Gas at rest beside a vacuum soon runs at several times the sound speed that sets this step.
_FIRST_STEP_INTO_VACUUM = 0.25


class FaceSide(NamedTuple):
    """One side of a face in a gas. Both values are zero where the face is smooth."""

    wave: Value  # the face's `wave_jump`, times this side's squared sound speed
    mach: Value  # squared, with the sign of the velocity along the axis


def may_trouble(scheme: Scheme, traces: Traces, jumps: Variables) -> Mask:
    """No trace exceeds the size by which its cell measures a jump, so half of one leaves room."""
    below, above = (
        scheme.flow.magnitudes(t.read(0, scheme.flow_variables, scheme.face_points)) for t in traces
    )
    tests = [
        jumps[v] > 0.5 * JUMP_TOLERANCE * np.minimum(below[v], above[v]) for v in scheme.indicators
    ]
    return as_mask(reduce(np.logical_or, tests))


def _slow_shock(batch: Batch, gamma: Value, axis: int, below: FaceSide, above: FaceSide) -> Value:
    """From 0 to 1: gas that comes in faster than sound goes on denser, and slower than sound."""
    rises = batch.coefficients[1 + axis] > 0
    entering, leaving = choose(rises, [below.mach, above.mach], [-above.mach, -below.mach])
    is_slow = np.clip(entering - 1, 0.0, 1.0) * np.clip(1 - leaving, 0.0, 1.0)
    # Bending steadies a shock as far as the gas ahead has motion in place of heat.
    return is_slow / (1 + 0.5 * (gamma - 1) * abs(entering))


def _stiffening_shock(batch: Batch, average: Variables, axis: int, squared_sound: Value) -> Value:
    """The rate for a shock whose cells have less pressure than their mixture of its two sides."""
    mass, momentum = (batch.series(variable)[1 + axis] for variable in (0, 1 + axis))
    closing = (average[1 + axis] / average[0] * mass - momentum) / average[0]
    is_shock = np.clip(closing / (_CLOSING_MACH * np.sqrt(squared_sound)), 0.0, 1.0)
    return _STIFFENING_RATE * gas_of(batch.scheme).stiffening(average) * is_shock


_SIDE = len(FaceSide._fields)


class GasDamping(Damping):
    full_jump = FULL_JUMP_IN_GAS

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        scheme.face.add(waves=2 * _SIDE, streams=2 * len(Stream._fields))
        scheme.parameters.add(vacuum_depth=1)
        scheme.peaks.add(negated_least_averages=2, greatest_averages=2)

    def on_averages(self, batch: Batch) -> None:
        raise_range(batch, bounded_values(batch.scheme, batch.average())[:2])

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        least = [-peak for peak in peaks("negated_least_averages")]
        depth = vacuum_depth(gas_of(scheme), least, peaks("greatest_averages"))
        parameters["vacuum_depth"] = depth

    def first_step_share(self, parameters: Parameters) -> float:
        return _FIRST_STEP_INTO_VACUUM if parameters["vacuum_depth"][0] > 0 else 1.0

    def _note_shares(self, face: Face, jumps: Variables) -> None:
        super()._note_shares(face, jumps)
        scheme, gas, axis = face.scheme, gas_of(face.scheme), face.axis
        has_jump = may_trouble(scheme, face.traces, jumps)
        has_vacuum = face.batch.parameter("vacuum_depth") > 0
        face.slot("waves").write(0, [0.0] * 2 * _SIDE)
        with when((has_jump | has_vacuum).any()):
            left, right = sides = [mean_state(scheme, trace) for trace in face.traces]
            wave = where(has_jump, gas.wave_jump(left, right, axis), 0.0)
            for side, u in enumerate(sides):
                drift, squared_sound = gas.wave_speed_terms(u, axis)
                mach = where(has_jump, gas.stream(u, axis).velocity * drift / squared_sound, 0.0)
                face.slot("waves").write(side * _SIDE, FaceSide(wave * squared_sound, mach))
            with when(has_vacuum.any(), likely=False):
                face.slot("streams").write(0, [x for u in sides for x in gas.stream(u, axis)])

    def wave_rates(
        self, batch: Batch, average: Variables, axis: int, strengths: list[Value]
    ) -> list[Value]:
        """Each face's `wave_jump` counts times the face's temperature over the cell's.

        A hotter face has too little mass for its pressure, and rattles. A colder one is the foot
        of a shock, which flattening would send ahead.
        """
        lower, upper = on_own_faces(batch, axis, "waves", 0, 2 * _SIDE)
        below, own_lower = FaceSide(*lower[:_SIDE]), FaceSide(*lower[_SIDE:])
        own_upper, above = FaceSide(*upper[:_SIDE]), FaceSide(*upper[_SIDE:])
        waves = rounded(strengths[0] * own_lower.wave) + rounded(strengths[1] * own_upper.wave)
        squared_sound = gas_of(batch.scheme).wave_speed_terms(average, axis)[1]
        speed = waves / (FULL_JUMP_IN_GAS * squared_sound)
        # A shock that creeps through the cells sheds ripples, unless its slopes are flattened.
        gamma = gas_of(batch.scheme).ideal_like(average).gamma
        slowness = _slow_shock(batch, gamma, axis, below, above) * np.minimum(*strengths)
        of_slopes = _WAVE_RATES[0] + _SLOW_SHOCK_RATE / FULL_JUMP_IN_GAS * slowness
        of_slopes += _stiffening_shock(batch, average, axis, squared_sound)
        return [rounded(rate * speed) for rate in (of_slopes, *_WAVE_RATES[1:])]

    def finish_stage(self, batch: Batch, span: Lanes) -> None:
        cool_fronts(batch)
        super().finish_stage(batch, span)
