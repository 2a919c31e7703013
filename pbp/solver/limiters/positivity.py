"""Keeping the positive variables of a system above their floors, and its nodes' speeds in check."""

from functools import reduce

import numpy as np

from pbp.equations.contract import Equation, Variables, bounded_names, carried_by, defines
from pbp.equations.user.own_diffusion import has_own_diffusion
from pbp.simd.lanes import Mask
from pbp.solver.component import Ghost, Peaks
from pbp.solver.limiters.admissible import floor_share_at, is_above, off_zero
from pbp.solver.limiters.scaling import Constraint, NodeSurvey, Scaling, scaling_factor
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.slots import Parameters
from pbp.solver.storage.batch import Batch, bounded_values, raise_peak

# A node's speed over that of the mesh's fastest average. In a smooth gas it stays below √3.
SPEED_LEEWAY = 1.75


class Positivity(Scaling):
    def near_bounds(self, batch: Batch) -> Mask:
        scheme = batch.scheme
        if not defines(scheme.flow, "admissible_frame"):
            return batch.filled()
        average, *changes = zip(*map(batch.series, range(scheme.flow_variables)), strict=True)
        return batch.filled() & ~scheme.flow.admissible_frame(average).stays_admissible(changes)

    def volume_state(self, scheme: Scheme, u: Variables, average: Variables) -> Variables:
        return off_zero(scheme, u, average)

    def constraint_count(self, scheme: Scheme) -> int:
        return len(scheme.bounded_names)

    def constraints(self, batch: Batch, average: Variables, survey: NodeSurvey) -> list[Constraint]:
        scheme, constraints = batch.scheme, []
        for n, mean in enumerate(bounded_values(scheme, average)):
            name, lowest = scheme.bounded_names[n], survey.minima[n]
            floor = floor_share_at(scheme, name, average) * mean
            is_broken = ~is_above(scheme, name, lowest, floor)
            # Aiming at twice the floor leaves room for round-off: a second pass changes nothing.
            constraints.append(Constraint(mean, lowest, is_broken, 2 * floor))
        return constraints

    def is_sound(self, batch: Batch, survey: NodeSurvey) -> Mask:
        is_sound = super().is_sound(batch, survey)
        for n, name in enumerate(batch.scheme.bounded_names):
            is_sound &= is_above(batch.scheme, name, survey.minima[n])
        return is_sound


class SeparateScaling(Positivity):
    """For species that diffuse: one that is absent must not flatten the others' gradients."""

    @staticmethod
    def suits(equation: Equation) -> bool:
        is_box = set(bounded_names(equation)) <= set(equation.conserved)
        is_plain = not (equation.vectors or carried_by(equation))
        return has_own_diffusion(equation) and is_box and is_plain

    def scale(self, batch: Batch, constraints: list[Constraint], gives_up: Mask) -> None:
        scheme = batch.scheme
        for name, constraint in zip(scheme.bounded_names, constraints, strict=True):
            row, theta = scheme.names.index(name), scaling_factor([constraint], gives_up)
            shape = [theta * mode for mode in batch.series(row)[1:]]
            batch.coefficients.write(row * scheme.modes + 1, shape)


class KnowsFastestAverage(Positivity):
    """For those that hold back nodes which are much faster than any cell's average."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        scheme.parameters.add(fastest_average=1)
        scheme.peaks.add(fastest_average=1)

    def on_averages(self, batch: Batch) -> None:
        flow, own = batch.flow(), batch.flow_average()
        speeds = [flow.wave_speed(own, axis) for axis in range(batch.scheme.dim)]
        batch.raise_peak("fastest_average", 0, reduce(np.maximum, speeds))

    def on_ghost(self, ghost: Ghost) -> None:
        lanes = ghost.is_given & ghost.lanes
        raise_peak(ghost.cells.scheme, ghost.work, "fastest_average", 0, ghost.speed, lanes)

    def start_step(self, scheme: Scheme, parameters: Parameters, peaks: Peaks) -> None:
        parameters["fastest_average"] = peaks("fastest_average")[0]

    def hold_state(self, parameters: Parameters) -> None:
        parameters["fastest_average"] = np.inf


class SpeedScaling(KnowsFastestAverage):
    """Speeds need not be convex. But these constraints serve the step's length, not the proof."""

    def constraint_count(self, scheme: Scheme) -> int:
        return super().constraint_count(scheme) + scheme.dim

    def constraints(self, batch: Batch, average: Variables, survey: NodeSurvey) -> list[Constraint]:
        constraints = super().constraints(batch, average, survey)
        for axis in range(batch.scheme.dim):
            own = batch.flow().wave_speed(average, axis)
            drift, squared = survey.speed_terms.read(2 * axis, 2)
            top, usual = (
                drift + np.sqrt(squared),
                np.maximum(own, batch.parameter("fastest_average")),
            )
            constraints.append(Constraint(-own, -top, top > SPEED_LEEWAY * usual, -usual))
        return constraints
